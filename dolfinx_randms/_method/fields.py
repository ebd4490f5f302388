"""The goal of the rounds for whole fields: random data of the user's kind meets the tolerances."""

import numpy as np

from .._backend.parallel import anywhere, ratio
from .._backend.types import Floats
from .accuracy.probes import Probes
from .constants import AIM, BLOCK
from .cycle import Cycle
from .offline.bases import Bases
from .offline.data import RandomData
from .offline.growth import Extension, extend
from .offline.precision import in_single
from .offline.responses import store_responses, with_many_inlets
from .rounds import Verdict

_REACH = 1e-12  # of a relative error, which rounding keeps any basis from


class FieldGoal:
    """A :class:`Goal` that measures the errors of values and flux. All is collective.

    Args:
        probes: What measures errors.
        data: The right-hand sides.
        tolerances: Those for values and flux.
        single: Whether the bases may be stored in single precision, where the solutions allow it.
    """

    def __init__(self, probes: Probes, data: RandomData, tolerances: Floats, single: bool) -> None:
        self._probes, self._data, self._single = probes, data, single
        self._aims, self._errors = np.maximum(AIM * tolerances, _REACH), np.full(2, np.inf)
        self._block = np.empty((0, 0))

    def draw(self, cycle: Cycle, number: int, spare: int) -> tuple[Cycle, Floats]:
        """Draw data, and let the patches store their responses to it if it has no source."""
        window, bases = cycle.window, self.rounded(cycle)
        count = BLOCK * (1 + (cycle.couplings.space.size >= 1.5 * BLOCK * len(window.layout.ranks)))
        if not len(self._block):  # fresh pages are slow, and those that stay unused cost nothing
            self._block = np.empty((2 * BLOCK, len(window.system.fixed)), window.dtype)
        self._x = x = self._block[:count]
        x[: count - spare] = 0
        b = self._data.draw(x[: count - spare])
        if not self._data.has_source and anywhere(cycle.comm, wide := with_many_inlets(bases)):
            bases = store_responses(bases, wide, b, [cycle.settings.seed, 7, number])
        return cycle.with_bases(bases), x

    def rounded(self, cycle: Cycle) -> Bases:
        """The bases, in single precision as soon as the solutions are good enough to tell where."""
        bases = cycle.bases
        if not (self._single and self._errors.max() < 0.3):
            return bases
        self._single = False
        roughness = self._probes.roughness([space.patch.dofs for space in bases.spaces.values()])
        allowed = np.where(cycle.settings.tolerances < np.inf, self._sizes, 1)
        return in_single(bases, self._known, roughness, allowed * cycle.settings.tolerances)

    def trial(self, cycle: Cycle, x: Floats, fresh: int, rough: bool) -> dict[int, Extension]:
        """In the second cycle, each patch takes its boundary values from the first."""
        galerkin, space = cycle.couplings.galerkin, cycle.couplings.space
        local = cycle.solve_locally(loads := cycle.read(x[:fresh]))
        self._first, self._defects = galerkin.solve(local.defects), local.defects
        cycle.expand(cycle.layers(self._first, local), loads.prescribed, x[:fresh])
        self._sizes = self._probes.sizes(x[:fresh])
        self._known = {patch: self._first[:, part] for patch, part in space.own.items()}
        del local, loads

        rough = rough and bool(cycle.bases.solvers.spare)
        found, values = extend(cycle.bases, x, self._known if rough else None)
        self._second = cycle.layer_of(values, skins := cycle.new_skins(len(x)))
        if rough:
            space.traces.combine(self._first, skins[:fresh])
        defects = cycle.interface.defects(skins)
        del skins
        defects[:fresh] += self._defects
        self._change = galerkin.solve(defects)
        self._change[:fresh] -= 0 if rough else self._first
        cycle.expand([*cycle.layers(self._change), self._second], 0, x)
        return found

    def judge(self, cycle: Cycle, changes: Floats, contracts: bool) -> Verdict:
        """The user's coupling must meet the aims, but it is formed only once Galerkin's does."""
        errors = ratio(self._probes.norms(changes), self._sizes)
        if (errors <= self._aims).all() and cycle.settings.coupling != "galerkin":
            self._change[: len(changes)] += self._first - cycle.couplings.chosen.solve(
                self._defects
            )
            cycle.expand([*cycle.layers(self._change), self._second], 0, self._x)
            errors = ratio(self._probes.norms(changes), self._sizes)
        del self._second, self._defects
        self._errors, wanted = errors.max(axis=0), (errors / self._aims).max(axis=1)
        return Verdict(self._errors[: cycle.settings.kinds], wanted.max(), wanted)

"""The goal of the rounds for whole fields: random data of the user's kind meets the tolerances."""

import numpy as np

from .._backend.parallel import anywhere, ratio
from .._backend.types import Floats
from .accuracy.probes import Probes
from .constants import AIM, BLOCK
from .cycle import Cycle, Local
from .offline.data import RandomData
from .offline.growth import Extension, extend
from .offline.responses import store_responses, with_many_inlets
from .rounds import Verdict

_REACH = 1e-12  # of a relative error, which rounding keeps any basis from


class FieldGoal:
    """A :class:`Goal` that measures the errors of values and flux. All is collective.

    Attributes:
        coefficients: Those of the basis functions in the last round's solutions.
        sizes: The norms of those solutions' values and flux.
    """

    coefficients: Floats
    sizes: Floats

    def __init__(self, probes: Probes, data: RandomData, tolerances: Floats) -> None:
        self._probes, self._data = probes, data
        self._aims = np.maximum(AIM * tolerances, _REACH)

    def draw(self, cycle: Cycle, number: int, spare: int) -> tuple[Cycle, Floats]:
        """Draw data, and let the patches store their responses to it if it has no source."""
        window, bases = cycle.window, cycle.bases
        count = BLOCK * (1 + (cycle.couplings.space.size >= 1.5 * BLOCK * len(window.layout.ranks)))
        x = np.zeros((count, len(window.system.fixed)), window.dtype)
        b = self._data.draw(x[: count - spare])
        if not self._data.has_source and anywhere(cycle.comm, wide := with_many_inlets(bases)):
            cycle = cycle.with_bases(
                store_responses(bases, wide, b, [cycle.settings.seed, 7, number])
            )
        return cycle, x

    def trial(self, cycle: Cycle, x: Floats, fresh: int) -> dict[int, Extension]:
        """In the second cycle, each patch takes its boundary values from the first."""
        galerkin, loads = cycle.couplings.galerkin, cycle.read(x[:fresh])
        local = cycle.solve_locally(loads)
        self.coefficients, self._defects = galerkin.solve(local.defects), local.defects
        cycle.expand(cycle.layers(self.coefficients, local), loads.prescribed, x[:fresh])
        self.sizes = self._probes.sizes(x[:fresh])
        del local, loads

        found, values = extend(cycle.bases, x)
        skins = cycle.new_skins(len(x))
        layer = cycle.layer_of(values, skins)
        self._second = Local([layer], skins, cycle.interface.defects(skins))
        self._second.defects[:fresh] += self._defects
        self._change = galerkin.solve(self._second.defects)
        self._change[:fresh] -= self.coefficients
        cycle.expand(cycle.layers(self._change, self._second), 0, x)
        self._block = x
        return found

    def judge(self, cycle: Cycle, changes: Floats, contracts: bool) -> Verdict:
        """The user's coupling must meet the aims, but it is formed only once Galerkin's does."""
        errors, chosen = ratio(self._probes.norms(changes), self.sizes), cycle.settings.coupling
        if (errors <= self._aims).all() and chosen != "galerkin":
            gap = self.coefficients - cycle.couplings.chosen.solve(self._defects)
            self._change[: len(gap)] += gap
            cycle.expand(cycle.layers(self._change, self._second), 0, self._block)
            errors = ratio(self._probes.norms(changes), self.sizes)
        del self._second, self._block, self._defects
        wanted = (errors / self._aims).max(axis=1)
        return Verdict(errors.max(axis=0)[: cycle.settings.kinds], wanted.max(), wanted)

"""The rounds for whole fields, in which random data of the user's kind must meet the tolerances.

At first a second cycle on the whole mesh tells the errors. Once the goal is near, the duals are
solved for. From then on they tell the errors, and the rounds stay on the interfaces.
"""

from itertools import count

import numpy as np

from .._backend.parallel import anywhere, ratio
from .._backend.types import Floats
from .accuracy.duals import solve_duals
from .accuracy.estimate import Estimator
from .accuracy.probes import Probes
from .constants import MAX_REDUCTION, ROUND_TARGET, ROUND_VECTORS, SAFETY_FACTOR
from .coupling import Coupling
from .cycle import Cycle
from .offline.data import RandomData
from .offline.growth import Extension, extend
from .offline.precision import in_double, single_precision_patches
from .offline.responses import store_responses
from .online.expansion import Layer
from .rounds import Learning, Round, RoundErrors, learn

_LEFT = 1e-3  # of the tolerance, in the loads that responses leave. A weak mass term amplifies it.
_REACH = 1e-12  # of a relative error, which rounding keeps any basis from


class FieldGoal:
    """A :class:`Goal` that measures the errors of values and flux. All is collective.

    Args:
        probes: What measures errors.
        data: The right-hand sides.
        single: Whether some bases may be in single precision.
        block: Room for the vectors of a round.

    Attributes:
        estimator: What tells the errors, once there are duals.
    """

    def __init__(self, probes: Probes, data: RandomData, single: bool, block: Floats) -> None:
        self._probes, self._data, self._undecided = probes, data, single
        self._errors, self._block = np.full((1, 2), np.inf), block
        self._noisy_factors = self._is_near = False
        self.estimator: Estimator | None = None

    def draw(self, cycle: Cycle, number: int, extra_rows: int) -> tuple[Cycle, Floats]:
        """Draw data, and let the patches store their responses to it if it has no source."""
        cycle = self._in_right_precision(cycle)
        x = self._block[: self._count(cycle, extra_rows)]
        (b := x[: len(x) - extra_rows]).fill(0)
        self._data.draw(b)
        if not self._data.has_source:
            seed = [cycle.settings.seed, 7, cycle.couplings.space.size]
            cycle = cycle.with_bases(store_responses(cycle.bases, b, seed))
        return cycle, x

    def _count(self, cycle: Cycle, extra_rows: int) -> int:
        """How many vectors a round should have, with the ``extra_rows`` ones."""
        if self._is_near and not self.estimator:  # it is only to measure the contraction
            return extra_rows + ROUND_VECTORS // 4
        # Large bases gain many functions in a round, unless plane waves have made them large.
        large = cycle.couplings.space.size >= 1.5 * ROUND_VECTORS * len(cycle.window.layout.ranks)
        return 2 * ROUND_VECTORS if large and not cycle.window.oscillates else ROUND_VECTORS

    def _in_right_precision(self, cycle: Cycle) -> Cycle:
        """Give up single precision where it is too noisy, as soon as the solutions can tell."""
        bases, tolerances = cycle.bases, cycle.settings.tolerances
        doubled = in_double(bases, factors=True) if self._noisy_factors else None
        if self._undecided and self._errors.max() < 0.3 and not doubled:
            self._undecided = False
            roughness = self._probes.roughness([s.patch.dofs for s in bases.spaces.values()])
            allowed = np.where(tolerances < np.inf, self._sizes, 1) * tolerances
            quiet = single_precision_patches(bases, self._known, roughness, allowed)
            doubled = in_double(bases, but=quiet)
        return Cycle(doubled, cycle.settings) if doubled else cycle

    def trial(
        self, cycle: Cycle, x: Floats, fresh: int, low_precision: bool
    ) -> dict[int, Extension]:
        """In the second cycle, each patch takes its boundary values from the first."""
        local = cycle.solve_locally(loads := cycle.read(x[:fresh]))
        defects, low_precision = (
            local.defects,
            low_precision and bool(cycle.bases.solvers.allowed_error),
        )

        def solve(coupling: Coupling) -> list[Layer]:
            layers = cycle.layers(coupling.solve(defects), local)
            self._known = {p: layers[0].coefficients[:, s] for p, s in coupling.space.own.items()}
            cycle.expand(layers, loads.prescribed, x[:fresh])
            self._sizes = self._probes.sizes(x[:fresh])
            return layers

        if self.estimator:  # the user's coupling is the one that must meet the tolerances
            self._check(cycle, defects, solve(cycle.couplings.chosen))
            if self._excesses(cycle, SAFETY_FACTOR).max() <= 1:
                return {}
            del cycle.couplings.chosen  # to make room, since the bases are about to change
        # Galerkin's solutions are the closer, and so give the better data to grow from.
        first, local = solve(cycle.couplings.galerkin)[0].coefficients, None  # type: ignore[assignment]
        found, values = extend(
            cycle.bases, x, self._known if low_precision else None, not self.estimator
        )
        if not self.estimator:
            _second_cycle(cycle, found, values, first, defects, low_precision, x)
        return found

    def _check(self, cycle: Cycle, defects: Floats, layers: list[Layer]) -> None:
        assert self.estimator
        self.estimator = self.estimator.for_cycle(cycle)
        lacking, values, factors = self.estimator.causes(defects, layers)
        self._errors, self._noise = ratio(lacking, self._sizes), np.hypot(values, factors)
        self._noisy_factors = bool(
            (ratio(factors, self._sizes) > ROUND_TARGET * cycle.settings.tolerances).any()
        )

    def _excesses(self, cycle: Cycle, aim: float) -> Floats:
        """By which factor the errors of each fresh vector are above a share of the tolerances.

        What drowns in rounding is no reason for more functions.
        """
        aims = np.maximum(aim * cycle.settings.tolerances, ratio(self._noise, self._sizes))
        return np.asarray(np.nan_to_num(ratio(self._errors, np.maximum(aims, _REACH))).max(axis=1))

    def measure(self, cycle: Cycle, changes: Floats, contracts: bool) -> RoundErrors:
        """Without duals, the goal is only to come so near that one more growth may do."""
        if self.estimator:
            excess = self._excesses(cycle, SAFETY_FACTOR).max()
            excess = max(
                excess, 2 * (self._noisy_factors and bool(cycle.bases.solvers.allowed_error))
            )
        else:
            self._errors = ratio(self._probes.norms(changes), self._sizes)
            whole = cycle.settings.over_fields(self._sizes, np.hypot)[:, :1]
            self._noise = _REACH * whole * self._probes.white
            excess = self._excesses(cycle, ROUND_TARGET).max() / MAX_REDUCTION
            self._is_near = not self._is_near and not contracts and excess <= 2
        errors = cycle.settings.over_fields(self._errors.max(axis=0))
        errors = errors[: 1 + cycle.settings.checks_flux]
        wanted = self._excesses(cycle, ROUND_TARGET)
        return RoundErrors(
            errors,
            excess,
            wanted
            * (self._excesses(cycle, SAFETY_FACTOR if self.estimator else ROUND_TARGET).max() > 1),
        )


def _second_cycle(
    cycle: Cycle,
    found: dict[int, Extension],
    values: list[Floats],
    first: Floats,
    defects: Floats,
    low_precision: bool,
    x: Floats,
) -> None:
    """Couple the extensions of all vectors anew, and put what that changes into ``x``.

    Args:
        cycle: The cycle.
        found: The extensions.
        values: Their values on the whole patches.
        first: The coefficients of the fresh vectors after the first cycle.
        defects: What their local solutions left of the interface conditions.
        low_precision: Whether the extensions lack the functions that those coefficients stand for.
        x: The block of vectors.
    """
    fresh, layer, skins = len(first), Layer.solved(values, len(x)), cycle.new_skins(len(x))
    for patch, own in cycle.links.own.items():
        skins[:, own] = found[patch].traces
    if low_precision:
        cycle.couplings.space.traces.combine(first, skins[:fresh])
    left = cycle.interface.defects(skins)
    del skins
    left[:fresh] += defects
    change = cycle.couplings.galerkin.solve(left)
    change[:fresh] -= 0 if low_precision else first
    cycle.expand([*cycle.layers(change), layer], 0, x)


def _new_block(cycle: Cycle) -> Floats:
    """All stages share one block, as fresh pages are slow. Those that stay unused cost nothing."""
    return np.empty((2 * ROUND_VECTORS, len(cycle.window.system.fixed)), cycle.window.dtype)


def learn_fields(
    cycle: Cycle, probes: Probes, data: RandomData, single: bool
) -> tuple[Cycle, Estimator | None, tuple[Round, ...]]:
    """Run the rounds. If they stall, no estimate is trusted. Collective."""
    goal = FieldGoal(probes, data, single, block := _new_block(cycle))
    cycle, rounds, slow, met = learn(cycle, probes, goal)
    duals = solve_duals(cycle, probes, slow, single, block) if met else None
    if met and duals is None and (bases := in_double(cycle.bases, factors=True)):
        duals = solve_duals(cycle := Cycle(bases, cycle.settings), probes, slow, single, block)
    if duals is None:
        return cycle, None, rounds
    del slow, cycle.couplings.galerkin  # only corrections need that again
    probes.release()
    goal.estimator = Estimator(cycle, duals)
    cycle, rounds, _, met = learn(cycle, probes, goal, contracts=True, earlier=rounds)
    if met and cycle.window.system.coordinates and not data.has_source:
        cycle = _with_enough_responses(cycle, data, block)
    return cycle, goal.estimator if met else None, rounds


def _with_enough_responses(cycle: Cycle, data: RandomData, block: Floats) -> Cycle:
    """Store responses to more data. Boundary data with directions needs more than rounds draw."""
    bases, settings = cycle.bases, cycle.settings
    for number in count():
        block.fill(0)
        old, allowed = bases, _LEFT * settings.tolerances.min()
        bases = store_responses(
            bases, data.draw(block), [settings.seed, 11, number], False, allowed
        )
        pairs = zip(old.ordered, bases.ordered, strict=True)
        if not anywhere(cycle.comm, any(one.basis is not other.basis for one, other in pairs)):
            break
    return cycle.with_bases(bases)


def learn_more_fields(
    cycle: Cycle, probes: Probes, data: RandomData, estimator: Estimator, earlier: tuple[Round, ...]
) -> Learning:
    """Run the last rounds again for other data, with the duals that there are. Collective."""
    goal = FieldGoal(probes, data, False, _new_block(cycle))
    goal.estimator = estimator
    return learn(cycle, probes, goal, contracts=True, earlier=earlier)

"""The rounds for whole fields, in which random data like the user's must meet the tolerances.

In the first rounds, a second cycle on the whole mesh measures the errors. Once the goal is near,
the duals are computed. The later rounds measure the errors with the duals, from the defects on the
interfaces, and need no second cycle.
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

# The part of a load that the stored responses may fail to reproduce, as a fraction of the
# tolerance. It is small because a weak mass term amplifies this part.
_RESPONSE_TOLERANCE = 1e-3
# Rounding keeps any basis from reaching a smaller relative error than this.
_ERROR_FLOOR = 1e-12


class FieldGoal:
    """A :class:`Goal` for the errors of the values and the flux. All methods are collective.

    Args:
        probes: The functionals that measure errors.
        data: The generator of the right-hand sides.
        single: Whether some bases may be stored in single precision.
        block: A work array for the vectors of a round, with shape (count, owned dofs).

    Attributes:
        estimator: The estimator that measures the errors, or ``None`` until there are duals.
    """

    def __init__(self, probes: Probes, data: RandomData, single: bool, block: Floats) -> None:
        self._probes, self._data, self._precision_pending = probes, data, single
        self._errors, self._block = np.full((1, 2), np.inf), block
        self._noisy_factors = self._is_near = False
        self.estimator: Estimator | None = None

    def draw(self, cycle: Cycle, number: int, extra_rows: int) -> tuple[Cycle, Floats]:
        """Draw random data. If it has no source term, the patches store their responses to it."""
        cycle = self._with_safe_precision(cycle)
        x = self._block[: self._count(cycle, extra_rows)]
        (b := x[: len(x) - extra_rows]).fill(0)
        self._data.draw(b)
        if not self._data.has_source:
            seed = [cycle.settings.seed, 7, cycle.couplings.space.size]
            cycle = cycle.with_bases(store_responses(cycle.bases, b, seed))
        return cycle, x

    def _count(self, cycle: Cycle, extra_rows: int) -> int:
        """Return the number of vectors for the next round, including the ``extra_rows``."""
        # Near the goal, this round only has to measure the contraction.
        if self._is_near and not self.estimator:
            return extra_rows + ROUND_VECTORS // 4
        # Large bases need many new functions in each round, and so get more vectors. That does not
        # hold for bases that are large because they started with plane waves.
        large = cycle.couplings.space.size >= 1.5 * ROUND_VECTORS * len(cycle.window.layout.ranks)
        return 2 * ROUND_VECTORS if large and not cycle.window.oscillates else ROUND_VECTORS

    def _with_safe_precision(self, cycle: Cycle) -> Cycle:
        """Return to double precision where the rounding of single precision is too large.

        For the basis functions, this is decided once, as soon as the solutions are accurate enough
        to show how much each patch's rounding matters.
        """
        bases, tolerances = cycle.bases, cycle.settings.tolerances
        double_bases = in_double(bases, factors=True) if self._noisy_factors else None
        if self._precision_pending and self._errors.max() < 0.3 and not double_bases:
            self._precision_pending = False
            roughness = self._probes.roughness([s.patch.dofs for s in bases.spaces.values()])
            allowed = np.where(tolerances < np.inf, self._sizes, 1) * tolerances
            stay_single = single_precision_patches(bases, self._known, roughness, allowed)
            double_bases = in_double(bases, skip=stay_single)
        return Cycle(double_bases, cycle.settings) if double_bases else cycle

    def trial(
        self, cycle: Cycle, x: Floats, fresh: int, low_precision: bool
    ) -> dict[int, Extension]:
        """Solve for the fresh vectors, and extend all vectors into the patches.

        In the second cycle, each buffered patch takes its boundary values from the result of the
        first. With an estimator, the second cycle stops after these local solves, and is skipped if
        the errors pass the check. See :meth:`Goal.trial` for the arguments.
        """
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
            # Free the coupling's memory, since the bases are about to change.
            del cycle.couplings.chosen
        # The Galerkin solutions are more accurate, so they give better data to grow the bases from.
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
        basis_errors, values, factors = self.estimator.causes(defects, layers)
        self._errors, self._noise = ratio(basis_errors, self._sizes), np.hypot(values, factors)
        self._noisy_factors = bool(
            (ratio(factors, self._sizes) > ROUND_TARGET * cycle.settings.tolerances).any()
        )

    def _excesses(self, cycle: Cycle, aim: float) -> Floats:
        """Return each fresh vector's worst error, divided by ``aim`` times the tolerance.

        The divisor is never below the rounding error, because more basis functions cannot remove an
        error of that size.
        """
        aims = np.maximum(aim * cycle.settings.tolerances, ratio(self._noise, self._sizes))
        return np.asarray(
            np.nan_to_num(ratio(self._errors, np.maximum(aims, _ERROR_FLOOR))).max(axis=1)
        )

    def measure(self, cycle: Cycle, changes: Floats, contracts: bool) -> RoundErrors:
        """Compare the errors with the goal.

        With duals, the goal is that every fresh vector passes the check of a solve. Without duals,
        the goal is only to come so near that one more growth may reach the tolerances.
        """
        if self.estimator:
            excess = self._excesses(cycle, SAFETY_FACTOR).max()
            excess = max(
                excess, 2 * (self._noisy_factors and bool(cycle.bases.solvers.allowed_error))
            )
        else:
            self._errors = ratio(self._probes.norms(changes), self._sizes)
            whole = cycle.settings.over_fields(self._sizes, np.hypot)[:, :1]
            self._noise = _ERROR_FLOOR * whole * self._probes.white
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
    """Finish the second cycle: couple the extensions, and write the resulting change to ``x``.

    Args:
        cycle: The cycle.
        found: The extensions of all vectors on each own patch.
        values: The values of the extensions on each whole patch, in the order of ``Bases.ordered``.
        first: The coefficients of the fresh vectors after the first cycle.
        defects: The defects of the fresh vectors' local solutions in the first cycle.
        low_precision: Whether the basis functions times ``first`` were subtracted from the
            extensions, as :func:`extend` does for a solve in low precision.
        x: The block that receives the changes, with shape (count, owned dofs).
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
    """Allocate the one work array that the rounds and the duals share.

    Sharing saves time, because the first write to a page of memory is slow. Rows that stay unused
    take no memory.
    """
    return np.empty((2 * ROUND_VECTORS, len(cycle.window.system.fixed)), cycle.window.dtype)


def learn_fields(
    cycle: Cycle, probes: Probes, data: RandomData, single: bool
) -> tuple[Cycle, Estimator | None, tuple[Round, ...]]:
    """Run the rounds and compute the duals. Collective.

    Returns:
        The cycle with the grown bases, its estimator, and the measurements of the rounds. The
        estimator is ``None`` if the rounds stalled or the duals did not converge, because its
        estimates could then not be trusted.
    """
    goal = FieldGoal(probes, data, single, block := _new_block(cycle))
    cycle, rounds, slow, met = learn(cycle, probes, goal)
    duals = solve_duals(cycle, probes, slow, single, block) if met else None
    if met and duals is None and (bases := in_double(cycle.bases, factors=True)):
        duals = solve_duals(cycle := Cycle(bases, cycle.settings), probes, slow, single, block)
    if duals is None:
        return cycle, None, rounds
    # Free the Galerkin coupling. Only corrections need it again.
    del slow, cycle.couplings.galerkin
    probes.release()
    goal.estimator = Estimator(cycle, duals)
    cycle, rounds, _, met = learn(cycle, probes, goal, contracts=True, earlier=rounds)
    if met and cycle.window.system.coordinates and not data.has_source:
        cycle = _with_enough_responses(cycle, data, block)
    return cycle, goal.estimator if met else None, rounds


def _with_enough_responses(cycle: Cycle, data: RandomData, block: Floats) -> Cycle:
    """Store responses to more random boundary data, until new data adds none.

    Boundary data that has directions needs more responses than the data of the rounds has given.
    """
    bases, settings = cycle.bases, cycle.settings
    for number in count():
        block.fill(0)
        old, allowed = bases, _RESPONSE_TOLERANCE * settings.tolerances.min()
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
    """Run the last rounds again for other data, with the existing duals. Collective."""
    goal = FieldGoal(probes, data, False, _new_block(cycle))
    goal.estimator = estimator
    return learn(cycle, probes, goal, contracts=True, earlier=earlier)

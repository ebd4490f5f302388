"""Meeting the tolerances in one solve: a cycle, its check, and corrections if the check fails."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from ..._backend import linalg
from ..._backend.parallel import norms, ratio, reduce_array, reduce_number
from ..._backend.types import Floats
from ..._layout.partition import coordinate_noise
from ..._layout.system import System
from ..._layout.window import Window
from ..constants import CACHE_ERROR_SHARE, MAX_CYCLES, NUM_PROBES, SAFETY_FACTOR
from ..cycle import Cycle, Loads, Local
from ..settings import Settings
from .estimate import CAUSES, Estimator
from .iteration import Iteration
from .probes import Probes, solution_norms, solution_sizes


@dataclass
class Outcome:
    """The record of one solve.

    Attributes:
        history: The estimated relative errors of each kind after each step.
        iterations: The number of LSQR iterations.
        corrections: The number of cycles after the first.
        limit: What kept the solve from the tolerances: ``"rounding"``, ``"iterations"``, or
            ``None`` if nothing did.
        residual: The relative residual, if ``rtol`` was given.
        cause: The entry of ``CAUSES`` that gave the largest error in the first cycle, or ``None``
            if all were well within the tolerances.
        place: The point where rounding does most harm, if rounding in the matrix is the limit.
    """

    history: list[Floats] = field(default_factory=list)
    iterations: int = 0
    corrections: int = 0
    limit: str | None = None
    residual: float | None = None
    cause: str | None = None
    place: list[float] | None = None

    def passes(self, settings: Settings) -> bool:
        """Whether the last estimates are at most ``SAFETY_FACTOR`` times the tolerances."""
        return bool(
            self.history and (self.history[-1] <= SAFETY_FACTOR * settings.tolerances).all()
        )


def _from_caches(
    cycle: Cycle, estimator: Estimator, loads: Loads, error_budget: Floats
) -> tuple[Local, Floats]:
    """Take the local solutions for one vector from the caches, solving only where it matters.

    ``error_budget`` is the absolute error of each kind that dropped loads may cause.

    Returns:
        The local solutions, and the product of each dual with the loads that this rank dropped.
    """
    bases, skins, layers = cycle.bases, cycle.new_skins(1), []
    dropped = np.zeros(NUM_PROBES * cycle.settings.kinds, skins.dtype)
    # The patches' errors are taken as independent, so their squares add up.
    shares = error_budget[: cycle.settings.kinds] / np.sqrt(len(cycle.window.layout.ranks))
    for at_inlets in (True, False)[: 1 + loads.in_bulk]:
        cache = cycle.cache(at_inlets)
        if not cache.capacity:
            return cycle.solve_locally(loads), dropped
        cache.set_duals(bases, estimator.duals, estimator.duals_at)
        recalled = cache.recall(loads.view, shares)
        cache.learn(bases, loads.view, recalled)
        layers.append(cache.layer(recalled, skins))
        dropped += recalled.effects.sum(axis=0)
    return Local(layers, skins, cycle.defects(skins, loads)), dropped


def checked_cycle(cycle: Cycle, estimator: Estimator, loads: Loads, x: Floats) -> Outcome:
    """Apply one cycle with the user's coupling, write it to ``x``, and estimate its errors.

    Collective. The size of the solution is not known in advance, so the size of the previous
    solution decides how much of the loads the caches may drop. If the check fails, the cycle is
    repeated with a much smaller allowance. If the repeat passes, and the size had been guessed
    well, the allowance is halved for all later solves.
    """
    settings, system, coupling = cycle.settings, cycle.window.system, cycle.couplings.chosen
    cache, tolerances = cycle.cache(not loads.in_bulk), np.minimum(settings.tolerances, 1)
    sizes = guess = cache.expected * loads.largest
    for fraction in (cache.error_budget, cache.error_budget * CACHE_ERROR_SHARE**2):
        local, dropped = _from_caches(cycle, estimator, loads, fraction * tolerances * sizes)
        layers = cycle.layers(coupling.solve(local.defects, together=False), local)
        sizes = solution_sizes(system, settings, cycle.expand(layers, loads.prescribed, x))[0]
        causes = estimator.causes(local.defects, layers, dropped)[:, 0]
        floor = estimator.floor * settings.over_fields(sizes, np.hypot)[0]
        errors = ratio(np.hypot.reduce([*causes[1:], floor]), sizes)
        shares = (ratio(causes[:-1], sizes) / tolerances).max(axis=1)
        cause = CAUSES[shares.argmax()] if shares.max() > SAFETY_FACTOR / 2 else None
        outcome = Outcome([errors], coupling.iterations, cause=cause)
        cache.expected = ratio(sizes, np.array(loads.largest))
        if (
            outcome.passes(settings)
            and fraction < cache.error_budget
            and (guess <= 2 * sizes).all()
        ):
            cache.error_budget /= 2
        if outcome.passes(settings) or not guess.any():
            break
    return outcome


class _Residual:
    """A measure of the residual relative to ``b``.

    A call returns two numbers. The first is the plain relative residual. The second is the larger
    of the first and the relative residual with all rows scaled to unit size.

    Dirichlet rows are left out of the norm of ``b``. Their units differ from those of the other
    rows, and they would dominate the norm when the coefficient is small. Rows with a penalty would
    dominate it too, which is the reason for the scaled residual.
    """

    def __init__(self, window: Window, system: System, b: Floats) -> None:
        self._comm, self._b, self._A = window.comm, b, system.singular or system.A
        self._weights = np.array([np.ones(b.shape[1]), 1 / window.scale[window.halo.owned]])
        sizes = norms(self._comm, b * ~system.fixed * self._weights)
        self._sizes = np.where(sizes > 0, sizes, 1)

    def __call__(self, x: Floats) -> tuple[float, float]:
        left = self._b - linalg.as_type(linalg.multiply(self._A, x), x.dtype)
        reached = norms(self._comm, left * self._weights) / self._sizes
        return float(reached[0]), float(reached.max())


@dataclass(eq=False)
class _Check:
    """The iteration's stopping test for the tolerances and ``rtol``. All methods are collective.

    Attributes:
        iteration: The iteration.
        probes: The functionals that estimate the flux of an error quickly, or ``None`` if there are
            none for this matrix.
        x: The solution, which the iteration changes in place.
        outcome: The record that receives the errors of each step.
        residual: The measure of the residual, or ``None`` if ``rtol`` was not given.
        rtol: The relative residual to reach.
        sizes: The solution's size of each kind.
    """

    iteration: Iteration
    probes: Probes | None
    x: Floats
    outcome: Outcome
    residual: _Residual | None
    rtol: float
    sizes: Floats = field(default_factory=lambda: np.ones(1))

    def relative(self, errors: Floats, quick: bool = False) -> Floats:
        """Return, for each kind, the root mean square of the errors' norms over ``sizes``."""
        system, settings = self.iteration.system, self.iteration.cycle.settings
        found = (
            self.probes.norms(errors)
            if self.probes
            else solution_norms(system, settings, errors, quick)
        )
        return ratio(np.sqrt(np.mean(found**2, axis=0)), self.sizes)

    def reaches_rtol(self) -> bool:
        """Whether the residual is within ``rtol``, or no ``rtol`` was given."""
        if not self.residual:
            return True
        self.outcome.residual, worst = self.residual(self.x)
        return worst <= self.rtol

    def __call__(self, z: Floats) -> bool:
        """Whether the tolerances and ``rtol`` are met after a step with the change ``z``."""
        iteration, settings = self.iteration, self.iteration.cycle.settings
        if not settings.tol:
            return self.reaches_rtol()
        self.sizes = solution_sizes(iteration.system, settings, self.x)[0]
        self.outcome.history.append(iteration.error_bound(self.relative(z, quick=True)))
        # The quick norm of the flux may be too low, and the exact norm costs as much as a cycle. So
        # the exact norm is computed only to confirm a pass.
        if not self.probes and settings.checks_flux and self.outcome.passes(settings):
            self.outcome.history[-1] = iteration.error_bound(self.relative(z))
        return self.reaches_rtol() and self.outcome.passes(settings)


def correct(
    iteration: Iteration,
    probes: Probes | None,
    b: Floats,
    x: Floats,
    outcome: Outcome,
    rtol: float | None,
    max_cycles: float = MAX_CYCLES,
) -> None:
    """Iterate on one vector ``x`` until it meets the tolerances and ``rtol``. Collective.

    At most ``max_cycles`` cycles are applied. The errors and the count of cycles are recorded in
    ``outcome``.
    """
    settings, window, before = iteration.cycle.settings, iteration.cycle.window, iteration.cycles
    residual = _Residual(window, iteration.system, b) if rtol else None
    check = _Check(iteration, probes, x, outcome, residual, rtol or 1)
    if (not settings.tol or outcome.passes(settings)) and check.reaches_rtol():
        return
    done = iteration.run(b, x, check, max_cycles)
    outcome.corrections += iteration.cycles - before
    if settings.tol:
        noise = check.relative(iteration.rounding(x), quick=True)
        # A gain that could not be measured is at least one, and rounding may be the reason.
        noise = iteration.error_bound(noise) if iteration.gain < np.inf else noise
        _record_limit(iteration, x, outcome, noise, done or iteration.at_rounding)


def _record_limit(
    iteration: Iteration, x: Floats, outcome: Outcome, noise: Floats, converged: bool
) -> None:
    """Raise the last estimate to the rounding ``noise``, and record why a tolerance is missed."""
    window, settings = iteration.cycle.window, iteration.cycle.settings
    tolerances = settings.tolerances
    errors = outcome.history[-1] = np.maximum(outcome.history[-1], noise)
    flux_missed = settings.checks_flux and not errors[1] <= tolerances[1] / 2
    if flux_missed and converged and _is_rigid(window, x):
        errors[1] = 0  # a flux of zero has no relative error
    if (missed := ~(errors <= tolerances / 2)).any():
        outcome.limit = (
            "rounding" if converged or (noise > tolerances)[missed].any() else "iterations"
        )
        if settings.over_fields(noise)[0] > max(tolerances[0] / 2, 1e-10):
            outcome.place = stiffest_place(window, x)


def stiffest_place(window: Window, x: Floats) -> list[float]:
    """Return the point where the terms of ``x . A x`` are largest. Collective.

    The rounding errors of the matrix do most harm at this point.
    """
    owned = window.halo.owned
    terms = (np.abs(x) ** 2).sum(axis=0) * window.diagonal[owned] * ~window.system.fixed
    largest = reduce_number(window.comm, terms.max(initial=0), MPI.MAX)
    points = window.points[:, owned][:, terms == largest].T.round(12).tolist()
    return list(min(point for part in window.comm.allgather(points[:1]) for point in part))


def _is_rigid(window: Window, x: Floats) -> bool:
    """Whether a vector is a constant or a rigid motion, up to rounding."""
    owned, size = window.owned, norms(window.comm, x)[0]
    (low, high), points = window.box, window.in_space(owned)
    points[:, : window.dim] = (points[:, : window.dim] - (low + high) / 2) / (high - low).max()
    # ``modes`` rotates about the centre of the points that it is given. Adding the mirror images of
    # the points keeps that centre at the origin on every rank.
    both = window.system.modes(
        np.vstack([points, -points, np.zeros((1, 3))]),
        np.append(np.tile(window.components(owned), 2), 0),
    )
    modes = both[:, : len(owned)]
    gram, sums = (reduce_array(window.comm, modes @ other.T) for other in (modes, x))
    rest = x - np.linalg.lstsq(gram, sums, rcond=None)[0].T @ modes
    return bool(
        norms(window.comm, rest)[0] <= (1e-13 + coordinate_noise(window.system.V.mesh)) * size
    )

"""Meeting the tolerances in one solve: a cycle, its check, and corrections if it falls short."""

from dataclasses import dataclass, field

import numpy as np

from ..._backend import linalg
from ..._backend.parallel import norms, ratio, reduce_array
from ..._backend.types import Floats
from ..._layout.partition import coordinate_noise
from ..._layout.system import System
from ..._layout.window import Window
from ..constants import ALLOWANCE, LIMIT, LINEAR, PROBES
from ..cycle import Cycle, Loads, Local
from ..offline.solutions import EPSILON
from ..settings import Settings
from .estimate import Estimator
from .iteration import Krylov
from .probes import Probes, solution_norms


@dataclass
class Outcome:
    """How a solve went.

    Attributes:
        history: The estimated relative errors of values and flux after each step.
        iterations: Those of LSQR.
        corrections: The cycles after the first.
        limit: What kept it from the tolerances, if anything: ``"rounding"`` or ``"iterations"``.
        residual: The relative residual, if one was asked for.
        short: Whether the bases lacked something.
    """

    history: list[Floats] = field(default_factory=list)
    iterations: int = 0
    corrections: int = 0
    limit: str | None = None
    residual: float | None = None
    short: bool = False

    def passes(self, settings: Settings) -> bool:
        """Whether the last estimates are within their limits."""
        return bool(self.history and (self.history[-1] <= LIMIT * settings.tolerances).all())


def _from_caches(
    cycle: Cycle, estimator: Estimator, loads: Loads, allowance: Floats
) -> tuple[Local, Floats]:
    """Local solutions for one vector, and what the duals see of the loads that they leave out."""
    bases, skins, layers = cycle.bases, cycle.new_skins(1), []
    dropped = np.zeros(PROBES * cycle.settings.kinds, skins.dtype)
    # The errors of the patches add up at random.
    shares = allowance[: cycle.settings.kinds] / np.sqrt(len(cycle.window.layout.ranks))
    for at_inlets in (True, False)[: 1 + loads.in_bulk]:
        cache = cycle.cache(at_inlets)
        if not cache.room:
            return cycle.solve_locally(loads), dropped
        cache.price_with(bases, estimator.duals, estimator.duals_at)
        recalled = cache.recall(loads.view, shares)
        cache.learn(bases, loads.view, recalled)
        layers.append(cache.layer(recalled, skins))
        dropped += recalled.effects.sum(axis=0)
    return Local(layers, cycle.defects(skins, loads)), dropped


def checked_cycle(cycle: Cycle, estimator: Estimator, loads: Loads, x: Floats) -> Outcome:
    """One cycle with the user's coupling, into ``x``, and its estimated errors. Collective.

    What the caches may leave out goes by the size of the last solution. If the check fails, they
    are asked again, for much more. If that was the cause, they are more careful from then on.
    """
    settings, system, coupling = cycle.settings, cycle.window.system, cycle.couplings.chosen
    memory, tolerances = cycle.cache(not loads.in_bulk), np.minimum(settings.tolerances, 1)
    sizes = guess = memory.expected * loads.largest
    for fraction in (memory.allowance, memory.allowance * ALLOWANCE**2):
        local, dropped = _from_caches(cycle, estimator, loads, fraction * tolerances * sizes)
        layers = cycle.layers(coupling.solve(local.defects, together=False), local)
        sizes = solution_norms(system, settings, cycle.expand(layers, loads.prescribed, x))[0]
        lacking, errors = estimator.errors(local.defects, layers, dropped)
        errors = ratio(np.hypot(errors, estimator.floor * sizes[0]), sizes)
        short = (ratio(lacking, sizes) > LIMIT / 2 * tolerances).any()
        outcome = Outcome([errors], coupling.iterations, short=bool(short))
        memory.expected = ratio(sizes, np.array(loads.largest))
        if outcome.passes(settings) and fraction < memory.allowance and (guess <= 2 * sizes).all():
            memory.allowance /= 2
        if outcome.passes(settings) or not guess.any():
            break
    return outcome


class _Residual:
    """The relative residual, and the larger of that and the same for rows of unit size.

    Dirichlet rows are left out of the norm of ``b``: their units are not those of the others, and
    they would swamp them when the coefficient is small. Rows with a penalty would too.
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


@dataclass(frozen=True, eq=False)
class Corrector:
    """Corrects solutions of a system, which may have drifted from the cycle's. All is collective.

    Attributes:
        cycle: The preconditioner.
        system: The system.
        probes: What measures the flux of an error.
        floor: The errors that double precision may leave in a solution of unit norm.
    """

    cycle: Cycle
    system: System
    probes: Probes
    floor: Floats

    def correct(
        self, krylov: Krylov, b: Floats, x: Floats, outcome: Outcome, rtol: float | None
    ) -> None:
        """Improve ``x`` until it meets the tolerances and ``rtol``, and tell ``outcome``.

        A cycle that is not known to contract may hide any error, as it does near a resonance. Each
        run then goes to its end, and the error is what a whole run changes.
        """
        settings, history = self.cycle.settings, outcome.history
        residual = _Residual(self.cycle.window, self.system, b) if rtol else None
        sizes, floor = np.zeros((2, 2))
        wary = bool(settings.tol) and not krylov.measured

        def reached(x: Floats) -> bool:
            if not (residual and rtol):
                return True
            outcome.residual, worst = residual(x)
            return worst <= rtol

        def test(x: Floats, z: Floats, gain: float) -> bool:
            if settings.tol:
                sizes[:] = solution_norms(self.system, settings, x)[0]
                history.append(ratio(gain * self.probes.norms(z)[0], sizes))
            return not wary and reached(x) and (not settings.tol or outcome.passes(settings))

        if (not settings.tol or outcome.passes(settings)) and reached(x):
            return
        passed, change, before = False, np.zeros(2), x.copy()
        for z, passed in krylov.refine(b, x, test):
            if settings.tol:
                # The floor is pessimistic. A fresh residual shows most of what is really there.
                floor = ratio(self.floor * sizes[0], sizes)
                moved, before[:] = x - before, x
                change = ratio(self.probes.norms(moved if wary else z)[0], sizes)
                if wary:
                    history[-1], passed = change, reached(x)
                history[-1] = np.maximum(history[-1], np.clip(change, floor / 20, floor))
                # The cycle is linear only so far. That leaves noise in what a run adds, which its
                # recurrence does not see, and which a high contrast magnifies.
                share = ratio(norms(self.cycle.comm, moved), sizes[:1])[0]
                history[-1] = np.maximum(history[-1], floor * share * LINEAR / EPSILON)
            if passed and (not settings.tol or outcome.passes(settings)):
                break
        else:
            if settings.tol:
                self._name_the_limit(b - krylov.multiply(x), x, outcome, floor, change)
        outcome.corrections += krylov.steps

    def _name_the_limit(
        self, left: Floats, x: Floats, outcome: Outcome, floor: Floats, change: Floats
    ) -> None:
        """Say what the corrections have run into, unless the tolerances hold all the same."""
        window, tolerances = self.cycle.window, self.cycle.settings.tolerances
        left, size = norms(window.comm, np.vstack([left / window.scale[window.halo.owned], x]))
        exact = left <= 1e-11 * size
        errors = np.maximum(outcome.history[-1], change) if exact else outcome.history[-1].copy()
        if exact and _is_rigid(window, x, size):  # a flux of zero has no relative error
            errors[1] = 0
        missed = ~(errors <= tolerances / 2)
        if missed.any():
            outcome.limit = (
                "rounding" if exact or (floor > tolerances)[missed].any() else "iterations"
            )
            errors = np.maximum(errors, np.where(missed, floor, 0))
        outcome.history[-1] = errors


def _is_rigid(window: Window, x: Floats, size: float) -> bool:
    """Whether a vector of some norm is a constant or a rigid motion, up to rounding."""
    owned = np.arange(window.halo.owned.start, window.halo.owned.stop)
    (low, high), points = window.box, window.in_space(owned)
    points[:, : window.dim] = (points[:, : window.dim] - (low + high) / 2) / (high - low).max()
    # The modes turn about the centre of their points, so mirror images keep that at zero.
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

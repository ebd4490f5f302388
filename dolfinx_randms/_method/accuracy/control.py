"""Meeting the tolerances in each solve: check the solution, and correct it where it falls short.

The remedies come in the order of their cost: the surplus functions, then local solves whose result
the estimator checks, and last an iteration that measures the error itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._backend.parallel import norms, ratio, reduce_array
from ..._backend.types import Floats
from ..cycle import Online, Particular
from ..offline.duals import mean_squares
from ..online.caches import Memory
from ..settings import Settings
from . import krylov
from .estimate import Estimator

# As a fraction of the tolerances, the largest estimate that passes. With 16 functionals, one in
# 20,000 estimates is too low by more than this.
LIMIT = 0.4
_ALLOWANCE = 0.15  # the fraction that remembered solutions may spend


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a solve went.

    Attributes:
        errors: The estimated relative errors of values and of flux.
        corrections: How many times the first solution was improved.
        limit: What kept it from the tolerances, if anything: ``"rounding"`` or ``"iterations"``.
    """

    errors: Floats
    corrections: int = 0
    limit: str | None = None


def sizes_of(online: Online, settings: Settings, x: Floats, quick: bool) -> Floats:
    """The norms of the values and of the flux of owned vectors, (count, 2). Collective."""
    flux, x = online.window.system.flux, online.window.system.project(x)
    counts = flux and np.isfinite(settings.flux_tol)
    fluxes = flux.norms(x, quick) if flux and counts else np.zeros(len(x))
    return np.column_stack([norms(online.comm, x), fluxes])


class Control:
    """Solves to the tolerances of some settings. Every method is collective.

    Attributes:
        memory: What the patches have learnt from these solves.
    """

    def __init__(
        self, online: Online, settings: Settings, estimator: Estimator, old: "Control | None" = None
    ) -> None:
        self._online, self._settings, self._estimator = online, settings, estimator
        self._limits = LIMIT * settings.tolerances
        self.memory: Memory = Memory(
            online, settings, estimator.coarse, old.memory if old else None
        )
        self._expected: Floats = old._expected if old else np.zeros(2)  # the last solution's norms

    def _sizes(self, x: Floats, quick: bool = True) -> Floats:
        return sizes_of(self._online, self._settings, x, quick)

    def _passes(self, errors: Floats, sizes: Floats) -> bool:
        return bool((ratio(errors, sizes) <= self._limits).all())

    def _widen(self) -> bool:
        """Bring in the surplus functions if the estimator is without them, and say if so."""
        online, old = self._online, self._estimator
        if old.galerkin.space.size == online.couplings.space.size:
            return False
        estimator = Estimator(
            online.bases, online.couplings, online.couplings.whole, len(old.coarse)
        )
        memory = Memory(online, self._settings, estimator.coarse, self.memory)
        self._estimator, self.memory = estimator, memory
        return True

    def solve(self, b: Floats, x: Floats) -> Outcome:
        """Solve for one right-hand side, into an ``x`` that is another array."""
        loads, expected = self._online.read(b), self._expected
        for _ in range(2):
            # Without a last solution to go by, see first what the patches know.
            guess = np.where(expected > 0, expected, np.inf)
            allowance = _ALLOWANCE * guess * self._settings.tolerances
            particular, dropped = self.memory.particular(loads, allowance)
            errors, sizes, corrections = self._couple(particular, dropped, x)
            self._expected = expected = sizes
            if self._passes(errors, sizes):
                return Outcome(ratio(errors, sizes), corrections)
            if self._widen():
                return self.solve(b, x)
            # The allowance was a guess, and too generous if this solution is smaller than the last.
            if self._passes(2 * np.sqrt(mean_squares(dropped)), sizes):
                break
            expected = np.maximum(expected, 1e-150)
        sizes = self._sizes(x, quick=False)[0]
        if self._passes(errors, sizes):
            return Outcome(ratio(errors, sizes), corrections)
        return self._correct(b, x, Outcome(ratio(errors, sizes), corrections))

    def _couple(
        self, particular: Particular, dropped: Floats, x: Floats
    ) -> tuple[Floats, Floats, int]:
        """Fill ``x`` by the user's coupling, or with the surplus too if that falls short.

        Returns:
            The norms of its errors, its own norms, and one if it took the surplus.
        """
        online, estimator, whole = self._online, self._estimator, self._estimator.galerkin
        tested, best, doubtful = estimator.test(particular.defects), None, np.zeros(2)
        if estimator.doubt > 1:
            best = whole.invert(tested.loads)
            doubtful = (estimator.doubt - 1) * estimator.errors(tested, whole.space, best)[0]
        for corrections, coupling in enumerate(dict.fromkeys([online.coupling, whole])):
            if coupling is not whole:
                coefficients = coupling.solve(particular.defects)
            else:
                coefficients = whole.invert(tested.loads) if best is None else best
            sketch = estimator.sketches(tested, coupling.space, coefficients)[0] + dropped
            layers = online.layers(particular, coupling.space, coefficients)
            sizes = self._sizes(online.expand(particular.loads, layers, x))[0]
            errors = np.hypot(np.sqrt(mean_squares(sketch)) + doubtful, estimator.noise(layers))
            errors = np.hypot(errors, estimator.floor(sizes[0]))
            if self._passes(errors, sizes):
                return errors, sizes, corrections
        return errors, sizes, corrections

    def _correct(self, b: Floats, x: Floats, outcome: Outcome) -> Outcome:
        """Take Schwarz steps while the estimator finds that each gains a lot."""
        online, estimator, whole = self._online, self._estimator, self._online.couplings.whole
        while estimator.doubt == 1:
            loads = online.read(online.residual(b, x))
            particular = online.particular(loads, online.solve_locally(loads))
            tested = estimator.test(particular.defects)
            coefficients = whole.invert(tested.loads)
            layers = online.layers(particular, whole.space, coefficients)
            x += online.expand(loads, layers)
            sizes = self._sizes(x, quick=False)[0]
            # A residual is rougher than any data that the bases were sampled for.
            errors = 3 * estimator.errors(tested, whole.space, coefficients)[0]
            errors += estimator.noise(layers) + estimator.floor(sizes[0])
            before, outcome = outcome, Outcome(ratio(errors, sizes), outcome.corrections + 1)
            if self._passes(errors, sizes):
                return outcome
            if (
                not np.max(outcome.errors / self._limits)
                < np.max(before.errors / self._limits) / 10
            ):
                break
        return self.verify(b, x, outcome)

    def verify(self, b: Floats, x: Floats, outcome: Outcome) -> Outcome:
        """Measure the error of ``x`` with local solves and remove it, until it is small enough."""
        previous = np.inf
        while True:
            found = krylov.measure(self._online, b, x, lambda v: self._sizes(v, quick=False))
            x += found.error
            sizes, changes = self._sizes(np.vstack([x, found.error]), quick=False)
            floor = self._estimator.floor(sizes[0])
            # A residual in double precision may vanish while some of that floor remains.
            errors = np.maximum(np.minimum(changes, found.inexact * changes + floor), floor / 20)
            outcome = Outcome(ratio(errors, sizes), outcome.corrections + found.steps)
            if found.converged and self._passes(errors, sizes):
                return outcome
            worst = np.max(
                ratio(changes, sizes) / self._limits, where=np.isfinite(self._limits), initial=0
            )
            if not worst < previous / 3:
                return self._stalled(b, x, sizes, outcome, found.converged)
            previous = worst

    def _stalled(
        self, b: Floats, x: Floats, sizes: Floats, outcome: Outcome, converged: bool
    ) -> Outcome:
        """Name what the corrections have run into."""
        online, floor = self._online, ratio(self._estimator.floor(sizes[0]), sizes)
        if converged and self._is_rigid(x, sizes[0]):  # a flux of zero has no relative error
            floor[1], outcome = 0, replace(outcome, errors=np.array([outcome.errors[0], 0]))
        residual = online.residual(b, x) / online.window.scale[online.window.halo.owned]
        exact = norms(online.comm, residual)[0] <= 1e-11 * norms(online.comm, x)[0]
        missed = ~(outcome.errors <= self._settings.tolerances / 2)
        if exact and converged and not missed.any():
            return outcome
        if (exact and converged) or (floor > self._limits)[missed].any():
            errors = np.maximum(outcome.errors, np.where(missed, floor, 0))
            return replace(outcome, errors=errors, limit="rounding")
        return replace(outcome, limit="iterations")

    def _is_rigid(self, x: Floats, size: float) -> bool:
        """Whether a vector of some norm is a constant or a rigid motion, up to rounding."""
        window, comm = self._online.window, self._online.comm
        owned = np.arange(window.halo.owned.start, window.halo.owned.stop)
        points = window.in_space(owned)
        # The modes turn about the centre of their points, so mirror images keep that at zero.
        both = window.system.modes(
            np.vstack([points, -points, np.zeros((1, 3))]),
            np.append(np.tile(window.components(owned), 2), 0),
        )
        modes = both[:, : len(owned)]
        gram, sums = (reduce_array(comm, modes @ other.T) for other in (modes, x))
        rest = x - np.linalg.lstsq(gram, sums, rcond=None)[0].T @ modes
        return bool(norms(comm, rest)[0] <= 1e-13 * size)

"""The goal of the rounds for a survey: nearly all sources have readings within their bounds.

The fresh vectors of a round solve for random linear combinations, or *mixtures*, of the sources
that have not converged. A second cycle shows the error of each sensor's reading for each mixture.
That error is a random sum of the sensor's errors for the single sources, and so can bound them.
"""

import numpy as np

from .._backend.linalg import take
from .._backend.types import Floats, Indices
from .._method.constants import ROUND_VECTORS, SAFETY_FACTOR
from .._method.cycle import Cycle
from .._method.offline.growth import Extension
from .._method.offline.solutions import row_norms
from .._method.rounds import RoundErrors
from .fields import mixtures
from .readings import Readings
from .responses import Survey

MIXTURES = 3 * ROUND_VECTORS // 4
"""The fewest mixtures on which an error estimate may rest. Once no more than this many sources are
unconverged, the rounds end, and each of those sources is solved for on the whole mesh."""


_OVERSHOOT = 2  # the factor by which growth overshoots, so that one more round is seldom needed


def _bounds(gaps: Floats, mixing: Floats, sizes: Floats) -> Floats:
    """Bound each reading's error, (sensors, sources), from random sums of each sensor's errors.

    The root mean square of a sensor's sums estimates the norm of its errors, and so bounds each of
    them. But the sources nearest to the sensor have far larger errors than the others, and are
    allowed to, since their readings are larger. So the mixtures beyond the first ``MIXTURES`` are
    used to fit the nearest sources' errors by least squares. The residual of that fit bounds the
    other errors.

    Args:
        gaps: The random sums, with shape (sensors, mixtures).
        mixing: The weights of the sums, with shape (mixtures, sources).
        sizes: The magnitudes of the readings, (sensors, sources). The largest count as nearest.
    """
    count, rows = min(len(mixing) - MIXTURES, sizes.shape[1] - 1), np.arange(len(gaps))[:, None]
    near = np.argpartition(-sizes, count, axis=1)[:, :count]
    weights = mixing.T[near]
    inverses = np.linalg.inv(weights @ weights.swapaxes(1, 2))
    fits = np.einsum("snm,sm->sn", inverses, np.einsum("snk,sk->sn", weights, gaps))
    left = row_norms(gaps - np.einsum("sn,snk->sk", fits, weights)) / np.sqrt(len(mixing) - count)
    bounds = np.repeat(left[:, None], sizes.shape[1], axis=1)
    bounds[rows, near] += np.abs(fits)
    return bounds


class SurveyGoal:
    """A :class:`Goal` that fills a table of readings. Every method is collective.

    Args:
        survey: The sources and sensors.
        readings: Receives the readings and their estimated errors.
        sources: The numbers of the sources that have wanted readings.
        seed: The seed of the random mixtures.
        rate: A known bound on the fraction of an error that remains after one cycle.

    Attributes:
        unconverged: The sources whose readings are not yet known to be within their bounds.
    """

    def __init__(
        self, survey: Survey, readings: Readings, sources: Indices, seed: int, rate: float
    ) -> None:
        self._survey, self._readings, self.unconverged = survey, readings, sources
        self._rng, self._block = np.random.default_rng([seed, 8]), np.empty((0, 0))
        self._growing, self._rate, self._low_precision = False, rate, True

    def draw(self, cycle: Cycle, number: int, extra_rows: int) -> tuple[Cycle, Floats]:
        """Draw the right-hand sides of a round, which are mixtures of the unconverged sources.

        The bases of a symmetric problem serve the sensors too. So while those bases grow, some of
        the right-hand sides are mixtures of the sensors.
        """
        survey = self._survey = self._survey.for_cycle(cycle)
        # Bases that have been grown before may pass at once, and then a small block is enough.
        count = 2 * ROUND_VECTORS - extra_rows if extra_rows or self._growing else ROUND_VECTORS
        both = cycle.window.symmetric and not survey.shared and self._growing
        others = min(count - ROUND_VECTORS, survey.sensors.shape[1]) * both
        # Allocate once: touching new memory is slow, and memory that stays unused costs nothing.
        if not len(self._block):
            self._block = np.empty((2 * ROUND_VECTORS, survey.sources.shape[0]), cycle.window.dtype)
        x = self._block[: count + extra_rows]
        x[:count] = 0
        self._mixing = self._rng.standard_normal((count - others, len(self.unconverged)))
        mixing = self._rng.standard_normal((others, survey.sensors.shape[1]))
        self._loads = (survey.sources[:, self.unconverged], self._mixing), (survey.sensors, mixing)
        self._add_loads(x)
        return cycle, x

    def _add_loads(self, x: Floats) -> None:
        for (columns, mixing), first in zip(self._loads, (0, len(self._mixing)), strict=True):
            mixtures(columns, mixing, x[first : first + len(mixing)])

    def trial(
        self, cycle: Cycle, x: Floats, fresh: int, low_precision: bool
    ) -> dict[int, Extension]:
        """Run two cycles. The second starts from the true residual, and so sees rounding errors."""
        galerkin, survey, mixed = cycle.couplings.galerkin, self._survey, slice(len(self._mixing))
        local = cycle.solve_locally(loads := cycle.read(x[:fresh]))
        cycle.expand(
            cycle.layers(galerkin.solve(local.defects), local), loads.prescribed, x[:fresh]
        )
        view, skins, slow = cycle.window.halo.gather(x), local.skins, x[fresh:].copy()
        found, known = {}, survey.read(cycle, x[mixed])
        for number, space in cycle.bases.spaces.items():
            around, patch = cycle.bases.solvers.boundary(space.patch), space.patch
            found[number] = Extension(
                take(view, around), take(view, patch.dofs[patch.skin.positions])
            )
            found[number].traces[:fresh] -= skins[:, cycle.links.own[number]]
        del local, loads, view, skins

        self._low_precision = low_precision
        for some in np.split(x, range(4, len(x), 4)):
            np.negative(cycle.multiply(some), out=some)
        self._add_loads(x)
        local = cycle.solve_locally(cycle.read(x), low_precision)
        for number, own in cycle.links.own.items():
            found[number].traces[:] += local.skins[:, own]
        coefficients = galerkin.solve(local.defects)
        cycle.expand(cycle.layers(coefficients, local), 0, x)
        added = cycle.couplings.space.traces.combine(coefficients[mixed])
        defects = local.defects[mixed] + cycle.interface.defects(added)
        self._corrected = known + survey.read(cycle, x[mixed], defects)
        x[fresh:] += slow
        return found

    def measure(self, cycle: Cycle, solutions: Floats, contracts: bool) -> RoundErrors:
        """Enter the readings of the unconverged sources, and drop the sources that now pass."""
        readings, sources = self._readings, self.unconverged
        values = readings.values[:, sources] = self._survey.responses(
            cycle, sources, self._low_precision
        )
        # The second cycle leaves up to the fraction `rate` of each error, and shows only the rest.
        gaps = (self._corrected - values @ self._mixing.T) / (1 - self._rate)
        bounds = readings.errors[:, sources] = _bounds(gaps, self._mixing, np.abs(values))
        # A symmetric table has each reading twice. Use the more accurate value for both.
        if self._survey.shared:
            square, values, bounds = np.ix_(sources, sources), values[sources], bounds[sources]
            readings.values[square] = np.where(bounds <= bounds.T, values, values.T)
            readings.errors[square] = np.minimum(bounds, bounds.T)
        excesses = readings.column_excesses()[sources]
        self.unconverged = sources[excesses > 1] if contracts else sources
        excess = np.sort(excesses)[-1 - MIXTURES]  # the sources worse than this get whole fields
        self._growing = excess > 1
        # If the bases grow for sources and sensors alike, the two errors multiply. Each then needs
        # to fall only by the square root of the excess.
        wanted = _OVERSHOOT * excess ** (0.5 if cycle.window.symmetric else 1) * self._growing
        worst = SAFETY_FACTOR * (cycle.settings.tol or 0) * excesses.max()
        return RoundErrors(np.array([worst]), excess, np.full(len(solutions), wanted))

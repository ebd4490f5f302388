"""The goal of the rounds for a survey: nearly all of its sources have readings within their bounds.

The fresh vectors are random mixtures of the sources that are still open. A second cycle tells the
error of each sensor's reading for each mixture, which is a random sum of that sensor's errors.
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
"""The fewest mixtures behind an estimate. So many sources or fewer are solved for one by one."""


_BEYOND = 2  # the factor by which growth overshoots, so that one more round is seldom needed


def _bounds(gaps: Floats, mixing: Floats, sizes: Floats) -> Floats:
    """Bounds for each sensor's errors, (sensors, sources), from some random sums of them.

    The root mean square of the sums is the norm of a sensor's errors, and so bounds each. But the
    nearest sources have far larger errors than the others, and may have them. So the mixtures that
    can be spared go to fit those errors, and what the fit leaves bounds the rest.

    Args:
        gaps: The sums, (sensors, mixtures).
        mixing: Their weights, (mixtures, sources).
        sizes: The magnitudes of the readings, which tell what is near.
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
    """A :class:`Goal` that fills a table of readings. All is collective.

    Args:
        survey: The sources and sensors.
        readings: Gets their readings and the errors of those.
        sources: The sources that have wanted readings.
        seed: Selects the mixtures.
        rate: The most that a cycle is known to leave of an error.

    Attributes:
        open: The sources whose readings are not yet known to be within their bounds.
    """

    def __init__(
        self, survey: Survey, readings: Readings, sources: Indices, seed: int, rate: float
    ) -> None:
        self._survey, self._readings, self.open = survey, readings, sources
        self._rng, self._block = np.random.default_rng([seed, 8]), np.empty((0, 0))
        self._growing, self._rate, self._low_precision = False, rate, True

    def draw(self, cycle: Cycle, number: int, extra_rows: int) -> tuple[Cycle, Floats]:
        """The bases of a symmetric problem serve the sensors too, and must learn from them."""
        survey = self._survey = self._survey.for_cycle(cycle)
        # Bases that have learned may well pass at once, and then a small block is enough.
        count = 2 * ROUND_VECTORS - extra_rows if extra_rows or self._growing else ROUND_VECTORS
        both = cycle.window.symmetric and not survey.shared and self._growing
        others = min(count - ROUND_VECTORS, survey.sensors.shape[1]) * both
        if not len(self._block):  # fresh pages are slow, and those that stay unused cost nothing
            self._block = np.empty((2 * ROUND_VECTORS, survey.sources.shape[0]), cycle.window.dtype)
        x = self._block[: count + extra_rows]
        x[:count] = 0
        self._mixing = self._rng.standard_normal((count - others, len(self.open)))
        mixing = self._rng.standard_normal((others, survey.sensors.shape[1]))
        self._loads = (survey.sources[:, self.open], self._mixing), (survey.sensors, mixing)
        self._add_loads(x)
        return cycle, x

    def _add_loads(self, x: Floats) -> None:
        for (columns, mixing), first in zip(self._loads, (0, len(self._mixing)), strict=True):
            mixtures(columns, mixing, x[first : first + len(mixing)])

    def trial(
        self, cycle: Cycle, x: Floats, fresh: int, low_precision: bool
    ) -> dict[int, Extension]:
        """The second cycle takes the true residual, and so sees all that rounding has done."""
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
        self._better = known + survey.read(cycle, x[mixed], defects)
        x[fresh:] += slow
        return found

    def measure(self, cycle: Cycle, solutions: Floats, contracts: bool) -> RoundErrors:
        """Enter the readings of the open sources, and close the sources that have passed."""
        readings, sources = self._readings, self.open
        values = readings.values[:, sources] = self._survey.responses(
            cycle, sources, self._low_precision
        )
        # The second cycle leaves a share of each error, and shows only the rest.
        gaps = (self._better - values @ self._mixing.T) / (1 - self._rate)
        bounds = readings.errors[:, sources] = _bounds(gaps, self._mixing, np.abs(values))
        if self._survey.shared:  # each reading is there twice, and the better one stands for both
            square, values, bounds = np.ix_(sources, sources), values[sources], bounds[sources]
            readings.values[square] = np.where(bounds <= bounds.T, values, values.T)
            readings.errors[square] = np.minimum(bounds, bounds.T)
        excesses = readings.column_excesses()[sources]
        self.open = sources[excesses > 1] if contracts else sources
        excess = np.sort(excesses)[-1 - MIXTURES]  # the rest get whole fields
        self._growing = excess > 1
        # Where both sides learn, their errors multiply, and each needs only the root.
        wanted = _BEYOND * excess ** (0.5 if cycle.window.symmetric else 1) * self._growing
        worst = SAFETY_FACTOR * (cycle.settings.tol or 0) * excesses.max()
        return RoundErrors(np.array([worst]), excess, np.full(len(solutions), wanted))

"""The goal of the rounds for a survey: nearly all of its sources have readings within their bounds.

The fresh vectors are random mixtures of the sources that are still open. A second cycle tells the
error of each sensor's reading for each mixture, which is a random sum of that sensor's errors.
"""

import numpy as np

from .._backend.linalg import take
from .._backend.types import Floats, Indices
from .._method.constants import BLOCK, CONTRACTION, LIMIT
from .._method.cycle import Cycle
from .._method.offline.growth import Extension
from .._method.offline.solutions import row_norms
from .._method.rounds import Verdict
from .fields import mixtures
from .readings import Readings
from .responses import Survey

MIXTURES = 3 * BLOCK // 4
"""The fewest mixtures behind an estimate. So many sources or fewer are solved for one by one."""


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

    Attributes:
        open: The sources whose readings are not yet known to be within their bounds.
    """

    def __init__(self, survey: Survey, readings: Readings, sources: Indices, seed: int) -> None:
        self._survey, self._readings, self.open = survey, readings, sources
        self._rng, self._block = np.random.default_rng([seed, 8]), np.empty((0, 0))

    def draw(self, cycle: Cycle, number: int, spare: int) -> tuple[Cycle, Floats]:
        """The bases of a symmetric problem serve the sensors too, and must learn from them."""
        survey = self._survey = self._survey.for_cycle(cycle)
        # Bases that have learned may well pass at once, and then a small block is enough.
        count = 2 * BLOCK - spare if number or spare else BLOCK
        both = cycle.window.symmetric and not survey.shared and number > 0
        others = min(count - BLOCK, survey.sensors.shape[1]) * both
        if not len(self._block):  # fresh pages are slow, and those that stay unused cost nothing
            self._block = np.empty((2 * BLOCK, survey.sources.shape[0]), cycle.window.dtype)
        x = self._block[: count + spare]
        x[:count] = 0
        self._mixing = self._rng.standard_normal((count - others, len(self.open)))
        mixtures(survey.sources[:, self.open], self._mixing, x[: count - others])
        mixing = self._rng.standard_normal((others, survey.sensors.shape[1]))
        mixtures(survey.sensors, mixing, x[count - others : count])
        return cycle, x

    def trial(self, cycle: Cycle, x: Floats, fresh: int, rough: bool) -> dict[int, Extension]:
        """The second cycle takes the true residual, and so sees all that rounding has done."""
        b, galerkin, survey = x[:fresh].copy(), cycle.couplings.galerkin, self._survey
        mixed = slice(len(self._mixing))
        first = cycle.solve_locally(loads := cycle.read(b))
        cycle.expand(
            cycle.layers(galerkin.solve(first.defects), first), loads.prescribed, x[:fresh]
        )
        view, skins, known = (
            cycle.window.halo.gather(x),
            first.skins,
            survey.read(cycle, x[mixed]),
        )
        residual = cycle.multiply(x)
        np.negative(residual, out=residual)[:fresh] += b
        del first, loads, b

        second = cycle.solve_locally(cycle.read(residual), rough)
        coefficients = galerkin.solve(second.defects)
        second.skins[:fresh] -= skins
        found = {}
        for number, space in cycle.bases.spaces.items():
            patch, around = space.patch, cycle.bases.solvers.boundary(space.patch)
            traces = take(view, patch.dofs[patch.skin.positions])
            traces += second.skins[:, cycle.links.own[number]]
            found[number] = Extension(take(view, around), traces)
        z = cycle.expand(cycle.layers(coefficients, second), 0, residual)
        added = cycle.couplings.space.traces.combine(coefficients[mixed])
        defects = second.defects[mixed] + cycle.interface.defects(added)
        self._better = known + survey.read(cycle, z[mixed], defects)
        x[fresh:] += z[fresh:]
        return found

    def judge(self, cycle: Cycle, solutions: Floats, contracts: bool) -> Verdict:
        """Enter the readings of the open sources, and close the sources that have passed."""
        readings, sources = self._readings, self.open
        values = readings.values[:, sources] = self._survey.responses(cycle, sources)
        # The cycle may leave half of an error, and so a second one may show only the other half.
        gaps = (self._better - values @ self._mixing.T) / (1 - CONTRACTION)
        bounds = _bounds(gaps, self._mixing, np.abs(values))
        if self._survey.shared:  # a reading is also that of its sensor as a source
            bounds[sources] = np.minimum(bounds[sources], bounds[sources].T)
        readings.errors[:, sources] = bounds
        excesses = readings.column_excesses()[sources]
        self.open = sources[excesses > 1] if contracts else sources
        *_, excess = np.sort(excesses)[:-MIXTURES]
        # Where both sides learn, their errors multiply, and each needs only the root.
        wanted = 2 * excess ** (0.5 if cycle.window.symmetric else 1) * (excess > 1)
        worst = LIMIT * (cycle.settings.tol or 0) * excesses.max()
        return Verdict(np.array([worst]), excess, np.full(len(solutions), wanted))

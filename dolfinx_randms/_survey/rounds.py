"""The goal of the rounds for a survey: nearly all of its sources have readings within their bounds.

The fresh vectors are random mixtures of the sources that are still open. A second cycle tells the
error of each sensor's reading for each mixture. The root mean square over the mixtures is the norm
of that sensor's errors over all those sources, and so is a bound for each of them.
"""

import numpy as np

from .._backend.types import Floats, Indices
from .._method.constants import BLOCK, CONTRACTION, LIMIT
from .._method.cycle import Cycle
from .._method.offline.growth import Extension
from .._method.rounds import Verdict
from .fields import mixtures
from .readings import Readings
from .responses import Survey

MIXTURES = 3 * BLOCK // 4
"""The mixtures in a round. So many sources or fewer are solved for one by one."""


class SurveyGoal:
    """A :class:`Goal` that fills a table of readings. All is collective.

    Attributes:
        open: The sources whose readings are not yet known to be within their bounds.
    """

    def __init__(self, survey: Survey, readings: Readings, sources: Indices, seed: int) -> None:
        self._survey, self._readings, self.open = survey, readings, sources
        self._rng = np.random.default_rng([seed, 8])

    def draw(self, cycle: Cycle, number: int, spare: int) -> tuple[Cycle, Floats]:
        """The bases of a symmetric problem serve the sensors too, and must learn from them."""
        survey = self._survey
        both = cycle.window.symmetric and not survey.shared and number > 0
        others = min(MIXTURES, survey.sensors.shape[1]) * both
        x = np.zeros((MIXTURES + others + spare, survey.sources.shape[0]), cycle.window.dtype)
        self._mixing = self._rng.standard_normal((MIXTURES, len(self.open)))
        mixtures(survey.sources[:, self.open], self._mixing, x[:MIXTURES])
        mixing = self._rng.standard_normal((others, survey.sensors.shape[1]))
        mixtures(survey.sensors, mixing, x[MIXTURES : MIXTURES + others])
        return cycle, x

    def trial(self, cycle: Cycle, x: Floats, fresh: int) -> dict[int, Extension]:
        """The second cycle takes the true residual, and so sees all that rounding has done."""
        b, galerkin, survey = x[:fresh].copy(), cycle.couplings.galerkin, self._survey
        first = cycle.solve_locally(loads := cycle.read(b))
        cycle.expand(
            cycle.layers(galerkin.solve(first.defects), first), loads.prescribed, x[:fresh]
        )
        view, skins, known = (
            cycle.window.halo.gather(x),
            first.skins,
            survey.read(cycle, x[:MIXTURES]),
        )
        residual = cycle.multiply(x)
        np.negative(residual, out=residual)[:fresh] += b
        del first, loads, b

        second = cycle.solve_locally(cycle.read(residual))
        coefficients = galerkin.solve(second.defects)
        second.skins[:fresh] -= skins
        found = {}
        for number, space in cycle.bases.spaces.items():
            patch, around = space.patch, cycle.bases.solvers.boundary(space.patch)
            traces = view.take(patch.dofs[patch.skin.positions], axis=1)
            traces += second.skins[:, cycle.links.own[number]]
            found[number] = Extension(view.take(around, axis=1), traces)
        z = cycle.expand(cycle.layers(coefficients, second), 0, residual)
        added = cycle.couplings.space.traces.combine(coefficients[:MIXTURES])
        defects = second.defects[:MIXTURES] + cycle.interface.defects(added)
        self._better = known + survey.read(cycle, z[:MIXTURES], defects)
        x[fresh:] += z[fresh:]
        return found

    def judge(self, cycle: Cycle, solutions: Floats, contracts: bool) -> Verdict:
        """Enter the readings of the open sources, and close the sources that have passed."""
        readings, sources = self._readings, self.open
        values = readings.values[:, sources] = self._survey.responses(cycle, sources)
        gaps = np.abs(self._better - values @ self._mixing.T)
        # The cycle may leave half of an error, and so a second one may show only the other half.
        bounds = np.sqrt(np.mean(gaps**2, axis=1)) / (1 - CONTRACTION)
        readings.errors[:, sources] = bounds[:, None]
        if self._survey.shared:  # a reading is also that of its sensor as a source
            readings.errors[np.ix_(sources, sources)] = np.minimum.outer(*[bounds[sources]] * 2)
        excesses = readings.column_excesses()[sources]
        self.open = sources[excesses > 1] if contracts else sources
        *_, excess = np.sort(excesses)[:-MIXTURES]
        # Where both sides learn, their errors multiply, and each needs only the root.
        wanted = 2 * excess ** (0.5 if cycle.window.symmetric else 1) * (excess > 1)
        worst = LIMIT * (cycle.settings.tol or 0) * excesses.max()
        return Verdict(np.array([worst]), excess, np.full(len(solutions), wanted))

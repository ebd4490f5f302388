"""All that is asked of the problem with some number."""

import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from .families import Elliptic, draw
from .gradients import Functional
from .results import Result, watched
from .surveys import Survey
from .variations import Variation

NAMED = 1031238, 11298459, 11298470  # the tests or the manual name these, so they are never varied


class Trial:
    """One problem and its queries, which are mainly solves, a survey or gradients.

    Attributes:
        name: The number of the problem, and what has been drawn for it.
    """

    def __init__(self, number: int, families: dict[str, Any], plain: bool = False) -> None:
        self._number, self._families, self._plain = number, families, plain or number in NAMED
        self.name = str(number)

    def results(self) -> Iterator[Result]:
        """Run the queries. An exception ends them, and is the last result."""
        try:
            yield from self._plain_solves() if self._plain else self._varied_queries()
        except Exception:
            yield Result("", "", np.zeros(1), raised=traceback.format_exc())

    def _plain_solves(self) -> Iterator[Result]:
        drawn = draw(self._number, self._families)
        self.name = f"{drawn.name}, {drawn.options}"
        yield from drawn.solves(watched(drawn.case.build, **drawn.options)[0])

    def _varied_queries(self) -> Iterator[Result]:
        rng = np.random.default_rng([self._number, 1])
        variation = Variation(self._number, self._families, rng)
        drawn, self.name = variation.drawn, variation.name
        elliptic = isinstance(drawn, Elliptic)
        job = rng.choice(["solves", "survey", "gradients" if elliptic else "survey"])
        if variation.holder and rng.random() < 0.3:
            job = "solves"
        if job == "survey" and rng.random() < 0.6:
            variation.keep_to_surveys(without_load=elliptic and rng.random() < 0.5)
        subject: Any = Functional(variation) if job == "gradients" else None
        self.name = variation.name
        # A warning of the constructor does not excuse a query that misses.
        problem = watched(drawn.case.build, **drawn.options)[0]
        if job == "survey":
            subject = Survey(variation, problem.u.function_space)

        if subject:
            yield from subject.queries(problem, "as built")
        elif variation.change:
            yield drawn.solve(problem, "as built")
        else:
            yield from drawn.solves(problem)

        for _ in range(rng.integers(1, 3) if variation.change else 0):
            when = variation.change.apply()
            if subject:
                yield from subject.queries(problem, when)
            else:
                yield drawn.solve(problem, when, "solve after a change")
                variation.new_source()
                yield drawn.solve(problem, f"new source, {when}", "solve after a change")

        # Bases that grew for other queries must still serve a whole field.
        has_data = not elliptic or drawn.case.L != 0 or drawn.case.bcs
        if subject and has_data and rng.random() < 0.4:
            variation.new_source()
            drawn.new_boundary_data(problem, 12)
            yield drawn.solve(problem, "new data", "solve after other queries")

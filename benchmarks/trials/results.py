"""The outcome of a query, measured by its contract, and the summary of many."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import dolfinx_randms as rms

MATTERS = 0.1  # the share of its bound from which a reading's error must be estimated well
UNDERSTATED = 3  # the factor by which such an error may exceed its estimate before it is counted


@dataclass
class Result:
    """One query and how it went.

    Attributes:
        kind: The row of the summary that it belongs to.
        what: What was asked, and after which change.
        excess: The errors over their bounds. A solve has one for the values and one for the flux.
        warned: A line for each ``ToleranceWarning`` that it gave.
        corrections: As in the problem's report.
        mattered: The number of readings whose error is at least ``MATTERS`` times its bound.
        understated: How many of those errors exceed ``UNDERSTATED`` times their estimate.
        raised: The traceback, if an exception ended the problem.
    """

    kind: str
    what: str
    excess: np.ndarray
    warned: str = ""
    corrections: int = 0
    mattered: int = 0
    understated: int = 0
    raised: str = ""

    @property
    def missed(self) -> bool:
        """Whether an error is above its bound, or is NaN, with no warning."""
        return not (self.warned or (self.excess <= 1).all())

    def __str__(self) -> str:
        if self.raised:
            return f"RAISED {self.raised}"
        label = "MISSED" if self.missed else "warned" if self.warned else "met"
        text = f"{label} {self.kind}, {self.what}: {self.excess.max():.2g} of its bound"
        if self.understated:
            text += f", {self.understated} of {self.mattered} errors understated"
        return f"{text}. {self.warned[:120]}".rstrip()


def watched(query: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, str]:
    """What a call returns, and a line for each ``ToleranceWarning`` that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rms.ToleranceWarning)
        found = query(*arguments, **options)
    texts = []
    for each in caught:
        if issubclass(each.category, rms.ToleranceWarning):
            texts.append(str(each.message))
        else:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    return found, "\n".join(texts)


def over(errors: Any, bounds: Any) -> np.ndarray:
    """Errors over their bounds. An error of zero meets a bound of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.atleast_1d(np.where(errors == 0, 0, np.divide(errors, bounds)))


def summary(results: Sequence[Result]) -> str:
    """A table with a row for each kind of query, and some totals below it."""
    answered = [result for result in results if not result.raised]
    lines = [f"{'':<32}{'queries':>8}{'missed':>8}{'warned':>8}{'median':>10}{'worst':>10}"]
    for kind in [*sorted({result.kind for result in answered}), "all"]:
        rows = [result for result in answered if kind in (result.kind, "all")]
        counts = len(rows), sum(r.missed for r in rows), sum(bool(r.warned) for r in rows)
        silent = [r.excess.max() for r in rows if not r.warned] or [np.nan]
        lines.append(
            f"{kind:<32}{''.join(f'{count:>8}' for count in counts)}"
            f"{np.median(silent):>10.2g}{np.max(silent):>10.2g}"
        )
    lines.append("The last two columns are errors over their bounds, where nothing warned.")
    if solves := [r for r in answered if r.kind.startswith("solve") and not r.warned]:
        values, flux = np.max([r.excess for r in solves], axis=0)
        once, again = (np.mean([r.corrections > count for r in solves]) for count in (0, 1))
        lines.append(f"Worst error of a solve over tol: {values:.2g}; over flux_tol: {flux:.2g}.")
        lines.append(f"Solves that were corrected: {once:.0%}; more than once: {again:.0%}.")
    lines.append(
        f"Of {sum(r.mattered for r in results)} readings with an error of at least {MATTERS} of "
        f"its bound, {sum(r.understated for r in results)} had one over {UNDERSTATED} times the "
        f"estimate, in {sum(r.understated > 0 for r in results)} queries."
    )
    lines.append(f"Problems that raised an exception: {len(results) - len(answered)}.")
    return "\n".join(lines)

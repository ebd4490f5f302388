"""Complex data for a real matrix, whose model stays real."""

from collections.abc import Callable, Sequence

import numpy as np

from .._backend.linalg import in_parts
from .._backend.types import Floats
from .._layout.window import Window
from .._method.accuracy.control import Outcome


def map_parts(
    action: Callable[[Floats, Floats], object], window: Window, b: Floats, x: Floats
) -> Floats:
    """Run a linear ``action(b, x)`` that takes only the matrix's type. Collective."""
    if b.dtype == x.dtype == window.dtype:
        action(b, x)
        return x
    parts, results = in_parts(window.comm, b, window.dtype), []
    for _, part in parts:
        action(part, result := np.empty_like(part))
        results.append(result)
    x[:] = results[0]
    if results[1:]:
        x.imag = results[1]
    return x


def worst(outcomes: Sequence[Outcome]) -> Outcome:
    """One outcome for several solves."""
    if len(outcomes) == 1:
        return outcomes[0]
    longest = max(outcomes, key=lambda outcome: outcome.corrections)
    last = [np.max([o.history[-1] for o in outcomes], axis=0)] if longest.history else []
    return Outcome(
        longest.history[:-1] + last,
        max(outcome.iterations for outcome in outcomes),
        longest.corrections,
        next((outcome.limit for outcome in outcomes if outcome.limit), None),
        max((o.residual for o in outcomes if o.residual is not None), default=None),
        place=next((outcome.place for outcome in outcomes if outcome.place), None),
    )

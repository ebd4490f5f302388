"""Solving for complex data with a real matrix, as a real part and an imaginary part."""

from collections.abc import Callable, Sequence

import numpy as np

from .._backend.linalg import in_parts
from .._backend.types import Floats
from .._layout.window import Window
from .._method.accuracy.control import Outcome


def map_parts(
    action: Callable[[Floats, Floats], object], window: Window, b: Floats, x: Floats
) -> Floats:
    """Run the linear map ``action(b, x)``, which accepts only the matrix's dtype. Collective.

    If the matrix is real and ``b`` is complex, the map runs on each part of ``b`` separately.
    """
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
    """Merge the outcomes of several solves into one, with the worst value of each attribute."""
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

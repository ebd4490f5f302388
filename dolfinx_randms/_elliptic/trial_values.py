"""Evaluating something for other values of the user's inputs, which must then get theirs back."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def with_values(
    arrays: Sequence[np.ndarray], values: Sequence[np.ndarray], evaluate: Callable[[], T]
) -> T:
    """Call ``evaluate`` while some arrays hold other values.

    This is no context manager, because an interrupt can keep one of those from ending.
    """
    originals = [array.copy() for array in arrays]

    def assign(contents: Sequence[np.ndarray]) -> None:
        for array, content in zip(arrays, contents, strict=True):
            array[...] = content

    try:
        assign(values)
        result = evaluate()
        assign(originals)
    except BaseException:  # which may have struck while the originals were being put back
        assign(originals)
        raise
    return result

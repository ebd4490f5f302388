"""Giving the user's inputs other values for one evaluation, and restoring them safely."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def with_values(
    arrays: Sequence[np.ndarray], values: Sequence[np.ndarray], evaluate: Callable[[], T]
) -> T:
    """Call ``evaluate`` while ``arrays`` hold ``values``, and then restore their contents.

    This is not a context manager, because an interrupt can keep ``__exit__`` from running.
    """
    originals = [array.copy() for array in arrays]

    def assign(contents: Sequence[np.ndarray]) -> None:
        for array, content in zip(arrays, contents, strict=True):
            array[...] = content

    try:
        assign(values)
        result = evaluate()
        assign(originals)
    except BaseException:  # an interrupt may also come while the originals are being restored
        assign(originals)
        raise
    return result

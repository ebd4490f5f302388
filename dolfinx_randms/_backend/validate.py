"""Checks of single arguments, with the messages that users see."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .linalg import as_type, has_imaginary_part
from .types import Floats


def integer(name: str, value: object, minimum: int) -> int:
    """Return ``value`` if it is a whole number no less than ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def between(name: str, value: object, low: float, high: float) -> float:
    """Return ``value`` if it is a real number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not low < float(value) < high:
        wanted = f"strictly between {low:g} and {high:g}"
        if (low, high) == (0, np.inf):
            wanted = "positive and finite"
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return float(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")
    return value


def unmasked(name: str, values: Any, fill: float | None = None) -> np.ndarray:
    """Return a plain array. Masked entries become ``fill``, or are refused if it is ``None``."""
    given = np.ma.asarray(values)
    if fill is None and np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries. Leave them out, or fill them with values.")
    return np.asarray(given.filled(fill))


def real(name: str, values: np.ndarray) -> Floats:
    """Return the values as reals, without a copy unless their type is complex."""
    if has_imaginary_part(values) and np.isfinite(values).all():
        raise NotImplementedError(f"{name} has complex values, and must be real.")
    return as_type(values, float) if np.iscomplexobj(values) else values


def finite(name: str, values: np.ndarray, dtype: Any = float) -> Floats:
    """Check that all values are finite, and return them as reals unless ``dtype`` is complex."""
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has NaN or infinite values.")
    return values if np.dtype(dtype).kind == "c" else real(name, values)

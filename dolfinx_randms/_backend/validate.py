"""Checks of single arguments, with the messages that users see."""

import numbers
from collections.abc import Sequence

import numpy as np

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


def real(name: str, values: np.ndarray) -> Floats:
    """Return the values as reals, without a copy unless their type is complex."""
    if not np.iscomplexobj(values):
        return values
    if np.any(np.abs(values.imag) > 0):
        # Complex arithmetic on real numbers, such as a power, can leave rounding errors there.
        sizes = np.abs(values)
        if np.any(np.abs(values.imag) > 1e-13 * np.maximum(sizes, np.median(sizes[sizes > 0]))):
            raise NotImplementedError(f"{name} has complex values, which are not supported.")
    return np.ascontiguousarray(values.real)


def finite(name: str, values: np.ndarray) -> Floats:
    """Return the values as reals if all are finite."""
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has NaN or infinite values.")
    return real(name, values)

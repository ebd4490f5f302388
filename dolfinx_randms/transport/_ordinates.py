"""Quadratures over the direction cosine ``v`` in [-1, 1], and smooth random functions of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backend import validate
from .._backend.types import Floats
from .._layout.system import Boundary


@dataclass(frozen=True, eq=False)
class Ordinates:
    """A quadrature rule on [-1, 1].

    Attributes:
        cosines: The directions. None is zero, and both signs occur.
        weights: Positive weights that sum to two.
    """

    cosines: Floats
    weights: Floats

    def __post_init__(self) -> None:
        for name in ("cosines", "weights"):
            values = validate.finite(
                f"The ordinates' {name}", np.array(getattr(self, name), dtype=float)
            )
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        v, w = self.cosines, self.weights
        if v.ndim != 1 or v.shape != w.shape:
            raise ValueError(
                f"cosines and weights must be lists of one length, not {v.shape} and {w.shape}."
            )
        if (np.abs(v) < 1e-14).any():
            raise ValueError(
                "An ordinate is zero, and never crosses the slab. Use an even number of them."
            )
        if (np.abs(v) > 1).any() or not ((v > 0).any() and (v < 0).any()):
            raise ValueError("The cosines must lie in [-1, 1] and include both signs.")
        if (w <= 0).any() or abs(w.sum() - 2) > 1e-5:
            raise ValueError(
                f"The weights must be positive and sum to 2. Their sum is {w.sum():g}."
            )

    def __len__(self) -> int:
        return len(self.cosines)


def midpoint_ordinates(count: int) -> Ordinates:
    """The midpoints of ``count`` equal intervals, as in the paper. ``count`` must be even."""
    count = validate.integer("The number of ordinates", count, 1)
    return Ordinates((2 * np.arange(count) + 1 - count) / count, np.full(count, 2 / count))


def gauss_ordinates(count: int) -> Ordinates:
    """Double-Gauss ordinates: ``count / 2`` Gauss-Legendre points on each half range."""
    if validate.integer("The number of ordinates", count, 2) % 2:
        raise ValueError(
            f"The number of ordinates must be even, not {count}, so that none is zero."
        )
    x, w = np.polynomial.legendre.leggauss(count // 2)
    return Ordinates(np.concatenate([x - 1, x + 1]) / 2, np.concatenate([w, w]) / 2)


def chebyshev_smoother(boundary: Boundary, cosines: Floats) -> Callable[[Floats], Floats]:
    """Read noise as Chebyshev coefficients on each half range, the n-th scaled by ``(n+1)^-3``."""
    v = cosines[boundary.components]
    matrix = np.zeros((len(v), len(v)))
    for half in (np.flatnonzero(v < 0), np.flatnonzero(v > 0)):
        n = np.arange(len(half))[:, None]
        matrix[np.ix_(half, half)] = np.cos(n * np.arccos(2 * np.abs(v[half]) - 1)) / (n + 1) ** 3
    return lambda noise: noise @ matrix

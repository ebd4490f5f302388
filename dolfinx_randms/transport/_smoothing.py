"""Maps from white noise to boundary data that is smooth in position and direction."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._backend.types import Floats
from .._layout.system import Boundary

Smoother: TypeAlias = Callable[[Boundary], Callable[[Floats], Floats]]


def chebyshev_smoother(boundary: Boundary, cosines: Floats) -> Callable[[Floats], Floats]:
    """Return a map that takes noise as Chebyshev coefficients in the cosine.

    Each half of [-1, 1] has its own series, whose n-th term is scaled by ``(n+1)^-3``.
    """
    v = cosines[boundary.components]
    matrix = np.zeros((len(v), len(v)))
    for half in (np.flatnonzero(v < 0), np.flatnonzero(v > 0)):
        n = np.arange(len(half))[:, None]
        matrix[np.ix_(half, half)] = np.cos(n * np.arccos(2 * np.abs(v[half]) - 1)) / (n + 1) ** 3
    return lambda noise: noise @ matrix


def _matern(points: Floats, length: float) -> Floats:
    """A positive definite matrix that averages over nearby points.

    Its eigenvalues fall only as a power, so the smoothed data keeps its full rank.
    """
    distances = cdist(points, points) / length
    return np.asarray((1 + distances) * np.exp(-distances))


def plane_smoother(boundary: Boundary, directions: Floats) -> Callable[[Floats], Floats]:
    """Return a map that averages noise over nearby positions, and then over nearby directions."""
    points, node = np.unique(boundary.points, axis=0, return_inverse=True)
    across = _matern(points, (np.linalg.norm(np.ptp(points, axis=0)) or 1) / 6)
    around, where = _matern(directions.T, 3.0), (node.ravel(), boundary.components)

    def smooth(noise: Floats) -> Floats:
        table = np.zeros((len(noise), len(across), len(around)))
        table[:, *where] = noise
        return np.asarray((across @ table @ around)[:, *where])

    return smooth

"""Smooth boundary data for elliptic operators."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .._backend.factor import Factor
from .._backend.types import Floats, Indices
from .._layout.system import Boundary


def rigid_motions(points: Floats, components: Indices, block_size: int, dim: int) -> Floats:
    """The translations, and for a vector field in space the rotations too, (motions, dofs).

    ``points`` has the position of each dof, (dofs, axes), and ``components`` its component.
    """
    modes = [(components == i).astype(float) for i in range(block_size)]
    for i, j in combinations(range(dim), 2) if block_size == dim else ():
        modes.append(modes[j] * points[:, i] - modes[i] * points[:, j])
    return np.array(modes)


def centred_motions(points: Floats, components: Indices, block_size: int, dim: int) -> Floats:
    """Rigid motions that rotate about the points' own centre."""
    return rigid_motions(points - points.mean(axis=0), components, block_size, dim)


def graph_smoother(boundary: Boundary, block_size: int, dim: int) -> Callable[[Floats], Floats]:
    """Return a map that smooths noise on a boundary by solving twice with ``D + l^2 L``.

    Each component is smoothed on its own. ``L`` is the Laplacian of the boundary's graph, and ``D``
    is its diagonal. The length ``l`` is counted in edges of the graph. It is a third of the side of
    a square or cube with as many boundary nodes. The graph's weights come from the matrix, so the
    data varies least along stiff channels, as solutions do.
    """
    matrix = boundary.graph()
    degree = np.add.reduceat(matrix.data, matrix.indptr[:-1])
    mass = np.where(degree > 0, degree, 1.0)
    length = (len(mass) / block_size / (2 * dim)) ** (1 / max(dim - 1, 1)) / 3
    matrix.data *= -(length**2)
    matrix.data[matrix.indptr[:-1]] = mass + length**2 * degree
    factor = Factor(matrix, boundary.points.T, symmetric=True)

    def once(noise: Floats) -> Floats:
        return factor.solve(noise * mass)

    # A little rougher noise is added, so that fine modes stay above rounding error. Tight
    # tolerances need those modes.
    return lambda noise: once(once(noise) + 0.003 * noise)

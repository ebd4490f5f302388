"""Detects from a matrix whether its solutions are waves, and estimates their wavelength.

In Helmholtz's equation a row sums to ``-k^2 m`` for some mass ``m``. The row's second moment, which
is the sum of its entries times squared distances, is ``-2 m`` for each dimension. The ratio of the
two gives the wave number ``k``, so the UFL form need not be inspected.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .._backend import linalg
from .._backend.parallel import reduce_number
from .._backend.types import Floats, Indices

_ROUNDING = 1e-9  # a row's sum counts as zero below this fraction of the row's size
# A patch resonates if an eigenvalue is closer to zero than this fraction of the mean gap between
# eigenvalues. A local solve then loses two digits.
_RESONANT = 0.01
TOO_MANY_WAVES = (
    "The domain is too many wavelengths across for the memory. Lower the frequency, or use more "
    "machines."
)


def oscillation_margin(A: PETSc.Mat, sizes: Floats) -> float:
    """A count that is positive if the solutions are waves. Collective.

    It is the number of rows whose sum has the opposite sign to their diagonal entry, minus a
    quarter of all rows. The quarter is subtracted because any problem may have a few such rows next
    to a boundary.
    """
    sums = linalg.multiply(A, np.ones((1, len(sizes))))[0] / sizes
    phases = linalg.diagonal(A).conj() / sizes
    # If the diagonal entry is not the largest in its row, as in advection, its sign says nothing.
    opposite = ((sums * phases).real < -_ROUNDING) & (np.abs(phases) > 0.99)
    return reduce_number(A.comm.tompi4py(), np.count_nonzero(opposite)) - int(A.getSize()[0]) / 4


class Waves(NamedTuple):
    """The properties of the waves on one buffered patch.

    Attributes:
        number: The root mean square of the wave number.
        shift: How far the mass term moves the eigenvalues, relative to the diagonal.
        spacing: The mean gap between the eigenvalues near zero, relative to the diagonal.
    """

    number: float = 0.0
    shift: float = 0.0
    spacing: float = 0.0


def find_waves(matrix: sp.csr_matrix, points: Floats, inner: Indices, dim: int) -> Waves:
    """Estimate the properties of the waves from the rows of a buffered patch.

    Args:
        matrix: The rows, as in ``LocalProblem.matrix``.
        points: The position of each column's dof, with shape (axes, columns).
        inner: The indices of the rows that are away from the physical boundary.
        dim: The number of directions in which the mesh extends.
    """
    x = np.pad(points - points.mean(axis=1, keepdims=True), ((0, 0), (0, 1)))
    squares, diagonal = (x**2).sum(axis=0), matrix.diagonal()[inner]
    sums = (matrix @ np.vstack([np.ones(len(squares)), squares, x]).T)[inner].T
    moments = sums[1] - 2 * (x[:, inner] * sums[2:]).sum(axis=0) + squares[inner] * sums[0]
    usable = np.abs(diagonal) > 0
    mass, moment = (-(v[usable] / diagonal[usable]).real.sum() for v in (sums[0], moments))
    if not (mass > _ROUNDING * len(inner) and moment > 0):
        return Waves()
    shift = mass / len(inner)
    return Waves(
        (2 * dim * mass / moment) ** 0.5, shift, shift / (1 + mass * shift ** (dim / 2 - 1) / 4)
    )


def resonates(waves: Waves, sizes: Floats, solve: Callable[[Floats], Floats]) -> bool:
    """Test by inverse iteration whether a matrix has an eigenvalue near zero.

    The matrix is given by the ``sizes`` of its rows and by the function that solves with it.
    """
    x, roots = np.random.default_rng(0).standard_normal((1, len(sizes))), np.sqrt(sizes)
    for _ in range(2):
        x = roots * solve(roots * x / np.linalg.norm(x))
    return bool(np.linalg.norm(x) * _RESONANT * waves.spacing > 1)

"""Reading off a matrix whether its solutions are waves, and how long those are.

In Helmholtz's equation a row sums to ``-k^2 m`` for some mass ``m``. Its second moment, the sum of
its entries times squared distances, is ``-2 m`` for each dimension. So no form needs to be read.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .._backend import linalg
from .._backend.parallel import reduce_number
from .._backend.types import Floats, Indices

_ROUNDING = 1e-9  # of a row's sum, over its size
_RESONANT = 0.01  # of the mean gap between eigenvalues: a local solve then loses two digits
TOO_MANY_WAVES = (
    "The domain is too many wavelengths across for the memory. Lower the frequency, or use more "
    "machines."
)


def excess_of_waves(A: PETSc.Mat, sizes: Floats) -> float:
    """How many rows beyond a quarter sum to the opposite of their diagonal's sign. Collective.

    If that is positive, the solutions are waves. A few rows may in any problem, next to a boundary.
    """
    sums = linalg.multiply(A, np.ones((1, len(sizes))))[0] / sizes
    phases = linalg.diagonal(A).conj() / sizes
    # Where the diagonal is not the row's largest part, as in advection, its sign says nothing.
    against = ((sums * phases).real < -_ROUNDING) & (np.abs(phases) > 0.99)
    return reduce_number(A.comm.tompi4py(), np.count_nonzero(against)) - int(A.getSize()[0]) / 4


class Waves(NamedTuple):
    """Those on one buffered patch.

    Attributes:
        number: The wave number, as a root mean square.
        shift: How far the mass term moves the eigenvalues, over the diagonal.
        spacing: The mean gap between the eigenvalues near zero, in the same unit.
    """

    number: float = 0.0
    shift: float = 0.0
    spacing: float = 0.0


def find_waves(matrix: sp.csr_matrix, points: Floats, inner: Indices, dim: int) -> Waves:
    """Those of a patch's rows, given each column's position and the rows away from any wall."""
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
    """Whether a matrix with these row sizes has an eigenvalue near zero, by inverse iteration."""
    x, roots = np.random.default_rng(0).standard_normal((1, len(sizes))), np.sqrt(sizes)
    for _ in range(2):
        x = roots * solve(roots * x / np.linalg.norm(x))
    return bool(np.linalg.norm(x) * _RESONANT * waves.spacing > 1)

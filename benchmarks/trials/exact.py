"""Exact solutions and gradients, which use none of the package's solvers or derivatives."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

import cases


class Direct:
    """A sparse LU factorisation, refined in extended precision.

    At a contrast of 1e7, a plain direct solve may miss the tolerances itself.

    Args:
        A: The matrix, with no Dirichlet conditions in it.
        fixed: The Dirichlet dofs.
    """

    def __init__(self, A: sp.csr_matrix, fixed: np.ndarray) -> None:
        self.fixed, self._free = fixed, np.setdiff1d(np.arange(A.shape[0]), fixed)
        inner = A[self._free][:, self._free]
        self._scale = scale = sp.diags(np.abs(inner.diagonal()) ** -0.5)
        self._factor = splu((scale @ inner @ scale).tocsc(), "MMD_AT_PLUS_A", 0.01)
        self.A, self._dtype = A.astype(np.result_type(A.dtype, np.longdouble)), A.dtype

    def solve(
        self, b: np.ndarray, boundary: np.ndarray | None = None, transpose: bool = False
    ) -> np.ndarray:
        """The solution in extended precision, for a load or for columns of loads.

        It equals ``boundary`` on the Dirichlet dofs, and is zero there by default.
        """
        A, x = self.A.T if transpose else self.A, np.zeros(b.shape, self.A.dtype)
        if boundary is not None:
            x[self.fixed] = boundary[self.fixed]
        for _ in range(4):
            residual = self._scale @ (b - A @ x)[self._free].astype(self._dtype)
            x[self._free] += self._scale @ self._factor.solve(residual, "T" if transpose else "N")
        return x


def weighted_mass(weight: fem.Function, f: fem.Function) -> np.ndarray:
    """The integral of ``weight * f`` times each basis function of the space of ``f``."""
    v = ufl.TestFunction(f.function_space)
    return fem.assemble_vector(fem.form(weight * ufl.inner(f, v) * ufl.dx)).array.copy()


def rows_by_medium(
    case: cases.Case, fields: np.ndarray, adjoints: np.ndarray
) -> Iterator[np.ndarray]:
    """``-y^T (dA/dk) x`` for each two columns ``x`` and ``y``, and for each cell's value ``k``.

    The matrix is linear in the medium, so its derivative is the cell's stiffness at ``k = 1``.
    """
    x, y = fem.Function(case.V), fem.Function(case.V)
    density = ufl.inner(replace(case, medium=1).flux(x), ufl.grad(y))
    form = fem.form(ufl.inner(density, ufl.TestFunction(case.medium.function_space)) * ufl.dx)
    for field, adjoint in zip(fields.T, adjoints.T, strict=True):
        x.x.array[:], y.x.array[:] = field, adjoint.conj()  # ufl.inner conjugates it again
        yield -fem.assemble_vector(form).array


def by_medium(case: cases.Case, fields: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
    """The sum of those rows."""
    return sum(rows_by_medium(case, fields, adjoints), np.zeros_like(case.medium.x.array))

"""Sparse factorisations on one rank, for matrices whose unknowns have positions.

A patch is too small for MUMPS, which spends most of its time there on bookkeeping and holds five of
MPI's few communicators for each live factor. The kernels in ``native`` hold none, and solve only
along the branches between the rows that are loaded and those that are wanted. They do not pivot, so
SuperLU takes the matrices on which they prove unstable.
"""

import weakref

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from . import native, resources
from .linalg import row_sizes
from .types import Floats, Indices


def _on_a_grid(points: Floats) -> Indices:
    """Positions, (axes, unknowns), as whole numbers that rounding noise does not change."""
    points = points - points.min(axis=1, keepdims=True)
    extent = points.max(axis=1)
    points = points[extent > 0] / extent[extent > 0, None]
    return np.ascontiguousarray(points * 2**30 + 0.382, dtype=np.int32)


class _Frontal:
    """``L D U`` in the order of a nested dissection."""

    def __init__(self, matrix: sp.csr_matrix, points: Floats, symmetric: bool) -> None:
        size, grid = matrix.shape[0], _on_a_grid(points)
        csr = (
            matrix.indptr.astype(np.int64),
            np.ascontiguousarray(matrix.indices, dtype=np.int32),
            np.ascontiguousarray(matrix.data, dtype=float),
        )
        self._handle = native.call("factor_analyse", size, *csr, symmetric, len(grid), grid)
        if not self._handle:
            raise MemoryError(f"There is no room to order a matrix of {size} unknowns.")
        weakref.finalize(self, native.call, "factor_free", self._handle).atexit = False
        kept, scratch = (native.call(f"factor_{n}", self._handle) for n in ("entries", "scratch"))
        resources.refuse_above_memory(
            8 * (kept + scratch), "A factorisation", "Use other patches or a larger tol."
        )
        self._storage, self.pivots, self.nbytes = np.empty(kept), np.empty(size), 8 * kept
        work = np.empty(scratch), np.empty(2 * size, dtype=np.int32)
        native.call("factor_compute", self._handle, *csr, self._storage, *work, self.pivots)

    def solve(self, values: Floats, rows: Indices, wanted: Indices, transpose: bool) -> Floats:
        result = np.empty((len(values), len(wanted)))
        rows, wanted = (np.ascontiguousarray(a, dtype=np.int32) for a in (rows, wanted))
        loads = (values, *(stride // 8 for stride in values.strides), rows, len(rows))
        arguments = (self._handle, transpose, len(values), *loads, wanted, len(wanted), result)
        if result.size and not native.call("factor_solve", *arguments):
            raise MemoryError(f"There is no room to solve for {len(values)} right-hand sides.")
        return result


class _Pivoted:
    """SuperLU, on entries near one so that its pivots do not depend on the user's units."""

    def __init__(self, matrix: sp.csr_matrix, scale: Floats) -> None:
        self._scale, scaling = scale, sp.diags(scale)
        try:
            self._lu = splu((scaling @ matrix[:, : len(scale)] @ scaling).tocsc())
        except RuntimeError as error:
            if "singular" not in str(error):
                raise MemoryError(f"SuperLU ran out of memory: {error}") from None
            raise np.linalg.LinAlgError("The matrix is singular.") from None
        self.nbytes = 12 * self._lu.nnz

    def solve(self, values: Floats, rows: Indices, wanted: Indices, transpose: bool) -> Floats:
        loads = np.zeros((len(values), len(self._scale)))
        loads[:, rows] = values * self._scale[rows]
        solutions = self._lu.solve(loads.T, "T" if transpose else "N").T
        return np.ascontiguousarray(solutions[:, wanted] * self._scale[wanted])


class Factor:
    """A factorisation that is known to be stable.

    Args:
        matrix: The matrix. Columns beyond its square part are ignored.
        points: The position of each unknown, (axes, unknowns).
        symmetric: Whether it is symmetric.
        accuracy: The largest backward error to accept without pivoting.

    Attributes:
        nbytes: The memory that it holds.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular.
    """

    def __init__(
        self, matrix: sp.csr_matrix, points: Floats, symmetric: bool, accuracy: float = 1e-13
    ) -> None:
        self._all = np.arange(matrix.shape[0], dtype=np.int32)
        frontal = _Frontal(matrix, points, symmetric)
        self._method: _Frontal | _Pivoted = frontal
        # Elimination with positive pivots in a symmetric matrix cannot be unstable.
        if not (symmetric and (frontal.pivots > 0).all()):
            scale = row_sizes(matrix) ** -0.5
            if not self._backward_error(matrix, scale) <= accuracy:
                self._method = _Pivoted(matrix, scale)
                if not self._backward_error(matrix, scale) <= 1e-8:
                    raise np.linalg.LinAlgError("The matrix is singular.")
        self.nbytes: int = self._method.nbytes

    def _backward_error(self, matrix: sp.csr_matrix, scale: Floats) -> float:
        b = np.random.default_rng(0).uniform(1, 2, len(scale))
        with np.errstate(all="ignore"):
            x = self.solve((b / scale)[None])[0]
            product = matrix @ np.pad(x, (0, matrix.shape[1] - len(x)))
            return float(np.abs(scale * product - b).max() / max(np.abs(x / scale).max(), 1))

    def solve(
        self,
        values: Floats,
        rows: Indices | None = None,
        wanted: Indices | None = None,
        transpose: bool = False,
    ) -> Floats:
        """Solve for a block of right-hand sides.

        Args:
            values: The right-hand sides, or only their entries in ``rows``.
            rows: Where they may be nonzero.
            wanted: The unknowns to return, if not all.
            transpose: Whether to solve with the transposed matrix.
        """
        rows, wanted = (self._all if part is None else part for part in (rows, wanted))
        return self._method.solve(np.asarray(values, dtype=float), rows, wanted, transpose)

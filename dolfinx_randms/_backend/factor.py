"""Sparse factorisations on one rank, for matrices whose unknowns have positions.

A patch is too small for MUMPS, which spends most of its time there on bookkeeping and holds five of
MPI's few communicators for each live factor. The kernels in ``native`` hold none, and solve only
along the branches between the rows that are loaded and those that are wanted. They do not pivot,
so SuperLU takes the matrices on which they prove unstable.
"""

import weakref
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from . import native, resources
from .linalg import row_sizes, unroll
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
            np.ascontiguousarray(matrix.data.real, dtype=float),
        )
        self._handle = native.call("factor_analyse", size, *csr, symmetric, len(grid), grid)
        if not self._handle:
            raise MemoryError(f"There is no room to order a matrix of {size} unknowns.")
        weakref.finalize(self, native.kernel("factor_free"), self._handle).atexit = False
        kept, scratch = (native.call(f"factor_{n}", self._handle) for n in ("entries", "scratch"))
        resources.refuse_above_memory(
            8 * (kept + scratch), "A factorisation", "Use other patches or a larger tol."
        )
        self._storage, self.pivots = np.empty(kept), np.empty(size)
        work = np.empty(scratch), np.empty(2 * size, dtype=np.int32)
        native.call("factor_compute", self._handle, *csr, self._storage, *work, self.pivots)
        self._storage.resize(native.call("factor_entries", self._handle), refcheck=False)
        self.nbytes = self._storage.nbytes

    def solve(self, b: Floats, x: Floats, rows: Indices, wanted: Indices, transpose: bool) -> None:
        if np.iscomplexobj(b):
            x.imag[:] = 0
            for part in ("real", "imag") if b.imag.any() else ("real",):
                self.solve(getattr(b, part), getattr(x, part), rows, wanted, transpose)
            return
        rows, wanted = (np.ascontiguousarray(a, dtype=np.int32) for a in (rows, wanted))
        loads, result = ((a, *(stride // 8 for stride in a.strides)) for a in (b, x))
        arguments = (transpose, len(b), *loads, rows, len(rows), *result, wanted, len(wanted))
        if not native.call("factor_solve", self._handle, self._storage, *arguments):
            raise MemoryError(f"There is no room to solve for {len(b)} right-hand sides.")


class _Paired:
    """A complex matrix ``B + iC`` as the real one ``[[B, -C], [C, B]]``, pair by pair.

    That is symmetric if the matrix is Hermitian. If the matrix is symmetric, the sign of the second
    row makes it so.
    """

    def __init__(
        self, matrix: sp.csr_matrix, points: Floats, symmetric: bool, hermitian: bool
    ) -> None:
        self._flipped, size = symmetric, matrix.shape[0]
        B, C, sign = matrix.data.real, matrix.data.imag, -1 if symmetric else 1
        blocks = np.column_stack([B, -C, sign * C, sign * B]).reshape(-1, 2, 2)
        real = sp.bsr_matrix(
            (blocks, matrix.indices, matrix.indptr), (2 * size, 2 * matrix.shape[1])
        )
        self._real = _Frontal(real.tocsr(), np.repeat(points, 2, axis=1), symmetric or hermitian)
        self.pivots, self.nbytes = self._real.pivots, self._real.nbytes

    def solve(self, b: Floats, x: Floats, rows: Indices, wanted: Indices, transpose: bool) -> None:
        loads = np.ascontiguousarray(b.conj() if self._flipped or transpose else b)
        pairs = unroll(rows, 2), unroll(wanted, 2)
        self._real.solve(loads.view(float), x.view(float), *pairs, transpose)
        if transpose and not self._flipped:  # the real transpose is the conjugate one
            np.conjugate(x, out=x)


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
        self._dtype = matrix.dtype

    def solve(self, b: Floats, x: Floats, rows: Indices, wanted: Indices, transpose: bool) -> None:
        loads, how = np.zeros((len(self._scale), len(b)), b.dtype), "T" if transpose else "N"
        loads[rows] = (b * self._scale[rows]).T
        if np.iscomplexobj(b) and self._dtype.kind != "c":
            found = self._lu.solve(loads.real, how) + 1j * self._lu.solve(loads.imag, how)
        else:
            found = self._lu.solve(loads, how)
        x[:] = found[wanted].T * self._scale[wanted]


def backward_error(matrix: sp.csr_matrix, solve: Callable[[Floats], Floats]) -> float:
    """The relative residual that a solver leaves, with rows and columns scaled to unit size."""
    scale = row_sizes(matrix) ** -0.5
    b = np.random.default_rng(0).uniform(1, 2, len(scale))
    with np.errstate(all="ignore"):
        x = solve((b / scale)[None])[0]
        product = matrix @ np.pad(x, (0, matrix.shape[1] - len(x)))
        return float(np.abs(scale * product - b).max() / max(np.abs(x / scale).max(), 1))


class Factor:
    """A factorisation that is known to be stable.

    Args:
        matrix: The matrix. Columns beyond its square part are ignored.
        points: The position of each unknown, (axes, unknowns).
        symmetric: Whether it is symmetric.
        accuracy: The largest backward error to accept without pivoting.
        pivot: Whether to pivot where that is needed. If not, such a matrix counts as singular.
        hermitian: Whether it is its own conjugate transpose.

    Attributes:
        nbytes: The memory that it holds.
        error: Its backward error, or zero if that is sure to be mere rounding.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular.
    """

    def __init__(
        self,
        matrix: sp.csr_matrix,
        points: Floats,
        symmetric: bool,
        accuracy: float = 1e-13,
        pivot: bool = True,
        hermitian: bool = False,
    ) -> None:
        self._all, self._dtype = np.arange(matrix.shape[0], dtype=np.int32), matrix.dtype
        self._method: _Frontal | _Paired | _Pivoted
        if np.iscomplexobj(matrix) and matrix.data.imag.any():
            self._method = _Paired(matrix, points, symmetric, hermitian)
        else:
            self._method = _Frontal(matrix, points, symmetric or hermitian)
        # Elimination with positive pivots in a symmetric matrix cannot be unstable.
        definite = (symmetric or hermitian) and bool((self._method.pivots > 0).all())
        self.error = 0.0 if definite else backward_error(matrix, self.solve)
        if pivot and not self.error <= accuracy:
            self._method = _Pivoted(matrix, row_sizes(matrix) ** -0.5)
            self.error, accuracy = backward_error(matrix, self.solve), 1e-8
        if not self.error <= accuracy:
            raise np.linalg.LinAlgError("The matrix is singular.")
        self.nbytes: int = self._method.nbytes

    def solve_into(
        self, b: Floats, x: Floats, rows: Indices | None, wanted: Indices | None, transpose: bool
    ) -> None:
        """As :meth:`solve`, from the leading entries of ``b`` into those of ``x``."""
        if len(b):
            rows, wanted = (self._all if part is None else part for part in (rows, wanted))
            self._method.solve(b[:, : len(rows)], x[:, : len(wanted)], rows, wanted, transpose)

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
        dtype = np.result_type(values, self._dtype, float)
        x = np.empty((len(values), len(self._all if wanted is None else wanted)), dtype)
        self.solve_into(np.asarray(values, dtype), x, rows, wanted, transpose)
        return x

"""Sparse factorisations on one rank, for matrices whose unknowns have positions.

A patch is too small for MUMPS. On such a matrix MUMPS spends most of its time on bookkeeping, and
each live factor holds five of MPI's few communicators. The kernels in ``native`` hold no
communicator. They also visit only those branches of the elimination tree that lead to a loaded row
or to a wanted unknown. The kernels do not pivot, so SuperLU takes over where they prove unstable.
"""

import hashlib
import threading
import weakref
from collections import deque
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from . import native, resources
from .linalg import add_at, pattern, row_sizes, take
from .types import Floats, Indices

# The arguments rows, wanted, transpose and low_precision of `Factor.solve`.
Request = tuple[Indices, Indices, bool, bool]

# Storage in single precision leaves a smaller backward error than this, unless the elimination
# amplifies the rounding.
_SINGLE_ERROR = 1e-6
# If the pivots differ by a larger factor, entries could leave the range of single precision.
_SINGLE_RANGE = 1e20
# The smallest pivot, relative to its row's size. At this value, the error of the shift and the
# rounding error that the small pivot causes are about equal.
_MIN_PIVOT = 1e-8
_threads = threading.local()


def _scratch(nbytes: int) -> np.ndarray:
    """Workspace for one call of a kernel. Each thread reuses its own, since new pages are slow."""
    if not hasattr(_threads, "workspace"):
        _threads.workspace = np.empty(2**26, np.uint8)
    return _threads.workspace if nbytes <= len(_threads.workspace) else np.empty(nbytes, np.uint8)


class _Plan:
    """The symbolic factorisation: a nested-dissection order and its fronts, without any values."""

    def __init__(self, starts: Indices, columns: Indices, grid: Indices, symmetric: bool) -> None:
        size = len(starts) - 1
        self.handle = native.call("plan_create", size, starts, columns, symmetric, len(grid), grid)
        if not self.handle:
            raise MemoryError(f"There is not enough memory to order a matrix of {size} unknowns.")
        weakref.finalize(self, native.kernel("plan_free"), self.handle).atexit = False


_plans: weakref.WeakValueDictionary[object, _Plan] = weakref.WeakValueDictionary()
# Keeps recent plans alive after their factors are freed, so that later factors can reuse them.
_recent_plans: deque[_Plan] = deque(maxlen=32)


def _plan(starts: Indices, columns: Indices, points: Floats, symmetric: bool) -> _Plan:
    """Find or make the plan for this pattern and these relative positions of the unknowns."""
    points = points - points.min(axis=1, keepdims=True)
    extent = points.max(axis=1)
    points = points[extent > 0] / extent[extent > 0, None]
    # Rounding to a grid removes noise in the last digits.
    grid = np.ascontiguousarray(points * 2**30 + 0.382, dtype=np.int32)
    digests = (hashlib.sha256(array.data).digest() for array in (starts, columns, grid))
    key = native.call("plan_width"), symmetric, *digests
    plan = _plans[key] = _plans.get(key) or _Plan(starts, columns, grid, symmetric)
    # Such a plan holds a few megabytes at most.
    if plan not in _recent_plans and len(starts) < 10**5:
        _recent_plans.append(plan)
    return plan


class _Frontal:
    """The factorisation ``L D U`` without pivoting. It is real if all entries are real."""

    def __init__(
        self, matrix: sp.csr_matrix, points: Floats, symmetric: bool, hermitian: bool, single: bool
    ) -> None:
        real = not (np.iscomplexobj(matrix) and matrix.data.imag.any())
        self._kind = kind = "real" if real else "complex"
        values = np.require(matrix.data.real if real else matrix.data, "d" if real else "D", "C")
        links = pattern(matrix)
        self._plan = plan = _plan(*links, points, symmetric or hermitian)
        kept = native.call(f"{kind}_storage", plan.handle, single)
        scratch = native.call(f"{kind}_scratch", plan.handle)
        resources.refuse_above_memory(
            kept + scratch, "A factorisation", "Use other patches or a larger tol."
        )
        storage, inverses = np.empty(kept, np.uint8), np.empty(matrix.shape[0], values.dtype)
        self._factor = plan.handle, storage, inverses, single, hermitian
        used = native.call(f"{kind}_compute", *self._factor, *links, values, _scratch(scratch))
        storage.resize(used, refcheck=False)
        self.nbytes, sizes = used + inverses.nbytes, np.abs(inverses)
        self.in_range = bool(sizes.max() / _SINGLE_RANGE < sizes.min())
        # Elimination with positive pivots in a Hermitian matrix cannot be unstable.
        positive = np.isfinite(sizes).all() and (inverses.real > 0).all()
        self.definite = bool((hermitian or (symmetric and real)) and positive)

    def solve(self, b: Floats, x: Floats, request: Request) -> None:
        rows, wanted, transpose, low_precision = request
        kind = f"low_precision_{self._kind}" if low_precision else self._kind
        scratch = _scratch(native.call(f"{kind}_solve_scratch", self._plan.handle))
        vectors = len(b), np.iscomplexobj(b), b, rows, len(rows), x, wanted, len(wanted)
        native.call(f"{kind}_solve", *self._factor, transpose, *vectors, scratch)


class _Refined:
    """A factor that has lost half its digits, with one step of refinement to recover them."""

    def __init__(self, factor: _Frontal, matrix: sp.csr_matrix) -> None:
        self._factor, self._matrix = factor, matrix[:, : matrix.shape[0]]
        self._matrix.eliminate_zeros()
        self._all = np.arange(matrix.shape[0], dtype=np.int32)
        self.nbytes = factor.nbytes + 12 * self._matrix.nnz

    def solve(self, b: Floats, x: Floats, request: Request) -> None:
        (rows, wanted, transpose, low_precision), everywhere = request, self._all
        if low_precision:
            self._factor.solve(b, x, (rows, wanted, transpose, False))
            return
        first = np.empty((len(b), len(everywhere)), b.dtype)
        self._factor.solve(b, first, (rows, everywhere, transpose, False))
        residual = np.ascontiguousarray(
            ((self._matrix.T if transpose else self._matrix) @ first.T).T
        )
        add_at(residual, rows, -b)
        self._factor.solve(residual, x, (everywhere, wanted, transpose, False))
        np.subtract(take(first, wanted), x, out=x)


def _shift_small_diagonal(matrix: sp.csr_matrix, sizes: Floats) -> sp.csr_matrix:
    """Replace each tiny diagonal entry of a saddle-point matrix by a small negative number.

    The matrix is then quasi-definite, and can be factorised in any order (Vanderbei, SIAM J. Optim.
    5, 1995).
    """
    if not (weak := np.abs(matrix.diagonal()) < _MIN_PIVOT * sizes).any():
        return matrix
    rows = np.repeat(np.arange(len(sizes), dtype=np.int32), np.diff(matrix.indptr))
    entries = np.flatnonzero((matrix.indices == rows) & weak.take(rows))
    values = matrix.data.copy()
    values[entries] = -_MIN_PIVOT * sizes[rows[entries]]
    return sp.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)


class _Pivoted:
    """SuperLU on a matrix that is scaled so that the pivots do not depend on the user's units."""

    def __init__(self, matrix: sp.csr_matrix, scale: Floats) -> None:
        self._scale, scaling = scale, sp.diags(scale)
        try:
            self._lu = splu((scaling @ matrix[:, : len(scale)] @ scaling).tocsc())
        except RuntimeError as error:
            if "singular" not in str(error):
                raise MemoryError(f"SuperLU ran out of memory: {error}") from None
            raise np.linalg.LinAlgError("The matrix is singular.") from None
        self.nbytes, self._dtype = 12 * self._lu.nnz, matrix.dtype

    def solve(self, b: Floats, x: Floats, request: Request) -> None:
        rows, wanted, transpose, _ = request
        loads, how = np.zeros((len(self._scale), len(b)), b.dtype), "T" if transpose else "N"
        loads[rows] = (b * self._scale[rows]).T
        if np.iscomplexobj(b) and self._dtype.kind != "c":
            found = self._lu.solve(loads.real, how) + 1j * self._lu.solve(loads.imag, how)
        else:
            found = self._lu.solve(loads, how)
        x[:] = found[wanted].T * self._scale[wanted]


def backward_error(
    matrix: sp.csr_matrix, solve: Callable[[Floats], Floats], sizes: Floats | None = None
) -> float:
    """The relative residual that a solver leaves, with rows and columns scaled to unit size."""
    scale = (row_sizes(matrix) if sizes is None else sizes) ** -0.5
    b = np.random.default_rng(0).uniform(1, 2, len(scale))
    with np.errstate(all="ignore"):
        x = solve((b / scale)[None])[0]
        product = matrix @ np.pad(x, (0, matrix.shape[1] - len(x)))
        return float(np.abs(scale * product - b).max() / max(np.abs(x / scale).max(), 1))


class Factor:
    """A factorisation whose stability has been checked.

    Args:
        matrix: The matrix. Columns beyond its square part are ignored.
        points: The position of each unknown, (axes, unknowns).
        symmetric: Whether it is symmetric.
        accuracy: The largest backward error to accept without pivoting.
        pivot: Whether to pivot if necessary. If not, a matrix that needs pivoting counts as
            singular.
        hermitian: Whether the matrix is its own conjugate transpose.
        single: Whether to try to store the factor in single precision. The arithmetic stays in
            double precision, so solves remain linear maps. Double precision is used after all if
            the pivots span too many orders of magnitude, or if the backward error exceeds both 1e-6
            and ``accuracy``.
        sizes: The size of each row. Give it for a matrix that may come from a saddle-point problem.
            Solves may then use one step of iterative refinement in place of pivoting.

    Attributes:
        single: Whether the factor is stored in single precision.
        nbytes: The memory that the factor holds, in bytes.
        error: The backward error, or zero if the error is known to be mere rounding.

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
        single: bool = False,
        sizes: Floats | None = None,
    ) -> None:
        self._all, self._dtype = np.arange(matrix.shape[0], dtype=np.int32), matrix.dtype
        self._method: _Frontal | _Refined | _Pivoted
        shifted = matrix if sizes is None else _shift_small_diagonal(matrix, sizes)
        for self.single in (True, False) if single and shifted is matrix else (False,):
            self._method = frontal = _Frontal(shifted, points, symmetric, hermitian, self.single)
            self.error = 0.0 if frontal.definite else backward_error(matrix, self.solve, sizes)
            if sizes is not None and not self.single and self.error > accuracy:
                self._method = _Refined(frontal, matrix)
                self.error = backward_error(matrix, self.solve, sizes)
            self.nbytes: int = self._method.nbytes
            rounded = self.single and self.error <= _SINGLE_ERROR
            if (self.error <= accuracy or rounded) and (frontal.in_range or not self.single):
                return
            del self._method, frontal  # frees memory for the next attempt
        if pivot:
            self._method = _Pivoted(matrix, (row_sizes(matrix) if sizes is None else sizes) ** -0.5)
            self.nbytes, self.error = self._method.nbytes, backward_error(matrix, self.solve, sizes)
        if not (pivot and self.error <= 1e-8):
            raise np.linalg.LinAlgError("The matrix is singular.")

    def solve(
        self,
        values: Floats,
        rows: Indices | None = None,
        wanted: Indices | None = None,
        transpose: bool = False,
        low_precision: bool = False,
        out: Floats | None = None,
    ) -> Floats:
        """Solve for a block of right-hand sides.

        Args:
            values: The right-hand sides, or only their entries in ``rows``.
            rows: The indices of the rows in which the right-hand sides may be nonzero.
            wanted: The indices of the unknowns to return. The default is all unknowns.
            transpose: Whether to solve with the transposed matrix.
            low_precision: Whether a factor that is stored in single precision may also compute in
                single precision. This is faster for blocks of vectors, but adds errors that are not
                linear in the loads: about 1e-6 for diffusion, and up to 1e-4 for waves. For a
                saddle-point matrix, the flag skips the step of refinement.
            out: Where to write the result.
        """
        b = np.ascontiguousarray(values, np.result_type(values, self._dtype, float))
        rows, wanted = (self._all if a is None else np.require(a, "i", "C") for a in (rows, wanted))
        x = np.empty((len(b), len(wanted)), b.dtype) if out is None else out
        fits = x.flags.c_contiguous and (x.shape, x.dtype) == ((len(b), len(wanted)), b.dtype)
        if not fits or b.shape[1] != len(rows):
            raise ValueError(f"Blocks of shapes {b.shape} and {x.shape} do not fit the request.")
        if np.iscomplexobj(b) and self._dtype.kind != "c" and not b.imag.any():
            x[:] = self.solve(b.real, rows, wanted, transpose, low_precision)
        # Up to four vectors fit in a register in double precision too, so single precision would
        # gain nothing.
        elif len(b):
            low_precision &= isinstance(self._method, _Refined) or (self.single and len(b) > 4)
            self._method.solve(b, x, (rows, wanted, transpose, low_precision))
        return x

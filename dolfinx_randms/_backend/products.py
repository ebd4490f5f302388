"""Products with many dense blocks, or with a sparse matrix, in one call of a kernel.

The matrices and the vectors of one product are all real or all complex.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from . import native
from .linalg import pattern, unroll
from .types import Floats, Indices


def parts_of(values: np.ndarray) -> int:
    """How many real numbers make one entry."""
    return 1 + np.iscomplexobj(values)


def describe(matrix: np.ndarray, source: int = 0, target: int = 0) -> tuple[int, ...]:
    """A block as the kernels read it. The caller keeps the matrix alive.

    Args:
        matrix: In single or double precision, with the entries of each row side by side.
        source: Where the coefficients of its rows start in a vector of coefficients.
        target: Where its columns start in a vector of values.
    """
    if matrix.size and matrix.shape[1] > 1 and matrix.strides[1] != matrix.itemsize:
        raise ValueError("A block must be stored by rows.")
    parts, (rows, columns) = parts_of(matrix), matrix.shape
    sizes = columns, matrix.strides[0] // matrix.itemsize, source, target
    single = matrix.itemsize == 4 * parts
    return native.address(matrix), single, rows, *(parts * size for size in sizes), parts


def require_parts(blocks: np.ndarray, *vectors: Floats) -> None:
    """Refuse a table of blocks that would read some vectors as another type."""
    kinds = {*map(parts_of, vectors)}
    if len(kinds) > 1 or (len(blocks) and (blocks[blocks[:, 2] > 0, 7] != kinds.pop()).any()):
        raise TypeError("Real and complex numbers meet in a kernel.")


def table(rows: Iterable[tuple[int, ...]]) -> np.ndarray:
    """Records of whole numbers, as the array of structures that a kernel reads."""
    return np.array(list(rows), dtype=np.int64)


def contiguous(vectors: Floats) -> Floats:
    """A block of vectors in the layout of the kernels."""
    return np.ascontiguousarray(vectors, dtype=complex if np.iscomplexobj(vectors) else float)


def checksum(values: np.ndarray) -> int:
    """A number that any change of an array is all but sure to move."""
    return native.call("checksum", doubles := contiguous(values), doubles.nbytes // 8)


def count_nonzero(vectors: Floats) -> int:
    """How many real numbers in a contiguous block are not zero. NaN counts, and -0.0 does not."""
    return native.call("count_nonzero", vectors, vectors.nbytes // 8)


class Graph:
    """Links from one kind of items to another, to follow from many sets at once."""

    def __init__(self, links: sp.csr_matrix) -> None:
        self._arrays, self._size = pattern(links), links.shape[1]
        self._counts = np.diff(links.indptr)

    def neighbours(self, sets: sp.csr_matrix, known: sp.csr_matrix) -> sp.csr_matrix:
        """What each row of ``sets`` links to, without what that row of ``known`` holds."""
        marks, starts = np.full(self._size, -1, np.int32), np.empty(sets.shape[0] + 1, np.int64)
        found = np.empty(self._counts.take(sets.indices).sum() + 1, np.int32)
        given = *pattern(sets), *self._arrays, *pattern(known)
        native.call("find_neighbours", sets.shape[0], *given, marks, starts, found)
        return sp.csr_matrix(
            (np.ones(starts[-1], bool), found[: starts[-1]].copy(), starts), known.shape
        )


class Blocks:
    """A matrix of dense blocks, from coefficients to values. Blocks that meet zeros are skipped."""

    def __init__(
        self, blocks: Iterable[tuple[np.ndarray, int, int]], shape: tuple[int, int]
    ) -> None:
        """Take the arguments of :func:`describe` for each, and the sizes (coefficients, values)."""
        self._blocks, self.shape = list(blocks), shape
        self.table = table(describe(*block) for block in self._blocks)

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Blocks":
        """One block alone. NumPy would copy one in single precision for each product."""
        return cls([(matrix, 0, 0)], (len(matrix), matrix.shape[1]))

    def replace(self, index: int, matrix: np.ndarray) -> None:
        """Put another matrix in a block's place."""
        old, block = self._blocks[index], (matrix, *self._blocks[index][1:])
        self._blocks.append(old)  # alive until the table has let go of it, come what may
        self._blocks[index] = block
        self.table[index] = describe(*block)
        self._blocks.pop()

    def combine(
        self, coefficients: Floats, values: Floats | None = None, conjugate: bool = False
    ) -> Floats:
        """Add the rows or their conjugates, times their coefficients, to ``values`` or to zero."""
        if conjugate and np.iscomplexobj(coefficients):
            return self.combine(coefficients.conj()).conj() + (0 if values is None else values)
        if values is None:
            values = np.zeros((len(coefficients), self.shape[1]), coefficients.dtype)
        return self._run("combine", contiguous(coefficients), values)

    def project(self, values: Floats, conjugate: bool = False) -> Floats:
        """The product of each row, or of its conjugate, with the values."""
        if conjugate and np.iscomplexobj(values):
            return self.project(values.conj()).conj()
        sums = np.zeros((len(values), self.shape[0]), values.dtype)
        if len(values) < 4:
            return self._run("project", contiguous(values), sums)
        for matrix, source, target in self._blocks[: len(self.table)]:
            if (part := values[:, target : target + matrix.shape[1]]).any():
                sums[:, source : source + len(matrix)] += part @ matrix.T
        return sums

    def _run(self, kernel: str, given: Floats, sums: Floats) -> Floats:
        require_parts(self.table, given, sums)
        vectors = (given, given.shape[1] * parts_of(given), sums, sums.shape[1] * parts_of(sums))
        native.call(kernel, self.table, len(self.table), len(given), *vectors)
        return sums


class Scatter:
    """Sums blocks on each patch while it is in the cache, and averages the sums at shared dofs."""

    _TALL = 16  # as in the kernel

    def __init__(
        self, patches: Iterable[tuple[Indices, Indices, Floats]], size: int, dtype: np.dtype
    ) -> None:
        """Take each patch's sorting order of its own dofs, its dofs so sorted, and its shares."""
        self._parts = parts = dtype.itemsize // 8
        self._arrays, written = [], np.zeros(size * parts, dtype=bool)
        for order, dofs, shares in patches:
            if parts > 1:
                order, dofs, shares = unroll(order, 2), unroll(dofs, 2), np.repeat(shares, 2)
            shared = dofs[len(order) :]
            order, dofs = (np.ascontiguousarray(a, dtype=np.int32) for a in (order, dofs))
            self._arrays.append((order, dofs, contiguous(shares), written.take(shared)))
            written[shared] = True
        self._table = table((len(a[1]), len(a[0]), *map(native.address, a)) for a in self._arrays)
        self._widest = max((len(arrays[1]) for arrays in self._arrays), default=0)

    def __call__(self, layers: Sequence[tuple[Blocks, Floats | None]], x: Floats) -> None:
        """Set the patches' dofs in ``x``.

        Each layer has a block a patch, and their coefficients. After the first, a layer may have
        none, and then its blocks are empty or hold the vectors themselves.
        """
        if not len(self._table):
            return
        layers, parts = [(b, z if z is None else contiguous(z)) for b, z in layers], self._parts
        for blocks, z in layers:
            require_parts(blocks.table, x if z is None else z, x)
            if z is None:
                fits = set(blocks.table[:, 2].tolist()) <= {0, len(x)}
            else:
                fits = z.shape == (len(x), blocks.shape[0])
            if not fits or (len(blocks.table), parts_of(x)) != (len(self._table), parts):
                raise ValueError("A layer does not fit the patches or the vectors.")
        room = max(self._widest + 16, parts * int(layers[0][0].table[:, 2].max()))
        given = table(
            (native.address(b.table), 0 if z is None else native.address(z), parts * b.shape[0])
            for b, z in layers
        )
        work = (self._table, len(self._table), given, len(given), len(x), x, parts * x.shape[1])
        native.call("expand", *work, np.empty(2 * self._TALL * room + 8), room)


class Sparse:
    """A sparse matrix for blocks of vectors. Columns that meet only zeros are left unread.

    Blocks with a value for each row are in Fortran's order, which lets the kernels treat all their
    vectors at once. Any other order is copied.
    """

    def __init__(self, matrix: sp.csc_matrix, dtype: np.dtype) -> None:
        matrix.sum_duplicates()  # or SciPy may reorder later what the kernel reads
        self.matrix, self.dtype = matrix, dtype
        self._arrays = *pattern(matrix), np.ascontiguousarray(matrix.data, dtype)
        self.record = table([(*map(native.address, self._arrays), dtype.itemsize // 8)])

    def __call__(self, vectors: Floats, sign: int = 1) -> Floats:
        """The product with each vector of a block, times a sign."""
        x = np.ascontiguousarray(vectors, self.dtype)
        y = np.zeros((len(x), self.matrix.shape[0]), self.dtype, order="F")
        native.call("sparse_product", self.record, x.shape[1], len(x), x, y, sign, False)
        return y

    def transposed(self, vectors: Floats, sign: int = 1) -> Floats:
        """The same with the transposed matrix."""
        y = np.asfortranarray(vectors, self.dtype)
        x = np.empty((len(y), self.matrix.shape[1]), self.dtype)
        native.call("sparse_product", self.record, x.shape[1], len(x), x, y, sign, True)
        return x


class TripleProduct:
    """``left^T right``, for vectors that are zero but on a few columns. It is never formed."""

    _WIDEST = 32  # no less than in the kernel

    def __init__(self, left: Sparse, right: Sparse) -> None:
        rows = right.matrix.shape[0]
        self._left, self._right, self._places = left, right, np.zeros(rows, np.int32)
        self._image = np.empty((rows + 2) * self._WIDEST)  # only its first pages are ever touched

    def __call__(self, vectors: Floats, first: int, wanted: Indices) -> Floats:
        """The ``wanted`` entries of the products with vectors that start at a column."""
        x, wanted = np.ascontiguousarray(vectors, self._right.dtype), np.asarray(wanted, np.int32)
        z = np.empty((len(x), len(wanted)), x.dtype)
        given = self._left.record, self._right.record, first, x.shape[1], len(x), x
        native.call("sparse_sandwich", *given, wanted, len(wanted), z, self._places, self._image)
        return z

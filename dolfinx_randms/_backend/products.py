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
    """The number of real numbers in one entry: one for real arrays, and two for complex arrays."""
    return 1 + np.iscomplexobj(values)


def describe(matrix: np.ndarray, source: int = 0, target: int = 0) -> tuple[int, ...]:
    """The record that describes a dense block to the kernels. The caller keeps the matrix alive.

    Args:
        matrix: The block, in single or double precision, with contiguous rows.
        source: The index in a vector of coefficients at which the block's rows start.
        target: The index in a vector of values at which the block's columns start.
    """
    if matrix.size and matrix.shape[1] > 1 and matrix.strides[1] != matrix.itemsize:
        raise ValueError("A block must be stored by rows.")
    parts, (rows, columns) = parts_of(matrix), matrix.shape
    sizes = columns, matrix.strides[0] // matrix.itemsize, source, target
    single = matrix.itemsize == 4 * parts
    return native.address(matrix), single, rows, *(parts * size for size in sizes), parts


def require_parts(blocks: np.ndarray, *vectors: Floats) -> None:
    """Raise a ``TypeError`` unless the blocks and the vectors are all real or all complex."""
    kinds = {*map(parts_of, vectors)}
    if len(kinds) > 1 or (len(blocks) and (blocks[blocks[:, 2] > 0, 7] != kinds.pop()).any()):
        raise TypeError("A kernel cannot mix real and complex arrays.")


def table(rows: Iterable[tuple[int, ...]]) -> np.ndarray:
    """Stack records of integers into an array, which a kernel reads as an array of structures."""
    return np.array(list(rows), dtype=np.int64)


def contiguous(vectors: Floats) -> Floats:
    """A block of vectors as the kernels need it: contiguous, and in double precision."""
    return np.ascontiguousarray(vectors, dtype=complex if np.iscomplexobj(vectors) else float)


def checksum(values: np.ndarray) -> int:
    """A hash of an array, which almost certainly changes if any entry changes."""
    return native.call("checksum", doubles := contiguous(values), doubles.nbytes // 8)


def count_nonzero(vectors: Floats) -> int:
    """How many real numbers in a contiguous block are not zero. NaN counts, and -0.0 does not."""
    return native.call("count_nonzero", vectors, vectors.nbytes // 8)


class Graph:
    """A graph between two kinds of items, which finds the neighbours of many sets at once."""

    def __init__(self, links: sp.csr_matrix) -> None:
        self._arrays, self._size = pattern(links), links.shape[1]
        self._counts = np.diff(links.indptr)

    def neighbours(self, sets: sp.csr_matrix, known: sp.csr_matrix) -> sp.csr_matrix:
        """For each row of ``sets``, the neighbours that are not in the same row of ``known``."""
        marks, starts = np.full(self._size, -1, np.int32), np.empty(sets.shape[0] + 1, np.int64)
        found = np.empty(self._counts.take(sets.indices).sum() + 1, np.int32)
        given = *pattern(sets), *self._arrays, *pattern(known)
        native.call("find_neighbours", sets.shape[0], *given, marks, starts, found)
        return sp.csr_matrix(
            (np.ones(starts[-1], bool), found[: starts[-1]].copy(), starts), known.shape
        )


class Blocks:
    """A matrix of dense blocks that maps coefficients to values.

    Products skip the blocks whose input is zero.
    """

    def __init__(
        self, blocks: Iterable[tuple[np.ndarray, int, int]], shape: tuple[int, int]
    ) -> None:
        """Take each block's :func:`describe` arguments, and the shape (coefficients, values)."""
        self._blocks, self.shape = list(blocks), shape
        self.table = table(describe(*block) for block in self._blocks)

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Blocks":
        """Wrap a single matrix. NumPy would convert a single-precision matrix in each product."""
        return cls([(matrix, 0, 0)], (len(matrix), matrix.shape[1]))

    def replace(self, index: int, matrix: np.ndarray) -> None:
        """Put another matrix in a block's place."""
        old, block = self._blocks[index], (matrix, *self._blocks[index][1:])
        # Keeps the old matrix alive while the table points to it, even after an interrupt.
        self._blocks.append(old)
        self._blocks[index] = block
        self.table[index] = describe(*block)
        self._blocks.pop()

    def combine(
        self, coefficients: Floats, values: Floats | None = None, conjugate: bool = False
    ) -> Floats:
        """Add the rows, times their coefficients, to ``values``, which is zero by default.

        With ``conjugate``, the rows are conjugated.
        """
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
    """Expands the layers of a solution on the patches into vectors on the mesh.

    The layers of a patch are summed while the patch is in the processor's cache. At a shared dof,
    the patches' sums are averaged.
    """

    _MAX_ROWS = 16  # as in the kernel

    def __init__(
        self, patches: Iterable[tuple[Indices, Indices, Floats]], size: int, dtype: np.dtype
    ) -> None:
        """Build the kernel's table of patches.

        Args:
            patches: Three arrays for each patch: the permutation that sorts its unshared dofs, its
                dofs after this permutation, and its weights at the shared dofs.
            size: The length of a vector.
            dtype: The type of the vectors.
        """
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
        """Write the sum of the layers to the patches' dofs in ``x``.

        Each layer is a pair of blocks, one for each patch, and their coefficients. Any layer but
        the first may have ``None`` for its coefficients. Each of its blocks is then empty, or holds
        the vectors themselves.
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
        capacity = max(self._widest + 16, parts * int(layers[0][0].table[:, 2].max()))
        given = table(
            (native.address(b.table), 0 if z is None else native.address(z), parts * b.shape[0])
            for b, z in layers
        )
        work = (self._table, len(self._table), given, len(given), len(x), x, parts * x.shape[1])
        native.call("expand", *work, np.empty(2 * self._MAX_ROWS * capacity + 8), capacity)


class Sparse:
    """A sparse matrix that multiplies blocks of vectors. Columns whose input is zero are skipped.

    A block with a value for each matrix row is stored in Fortran order, which lets the kernels
    treat all its vectors at once. A block in any other order is copied first.
    """

    def __init__(self, matrix: sp.csc_matrix, dtype: np.dtype) -> None:
        # Otherwise SciPy may later reorder the arrays that the kernel reads.
        matrix.sum_duplicates()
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
        """The product of the transposed matrix with each vector of a block, times a sign."""
        y = np.asfortranarray(vectors, self.dtype)
        x = np.empty((len(y), self.matrix.shape[1]), self.dtype)
        native.call("sparse_product", self.record, x.shape[1], len(x), x, y, sign, True)
        return x


class TripleProduct:
    """Applies ``left^T right``, without forming it, to vectors with few nonzero entries."""

    _MAX_WIDTH = 32  # must be at least MAX_WIDTH in sparse.c

    def __init__(self, left: Sparse, right: Sparse) -> None:
        rows = right.matrix.shape[0]
        self._left, self._right, self._places = left, right, np.zeros(rows, np.int32)
        # Only the first pages of this workspace are ever touched.
        self._image = np.empty((rows + 2) * self._MAX_WIDTH)

    def __call__(self, vectors: Floats, first: int, wanted: Indices) -> Floats:
        """The ``wanted`` entries of the products with a block of vectors.

        ``vectors`` holds consecutive entries from the index ``first`` on. All others are zero.
        """
        x, wanted = np.ascontiguousarray(vectors, self._right.dtype), np.asarray(wanted, np.int32)
        z = np.empty((len(x), len(wanted)), x.dtype)
        given = self._left.record, self._right.record, first, x.shape[1], len(x), x
        native.call(
            "sparse_triple_product", *given, wanted, len(wanted), z, self._places, self._image
        )
        return z

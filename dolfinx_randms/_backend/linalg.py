"""Conversions and products between PETSc's matrices and NumPy's and SciPy's arrays."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from . import native
from .parallel import anywhere
from .types import Floats, Indices


def unroll(nodes: Indices, bs: int, first: int = 0) -> Indices:
    """The dofs of the nodes ``first + nodes``, joined along the last axis.

    SciPy and DOLFINx store node numbers in 32 bits wherever they fit, but the dof numbers may need
    more bits. All arithmetic that makes a global number must therefore start from 64 bits.
    """
    nodes = np.add(nodes, first, dtype=np.int64)
    if bs == 1:
        return nodes
    return (nodes[..., None] * bs + np.arange(bs)).reshape(*nodes.shape[:-1], nodes.shape[-1] * bs)


def global_rows(A: PETSc.Mat, rows: Indices) -> Indices:
    """The global numbers of some owned rows, in PETSc's index type."""
    return unroll(rows, 1, A.getOwnershipRange()[0]).astype(PETSc.IntType)


def index_set(indices: Indices) -> PETSc.IS:
    """A PETSc index set on this rank alone."""
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)


def csr_arrays(matrix: sp.csr_matrix) -> tuple[Indices, Indices, np.ndarray]:
    """Row starts, columns and values in PETSc's types."""
    return (
        matrix.indptr.astype(PETSc.IntType, copy=False),
        matrix.indices.astype(PETSc.IntType, copy=False),
        matrix.data.astype(PETSc.ScalarType, copy=False),
    )


def pattern(matrix: sp.csr_matrix | sp.csc_matrix) -> tuple[Indices, Indices]:
    """The row starts and column indices, in the integer types that the C kernels take."""
    return matrix.indptr.astype(np.int64), np.ascontiguousarray(matrix.indices, dtype=np.int32)


def to_petsc(comm: MPI.Comm, rows: sp.csr_matrix, num_local_columns: int) -> PETSc.Mat:
    """The distributed matrix of each rank's rows, given with global columns. Collective."""
    size = ((rows.shape[0], None), (num_local_columns, None))
    return PETSc.Mat().createAIJ(size, csr=csr_arrays(rows), comm=comm)


def to_scipy(A: PETSc.Mat, dtype: Any = float) -> sp.csr_matrix:
    """A copy of this rank's rows, with global columns."""
    indptr, indices, values = A.getValuesCSR()
    shape = (len(indptr) - 1, A.getSize()[1])
    return sp.csr_matrix((as_type(values, dtype), indices, indptr), shape)


def row_sizes(matrix: sp.csr_matrix) -> Floats:
    """The largest magnitude in each row, or one for a row of zeros."""
    sizes, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    sizes[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return np.where(sizes > 0, sizes, 1.0)


def diagonal(A: PETSc.Mat) -> np.ndarray:
    """This rank's part of the diagonal, in PETSc's scalar type. Collective."""
    vector = A.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def row_scales(A: PETSc.Mat) -> Floats:
    """The size of each owned row. Collective.

    The size is the magnitude of the diagonal entry, or half that of the row's largest entry if this
    is more. The diagonal alone would not do, because it vanishes in pure advection, and where the
    equations are listed in another order than their unknowns.
    """
    largest = A.createVecLeft()
    handles = ctypes.c_void_p(A.handle), ctypes.c_void_p(largest.handle)
    if ctypes.CDLL(PETSc.__file__).MatGetRowMaxAbs(*handles, None):  # petsc4py lacks it
        raise RuntimeError("PETSc cannot read the rows of the problem's matrix A.")
    sizes = np.maximum(np.abs(diagonal(A)), largest.array_r.real / 2)
    largest.destroy()
    return sizes


def map_rows(
    action: Callable[..., object],
    vectors: Floats,
    comm: PETSc.Comm,
    result: np.ndarray | None = None,
) -> np.ndarray:
    """Run ``action(x, y)`` on PETSc views of each vector and of its result. Collective."""
    result = np.empty(vectors.shape, PETSc.ScalarType) if result is None else result
    for arrays in zip(np.ascontiguousarray(vectors, dtype=PETSc.ScalarType), result, strict=True):
        x, y = (PETSc.Vec().createWithArray(a, (len(a), None), comm=comm) for a in arrays)
        try:
            action(x, y)
        finally:
            x.destroy()
            y.destroy()
    return result


def map_block(
    action: Callable[..., object],
    vectors: Floats,
    comm: PETSc.Comm,
    result: np.ndarray | None = None,
) -> np.ndarray:
    """Run ``action(X, Y)`` on dense PETSc views of all vectors and of their result. Collective."""
    result = np.empty(vectors.shape, PETSc.ScalarType) if result is None else result
    arrays = (np.ascontiguousarray(vectors, dtype=PETSc.ScalarType), result)
    X, Y = (
        PETSc.Mat().createDense(((a.shape[1], None), (None, len(a))), array=a.ravel(), comm=comm)
        for a in arrays
    )
    try:
        action(X, Y)
    finally:
        X.destroy()
        Y.destroy()
    return result


def take(vectors: Floats, dofs: Indices) -> Floats:
    """Compute ``vectors[:, dofs]`` for a block in double precision, far faster than NumPy does."""
    vectors, dofs = np.ascontiguousarray(vectors), np.ascontiguousarray(dofs, np.int32)
    result, parts = np.empty((len(vectors), len(dofs)), vectors.dtype), 1 + np.iscomplexobj(vectors)
    assert vectors.itemsize == 8 * parts
    block = vectors, len(vectors), parts * vectors.shape[1], parts
    native.call("take_entries", *block, dofs, len(dofs), result)
    return result


def add_at(vectors: Floats, dofs: Indices, values: Floats) -> None:
    """The transpose of :func:`take`, for a contiguous block: ``vectors[:, dofs] += values``."""
    values, parts = np.ascontiguousarray(values, vectors.dtype), vectors.itemsize // 8
    assert vectors.flags.c_contiguous and values.shape == (len(vectors), len(dofs))
    block = vectors, len(vectors), parts * vectors.shape[1], parts
    native.call("add_entries", *block, np.ascontiguousarray(dofs, np.int32), len(dofs), values)


def as_type(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Convert PETSc's scalars to a problem's type, which may be real on a complex build."""
    return values if np.dtype(dtype).kind == "c" else np.ascontiguousarray(values.real)


def has_imaginary_part(values: np.ndarray) -> bool:
    """Whether the values have an imaginary part that is more than rounding.

    Complex arithmetic on real numbers, such as a power, can leave a tiny imaginary part.
    """
    if not (np.iscomplexobj(values) and values.imag.any()):
        return False
    sizes = np.abs(values)
    return not (np.abs(values.imag) <= 1e-13 * np.fmax(sizes, np.median(sizes[sizes != 0]))).all()


def in_parts(comm: MPI.Comm, values: np.ndarray, dtype: np.dtype) -> list[tuple[complex, Floats]]:
    """Split vectors into parts of type ``dtype``. Collective.

    Returns:
        Pairs of a factor, which is 1 or i, and a part. The vectors are the sum of the products.
        There are two pairs only if ``dtype`` is real and the vectors have an imaginary part.
    """
    if dtype.kind == "c" or not np.iscomplexobj(values):
        return [(1, values.astype(dtype, copy=False))]
    both = anywhere(comm, has_imaginary_part(values))
    return [(1, as_type(values, dtype)), *([(1j, values.imag.copy())] if both else [])]


def multiply(
    A: PETSc.Mat, vectors: Floats, transpose: bool = False, out: Floats | None = None
) -> np.ndarray:
    """Apply a matrix to a block of vectors. Collective.

    The result has PETSc's scalar type. It is written to ``out`` if ``out`` has this type too.
    """
    if out is None or out.dtype != PETSc.ScalarType:
        out = np.empty((len(vectors), A.getLocalSize()[transpose]), PETSc.ScalarType)
    if len(vectors) >= 4 and not transpose and A.getType() in ("seqaij", "mpiaij"):
        return map_block(A.matMult, vectors, A.comm, out)  # reads the matrix once for four vectors
    return map_rows(A.multTranspose if transpose else A.mult, vectors, A.comm, out)


@dataclass(frozen=True)
class Signature:
    """A summary of a matrix's owned rows, from the product of the matrix with a random vector.

    Attributes:
        probe: The random vector.
        product: The matrix times the random vector.
        diagonal: The size of each row, which is nearly always the size of its diagonal entry.
        symmetric: Whether the transposed matrix gives the same product.
        dtype: The type of the entries. It is real unless the entries have an imaginary part.
    """

    probe: Floats
    product: Floats
    diagonal: Floats
    symmetric: bool
    dtype: np.dtype


def signature(A: PETSc.Mat, probe: Floats | None = None, sizes: Floats | None = None) -> Signature:
    """Compute a matrix's signature. Pass the rows' ``sizes`` if they are known. Collective."""
    if probe is None:
        probe = np.random.default_rng(0).uniform(1, 2, (1, A.getLocalSize()[0]))
    comm, product, largest = A.comm.tompi4py(), multiply(A, probe)[0], row_scales(A)
    gap = np.abs(product - multiply(A, probe, transpose=True)[0])
    real = not (
        np.iscomplexobj(product) and anywhere(comm, (abs(product.imag) > 1e-14 * largest).any())
    )
    symmetric = not anywhere(comm, (gap > 1e-13 * largest).any())
    dtype = np.dtype(float if real else complex)
    return Signature(probe, product, largest if sizes is None else sizes, symmetric, dtype)


def spans(starts: Indices, sizes: Indices) -> Indices:
    """Concatenate the ranges from ``starts[i]`` up to ``starts[i] + sizes[i]``."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(np.sum(sizes))


def distinct(values: Indices) -> Indices:
    """The sorted distinct values. ``np.unique`` hashes them, which is far slower."""
    values = np.sort(values, axis=None)
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]

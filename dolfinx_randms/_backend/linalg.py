"""PETSc matrices and direct solves, seen as real NumPy and SciPy arrays."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .parallel import anywhere
from .types import Floats, Indices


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


def to_petsc(comm: MPI.Comm, rows: sp.csr_matrix, num_local_columns: int) -> PETSc.Mat:
    """The distributed matrix of each rank's rows, given with global columns. Collective."""
    size = ((rows.shape[0], None), (num_local_columns, None))
    return PETSc.Mat().createAIJ(size, csr=csr_arrays(rows), comm=comm)


def to_scipy(A: PETSc.Mat) -> sp.csr_matrix:
    """A copy of this rank's rows, with global columns."""
    indptr, indices, values = A.getValuesCSR()
    shape = (len(indptr) - 1, A.getSize()[1])
    return sp.csr_matrix((np.ascontiguousarray(values.real), indices, indptr), shape)


def row_sizes(matrix: sp.csr_matrix) -> Floats:
    """The largest magnitude in each row, or one for a row of zeros. No row may be empty."""
    sizes = (
        np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1]) if matrix.nnz else np.empty(0)
    )
    return np.where(sizes > 0, sizes, 1.0)


def diagonal(A: PETSc.Mat) -> np.ndarray:
    """This rank's part of the diagonal, in PETSc's scalar type. Collective."""
    vector = A.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def multiply(A: PETSc.Mat, vectors: Floats, transpose: bool = False) -> np.ndarray:
    """Apply a square matrix to a block of vectors. The result has PETSc's type. Collective."""
    x, y = A.createVecs()
    result = np.empty(vectors.shape, dtype=PETSc.ScalarType)
    for vector, product in zip(vectors, result, strict=True):
        x.array_w[:] = vector
        (A.multTranspose if transpose else A.mult)(x, y)
        product[:] = y.array_r
    x.destroy()
    y.destroy()
    return result


def is_symmetric(A: PETSc.Mat) -> bool:
    """Whether a random vector cannot tell the matrix from its transpose. Collective."""
    z = np.random.default_rng(0).uniform(1, 2, (1, A.getLocalSize()[0]))
    gap = np.abs(multiply(A, z) - multiply(A, z, transpose=True))
    return not anywhere(A.comm.tompi4py(), (gap > 1e-13 * abs(diagonal(A))).any())


def use_mumps(pc: PETSc.PC, symmetric: bool, dissect: bool = False) -> None:
    """Make a preconditioner that has its operators a MUMPS factorisation.

    Args:
        pc: The preconditioner.
        symmetric: Whether to read only the upper triangle.
        dissect: Whether nested dissection is worth its set-up, as on large 3D meshes. Otherwise
            the ordering is approximate minimum fill.
    """
    pc.setType("cholesky" if symmetric else "lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(7, 7 if dissect else 2)
    factor.setMumpsIcntl(14, 100)  # room for pivoting, in per cent; untouched pages cost nothing
    factor.destroy()


def solve_block(pc: PETSc.PC, vectors: Floats) -> Floats:
    """Back-substitute all vectors at once in a factorised preconditioner. Collective on it."""
    count, size = vectors.shape
    result = np.empty((count, size), dtype=PETSc.ScalarType)
    arrays = (np.ascontiguousarray(vectors, dtype=PETSc.ScalarType), result)
    if count == 1:
        b, x = (PETSc.Vec().createWithArray(a, (size, None), comm=pc.comm) for a in arrays)
        pc.apply(b, x)
    else:
        shape = ((size, None), (None, count))
        b, x = (PETSc.Mat().createDense(shape, array=a.ravel(), comm=pc.comm) for a in arrays)
        pc.matApply(b, x)
    b.destroy()
    x.destroy()
    return result.real


def solve_direct(A: PETSc.Mat, vectors: Floats, dissect: bool = False) -> Floats:
    """Factorise a distributed matrix with MUMPS, and solve once. Collective."""
    pc = PETSc.PC().create(A.comm)
    try:
        pc.setOperators(A)
        use_mumps(pc, is_symmetric(A), dissect)
        pc.setUp()
        if anywhere(A.comm.tompi4py(), pc.getFailedReason()):
            raise RuntimeError("MUMPS could not factorise the matrix: it is singular or too large.")
        return solve_block(pc, vectors)
    finally:
        pc.destroy()

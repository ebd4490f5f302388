"""Sparse factorisations on one rank."""

import weakref
from typing import ClassVar

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .linalg import csr_arrays, row_sizes, solve_block, to_petsc, use_mumps
from .types import Floats, Indices

_MAX_MUMPS = 400
_SMALL = 40_000  # nonzeros


class Factor:
    """A factorisation, checked on one right-hand side.

    MUMPS solves many right-hand sides at once, but each live instance holds an MPI communicator,
    of which there are few. PETSc's own code takes small matrices and the overflow.

    Args:
        matrix: The matrix, with sorted columns.
        symmetric: Whether it is symmetric.
        spare: A factorisation to take over if it has the same pattern, which saves the analysis.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular to working precision.
    """

    _with_mumps: ClassVar[weakref.WeakSet["Factor"]] = weakref.WeakSet()

    def __init__(self, matrix: sp.csr_matrix, symmetric: bool, spare: "Factor | None") -> None:
        # Entries near one keep pivot thresholds independent of the user's units.
        self._scale = row_sizes(matrix) ** -0.5
        values = matrix.data * self._scale[matrix.indices]
        values *= np.repeat(self._scale, np.diff(matrix.indptr))
        scaled = sp.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)
        self._symmetric, self._arrays = symmetric, csr_arrays(scaled)
        self._pc: PETSc.PC
        if spare is not None and self._take_over(spare) and self._works(scaled):
            return
        A = PETSc.Mat().createAIJWithArrays(matrix.shape, self._arrays, comm=PETSc.COMM_SELF)
        native = matrix.nnz < _SMALL or len(self._with_mumps) >= _MAX_MUMPS
        # PETSc's code does not pivot, so MUMPS gets a turn where it fails.
        for mumps in (False, True) if native else (True,):
            self._pc = PETSc.PC().create(PETSc.COMM_SELF)
            self._pc.setOperators(A)
            if mumps:
                use_mumps(self._pc, symmetric)
                self._with_mumps.add(self)
            else:
                self._pc.setType("cholesky" if symmetric else "lu")
                self._pc.setFactorOrdering("nd")
            if self._works(scaled):
                return
        raise np.linalg.LinAlgError("The matrix is singular to working precision.")

    def _take_over(self, spare: "Factor") -> bool:
        same_pattern = all(map(np.array_equal, self._arrays[:2], spare._arrays[:2]))
        if not same_pattern or spare._symmetric != self._symmetric:
            return False
        spare._arrays[2][:] = self._arrays[2]
        self._arrays, self._pc = spare._arrays, spare._pc
        self._pc.getOperators()[0].assemble()
        if spare in self._with_mumps:
            self._with_mumps.add(self)
        return True

    def _works(self, scaled: sp.csr_matrix) -> bool:
        """Factorise, and see that a solution is neither huge nor inaccurate."""
        self._pc.setUp()
        if self._pc.getFailedReason():
            return False
        b = np.random.default_rng(0).uniform(1, 2, (1, scaled.shape[0]))
        x = solve_block(self._pc, b)[0]
        size, allowed = np.abs(x).max(), 1e-8 if self in self._with_mumps else 1e-13
        return bool(size < 1e14 and np.abs(scaled @ x - b).max() <= allowed * max(size, 1))

    def solve(self, values: Floats, rows: Indices | None = None) -> Floats:
        """Solve for a block of right-hand sides.

        Args:
            values: The right-hand sides, or only their entries in ``rows``.
            rows: Where they may be nonzero, ascending. If few, MUMPS takes half the time.
        """
        count, size = len(values), len(self._scale)
        if rows is None:
            result = solve_block(self._pc, values * self._scale)
        elif self in self._with_mumps and len(rows):
            loads = sp.csr_matrix(values * self._scale[rows])
            loads = sp.csr_matrix((loads.data, rows[loads.indices], loads.indptr), (count, size))
            columns = PETSc.Mat().createTranspose(to_petsc(PETSc.COMM_SELF, loads, size))
            solutions = np.zeros((count, size), dtype=PETSc.ScalarType)
            X = PETSc.Mat().createDense(
                (size, count), array=solutions.ravel(), comm=PETSc.COMM_SELF
            )
            if loads.nnz:
                self._pc.getFactorMatrix().matSolve(columns, X)
            result = solutions.real
        else:
            dense = np.zeros((count, size))
            dense[:, rows] = values
            return self.solve(dense)
        result *= self._scale
        return result

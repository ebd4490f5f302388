"""Exact solves on one rank, through a ``PETSc.KSP`` that users can configure and monitor."""

import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from . import linalg
from .direct import database
from .factor import Factor, backward_error
from .interrupts import raise_interrupt, reset_after_interrupt
from .types import Floats, Indices

# MPICH has 2,048 communicators, and each live MUMPS factor holds five.
MAX_MUMPS_FACTORS = 200
_SELF = PETSc.COMM_SELF


class _Kernel:
    """A ``Factor`` as the context of a PETSc preconditioner.

    Attributes:
        request: The keywords of :meth:`Factor.solve` for the next solve. They say which rows are
            loaded and which unknowns are wanted, which saves most of the work. PETSc's interface
            has no way to pass this information.
    """

    def __init__(self, factor: Factor) -> None:
        self._solve = factor.solve
        self.request: dict[str, Any] = {}

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(b.array_r[None], out=x.array_w[None], **self.request)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(b.array_r[None], out=x.array_w[None], transpose=True)

    def matApply(self, _: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._solve(B.getDenseArray(readonly=True).T, out=X.getDenseArray().T, **self.request)


class SequentialSolver:
    """A KSP that solves with a :class:`Factor`, unless the options choose a PETSc preconditioner.

    Args:
        matrix: The matrix. Columns beyond its square part are ignored.
        points: The position of each unknown, (axes, unknowns).
        symmetric: Whether it is symmetric.
        prefix: The prefix of the KSP's options.
        options: The KSP's options, without the prefix.
        accuracy: The largest backward error to accept from the kernel.
        single: As for :class:`Factor`. It is ignored if there are any ``options``.
        sizes: As for :class:`Factor`.

    Attributes:
        nbytes: The memory that the solver holds, in bytes.
        error: The kernel's backward error, or zero if the error is known to be mere rounding.
        single: Whether the factor is in single precision.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular.
        ValueError: If the options give no exact solver.
    """

    def __init__(
        self,
        matrix: sp.csr_matrix,
        points: Floats,
        symmetric: bool,
        prefix: str,
        options: Mapping[str, Any],
        accuracy: float = 1e-13,
        single: bool = False,
        sizes: Floats | None = None,
    ) -> None:
        self._size, self._symmetric, self._dtype = matrix.shape[0], symmetric, matrix.dtype
        # Set only if the KSP applies the kernel exactly once, directly to the loads.
        self._kernel: _Kernel | None = None
        self._ksp = ksp = PETSc.KSP().create(_SELF)
        weakref.finalize(self, ksp.destroy).atexit = False
        ksp.setOptionsPrefix(prefix)
        ksp.setType("preonly")
        self.nbytes, self.error, self.single, self._shape = 0, 0.0, False, (-1, -1)
        if any(key.startswith(("pc_", "mat_")) for key in options):
            ksp.getPC().setType("lu")
        else:
            single = single and not options
            factor = Factor(matrix, points, symmetric, accuracy, single=single, sizes=sizes)
            context, self.nbytes, self.error = _Kernel(factor), factor.nbytes, factor.error
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(context)
            self._kernel, self.single = None if options else context, factor.single
        if options:
            self._configure(matrix, options)

    def _configure(self, matrix: sp.csr_matrix, options: Mapping[str, Any]) -> None:
        """Give the matrix and the options to PETSc, and check that its solves are exact."""
        ksp, square = self._ksp, matrix[:, : self._size].sorted_indices()
        A = linalg.to_petsc(_SELF, square, self._size)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        ksp.setOperators(A)
        A.destroy()
        ksp.setTolerances(rtol=1e-14, atol=0)
        try:
            with database(ksp.getOptionsPrefix(), options):
                ksp.setFromOptions()
                ksp.setUp()
            error = backward_error(matrix, self.solve)
        except PETSc.Error as fault:
            raise_interrupt(fault)
            raise ValueError(f"PETSc rejected the local_ options {options}:\n{fault}") from None
        if not error <= 1e-12:
            raise ValueError(
                f"The local_ options {options} do not solve a patch exactly: they leave a relative "
                f"residual of {error:.1e}. Choose a factorisation, one that pivots if the operator "
                "is indefinite, or leave them out."
            )
        entries = square.nnz
        if ksp.getPC().getType() in ("lu", "cholesky"):
            with suppress(PETSc.Error):  # not every solver package reports its fill
                entries += ksp.getPC().getFactorMatrix().getInfo()["nz_used"]
        self.nbytes += int(12 * entries)

    def solve(
        self,
        values: Floats,
        rows: Indices | None = None,
        wanted: Indices | None = None,
        transpose: bool = False,
        low_precision: bool = False,
    ) -> Floats:
        """As :meth:`Factor.solve`."""
        transpose, count = transpose and not self._symmetric, len(values)
        if self._kernel:
            self._kernel.request = dict(
                rows=rows, wanted=wanted, transpose=transpose, low_precision=low_precision
            )
            x = np.empty((count, self._size if wanted is None else len(wanted)), PETSc.ScalarType)
            self._reshape((values.shape[1], x.shape[1]))
            return self._run(values, x, False)
        b = np.zeros((count, self._size), PETSc.ScalarType)
        b[:, slice(None) if rows is None else rows] = values
        x = self._run(b, np.empty_like(b), transpose)
        return x if wanted is None else x.take(wanted, axis=1)

    def _reshape(self, shape: tuple[int, int]) -> None:
        """Give the KSP an operator from the wanted unknowns to the loaded rows.

        With an operator of this shape, the kernel writes straight into the result. The operator is
        never applied, so it needs no entries.
        """
        if shape != self._shape:
            A = PETSc.Mat().createPython(tuple((n, n) for n in shape), object(), _SELF).setUp()
            self._ksp.reset()
            self._ksp.setOperators(A)
            A.destroy()
            self._shape = shape

    def _run(self, b: Floats, x: Floats, transpose: bool) -> Floats:
        ksp = self._ksp
        try:
            # PETSc's own loop over columns, once interrupted, leaves a block that cannot be freed.
            if len(b) < 2 or transpose or ksp.getType() != "preonly":
                linalg.map_rows(ksp.solveTranspose if transpose else ksp.solve, b, _SELF, x)
            else:
                linalg.map_block(ksp.matSolve, b, _SELF, x)
        except BaseException:
            reset_after_interrupt(ksp)
            raise
        return linalg.as_type(x, self._dtype)

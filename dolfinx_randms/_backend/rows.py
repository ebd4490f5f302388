"""Reads the rows of a sequential PETSc matrix in place, far more cheaply than by submatrices."""

import ctypes
import functools
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from . import native
from .types import Floats, Indices, Mask


@functools.cache
def _accessor() -> Any:
    """PETSc's C function that gives a matrix's arrays, or ``None``. petsc4py does not wrap it."""
    return getattr(ctypes.CDLL(PETSc.__file__), "MatSeqAIJGetCSRAndMemType", None)


class Rows:
    """Reads a matrix's current rows in a given type, stored zeros included. Not collective."""

    def __init__(self, A: PETSc.Mat, dtype: np.dtype) -> None:
        self._A, self._width, self._dtype = A, A.getSize()[1], dtype
        self._copy = None if A.getType() == "seqaij" and _accessor() else A.getValuesCSR()

    def _record(self) -> Indices:
        """The addresses of row starts, columns and values, and the sizes of their types."""
        wide, step = PETSc.IntType == np.int64, np.dtype(PETSc.ScalarType).itemsize // 8
        record = np.array([0, 0, 0, wide, step, 0], dtype=np.int64)
        if self._copy:
            record[:3] = [native.address(array) for array in self._copy]
            return record
        # The addresses are fetched on each call, because the user may have changed or destroyed the
        # matrix.
        fields = (native.address(record) + 8 * i for i in (0, 1, 2, 5))
        if not self._A or _accessor()(*map(ctypes.c_void_p, (self._A.handle, *fields))):
            raise RuntimeError("The problem's matrix A has been destroyed.")
        return record

    def take(self, rows: Indices, positions: Indices | None = None) -> sp.csr_matrix:
        """A copy of some rows. Column ``j`` becomes ``positions[j]``, or ``~j`` if that is -1."""
        starts = np.empty(len(rows) + 1, dtype=np.int64)
        common = self._record(), np.ascontiguousarray(rows, dtype=np.int32), len(rows), starts
        native.call("count_rows", *common)
        columns, values = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1], self._dtype)
        table = 0 if positions is None else positions
        native.call("copy_rows", *common, table, columns, values, values.itemsize // 8)
        if starts[-1] < 2**31:
            starts = starts.astype(np.int32)
        return sp.csr_matrix((values, columns, starts), (len(rows), self._width))

    def leaving(self, rows: Indices, positions: Indices, ignored: Mask) -> Mask:
        """Mark the ``rows`` that have a column whose position is -1 and that is not ``ignored``."""
        rows, found = np.ascontiguousarray(rows, dtype=np.int32), np.empty(len(rows), dtype=bool)
        native.call("find_leaving_rows", self._record(), rows, len(rows), positions, ignored, found)
        return found

    def pieces(self, bs: int) -> tuple[int, Indices]:
        """The number of connected components of the nonzero entries, and each node's component."""
        labels = np.empty(self._width // bs, dtype=np.int32)
        return native.call("label_pieces", self._record(), len(labels), bs, labels), labels

    def summarise(self, rows: Indices, places: Floats) -> tuple[Floats, Floats]:
        """For each row, a number that identifies its stencil, and the sum of its entries' sizes.

        Args:
            rows: The indices of the rows.
            places: A coordinate for each column. The coordinates within a row should differ by
                about one. A row's number does not change if a constant is added to ``places``, or
                if the row is scaled.
        """
        rows, (sums, sizes) = np.ascontiguousarray(rows, dtype=np.int32), np.empty((2, len(rows)))
        native.call("summarise_rows", self._record(), rows, len(rows), places, sums, sizes)
        return sums, sizes

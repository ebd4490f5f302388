"""Rows of a sequential PETSc matrix, read in place. PETSc's own submatrices cost far more."""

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
    """PETSc's function for the arrays of a matrix, which petsc4py does not offer. Or ``None``."""
    return getattr(ctypes.CDLL(PETSc.__file__), "MatSeqAIJGetCSRAndMemType", None)


class Rows:
    """A matrix's rows as they stand, in a given type, stored zeros included. Not collective."""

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
        # The addresses are asked for each time, since the user can reach the matrix.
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
        """Which of some rows have a column whose position is -1, and which is not ignored."""
        rows, found = np.ascontiguousarray(rows, dtype=np.int32), np.empty(len(rows), dtype=bool)
        native.call("find_leaving_rows", self._record(), rows, len(rows), positions, ignored, found)
        return found

    def pieces(self, bs: int) -> tuple[int, Indices]:
        """How many sets of nodes the nonzero entries connect, and the set of each node."""
        labels = np.empty(self._width // bs, dtype=np.int32)
        return native.call("label_pieces", self._record(), len(labels), bs, labels), labels

    def summarise(self, rows: Indices, places: Floats) -> tuple[Floats, Floats]:
        """For each row, a number that tells its stencil from others, and its entries' total size.

        Args:
            rows: Which rows.
            places: A number for each column, with gaps of about one within a row. Adding a constant
                to them changes nothing, nor does scaling a row change its number.
        """
        rows, (sums, sizes) = np.ascontiguousarray(rows, dtype=np.int32), np.empty((2, len(rows)))
        native.call("summarise_rows", self._record(), rows, len(rows), places, sums, sizes)
        return sums, sizes

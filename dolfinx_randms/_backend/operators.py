"""Linear maps of NumPy arrays as PETSc matrices and preconditioners."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .linalg import as_type
from .types import Floats

Map = Callable[[Floats], Floats]


class Action:
    """The context of a PETSc ``python`` object, from a map of blocks of owned vectors.

    Args:
        action: The map.
        dtype: The type that it takes. If that is real, so must PETSc's vectors be.
        transposed: Its transpose, if that is needed.
    """

    def __init__(self, action: Map, dtype: np.dtype, transposed: Map | None = None) -> None:
        self._action, self._dtype, self._transposed = action, dtype, transposed

    def as_matrix(self, comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
        """A matrix with so many owned rows and columns. Collective."""
        return PETSc.Mat().createPython(((rows, None), (columns, None)), self, comm).setUp()

    def as_preconditioner(self, pc: PETSc.PC) -> None:
        """Make ``pc`` apply the map. Collective."""
        pc.setType("python")
        pc.setPythonContext(self)

    def mult(self, _: PETSc.Mat | PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the map."""
        y.array_w[:] = self._action(as_type(x.array_r[None], self._dtype))[0]

    def multTranspose(self, _: PETSc.Mat | PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        assert self._transposed
        y.array_w[:] = self._transposed(as_type(x.array_r[None], self._dtype))[0]

    def multHermitian(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its conjugate transpose."""
        assert self._transposed
        y.array_w[:] = self._transposed(as_type(x.array_r[None], self._dtype).conj())[0].conj()

    apply, applyTranspose = mult, multTranspose

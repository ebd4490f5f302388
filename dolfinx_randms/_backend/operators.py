"""Linear maps of NumPy arrays as PETSc matrices and preconditioners."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .linalg import as_type
from .types import Floats

Map = Callable[[Floats], Floats]


class Action:
    """Wraps a linear map as the context of a PETSc matrix or preconditioner of type ``python``.

    Args:
        action: The map, which takes and returns a block of owned vectors.
        dtype: The type that the map takes. If the type is real, PETSc's vectors must have real
            values.
        transposed: The transpose of the map, if it is needed.
    """

    def __init__(self, action: Map, dtype: np.dtype, transposed: Map | None = None) -> None:
        self._action, self._dtype, self._transposed = action, dtype, transposed

    def as_matrix(self, comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
        """A matrix that applies the map, with the given local sizes. Collective."""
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

"""Linear maps of NumPy arrays as PETSc matrices and preconditioners."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .types import Floats

Map = Callable[[Floats], Floats]


def _run(action: Map, x: PETSc.Vec, y: PETSc.Vec) -> None:
    """Set ``y`` to the map of ``x``. A complex vector is two real ones."""
    if np.iscomplexobj(x.array_r):
        parts = action(np.array([x.array_r.real, x.array_r.imag]))
        y.array_w[:] = parts[0] + 1j * parts[1]
    else:
        y.array_w[:] = action(x.array_r[None])[0]


class Action:
    """The context of a PETSc ``python`` object, from a real map of blocks of owned vectors."""

    def __init__(self, action: Map, transposed: Map | None = None) -> None:
        self._action, self._transposed = action, transposed or action

    def as_matrix(self, comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
        """A matrix with so many owned rows and columns. Collective."""
        return PETSc.Mat().createPython(((rows, None), (columns, None)), self, comm).setUp()

    def as_preconditioner(self, pc: PETSc.PC) -> None:
        """Make ``pc`` apply the map. Collective."""
        pc.setType("python")
        pc.setPythonContext(self)

    def mult(self, _: PETSc.Mat | PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the map."""
        _run(self._action, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        _run(self._transposed, x, y)

    apply, multHermitian = mult, multTranspose

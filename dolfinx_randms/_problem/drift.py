"""Telling how far a matrix has drifted from the one that a model was made for."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._backend.linalg import has_imaginary_part, row_scales
from .._backend.parallel import anywhere, reduce_number
from .._backend.types import Floats, Indices
from .._layout.waves import oscillates
from .._layout.window import Window


class Drift:
    """The strength of the links between nodes at one time. All is collective.

    A link that has become much weaker may have sealed off a part, whose error an old cycle would
    not see. Links that have become stronger show in the diagonal.

    Attributes:
        cycles: How many have been spent on the matrix as it now stands.
        used: Whether the old model has served at all.
    """

    @staticmethod
    def suits(window: Window) -> bool:
        """Whether the links tell all. They show no change of phase, and no nearing resonance."""
        return window.dtype.kind != "c" and not window.oscillates

    def __init__(self, A: PETSc.Mat, block_size: int) -> None:
        starts, columns, values = A.getValuesCSR()
        first = np.append(True, columns[1:] // block_size != columns[:-1] // block_size)
        first[starts[:-1]] = True
        self._groups: Indices | None = (
            None if block_size == 1 else np.flatnonzero(first[: len(columns)])
        )
        self._diagonal, links = self._read(A, values)
        rounding = 1e-13 * np.repeat(self._diagonal, np.diff(starts))
        real = links > (rounding if self._groups is None else rounding[self._groups])
        self._inverse = np.divide(1, links, out=np.full(len(links), np.inf), where=real)
        self.cycles, self.used = 0, False

    def _read(self, A: PETSc.Mat, values: np.ndarray) -> tuple[Floats, Floats]:
        sizes = np.abs(values)
        links = sizes if self._groups is None else np.add.reduceat(sizes, self._groups)
        return row_scales(A), links

    def factor(self, A: PETSc.Mat) -> float:
        """The most that a link has weakened, or that a diagonal entry has grown."""
        sizes, links = self._read(A, values := A.getValuesCSR()[2])
        if anywhere(A.comm.tompi4py(), has_imaginary_part(values)) or oscillates(A, sizes):
            return np.inf
        with np.errstate(all="ignore"):
            links *= self._inverse  # NaN where there was no link and is none
            worst = max(
                1 / np.fmin.reduce(links, initial=1), (sizes / self._diagonal).max(initial=1)
            )
        return reduce_number(A.comm.tompi4py(), worst if worst == worst else np.inf, MPI.MAX)

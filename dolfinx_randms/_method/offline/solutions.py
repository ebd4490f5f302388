"""Functions on a patch as they are stored, with the rounding errors that they carry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._backend.types import Floats

EPSILON = float(np.finfo(float).eps)
SINGLE_ERROR = 3e-8  # the typical relative error of a number in single precision


def row_norms(values: np.ndarray) -> Floats:
    """The Euclidean norm of each row."""
    return np.sqrt(np.einsum("ij,ij->i", values, values, dtype=float))


def _in_single_range(sizes: Floats) -> bool:
    return bool(((sizes == 0) | ((sizes > 1e-25) & (sizes < 1e35))).all())


def fits_single(values: Floats) -> bool:
    """Whether single precision has the range for all rows that are not zero."""
    return _in_single_range(row_norms(values))


@dataclass(frozen=True, eq=False)
class Stored:
    """Functions that solve a patch's equations up to rounding.

    The interface conditions use exact traces, and so do not see these errors.

    Attributes:
        values: The functions, (functions, dofs), in single or double precision.
        errors: The Euclidean norm of the error in each function's values.
        defects: That of the error in its equations, divided by their diagonal.
    """

    values: np.ndarray
    errors: Floats
    defects: Floats

    @classmethod
    def solved(cls, values: Floats, sizes: Floats | None = None) -> "Stored":
        """Solutions of the equations, or sums of such whose terms have the norms ``sizes``."""
        noise = EPSILON * (row_norms(values) if sizes is None else sizes)
        return cls(np.ascontiguousarray(values), noise, noise)

    def in_single(self) -> "Stored":
        """The same in single precision, if it has the range."""
        sizes = row_norms(self.values)
        if self.values.dtype == np.float32 or not _in_single_range(sizes):
            return self
        errors = np.hypot(self.errors, SINGLE_ERROR * sizes)
        return Stored(self.values.astype(np.float32), errors, self.defects)

    @cached_property
    def noise(self) -> Floats:
        """The squares of ``errors`` and of ``defects``, (2, functions)."""
        return np.array([self.errors, self.defects]) ** 2

"""Many fields on one tile, as coefficients of a few functions. Nothing here is collective."""

from typing import Any

import numpy as np
from scipy.linalg import qr

from .._backend.types import Floats, Indices
from .tensors import RUN, as_table

_PASSES = 3  # each pass of add resolves six orders of magnitude
_PEAK = 4  # the assumed ratio of a remainder's largest entry to its typical entry


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns.conj()).real


class Compressed:
    """The fields on one tile, as linear combinations of a few orthonormal functions.

    A field that is below its allowed error on the whole tile is not stored, and counts as zero.

    Attributes:
        functions: The functions, as a table of shape (dofs, width). ``tensors`` defines a table.
        places: Each field's row in ``coefficients``, or -1 if the field is not stored.
        coefficients: The coefficients, with shape (stored fields, width).
    """

    def __init__(self, num_dofs: int, num_fields: int, dtype: Any) -> None:
        self.functions, self.coefficients = np.zeros((num_dofs, 0), dtype), np.zeros((0, 0), dtype)
        self.places, self._count = np.full(num_fields, -1, np.int32), 0
        self._added: list[Floats] = []

    def add(self, fields: Indices, values: Floats, peaks: Floats, allowed: Floats) -> Floats:
        """Store some fields, replacing their earlier values. Call :meth:`pack` afterwards.

        Where the functions cannot represent the fields, the leading singular vectors of the
        remainder become new functions.

        Args:
            fields: The numbers of the fields.
            values: The values of the fields, with shape (dofs, fields).
            peaks: The largest magnitude of each field.
            allowed: About the largest error that each field may have at a dof. It must be positive.

        Returns:
            The largest error of each field.
        """
        errors = peaks.copy()
        kept, self.places[fields] = np.flatnonzero(errors > allowed), -1
        if not len(kept):
            return errors
        rest = values[:, kept] / allowed[kept]
        coefficients = self.functions.conj().T @ rest
        rest -= self.functions @ coefficients
        level = len(rest) / _PEAK**2
        for _ in range(_PASSES):
            if not (lacking := rest[:, _squares(rest) > level]).size:
                break
            squares, directions = np.linalg.eigh(lacking.conj().T @ lacking)
            wanted = squares >= max(min(level, squares[-1]), 1e-12 * squares[-1])
            new = lacking @ (directions[:, wanted] / np.sqrt(squares[wanted]))
            new -= self.functions @ (self.functions.conj().T @ new)
            new = qr(new, mode="economic", overwrite_a=True, check_finite=False)[0]
            rest -= new @ (more := new.conj().T @ rest)
            self.functions = np.hstack([self.functions, new])
            coefficients = np.vstack([coefficients, more])
        errors[kept] = np.abs(rest).max(axis=0) * allowed[kept]
        self.places[fields[kept]] = self._count + np.arange(len(kept))
        self._count += len(kept)
        self._added.append((coefficients * allowed[kept]).T)
        return errors

    def pack(self) -> None:
        """Merge the fields from earlier calls of :meth:`add` into the attributes."""
        self.functions = as_table(self.functions, self.functions.dtype)
        joined, first = np.zeros((self._count, self.functions.shape[1]), self.functions.dtype), 0
        for part in (self.coefficients, *self._added):
            joined[first : first + len(part), : part.shape[1]] = part
            first += len(part)
        fields = np.flatnonzero(self.places >= 0)
        self.coefficients, self._added = joined[self.places[fields]], []
        self.places[fields], self._count = np.arange(len(fields)), len(fields)

    def trim(self, allowed: Floats) -> Floats:
        """Keep the fewest functions that represent all fields, and return the added errors.

        The functions that were found for the first fields are seldom the best for all fields.
        ``allowed`` and the result are as in :meth:`add`, but have an entry for every field.
        """
        errors, fields = np.zeros(len(allowed)), np.flatnonzero(self.places >= 0)
        if not self.coefficients.size:
            return errors
        scaled = self.coefficients / allowed[fields, None]
        turn = np.linalg.svd(np.linalg.qr(scaled, "r"), full_matrices=False)[2]
        functions, scaled = self.functions @ turn.T, scaled @ turn.conj().T
        tails = np.cumsum(np.abs(scaled[:, ::-1]) ** 2, axis=1).max(axis=0)
        count = np.count_nonzero(tails > len(functions) / _PEAK**2)
        count += -count % RUN
        errors[fields] = np.abs(scaled[:, count:] @ functions[:, count:].T).max(axis=1)
        self.functions = as_table(functions[:, :count], functions.dtype)
        self.coefficients = as_table(scaled[:, :count] * allowed[fields, None], functions.dtype)
        return errors * allowed

    def values(self, fields: Indices) -> Floats:
        """The values of some stored fields, as a table with a column for each field."""
        return self.functions @ as_table(
            self.coefficients[self.places[fields]].T, self.functions.dtype
        )

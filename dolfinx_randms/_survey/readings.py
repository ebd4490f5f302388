"""A survey's table of readings, with the estimated error and the allowed error of each."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._backend.linalg import in_parts
from .._backend.parallel import ratio, reduce_array
from .._backend.types import Floats, Indices
from .._layout.window import Window
from .._method.constants import SAFETY_FACTOR

FLOOR = 1e-4
"""A whole table has readings that pass through zero, and those cannot meet a relative tolerance.
So a reading's bound treats its size as at least this fraction of the geometric mean of the largest
readings in its row and in its column."""
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Side:
    """A survey's sources, or its sensors, each scaled so that all have errors of similar size.

    Attributes:
        columns: The scaled loads in the matrix's dtype, with shape (owned dofs, columns). If the
            matrix is real, any imaginary parts follow the real parts as further columns.
        sizes: The number by which each of the user's loads was divided.
        units: The factor of each group of columns: 1 for the real parts, and i for imaginary parts.
    """

    columns: sp.csr_matrix
    sizes: Floats
    units: Floats

    @classmethod
    def of(cls, window: Window, given: sp.csr_matrix) -> "Side":
        """Scale the user's loads, which have the shape (owned dofs, loads). Collective."""
        roots = np.sqrt(window.diagonal[window.halo.owned])
        terms = np.abs(given.data) / np.repeat(roots, np.diff(given.indptr))
        # Divide by the largest term first, since the squares could overflow or underflow.
        np.maximum.at(sizes := np.zeros(given.shape[1]), given.indices, terms)
        sizes = reduce_array(window.comm, sizes, MPI.MAX)
        squares = np.bincount(given.indices, ratio(terms, sizes[given.indices]) ** 2, len(sizes))
        sizes *= np.sqrt(reduce_array(window.comm, squares.astype(float)))
        scaled = ratio(given.data, sizes[given.indices])
        units, values = zip(*in_parts(window.comm, scaled, window.dtype), strict=True)
        parts = [sp.csr_matrix((data, given.indices, given.indptr), given.shape) for data in values]
        columns = sp.hstack(parts, format="csr")
        columns.sum_duplicates()
        columns.eliminate_zeros()
        return cls(columns, sizes, np.array(units))

    def whole(self, dtype: Any = None) -> "Side":
        """Join the real and imaginary parts into one column per load, of ``dtype`` or wider."""
        joining = sp.kron(self.units[:, None], sp.identity(len(self.sizes), dtype or float))
        return Side((self.columns @ joining).tocsr(), self.sizes, np.ones(1, int))


class Readings:
    """The readings of the scaled sensors for the scaled sources. They are equal on all ranks.

    Args:
        sources: The sources.
        sensors: The sensors.
        tol: The relative error that each reading may have.
        pairs: The sensor and the source of each wanted reading, or ``None`` if all are wanted.
        atol: The absolute error that each reading may have in addition.

    Attributes:
        values: The readings so far, with shape (sensors' columns, sources' columns).
        errors: The estimated absolute errors of ``values``.
        floor: The fraction that :data:`FLOOR` describes. A caller may lower it.
    """

    def __init__(
        self, sources: Side, sensors: Side, tol: float, pairs: Indices | None, atol: float
    ) -> None:
        self._sides, self._tol, self._pairs, self._atol = (sensors, sources), tol, pairs, atol
        self._sizes = np.outer(sensors.sizes, sources.sizes)
        self._wanted = np.full(self._sizes.shape, pairs is None)
        if pairs is not None:
            self._wanted[tuple(pairs.T)] = True
        self.values = np.zeros(
            [side.columns.shape[1] for side in self._sides], sources.columns.dtype
        )
        self.errors, self.floor = np.full(self.values.shape, np.inf), FLOOR

    def _joined(self, table: Floats, signed: bool, sources: Indices | slice = _ALL) -> Floats:
        """Convert a table for the scaled columns into the table for the user's loads.

        Real and imaginary parts are joined as complex numbers if ``signed``, and are otherwise
        added, as errors must be. Only the columns of ``sources`` are returned.
        """
        one, other = (side.units if signed else np.ones(len(side.units)) for side in self._sides)
        sizes, count = self._sizes[:, sources], self._sizes.shape[1]
        parts = table.reshape(len(one), len(sizes), len(other), count)[..., sources]
        if len(one) * len(other) > 1:
            return np.where(sizes > 0, np.einsum("i,iajb,j->ab", one, parts, other), 0) * sizes
        return np.where(sizes > 0, parts[0, :, 0], 0) * sizes

    def _bounds(self, sources: Indices | slice) -> Floats:
        """The allowed error of each of the user's readings. It is infinite for unwanted ones."""
        sizes = np.abs(self._joined(self.values, True, sources))
        if self._pairs is None:
            rows = np.sqrt(np.abs(self._joined(self.values, True)).max(axis=1))
            sizes = np.maximum(sizes, np.outer(self.floor * rows, np.sqrt(sizes.max(axis=0))))
        return np.where(self._wanted[:, sources], self._tol * sizes + self._atol, np.inf)

    def excesses(self, sources: Indices | slice = _ALL) -> Floats:
        """Each reading's estimated error over the largest accepted estimate. Above one fails."""
        bounds = self._bounds(sources)
        found = ratio(self._joined(self.errors, False, sources), SAFETY_FACTOR * bounds)
        return np.where(bounds == np.inf, 0, np.where(np.isnan(found), np.inf, found))

    def column_excesses(self, columns: Indices | None = None) -> Floats:
        """The largest of :meth:`excesses` for each given column of the sources, or for all."""
        if columns is None:
            return np.tile(self.excesses().max(axis=0), len(self._sides[1].units))
        return self.excesses(columns % self._sizes.shape[1]).max(axis=0)

    def wanted(self, table: Floats) -> Floats:
        """Pick the entries that the user asked for from a table of shape (sensors, sources)."""
        return table if self._pairs is None else table[tuple(self._pairs.T)]

    def result(self) -> tuple[Floats, Floats]:
        """The readings that were asked for, and their errors."""
        values, errors = self._joined(self.values, True), self._joined(self.errors, False)
        return self.wanted(values), self.wanted(errors)

"""A survey's table of readings, with the error that each has and the error that each may have."""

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
"""In a whole table, a reading below this fraction of the largest in its row and column has the
bound of one of that size. Some always pass through zero."""
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Side:
    """Sources or sensors in the matrix's type, each scaled so that its errors are like the others'.

    Attributes:
        columns: The scaled loads. For a real matrix, any imaginary parts follow as further columns.
        sizes: What each of the user's loads was divided by.
        units: The factor of each part, which is 1 or i.
    """

    columns: sp.csr_matrix
    sizes: Floats
    units: Floats

    @classmethod
    def of(cls, window: Window, given: sp.csr_matrix) -> "Side":
        """Take the user's loads, (owned dofs, loads). Collective."""
        roots = np.sqrt(window.diagonal[window.halo.owned])
        terms = np.abs(given.data) / np.repeat(roots, np.diff(given.indptr))
        # The largest term goes first, since the squares could leave the range of doubles.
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
        """The same with one column for each load, in at least some type."""
        joining = sp.kron(self.units[:, None], sp.identity(len(self.sizes), dtype or float))
        return Side((self.columns @ joining).tocsr(), self.sizes, np.ones(1, int))


class Readings:
    """The readings of the scaled sensors for the scaled sources. All ranks have the same.

    Args:
        sources: The sources.
        sensors: The sensors.
        tol: The relative error that each reading may have.
        pairs: The sensor and the source of each reading that is wanted, if not all are.
        atol: The absolute error that each may have besides.

    Attributes:
        values: The readings so far, (sensors' columns, sources' columns).
        errors: Their estimated absolute errors.
        floor: As :data:`FLOOR`.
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
        """From the parts of the scaled loads to the user's loads, for some sources."""
        one, other = (side.units if signed else np.ones(len(side.units)) for side in self._sides)
        sizes, count = self._sizes[:, sources], self._sizes.shape[1]
        parts = table.reshape(len(one), len(sizes), len(other), count)[..., sources]
        if len(one) * len(other) > 1:
            return np.where(sizes > 0, np.einsum("i,iajb,j->ab", one, parts, other), 0) * sizes
        return np.where(sizes > 0, parts[0, :, 0], 0) * sizes

    def _bounds(self, sources: Indices | slice) -> Floats:
        """The error that each of the user's readings may have, which is infinite if unwanted."""
        sizes = np.abs(self._joined(self.values, True, sources))
        if self._pairs is None:
            rows = np.sqrt(np.abs(self._joined(self.values, True)).max(axis=1))
            sizes = np.maximum(sizes, np.outer(self.floor * rows, np.sqrt(sizes.max(axis=0))))
        return np.where(self._wanted[:, sources], self._tol * sizes + self._atol, np.inf)

    def excesses(self, sources: Indices | slice = _ALL) -> Floats:
        """By which factor each of the user's readings is above the largest estimate that passes."""
        bounds = self._bounds(sources)
        found = ratio(self._joined(self.errors, False, sources), SAFETY_FACTOR * bounds)
        return np.where(bounds == np.inf, 0, np.where(np.isnan(found), np.inf, found))

    def column_excesses(self, columns: Indices | None = None) -> Floats:
        """The worst of those for some columns of the sources, or for all."""
        if columns is None:
            return np.tile(self.excesses().max(axis=0), len(self._sides[1].units))
        return self.excesses(columns % self._sizes.shape[1]).max(axis=0)

    def wanted(self, table: Floats) -> Floats:
        """The entries of a table of the user's that were asked for."""
        return table if self._pairs is None else table[tuple(self._pairs.T)]

    def result(self) -> tuple[Floats, Floats]:
        """The readings that were asked for, and their errors."""
        values, errors = self._joined(self.values, True), self._joined(self.errors, False)
        return self.wanted(values), self.wanted(errors)

"""Projects right-hand sides on many small sets of orthonormal loads, in one call of a kernel.

Each set is called a store. It holds the loads whose solutions one patch has cached. The remainder
is the part of a right-hand side that the projection leaves. The effects of a remainder are its
products with the duals, and estimate the error that comes from neglecting it.
"""

from typing import NamedTuple

import numpy as np

from . import native
from .linalg import unroll
from .products import contiguous, describe, parts_of, require_parts
from .types import Floats, Indices, Mask


class Store(NamedTuple):
    """The orthonormal loads of one patch, with the data that measures a remainder.

    Attributes:
        loads: The orthonormal loads, (count, rows), in single or double precision.
        rows: The indices of the entries of a right-hand side that the loads cover.
        weights: The factors that multiply these entries before the projection.
        gains: Entry ``k`` estimates the squared size of the solution for a remainder of unit norm,
            after the first ``k`` loads have been projected out. There are ``count + 1`` entries.
        duals: Rows that turn the leading entries of a remainder into its effects.
    """

    loads: np.ndarray
    rows: Indices
    weights: Floats
    gains: Floats
    duals: np.ndarray


class Recalled(NamedTuple):
    """The result of projecting a block of right-hand sides on all stores.

    Attributes:
        coefficients: The coefficients of the loads, with shape (count, total capacity of the
            stores).
        misses: Marks the stores that leave too large a remainder of at least one right-hand side.
        effects: The effects of the remainder in each store that did not miss, with shape (stores,
            duals). They are computed only for a single right-hand side.
    """

    coefficients: Floats
    misses: Mask
    effects: Floats


class Stores:
    """A list of stores, all of which are empty at first."""

    def __init__(self, starts: Indices) -> None:
        """Take the index at which each store's coefficients start, followed by the total length."""
        self._starts, self._table = starts, np.zeros((len(starts) - 1, 19), dtype=np.int64)
        self._alive: list[list[Store]] = [[] for _ in self._table]

    def put(self, index: int, store: Store) -> None:
        """Set one store."""
        start, stop = self._starts[index : index + 2]
        count, size = store.loads.shape
        if count > stop - start or (len(store.rows), len(store.gains)) != (size, count + 1):
            raise ValueError("The arrays of a store do not fit each other.")
        rows, weights = store.rows, store.weights
        if np.iscomplexobj(store.loads):
            rows, weights = unroll(rows, 2), np.repeat(weights, 2)
        arrays = np.ascontiguousarray(rows, np.int32), contiguous(weights), contiguous(store.gains)
        self._alive[index].append(Store(store.loads, *arrays, store.duals))
        record = *describe(store.loads, start), *describe(store.duals), *map(native.address, arrays)
        self._table[index] = record
        del self._alive[index][:-1]

    def recall(
        self, b: Floats, fraction: float, limits: Floats | None = None, group: int = 0
    ) -> Recalled:
        """Project each store's loads out of each vector, in order, until the remainder is small.

        Args:
            b: The right-hand sides, (count, entries).
            fraction: A remainder is small if its norm is below this fraction of the norm of the
                store's part of ``b``.
            limits: One limit for each group of duals. A remainder is also small if the root mean
                square of each group's effects is within the group's limit, and the estimated size
                of the remainder's solution is below the first limit.
            group: The number of duals in a group. With zero, the duals are not read.
        """
        b, table, size = contiguous(b), self._table, len(self._table)
        limits = np.zeros(0) if limits is None else limits
        found = Recalled(
            np.zeros((len(b), self._starts[-1]), b.dtype),
            np.zeros(size, dtype=bool),
            np.zeros((size, group * len(limits)), b.dtype),
        )
        parts = parts_of(b)
        for blocks in (table[:, :8], table[:, 8:]):
            require_parts(blocks, b)
        if group and (len(b) != 1 or (table[:, 10] > found.effects.shape[1]).any()):
            raise ValueError("Effects are for one vector, and need a limit for each group.")
        native.call(
            "recall",
            *(
                table,
                size,
                len(b),
                b,
                parts * b.shape[1],
                found.coefficients,
                parts * self._starts[-1],
            ),
            *(found.misses, found.effects, parts * found.effects.shape[1], group),
            np.append(fraction, limits) ** 2,
            np.empty(table[:, 3].max(initial=0)),
        )
        return found

"""Projecting right-hand sides on many small sets of orthonormal loads, in one call of a kernel."""

from typing import NamedTuple

import numpy as np

from . import native
from .linalg import unroll
from .products import contiguous, describe, parts_of, require_parts
from .types import Floats, Indices, Mask


class Store(NamedTuple):
    """One such set.

    Attributes:
        loads: The orthonormal loads, (count, rows), in single or double precision.
        rows: The entries of a right-hand side that they are for.
        weights: What multiplies those entries first.
        gains: For each number of loads taken out, from none to all, the squared size of the
            solution for a remainder of unit norm.
        duals: Rows that turn the leading entries of a remainder into its effects.
    """

    loads: np.ndarray
    rows: Indices
    weights: Floats
    gains: Floats
    duals: np.ndarray


class Recalled(NamedTuple):
    """What the stores know of some right-hand sides.

    Attributes:
        coefficients: Those of the loads, (count, places for loads).
        misses: The stores that leave too large a remainder of any.
        effects: Those of each other store's remainder, (stores, duals), for one right-hand side.
    """

    coefficients: Floats
    misses: Mask
    effects: Floats


class Stores:
    """A list of stores, which starts with empty ones."""

    def __init__(self, starts: Indices) -> None:
        """Take where each store's coefficients start, and where the last one's end."""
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
        """Take the loads out of each vector in turn, until a store's remainder is small.

        Args:
            b: The right-hand sides, (count, entries).
            fraction: A remainder is small if it is at most this fraction of the store's part of b.
            limits: It is also small if the root mean square of each ``group`` of its effects is
                below that group's limit, and its solution below the first limit.
            group: How many duals make a group. Zero leaves the duals unread.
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

"""A sparse tensor ``T[p, a, b]``: the derivative of a matrix's entry ``(a, b)`` by parameter ``p``.

The kernels take *tables*, which have a row for each dof and a column for each function. A table's
width is a multiple of :data:`RUN`, and its type is the tensor's. Nothing here is collective.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import native
from .._backend.types import Floats, Indices

RUN = 8
"""The number of columns that a kernel processes at a time."""


def as_table(columns: np.ndarray, dtype: Any) -> Floats:
    """Pad ``columns`` with columns of zeros, until the width is a multiple of :data:`RUN`."""
    rows, width = columns.shape
    if not width % RUN:
        return np.ascontiguousarray(columns, dtype)
    table = np.zeros((rows, width + -width % RUN), dtype)
    table[:, :width] = columns
    return table


@dataclass(frozen=True, eq=False)
class Tensor:
    """The sparse tensor ``T[p, a, b]``, stored in strips.

    A *strip* holds the entries of one parameter ``p`` and one row ``a``. All indices have 32 bits.

    Attributes:
        firsts: The first strip of each parameter, followed by the number of strips.
        rows: The row ``a`` of each strip.
        starts: The first entry of each strip, followed by the number of entries.
        columns: The column ``b`` of each entry.
        values: The value of each entry.
    """

    firsts: Indices
    rows: Indices
    starts: Indices
    columns: Indices
    values: Floats

    @classmethod
    def of_pairs(cls, rows: Indices, columns: Indices, dtype: Any) -> "Tensor":
        """The tensor in which parameter ``p`` has a one at ``(rows[p], columns[p])``."""
        steps = np.arange(len(rows) + 1, dtype=np.int32)
        return cls(steps, rows, steps, columns, np.ones(len(rows), dtype))

    def __len__(self) -> int:
        return len(self.firsts) - 1

    def _call(self, name: str, x: Floats, other: Floats, out: Floats) -> Floats:
        arrays = self.firsts, self.rows, self.starts, self.columns, self.values
        native.call(name, len(self), *arrays, x.itemsize // 8, x.shape[1], x, other, out)
        return out

    def apply(self, weights: Floats, x: Floats, size: int) -> Floats:
        """Multiply the table ``x`` by ``sum(weights[p] * T[p])``, a matrix with ``size`` rows."""
        weights = np.ascontiguousarray(weights, x.dtype)
        return self._call("tensor_apply", x, weights, np.zeros((size, x.shape[1]), x.dtype))

    def pair(self, y: Floats, x: Floats) -> Floats:
        """Compute ``y[:, j] . T[p] x[:, j]`` for two tables, with shape (parameters, columns)."""
        return self._call("tensor_pair", x, y, np.empty((len(self), x.shape[1]), x.dtype))

    def pair_sum(self, y: Floats, x: Floats) -> Floats:
        """The sum of :meth:`pair` over the columns, with an entry for each parameter."""
        return self._call("tensor_sum", x, y, np.zeros(len(self), x.dtype))

    def sensitivities(self, x: Floats) -> Floats:
        """For each column of ``x``, the norm of ``T x`` over all parameters and rows.

        This is the typical norm of :meth:`pair` if ``y`` consists of random signs.
        """
        squares = self._call("tensor_gains", x, x, np.zeros((x.shape[1], x.itemsize // 8)))
        return np.sqrt(squares.sum(axis=1))

    @cached_property
    def norm(self) -> float:
        """The Frobenius norm of the tensor, which is the typical sensitivity of random signs."""
        return float(np.linalg.norm(self.values))

    def transposed(self, size: int) -> "Tensor":
        """The tensor of the transposed matrices ``T[p]``, or this tensor if all are symmetric.

        The matrices have ``size`` columns. A parameter with entries in column ``b`` must also have
        a strip for row ``b``.
        """
        y, x = np.random.default_rng(0).random((2, size, RUN)).astype(self.values.dtype)
        if np.linalg.norm(self.pair(y, x) - self.pair(x, y)) <= 1e-13 * self.norm:
            return self
        offsets = size * np.repeat(np.arange(len(self)), np.diff(self.firsts))
        keys, counts = offsets + self.rows, np.diff(self.starts)
        order = np.argsort(keys)
        strips = order[
            np.searchsorted(keys, np.repeat(offsets, counts) + self.columns, sorter=order)
        ]
        moved = np.argsort(strips, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(strips, minlength=len(keys)))).astype(np.int32)
        columns = np.repeat(self.rows, counts)[moved]
        return Tensor(self.firsts, self.rows, starts, columns, self.values[moved])

"""From coefficients and particular solutions on patches to one global vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._backend.types import Floats, Indices
from ..coupling.interface import Interface
from ..offline.local import LocalProblem
from ..offline.response import Particular

# From this many vectors on, dofs are taken in strips this wide, whose values stay in the cache.
_MANY, _STRIP = 8, 2**13


@dataclass(frozen=True)
class _Strip:
    """A range of the window's dofs, and how to fill it.

    Attributes:
        dofs: The range.
        pieces: Each is a patch, a range of its own dofs, and their place in a scratch row.
        shared: The range of the shared dofs. In the row they follow the pieces, and then a zero.
        order: The place of each dof in the row.
    """

    dofs: slice
    pieces: list[tuple[int, slice, slice]]
    shared: slice
    order: Indices


class Expansion:
    """Joins local solutions, averaging them at shared dofs.

    Products are written patch after patch into scratch rows, which one pass then puts in order.
    That is several times faster than scattering each patch to its dofs.
    """

    def __init__(self, interface: Interface, problems: Mapping[int, LocalProblem]) -> None:
        self._interface, self._halo, self._problems = interface, interface.window.halo, problems
        self._strips: dict[int, list[_Strip]] = {}  # by their width
        self.refresh()

    def refresh(self) -> None:
        """Read the interface's averaging weights again."""
        shared, weights = ([np.empty(0, dtype=np.intp)] for _ in range(2))
        for patch, local in self._problems.items():
            shared.append(local.dofs[local.num_own :])
            shares = self._interface.shares[self._interface.slices[patch]]
            weights.append(shares[local.skin.positions >= local.num_own])
        self._shared, row = np.unique(np.concatenate(shared), return_inverse=True)
        entries, shape = (row, np.arange(len(row))), (len(self._shared), len(row))
        self._average = sp.csc_matrix((np.concatenate(weights), entries), shape)

    def _cut(self, width: int) -> list[_Strip]:
        runs: dict[int, list[tuple[int, slice]]] = {}
        for patch, local in self._problems.items():
            strip = local.dofs[: local.num_own] // width
            edges = np.flatnonzero(np.diff(strip, prepend=-1, append=-1)).tolist()
            for start, stop in pairwise(edges):
                runs.setdefault(strip[start], []).append((patch, slice(start, stop)))
        strips = []
        for first in range(0, self._halo.size, width):
            dofs = slice(first, min(first + width, self._halo.size))
            order = np.full(dofs.stop - first, -1)
            pieces, used = [], 0
            for patch, part in runs.get(first // width, []):
                start, used = used, used + part.stop - part.start
                order[self._problems[patch].dofs[part] - first] = np.arange(start, used)
                pieces.append((patch, part, slice(start, used)))
            low, high = np.searchsorted(self._shared, [first, dofs.stop])
            order[self._shared[low:high] - first] = used + np.arange(high - low)
            order[order < 0] = used + high - low
            strips.append(_Strip(dofs, pieces, slice(low, high), order))
        return strips

    def _averages(
        self,
        terms: Mapping[int, tuple[Floats, Floats]],
        particular: Mapping[int, Particular],
        count: int,
    ) -> Floats:
        """This rank's part of the solutions at shared dofs, (shared dofs, count)."""
        values, stop = np.empty((self._average.shape[1], count)), 0
        for patch, local in self._problems.items():
            (coefficients, functions), size = terms[patch], len(local.dofs) - local.num_own
            start, stop = stop, stop + size
            np.matmul(functions[:, local.num_own :].T, coefficients.T, out=values[start:stop])
            if patch in particular:
                skin = particular[patch].skin
                values[start:stop] += skin[:, skin.shape[1] - size :].T
        return np.asarray(self._average @ values)

    def __call__(
        self,
        terms: Mapping[int, tuple[Floats, Floats]],
        particular: Mapping[int, Particular],
        x: Floats,
    ) -> None:
        """Fill ``x``, (count, owned dofs), from (coefficients, functions) by patch. Collective."""
        count, size = len(x), self._halo.size
        width = _STRIP if count >= _MANY else max(size, 1)
        if width not in self._strips:
            self._strips[width] = self._cut(width)
        view = x if size == x.shape[1] else np.empty((count, size))
        averages, scratch = self._averages(terms, particular, count), np.empty((count, width + 8))
        for strip in self._strips[width]:
            used = 0
            for patch, part, place in strip.pieces:
                (coefficients, functions), used = terms[patch], place.stop
                values = np.matmul(coefficients, functions[:, part], out=scratch[:, place])
                if patch in particular:
                    particular[patch].add_to(values, part)
            shared = averages[strip.shared]
            scratch[:, used : used + len(shared)] = shared.T
            scratch[:, used + len(shared)] = 0
            for row, vector in zip(scratch, view[:, strip.dofs], strict=True):
                row.take(strip.order, out=vector, mode="clip")
        owned = self._halo.reduce(view)
        if view is not x:
            x[:] = owned

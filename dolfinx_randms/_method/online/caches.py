"""The caches, in which each patch keeps orthonormal loads and their solutions to save local solves.

A load and its solution are called a *pair*. A new load is projected on the kept loads. The patch
drops the remainder if it is small, and otherwise solves for it and keeps the new pair. The product
of a dropped remainder with the duals gives the error that dropping it causes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..._backend.linalg import take
from ..._backend.parallel import anywhere, collective, reduce_number
from ..._backend.products import Blocks
from ..._backend.stores import Recalled, Store, Stores
from ..._backend.types import Floats, Indices
from ..constants import (
    CACHE_ERROR_SHARE,
    LINEAR_CACHE_ERROR,
    MAX_CACHED_LOADS,
    MAX_RESPONSES,
    NUM_PROBES,
    ROUND_VECTORS,
)
from ..coupling.interface import Links
from ..offline.bases import Bases, LocalSpace
from ..offline.responses import completed, no_responses, remember
from ..offline.solutions import SINGLE_ERROR, Solutions, in_single, is_single, units_of
from .expansion import Functions, Layer

DualsAt = Callable[[LocalSpace, Indices], np.ndarray]
"""A function that returns the duals at some positions among a patch's dofs, as
(probes, positions)."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a patch whose loads a cache stores.

    Attributes:
        unknowns: The positions of the rows among the patch's unknowns. The rows that lie inside the
            patch's interface come first.
        inside: The positions of these leading rows among the patch's dofs.
        dofs: The rows in window numbering.
        weights: The reciprocal of each row's diagonal entry.
    """

    unknowns: Indices
    inside: Indices
    dofs: Indices
    weights: Floats


def _capacity(bases: Bases) -> int:
    """Return how many pairs each patch may add to each of its two caches. Collective.

    The pairs and the duals must fit into the memory budget on every rank.
    """
    patches = [space.patch for space in bases.ordered]
    pair = 8 * sum(len(p.unknowns) + 2 * (len(p.dofs) + len(p.skin.positions)) for p in patches)
    duals = 8 * NUM_PROBES * sum(len(patch.dofs) for patch in patches)
    capacity = min((bases.solvers.budget - duals) / max(pair, 1), MAX_CACHED_LOADS)
    return max(0, int(reduce_number(bases.window.comm, capacity, MPI.MIN)))


class Cache:
    """The pairs that a rank's patches keep, either for their inlets or for all their other rows.

    The caches are the only part of a model that changes in place. Patches are listed in the order
    of ``Bases.ordered``.

    Attributes:
        capacity: The number of pairs that a patch may add to the pairs from the offline stage.
        expected: The last solution's size of each kind, divided by the largest entry of its load.
            It predicts the size of the next solution.
        error_budget: The fraction of the tolerances that may be spent on dropped remainders.
    """

    def __init__(
        self, bases: Bases, links: Links, at_inlets: bool, known: Mapping[int, Solutions]
    ) -> None:
        """Start each patch from its ``known`` pairs, or else its stored responses. Collective."""
        self._comm, self.capacity, self.expected = bases.window.comm, _capacity(bases), np.zeros(1)
        self.error_budget = CACHE_ERROR_SHARE
        self._rows: list[Rows] = []
        self._first: list[Solutions] = []
        self._pairs: list[Solutions] = []
        self._numbers = [space.patch.number for space in bases.ordered]
        sizes = []
        for space in bases.ordered:
            rows, first = _start(bases, space, at_inlets)
            pairs, count = known.get(space.patch.number, first), len(rows.dofs)
            few = at_inlets and count <= MAX_RESPONSES
            sizes.append(count if few else min(len(first) + self.capacity, count))
            self._rows.append(rows)
            self._first.append(first)
            self._pairs.append(pairs if len(pairs) <= sizes[-1] else first)
        single = anywhere(self._comm, any(is_single(first.data) for first in self._first))
        # The relative rounding error in the kept loads.
        self._rounding = 4 * SINGLE_ERROR if single else LINEAR_CACHE_ERROR
        self._starts = starts = np.cumsum([0, *sizes])
        self._ranges = [slice(*starts[i : i + 2]) for i in range(len(self._rows))]
        self._functions = Functions(self._pairs, self._ranges, starts[-1])
        skins = (links.own[space.patch.number].start for space in bases.ordered)
        blocks = zip((pairs.traces for pairs in self._pairs), starts[:-1], skins, strict=True)
        self._traces = Blocks(blocks, (starts[-1], links.halo.owned.stop - links.halo.owned.start))
        self._stores, self._duals = Stores(starts), [np.empty((0, 0))] * len(self._rows)
        self._duals_in_use: object = None
        # The patches whose entries in the kernels' tables are out of date.
        self._outdated = set(range(len(self._rows)))

    def learned(self) -> dict[int, Solutions]:
        """Return the pairs of each patch that has added any, by patch number. Not collective."""
        listed = zip(self._numbers, self._pairs, self._first, strict=True)
        return {patch: pairs for patch, pairs, first in listed if pairs is not first}

    def _update_tables(self) -> None:
        """Update the kernels' tables. If this is interrupted, the next call does the rest."""
        for i in sorted(self._outdated):
            rows, pairs = self._rows[i], self._pairs[i]
            # The solution for a remainder is assumed to be as large as the largest solution for the
            # kept loads that are not yet projected out, or as the last solution if none is left.
            gains = pairs.squares
            gains = np.maximum.accumulate(
                np.append(gains, gains[-1] if len(gains) else np.inf)[::-1]
            )
            self._stores.put(
                i, Store(pairs.data, rows.dofs, rows.weights, gains[::-1], self._duals[i])
            )
            self._functions.replace(i, pairs)
            self._traces.replace(i, pairs.traces)
        self._outdated.clear()

    def set_duals(self, bases: Bases, duals: object, at: DualsAt) -> None:
        """Store the duals at the cache's rows, unless the last call has done so. Not collective."""
        if duals is self._duals_in_use:
            return
        self._duals_in_use = None
        for i, (space, rows) in enumerate(zip(bases.ordered, self._rows, strict=True)):
            if len(rows.inside):
                found = at(space, rows.inside) / rows.weights[: len(rows.inside)]
                self._outdated.add(i)
                single = is_single(space.basis.functions.values)
                self._duals[i] = np.ascontiguousarray(in_single(found) if single else found)
        self._duals_in_use = duals

    def recall(self, view: Floats, limits: Floats | None = None) -> Recalled:
        """Project right-hand sides in window numbering on the kept loads. Not collective.

        Without ``limits``, a patch counts as a miss unless its remainder is as small as rounding.
        With ``limits``, which give the error of each kind that one patch may cause, a larger
        remainder may be dropped. See ``Stores.recall``.
        """
        self._update_tables()
        if limits is None:
            return self._stores.recall(view, LINEAR_CACHE_ERROR)
        return self._stores.recall(view, self._rounding, limits, NUM_PROBES)

    def take_misses(self, recalled: Recalled) -> Indices:
        """Zero the coefficients of the patches that missed, and return the places of these patches.

        The caller has to solve for their whole loads. Not collective.
        """
        missed = np.flatnonzero(recalled.misses)
        for i in missed:
            recalled.coefficients[:, self._ranges[i]] = 0
        return missed

    def learn(self, bases: Bases, view: Floats, recalled: Recalled) -> None:
        """Solve for one vector's remainder on the patches that missed, and keep the new pairs.

        Collective. ``recalled`` is updated to include the new pairs. A patch whose cache is full
        first goes back to the pairs from the offline stage.
        """
        with collective(self._comm):
            for i in np.flatnonzero(recalled.misses).tolist():
                rows, pairs = self._rows[i], self._pairs[i]
                known = recalled.coefficients[0, self._ranges[i]]
                if len(pairs) == len(known):
                    # If the loads span all rows, the remainder is only rounding.
                    if len(pairs) == len(rows.dofs):
                        continue
                    pairs = self._first[i]
                    known[len(pairs) :] = 0
                load, extra_rows = take(view, rows.dofs) * rows.weights, len(known) - len(pairs) - 1
                rest = Blocks.of(pairs.data).combine(-known[None, : len(pairs)], load.copy())
                unit = rest / units_of(load)
                pairs = remember(bases, bases.ordered[i], pairs, unit, rows.unknowns, extra_rows)
                # The patch has by now spent more on single solves than one block solve for all its
                # remaining responses would cost.
                if (
                    len(known) == len(rows.dofs)
                    and len(pairs) > len(self._first[i]) + ROUND_VECTORS
                ):
                    pairs = completed(bases, bases.ordered[i], pairs, rows.unknowns)
                self._outdated.add(i)
                self._pairs[i] = pairs
                known[: len(pairs)] += Blocks.of(pairs.data).project(rest, conjugate=True)[0]
        recalled.effects[recalled.misses], recalled.misses[:] = 0, False
        self._update_tables()

    def layer(self, recalled: Recalled, skins: Floats) -> Layer:
        """Return the recalled solutions as a layer, and add their traces to ``skins``.

        Not collective.
        """
        self._traces.combine(recalled.coefficients, skins)
        return Layer.of(self._functions, recalled.coefficients)


def _start(bases: Bases, space: LocalSpace, at_inlets: bool) -> tuple[Rows, Solutions]:
    """Return a patch's inlets or its other rows, and the offline stage's pairs for these rows."""
    patch, functions = space.patch, space.basis.functions
    unknowns = inside = np.arange(0)
    if len(patch.inlet_rows) or not at_inlets:
        unknowns, inside = patch.load_rows(at_inlets)
    dofs = patch.unknowns[unknowns]
    rows = Rows(unknowns, inside, dofs, 1 / bases.window.diagonal[dofs])
    if at_inlets and space.basis.responses:
        return rows, space.basis.responses
    dtype = bases.window.dtype if at_inlets else functions.values.dtype
    return rows, no_responses(space, len(dofs), dtype)

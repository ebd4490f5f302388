"""Patches that keep orthonormal loads with their solutions, to spare later solves.

New loads are projected on the kept ones. The remainder is dropped where it is small, and solved for
where it is not. What a dropped one does to the error is its product with the duals.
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
"""Gives the duals at some positions among a patch's dofs, (probes, positions)."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a patch that a cache is for.

    Attributes:
        unknowns: They, led by those inside the interface.
        inside: Where those stand among the patch's dofs.
        dofs: The rows in window numbering.
        weights: The reciprocal of their diagonal.
    """

    unknowns: Indices
    inside: Indices
    dofs: Indices
    weights: Floats


def _capacity(bases: Bases) -> int:
    """How many pairs of both kinds fit into the budget on every patch, with the duals."""
    patches = [space.patch for space in bases.ordered]
    pair = 8 * sum(len(p.unknowns) + 2 * (len(p.dofs) + len(p.skin.positions)) for p in patches)
    duals = 8 * NUM_PROBES * sum(len(patch.dofs) for patch in patches)
    capacity = min((bases.solvers.budget - duals) / max(pair, 1), MAX_CACHED_LOADS)
    return max(0, int(reduce_number(bases.window.comm, capacity, MPI.MIN)))


class Cache:
    """What a rank's patches keep for their inlets, or for all their other rows.

    This is the only part of a model that changes. Patches are in the order of ``Bases.ordered``.

    Attributes:
        capacity: How many pairs a patch may add to those from the offline stage.
        expected: The last solution's size of each kind, over its largest load.
        error_budget: The fraction of the tolerances that remainders may spend.
    """

    def __init__(
        self, bases: Bases, links: Links, at_inlets: bool, known: Mapping[int, Solutions]
    ) -> None:
        """Start from the stored responses, or from what is ``known`` on a patch. Collective."""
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
        self._rounding = (
            4 * SINGLE_ERROR if single else LINEAR_CACHE_ERROR
        )  # in the loads that are kept
        self._starts = starts = np.cumsum([0, *sizes])
        self._ranges = [slice(*starts[i : i + 2]) for i in range(len(self._rows))]
        self._functions = Functions(self._pairs, self._ranges, starts[-1])
        skins = (links.own[space.patch.number].start for space in bases.ordered)
        blocks = zip((pairs.traces for pairs in self._pairs), starts[:-1], skins, strict=True)
        self._traces = Blocks(blocks, (starts[-1], links.halo.owned.stop - links.halo.owned.start))
        self._stores, self._duals = Stores(starts), [np.empty((0, 0))] * len(self._rows)
        self._duals_in_use: object = None
        self._behind = set(range(len(self._rows)))  # the patches that the tables do not describe

    def learned(self) -> dict[int, Solutions]:
        """The pairs of each patch that has added some. Not collective."""
        listed = zip(self._numbers, self._pairs, self._first, strict=True)
        return {patch: pairs for patch, pairs, first in listed if pairs is not first}

    def _publish(self) -> None:
        """Bring the tables up to date. After an interruption, the next call does the rest."""
        for i in sorted(self._behind):
            rows, pairs = self._rows[i], self._pairs[i]
            # A remainder is taken to act as the next load does, or the last if there is none.
            gains = pairs.squares
            gains = np.maximum.accumulate(
                np.append(gains, gains[-1] if len(gains) else np.inf)[::-1]
            )
            self._stores.put(
                i, Store(pairs.data, rows.dofs, rows.weights, gains[::-1], self._duals[i])
            )
            self._functions.replace(i, pairs)
            self._traces.replace(i, pairs.traces)
        self._behind.clear()

    def set_duals(self, bases: Bases, duals: object, at: DualsAt) -> None:
        """Take the duals, unless they are those of the last call. Not collective."""
        if duals is self._duals_in_use:
            return
        self._duals_in_use = None
        for i, (space, rows) in enumerate(zip(bases.ordered, self._rows, strict=True)):
            if len(rows.inside):
                found = at(space, rows.inside) / rows.weights[: len(rows.inside)]
                self._behind.add(i)
                single = is_single(space.basis.functions.values)
                self._duals[i] = np.ascontiguousarray(in_single(found) if single else found)
        self._duals_in_use = duals

    def recall(self, view: Floats, limits: Floats | None = None) -> Recalled:
        """As ``Stores.recall``, for vectors in window numbering. Not collective."""
        self._publish()
        if limits is None:
            return self._stores.recall(view, LINEAR_CACHE_ERROR)
        return self._stores.recall(view, self._rounding, limits, NUM_PROBES)

    def take_misses(self, recalled: Recalled) -> Indices:
        """Take the lacking patches out of what was recalled, and return them. Not collective."""
        lacking = np.flatnonzero(recalled.misses)
        for i in lacking:
            recalled.coefficients[:, self._ranges[i]] = 0
        return lacking

    def learn(self, bases: Bases, view: Floats, recalled: Recalled) -> None:
        """Let the lacking patches solve for one vector's remainder, and keep it. Collective."""
        with collective(self._comm):
            for i in np.flatnonzero(recalled.misses).tolist():
                rows, pairs = self._rows[i], self._pairs[i]
                known = recalled.coefficients[0, self._ranges[i]]
                if len(pairs) == len(known):
                    if len(pairs) == len(rows.dofs):  # what they leave is rounding
                        continue
                    pairs = self._first[i]
                    known[len(pairs) :] = 0
                load, extra_rows = take(view, rows.dofs) * rows.weights, len(known) - len(pairs) - 1
                rest = Blocks.of(pairs.data).combine(-known[None, : len(pairs)], load.copy())
                unit = rest / units_of(load)
                pairs = remember(bases, bases.ordered[i], pairs, unit, rows.unknowns, extra_rows)
                # By now the rest of its responses, in one block, cost less than these have.
                if (
                    len(known) == len(rows.dofs)
                    and len(pairs) > len(self._first[i]) + ROUND_VECTORS
                ):
                    pairs = completed(bases, bases.ordered[i], pairs, rows.unknowns)
                self._behind.add(i)
                self._pairs[i] = pairs
                known[: len(pairs)] += Blocks.of(pairs.data).project(rest, conjugate=True)[0]
        recalled.effects[recalled.misses], recalled.misses[:] = 0, False
        self._publish()

    def layer(self, recalled: Recalled, skins: Floats) -> Layer:
        """The solutions for what was recalled, which are added to ``skins``. Not collective."""
        self._traces.combine(recalled.coefficients, skins)
        return Layer.of(self._functions, recalled.coefficients)


def _start(bases: Bases, space: LocalSpace, at_inlets: bool) -> tuple[Rows, Solutions]:
    """A patch's rows of one kind, and the pairs that the offline stage has left for them."""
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

"""Patches that remember their solutions for earlier loads.

A patch keeps orthonormal loads with their particular solutions. New loads are projected on those.
The remainder is dropped where its effect on the solution is small, and solved for and kept where it
is not. The effect is known before any solve: it is the remainder's product with the duals.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend import native, products
from ..._backend.parallel import anywhere, collective, ratio, reduce_array, reduce_number
from ..._backend.types import Floats, Mask
from ..cycle import Loads, Online, Particular
from ..offline.bases import LocalSpace
from ..offline.duals import Probes, mean_squares
from ..offline.solutions import EPSILON, SINGLE_ERROR, fits_single
from ..settings import Settings
from .expansion import Functions, Layer

_MOST_PAIRS = 64  # on a patch, for sources and again for boundary data
_THRESHOLDS = 2.0 ** -np.arange(12)  # the effects above which to solve, in units of the allowance
# A remainder in the buffer leaves a misfit with the neighbours, of which the coupling mends most.
_MISFIT = 0.02
# The duals are most of what a query reads, so each stands for the next too. The allowance has room.
_STEP = 2


class Pairs(NamedTuple):
    """A patch's orthonormal loads, their solutions, those on the skin, and rounding errors."""

    loads: np.ndarray
    solutions: np.ndarray
    skins: Floats
    noise: Floats


class Store:
    """What one patch remembers of the loads in some of its rows. Not collective.

    Attributes:
        rows: Those rows among the unknowns. The first ``len(positions)`` are the patch's own.
        positions: Where those stand among the patch's dofs.
        dofs: The rows in window numbering.
        count: How many pairs are kept.
        duals: The adjoint solutions of the whole problem in the own rows, once they are known.
        spread: The mean square of the local part of those, for values and flux.
    """

    def __init__(self, space: LocalSpace, at_inlets: bool, capacity: int) -> None:
        self.space, patch = space, space.patch
        mine = np.full(len(patch.unknowns) + 1, not at_inlets)
        mine[patch.inlet_rows], mine[-1] = at_inlets, False
        rows = np.minimum(patch.restriction, len(patch.unknowns))
        own = mine[rows]
        own[patch.skin.positions[patch.skin.interface]] = False
        self.positions = np.flatnonzero(own)
        mine[rows[own]] = False
        self.rows = np.append(rows[own], np.flatnonzero(mine)).astype(np.int32)
        self.dofs = patch.unknowns[self.rows]
        # Untouched rows of these arrays take no memory.
        dtype = space.basis.functions.values.dtype
        self.loads = np.empty((capacity, len(self.rows)), dtype)
        self.solutions = np.empty((capacity, len(patch.dofs)), dtype)
        self.skins = np.empty((capacity, len(patch.skin.positions)))
        self.noise, self.count = np.zeros((2, capacity)), 0
        self.duals: np.ndarray | None = None
        self.spread: Floats = np.zeros(2)
        self._coarse: Floats | float = 0.0  # the coefficients of the basis functions in the duals

    def pairs(self) -> Pairs:
        """What is kept."""
        kept = slice(self.count)
        return Pairs(self.loads[kept], self.solutions[kept], self.skins[kept], self.noise[:, kept])

    def restore(self, pairs: Pairs) -> None:
        """Keep as many of some pairs as there is room for."""
        self.count = min(len(pairs.loads), len(self.loads))
        self.solutions = np.empty(self.solutions.shape, pairs.solutions.dtype)
        for own, given in zip(self.pairs(), pairs, strict=True):
            own[:] = given[: own.shape[0], : own.shape[1]]

    def learn(self, online: Online, load: Floats, known: Floats) -> None:
        """Solve for what the coefficients ``known`` leave of a load, and add its own to them."""
        if self.count == len(self.loads):
            self.count, known[:] = 0, 0
        kept = self.loads[: self.count].astype(float, copy=False)
        rest = load - known[: self.count] @ kept
        again = kept @ rest
        rest -= again @ kept
        known[: self.count] += again
        if not (size := np.linalg.norm(rest)):
            return
        i, patch = self.count, self.space.patch
        self.loads[i] = rest / size
        solution = online.solvers.solve(self.space, self.loads[i : i + 1], self.rows)
        if self.solutions.dtype != float and not fits_single(solution):
            self.solutions = np.concatenate(
                [self.solutions[:i], np.empty_like(self.solutions[i:], float)]
            )
        self.solutions[i], self.skins[i] = solution[0], solution[0, patch.skin.positions]
        unit = SINGLE_ERROR if self.loads.dtype != float else EPSILON
        self.noise[0, i] = np.sum((solution - self.solutions[i]) ** 2)
        self.noise[1, i] = np.sum((unit * rest / size / online.window.diagonal[self.dofs]) ** 2)
        known[i], self.count = size, i + 1

    def find_duals(self, online: Online, probes: Probes | None, coarse: Floats) -> None:
        """Solve for the duals if they are not there, and give them these coarse coefficients."""
        space, duals = self.space, self.duals
        if duals is None:
            assert probes
            loads = probes.on(space.patch.unknowns)[::_STEP]
            duals = online.solvers.solve(space, loads, None, self.positions, transpose=True)
            self.spread = mean_squares(duals.T.repeat(_STEP, axis=1)).sum(axis=0) / max(
                len(self.positions), 1
            )
        functions = space.basis.functions.values.take(self.positions, axis=1)
        duals = duals + (coarse - self._coarse) @ functions
        dtype = self.loads.dtype if fits_single(duals) else float
        # One call sets both, so that no interruption can part them.
        vars(self).update(duals=np.ascontiguousarray(duals, dtype), _coarse=coarse)


@dataclass(frozen=True, eq=False)
class _Tables:
    """The stores as a query reads them. The same coefficients serve the first three.

    Attributes:
        spreads: Those of the stores, (stores, 2).
        blind: Which have no duals yet.
        scratch: Has room for the rows of any.
    """

    recall: np.ndarray
    skins: products.Blocks
    functions: Functions
    spreads: Floats
    blind: Mask
    scratch: Floats


class _Shelf:
    """The stores of all patches for one kind of rows. Every method is collective."""

    def __init__(self, online: Online, stores: dict[int, Store], capacity: int) -> None:
        self.stores, self._online, self._capacity = stores, online, capacity
        self._list = list(stores.values())
        self._places = [i for i, s in enumerate(online.spaces) if s.patch.number in stores]
        self._rows = [self._describe(i) for i in range(len(self._list))]
        # The stores that have pairs, and those whose duals fit the coarse problem.
        self._filled = {i for i, store in enumerate(self._list) if store.count}
        self._current: set[int] = set()
        self._changed: set[int] = set()  # those that ``_rows`` does not describe
        self._tables: _Tables | None = None

    def _describe(self, i: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        store, source = self._list[i], i * self._capacity
        duals = products.describe(store.loads[:0] if store.duals is None else store.duals)
        recall = (*products.describe(store.loads[: store.count], source), *duals)
        solutions = products.describe(store.solutions[: store.count], source)
        return (*recall, native.address(store.dofs)), solutions

    def _changing(self, indices: Iterable[int]) -> Iterable[tuple[int, Store]]:
        """Yield stores to change. They are marked first, in case of an interruption."""
        for i in indices:
            self._tables = None
            self._changed.add(i)
            self._filled.add(i)
            yield i, self._list[i]

    def _read_tables(self) -> _Tables:
        if self._tables is None:
            for i in self._changed:
                self._rows[i] = self._describe(i)
            self._changed.clear()
            online, size = self._online, len(self._list) * self._capacity
            skins = products.Blocks(
                (
                    (
                        s.skins[: s.count],
                        i * self._capacity,
                        online.links.own[s.space.patch.number].start,
                    )
                    for i, s in enumerate(self._list)
                ),
                (size, online.couplings.space.traces.shape[1]),
            )
            functions = Functions(
                products.table(row for _, row in self._rows),
                np.searchsorted(self._places, np.arange(len(online.spaces) + 1)).astype(np.int64),
                np.repeat(self._places, self._capacity).astype(np.intp),
                np.hstack([np.empty((2, 0)), *(store.noise for store in self._list)]),
                self._list,
            )
            self._tables = _Tables(
                products.table(row for row, _ in self._rows),
                skins,
                functions,
                np.reshape([store.spread for store in self._list], (-1, 2)),
                np.array([store.duals is None for store in self._list], dtype=bool),
                np.empty(max((len(store.dofs) for store in self._list), default=0)),
            )
        return self._tables

    def prepare(self, settings: Settings, coarse: Floats) -> None:
        """Bring the duals of all stores with pairs up to date with their coarse coefficients."""
        online = self._online
        behind = sorted(self._filled - self._current)
        if not anywhere(online.comm, behind):
            return
        new = [self._list[i].space.patch.number for i in behind if self._list[i].duals is None]
        probes = Probes(online.window, settings, new) if anywhere(online.comm, new) else None
        with collective(online.comm):
            for i, store in self._changing(behind):
                part = online.couplings.space.own[store.space.patch.number]
                store.find_duals(online, probes, coarse[::_STEP, part])
                self._current.add(i)

    def _choose(self, squares: Floats, effects: Floats, allowance: Floats) -> np.ndarray:
        """Which stores must solve, so that the others' effects add up to the allowance at most."""
        tables = self._read_tables()
        sizes = mean_squares(effects) + _MISFIT**2 * tables.spreads * squares[:, None]
        shares = ratio(sizes, allowance**2).max(axis=1)
        shares[tables.blind & (squares > 0)] = np.inf
        skipped = shares <= _THRESHOLDS[:, None] ** 2
        sums = reduce_array(self._online.comm, skipped @ np.hstack([sizes, effects]))
        fits = (np.maximum(sums[:, :2], mean_squares(sums[:, 2:])) <= allowance**2).all(axis=1)
        return ~skipped[fits.argmax()] if fits.any() else squares > 0

    def answer(
        self, b: Floats, skins: Floats, allowance: Floats, probes: int
    ) -> tuple[Layer, Floats]:
        """Add the solution for one vector to its skins. Returns it, and the dropped effects."""
        online, count = self._online, len(self._list)
        known, squares, effects = (
            np.zeros((count, n)) for n in (self._capacity, 1, probes // _STEP)
        )
        tables = self._read_tables()
        results = known, squares, effects, effects.shape[1], tables.scratch
        native.call("recall", tables.recall, count, b, *results)
        effects = effects.repeat(_STEP, axis=1)
        chosen = self._choose(squares[:, 0], effects, allowance)
        with collective(online.comm):
            for i, store in self._changing(np.flatnonzero(chosen).tolist()):
                store.learn(online, b[store.dofs], known[i])
        tables, known = self._read_tables(), known.reshape(1, -1)
        tables.skins.combine(known, skins)
        return Layer(tables.functions, known), effects[~chosen].sum(axis=0)


class Memory:
    """The remembered sources of a rank's patches, and boundary data where no response is stored.

    Every method is collective.
    """

    def __init__(
        self, online: Online, settings: Settings, coarse: Floats, old: "Memory | None" = None
    ) -> None:
        """Take the duals' coarse coefficients, and from ``old`` what unchanged patches know."""
        self._online, self._settings, self._coarse = online, settings, coarse
        self._shelves: dict[bool, _Shelf] = {}  # for inlets and for the bulk
        self._inherited: dict[bool, dict[int, Store]] = {}
        if old:
            self._inherited = old._inherited | {k: s.stores for k, s in old._shelves.items()}
        unstored = online.unstored
        self._spaces: dict[bool, Sequence[LocalSpace]] = {True: unstored, False: online.spaces}
        self._at_inlets = anywhere(online.comm, unstored)
        self.capacity: int = old.capacity if old else self._find_capacity()

    def _find_capacity(self) -> int:
        """How many pairs on every patch fit into this rank's share of memory, with the duals."""
        patches = [space.patch for spaces in self._spaces.values() for space in spaces]
        pair = 8 * sum(len(p.unknowns) + len(p.dofs) + len(p.skin.positions) for p in patches)
        duals = 8 * len(self._coarse) // _STEP * sum(len(patch.dofs) for patch in patches)
        room = (self._online.solvers.budget - duals) / max(pair, 1)
        return max(0, int(reduce_number(self._online.comm, min(room, _MOST_PAIRS), MPI.MIN)))

    def _shelf(self, at_inlets: bool) -> _Shelf:
        if at_inlets not in self._shelves:
            old, stores = self._inherited.pop(at_inlets, {}), {}
            for space in self._spaces[at_inlets]:
                store = old.get(space.patch.number)
                fits = store is not None and store.space is space
                stores[space.patch.number] = (
                    store if store and fits else Store(space, at_inlets, self.capacity)
                )
            self._shelves[at_inlets] = _Shelf(self._online, stores, self.capacity)
        return self._shelves[at_inlets]

    def pairs(self, patch: int) -> dict[bool, Pairs]:
        """What a patch remembers of its inlets (``True``) and of its bulk. Not collective."""
        space = self._online.bases.spaces[patch]
        shelves = self._inherited | {kind: shelf.stores for kind, shelf in self._shelves.items()}
        stores = {kind: stores[patch] for kind, stores in shelves.items() if patch in stores}
        return {kind: s.pairs() for kind, s in stores.items() if s.space is space and s.count}

    def restore(self, pairs: Mapping[int, Mapping[bool, Pairs]]) -> None:
        """Start from what :meth:`pairs` gave for each patch. Not collective."""
        for patch, kinds in pairs.items():
            for at_inlets, kept in kinds.items():
                store = Store(self._online.bases.spaces[patch], at_inlets, self.capacity)
                store.restore(kept)
                self._inherited.setdefault(at_inlets, {})[patch] = store

    def particular(self, loads: Loads, allowance: Floats) -> tuple[Particular, Floats]:
        """The particular solution for one vector, from memory as far as an allowance lets.

        Args:
            loads: The right-hand side.
            allowance: The errors of values and of flux that dropped remainders may cause.

        Returns:
            The solution, and what the probes see of those errors.
        """
        online, dropped = self._online, np.zeros(len(self._coarse))
        kinds = [True] * self._at_inlets + [False] * loads.in_bulk
        if not kinds or not self.capacity:
            return online.particular(loads, online.solve_locally(loads)), dropped
        skins, layers = online.new_skins(1), []
        for shelf in map(self._shelf, kinds):
            shelf.prepare(self._settings, self._coarse)
            layer, effects = shelf.answer(
                loads.view[0], skins, allowance / len(kinds), len(dropped)
            )
            layers.append(layer)
            dropped += effects
        return online.complete(loads, layers, skins), reduce_array(online.comm, dropped)

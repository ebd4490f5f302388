"""Solving for many fields, a block at a time, and compressing each block at once."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from .._backend import resources
from .._backend.parallel import norms, ratio, reduce_array, reduce_number
from .._backend.types import Floats, Indices
from .._method.accuracy.control import stiffest_place
from .._method.accuracy.iteration import Iteration
from .._method.constants import ROUND_VECTORS
from .._method.offline.solutions import EPSILON
from .compression import Compressed
from .fields import Fields, Watch
from .tensors import as_table
from .tiles import Tiling

_FINEST = 100 * EPSILON  # of a field's values on a tile: the functions cannot hold it any better
_FASTEST = 0.1  # the least that a step is taken to leave of an error, whatever the last one did
_TRIM = 3  # trimming lets only the worst field on a tile reach its level, and so may aim higher
HUGE = 1e100
"""Stands for infinity wherever that would meet a zero."""


class Sweeper:
    """The fields of the sources, of the sensors, or of both if those are the same. Collective.

    Args:
        iteration: Solves for them.
        columns: Their loads, (owned dofs, fields).
        tiling: The tiles.
        sides: Holds 0 if they are the sources' fields, and 1 if they are the sensors'.
        watch: Takes the readings of the sources' fields, if those are wanted.

    Attributes:
        compressed: The fields on each tile.
        gains: Theirs, (fields, tiles).
        errors: Their largest errors, (fields, tiles).
        exhausted: Which fields no further sweep could improve.
        place: Where the matrix has lost its digits, if that has exhausted some.
    """

    def __init__(
        self,
        iteration: Iteration,
        columns: sp.csr_matrix,
        tiling: Tiling,
        sides: Sequence[int],
        watch: Watch | None = None,
    ) -> None:
        self._iteration, self._columns, self._tiling = iteration, columns.tocsc(), tiling
        self._comm, self._watch, tiles = iteration.cycle.comm, watch, tiling.tiles
        self._of_sensors = 0 not in sides
        self._tensors = [
            {tile.tensor.transposed(len(tile.dofs)) if side else tile.tensor for side in sides}
            for tile in tiles
        ]
        self._dofs = np.concatenate([np.arange(0), *(tile.dofs for tile in tiles)])
        self._starts = np.cumsum([0, *(len(tile.dofs) for tile in tiles)])[:-1]
        self._num_tiles, count = reduce_number(self._comm, len(tiles)), columns.shape[1]
        self.gains, self.errors, self._levels = np.zeros((3, count, len(tiles)))
        self.exhausted, self._noise = np.zeros(count, bool), np.empty((0, 0))
        self.place: list[float] | None = None
        self.forget()

    def forget(self) -> None:
        """Drop the compressed fields."""
        count, dtype = len(self.gains), self._tiling.dtype
        self.compressed = [Compressed(len(tile.dofs), count, dtype) for tile in self._tiling.tiles]
        self.errors[:] = HUGE

    def _blocks(self, chosen: Indices) -> Iterator[Indices]:
        blocks = (
            np.split(chosen, range(2 * ROUND_VECTORS, len(chosen), 2 * ROUND_VECTORS))
            if len(chosen)
            else []
        )
        wanted = self._iteration.cycle.settings.progress
        resources.release_memory()
        yield from resources.progress(blocks, "Fields", "block", self._comm, wanted)
        for each in self.compressed:
            each.pack()

    def _fields(self, block: Indices, start: Floats | None = None) -> Fields:
        return Fields(self._iteration, self._columns[:, block].tocsr(), np.eye(len(block)), start)

    def _view(self, x: Floats) -> Floats:
        return self._tiling.dofs.gather(self._iteration.system.in_like_units(x, self._of_sensors))

    def _largest(self, x: Floats) -> Floats:
        """The largest magnitude of each owned vector on each tile."""
        rows = (np.abs(row).take(self._dofs) for row in self._view(x))
        return np.array([np.maximum.reduceat(row, self._starts) for row in rows])

    def _compress(self, block: Indices, x: Floats, allowed: Floats) -> Floats:
        """Take some fields, at least roughly and within the errors allowed. Give those made."""
        table, errors = as_table(self._view(x).T, self._tiling.dtype), self.errors[block]
        for t, (tile, tensors) in enumerate(zip(self._tiling.tiles, self._tensors, strict=True)):
            values = table.take(tile.dofs, axis=0)
            gains = np.max([tensor.gains(values) for tensor in tensors], axis=0)[: len(block)]
            self.gains[block, t], values = gains, values[:, : len(block)]
            peaks = np.abs(values).max(axis=0)
            # A field with this gain changes by about so much from one dof to the next.
            level = np.minimum(
                gains / tile.tensor.norm if tile.tensor.norm else peaks / 10, allowed[:, t]
            )
            level = np.maximum(level, _FINEST * peaks + np.finfo(float).tiny)
            self._levels[block, t] = level
            errors[:, t] = self.compressed[t].add(block, values, peaks, level) + EPSILON * peaks
        return errors

    def first_sweep(self) -> None:
        """Take one step for each field, compress it roughly, and sample the noise of them all."""
        envelope = np.zeros((1, self._columns.shape[0]))
        for block in self._blocks(np.arange(len(self.gains))):
            step = next((fields := self._fields(block)).refinements)
            self._compress(block, fields.x, self.errors[block])
            if self._watch:
                self._watch.note(block, fields.x, step, first=True)
            for row, size in zip(fields.x, norms(self._comm, fields.x), strict=True):
                np.maximum(envelope, np.abs(row) / (size or 1), out=envelope)
        # No field of unit norm is above the envelope, and so none has more noise than that has.
        self._noise = self._iteration.rounding(envelope.astype(self._iteration.cycle.window.dtype))

    def excesses(self, importances: Floats, errors: Floats) -> Floats:
        """The norm of each field's weighted errors."""
        terms = np.minimum(np.minimum(importances, HUGE) * np.minimum(errors, HUGE), HUGE)
        return np.sqrt(reduce_array(self._comm, np.sum(terms**2, axis=1)))

    def _shares(self, changes: Floats, earlier: Floats) -> Floats:
        """The share of each field's last change that is taken to be left as its error.

        That is the root of the slowest fall that is known: the fall of the field's own changes, if
        it had ``earlier`` ones, and the contraction that the rounds have measured.
        """
        rate = self._iteration.contraction
        falls = np.where(earlier > 0, np.maximum(ratio(changes, earlier), rate or 0), rate or 1)
        return np.clip(np.sqrt(falls), _FASTEST, 1)

    def _iterate(self, block: Indices, importances: Floats) -> tuple[Fields, Floats]:
        """Improve each field until it has spent at most half of its share, and give the errors."""
        whole = fields = self._fields(block)
        step, errors = next(fields.refinements), np.zeros(importances.shape)
        if not self._iteration.cycle.settings.tol:
            return whole, errors
        active, last = np.arange(len(block)), np.zeros(len(block))
        if self._watch:
            self._watch.note(block, fields.x, step, first=True)
        while len(active):
            changes = fields.x.copy()
            step = next(fields.refinements)
            changes = self._largest(np.subtract(changes, fields.x, out=changes))
            changes *= np.where(changes == 0, 0, step.factor)
            excesses = self.excesses(importances[active], changes)
            shares = self._shares(excesses, last[active])
            errors[active], last[active] = changes * shares[:, None], excesses
            short = ~(self.excesses(importances[active], errors[active]) <= 1 / 2)
            if self._watch:
                short |= self._watch.note(block[active], fields.x, step)
            if step.stalled or not short.all():
                if fields is not whole:
                    whole.x[active] = fields.x
                active = active[short := short & (not step.stalled)]
                fields = self._fields(block[active], fields.x[short])
        return whole, errors

    def _add_noise(self, block: Indices, x: Floats, errors: Floats, importances: Floats) -> None:
        """Noise from rounding may stand still from step to step, and so not show in the changes."""
        iteration = self._iteration
        factors = np.minimum(iteration.error_bound(norms(self._comm, x)), HUGE)
        if self._watch:
            self._watch.add_noise(block, self._noise, factors)
        most = np.outer(factors, self._largest(self._noise).max(axis=0))
        if self.excesses(importances, most).max() > 1 / 10:  # which is worth a cycle to look closer
            most[:] = 0
            for i, noise in enumerate(iteration.error_bound(self._largest(iteration.rounding(x)))):
                np.maximum(most[i % len(x)], noise, out=most[i % len(x)])
        np.maximum(errors, most, out=errors)

    def sweep(self, chosen: Indices, importances: Floats) -> None:
        """Solve for some fields, as accurately as their importances ask, and compress them."""
        cycle = self._iteration.cycle
        for block in self._blocks(chosen):
            fields, errors = self._iterate(block, weights := importances[block])
            if tol := cycle.settings.tol:
                self._add_noise(block, fields.x, errors, weights)
                self.exhausted[block] = ~(self.excesses(weights, errors) <= 1 / 2)
                if not self.place and self.exhausted[block].any() and fields.noise() > tol / 1e3:
                    self.place = stiffest_place(cycle.window, fields.x)
            allowed = ratio(1 / 2, weights * np.sqrt(self._num_tiles))
            self.errors[block] = np.minimum(errors + self._compress(block, fields.x, allowed), HUGE)

    def trim(self) -> None:
        """Drop the functions that the fields can do without, which adds to their errors."""
        for t, each in enumerate(self.compressed):
            self.errors[:, t] += each.trim(_TRIM * self._levels[:, t])

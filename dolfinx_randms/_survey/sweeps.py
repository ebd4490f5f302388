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
from .fields import Fields, ReadingMonitor
from .tensors import as_table
from .tiles import Tiling

# Compression cannot be more accurate than this fraction of a field's largest value on a tile.
_MIN_RELATIVE_ERROR = 100 * EPSILON
# At least this fraction of a step's change counts as error, however fast the changes have fallen.
_MIN_ERROR_FRACTION = 0.1
# Trimming may allow this many times the error of compression, because only the worst field on a
# tile reaches the allowed error.
_TRIM = 3
HUGE = 1e100
"""Stands for infinity wherever a product with zero would otherwise give NaN."""


class Sweeper:
    """Solves for the fields of the sources or of the sensors, and keeps them compressed on tiles.

    One sweeper serves both sides if their fields are the same. Every method is collective.

    Args:
        iteration: The iteration that solves for the fields.
        columns: The loads of the fields, with shape (owned dofs, fields).
        tiling: The tiles.
        sides: Contains 0 if these are the sources' fields, and 1 if they are the sensors' fields.
        monitor: Records the readings of the sources' fields, if readings are wanted.

    Attributes:
        compressed: The compressed fields on each tile.
        sensitivities: Each field's sensitivity on each tile (see ``targets``), (fields, tiles).
        errors: Each field's largest error on each tile, (fields, tiles).
        stalled: A mask of the fields that no further sweep could improve.
        place: The point where rounding in the matrix does most harm, if that has stalled a field.
    """

    def __init__(
        self,
        iteration: Iteration,
        columns: sp.csr_matrix,
        tiling: Tiling,
        sides: Sequence[int],
        monitor: ReadingMonitor | None = None,
    ) -> None:
        self._iteration, self._columns, self._tiling = iteration, columns.tocsc(), tiling
        self._comm, self._monitor, tiles = iteration.cycle.comm, monitor, tiling.tiles
        self._of_sensors = 0 not in sides
        self._tensors = [
            {tile.tensor.transposed(len(tile.dofs)) if side else tile.tensor for side in sides}
            for tile in tiles
        ]
        self._dofs = np.concatenate([np.arange(0), *(tile.dofs for tile in tiles)])
        self._starts = np.cumsum([0, *(len(tile.dofs) for tile in tiles)])[:-1]
        self._num_tiles, count = reduce_number(self._comm, len(tiles)), columns.shape[1]
        self.sensitivities, self.errors, self._levels = np.zeros((3, count, len(tiles)))
        self.stalled, self._noise = np.zeros(count, bool), np.empty((0, 0))
        self.place: list[float] | None = None
        self.forget()

    def forget(self) -> None:
        """Drop the compressed fields."""
        count, dtype = len(self.sensitivities), self._tiling.dtype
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
        return self._tiling.dofs.gather(self._iteration.system.scaled_solution(x, self._of_sensors))

    def _largest(self, x: Floats) -> Floats:
        """The largest magnitude of each vector of ``x`` on each tile, (vectors, tiles)."""
        rows = (np.abs(row).take(self._dofs) for row in self._view(x))
        return np.array([np.maximum.reduceat(row, self._starts) for row in rows])

    def _compress(self, block: Indices, x: Floats, allowed: Floats) -> Floats:
        """Compress the fields ``x``, and return the error that this makes, (fields, tiles).

        The error aimed at on a tile is ``allowed``, or the field's typical change from one dof to
        the next if that is smaller.
        """
        table, errors = as_table(self._view(x).T, self._tiling.dtype), self.errors[block]
        for t, (tile, tensors) in enumerate(zip(self._tiling.tiles, self._tensors, strict=True)):
            values = table.take(tile.dofs, axis=0)
            sensitivities = np.max([tensor.sensitivities(values) for tensor in tensors], axis=0)[
                : len(block)
            ]
            self.sensitivities[block, t], values = sensitivities, values[:, : len(block)]
            peaks = np.abs(values).max(axis=0)
            # A field changes by about its sensitivity / norm from one dof to the next.
            level = np.minimum(
                sensitivities / tile.tensor.norm if tile.tensor.norm else peaks / 10, allowed[:, t]
            )
            level = np.maximum(level, _MIN_RELATIVE_ERROR * peaks + np.finfo(float).tiny)
            self._levels[block, t] = level
            errors[:, t] = self.compressed[t].add(block, values, peaks, level) + EPSILON * peaks
        return errors

    def first_sweep(self) -> None:
        """Take one step for each field, compress it coarsely, and sample the rounding noise."""
        envelope = np.zeros((1, self._columns.shape[0]))
        for block in self._blocks(np.arange(len(self.sensitivities))):
            step = next((fields := self._fields(block)).refinements)
            self._compress(block, fields.x, self.errors[block])
            if self._monitor:
                self._monitor.note(block, fields.x, step, first=True)
            for row, size in zip(fields.x, norms(self._comm, fields.x), strict=True):
                np.maximum(envelope, np.abs(row) / (size or 1), out=envelope)
        # The envelope bounds every normalised field, so its rounding noise bounds theirs.
        self._noise = self._iteration.rounding(envelope.astype(self._iteration.cycle.window.dtype))

    def excesses(self, error_weights: Floats, errors: Floats) -> Floats:
        """The norm over all tiles of each field's weighted errors. It should be at most one."""
        terms = np.minimum(np.minimum(error_weights, HUGE) * np.minimum(errors, HUGE), HUGE)
        return np.sqrt(reduce_array(self._comm, np.sum(terms**2, axis=1)))

    def _error_fractions(self, changes: Floats, earlier: Floats) -> Floats:
        """The fraction of each field's last change that is taken as its remaining error.

        Two rates of convergence may be known: the ratio of the field's ``changes`` to its
        ``earlier`` changes, and the contraction that the rounds have measured. The fraction is the
        square root of the slower rate.
        """
        rate = self._iteration.contraction
        rates = np.where(earlier > 0, np.maximum(ratio(changes, earlier), rate or 0), rate or 1)
        return np.clip(np.sqrt(rates), _MIN_ERROR_FRACTION, 1)

    def _iterate(self, block: Indices, error_weights: Floats) -> tuple[Fields, Floats]:
        """Refine each field to half of its allowed error, and return the fields and errors."""
        whole = fields = self._fields(block)
        step, errors = next(fields.refinements), np.zeros(error_weights.shape)
        if not self._iteration.cycle.settings.tol:
            return whole, errors
        active, last = np.arange(len(block)), np.zeros(len(block))
        if self._monitor:
            self._monitor.note(block, fields.x, step, first=True)
        while len(active):
            changes = fields.x.copy()
            step = next(fields.refinements)
            changes = self._largest(np.subtract(changes, fields.x, out=changes))
            changes *= np.where(changes == 0, 0, step.factor)
            excesses = self.excesses(error_weights[active], changes)
            fractions = self._error_fractions(excesses, last[active])
            errors[active], last[active] = changes * fractions[:, None], excesses
            short = ~(self.excesses(error_weights[active], errors[active]) <= 1 / 2)
            if self._monitor:
                short |= self._monitor.note(block[active], fields.x, step)
            if step.stalled or not short.all():
                if fields is not whole:
                    whole.x[active] = fields.x
                active = active[short := short & (not step.stalled)]
                fields = self._fields(block[active], fields.x[short])
        return whole, errors

    def _add_noise(self, block: Indices, x: Floats, errors: Floats, error_weights: Floats) -> None:
        """Raise ``errors`` to the level of the rounding noise, which the changes may not show.

        Rounding errors may be the same in every step, and then cancel in the changes.
        """
        iteration = self._iteration
        factors = np.minimum(iteration.error_bound(norms(self._comm, x)), HUGE)
        if self._monitor:
            self._monitor.add_noise(block, self._noise, factors)
        most = np.outer(factors, self._largest(self._noise).max(axis=0))
        # If this bound on the noise could matter, spend a cycle on a sharper estimate.
        if self.excesses(error_weights, most).max() > 1 / 10:
            most[:] = 0
            for i, noise in enumerate(iteration.error_bound(self._largest(iteration.rounding(x)))):
                np.maximum(most[i % len(x)], noise, out=most[i % len(x)])
        np.maximum(errors, most, out=errors)

    def sweep(self, chosen: Indices, error_weights: Floats) -> None:
        """Solve for the ``chosen`` fields as accurately as the weights ask, and compress them."""
        cycle = self._iteration.cycle
        for block in self._blocks(chosen):
            fields, errors = self._iterate(block, weights := error_weights[block])
            if tol := cycle.settings.tol:
                self._add_noise(block, fields.x, errors, weights)
                self.stalled[block] = ~(self.excesses(weights, errors) <= 1 / 2)
                if not self.place and self.stalled[block].any() and fields.noise() > tol / 1e3:
                    self.place = stiffest_place(cycle.window, fields.x)
            allowed = ratio(1 / 2, weights * np.sqrt(self._num_tiles))
            self.errors[block] = np.minimum(errors + self._compress(block, fields.x, allowed), HUGE)

    def trim(self) -> None:
        """Drop the functions that each tile can do without, and add the loss to ``errors``."""
        for t, each in enumerate(self.compressed):
            self.errors[:, t] += each.trim(_TRIM * self._levels[:, t])

"""The iteration ``x += M (b - A x)`` for a block of vectors, with Anderson's acceleration.

If the whole history is kept, this is GMRES on ``M A`` (Walker and Ni, SIAM J. Numer. Anal. 49,
2011). Unlike GMRES, each step computes its residual anew, so rounding errors cannot build up
unnoticed.

The change in a step is a measure of the error only if the cycle reacts to every error. If the
rounds have not shown this, the iteration measures it: a known random error goes through the same
cycles until it has vanished.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle as repeated
from itertools import islice
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend import linalg
from ..._backend.parallel import anywhere, norms, ratio, reduce_array
from ..._backend.products import count_nonzero
from ..._backend.types import Floats
from ..._layout.system import System
from ..constants import MAX_CYCLES, MAX_STALLED_STEPS, ROUND_VECTORS, VANISHED_NORM
from ..cycle import Cycle
from ..offline.solutions import EPSILON
from .probes import random_errors, random_signs

# The memory limit for each of the two arrays of past steps, as a number of entries on one rank.
_MAX_HISTORY_ENTRIES = 2**23
# A residual, divided by the diagonal, may be mere rounding if it is below this fraction of the
# solution.
_ROUNDING_RESIDUAL = 1e-11


@dataclass
class Progress:
    """A count of the steps since a size last fell below half of its best value."""

    best: float = np.inf
    stalled_steps: int = 0

    def record(self, size: float) -> int:
        """Record the latest size, and return the number of steps since the size last halved."""
        self.best, self.stalled_steps = (
            (size, 0) if size < self.best / 2 else (self.best, self.stalled_steps + 1)
        )
        return self.stalled_steps


class Refinement(NamedTuple):
    """The result of one halving of the errors of a block.

    Attributes:
        moved: The relative change of each vector.
        factor: The factor by which the remaining error may exceed that change. It is one unless the
            iteration has failed.
        stalled: Whether further halvings would be of no use.
    """

    moved: Floats
    factor: float
    stalled: bool


class _Anderson:
    """Anderson's acceleration, which combines past steps to minimise each vector's change."""

    def __init__(self, comm: MPI.Comm, x: Floats, depth: int) -> None:
        self._comm, self._depth, self._taken = comm, depth, 0
        self._moves, self._changes = (
            np.empty((len(x), depth, x.shape[1]), x.dtype) for _ in range(2)
        )
        self._gram = np.zeros((len(x), depth, depth), x.dtype)
        self._last: tuple[Floats, Floats] | None = None

    def accelerate(self, x: Floats, z: Floats) -> None:
        """Improve the solutions ``x``, to which the changes ``z`` have just been added."""
        if not self._depth:
            return
        last, self._last = self._last, (x.copy(), z)
        if last is None:
            return
        count, slot = len(x), self._taken % self._depth
        self._taken += 1
        used = slice(count), slice(min(self._taken, self._depth))
        moves, changes, gram = self._moves[used], self._changes[used], self._gram[(*used, used[1])]
        np.subtract(x, last[0][:count], out=moves[:, slot])
        np.subtract(z, last[1][:count], out=changes[:, slot])
        sums = [
            [(past @ v.conj()).conj() for v in (past[slot], now)]
            for past, now in zip(changes, z, strict=True)
        ]
        products, wanted = reduce_array(self._comm, np.array(sums)).swapaxes(0, 1)
        gram[:, :, slot], gram[:, slot] = products, products.conj()
        for vector, past, matrix, right in zip(x, moves, gram, wanted, strict=True):
            sizes = np.sqrt(matrix.diagonal().real)
            sizes[~(sizes > 0)] = np.inf
            scaled = matrix / sizes / sizes[:, None]
            if np.isfinite(scaled).all():
                vector -= np.linalg.lstsq(scaled, right / sizes, 1e-13)[0] / sizes @ past


@dataclass(eq=False)
class Iteration:
    """The iteration for one system, on blocks of owned vectors. All methods are collective.

    Attributes:
        cycle: The preconditioner, which may have been made for an earlier matrix.
        system: The system to solve.
        transpose: Whether to solve with the transposed matrix.
        gain: The error after a step is at most this factor times the step's change. The gain is
            infinite until the rounds or a known error have measured it.
        contraction: The largest fraction of an error that a cycle leaves, if rounds have measured
            it.
        cycles: The number of cycles applied so far.
        at_rounding: Whether the last residual was so small that it may be mere rounding.
        low_precision: Whether the local solves may substitute in single precision. It is switched
            off once a step fails to halve the change.
    """

    cycle: Cycle
    system: System
    transpose: bool = False
    gain: float = np.inf
    contraction: float | None = None
    cycles: int = 0
    at_rounding: bool = False
    low_precision: bool = True

    def residual(self, b: Floats, x: Floats, out: Floats | None = None) -> Floats:
        """Return ``b - A x``, for which ``out`` may be used as storage.

        If ``b`` has fewer rows than ``x``, the missing right-hand sides are zero.
        """
        if anywhere(self.cycle.comm, count_nonzero(x)):
            r = linalg.as_type(linalg.multiply(self.system.A, x, self.transpose, out), x.dtype)
        else:
            r = np.zeros(x.shape, x.dtype)
        np.subtract(b, r[: len(b)], out=r[: len(b)])
        r[len(b) :] *= -1
        return r

    def _precondition(self, r: Floats) -> Floats:
        """Return ``M r``, which may overwrite ``r``.

        A real cycle is applied separately to the real and imaginary parts of complex vectors.
        """
        cycle, self.cycles = self.cycle, self.cycles + 1
        if r.dtype == cycle.window.dtype:
            return cycle.galerkin(r, self.transpose, r, self.low_precision)
        parts = linalg.in_parts(cycle.comm, r, cycle.window.dtype)
        return sum((u * cycle.galerkin(p, self.transpose) for u, p in parts), np.zeros_like(r))

    def _signs(self, count: int, key: int) -> np.ndarray:
        window = self.cycle.window
        return random_signs(window, window.owned, self.cycle.settings.seed + key, count)

    def run(
        self,
        b: Floats,
        x: Floats,
        is_done: Callable[[Floats], bool],
        max_cycles: float = MAX_CYCLES,
    ) -> bool:
        """Iterate on ``x`` until ``is_done`` returns true, and return whether it did.

        Args:
            b: The right-hand sides, with shape (count, owned dofs).
            x: The initial guesses, which are improved in place.
            is_done: The stopping test. It receives the change of the last step, which has already
                been added to ``x``.
            max_cycles: The largest number of cycles to apply.
        """
        comm, window, count = self.cycle.comm, self.cycle.window, len(x)
        # While the gain is unknown, a known random error is iterated as the block's last vector.
        seed = self.cycle.settings.seed + 101
        block = np.vstack([x, random_errors(window, seed, 1)]) if self.gain == np.inf else x
        size = len(block) * self.system.A.getSize()[0] // comm.size
        depth = np.clip(_MAX_HISTORY_ENTRIES // size, 0, 100)
        # A cycle that may not contract depends on the acceleration. Its history therefore gets at
        # least as many vectors as two blocks of a round, whatever the memory limit.
        min_depth = max(2 * ROUND_VECTORS // len(block), MAX_STALLED_STEPS)
        depth = max(depth, min_depth) if self.gain > 1 else depth * (depth >= MAX_STALLED_STEPS)
        history, progress, gain = _Anderson(comm, block, depth), Progress(), 1.0
        z = None
        for cycles_left in reversed(range(int(max_cycles))):
            # The history refers to the last change ``z``, so ``z`` is reused only without a
            # history.
            r = self.residual(b, block, None if depth else z)
            # The residual can be mere rounding only if the changes have stopped falling.
            self.at_rounding = bool(progress.stalled_steps) and len(block) == count
            if self.at_rounding:
                left = norms(comm, r / window.diagonal[window.halo.owned])
                self.at_rounding = bool((left <= _ROUNDING_RESIDUAL * norms(comm, block)).all())
            block += (z := self._precondition(r))
            changes = norms(comm, z)
            size = float(np.linalg.norm(ratio(changes, norms(comm, block))[:count]))
            if block is not x:
                x[:], size = block[:count], norms(comm, block[count:])[0]
                before, gain = gain, max(gain, float(ratio(size, changes[-1])))
                # If the rest of the known error decays much more slowly than all its earlier parts,
                # the cycle hides an error. The measurement then goes on, however small that rest
                # is.
                if size <= VANISHED_NORM and gain <= 2 * before:
                    self.gain, block, z, progress, size = gain, x, z[:count], Progress(), np.inf
            if is_done(z[:count]):
                return True
            if not progress.record(size) < (
                MAX_STALLED_STEPS if self.at_rounding else MAX_CYCLES // 5
            ):
                break
            self.low_precision &= not progress.stalled_steps
            if changes.max() > 1e100:  # the squares of the next step would overflow
                break
            if cycles_left:  # otherwise x must stay the vector that is_done has seen
                history.accelerate(block, z)
        return False

    def refinements(self, loads: Callable[[], Floats], x: Floats) -> Iterator[Refinement]:
        """Halve the errors of ``x`` repeatedly, and yield after each halving, without end.

        A halving changes ``x`` by more than the error that remains. So a caller can bound the error
        of a quantity computed from ``x`` by the last change of that quantity.

        Args:
            loads: A function that returns the right-hand sides, which may improve between halvings.
            x: The initial guesses, which are improved in place.
        """
        comm, progress, stalled = self.cycle.comm, Progress(), False
        while True:
            moved, excess = self._halve(loads(), x)
            moved = ratio(moved, norms(comm, x))
            self.low_precision &= not progress.record(float(np.linalg.norm(moved)))
            stalled |= not excess <= 1 or progress.stalled_steps >= MAX_STALLED_STEPS
            yield Refinement(moved, max(excess, 1), stalled)

    def _halve(self, b: Floats, x: Floats) -> tuple[Floats, float]:
        comm, start, found = self.cycle.comm, None if self.gain <= 1 else x.copy(), list[Any]()

        def is_done(z: Floats) -> bool:
            changes = norms(comm, z)
            moved = changes if start is None else norms(comm, x - start)
            found[:] = moved, float(ratio(self.error_bound(changes), moved).max())
            return found[1] <= 1

        self.run(b, x, is_done)
        return found[0], found[1]

    def error_bound(self, changes: Floats) -> Floats:
        """Return bounds on the errors that remain after a step with changes of the given sizes."""
        return np.where(changes == 0, 0, self.gain) * changes

    def rounding(self, x: Floats) -> Floats:
        """Return random samples of the error that double precision leaves in the solutions ``x``.

        There is one sample for each solution, and the solutions are repeated to give at least four
        samples.

        The matrix and each residual are rounded by a fraction of their largest terms. An iteration
        that has reached this noise sometimes makes a small change by chance, so its changes do not
        show the size of the noise.
        """
        window = self.cycle.window
        r = np.abs(np.array(list(islice(repeated(x), max(len(x), 4))))).astype(x.dtype)
        terms: Floats | int = window.diagonal[window.halo.owned]
        # The size given to a constraint's row is not the size of any of its terms, so the terms are
        # measured by a product with the matrix.
        if self.system.sizes:
            r, terms = np.abs(self.residual(r[:0], r * self._signs(len(r), 103))).astype(x.dtype), 1
        r *= EPSILON / 2 * terms
        r *= self._signs(len(r), 102)
        return self._precondition(r)

"""The one iteration: ``x += M (b - A x)`` for a block of vectors, with Anderson's acceleration.

With all its history that is GMRES on ``M A`` (Walker and Ni, SIAM J. Numer. Anal. 49, 2011). But
each step starts from a fresh residual, and so no rounding error builds up unseen.

A step's change stands for the error only if the cycle hides no error. That is measured and never
assumed: a known random error goes through the same cycles until it has died.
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
from .probes import random_signs

_HISTORY = 2**23  # numbers on a rank, in each of the two arrays of past steps
_EXACT = 1e-11  # a scaled residual below this fraction of the solution may be mere rounding


@dataclass
class Progress:
    """Counts the steps since a size last fell to half of its best."""

    best: float = np.inf
    idle: int = 0

    def note(self, size: float) -> int:
        """Take the latest size, and return that count."""
        self.best, self.idle = (size, 0) if size < self.best / 2 else (self.best, self.idle + 1)
        return self.idle


class Refinement(NamedTuple):
    """One halving of the errors of a block.

    Attributes:
        moved: The relative change of each vector.
        factor: By how much the error may exceed that change all the same. It is one unless the
            iteration has failed.
        stalled: Whether further halvings are of no use.
    """

    moved: Floats
    factor: float
    stalled: bool


class _Anderson:
    """The differences between past steps, with which each vector's change is made smallest."""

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
    """Improves blocks of owned vectors that solve one system. All is collective.

    Attributes:
        cycle: The preconditioner, which may have been made for an earlier matrix.
        system: The system.
        transpose: Whether to solve with the transposed matrix.
        gain: The error after a step is at most its change times this. It is infinite until the
            rounds or a known error have shown it.
        contraction: The largest share of an error that a cycle leaves, if rounds have measured it.
        cycles: How many have been spent.
        at_rounding: Whether the last residual was so small that it may be mere rounding.
        low_precision: Whether blocks may be substituted in single precision, until a step fails.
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
        """``b - A x``, perhaps in ``out``. The block ``b`` may lack the last vectors of zeros."""
        if anywhere(self.cycle.comm, count_nonzero(x)):
            r = linalg.as_type(linalg.multiply(self.system.A, x, self.transpose, out), x.dtype)
        else:
            r = np.zeros(x.shape, x.dtype)
        np.subtract(b, r[: len(b)], out=r[: len(b)])
        r[len(b) :] *= -1
        return r

    def _precondition(self, r: Floats) -> Floats:
        """``M r``, which may overwrite ``r``. A real cycle takes complex vectors in two parts."""
        cycle, self.cycles = self.cycle, self.cycles + 1
        if r.dtype == cycle.window.dtype:
            return cycle.galerkin(r, self.transpose, r, self.low_precision)
        parts = linalg.in_parts(cycle.comm, r, cycle.window.dtype)
        return sum((u * cycle.galerkin(p, self.transpose) for u, p in parts), np.zeros_like(r))

    def _signs(self, count: int, key: int) -> np.ndarray:
        window = self.cycle.window
        return random_signs(window, window.owned, self.cycle.settings.seed + key, count)

    def run(
        self, b: Floats, x: Floats, is_done: Callable[[Floats], bool], most: float = MAX_CYCLES
    ) -> bool:
        """Improve ``x`` until a test passes, and say whether it has.

        Args:
            b: The right-hand sides.
            x: Their solutions so far, which change in place.
            is_done: Takes the change of the last step, which ``x`` includes.
            most: How many cycles may be spent.
        """
        comm, window, count = self.cycle.comm, self.cycle.window, len(x)
        # The known error is the last vector of the block, for as long as it lives.
        block = np.vstack([x, self._signs(1, 101)]) if self.gain == np.inf else x
        size = len(block) * self.system.A.getSize()[0] // comm.size
        depth = np.clip(_HISTORY // size, 0, 100)
        # A cycle that may not contract needs its history, and gets that of a round's two blocks.
        least = max(2 * ROUND_VECTORS // len(block), MAX_STALLED_STEPS)
        depth = max(depth, least) if self.gain > 1 else depth * (depth >= MAX_STALLED_STEPS)
        history, progress, gain = _Anderson(comm, block, depth), Progress(), 1.0
        z = None
        for _ in range(int(most)):
            r = self.residual(b, block, None if depth else z)  # a history keeps the last change
            # A residual can be mere rounding only where the changes have ceased to fall.
            self.at_rounding = bool(progress.idle) and len(block) == count
            if self.at_rounding:
                left = norms(comm, r / window.diagonal[window.halo.owned])
                self.at_rounding = bool((left <= _EXACT * norms(comm, block)).all())
            block += (z := self._precondition(r))
            changes = norms(comm, z)
            size = float(np.linalg.norm(ratio(changes, norms(comm, block))[:count]))
            if block is not x:
                x[:], size = block[:count], norms(comm, block[count:])[0]
                before, gain = gain, max(gain, float(ratio(size, changes[-1])))
                # A remnant that is slower than all before it is a hidden error, however small.
                if size <= VANISHED_NORM and gain <= 2 * before:
                    self.gain, block, z, progress, size = gain, x, z[:count], Progress(), np.inf
            if is_done(z[:count]):
                return True
            if not progress.note(size) < (
                MAX_STALLED_STEPS if self.at_rounding else MAX_CYCLES // 5
            ):
                break
            self.low_precision &= not progress.idle
            if changes.max() > 1e100:  # the squares of the next step would overflow
                break
            history.accelerate(block, z)
        return False

    def refinements(self, loads: Callable[[], Floats], x: Floats) -> Iterator[Refinement]:
        """Halve the errors of ``x`` again and again, without end.

        So whatever a caller computes from ``x`` changes by more than its own error each time.

        Args:
            loads: Gives the right-hand sides, which may improve in between.
            x: Their solutions so far, which change in place.
        """
        comm, progress, stalled = self.cycle.comm, Progress(), False
        while True:
            moved, excess = self._halve(loads(), x)
            moved = ratio(moved, norms(comm, x))
            self.low_precision &= not progress.note(float(np.linalg.norm(moved)))
            stalled |= not excess <= 1 or progress.idle >= MAX_STALLED_STEPS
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
        """The errors that may be left after changes of some sizes."""
        return np.where(changes == 0, 0, self.gain) * changes

    def rounding(self, x: Floats) -> Floats:
        """Samples of the error that double precision leaves in solutions: one each, or four in all.

        The matrix and each residual are rounded by a fraction of their largest terms. An iteration
        that meets this noise now and then changes little by chance, and so cannot tell its size.
        """
        window = self.cycle.window
        r = np.abs(np.array(list(islice(repeated(x), max(len(x), 4))))).astype(x.dtype)
        terms: Floats | int = window.diagonal[window.halo.owned]
        if self.system.sizes:  # the size of a constraint's row is not that of any of its terms
            r, terms = np.abs(self.residual(r[:0], r * self._signs(len(r), 103))).astype(x.dtype), 1
        r *= EPSILON / 2 * terms
        r *= self._signs(len(r), 102)
        return self._precondition(r)

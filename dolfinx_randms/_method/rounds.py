"""The one learning loop: solve random global problems, and grow the bases from their errors.

A round has two kinds of vectors. Fresh ones solve data of the user's kind, and must meet a goal,
which is for whole fields or for the readings of a survey. Slow ones are errors that are carried
from round to round, as in the power method, and a cycle must shrink them. They find what the data
does not, as in adaptive multigrid (Brezina and others, SIAM J. Sci. Comput. 25, 2004).
"""

from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from .._backend import notices, resources
from .._backend.parallel import anywhere, norms, ratio, reduce_array
from .._backend.types import Floats
from .accuracy.probes import Probes, random_signs
from .constants import MAX_CONTRACTION, MAX_REDUCTION, MAX_STALLED_STEPS, ROUND_VECTORS
from .cycle import Cycle
from .offline.bases import Bases
from .offline.growth import Extension, grow
from .offline.precision import in_double

_MESSAGE = "Round %d, with %d functions: errors %.1e and %.1e, contraction %.1e"


@dataclass(frozen=True)
class Round:
    """What one round found, before it grew the bases.

    Attributes:
        num_coarse_dofs: The basis functions of all patches.
        estimated_error: The largest relative error of its random problems.
        estimated_flux_error: The same for the flux, if that is checked.
        contraction: The largest share of an error that a cycle left.
    """

    num_coarse_dofs: int
    estimated_error: float
    estimated_flux_error: float | None
    contraction: float


class RoundErrors(NamedTuple):
    """How the fresh vectors of a round stand to the goal.

    Attributes:
        errors: The largest relative error, and that of the flux if it is checked.
        excess: The factor by which the worst error is above its aim.
        wanted: The factor by which the bases should lower the error of each fresh vector. They
            do so even if the goal is met.
    """

    errors: Floats
    excess: float
    wanted: Floats


class Goal(Protocol):
    """What the rounds are for. All is collective."""

    def draw(self, cycle: Cycle, number: int, extra_rows: int) -> tuple[Cycle, Floats]:
        """The cycle for a round, and a block of its right-hand sides and ``extra_rows``."""

    def trial(
        self, cycle: Cycle, x: Floats, fresh: int, low_precision: bool
    ) -> dict[int, Extension]:
        """Solve for the leading rows, and run one more cycle on all, perhaps in ``low_precision``.

        That leaves the change of each vector in ``x``, which for a slow one is what is left of it.

        Returns:
            The solutions without loads that this second cycle has found on each patch.
        """

    def measure(self, cycle: Cycle, changes: Floats, contracts: bool) -> RoundErrors:
        """Judge the fresh vectors' changes. They show the errors only if the cycle contracts."""


class _SlowErrors:
    """The errors that the rounds carry. All is collective.

    Attributes:
        vectors: The errors, orthonormal, (count, owned dofs).
        rates: The share of each that the last cycle left.
        contracts: Whether the cycle is known to shrink every error.
    """

    def __init__(self, probes: Probes, contracts: bool) -> None:
        self._probes, self._number, self.contracts = probes, 0, contracts
        self.count = 0 if contracts else ROUND_VECTORS // 4
        self.vectors, self.rates, self._sizes = np.empty((0, 0)), np.zeros(0), np.zeros((0, 2))

    def _norms(self, cycle: Cycle, block: Floats) -> Floats:
        """A cycle moves errors from one field to another, so the fields count together."""
        return cycle.settings.over_fields(self._probes.norms(block), np.hypot)

    def put(self, cycle: Cycle, block: Floats) -> None:
        """Fill a block with the errors, and with white noise where they are too few."""
        window, known, self._number = cycle.window, len(self.vectors), self._number + 1
        if known:
            block[:known] = self.vectors
        if missing := len(block) - known:
            seed = cycle.settings.seed + self._number
            block[known:] = random_signs(window, window.owned, seed, missing)
        self._sizes = self._norms(cycle, block)

    def take(self, cycle: Cycle, block: Floats) -> None:
        """Keep what a cycle has left of them."""
        if not len(block):
            return
        self.rates = ratio(self._norms(cycle, block), self._sizes).max(axis=1)
        # White noise dies at once, so the first round says nothing of the slowest errors.
        self.contracts = bool(self._number > 1 and self.rates.max() <= MAX_CONTRACTION)
        # Gram-Schmidt keeps the vectors from all ending as the slowest one.
        vectors = self.vectors = self.vectors if self.vectors.shape == block.shape else block.copy()
        vectors[:] = block
        for i, vector in enumerate(vectors[:, None]):
            for _ in range(2 if i else 0):
                vector -= (
                    reduce_array(cycle.comm, vector.conj() @ vectors[:i].T).conj() @ vectors[:i]
                )
            vector /= norms(cycle.comm, vector)[0] or 1

    @property
    def wanted(self) -> Floats:
        """The factor by which the bases should lower each."""
        return (
            MAX_REDUCTION
            * (self.rates > MAX_CONTRACTION / 2)
            * (self.rates > MAX_CONTRACTION).any()
        )


class Learning(NamedTuple):
    """What the rounds have left.

    Attributes:
        cycle: The cycle with the grown bases. After a stall, it is that of the best round.
        rounds: The rounds.
        slow: Errors that the cycle is slow to remove.
        met: Whether the goal is met, by a cycle that contracts.
    """

    cycle: Cycle
    rounds: tuple[Round, ...]
    slow: Floats
    met: bool


def has_memory_to_grow(bases: Bases) -> bool:
    """Whether the bases of all ranks are within their share of the memory. Collective."""
    return not anywhere(bases.window.comm, bases.nbytes > bases.solvers.budget)


class _Record:
    """The rounds so far, and what they tell of the next.

    Attributes:
        rounds: The rounds.
        best: The bases of the round that came closest to the goal.
        excesses: By which factor each round since the last change of precision missed the goal.
        low_precision: Whether corrections may still be substituted in single precision.
    """

    def __init__(self, bases: Bases, earlier: tuple[Round, ...]) -> None:
        self.rounds, self.best, self.excesses, self.low_precision = (
            [*earlier],
            bases,
            list[float](),
            True,
        )
        self._known_rate = earlier[-1].contraction if earlier else 0.0

    def add(self, cycle: Cycle, verdict: RoundErrors, slow: _SlowErrors) -> bool:
        """Enter a round, and say whether it has met the goal."""
        size, (error, *fluxes) = cycle.couplings.space.size, verdict.errors.tolist()
        rate, before = float(slow.rates.max(initial=self._known_rate)), self.excesses[-1:]
        notices.log(cycle.comm, _MESSAGE, len(self.rounds), size, error, sum(fluxes), rate)
        self.rounds.append(Round(size, error, fluxes[0] if fluxes else None, rate))
        self.excesses.append(excess := max(verdict.excess, rate / MAX_CONTRACTION))
        if excess <= min(self.excesses):
            self.best = cycle.bases
        # Where a round has not gained, the noise of single precision may be the cause.
        if before and excess > max(1, before[0] / 1.5):
            self.low_precision = False
        return excess <= 1 and slow.contracts

    def has_stalled(self) -> bool:
        """Whether rounding, or a lack of room, keeps the rounds from their goal.

        Where the cycle contracts, each round should gain. Where it does not, many functions may be
        needed before any shows.
        """
        best, since = np.inf, 0
        for i, excess in enumerate(self.excesses):
            if excess < best / 2:
                best, since = excess, i
        rounds = self.rounds[since - len(self.excesses) :]
        idle = sum(
            new.contraction <= MAX_CONTRACTION or new.num_coarse_dofs < 1.01 * old.num_coarse_dofs
            for old, new in pairwise(rounds)
        )
        swollen = rounds[-1].num_coarse_dofs > 2 * MAX_STALLED_STEPS * rounds[0].num_coarse_dofs
        return idle >= MAX_STALLED_STEPS or swollen


def _run_round(
    cycle: Cycle, goal: Goal, slow: _SlowErrors, record: _Record
) -> tuple[Cycle, dict[int, Extension], RoundErrors]:
    """Solve for fresh vectors and slow ones. Return the cycle, what it lacks, and the verdict."""
    cycle, x = goal.draw(cycle, len(record.rounds), slow.count)
    fresh = len(x) - slow.count
    slow.put(cycle, x[fresh:])
    found = goal.trial(cycle, x, fresh, record.low_precision)
    slow.take(cycle, x[fresh:])
    return cycle, found, goal.measure(cycle, x[:fresh], slow.contracts)


def learn(
    cycle: Cycle,
    probes: Probes,
    goal: Goal,
    contracts: bool = False,
    earlier: tuple[Round, ...] = (),
) -> Learning:
    """Grow the bases until they meet a goal. Collective.

    Args:
        cycle: The cycle so far.
        probes: What measures errors.
        goal: The goal.
        contracts: Whether the cycle is known to shrink every error already.
        earlier: The rounds so far, which have shown that.
    """
    settings = cycle.settings
    slow, record = _SlowErrors(probes, contracts), _Record(cycle.bases, earlier)
    numbers = count(len(earlier))
    for number in resources.progress(numbers, "Rounds", "round", cycle.comm, settings.progress):
        cycle, found, verdict = _run_round(cycle, goal, slow, record)
        met, wanted = record.add(cycle, verdict, slow), np.append(verdict.wanted, slow.wanted)
        if not met and record.has_stalled():
            if not (doubled := in_double(record.best, factors=True)):
                break
            cycle, record.excesses = Cycle(doubled, settings), []
        elif wanted.any() and has_memory_to_grow(cycle.bases):
            cycle = cycle.with_bases(grow(cycle.bases, found, wanted, [settings.seed, 4, number]))
        if met:
            return Learning(cycle, tuple(record.rounds), slow.vectors, True)
        if verdict.excess <= 1 < slow.rates.max(initial=0) / MAX_CONTRACTION:  # only these are left
            slow.count = 3 * ROUND_VECTORS // 4
        del found
    return Learning(cycle.with_bases(record.best), tuple(record.rounds), slow.vectors, False)

"""The learning loop, which solves random global problems and grows the bases from their errors.

Each round works on a block with two sorts of vectors:

* *Fresh* vectors solve new random data that resembles the user's. They must meet a goal, which
  concerns either whole fields or the readings of a survey.

* *Slow* vectors are errors that are carried from round to round, as in the power method. A cycle
  must shrink them. They reveal the errors that the data does not excite, as in adaptive multigrid
  (Brezina and others, SIAM J. Sci. Comput. 25, 2004).
"""

from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from .._backend import notices, resources
from .._backend.parallel import anywhere, norms, ratio, reduce_array
from .._backend.types import Floats
from .accuracy.probes import Probes, random_errors
from .constants import MAX_CONTRACTION, MAX_REDUCTION, MAX_STALLED_STEPS, ROUND_VECTORS
from .cycle import Cycle
from .offline.bases import Bases
from .offline.growth import Extension, grow
from .offline.precision import in_double

_MESSAGE = "Round %d, with %d functions: errors %.1e and %.1e, contraction %.1e"


@dataclass(frozen=True)
class Round:
    """The measurements of one round, taken before that round grew the bases.

    Attributes:
        num_coarse_dofs: The number of basis functions on all patches together.
        estimated_error: The largest relative error among the round's random problems.
        estimated_flux_error: The largest relative error of their fluxes, or ``None`` if the flux is
            not checked.
        contraction: The largest fraction of an error that was left after one cycle.
    """

    num_coarse_dofs: int
    estimated_error: float
    estimated_flux_error: float | None
    contraction: float


class RoundErrors(NamedTuple):
    """How far the fresh vectors of a round are from the goal.

    Attributes:
        errors: The largest relative error of the values, followed by that of the flux if the flux
            is checked.
        excess: The worst error divided by its limit. The goal is met if this is at most one.
        wanted: For each fresh vector, the factor by which the growth of the bases should lower its
            error. If any factor is nonzero, the bases grow even if the goal is met.
    """

    errors: Floats
    excess: float
    wanted: Floats


class Goal(Protocol):
    """The data that the rounds solve for, and the accuracy that they must reach.

    All methods are collective.
    """

    def draw(self, cycle: Cycle, number: int, extra_rows: int) -> tuple[Cycle, Floats]:
        """Draw the right-hand sides of the round with the given number.

        Returns:
            The cycle to use in this round, and a block that holds the right-hand sides followed by
            ``extra_rows`` rows for the slow vectors.
        """

    def trial(
        self, cycle: Cycle, x: Floats, fresh: int, low_precision: bool
    ) -> dict[int, Extension]:
        """Solve for the fresh vectors, and then apply one more cycle to all vectors.

        Args:
            cycle: The cycle.
            x: The block, with ``fresh`` right-hand sides followed by the slow vectors. On return, a
                fresh row holds the change that the second cycle made to its solution, and a slow
                row holds the error that the cycle left.
            fresh: The number of fresh vectors.
            low_precision: Whether the second cycle may substitute in single precision.

        Returns:
            For each own patch, the solutions without loads that the second cycle computed there.
            The bases grow from these solutions.
        """

    def measure(self, cycle: Cycle, changes: Floats, contracts: bool) -> RoundErrors:
        """Compare the errors of the fresh vectors with the goal.

        ``changes`` are the fresh rows that :meth:`trial` left. They are a measure of the errors
        only if the cycle is known to shrink every error, which ``contracts`` says.
        """


class _SlowErrors:
    """The slow vectors, which are carried from round to round. All methods are collective.

    Attributes:
        vectors: The orthonormal errors, with shape (count, owned dofs).
        rates: The fraction of each error that the last cycle left.
        contracts: Whether the cycle is known to shrink every error.
        count: The number of slow vectors in the next round.
    """

    def __init__(self, probes: Probes, contracts: bool) -> None:
        self._probes, self._number, self.contracts = probes, 0, contracts
        self.count = 0 if contracts else ROUND_VECTORS // 4
        self.vectors, self.rates, self._sizes = np.empty((0, 0)), np.zeros(0), np.zeros((0, 2))

    def _norms(self, cycle: Cycle, block: Floats) -> Floats:
        """Return norms over all fields together, since a cycle moves errors between fields."""
        return cycle.settings.over_fields(self._probes.norms(block), np.hypot)

    def put(self, cycle: Cycle, block: Floats) -> None:
        """Fill a block with the slow vectors, and any remaining rows with white noise."""
        window, known, self._number = cycle.window, len(self.vectors), self._number + 1
        if known:
            block[:known] = self.vectors
        if missing := len(block) - known:
            seed = cycle.settings.seed + self._number
            block[known:] = random_errors(window, seed, missing)
        self._sizes = self._norms(cycle, block)

    def take(self, cycle: Cycle, block: Floats) -> None:
        """Measure how much a cycle has left of the slow vectors, and keep that as the next ones."""
        if not len(block):
            return
        self.rates = ratio(self._norms(cycle, block), self._sizes).max(axis=1)
        # One cycle removes most of white noise, so the first round says nothing about the slowest
        # errors.
        self.contracts = bool(self._number > 1 and self.rates.max() <= MAX_CONTRACTION)
        # Without Gram-Schmidt, all vectors would converge to the slowest error.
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
        """For each slow vector, the factor by which the growth of the bases should lower it.

        All factors are zero if the cycle shrinks every slow vector enough.
        """
        return (
            MAX_REDUCTION
            * (self.rates > MAX_CONTRACTION / 2)
            * (self.rates > MAX_CONTRACTION).any()
        )


class Learning(NamedTuple):
    """The result of the rounds.

    Attributes:
        cycle: The cycle with the grown bases. After a stall, it has the bases of the best round.
        rounds: The measurements of each round.
        slow: Errors that the cycle is slow to remove, with shape (count, owned dofs).
        met: Whether the goal is met and the cycle shrinks every error.
    """

    cycle: Cycle
    rounds: tuple[Round, ...]
    slow: Floats
    met: bool


def has_memory_to_grow(bases: Bases) -> bool:
    """Whether the bases of all ranks are within their share of the memory. Collective."""
    return not anywhere(bases.window.comm, bases.nbytes > bases.solvers.budget)


class _RoundHistory:
    """The history of the rounds, which decides on precision and on when to give up.

    Attributes:
        rounds: The measurements of each round so far.
        best: The bases of the round that came closest to the goal.
        excesses: The factor by which each round missed the goal, since the last change of
            precision.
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

    def add(self, cycle: Cycle, measured: RoundErrors, slow: _SlowErrors) -> bool:
        """Record a round, and return whether it has met the goal."""
        size, (error, *fluxes) = cycle.couplings.space.size, measured.errors.tolist()
        rate, before = float(slow.rates.max(initial=self._known_rate)), self.excesses[-1:]
        notices.log(cycle.comm, _MESSAGE, len(self.rounds), size, error, sum(fluxes), rate)
        self.rounds.append(Round(size, error, fluxes[0] if fluxes else None, rate))
        self.excesses.append(excess := max(measured.excess, rate / MAX_CONTRACTION))
        if excess <= min(self.excesses):
            self.best = cycle.bases
        # If a round made little progress, the rounding of single precision may be the cause.
        if before and excess > max(1, before[0] / 1.5):
            self.low_precision = False
        return excess <= 1 and slow.contracts

    def has_stalled(self) -> bool:
        """Whether rounding, or a lack of memory, keeps the rounds from their goal.

        The test looks at the rounds since the error last halved. If the cycle contracts, every
        round should make progress, so each of these rounds counts towards a stall. If the cycle
        does not contract, many functions may be needed before the error falls. A round then counts
        only if the bases hardly grew. The rounds have also stalled if the bases have become several
        times larger without halving the error.
        """
        best, since = np.inf, 0
        for i, excess in enumerate(self.excesses):
            if excess < best / 2:
                best, since = excess, i
        rounds = self.rounds[since - len(self.excesses) :]
        stalled_rounds = sum(
            new.contraction <= MAX_CONTRACTION or new.num_coarse_dofs < 1.01 * old.num_coarse_dofs
            for old, new in pairwise(rounds)
        )
        overgrown = rounds[-1].num_coarse_dofs > 2 * MAX_STALLED_STEPS * rounds[0].num_coarse_dofs
        return stalled_rounds >= MAX_STALLED_STEPS or overgrown


def _run_round(
    cycle: Cycle, goal: Goal, slow: _SlowErrors, history: _RoundHistory
) -> tuple[Cycle, dict[int, Extension], RoundErrors]:
    """Run one round on fresh and slow vectors.

    Returns:
        The cycle, the extensions from which its bases can grow, and the errors of the fresh
        vectors.
    """
    cycle, x = goal.draw(cycle, len(history.rounds), slow.count)
    fresh = len(x) - slow.count
    slow.put(cycle, x[fresh:])
    extensions = goal.trial(cycle, x, fresh, history.low_precision)
    slow.take(cycle, x[fresh:])
    return cycle, extensions, goal.measure(cycle, x[:fresh], slow.contracts)


def learn(
    cycle: Cycle,
    probes: Probes,
    goal: Goal,
    contracts: bool = False,
    earlier: tuple[Round, ...] = (),
) -> Learning:
    """Grow the bases until they meet a goal or the rounds stall. Collective.

    Args:
        cycle: The cycle to start from.
        probes: The functionals that measure the slow vectors.
        goal: The data to solve for, and the accuracy to reach.
        contracts: Whether the cycle is already known to shrink every error. No slow vectors are
            carried in that case.
        earlier: The earlier rounds, which have shown that the cycle contracts.
    """
    settings = cycle.settings
    slow, history = _SlowErrors(probes, contracts), _RoundHistory(cycle.bases, earlier)
    numbers = count(len(earlier))
    for number in resources.progress(numbers, "Rounds", "round", cycle.comm, settings.progress):
        cycle, extensions, measured = _run_round(cycle, goal, slow, history)
        met, wanted = history.add(cycle, measured, slow), np.append(measured.wanted, slow.wanted)
        if not met and history.has_stalled():
            if not (double_bases := in_double(history.best, factors=True)):
                break
            cycle, history.excesses = Cycle(double_bases, settings), []
        elif wanted.any() and has_memory_to_grow(cycle.bases):
            cycle = cycle.with_bases(
                grow(cycle.bases, extensions, wanted, [settings.seed, 4, number])
            )
        if met:
            return Learning(cycle, tuple(history.rounds), slow.vectors, True)
        # If only the slow vectors still miss the goal, carry more of them.
        if measured.excess <= 1 < slow.rates.max(initial=0) / MAX_CONTRACTION:
            slow.count = 3 * ROUND_VECTORS // 4
        del extensions
    return Learning(cycle.with_bases(history.best), tuple(history.rounds), slow.vectors, False)

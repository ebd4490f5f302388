"""The offline rounds: solve random global problems, and grow the bases from their errors.

A round has two kinds of vectors. Fresh ones solve data of the user's kind, and must come within
the tolerances. Slow ones are errors that are carried from round to round, as in the power method,
and a cycle must shrink them. They find what the data does not, as in adaptive multigrid (Brezina
and others, SIAM J. Sci. Comput. 25, 2004).
"""

from dataclasses import dataclass, replace
from itertools import count, pairwise

from mpi4py import MPI

import numpy as np

from .._backend import notices, resources
from .._backend.parallel import anywhere, norms, ratio, reduce_array, reduce_number
from .._backend.types import Floats
from .accuracy.duals import Duals, solve_duals
from .accuracy.estimate import NOISE_MARGIN, Estimator
from .accuracy.probes import Probes, random_signs
from .constants import AIM, BLOCK, CONTRACTION, GAIN, PATIENCE, SINGLE
from .cycle import Cycle, Local
from .offline.bases import Bases
from .offline.data import RandomData
from .offline.growth import Extension, extend, grow
from .offline.responses import store_responses, with_many_inlets
from .offline.solutions import SINGLE_ERROR, row_norms

_SMALL = 2**20  # so many numbers stay in the cache, and gain nothing from single precision
_MESSAGE = "Round %d, with %d functions: errors %.1e and %.1e, contraction %.1e"
_REACH = 1e-12  # of a relative error, which rounding keeps any basis from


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


@dataclass(frozen=True, eq=False)
class Trial:
    """A cycle on fresh data, and one more on its results and on the slow vectors.

    Attributes:
        coefficients: Those of the basis functions after the first, for the fresh vectors.
        defects: What its local solutions left of the interface conditions.
        sizes: The norms of its values and its flux.
        found: The extensions of all vectors on each patch, which the second cycle makes.
        second: Those as local solutions.
        change: The coefficients that it adds to them, for its change of each vector.
        changes: The norms of that change, which for a slow vector is what is left of it.
        rates: The share of each slow vector that is left.
        slow: What is left of them, orthonormal.
    """

    coefficients: Floats
    defects: Floats
    sizes: Floats
    found: dict[int, Extension]
    second: Local
    change: Floats
    changes: Floats
    rates: Floats
    slow: Floats

    @property
    def pressure(self) -> Floats:
        """By which factor the bases should grow to lower each slow vector."""
        return GAIN * (self.rates > CONTRACTION / 2) * (self.rates > CONTRACTION).any()


def _orthonormal(comm: MPI.Comm, vectors: Floats) -> Floats:
    """Gram-Schmidt in place, so that the vectors do not all end as the slowest one."""
    for i, vector in enumerate(vectors[:, None]):
        for _ in range(2 if i else 0):
            vector -= reduce_array(comm, vector.conj() @ vectors[:i].T).conj() @ vectors[:i]
        vector /= norms(comm, vector)[0] or 1
    return vectors


def new_block(cycle: Cycle, fresh: int, slow: Floats, carried: int, number: int) -> Floats:
    """Zeros for the fresh vectors of a round, then the slow ones, and noise for any more."""
    window = cycle.window
    owned = np.arange(window.halo.owned.start, window.halo.owned.stop)
    x = np.zeros((fresh + carried, len(owned)), window.dtype)
    x[fresh : fresh + len(slow)] = slow
    if missing := carried - len(slow):
        x[-missing:] = random_signs(window, owned, cycle.settings.seed + number + 1, missing)
    return x


def run_trial(cycle: Cycle, probes: Probes, x: Floats, count: int) -> Trial:
    """Take ``count`` right-hand sides and then the slow vectors in ``x``, for their changes."""
    galerkin, fresh = cycle.couplings.galerkin, slice(count)
    loads = cycle.read(x[fresh])
    local = cycle.solve_locally(loads)
    first, defects = galerkin.solve(local.defects), local.defects
    cycle.expand(cycle.layers(first, local), loads.prescribed, x[fresh])
    sizes, before = probes.sizes(x[fresh]), probes.norms(x[count:])
    del local, loads

    # One more cycle: each patch takes its boundary values from x, and they are coupled anew.
    found, skins = extend(cycle.bases, x), cycle.new_skins(len(x))
    layer = cycle.layer_of([found[s.patch.number].values for s in cycle.bases.ordered], skins)
    second = Local([layer], cycle.interface.defects(skins))
    second.defects[fresh] += defects
    change = galerkin.solve(second.defects)
    change[fresh] -= first
    after = probes.norms(cycle.expand(cycle.layers(change, second), 0, x))
    rates, slow = ratio(after[count:], before).max(axis=1), x[count:].copy()
    slow = _orthonormal(cycle.comm, slow)
    return Trial(first, defects, sizes, found, second, change, after, rates, slow)


def _errors(cycle: Cycle, probes: Probes, trial: Trial, x: Floats, aims: Floats) -> Floats:
    """The relative errors of the fresh vectors, (count, 2). ``x`` is scratch."""
    fresh, change = slice(len(trial.sizes)), trial.change.copy()
    errors = ratio(trial.changes[fresh], trial.sizes)
    if not (errors <= aims).all() or cycle.couplings.chosen is cycle.couplings.galerkin:
        return errors
    # The user's coupling is the one that must meet the aim, but it is formed only now.
    change[fresh] += trial.coefficients - cycle.couplings.chosen.solve(trial.defects)
    cycle.expand(cycle.layers(change, trial.second), 0, x)
    return ratio(probes.norms(x[fresh]), trial.sizes)


def _rounded(cycle: Cycle, duals: Duals, coefficients: Floats, sizes: Floats) -> Bases:
    """The bases in single precision, on as many patches as some solutions leave room for."""
    bases, classes = cycle.bases, cycle.bases.likeness.classes
    noise = np.zeros(len(classes))
    for patch, space in bases.spaces.items():
        terms = coefficients[:, cycle.couplings.space.own[patch]]
        parts = row_norms(terms * row_norms(space.basis.functions.values))
        gains = NOISE_MARGIN * SINGLE_ERROR * np.sqrt([1, duals[patch].roughness])
        errors = ratio(np.outer(parts, gains), sizes) / cycle.settings.tolerances
        noise[classes[patch]] += np.nan_to_num(errors.max(), nan=np.inf) ** 2
    # The quietest go first, until their errors add up to what they may.
    noise = reduce_array(cycle.comm, noise)
    order = np.argsort(noise, kind="stable")
    fits = order[np.cumsum(noise[order]) <= SINGLE**2]
    chosen = [first.basis for first, *_ in bases.families if classes[first.patch.number] in fits]
    return bases.with_bases(
        replace(
            b, functions=b.functions.in_single(), responses=b.responses and b.responses.in_single()
        )
        for b in chosen
    )


def has_room(bases: Bases) -> bool:
    """Whether the bases of all ranks are within their share of the memory. Collective."""
    return not anywhere(bases.window.comm, bases.nbytes > bases.solvers.budget)


def has_stalled(rounds: list[Round], aims: Floats) -> bool:
    """Whether rounding, or a lack of room, keeps the rounds from their aim.

    Where the cycle contracts, each round should gain. Where it does not, many functions may be
    needed before any shows.
    """
    best, since = np.inf, 0
    for i, each in enumerate(rounds):
        errors = each.estimated_error, each.estimated_flux_error or 0
        if (worst := max(*np.divide(errors, aims), each.contraction / CONTRACTION)) < best / 2:
            best, since = worst, i
    idle = sum(
        later.contraction <= CONTRACTION or later.num_coarse_dofs < 1.01 * earlier.num_coarse_dofs
        for earlier, later in pairwise(rounds[since:])
    )
    return (
        idle >= PATIENCE
        or rounds[-1].num_coarse_dofs > 2 * PATIENCE * rounds[since].num_coarse_dofs
    )


def learn(
    cycle: Cycle, probes: Probes, data: RandomData
) -> tuple[Cycle, Estimator, tuple[Round, ...]]:
    """Grow the bases until they meet the tolerances, and solve for the duals. Collective."""
    window, settings, comm, bases = cycle.window, cycle.settings, cycle.comm, cycle.bases
    aims, rounds = np.maximum(AIM * settings.tolerances, _REACH), list[Round]()
    stored = reduce_number(comm, sum(space.basis.functions.values.size for space in bases.ordered))
    single = stored >= _SMALL and bool(settings.tolerances.min() >= 1e-6)
    slow, carried = np.empty((0, len(window.system.fixed))), BLOCK // 4
    for number in resources.progress(count(), "Rounds", "round", comm, settings.progress):
        size = int(reduce_number(comm, sum(len(space.basis.functions) for space in bases.ordered)))
        fresh = BLOCK * (1 + (size >= 1.5 * BLOCK * len(window.layout.ranks))) - carried
        x = new_block(cycle, fresh, slow, carried, number)
        b = data.draw(x[:fresh])
        if teach := not data.has_source and anywhere(comm, wide := with_many_inlets(bases)):
            bases = store_responses(bases, wide, b, [settings.seed, 7, number])
        if bases is not cycle.bases:
            cycle = cycle.with_bases(bases, same_responses=not teach)

        trial = run_trial(cycle, probes, x, fresh)
        each, slow, rate = _errors(cycle, probes, trial, x, aims), trial.slow, trial.rates.max()
        errors, solutions = each.max(axis=0), (trial.coefficients, trial.sizes)
        del b, x
        flux = float(errors[1]) if settings.kinds > 1 else None
        rounds.append(Round(size, float(errors[0]), flux, float(rate)))
        notices.log(comm, _MESSAGE, number, size, *errors, rate)
        met, stalled = (errors <= aims).all() and rate <= CONTRACTION, has_stalled(rounds, aims)
        if not (met or stalled) and has_room(bases):
            excess = np.append((each / aims).max(axis=1), trial.pressure)
            bases = grow(bases, trial.found, excess, [settings.seed, 4, number])
            carried = 3 * BLOCK // 4 if (errors <= aims).all() else carried
        del trial
        resources.release_memory()
        # White noise dies at once, so the first round says nothing of the slowest errors.
        if stalled or (met and number):
            duals, trusted = solve_duals(cycle, probes, slow, single)
            if trusted or stalled:
                break
    if single:
        cycle = cycle.with_bases(_rounded(cycle, duals, *solutions), same_responses=False)
    return (
        cycle,
        Estimator(cycle, duals, trusted=bool(trusted and rate <= CONTRACTION)),
        tuple(rounds),
    )

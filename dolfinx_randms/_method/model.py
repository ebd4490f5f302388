"""The method as a whole: from a fine system to a model that answers its queries.

A model is frozen but for its caches. When its bases grow or its matrix changes, a new model shares
the unchanged patches with the old.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._backend import linalg, notices, resources
from .._backend.parallel import anywhere, reduce_number
from .._backend.types import Floats, Mask
from .._layout import twins
from .._layout.local import LocalProblem
from .._layout.solver import LocalSolver
from .._layout.system import System
from .._layout.window import Window
from .accuracy.control import Outcome, checked_cycle, correct
from .accuracy.duals import Duals, update_duals
from .accuracy.estimate import Estimator
from .accuracy.iteration import Iteration
from .accuracy.probes import Probes
from .constants import MAX_REDUCTION, ROUND_VECTORS
from .cycle import Cycle, Learned
from .fields import learn_fields, learn_more_fields
from .offline.bases import Bases, LocalSpace, Start, from_samples, require_memory, start_patches
from .offline.data import RandomData
from .offline.growth import extend, grow
from .offline.precision import in_double
from .offline.responses import missing_responses, store_responses
from .offline.sampling import orthonormal
from .offline.solutions import Solutions, is_single, units_of
from .offline.solvers import Solvers
from .rounds import Round, has_memory_to_grow
from .settings import Settings

_SMALL = 2**16  # unknowns, whose bases stay in the cache and gain nothing from single precision

Timings = dict[str, float]


@dataclass(frozen=True, eq=False)
class Model:
    """A fine system with its factors and bases.

    It has *learned* if it has an estimator, and then checks a solve in one step. If it has not,
    solves iterate.

    Attributes:
        cycle: The map from right-hand sides to solutions.
        probes: The functionals that measure errors.
        estimator: Checks a solution, once rounds for whole fields have met the tolerances.
        rounds: Those that made it.
        resampled: How many patches were sampled or renewed to make it.
        distinct: How many different patches the mesh has.
        contracts: Whether rounds have shown that the cycle shrinks every error.
    """

    cycle: Cycle
    probes: Probes
    estimator: Estimator | None
    rounds: tuple[Round, ...]
    resampled: int
    distinct: int
    contracts: bool

    @property
    def settings(self) -> Settings:
        """The user's choices."""
        return self.cycle.settings

    @property
    def window(self) -> Window:
        """The matrix that it is for."""
        return self.cycle.window

    def iteration(self, system: System, transpose: bool = False) -> Iteration:
        """The iteration for a system, which is a stranger to the model unless it is its own."""
        own = system is self.window.system
        transpose = transpose and not (own and self.window.symmetric)
        # The rounds have measured the rate of the cycle, and not that of its transpose.
        known = (self.contracts and own and not transpose) or not self.settings.tol
        rate = self.rounds[-1].contraction if known and self.contracts and self.rounds else None
        return Iteration(self.cycle, system, transpose, 1 if known else np.inf, rate)

    def with_cycle(self, cycle: Cycle) -> "Model":
        """The same with bases that have grown. Collective."""
        estimator = self.estimator and self.estimator.for_cycle(cycle)
        return replace(self, cycle=cycle, estimator=estimator)


@dataclass(frozen=True)
class Saved:
    """What an earlier offline stage has left: whole bases, or their functions, for some patches.

    Attributes:
        spaces: The whole bases.
        duals: Their duals, if they were grown for these tolerances and this coupling.
        rounds: Those that grew them.
        start: Gives a patch its functions.
        groups: A label for each such patch, which those with the same functions share.
        learned: Gives what the caches had learned. Not collective.
    """

    spaces: dict[int, LocalSpace] = field(default_factory=dict)
    duals: Duals | None = None
    rounds: tuple[Round, ...] = ()
    start: Start | None = None
    groups: Mapping[int, Hashable] = field(default_factory=dict)
    learned: Callable[[Bases], Learned] = lambda _: {}


def solve(model: Model, b: Floats, x: Floats, rtol: float | None = None) -> tuple[Model, Outcome]:
    """Solve for one vector with a model that has learned, or has no tolerance. Collective.

    Returns:
        The model, with larger bases if they fell short, and how it went.
    """
    cycle, settings = model.cycle, model.settings
    loads = cycle.read(b)
    if loads.largest and not 1e-60 < loads.largest < 1e60:  # squares would leave the range
        result = solve(model, b / loads.largest, x, rtol)
        x *= loads.largest
        return result
    if model.estimator:
        outcome = checked_cycle(cycle, model.estimator, loads, x)
    else:
        cycle(b, cycle.couplings.chosen, x, together=False)
        outcome = Outcome(iterations=cycle.couplings.chosen.iterations)
    fell_short = bool(model.estimator) and not outcome.passes(settings)
    if rtol or fell_short:
        correct(model.iteration(model.window.system), model.probes, b, x, outcome, rtol)
        notices.log(cycle.comm, "A solve took %d more cycles", outcome.corrections)
    if fell_short and outcome.cause and not outcome.limit:
        model = _improved(model, x, outcome.cause)
    return model, outcome


def _improved(model: Model, x: Floats, cause: str) -> Model:
    """A model that would not need corrections for the solution ``x``, if there is room for one."""
    cycle, settings = model.cycle, model.settings
    if not has_memory_to_grow(cycle.bases):
        return model
    if cause == "bases":
        found, seed = extend(cycle.bases, x)[0], [settings.seed, 5, cycle.couplings.space.size]
        cycle = cycle.with_bases(grow(cycle.bases, found, np.array([MAX_REDUCTION]), seed))
        notices.log(cycle.comm, "The bases grew to %d functions", cycle.couplings.space.size)
    elif bases := in_double(cycle.bases, factors=cause == "factors"):
        cycle = Cycle(bases, settings)
        notices.log(cycle.comm, "The %s went back to double precision", cause)
    else:
        return model
    _settle(cycle)
    return model.with_cycle(cycle)


def iterate(iteration: Iteration, b: Floats, x: Floats, rtol: float | None, most: float) -> Outcome:
    """Solve for one vector by the iteration alone, in at most so many cycles. Collective."""
    unit, outcome = iteration.cycle.read(b).largest or 1, Outcome(corrections=-1)
    x[:] = 0
    correct(iteration, None, b / unit, x, outcome, rtol, most)
    x *= unit
    notices.log(iteration.cycle.comm, "A solve took %d cycles", outcome.corrections + 1)
    return outcome


def _settle(cycle: Cycle) -> None:
    """Do now what the next query would have to, and free what the stage has left."""
    cycle.couplings.chosen  # noqa: B018
    cycle.cache(at_inlets=True)
    PETSc.garbage_cleanup(cycle.comm)


def _model(
    cycle: Cycle, probes: Probes, estimator: Estimator | None, rounds: Sequence[Round], count: int
) -> Model:
    size, distinct = cycle.couplings.space.size, cycle.bases.count_distinct()
    notices.log(cycle.comm, "Coupled %d functions on %d distinct patches", size, distinct)
    return Model(cycle, probes, estimator, tuple(rounds), count, distinct, bool(estimator))


def with_all_responses(cycle: Cycle, b: Callable[[], Floats]) -> Cycle:
    """A cycle in which the patches with few inlets need no solve for boundary data. Collective.

    The responses to data like ``b`` come first, so that most queries read only those.
    """
    bases, window, settings = cycle.bases, cycle.window, cycle.settings
    if anywhere(cycle.comm, missing_responses(bases, complete=True)):
        block = np.zeros((ROUND_VECTORS, len(window.system.fixed)), window.dtype)
        block = RandomData(window, b(), settings.seed).draw(block, with_source=False)
        bases = store_responses(bases, block, [settings.seed, 2], complete=True)
    if not settings.tol:  # only boundary data is sure to need the factors again
        needed = {s.basis.family for s in bases.ordered if not s.basis.responses}
        bases = replace(bases, solvers=bases.solvers.only(needed))
    return cycle if bases is cycle.bases else cycle.with_bases(bases)


def _gains_from_single(window: Window, settings: Settings) -> bool:
    """Whether a problem is large enough for single precision to pay, and its tolerances loose."""
    large = window.system.A.getSize()[0] >= _SMALL
    return bool(large and settings.tol and settings.tolerances.min() >= 1e-6)


def learned(model: Model, b: Callable[[], Floats], timings: Timings) -> Model:
    """Run any rounds that are still to come, for right-hand sides like ``b``. Collective."""
    cycle, estimator, rounds = model.cycle, model.estimator, model.rounds
    if model.settings.tol and not estimator:
        with resources.stage("rounds", timings):
            data = RandomData(model.window, b(), model.settings.seed)
            single = _gains_from_single(model.window, model.settings)
            cycle, estimator, rounds = learn_fields(cycle, model.probes, data, single)
        resources.release_memory()
    with resources.stage("coupling", timings):
        _settle(cycle)
    return _model(cycle, model.probes, estimator, rounds, model.resampled)


def relearned(model: Model, b: Floats, timings: Timings) -> Model:
    """Grow the bases of a model that has learned for right-hand sides like ``b``. Collective."""
    assert model.estimator
    with resources.stage("rounds", timings):
        seed = model.settings.seed + len(model.rounds)
        data = RandomData(model.window, b, seed, thorough=True)
        result = learn_more_fields(model.cycle, model.probes, data, model.estimator, model.rounds)
    if not result.met:
        return model
    _settle(result.cycle)
    return replace(model.with_cycle(result.cycle), rounds=result.rounds)


def _sample(
    bases: Bases, settings: Settings, start: Start, groups: Mapping[int, Hashable], timings: Timings
) -> Bases:
    """Factorise some patches, and give them their first functions."""

    def stored(local: LocalProblem, solver: Callable[[], LocalSolver]) -> Solutions:
        functions, old = start(local, solver), bases.spaces.get(local.number)
        if bases.solvers.allowed_error:
            functions = functions.with_residuals(solver().residuals(functions.values))
        # Where the factor or the old functions needed double precision, these will too. The factors
        # of twins and of saddle points have it for other reasons.
        always = bases.solvers.twins[local.number] or bases.window.system.components is not None
        fits = not bases.solvers.allowed_error or always or solver().single
        if single and fits and (not old or is_single(old.basis.functions.values)):
            return functions.in_single(data=True).with_capacity(5 * len(functions))
        return functions

    single = _gains_from_single(bases.window, settings)
    with resources.stage("sampling", timings):
        bases = start_patches(bases, settings, stored, groups)
    comm = bases.window.comm
    notices.log(comm, "Sampled %d patches", reduce_number(comm, len(groups)))
    return bases


def build(
    window: Window, settings: Settings, timings: Timings, saved: Saved | None = None
) -> Model:
    """Run the offline stage, up to what :func:`learned` does. Collective."""
    require_memory(window, settings)
    resources.release_memory()
    saved, equivalence = saved or Saved(), twins.find_equivalence(window, window.patch_dofs)
    # The functions of early files lack the data that solves in single precision start from.
    solvers = Solvers(window, settings, _gains_from_single(window, settings) and not saved.start)
    solvers.twins = equivalence.has_twins
    bases = Bases(window, saved.spaces, equivalence, solvers)
    known = {*saved.spaces, *saved.groups}
    missing = dict.fromkeys(p for p in window.patch_dofs if p not in known)
    if saved.start:
        bases = _sample(bases, settings, saved.start, saved.groups, timings)
    if resampled := int(reduce_number(window.comm, len(missing))):
        bases = _sample(bases, settings, from_samples(settings, equivalence), missing, timings)
    with resources.stage("coupling", timings):
        cycle = Cycle(bases, settings, learned=saved.learned(bases))
        estimator = None if saved.duals is None else Estimator(cycle, saved.duals)
    return _model(cycle, Probes(window, settings), estimator, saved.rounds, resampled)


def _from_old(old: Bases, new: Bases, patches: list[int], settings: Settings) -> Start:
    """Start patches from the boundary data of their old functions."""
    window, afresh = new.window, from_samples(settings, new.equivalence)
    data = {}
    for patch in patches:
        space = old.spaces[patch]
        order = window.canonical_order(old.solvers.boundary(space.patch))  # the mesh may have moved
        rows = space.basis.functions.data[:, order].astype(window.dtype)
        data[patch] = rows / units_of(rows)
    most = int(reduce_number(window.comm, max(map(len, data.values()), default=0), MPI.MAX))
    data = twins.pool(window, new.equivalence, data, most, [settings.seed, 6])

    def start(local: LocalProblem, solver: Callable[[], LocalSolver]) -> Solutions:
        rows = data[local.number]
        if not (local.buffered and rows.any() and rows.shape[1] == len(local.boundary)):
            return afresh(local, solver)
        return orthonormal(local.patch, rows, solver().extend(rows), len(rows)).without_noisy()

    return start


@dataclass(frozen=True, eq=False)
class Change:
    """How a system differs from the one that a model was made for.

    Attributes:
        system: The system as it stands, which has the same fixed dofs.
        signature: That of its matrix.
        rows: The rows of the window that have changed.
        patches: The own patches that have some of those among their buffered rows.
        count: How many such patches all ranks have.
    """

    system: System
    signature: linalg.Signature
    rows: Mask
    patches: list[int]
    count: int


def find_change(model: Model, system: System, whole: bool) -> Change:
    """Compare a system with a model's. With ``whole``, all patches count as changed. Collective."""
    window, patches = model.window, (s.patch for s in model.cycle.bases.spaces.values())
    signature, rows = window.changed_rows(system)
    rows |= whole or system is not window.system
    every = bool(rows.all())
    changed = [p.number for p in patches if every or rows[p.unknowns].any() or rows[p.dofs].any()]
    return Change(system, signature, rows, changed, int(reduce_number(window.comm, len(changed))))


def update(model: Model, change: Change, timings: Timings, afresh: bool = False) -> Model:
    """Factorise the patches that have changed, and give them new bases. Collective.

    The result has learned if the model had, few patches have changed, and the duals can be mended.

    Args:
        model: The model so far.
        change: What has changed.
        timings: Gets the seconds of the stages.
        afresh: Whether to draw new samples, and not start from the old functions.
    """
    old, settings, changed = model.cycle.bases, model.settings, change.patches
    same = change.system is old.window.system
    with resources.stage("layout", timings):
        if same:
            window = old.window.refreshed(change.signature)
        else:
            window = Window(change.system, old.window.layout)
    if window.dtype != old.window.dtype:
        return build(window, settings, timings)
    families = {space.basis.family for p, space in old.spaces.items() if p not in changed}
    equivalence = twins.find_equivalence(window, changed, old.equivalence)
    bases = Bases(window, old.spaces, equivalence, old.solvers.only(families, window))
    bases.solvers.twins = equivalence.has_twins
    if afresh or not settings.tol:
        start = from_samples(settings, equivalence)
    else:
        start = _from_old(old, bases, changed, settings)
    old.solvers.drop_all_but(families)
    bases = _sample(bases, settings, start, dict.fromkeys(changed), timings)
    with resources.stage("coupling", timings):
        cycle = Cycle(bases, settings, model.cycle if same else None)
    if not model.estimator or 2 * change.count > len(window.layout.ranks):
        return _model(cycle, Probes(window, settings), None, (), change.count)
    with resources.stage("check", timings):
        probes, space = model.probes.moved_to(window, change.rows), model.cycle.couplings.space
        seen = {patch: model.estimator.effects[:, part] for patch, part in space.own.items()}
        mended = update_duals(cycle, probes, model.estimator.duals, seen, changed)
    return _model(cycle, probes, mended and Estimator(cycle, *mended), model.rounds, change.count)


def resample(model: Model, **changes: object) -> Model:
    """A model with fixed samples, for another ``seed``, ``sampler`` or ``samples``. Collective."""
    settings, bases = replace(model.settings, **changes), model.cycle.bases  # type: ignore[arg-type]
    changed = [patch for patch, space in bases.spaces.items() if space.patch.buffered]
    bases = replace(bases, solvers=bases.solvers.only(set()))
    bases = _sample(
        bases, settings, from_samples(settings, bases.equivalence), dict.fromkeys(changed), {}
    )
    count = int(reduce_number(model.cycle.comm, len(changed)))
    return _model(Cycle(bases, settings, model.cycle), model.probes, None, (), count)

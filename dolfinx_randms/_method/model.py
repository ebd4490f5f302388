"""The method as a whole: building a model of a fine system, solving with it, and updating it.

Only the caches of a model change in place. When the bases grow or the matrix changes, a new model
is made, which shares the unchanged patches with the old model.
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

# With fewer unknowns than this, the bases fit into the processor's cache, and single precision
# gains nothing.
_MIN_UNKNOWNS_FOR_SINGLE = 2**16

Timings = dict[str, float]


@dataclass(frozen=True, eq=False)
class Model:
    """A fine system with the factorisations and bases of its patches.

    A model has *learned* if it has an estimator. It then checks a solve after one cycle. A model
    that has not learned must iterate to meet a tolerance.

    Attributes:
        cycle: The map from right-hand sides to solutions.
        probes: The functionals that measure errors.
        estimator: The estimator that checks a solution, or ``None`` until the rounds for whole
            fields have met the tolerances.
        rounds: The measurements of the rounds that grew the bases.
        resampled: The number of patches that got new bases when this model was built or updated.
        distinct: The number of patches in the mesh, with equal patches counted once.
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
        """The user's settings."""
        return self.cycle.settings

    @property
    def window(self) -> Window:
        """This rank's window on the matrix that the model was made for."""
        return self.cycle.window

    def iteration(self, system: System, transpose: bool = False) -> Iteration:
        """Return an iteration for ``system``, with this model's cycle as the preconditioner.

        What the rounds have shown about the cycle holds only for the model's own system. For any
        other system, the iteration has to measure its gain itself.
        """
        own = system is self.window.system
        transpose = transpose and not (own and self.window.symmetric)
        # The rounds have measured the rate of the cycle, and not that of its transpose.
        known = (self.contracts and own and not transpose) or not self.settings.tol
        rate = self.rounds[-1].contraction if known and self.contracts and self.rounds else None
        return Iteration(self.cycle, system, transpose, 1 if known else np.inf, rate)

    def with_cycle(self, cycle: Cycle) -> "Model":
        """Return this model with another cycle, whose bases have grown or been solved again.

        Collective.
        """
        estimator = self.estimator and self.estimator.for_cycle(cycle)
        return replace(self, cycle=cycle, estimator=estimator)


@dataclass(frozen=True)
class Saved:
    """What a saved file provides to :func:`build`, in place of sampling.

    A file gives a patch either its whole local space or only its basis functions. In the second
    case, the patch has to be factorised.

    Attributes:
        spaces: The whole local spaces, by patch number.
        duals: The duals, if the bases were grown for the present tolerances and coupling.
        rounds: The measurements of the rounds that grew the bases.
        start: A function that returns the saved basis functions of a patch.
        groups: A label for each patch that ``start`` serves. Patches with the same saved functions
            have the same label.
        learned: A function that returns the saved contents of the caches. It is not collective.
    """

    spaces: dict[int, LocalSpace] = field(default_factory=dict)
    duals: Duals | None = None
    rounds: tuple[Round, ...] = ()
    start: Start | None = None
    groups: Mapping[int, Hashable] = field(default_factory=dict)
    learned: Callable[[Bases], Learned] = lambda _: {}


def solve(model: Model, b: Floats, x: Floats, rtol: float | None = None) -> tuple[Model, Outcome]:
    """Solve for one vector with a model that has learned, or that has no tolerance. Collective.

    Args:
        model: The model.
        b: The right-hand side, with shape (1, owned dofs).
        x: The array that receives the solution, with the same shape.
        rtol: The relative residual to reach, if any.

    Returns:
        The model to use from here on, and the outcome of the solve. If the first cycle missed the
        tolerances, the model may have larger bases or be in double precision.
    """
    cycle, settings = model.cycle, model.settings
    loads = cycle.read(b)
    # Rescale data whose squares could overflow or underflow.
    if loads.largest and not 1e-60 < loads.largest < 1e60:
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
    """Return a model that would need no corrections for the solution ``x``, if memory allows.

    ``cause`` is one of ``CAUSES``. It decides whether the bases grow, or whether the stored values
    or the factors go back to double precision.
    """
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
    _prepare_queries(cycle)
    return model.with_cycle(cycle)


def iterate(
    iteration: Iteration, b: Floats, x: Floats, rtol: float | None, max_cycles: float
) -> Outcome:
    """Solve for one vector by the iteration alone, in at most ``max_cycles`` cycles. Collective."""
    unit, outcome = iteration.cycle.read(b).largest or 1, Outcome(corrections=-1)
    x[:] = 0
    correct(iteration, None, b / unit, x, outcome, rtol, max_cycles)
    x *= unit
    notices.log(iteration.cycle.comm, "A solve took %d cycles", outcome.corrections + 1)
    return outcome


def _prepare_queries(cycle: Cycle) -> None:
    """Build the coupling and the cache that the next query needs, and free unused PETSc objects."""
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
    """Return a cycle whose patches with few inlets store responses to all boundary data.

    Collective. These patches then need no local solve for boundary data. The responses to data like
    the right-hand side ``b()`` are stored first, so that most queries read only the leading ones.
    """
    bases, window, settings = cycle.bases, cycle.window, cycle.settings
    if anywhere(cycle.comm, missing_responses(bases, complete=True)):
        block = np.zeros((ROUND_VECTORS, len(window.system.fixed)), window.dtype)
        block = RandomData(window, b(), settings.seed).draw(block, with_source=False)
        bases = store_responses(bases, block, [settings.seed, 2], complete=True)
    # With fixed samples, keep only the factors that boundary data is certain to need again.
    if not settings.tol:
        needed = {s.basis.family for s in bases.ordered if not s.basis.responses}
        bases = replace(bases, solvers=bases.solvers.only(needed))
    return cycle if bases is cycle.bases else cycle.with_bases(bases)


def _gains_from_single(window: Window, settings: Settings) -> bool:
    """Whether the problem's size and tolerances make single precision worthwhile."""
    large = window.system.A.getSize()[0] >= _MIN_UNKNOWNS_FOR_SINGLE
    return bool(large and settings.tol and settings.tolerances.min() >= 1e-6)


def learned(model: Model, b: Callable[[], Floats], timings: Timings) -> Model:
    """Return a model that is ready for queries, after running the rounds if it needs them.

    Collective. The rounds draw random data like the right-hand side that ``b()`` returns.
    """
    cycle, estimator, rounds = model.cycle, model.estimator, model.rounds
    if model.settings.tol and not estimator:
        with resources.stage("rounds", timings):
            data = RandomData(model.window, b(), model.settings.seed)
            single = _gains_from_single(model.window, model.settings)
            cycle, estimator, rounds = learn_fields(cycle, model.probes, data, single)
        resources.release_memory()
    with resources.stage("coupling", timings):
        _prepare_queries(cycle)
    return _model(cycle, model.probes, estimator, rounds, model.resampled)


def relearned(model: Model, b: Floats, timings: Timings) -> Model:
    """Grow the bases of a learned model further, for right-hand sides like ``b``. Collective.

    If the rounds stall, the model is returned as it was.
    """
    assert model.estimator
    with resources.stage("rounds", timings):
        seed = model.settings.seed + len(model.rounds)
        data = RandomData(model.window, b, seed, fine_detail=True)
        result = learn_more_fields(model.cycle, model.probes, data, model.estimator, model.rounds)
    if not result.met:
        return model
    _prepare_queries(result.cycle)
    return replace(model.with_cycle(result.cycle), rounds=result.rounds)


def _sample(
    bases: Bases, settings: Settings, start: Start, groups: Mapping[int, Hashable], timings: Timings
) -> Bases:
    """Factorise the patches in ``groups``, and give them their first functions with ``start``."""

    def stored(local: LocalProblem, solver: Callable[[], LocalSolver]) -> Solutions:
        functions, old = start(local, solver), bases.spaces.get(local.number)
        if bases.solvers.allowed_error:
            functions = functions.with_residuals(solver().residuals(functions.values))
        # If the factor or the old functions needed double precision, the new functions will need it
        # too. The factors of twins and of saddle points are no such sign, because they are in
        # double precision for other reasons.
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
    """Factorise and sample the patches, or take their bases from ``saved``. Collective.

    This is the offline stage without the rounds, which :func:`learned` runs.
    """
    require_memory(window, settings)
    resources.release_memory()
    saved, equivalence = saved or Saved(), twins.find_equivalence(window, window.patch_dofs)
    # Solves in single precision start from the boundary data of the basis functions, and early
    # versions of the file format do not store that data.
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
    """Return a ``Start`` that solves again for the boundary data of a patch's old functions."""
    window, sample_patch = new.window, from_samples(settings, new.equivalence)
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
            return sample_patch(local, solver)
        return orthonormal(local.patch, rows, solver().extend(rows), len(rows)).without_noisy()

    return start


@dataclass(frozen=True, eq=False)
class Change:
    """The difference between a system and the system that a model was made for.

    Attributes:
        system: The present system, which has the same Dirichlet dofs.
        signature: The signature of its matrix, by which later changes are found.
        rows: A mask of the window's rows that have changed.
        patches: The numbers of the own patches whose buffered rows include a changed row.
        count: The number of such patches on all ranks together.
    """

    system: System
    signature: linalg.Signature
    rows: Mask
    patches: list[int]
    count: int


def find_change(model: Model, system: System, whole: bool) -> Change:
    """Compare a system with the system that a model was made for. Collective.

    With ``whole``, all patches count as changed.
    """
    window, patches = model.window, (s.patch for s in model.cycle.bases.spaces.values())
    signature, rows = window.changed_rows(system)
    rows |= whole or system is not window.system
    every = bool(rows.all())
    changed = [p.number for p in patches if every or rows[p.unknowns].any() or rows[p.dofs].any()]
    return Change(system, signature, rows, changed, int(reduce_number(window.comm, len(changed))))


def update(model: Model, change: Change, timings: Timings, new_samples: bool = False) -> Model:
    """Factorise the patches that have changed, and give them new bases. Collective.

    The new model has learned only if the old model had, at most half of the patches have changed,
    and the updated duals pass their test.

    Args:
        model: The model for the old matrix.
        change: The result of :func:`find_change`.
        timings: A dictionary that receives the seconds spent in each stage.
        new_samples: Whether to draw new samples instead of starting from the old functions.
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
    if new_samples or not settings.tol:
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
        effects = {patch: model.estimator.effects[:, part] for patch, part in space.own.items()}
        updated = update_duals(cycle, probes, model.estimator.duals, effects, changed)
    return _model(cycle, probes, updated and Estimator(cycle, *updated), model.rounds, change.count)


def resample(model: Model, **changes: object) -> Model:
    """Return a model with fixed samples for another ``seed``, ``sampler`` or ``samples``.

    Collective.
    """
    settings, bases = replace(model.settings, **changes), model.cycle.bases  # type: ignore[arg-type]
    changed = [patch for patch, space in bases.spaces.items() if space.patch.buffered]
    bases = replace(bases, solvers=bases.solvers.only(set()))
    bases = _sample(
        bases, settings, from_samples(settings, bases.equivalence), dict.fromkeys(changed), {}
    )
    count = int(reduce_number(model.cycle.comm, len(changed)))
    return _model(Cycle(bases, settings, model.cycle), model.probes, None, (), count)

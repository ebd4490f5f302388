"""The method as a whole: from a fine system to a model that answers its queries.

A model is frozen but for its caches. When its bases grow or its matrix changes, a new model shares
the unchanged patches with the old.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._backend import notices, resources
from .._backend.parallel import anywhere, reduce_number
from .._backend.types import Floats, Mask
from .._layout import twins
from .._layout.local import LocalProblem, LocalSolver
from .._layout.system import System
from .._layout.window import Window
from .accuracy.control import Corrector, Outcome, checked_cycle
from .accuracy.duals import Duals, mend_duals
from .accuracy.estimate import Estimator
from .accuracy.iteration import Krylov
from .accuracy.probes import Probes
from .constants import BLOCK, CONTRACTION, GAIN, HIDDEN
from .cycle import Cycle, Learned
from .offline.bases import Bases, LocalSpace, Start, from_samples, require_memory, start_patches
from .offline.data import RandomData
from .offline.growth import extend, grow
from .offline.precision import in_double
from .offline.responses import store_responses, with_few_inlets
from .offline.sampling import orthonormal
from .offline.solutions import Solutions, row_norms
from .offline.solvers import Solvers
from .rounds import Round, has_room, learn
from .settings import Settings

Timings = dict[str, float]


@dataclass(frozen=True, eq=False)
class Model:
    """A fine system after the offline stage.

    Attributes:
        cycle: The map from right-hand sides to solutions.
        probes: The functionals that measure errors.
        estimator: Checks a solution, once there have been rounds for the tolerances.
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

    @property
    def trusted(self) -> bool:
        """Whether the rounds have shown that the cycle contracts, and that the duals are right."""
        return bool(self.estimator and self.estimator.trusted)

    @property
    def pending(self) -> bool:
        """Whether the rounds for whole fields are still to come. A survey does without them."""
        return bool(self.settings.tol and not self.estimator)

    def krylov(
        self, system: System | None = None, slack: float = 1, transpose: bool = False
    ) -> Krylov:
        """The loop for its system, or for one that has drifted from it by a factor. Collective."""
        # The rounds have measured the rate of the cycle, and not that of its transpose.
        slack *= 2 if transpose and not self.window.symmetric else 1
        gain = slack / (1 - CONTRACTION) if self.contracts else HIDDEN
        cycle = partial(self.cycle.galerkin, transpose=transpose)
        A = (system or self.window.system).A
        return Krylov(A, cycle, gain, self.contracts, transpose=transpose)

    def with_cycle(self, cycle: Cycle) -> "Model":
        """The same with bases that have grown. Collective."""
        old = self.estimator
        estimator = old and Estimator(cycle, old.duals, trusted=old.trusted)
        return replace(self, cycle=cycle, estimator=estimator)

    def corrector(self, system: System | None = None) -> Corrector:
        """What drives that loop to the tolerances."""
        floor = self.estimator.floor if self.estimator else np.zeros(2)
        return Corrector(self.cycle, system or self.window.system, self.probes, floor)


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
    """Solve for one vector, into an ``x`` that is another array. Collective.

    Returns:
        The model, with larger bases if they fell short, and how it went.
    """
    cycle, settings = model.cycle, model.settings
    loads = cycle.read(b)
    if loads.largest and not 1e-60 < loads.largest < 1e60:  # squares would leave the range
        result = solve(model, b / loads.largest, x, rtol)
        x *= loads.largest
        return result
    if model.estimator and model.trusted:
        outcome = checked_cycle(cycle, model.estimator, loads, x)
    else:
        cycle(b, cycle.couplings.chosen, x, together=False)
        outcome = Outcome(iterations=cycle.couplings.chosen.iterations)
    passed = outcome.passes(settings)
    if rtol or (settings.tol and not passed):
        model.corrector().correct(model.krylov(), b, x, outcome, rtol)
        notices.log(cycle.comm, "A solve took %d more cycles", outcome.corrections)
    if not model.estimator or passed or not has_room(cycle.bases):
        return model, outcome
    if outcome.short:
        seed = [settings.seed, 5, cycle.couplings.space.size]
        cycle = cycle.with_bases(grow(cycle.bases, extend(cycle.bases, x), np.array([GAIN]), seed))
        notices.log(cycle.comm, "The bases grew to %d functions", cycle.couplings.space.size)
    elif model.trusted and (bases := in_double(cycle.bases)):  # rounding was what fell short
        cycle = Cycle(bases, settings)
        notices.log(cycle.comm, "The bases went back to double precision")
    else:
        return model, outcome
    model = model.with_cycle(cycle)
    _settle(cycle)
    return model, outcome


def iterate(
    model: Model, krylov: Krylov, system: System, b: Floats, x: Floats, rtol: float | None = None
) -> Outcome:
    """Solve by that loop alone, as a drifted or a transposed system needs. Collective."""
    unit, outcome = model.cycle.read(b).largest or 1, Outcome(corrections=-1)
    x[:] = 0
    model.corrector(system).correct(krylov, b / unit, x, outcome, rtol)
    x *= unit
    notices.log(model.cycle.comm, "A solve took %d cycles", krylov.steps)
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
    contracts = bool(estimator and estimator.trusted)
    return Model(cycle, probes, estimator, tuple(rounds), count, distinct, contracts)


def _with_responses(cycle: Cycle, data: Callable[[], RandomData]) -> Cycle:
    """Let the patches that have few inlets and no responses store theirs."""
    bases, window, settings = cycle.bases, cycle.window, cycle.settings
    if anywhere(cycle.comm, few := with_few_inlets(bases)):
        b = data().draw(np.zeros((BLOCK, len(window.system.fixed)), window.dtype), False)
        bases = store_responses(bases, few, b, [settings.seed, 2])
    if not settings.tol:  # only boundary data is sure to need the factors again
        needed = {s.basis.family for s in bases.ordered if not s.basis.responses}
        bases = replace(bases, solvers=bases.solvers.only(needed))
    return cycle if bases is cycle.bases else cycle.with_bases(bases, same_responses=False)


def complete(models: list[Model], b: Callable[[], Floats], timings: Timings) -> Model:
    """Make a model ready for whole fields, with right-hand sides like ``b``. Collective.

    It is taken from its list, so that its first bases can be freed as they grow.
    """
    model = models.pop()
    data = cache(
        lambda window=model.window, seed=model.settings.seed: RandomData(window, b(), seed)
    )
    with resources.stage("sampling", timings):
        cycles = [_with_responses(model.cycle, data)]
    probes, estimator, rounds, count = model.probes, model.estimator, model.rounds, model.resampled
    if model.pending:
        del model
        with resources.stage("rounds", timings):
            cycle, estimator, rounds = learn(cycles.pop(), probes, data())
        resources.release_memory()
    else:
        cycle = cycles.pop()
    with resources.stage("coupling", timings):
        _settle(cycle)
    return _model(cycle, probes, estimator, rounds, count)


def _sample(
    bases: Bases, settings: Settings, start: Start, groups: Mapping[int, Hashable], timings: Timings
) -> Bases:
    """Factorise some patches, and give them their first functions."""
    with resources.stage("sampling", timings):
        bases = start_patches(bases, settings, start, groups)
    comm = bases.window.comm
    notices.log(comm, "Sampled %d patches", reduce_number(comm, len(groups)))
    return bases


def build(
    window: Window, settings: Settings, timings: Timings, saved: Saved | None = None
) -> Model:
    """Run the offline stage, up to what :func:`complete` does. Collective."""
    require_memory(window, settings)
    resources.release_memory()
    saved, likeness = saved or Saved(), twins.find_likeness(window, window.patch_dofs)
    bases = Bases(window, saved.spaces, likeness, Solvers(window, settings))
    known = {*saved.spaces, *saved.groups}
    missing = dict.fromkeys(p for p in window.patch_dofs if p not in known)
    if saved.start:
        bases = _sample(bases, settings, saved.start, saved.groups, timings)
    if resampled := int(reduce_number(window.comm, len(missing))):
        bases = _sample(bases, settings, from_samples(settings, likeness), missing, timings)
    with resources.stage("coupling", timings):
        cycle = Cycle(bases, settings, learned=saved.learned(bases))
        estimator = None if saved.duals is None else Estimator(cycle, saved.duals)
    return _model(cycle, Probes(window, settings), estimator, saved.rounds, resampled)


def _from_old(old: Bases, new: Bases, patches: list[int], settings: Settings) -> Start:
    """Start patches from the boundary data of their old functions, if they have grown any."""
    window, afresh = new.window, from_samples(settings, new.likeness)
    if not settings.tol:
        return afresh
    data = {}
    for patch in patches:
        space = old.spaces[patch]
        order = window.canonical_order(old.solvers.boundary(space.patch))  # the mesh may have moved
        rows = space.basis.functions.data[:, order]
        data[patch] = rows / np.maximum(row_norms(rows), 1e-300)[:, None]
    most = int(reduce_number(window.comm, max(map(len, data.values()), default=0), MPI.MAX))
    data = twins.pool(window, new.likeness, data, most, [settings.seed, 6])

    def start(local: LocalProblem, solver: Callable[[], LocalSolver]) -> Solutions:
        rows = data[local.number]
        if not (local.buffered and rows.any() and rows.shape[1] == len(local.boundary)):
            return afresh(local, solver)
        return orthonormal(local.patch, rows, solver().extend(rows), len(rows))

    return start


def update(model: Model, system: System, timings: Timings, whole: bool = False) -> Model:
    """Follow new values of the matrix, or a system with the same fixed dofs. Collective.

    The patches whose buffered rows have changed are factorised again, and keep their bases as a
    start. The result needs :func:`complete`, with rounds if that is most of them, or if the duals
    cannot be mended.

    Args:
        model: The model so far.
        system: The system as it stands.
        timings: Gets the seconds of the stages.
        whole: Whether to take all patches as changed.
    """
    old, settings, comm = model.cycle.bases, model.settings, model.cycle.comm
    with resources.stage("layout", timings):
        if system is old.window.system:
            window, rows = old.window.refreshed()
        else:
            window, whole = Window(system, old.window.layout), True
        changed = [*old.spaces] if whole else _touched(old, rows)
    if not (count := int(reduce_number(comm, len(changed)))):
        return model
    if window.dtype != old.window.dtype:
        return build(window, settings, timings)
    families = {space.basis.family for p, space in old.spaces.items() if p not in changed}
    likeness = twins.find_likeness(window, changed, old.likeness)
    bases = Bases(window, old.spaces, likeness, old.solvers.only(families, window))
    start = _from_old(old, bases, changed, settings)
    old.solvers.drop_all_but(families)
    bases = _sample(bases, settings, start, dict.fromkeys(changed), timings)
    with resources.stage("coupling", timings):
        cycle = Cycle(bases, settings, model.cycle if system is old.window.system else None)
    if not (model.estimator and model.trusted) or 2 * count > len(window.layout.ranks):
        return _model(cycle, Probes(window, settings), None, (), count)
    with resources.stage("check", timings):
        probes, space = model.probes.moved_to(window, rows), model.cycle.couplings.space
        seen = {patch: model.estimator.effects[:, part] for patch, part in space.own.items()}
        mended = mend_duals(cycle, probes, model.estimator.duals, seen, changed)
    return _model(cycle, probes, mended and Estimator(cycle, *mended), model.rounds, count)


def _touched(bases: Bases, rows: Mask) -> list[int]:
    """The own patches that have some rows of the window among their buffered ones."""
    patches = (space.patch for space in bases.spaces.values())
    return [p.number for p in patches if rows.take(p.unknowns).any() or rows.take(p.dofs).any()]


def resample(model: Model, **changes: object) -> Model:
    """A model with fixed samples, for another ``seed``, ``sampler`` or ``samples``. Collective."""
    settings, bases = replace(model.settings, **changes), model.cycle.bases  # type: ignore[arg-type]
    changed = [patch for patch, space in bases.spaces.items() if space.patch.buffered]
    bases = replace(bases, solvers=bases.solvers.only(set()))
    bases = _sample(
        bases, settings, from_samples(settings, bases.likeness), dict.fromkeys(changed), {}
    )
    count = int(reduce_number(model.cycle.comm, len(changed)))
    return _model(Cycle(bases, settings, model.cycle), model.probes, None, (), count)

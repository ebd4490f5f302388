"""The method as a whole: from a fine system to a model that answers its queries.

A model is a value. An update makes a new one that shares the unchanged patches with the old.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

from .._backend import resources
from .._backend.parallel import anywhere, reduce_number
from .._backend.types import Floats, Mask
from .._layout.window import Window
from .accuracy import sizing
from .accuracy.control import Control
from .accuracy.estimate import Estimator
from .coupling.couplings import Couplings
from .cycle import Online
from .offline.bases import Bases, LocalSpace, Plan, require_memory, round_to_single, sample
from .offline.duals import num_probes
from .offline.local import LocalSolver, Patch
from .online.caches import Pairs
from .online.particular import unanswered
from .online.solvers import Solvers, memory_share
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Model:
    """A fine system after the offline stage.

    Attributes:
        settings: The user's choices.
        online: The linear map from right-hand sides to solutions.
        control: Solves to the tolerances, if there are any.
        level: The importance below which basis functions are surplus.
        errors: The relative errors of values and flux on the data that it was sized for, if known.
        resampled: How many patches were sampled to make it.
        distinct: How many different patches the mesh has.
    """

    settings: Settings
    online: Online
    control: Control | None
    level: float
    errors: Floats | None
    resampled: int
    distinct: int


@dataclass(frozen=True)
class Saved:
    """What an earlier offline stage has left: either whole bases, or the functions in use.

    Attributes:
        level: The importance at which the bases were cut.
        functions: Gives those that were in use on a patch. Not collective.
        bases: The result of the offline pass.
        sizes: How many functions each own patch used, if for the same tolerances and coupling.
        pairs: What each own patch remembered.
    """

    level: float
    functions: Callable[[Patch], Floats] | None = None
    bases: Bases | None = None
    sizes: Mapping[int, int] | None = None
    pairs: Mapping[int, Mapping[bool, Pairs]] = field(default_factory=dict)


def _sample_with_data(
    window: Window, settings: Settings, plan: Plan, data: Floats, solvers: Solvers
) -> tuple[Bases, dict[int, Floats]]:
    """Sample all patches, and solve on them for some data while they are factorised.

    The factorisations that the first row needs are kept, since queries like it will need them.
    """
    view, solved = window.halo.gather(data), {}

    def visit(space: LocalSpace, solver: Callable[[], LocalSolver]) -> None:
        if rest := unanswered(space, view, in_bulk=True):
            if settings.tol:
                solved[space.patch.number] = solver().solve(*rest) / space.scale
            if rest[0][0].any() and not (plan.stored and not settings.tol):
                solvers.keep(space, solver())

    return sample(window, settings, replace(plan, visit=visit), window.patch_dofs), solved


def build(
    window: Window,
    settings: Settings,
    b: Floats,
    timings: dict[str, float],
    saved: Saved | None = None,
) -> Model:
    """Run the offline stage, for right-hand sides like ``b``, (1, owned dofs). Collective."""
    require_memory(window, settings)
    resources.release_memory()
    solvers, sampled = (
        Solvers(window, memory_share(window)),
        0 if saved else len(window.layout.ranks),
    )
    saved, solved = saved or Saved(0.0), None
    with resources.stage("sampling", timings):
        if settings.tol and saved.sizes is None:
            b = sizing.typical_data(window, settings, b)
        if (bases := saved.bases) is None:
            plan = Plan(sizing.sampling_depth(window, settings), saved.functions)
            bases, solved = _sample_with_data(window, settings, plan, b, solvers)
    counts = sampled, bases.count_distinct()
    resources.release_memory()
    with resources.stage("coupling", timings):
        couplings = Couplings(bases, settings)
        sizes = saved.sizes if settings.tol else sizing.sizes_at(bases, 0)
        coupling = couplings.whole if sizes is None else couplings.leading(sizes)
    if not settings.tol:
        return Model(
            settings, Online(bases, couplings, coupling, solvers), None, 0.0, None, *counts
        )
    with resources.stage("check", timings):
        estimator = Estimator(bases, couplings, couplings.whole, num_probes(settings))
        level, errors = saved.level, None
        resources.release_memory()
        if sizes is None:
            trial = sizing.Sizing(
                Online(bases, couplings, coupling, solvers), settings, estimator, b, solved
            )
            fit, single = trial.fit(), trial.room_for_single()
            level, coupling, errors = fit.level, fit.coupling, fit.errors[0]
            del trial, b, solved  # the first would keep the double precision alive
            if saved.bases is None:
                round_to_single(bases.spaces, single)
        online = Online(bases, couplings, coupling, solvers)
        control = Control(online, settings, estimator)
        control.memory.restore(saved.pairs)
    PETSc.garbage_cleanup(window.comm)
    resources.release_memory()
    return Model(settings, online, control, level, errors, *counts)


def _touched(bases: Bases, rows: Mask) -> list[int]:
    """The own patches that have some rows of the window among their buffered ones."""
    patches = (space.patch for space in bases.spaces.values())
    return [p.number for p in patches if rows.take(p.unknowns).any() or rows.take(p.dofs).any()]


def update(model: Model, typical: Callable[[], Floats], timings: dict[str, float]) -> Model:
    """Follow new values of the matrix. Collective.

    The patches whose buffered rows have changed are sampled again, and cut at the same level. If
    that is all of them, the bases are sized anew for the right-hand side that ``typical`` gives.
    """
    with resources.stage("sampling", timings):
        window, rows = model.online.window.refreshed()
        stale = _touched(model.online.bases, rows)
    if not anywhere(window.comm, stale):
        return model
    if not anywhere(window.comm, len(stale) < len(window.patch_dofs)):
        return build(window, model.settings, typical(), timings)
    return _resample(model, window, model.settings, stale, timings)


def resample(model: Model, **changes: object) -> Model:
    """The model for another ``seed``, ``sampler`` or number of ``samples``. Collective."""
    settings = replace(model.settings, **changes)  # type: ignore[arg-type]
    stale = [p for p, space in model.online.bases.spaces.items() if space.patch.buffered]
    return _resample(model, model.online.window, settings, stale, {})


def _resample(
    model: Model,
    window: Window,
    settings: Settings,
    stale: Iterable[int],
    timings: dict[str, float],
) -> Model:
    old, stale = model.online, list(stale)
    with resources.stage("sampling", timings):
        plan = Plan(sizing.sampling_depth(window, settings, model.level))
        bases = sample(window, settings, plan, stale, old.bases)
    with resources.stage("coupling", timings):
        couplings = Couplings(bases, settings, old.couplings, stale)
        sizes = {p: int(old.coupling.space.sizes[p]) for p in bases.spaces}
        fresh = sizing.sizes_at(bases, model.level)
        sizes |= {patch: fresh[patch] for patch in stale}
        coupling = couplings.leading(sizes)
        families = {space.basis.family for space in bases.spaces.values()}
        online = Online(bases, couplings, coupling, old.solvers.moved_to(window, families))
    control = None
    if model.control:
        with resources.stage("check", timings):
            # The surplus would triple the cost of this factorisation, and waits for a need.
            safe = sizing.sizes_at(bases, sizing.safe_level(window, settings) * window.symmetric)
            galerkin = couplings.galerkin({p: max(safe[p], sizes[p]) for p in sizes})
            estimator = Estimator(bases, couplings, galerkin, num_probes(settings))
            control = Control(online, settings, estimator, model.control)
    PETSc.garbage_cleanup(window.comm)
    counts = int(reduce_number(window.comm, len(stale))), bases.count_distinct()
    return Model(settings, online, control, model.level, None, *counts)


def with_corrector(model: Model) -> Model:
    """The model with what the preconditioner needs, which only a tolerance implies. Collective."""
    old = model.online
    if old.couplings.blocks:
        return model
    couplings = Couplings(old.bases, model.settings, old.couplings, with_galerkin=True)
    return replace(model, online=Online(old.bases, couplings, old.coupling, old.solvers))

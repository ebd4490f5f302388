"""The offline stage: one pass that factorises each patch, and does all that needs the factor."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from ..._backend import resources
from ..._backend.parallel import collective, reduce_array
from ..._backend.types import Floats, Mask
from ..._layout.window import Window
from ..settings import Settings
from . import twins
from .duals import Duals, Probes, mean_squares, solve_duals
from .local import LocalProblem, LocalSolver, Patch
from .response import Response, compress
from .sampling import Depth, Sampler
from .solutions import Stored, row_norms


@dataclass(frozen=True, eq=False)
class Basis:
    """What equal patches share.

    Attributes:
        functions: Solutions without loads, the most important first.
        importance: How much of each a typical sample holds. Infinite for those always used.
        traces: Their exact values on the skin.
        response: The solutions for boundary data, unless there is none or they are too many.
        family: Stands for the matrix, wherever its factorisation is looked up.
    """

    functions: Stored
    importance: Floats
    traces: Floats
    response: Response | None
    family: object = field(default_factory=object)

    def in_single(self) -> "Basis":
        """The same, with all that only the expansion reads in single precision."""
        response = self.response and self.response.in_single()
        return replace(self, functions=self.functions.in_single(), response=response)


@dataclass(frozen=True, eq=False)
class LocalSpace:
    """One patch with its basis.

    Attributes:
        patch: Its dofs.
        basis: Its basis, which may have been sampled on a twin.
        scale: Its matrix over that of the twin.
        mismatch: The relative difference that rounding has left between the two.
        duals: What the error estimate needs, if there is a tolerance.
    """

    patch: Patch
    basis: Basis
    scale: float = 1.0
    mismatch: float = 0.0
    duals: Duals | None = None

    @cached_property
    def novelty(self) -> Floats:
        """The squared norm on the interface of what the basis lacks of the duals, for each kind."""
        assert self.duals
        skin = self.patch.skin
        weights = np.sqrt(skin.strength * skin.interface)
        functions, duals = self.basis.traces * weights, self.duals.skin * weights
        sizes = np.maximum(row_norms(functions) ** 2, 1e-300)
        return mean_squares((duals - (duals @ functions.T / sizes) @ functions).T).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Bases:
    """The result of the offline stage on one rank.

    Attributes:
        window: The matrix that they belong to.
        spaces: Those of this rank's patches, by ascending number.
        likeness: Which patches of the mesh look alike.
    """

    window: Window
    spaces: dict[int, LocalSpace]
    likeness: twins.Likeness

    def by_family(self) -> list[LocalSpace]:
        """The spaces, with those that share a basis one after another."""
        families: dict[object, list[LocalSpace]] = {}
        # In the order of the dofs, each patch writes to the pages that the one before it did.
        for space in sorted(self.spaces.values(), key=lambda space: space.patch.lowest):
            families.setdefault(space.basis.family, []).append(space)
        return [space for family in families.values() for space in family]

    def count_distinct(self) -> int:
        """How many different patches the mesh has. Collective."""
        classes, comm = self.likeness.classes, self.window.comm
        families = {(classes[p], space.basis.family) for p, space in self.spaces.items()}
        # Patches that look alike may still differ. Each rank knows of those that it has compared.
        found = np.bincount(
            [label for label, _ in families] or np.arange(0), minlength=len(classes)
        )
        return int(reduce_array(comm, found.astype(np.int32), MPI.MAX).sum())


def round_to_single(spaces: dict[int, LocalSpace], chosen: Mask) -> None:
    """Replace some spaces by ones in single precision, freeing each basis as its last user goes."""
    rounded: dict[object, Basis] = {}
    for patch in (patch for patch in list(spaces) if chosen[patch]):
        family = spaces[patch].basis.family
        if family not in rounded:
            rounded[family] = spaces[patch].basis.in_single()
        spaces[patch] = replace(spaces[patch], basis=rounded[family])


@dataclass(frozen=True)
class Plan:
    """How far to sample, and what else to do while a patch's factorisation is there.

    Attributes:
        depth: With a tolerance, how far to sample.
        stored: Gives a patch's saved functions. Without a tolerance they replace the sampling.
        visit: Is called with each finished space and what gives its basis's solver.
    """

    depth: Depth | None = None
    stored: Callable[[Patch], Floats] | None = None
    visit: Callable[[LocalSpace, Callable[[], LocalSolver]], None] | None = None


def _is_buffered(window: Window, settings: Settings, patch: int) -> bool:
    at_inlet = window.system.full_at_inlets and window.inlets[window.patch_dofs[patch].dofs].any()
    return settings.sampler != "full" and not at_inlet


def require_memory(window: Window, settings: Settings) -> None:
    """Refuse settings whose bases would not fit into the machine. Collective."""
    dim, bs = window.system.V.mesh.topology.dim, window.block_size
    kept, scratch = 0.0, 0.0
    for patch, sets in window.patch_dofs.items() if len(window.layout.ranks) > 1 else ():
        buffered = _is_buffered(window, settings, patch)
        size, shared = len(sets.dofs), len(sets.dofs) - sets.num_own
        unknowns = len(sets.buffered) if buffered else size
        count = 2 * dim * bs * (unknowns / bs) ** (1 - 1 / dim)  # the surface of a cube
        count = min(count, settings.samples or 10 * dim) if buffered else shared or count
        kept += count * (size + 8 * 3**dim * count)  # the basis, and its coarse rows with fill
        scratch = max(scratch, 4 * count * unknowns)
    resources.require_memory(
        window.comm,
        8 * (kept + scratch),
        "The local bases",
        "Use fewer samples, smaller patches, or a sampler other than 'full'.",
    )


def _sample(local: LocalProblem, settings: Settings, plan: Plan, key: int) -> Basis:
    patch = local.patch
    known = plan.stored(patch) if plan.stored else None
    if known is not None and not (settings.tol and patch.buffered):
        functions, importance = Stored.solved(known), np.full(len(known), np.inf)
    elif not patch.buffered:
        functions, importance = Sampler(local, "full", settings.seed, key).fixed(None)
    else:
        sampler = Sampler(local, settings.sampler, settings.seed, key)
        functions, importance = (
            sampler.adaptive(plan.depth, known) if plan.depth else sampler.fixed(settings.samples)
        )
    response = None
    if patch.bands:
        solutions = local.solver.solve(np.eye(len(patch.inlet_rows)), patch.inlet_rows)
        response = compress(solutions, patch.skin.positions, patch.bands)
    traces = np.take(functions.values, patch.skin.positions, axis=1)
    return Basis(functions, importance, traces, response)


def _sample_class(
    window: Window, settings: Settings, plan: Plan, patches: list[int], key: int
) -> Iterator[tuple[LocalSpace, LocalProblem]]:
    """Sample patches that look alike, once for each that really differs from those before."""
    while patches:
        first = LocalProblem(window, patches[0], _is_buffered(window, settings, patches[0]))
        basis, others, patches = _sample(first, settings, plan, key), patches[1:], []
        yield LocalSpace(first.patch, basis), first
        for number in others:
            local = LocalProblem(window, number, _is_buffered(window, settings, number))
            if equal := twins.match(first, local):
                yield LocalSpace(equal[0], basis, *equal[1:]), first
            else:
                patches.append(number)


def sample(
    window: Window, settings: Settings, plan: Plan, patches: Iterable[int], old: Bases | None = None
) -> Bases:
    """Run the offline stage on some of this rank's patches. The others stay as in ``old``.

    Collective, though the work on each patch is not.
    """
    patches = sorted(patches)
    likeness = twins.find_likeness(window, patches, old.likeness if old else None)
    probes = Probes(window, settings, patches) if settings.tol else None
    classes: dict[int, list[int]] = {}
    for patch in patches:
        # Saved functions differ from patch to patch, even where the matrices do not.
        classes.setdefault(patch if plan.stored else likeness.classes[patch], []).append(patch)
    results = (
        result
        for members in classes.values()
        for result in _sample_class(window, settings, plan, members, likeness.key(members[0]))
    )
    spaces = dict(old.spaces) if old else {}
    with collective(window.comm):
        for space, local in resources.progress(
            results, len(patches), window.comm, settings.progress
        ):
            if probes:
                functions = space.basis.functions.values
                duals = solve_duals(space.patch, local.solver, space.scale, functions, probes)
                space = replace(space, duals=duals)
            if plan.visit:
                plan.visit(space, partial(getattr, local, "solver"))
            spaces[space.patch.number] = space
    return Bases(window, dict(sorted(spaces.items())), likeness)

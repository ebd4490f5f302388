"""The patches' bases, and the pass that factorises each patch and gives it its first basis."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from ..._backend import resources
from ..._backend.parallel import collective, reduce_array
from ..._layout import twins
from ..._layout.local import LocalProblem, Patch
from ..._layout.solver import LocalSolver
from ..._layout.waves import TOO_MANY_WAVES
from ..._layout.window import Window
from ..constants import FIRST_SAMPLES
from ..settings import Settings
from .sampling import Sampler
from .solutions import Solutions
from .solvers import Solvers

Start = Callable[[LocalProblem, Callable[[], LocalSolver]], Solutions]
"""A function that returns a patch's first basis functions. It takes the patch's equations, and a
function that returns their solver."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions and responses that a family of equal patches shares.

    Attributes:
        functions: Solutions without loads, which are orthonormal on the interface.
        responses: The solutions for physical boundary data that were stored offline, if any.
        family: A key that stands for the patches' matrix. ``Solvers`` finds their solver by it.
    """

    functions: Solutions
    responses: Solutions | None = None
    family: object = field(default_factory=object)


@dataclass(frozen=True, eq=False)
class LocalSpace:
    """One patch with its basis.

    Attributes:
        patch: The patch's dofs.
        basis: The patch's basis, which may have been sampled on a twin.
        scale: The ratio of the patch's matrix to the matrix of that twin.
        mismatch: The relative difference, due to rounding, between the patch's matrix and the
            factorisation that it uses, which may be a twin's.
    """

    patch: Patch
    basis: Basis
    scale: float = 1.0
    mismatch: float = 0.0


@dataclass(frozen=True, eq=False)
class Bases:
    """The bases of one rank's patches.

    Attributes:
        window: This rank's window on the matrix that the bases were made for.
        spaces: The local space of each own patch, in ascending order of patch number.
        equivalence: The classes of the mesh's patches that look alike.
        solvers: The patches' solvers.
    """

    window: Window
    spaces: dict[int, LocalSpace]
    equivalence: twins.Equivalence
    solvers: Solvers

    @cached_property
    def families(self) -> list[list[LocalSpace]]:
        """The local spaces, grouped into lists that share one basis."""
        families: dict[object, list[LocalSpace]] = {}
        # Sorted by their dofs, consecutive patches write to the same pages of memory.
        for space in sorted(self.spaces.values(), key=lambda space: space.patch.lowest):
            families.setdefault(space.basis.family, []).append(space)
        return list(families.values())

    @cached_property
    def ordered(self) -> list[LocalSpace]:
        """The local spaces, family by family. All per-patch lists use this order."""
        return [space for family in self.families for space in family]

    def solver(self, space: LocalSpace) -> LocalSolver:
        """Return a space's solver, which is for the patch's matrix divided by ``space.scale``."""
        return self.solvers.get(space.basis.family, space.patch, space.scale)

    def with_bases(self, changed: Iterable[Basis]) -> "Bases":
        """Return a copy in which each basis in ``changed`` replaces the basis of its family."""
        new = {basis.family: basis for basis in changed}
        spaces = {
            patch: replace(space, basis=new.get(space.basis.family, space.basis))
            for patch, space in self.spaces.items()
        }
        return replace(self, spaces=spaces)

    @property
    def nbytes(self) -> int:
        """The bytes that this rank's basis functions take."""
        return sum(a.nbytes for first, *_ in self.families for a in first.basis.functions.arrays)

    def count_distinct(self) -> int:
        """Return the number of the mesh's patches, with equal patches counted once. Collective."""
        classes, comm = self.equivalence.classes, self.window.comm
        families = {(classes[p], space.basis.family) for p, space in self.spaces.items()}
        # Patches that look alike may still differ. A rank knows this only of its own patches, so
        # each class counts with the largest number of families that any rank has found in it.
        labels = [label for label, _ in families] or np.arange(0)
        found = np.bincount(labels, minlength=len(classes))
        return int(reduce_array(comm, found.astype(np.int32), MPI.MAX).sum())


def _is_buffered(window: Window, settings: Settings, patch: int) -> bool:
    at_inlet = window.system.full_at_inlets and window.inlets[window.patch_dofs[patch].dofs].any()
    return settings.sampler != "full" and not at_inlet


def _first_count(window: Window, settings: Settings) -> int:
    components = window.num_components if window.system.row_scale is None else 1
    dim = window.layout.dim
    return settings.samples or FIRST_SAMPLES * max(dim - 1, 1) * min(components, 2)


def require_memory(window: Window, settings: Settings) -> None:
    """Refuse settings whose bases would not fit into the machine. Collective."""
    dim, bs = window.layout.dim, window.block_size
    kept, scratch, waves = 0.0, 0.0, 0.0
    if window.oscillates and settings.tol and (patches := list(window.patch_dofs)):
        some = patches[:: 1 + len(patches) // 16]  # counting a patch's waves takes its rows
        waves = float(np.mean([LocalProblem(window, patch, 1).num_waves for patch in some]))
    for patch, sets in window.patch_dofs.items() if len(window.layout.ranks) > 1 else ():
        buffered = _is_buffered(window, settings, patch)
        size, shared = len(sets.dofs), len(sets.dofs) - sets.num_own
        unknowns = len(sets.buffered) if buffered else size
        count = 2 * dim * bs * (unknowns / bs) ** (1 - 1 / dim)  # the surface of a cube
        count = min(count, _first_count(window, settings) + waves) if buffered else shared or count
        kept += count * (size + 8 * 3**dim * count)  # the basis, and its coarse rows with fill
        scratch = max(scratch, 4 * count * unknowns)
    resources.require_memory(
        window.comm,
        window.dtype.itemsize * (kept + scratch),
        "The local bases",
        TOO_MANY_WAVES
        if window.oscillates and settings.tol
        else "Use fewer samples, smaller patches, or a sampler other than 'full'.",
    )


def from_samples(settings: Settings, equivalence: twins.Equivalence) -> Start:
    """Return a ``Start`` that samples random boundary data.

    A patch without a buffer gets the full basis instead, with one sample for each boundary dof.
    """

    def start(local: LocalProblem, solver: Callable[[], LocalSolver]) -> Solutions:
        kind = settings.sampler if local.buffered else "full"
        sampler = Sampler(local, kind, settings.seed, equivalence.key(local.number))
        count = _first_count(local.window, settings) + sampler.num_waves * (not settings.samples)
        wanted = count if local.buffered else None
        found = sampler.sample(solver(), wanted if local.patch.skin.interface.any() else 0)
        # With a tolerance, the noisy functions are dropped. The rounds add them again if needed.
        return found.without_noisy() if settings.tol else found

    return start


def _start_class(
    bases: Bases, settings: Settings, start: Start, patches: list[int]
) -> Iterator[LocalSpace]:
    """Yield the local spaces of patches that look alike.

    The first patch is factorised and sampled, and the patches that are really equal to it share its
    basis. This is repeated for the patches that remain.
    """
    window, solvers = bases.window, bases.solvers
    while patches:
        buffered = _is_buffered(window, settings, patches[0])
        (first, family), others = solvers.off_resonance(patches[0], buffered), patches[1:]
        # With fixed samples, keep the factor only if boundary data is certain to need it again.
        keep = bool(settings.tol or len(first.inlet_rows))
        solver = partial(solvers.get, family, first.patch, local=first, keep=keep)
        basis = Basis(start(first, solver), None, family)
        solvers.boundaries[first.number] = first.boundary
        indefinite = first.waves.number or window.system.components is not None
        error, patches = solver().error if indefinite else 0.0, []
        yield LocalSpace(first.patch, basis, mismatch=error)
        for number in others:
            level = _is_buffered(window, settings, number) and max(first.buffered, 1)
            local = LocalProblem(window, number, level)
            if equal := twins.match(first, local):
                solvers.boundaries[number] = local.boundary
                yield LocalSpace(equal[0], basis, equal[1], max(equal[2], error))
            else:
                patches.append(number)


def start_patches(
    bases: Bases, settings: Settings, start: Start, groups: Mapping[int, Hashable]
) -> Bases:
    """Give new bases to the patches in ``groups``. Collective.

    ``groups`` maps each patch number to a label. Equal patches share a basis only if they have the
    same label.
    """
    classes: dict[Hashable, list[int]] = {}
    for patch, group in sorted(groups.items()):
        classes.setdefault((bases.equivalence.classes[patch], group), []).append(patch)
    results = (s for some in classes.values() for s in _start_class(bases, settings, start, some))
    comm, spaces = bases.window.comm, dict(bases.spaces)
    with collective(comm):
        bar = resources.progress(results, "Sampling", "patch", comm, settings.progress, len(groups))
        spaces |= {space.patch.number: space for space in bar}
    return replace(bases, spaces=dict(sorted(spaces.items())))

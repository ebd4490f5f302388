"""The offline and online stages: local bases, their coupling, and the solution they give."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..._backend import linalg, resources
from ..._backend.parallel import anywhere, collective
from ..._backend.types import Floats, Mask
from ..._layout.patches import Patches
from ..._layout.system import Settings, System
from ..._layout.window import Window
from ..coupling import Coupling
from ..coupling.coarse import CoarseSpace
from ..coupling.galerkin import Galerkin
from ..coupling.interface import Interface
from ..coupling.least_squares import LeastSquares
from ..offline.local import LocalProblem
from ..offline.response import Particular
from ..offline.sampling import LOWEST_LEVEL, Basis, Sampler
from .expansion import Expansion

# Bytes a rank may spend on factorisations that only the error control would use again.
_FACTOR_BUDGET = 512 * 2**20


@dataclass(frozen=True)
class Solution:
    """The result of an online stage.

    Attributes:
        x: The solutions, (count, owned dofs).
        defects: What the particular solutions left of the interface conditions, (rows, count).
        coefficients: What the coupling chose to meet them, (count, owned basis functions).
    """

    x: Floats
    defects: Floats
    coefficients: Floats


class Solver:
    """Solves one fine system by local sampling. Every method is collective.

    Attributes:
        locals: The local problem of each patch that this rank works on.
        bases: Their sampled bases. The coarse space takes the functions above ``level``.
        level: The importance below which basis functions are left out.
        timings: Seconds spent in each stage.
        resampled: How many patches the last change of the matrix, or the first build, sampled.
    """

    def __init__(
        self, system: System, patches: Patches, settings: Settings, timings: dict[str, float]
    ) -> None:
        self.system, self.patches, self.settings, self.timings = system, patches, settings, timings
        self.comm = system.V.mesh.comm
        with resources.stage("layout", timings):
            self.window = Window(system, patches)
        self.locals: dict[int, LocalProblem] = {}
        self.bases: dict[int, Basis] = {}
        # A first guess: the errors of the patches add up at random.
        self.level = (
            max(settings.tol / patches.num_patches**0.5, LOWEST_LEVEL) if settings.tol else 0.0
        )
        self.resampled = 0
        self.interface: Interface
        self.space: CoarseSpace
        self._expansion: Expansion
        self._couplings: dict[str, Coupling] = {"galerkin": Galerkin()}
        self._couplings.setdefault(settings.coupling, LeastSquares(settings))
        self._outdated: dict[str, set[int]] = {name: set() for name in self._couplings}
        self._stale = set(self.window.patch_dofs)  # patches whose matrix has changed
        self._signature = self._row_signature()
        self._require_memory()
        unknowns = sum(len(sets.buffered) for sets in self.window.patch_dofs.values())
        row_length = system.A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] / system.A.size[0]
        bytes_per_entry = 25 if patches.mesh.topology.dim == 1 else 60  # with fill
        self._keep_factors = (
            bool(settings.tol) and bytes_per_entry * row_length * unknowns < _FACTOR_BUDGET
        )

    def _is_full(self, patch: int) -> bool:
        at_inlet = self.window.inlets[self.window.patch_dofs[patch].dofs].any()
        return self.settings.sampler == "full" or (self.system.full_at_inlets and bool(at_inlet))

    def _require_memory(self) -> None:
        dim, bs = self.patches.mesh.topology.dim, self.window.block_size
        kept, scratch = 0.0, 0.0
        for patch, sets in self.window.patch_dofs.items() if self.patches.num_patches > 1 else ():
            size, shared = len(sets.dofs), len(sets.dofs) - sets.num_own
            unknowns = size if self._is_full(patch) else len(sets.buffered)
            count = 2 * dim * bs * (unknowns / bs) ** (1 - 1 / dim)  # the surface of a cube
            if self._is_full(patch):
                count = shared or count
            else:
                count = min(count, self.settings.samples or 10 * dim)
            kept += count * (size + 8 * 3**dim * count)  # the basis, and its coarse rows with fill
            scratch = max(scratch, 4 * count * unknowns)
        resources.require_memory(
            self.comm,
            8 * (kept + scratch),
            "The local bases",
            "Use fewer samples, smaller patches, or a sampler other than 'full'.",
        )

    def _row_signature(self) -> Floats:
        z = np.random.default_rng(0).uniform(1, 2, (1, self.system.A.getLocalSize()[0]))
        return linalg.multiply(self.system.A, z)[0].real

    def build(
        self, b: Floats | None = None, stored: Callable[[LocalProblem], Basis] | None = None
    ) -> None:
        """Run the offline stage on the patches that need it.

        Args:
            b: Right-hand sides like those to come, so that their local solves can be prepared.
                By default, the last that were given.
            stored: Gives a patch's basis in place of sampling.
        """
        if b is not None:
            self._typical = self.window.halo.gather(b)
        loaded = self._typical.any(axis=0)
        with resources.stage("sampling", self.timings), collective(self.comm):
            for patch in self._progress(self._stale):
                local = self.locals[patch] = LocalProblem(
                    self.window, patch, not self._is_full(patch)
                )
                local.keep = self._keep_factors
                self.bases.pop(patch, None)
                if stored is None:
                    self._sample(local)
                    local.particular(self._typical, loaded, recurring=True)
                else:
                    self.bases[patch] = stored(local)
                local.release()
        self.resampled = 0 if stored else self.comm.allreduce(len(self._stale))
        with resources.stage("coupling", self.timings):
            self._connect()
        self._couple(self._stale)
        self._stale = set()

    def update(self) -> None:
        """Take new values of the matrix, and rebuild the patches whose rows have changed."""
        signature = self._row_signature()
        # Summing the same element matrices in another order must not count as a change.
        changed = ~(
            np.abs(signature - self._signature) <= 1e-14 * abs(linalg.diagonal(self.system.A))
        )
        self._signature[changed] = signature[changed]
        changed = self.window.halo.gather(changed)
        for patch, local in self.locals.items():
            if changed[local.unknowns].any() or changed[local.dofs].any():
                self._stale.add(patch)
        if anywhere(self.comm, self._stale):
            self.window.refresh()
            self.build()

    def _progress(self, patches: Iterable[int]) -> Iterable[int]:
        return resources.progress(sorted(patches), self.comm, self.settings.progress)

    def _sample(self, local: LocalProblem) -> None:
        settings = self.settings
        sampler = Sampler(local, settings.sampler if local.buffered else "full", settings.seed)
        if local.buffered and settings.tol:
            self.bases[local.patch] = sampler.adaptive(self.level, self.bases.get(local.patch))
        else:
            self.bases[local.patch] = sampler.fixed(settings.samples if local.buffered else None)

    def resample(self, **changes: Any) -> None:
        """Draw other samples with the same factorisations, which are kept from now on.

        This serves studies over many seeds. Full bases stay as they are.
        """
        self.settings = replace(self.settings, **changes)
        sampled = {patch for patch, local in self.locals.items() if local.buffered}
        with collective(self.comm):
            for patch in sampled:
                self.locals[patch].keep = True
                self._sample(self.locals[patch])
        self._couple(sampled)

    def set_level(self, level: float) -> None:
        """Cut the bases at another level, with more samples where they do not reach down to it."""
        self.level = level
        short = {
            p
            for p, basis in self.bases.items()
            if self.locals[p].buffered and basis.resolved > level
        }
        with resources.stage("sampling", self.timings), collective(self.comm):
            for patch in self._progress(short):
                self._sample(self.locals[patch])
                self.locals[patch].release()
        resized = {p for p in self.bases if len(self.functions(p)) != self.space.sizes[p]}
        if anywhere(self.comm, short | resized):
            self._couple(short | resized)

    @contextmanager
    def holding_factors(self) -> Iterator[None]:
        """Keep all factorisations for the length of a block that solves many times."""
        before = [(local, local.keep) for local in self.locals.values()]
        for local, _ in before:
            local.keep = True
        try:
            yield
        finally:
            for local, keep in before:
                local.keep = keep
                local.release()

    def trim(self) -> None:
        """Free the functions below the level. A lower level then samples afresh."""
        for patch, basis in self.bases.items():
            if len(self.functions(patch)) < len(basis.functions):
                self._functions[patch] = self.functions(patch).copy()
                self.bases[patch] = Basis.given(self._functions[patch], self.level)

    def functions(self, patch: int) -> Floats:
        """The basis functions of a patch that are in the coarse space. Not collective."""
        return self.bases[patch].above(self.level)

    def _connect(self) -> None:
        """Set up what depends on the matrix but not on the bases."""
        skins = {patch: local.skin for patch, local in self.locals.items()}
        if hasattr(self, "interface"):
            self.interface.refresh(skins)
            self._expansion.refresh()
            return
        interface = Interface(self.window, self.patches, skins)
        self._bulk: Mask = np.zeros(self.window.size, dtype=bool)
        for local in self.locals.values():
            before = self._bulk[local.inlets]
            self._bulk[local.unknowns] = True
            self._bulk[local.inlets] = before
        self._fixed = np.flatnonzero(self.system.fixed)
        self.interface, self._expansion = interface, Expansion(interface, self.locals)

    def _couple(self, changed: set[int]) -> None:
        with resources.stage("coupling", self.timings):
            self._functions = {patch: self.functions(patch) for patch in self.locals}
            traces = {
                p: self._functions[p][:, local.skin.positions]
                if p in changed
                else self.space.traces[p]
                for p, local in self.locals.items()
            }
            self.space = CoarseSpace(self.interface, traces)
            everywhere = set().union(*self.comm.allgather(changed))
            for outdated in self._outdated.values():
                outdated |= everywhere
        self.coupling(self.settings.coupling)

    def coupling(self, name: str) -> Coupling:
        """A coupling, brought up to date with the bases."""
        if self._outdated[name]:
            with resources.stage("coupling", self.timings):
                self._couplings[name].update(self.space, self._outdated[name])
                PETSc.garbage_cleanup(self.comm)
            self._outdated[name] = set()
        return self._couplings[name]

    def solve(
        self,
        b: Floats,
        x: Floats | None = None,
        coupling: str | None = None,
        recurring: bool = True,
    ) -> Solution:
        """Run the online stage.

        Args:
            b: Right-hand sides, (count, owned dofs).
            x: Where to put the solutions. It may be ``b``.
            coupling: The coupling to use, if not the user's.
            recurring: Whether to keep the factorisations that this data needs.
        """
        view = self.window.halo.gather(b)
        # One pass finds the rows with data: random weights do not cancel, and NaN survives them.
        with np.errstate(invalid="ignore"):
            mixed = (
                view[0] if len(b) == 1 else np.random.default_rng(0).uniform(1, 2, len(b)) @ view
            )
        loaded = mixed != 0
        in_bulk = (loaded & self._bulk).any()
        particular = {}
        with collective(self.comm):
            if not np.isfinite(mixed[loaded]).all():
                raise ValueError(
                    "The right-hand side has NaN or infinite values. "
                    "Check the source and the boundary data."
                )
            for patch, local in self.locals.items():
                if in_bulk or len(local.inlets):
                    solution = local.particular(view, loaded if in_bulk else None, recurring)
                    local.release()
                    if solution is not None:
                        particular[patch] = solution
        defects = self.interface.defects({p: part.skin for p, part in particular.items()}, len(b))
        rows = np.flatnonzero(self.interface.is_flux & loaded[self.interface.dofs])
        defects[rows] += view[:, self.interface.dofs[rows]].T
        coefficients = self.coupling(coupling or self.settings.coupling).solve(defects)
        prescribed = b[:, self._fixed]
        x = self.expand(coefficients, particular, x)
        x[:, self._fixed] = prescribed
        return Solution(x, defects, coefficients)

    def expand(
        self, coefficients: Floats, particular: dict[int, Particular], x: Floats | None = None
    ) -> Floats:
        """Combine the basis functions, add particular solutions, and average at shared dofs."""
        if x is None:
            x = np.empty((len(coefficients), len(self.system.fixed)))
        terms = {
            p: (coefficients[:, part], self._functions[p]) for p, part in self.space.own.items()
        }
        self._expansion(terms, particular, x)
        return x

    def leftover(self, solution: Solution) -> Floats:
        """What a solution leaves of the interface conditions, (rows, count)."""
        c, space = solution.coefficients, self.space
        on_skin = {patch: c[:, part] @ space.traces[patch] for patch, part in space.own.items()}
        return solution.defects + self.interface.defects(on_skin, len(c))

    def residual(self, b: Floats, x: Floats) -> Floats:
        """``b - A x`` for blocks of owned vectors."""
        return b - linalg.multiply(self.system.A, x).real

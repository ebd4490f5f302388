"""The patches' solvers, kept within a share of the memory."""

from collections.abc import Set
from contextlib import suppress
from copy import copy

import numpy as np

from ..._backend import notices, resources
from ..._backend.parallel import collective
from ..._backend.sequential import MAX_MUMPS_FACTORS
from ..._backend.types import Indices, Mask
from ..._layout.local import LocalProblem, Patch
from ..._layout.solver import LocalSolver
from ..._layout.window import Window
from ..coupling.options import local_options
from ..settings import Settings

_MAX_LEVELS = 4
# The relative error that a factor stored in single precision leaves, if nothing amplifies it.
_SINGLE_FACTOR_ERROR = 1e-7
# The factors may take this multiple of the memory budget. In problems whose factors need that much,
# the bases and the cached loads need far less than their budgets.
_FACTOR_BUDGET = 1.5


class Solvers:
    """The local solvers of a rank, with one solver for each family of equal patches.

    A solver that does not fit into the memory budget is factorised again for each use.

    Attributes:
        budget: The bytes that this rank may spend on bases. It may spend as many again on the
            caches.
        boundaries: For each own patch, the dofs on the boundary of its buffer, in window numbering.
            A patch is entered when its boundary is first found.
        allowed_error: The relative error that a factor in single precision may leave. It is zero if
            all factors must be in double precision.
        twins: A mask of the mesh's patches that look like another patch. Their factors are in
            double precision, which the check of a solve assumes when it counts the differences
            between twins.
    """

    def __init__(self, window: Window, settings: Settings, single: bool) -> None:
        """Start without solvers. ``single`` allows factors in single precision. Collective."""
        # A local error grows as it spreads through the domain, so it must start well below the
        # tolerance. In wave problems the local errors are a thousand times larger, which rules out
        # single precision.
        loose = single and settings.tolerances.min() >= 1e-5 and not window.oscillates
        self.allowed_error = (
            max(float(settings.tolerances.min()) / 1e3, _SINGLE_FACTOR_ERROR) if loose else 0.0
        )
        self._window, self._options = window, local_options(settings)
        self._prefix = settings.petsc_options_prefix + "local_"
        # Elimination without pivoting loses some digits on waves and on saddle points. With a loose
        # tolerance, that loss is acceptable.
        indefinite = window.oscillates or window.system.components is not None
        self._accuracy = max(1e-13, 1e-6 * min(settings.tol or 0, 1e-4) * indefinite)
        self.budget = resources.memory_share(window.comm)
        self.twins: Mask = np.zeros(len(window.layout.ranks), dtype=bool)
        self.boundaries: dict[int, Indices] = {}
        self._kept: dict[object, LocalSolver] = {}
        self._nbytes, self._warned = 0, False
        count = len(window.patch_dofs)
        with collective(window.comm):
            if self._options.get("pc_factor_mat_solver_type") == "mumps" and (
                count > MAX_MUMPS_FACTORS
            ):
                raise ValueError(
                    f"local_pc_factor_mat_solver_type is 'mumps', and a rank has {count} patches. "
                    "Each MUMPS factor holds five of MPI's communicators, which would run out. Use "
                    f"'cholmod', 'superlu' or 'petsc', or at most {MAX_MUMPS_FACTORS} patches."
                )

    def get(
        self,
        family: object,
        patch: Patch,
        scale: float = 1.0,
        local: LocalProblem | None = None,
        keep: bool = True,
    ) -> LocalSolver:
        """Return a family's solver, and factorise its matrix if no solver is kept. Not collective.

        Args:
            family: The key of the family.
            patch: Any patch of the family.
            scale: The ratio of that patch's matrix to the family's matrix.
            local: The equations of that patch, if they are at hand.
            keep: Whether to keep a new solver for later calls, if it fits into the memory.
        """
        if family in self._kept:
            return self._kept[family]
        local = local or LocalProblem(self._window, patch.number, patch.buffered)
        if scale != 1:
            local.matrix.data /= scale
        allowed_error = 0 if self.twins[patch.number] else self.allowed_error
        solver = LocalSolver(
            local, patch, self._prefix, self._options, self._accuracy, allowed_error
        )
        if keep and self._nbytes + solver.nbytes <= _FACTOR_BUDGET * self.budget:
            self._kept[family] = solver
            self._nbytes += solver.nbytes
        elif keep and not self._warned:
            self._warned = True
            notices.warn(
                "The patches' factors need more than their "
                f"{_FACTOR_BUDGET * self.budget / 2**30:.3g} GiB of this rank's memory. The rest "
                "are computed again for each use, which is slow. Use more machines, or give "
                "create_patches a thinner buffer.",
                stacklevel=1,
            )
        return solver

    def off_resonance(self, patch: int, buffered: bool) -> tuple[LocalProblem, object]:
        """Return a patch's equations, and the key of a new family for them.

        If the buffered patch is close to a resonance, its buffer is made thinner, a layer at a
        time.
        """
        for level in range(buffered, 1 + buffered * _MAX_LEVELS):
            local, family = LocalProblem(self._window, patch, level), object()
            if level in (0, _MAX_LEVELS) or not local.waves.number:
                break
            with suppress(np.linalg.LinAlgError):
                if not self.get(family, local.patch, local=local).resonates(local):
                    break
                self._nbytes -= self._kept.pop(family).nbytes if family in self._kept else 0
        return local, family

    def boundary(self, patch: Patch) -> Indices:
        """Return the dofs on the boundary of a patch's buffer. Not collective."""
        if patch.number not in self.boundaries:
            local = LocalProblem(self._window, patch.number, patch.buffered)
            self.boundaries[patch.number] = local.boundary
        return self.boundaries[patch.number]

    def only(self, families: Set[object], window: Window | None = None) -> "Solvers":
        """Return a copy that keeps only the solvers of some families.

        Pass the new ``window`` if the matrix has changed, which it may only outside these families.
        """
        result = copy(self)
        result._window, result.boundaries = window or self._window, dict(self.boundaries)
        result._kept = {key: item for key, item in self._kept.items() if key in families}
        result._nbytes = sum(solver.nbytes for solver in result._kept.values())
        return result

    def in_double(self) -> "Solvers | None":
        """Return a copy that keeps and makes only factors in double precision.

        The result is ``None`` if this object already allows no single precision.
        """
        if not self.allowed_error:
            return None
        result = self.only({family for family, solver in self._kept.items() if not solver.single})
        result.allowed_error = 0.0
        return result

    def drop_all_but(self, families: Set[object]) -> None:
        """Free the solvers of all other families, in place.

        After a change of the matrix, this releases the outdated factors before new ones are made.
        """
        self._kept = {key: item for key, item in self._kept.items() if key in families}

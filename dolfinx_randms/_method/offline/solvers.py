"""The patches' solvers, kept within a share of the memory."""

from collections.abc import Set
from contextlib import suppress
from copy import copy

import numpy as np

from ..._backend import notices, resources
from ..._backend.parallel import collective
from ..._backend.sequential import MOST_MUMPS_FACTORS
from ..._backend.types import Indices, Mask
from ..._layout.local import LocalProblem, Patch
from ..._layout.solver import LocalSolver
from ..._layout.window import Window
from ..coupling.options import local_options
from ..settings import Settings

_MOST_LEVELS = 4
_SINGLE_FACTOR = 1e-7  # the error that storage in single precision leaves, if nothing amplifies it
_FACTORS = 1.5  # of the budget; where they need that much, bases and loads need far less than it


class Solvers:
    """One solver for each family of equal patches. One that has no room is made for each use.

    Attributes:
        budget: The bytes that this rank may spend on bases, and as many on remembered loads.
        boundaries: The dofs that carry each own patch's data, as far as they are known.
        allowed_error: The relative error that a factor in single precision may leave, or zero.
        twins: Which patches of the mesh look like others. Their factor is in double precision,
            as the check of a solve assumes when it counts how far they differ.
    """

    def __init__(self, window: Window, settings: Settings, single: bool) -> None:
        """Start with none. With ``single``, they may be in that precision. Collective."""
        # Errors grow on their way through the domain. In waves they start a thousand times larger.
        loose = single and settings.tolerances.min() >= 1e-5 and not window.oscillates
        self.allowed_error = (
            max(float(settings.tolerances.min()) / 1e3, _SINGLE_FACTOR) if loose else 0.0
        )
        self._window, self._options = window, local_options(settings)
        self._prefix = settings.petsc_options_prefix + "local_"
        # Elimination without pivots loses some digits on waves and on saddle points. A loose
        # tolerance can spare them.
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
                count > MOST_MUMPS_FACTORS
            ):
                raise ValueError(
                    f"local_pc_factor_mat_solver_type is 'mumps', and a rank has {count} patches. "
                    "Each MUMPS factor holds five of MPI's communicators, which would run out. Use "
                    f"'cholmod', 'superlu' or 'petsc', or at most {MOST_MUMPS_FACTORS} patches."
                )

    def get(
        self,
        family: object,
        patch: Patch,
        scale: float = 1.0,
        local: LocalProblem | None = None,
        keep: bool = True,
    ) -> LocalSolver:
        """A family's solver, given a member and its matrix over the family's. Not collective."""
        if family in self._kept:
            return self._kept[family]
        local = local or LocalProblem(self._window, patch.number, patch.buffered)
        if scale != 1:
            local.matrix.data /= scale
        allowed_error = 0 if self.twins[patch.number] else self.allowed_error
        solver = LocalSolver(
            local, patch, self._prefix, self._options, self._accuracy, allowed_error
        )
        if keep and self._nbytes + solver.nbytes <= _FACTORS * self.budget:
            self._kept[family] = solver
            self._nbytes += solver.nbytes
        elif keep and not self._warned:
            self._warned = True
            notices.warn(
                f"The patches' factors need more than their {_FACTORS * self.budget / 2**30:.3g} "
                "GiB of this rank's memory. The rest are computed again for each use, which is "
                "slow. Use more machines, or give create_patches a thinner buffer.",
                stacklevel=1,
            )
        return solver

    def off_resonance(self, patch: int, buffered: bool) -> tuple[LocalProblem, object]:
        """A patch's equations and a new family, with as much of its buffer as does not resonate."""
        for level in range(buffered, 1 + buffered * _MOST_LEVELS):
            local, family = LocalProblem(self._window, patch, level), object()
            if level in (0, _MOST_LEVELS) or not local.waves.number:
                break
            with suppress(np.linalg.LinAlgError):
                if not self.get(family, local.patch, local=local).resonates(local):
                    break
                self._nbytes -= self._kept.pop(family).nbytes if family in self._kept else 0
        return local, family

    def boundary(self, patch: Patch) -> Indices:
        """The dofs that carry a patch's data. Not collective."""
        if patch.number not in self.boundaries:
            local = LocalProblem(self._window, patch.number, patch.buffered)
            self.boundaries[patch.number] = local.boundary
        return self.boundaries[patch.number]

    def only(self, families: Set[object], window: Window | None = None) -> "Solvers":
        """Those of some families, for the same matrix or for one that has changed elsewhere."""
        result = copy(self)
        result._window, result.boundaries = window or self._window, dict(self.boundaries)
        result._kept = {key: item for key, item in self._kept.items() if key in families}
        result._nbytes = sum(solver.nbytes for solver in result._kept.values())
        return result

    def in_double(self) -> "Solvers | None":
        """Those that are exact to double precision, or ``None`` if all are."""
        if not self.allowed_error:
            return None
        result = self.only({family for family, solver in self._kept.items() if not solver.single})
        result.allowed_error = 0.0
        return result

    def drop_all_but(self, families: Set[object]) -> None:
        """Free the others, which are for a matrix that has changed, before new ones are made."""
        self._kept = {key: item for key, item in self._kept.items() if key in families}

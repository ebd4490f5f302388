"""The local factorisations that queries have needed, kept within a share of the memory."""

from collections.abc import Set

from ..._backend import resources
from ..._backend.types import Floats, Indices
from ..._layout.window import Window
from ..offline.bases import LocalSpace
from ..offline.local import LocalSolver


def memory_share(window: Window) -> float:
    """The bytes that a rank may spend on each of factors and remembered sources. Collective."""
    return resources.machine_memory() / resources.sum_on_machine(window.comm, 1) / 4


class Solvers:
    """A cache of one factorisation for each family of equal patches. Not collective."""

    def __init__(self, window: Window, budget: float) -> None:
        self._window, self.budget = window, budget
        self._kept: dict[object, tuple[LocalSolver, float]] = {}
        self.nbytes = 0

    def keep(self, space: LocalSpace, solver: LocalSolver, scale: float = 1.0) -> None:
        """Keep, if there is room, a solver for ``scale`` times the matrix of the space's basis."""
        if space.basis.family not in self._kept and self.nbytes + solver.nbytes <= self.budget:
            self._kept[space.basis.family] = solver, scale
            self.nbytes += solver.nbytes

    def moved_to(self, window: Window, families: Set[object]) -> "Solvers":
        """A cache for a changed matrix, with the factorisations of the families that remain."""
        result = Solvers(window, self.budget)
        result._kept = {key: item for key, item in self._kept.items() if key in families}
        result.nbytes = sum(solver.nbytes for solver, _ in result._kept.values())
        return result

    def solve(
        self,
        space: LocalSpace,
        loads: Floats,
        rows: Indices | None = None,
        positions: Indices | None = None,
        transpose: bool = False,
        keep: bool = True,
    ) -> Floats:
        """As ``LocalSolver.solve``. A factorisation made for it stays only with ``keep``."""
        solver, scale = self._kept.get(space.basis.family) or (
            LocalSolver(self._window, space.patch),
            space.scale,
        )
        if keep:
            self.keep(space, solver, scale)
        values = solver.solve(loads, rows, positions, transpose)
        return values if scale == space.scale else values * (scale / space.scale)

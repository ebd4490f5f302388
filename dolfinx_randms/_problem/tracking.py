"""Noticing what has changed in the inputs of a form."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._backend.parallel import anywhere
from .._backend.types import Mask


def require_ghosts(mesh: Mesh, what: str) -> None:
    """Refuse a distributed mesh on which interior facets cannot be integrated. Collective."""
    cells, vertices = (mesh.topology.index_map(dim).num_ghosts for dim in (mesh.topology.dim, 0))
    if anywhere(mesh.comm, vertices) and not anywhere(mesh.comm, cells):
        raise ValueError(f"{what} in parallel needs a mesh with ghost_mode=GhostMode.shared_facet.")


class Tracker:
    """Remembers the values of a form's coefficients and constants, and its mesh's coordinates."""

    def __init__(self, form: ufl.Form, mesh: Mesh) -> None:
        self._mesh = mesh
        self._functions: list[Any] = list(form.coefficients())
        self._constants: list[Any] = list(form.constants())
        self._values = [f.x.array.copy() for f in self._functions]
        self._numbers = [np.copy(c.value) for c in self._constants]
        self._points = mesh.geometry.x.copy()

    def moved(self) -> bool:
        """Whether the mesh has moved since the last call. Collective."""
        differs = not np.array_equal(self._mesh.geometry.x, self._points)
        if differs:
            self._points[:] = self._mesh.geometry.x
        return anywhere(self._mesh.comm, differs)

    def changed_cells(self) -> Mask | None:
        """The local cells with new values since the last call, or ``None`` if no rank has any.

        Collective. NaN always counts as new.
        """
        cells = self._mesh.topology.index_map(self._mesh.topology.dim)
        changed = np.zeros(cells.size_local + cells.num_ghosts, dtype=bool)
        for constant, old in zip(self._constants, self._numbers, strict=True):
            if (constant.value != old).any():
                changed[:], old[...] = True, constant.value
        for function, old in zip(self._functions, self._values, strict=True):
            differs = function.x.array != old
            if differs.any():
                # A function from `sub` shares its parent's array, and has a block size of its own.
                dofmap = function.function_space.dofmap
                for component in range(dofmap.bs):
                    changed |= differs[component :: dofmap.bs][dofmap.list].any(axis=1)
                old[:] = function.x.array
        return changed if anywhere(self._mesh.comm, changed.any()) else None

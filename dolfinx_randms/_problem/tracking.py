"""Noticing what has changed in the inputs of a form."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._backend import native
from .._backend.parallel import anywhere
from .._backend.products import checksum
from .._backend.types import Mask
from .incidence import Incidence


def require_ghosts(mesh: Mesh, what: str) -> None:
    """Refuse a distributed mesh on which interior facets cannot be integrated. Collective."""
    cells, vertices = (mesh.topology.index_map(dim).num_ghosts for dim in (mesh.topology.dim, 0))
    if anywhere(mesh.comm, vertices) and not anywhere(mesh.comm, cells):
        raise ValueError(f"{what} in parallel needs a mesh with ghost_mode=GhostMode.shared_facet.")


def require_ghosts_for(form: ufl.Form, mesh: Mesh) -> None:
    """Apply :func:`require_ghosts` if the form has integrals over interior facets. Collective."""
    if form.integrals_by_type("interior_facet"):
        require_ghosts(mesh, "A form with dS")


def lives_on(function: Any, mesh: Mesh) -> bool:
    """Whether a function is on this very mesh, and not on a submesh or a parent of it."""
    return function.function_space.mesh._cpp_object is mesh._cpp_object


def values_of(item: Any) -> np.ndarray:
    """The array of a ``Function`` or of a ``Constant``."""
    return np.asarray(item.x.array if isinstance(item, ufl.Coefficient) else item.value)


class Snapshot:
    """A copy of an array, to tell later what has changed in it. NaN always counts as changed."""

    def __init__(self, values: np.ndarray) -> None:
        self._old = np.array(values).ravel()

    def refresh(self, values: np.ndarray) -> Mask | None:
        """Store the current values. Return a flat mask of the changed ones, or ``None`` if none."""
        differs = np.ravel(values) != self._old
        if not differs.any():
            return None
        self._old[:] = np.ravel(values)
        return np.asarray(differs)


class Tracker:
    """Remembers the values of a form's coefficients and constants, and its mesh's coordinates."""

    def __init__(self, form: ufl.Form, mesh: Mesh) -> None:
        """Record the current values and coordinates. Collective."""
        native.load(mesh.comm)
        self._mesh = mesh
        self._functions: list[tuple[Any, Snapshot, Incidence]] = [
            (f, Snapshot(f.x.array), Incidence(f.function_space.dofmap.list))
            for f in form.coefficients()
            if lives_on(f, mesh)
        ]
        # A change in any of these counts for all cells.
        others = [*form.constants(), *(f for f in form.coefficients() if not lives_on(f, mesh))]
        self._others = [(item, Snapshot(values_of(item))) for item in others]
        self._points = checksum(mesh.geometry.x)  # a copy would double the cost of each check

    def moved(self) -> bool:
        """Whether the mesh has moved since the last call. Collective."""
        old, self._points = self._points, checksum(self._mesh.geometry.x)
        return anywhere(self._mesh.comm, old != self._points)

    def changed_cells(self) -> Mask | None:
        """The local cells with new values since the last call, or ``None`` if no rank has any.

        Collective. NaN always counts as new.
        """
        cells = self._mesh.topology.index_map(self._mesh.topology.dim)
        changed = np.zeros(cells.size_local + cells.num_ghosts, dtype=bool)
        for item, snapshot in self._others:
            if snapshot.refresh(values_of(item)) is not None:
                changed[:] = True
        for function, snapshot, incidence in self._functions:
            if (differs := snapshot.refresh(function.x.array)) is not None:
                # A function from `sub` shares its parent's array, and has a block size of its own.
                bs = function.function_space.dofmap.bs
                nodes = np.logical_or.reduce([differs[i::bs] for i in range(bs)])
                changed |= incidence.cells(nodes)
        return changed if anywhere(self._mesh.comm, changed.any()) else None

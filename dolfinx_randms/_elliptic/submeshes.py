"""Coefficients that live on another mesh than the solution, linked to it by ``entity_maps``."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients

from .._backend.compat import matching_cells
from .._backend.types import Indices
from .._problem.tracking import lives_on


class Copies:
    """Copies, on the solution's mesh, of an expression's coefficients that live on other meshes.

    The copies are needed because an ``Expression`` takes no entity maps before DOLFINx 0.11. The
    other meshes must have the same dimension.

    Attributes:
        expression: The expression in terms of the copies, which are zero outside the meshes of the
            originals.
    """

    def __init__(self, expression: Any, mesh: Mesh, entity_maps: Any) -> None:
        """Make the copies. Collective."""
        self._pairs, replacements = [], {}
        for original in extract_coefficients(expression):
            if not lives_on(original, mesh):
                theirs = matching_cells(entity_maps, mesh, original.function_space.mesh)
                ours = np.flatnonzero(theirs >= 0).astype(np.int32)
                copy = fem.Function(fem.functionspace(mesh, original.ufl_element()))
                inside = fem.Function(fem.functionspace(mesh, ("DG", 0)))
                inside.x.array[inside.function_space.dofmap.list[ours]] = 1
                self._pairs.append((copy, original, theirs[ours], ours))
                replacements[original] = inside * copy
        self.expression = ufl.replace(expression, replacements) if replacements else expression
        self.refresh()

    def refresh(self) -> None:
        """Copy the present values of the originals. Collective."""
        for copy, original, theirs, ours in self._pairs:
            if original.function_space.element.needs_dof_transformations:
                copy.interpolate(original, cells0=theirs, cells1=ours)
            else:  # DOLFINx does not interpolate mixed or quadrature elements between meshes
                copy.x.array[_dofs(copy, ours)] = original.x.array[_dofs(original, theirs)]


def _dofs(function: fem.Function, cells: Indices) -> Indices:
    """The unrolled local dofs of some cells, one cell after another."""
    dofmap = function.function_space.dofmap
    return np.ravel(dofmap.list[cells][:, :, None] * dofmap.bs + np.arange(dofmap.bs))

"""Summaries that tell whether a saved basis belongs to a problem, on any number of ranks.

They are part of the file format: a change here needs a new format version.
"""

import numpy as np
from dolfinx import fem

from .._backend.linalg import row_sizes
from .._backend.types import Floats, Indices
from .._layout.window import Window


def element_name(V: fem.FunctionSpace) -> str:
    """The element in words that do not change between DOLFINx versions."""
    element = V.element.basix_element
    continuity = "discontinuous" if element.discontinuous else "continuous"
    return (
        f"{continuity} {element.family.name} of degree {element.degree} on "
        f"{element.cell_type.name}, "
        f"{V.dofmap.index_map_bs} components"
    )


def dirichlet_positions(window: Window, patch: int) -> Indices:
    """Where the Dirichlet dofs stand among all dofs of a patch, in canonical order."""
    dofs = np.concatenate([window.patch_dofs[patch].dofs, window.patch_dofs[patch].fixed])
    dofs = dofs[window.canonical_order(dofs)]
    return np.flatnonzero(window.fixed[dofs] | window.exposed[dofs])


def matrix_sketch(window: Window, patch: int) -> Floats:
    """Two sums over a patch's matrix, which any change of its entries is all but sure to move."""
    dofs = window.in_order(window.patch_dofs[patch].dofs)
    matrix = window.square(window.rows(dofs), dofs)
    sizes = row_sizes(matrix)
    y, z = 1 + np.sqrt([[2], [3]]) * np.arange(len(dofs)) % 1
    return np.array([y @ (matrix @ z / sizes), y @ np.log(sizes)])

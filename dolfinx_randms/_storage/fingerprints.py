"""Summaries that tell whether a saved basis belongs to a problem, on any number of ranks.

They are part of the file format: a change here needs a new format version.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend.compat import geometry_dofmap
from .._backend.linalg import row_sizes
from .._backend.types import Floats, Indices
from .._layout.partition import bounding_box, num_owned_cells
from .._layout.window import Window
from .._method.offline.local import LocalProblem


def _mix(values: Indices) -> Indices:
    """The output function of the SplitMix64 generator (Steele, Lea and Flood, 2014)."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def cell_keys(mesh: Mesh) -> Indices:
    """A 64-bit hash of the node positions of each owned cell. Collective."""
    keys: Indices = np.ones(len(mesh.geometry.x), dtype=np.uint64)
    for x, low, high in zip(mesh.geometry.x.T, *bounding_box(mesh), strict=False):
        keys = _mix(keys + ((x - low) / (high - low or 1) * 2**36 + 0.382).astype(np.uint64))
    return _mix(keys[geometry_dofmap(mesh)[: num_owned_cells(mesh)]].sum(axis=1, dtype=np.uint64))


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


def matrix_sketch(local: LocalProblem) -> Floats:
    """Two sums over a patch's matrix, which any change of its entries is all but sure to move."""
    dofs = local.dofs[local.window.canonical_order(local.dofs)]
    matrix = local.window.square(local.window.rows(dofs), dofs)
    sizes = row_sizes(matrix)
    y, z = 1 + np.sqrt([[2], [3]]) * np.arange(len(dofs)) % 1
    return np.array([y @ (matrix @ z / sizes), y @ np.log(sizes)])

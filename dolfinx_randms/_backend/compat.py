"""Every difference between the DOLFINx versions that the package supports."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .types import Indices

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
DS_TAKES_INTERIOR_FACETS = VERSION == (0, 10)
"""Whether ``ds(tag)`` integrates over the interior facets that have the tag too, from one side."""


def geometry_dofmap(mesh: Mesh) -> Indices:
    """The geometry nodes of each local cell, ghost cells included."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if VERSION >= (0, 11) else geometry.dofmap


def matching_cells(entity_maps: Any, mesh: Mesh, other: Mesh) -> Indices:
    """For each local cell of ``mesh``, the same cell of a submesh or parent mesh, or -1."""
    if VERSION < (0, 10):
        (cells,) = (c for m, c in entity_maps.items() if m._cpp_object is other._cpp_object)
        return np.asarray(cells, dtype=np.int32)
    ours, theirs = mesh.topology._cpp_object, other.topology._cpp_object
    counts = mesh.topology.index_map(mesh.topology.dim)
    cells = np.arange(counts.size_local + counts.num_ghosts, dtype=np.int32)
    for link in (getattr(link, "_cpp_object", link) for link in entity_maps):
        if {link.topology, link.sub_topology} == {ours, theirs}:
            return np.asarray(link.sub_topology_to_topology(cells, link.topology is ours))
    raise ValueError("entity_maps has no map between a coefficient's mesh and the solution's.")


def facet_entities(mesh: Mesh, integral_type: str, facets: Indices) -> Indices:
    """Rows of (cell, local facet), two pairs for an interior facet, to integrate over."""
    kind = getattr(fem.IntegralType, integral_type)
    arguments: list[Any] = [kind, mesh.topology._cpp_object, facets.astype(np.int32)]
    if VERSION < (0, 10):
        arguments.append(mesh.topology.dim - 1)
    flat = dolfinx.cpp.fem.compute_integration_domains(*arguments)
    return np.asarray(flat, dtype=np.int32).reshape(
        -1, 4 if integral_type == "interior_facet" else 2
    )


def unmerged(form: Any) -> Any:
    """Mark a form so that UFL keeps its integrals over everything apart from subdomain integrals.

    If UFL merges them, the form can have two kernels for "everywhere", and DOLFINx 0.11 then visits
    each facet twice with the second kernel. The mark is metadata that no compiler reads.
    """
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    tagged = {i.integral_type() for i in integrals if i.subdomain_id() != "everywhere"}
    if not tagged:
        return form
    return ufl.Form(
        [
            i.reconstruct(metadata={**i.metadata(), "everywhere": 1})
            if i.subdomain_id() == "everywhere" and i.integral_type() in tagged
            else i
            for i in integrals
        ]
    )


def with_dofmap(
    V: fem.FunctionSpace, owned: int, ghosts: Indices, owners: Indices, cells: Indices
) -> fem.FunctionSpace:
    """A copy of a mixed space with a given numbering of its dofs. Collective.

    Args:
        V: The space.
        owned: How many dofs this rank owns.
        ghosts: The global numbers of this rank's ghost dofs.
        owners: The rank that owns each of the ghosts.
        cells: The local dofs of each cell.
    """
    cpp, tag = dolfinx.cpp, [2718] * (VERSION >= (0, 10))
    index_map = cpp.common.IndexMap(V.mesh.comm, owned, ghosts, owners.astype(np.int32), *tag)
    table = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cells, dtype=np.int32))
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, index_map, 1, table, 1)
    space = type(V._cpp_object)(V.mesh._cpp_object, V._cpp_object.element, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space)


def ghosted_mesh(comm: Any, cells: Indices, points: np.ndarray, element: ufl.Mesh) -> Mesh:
    """A mesh with ghost cells across its facets, as ``create_box`` makes it. Collective."""
    links = [2] * (VERSION >= (0, 11))  # the most cells that a facet has
    split = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, *links)
    return dolfinx.mesh.create_mesh(comm, cells, x=points, e=element, partitioner=split)

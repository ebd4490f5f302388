"""Arguments that are given by tag: kernels for cells, and walls and inflow for facets."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._backend.parallel import collective
from .._backend.types import Indices, Mask
from .._layout.partition import num_owned_cells


def _check(name: str, tags: Any, mesh: Mesh, dim: int) -> None:
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be a dolfinx.mesh.MeshTags, not {tags!r}.")
    if not any(tags.topology is own for own in (mesh.topology, mesh.topology._cpp_object)):
        raise ValueError(f"{name} belong to another mesh.")
    if tags.dim != dim:
        raise ValueError(f"{name} must have dimension {dim}, not {tags.dim}.")


def kernels_by_cell(mesh: Mesh, kernel: Any, tags: MeshTags | None) -> tuple[list[Any], Indices]:
    """Return the list of kernels, and the index of each owned cell's kernel in it. Collective."""
    kernel_ids = np.full(num_owned_cells(mesh), -1)
    with collective(mesh.comm):
        if tags is not None:
            _check("cell_tags", tags, mesh, mesh.topology.dim)
        if not isinstance(kernel, Mapping):
            return [kernel], np.zeros_like(kernel_ids)
        if tags is None:
            raise ValueError(f"kernel is given for the tags {list(kernel)}, so pass cell_tags too.")
        owned = tags.indices < len(kernel_ids)
        cells, values = tags.indices[owned], tags.values[owned]
        if missing := sorted(set(values.tolist()) - set(kernel)):
            raise ValueError(f"kernel has no entry for the cell tags {missing}. Give each one.")
        for kernel_id, tag in enumerate(kernel):
            kernel_ids[cells[values == tag]] = kernel_id
        if (kernel_ids < 0).any():
            raise ValueError("cell_tags leave some cells without a kernel. Give every cell a tag.")
    return list(kernel.values()), kernel_ids


class FacetTags:
    """The user's names for parts of the boundary.

    Attributes:
        names: The tags that occur on the boundary, on any rank.
    """

    def __init__(self, mesh: Mesh, tags: MeshTags | None, boundary: Indices) -> None:
        """Sort the facets by tag. ``boundary`` lists the owned boundary facets. Collective."""
        self._given = tags is not None
        self._facets: dict[int, Indices] = {}
        inner: set[int] = set()
        with collective(mesh.comm):
            if tags is not None:
                _check("facet_tags", tags, mesh, mesh.topology.dim - 1)
                outer = np.isin(tags.indices, boundary)
                owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
                inner = set(tags.values[owned & ~outer].tolist())
                if len(np.unique(tags.indices[outer])) < outer.sum():
                    raise ValueError("facet_tags list a facet twice. Give each facet one tag.")
                for tag in np.unique(tags.values[outer]).tolist():
                    self._facets[tag] = tags.indices[tags.values == tag]
        self.names = sorted(set().union(*mesh.comm.allgather(set(self._facets))))
        self._inner = set().union(*mesh.comm.allgather(inner))

    def require(self, what: str, names: Collection[Any]) -> None:
        """Refuse names that are not parts of the boundary. Not collective."""
        for name in names:
            if not self._given:
                raise ValueError(f"{what} names the tag {name!r}, so pass facet_tags too.")
            if name in self._inner:
                raise ValueError(
                    f"{what} names the tag {name!r}, which marks facets inside the mesh. Give the "
                    "boundary tags of its own."
                )
            if name not in self.names:
                raise ValueError(
                    f"{what} names the tag {name!r}, but the boundary has the tags {self.names}."
                )

    def parts(self, facets: Indices) -> dict[int, Mask]:
        """For each tag, a mask of the given facets that have it. Not collective."""
        return {tag: np.isin(facets, self._facets.get(tag, [])) for tag in self.names}

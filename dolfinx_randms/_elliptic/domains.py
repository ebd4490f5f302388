"""The cells and facets that a form integrates over, and the form restricted to some cells."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, exterior_facet_indices

from .._backend.compat import DS_TAKES_INTERIOR_FACETS, facet_entities
from .._backend.types import Indices, Mask
from .._layout.partition import num_owned_cells

_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


def cells_of(entities: Indices) -> Indices:
    """The cell of each entity, or the two of an interior facet, shaped (entities, 1 or 2)."""
    return entities[:, ::2]


def subdomain_data(form: ufl.Form, kind: str) -> Any:
    """The tags or entity lists that DOLFINx uses for all of a form's integrals of one kind."""
    (data,) = form.subdomain_data().values()
    return data[kind][0]


class Domains:
    """The cells and facets that this rank integrates a form over.

    Attributes:
        separable: Whether :meth:`cut` can be used. It can if all integrals are over cells or
            facets.
    """

    def __init__(self, form: ufl.Form, mesh: Mesh) -> None:
        self._form, self._mesh = form, mesh
        self.separable = all(i.integral_type() in _WIDTHS for i in form.integrals())
        tags = [i.subdomain_id() for i in form.integrals() if not isinstance(i.subdomain_id(), str)]
        self._everywhere = 1 + max((int(np.max(tag)) for tag in tags), default=0)

    def entities(self, cells: Mask) -> dict[tuple[str, int], Indices]:
        """The entities that touch the local cells in a mask. The first call is collective.

        Returns:
            For each integral type and tag, an array with one row for each entity. A row holds a
            cell, a pair (cell, local facet), or two such pairs for an interior facet. For integrals
            over vertices and ridges, the rows hold all cells in the mask.
        """
        found = {}
        for (kind, tag), listed in self._listed.items():
            if listed is None:
                count = num_owned_cells(self._mesh) if kind == "cell" else None
                found[kind, tag] = np.flatnonzero(cells[:count]).astype(np.int32)[:, None]
            else:
                sides = [cells[side] for side in cells_of(listed).T]
                found[kind, tag] = listed[np.logical_or.reduce(sides)]
        return found

    def cut(self, cells: Mask) -> ufl.Form:
        """Restrict a separable form to the entities that touch the local cells in a mask.

        All restrictions of a form have the same signature, so only the first needs the C compiler.
        """
        domains: dict[str, list[tuple[int, Indices]]] = {kind: [] for kind in _WIDTHS}
        for (kind, tag), entities in self.entities(cells).items():
            domains[kind].append((tag, entities.ravel()))
        return ufl.Form(
            [
                integral.reconstruct(
                    subdomain_id=self._tags(integral),
                    subdomain_data=domains[integral.integral_type()],
                )
                for integral in self._form.integrals()
            ]
        )

    def _tags(self, integral: ufl.Integral) -> tuple[int, ...]:
        """The tags of an integral. One without tags gets an unused tag, so that it can be cut."""
        tags = integral.subdomain_id()
        return (
            (self._everywhere,) if isinstance(tags, str) else tuple(map(int, np.atleast_1d(tags)))
        )

    @cached_property
    def _listed(self) -> dict[tuple[str, int], Indices | None]:
        """All entities for each integral type and tag. ``None`` stands for all cells."""
        keys = {(i.integral_type(), tag) for i in self._form.integrals() for tag in self._tags(i)}
        return {(kind, tag): self._find(kind, tag) for kind, tag in sorted(keys)}

    def _find(self, kind: str, tag: int) -> Indices | None:
        mesh, topology = self._mesh, self._mesh.topology
        if kind not in _WIDTHS or (kind, tag) == ("cell", self._everywhere):
            return None
        data = subdomain_data(self._form, kind)
        if tag != self._everywhere and not hasattr(data, "find"):
            listed = np.array(dict(data or []).get(tag, []), dtype=np.int32)
            return listed.reshape(-1, _WIDTHS[kind])
        if kind == "cell":
            cells = data.find(tag)
            return cells[cells < num_owned_cells(mesh), None].astype(np.int32)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        if kind == "exterior_facet" and (tag == self._everywhere or not DS_TAKES_INTERIOR_FACETS):
            facets = exterior_facet_indices(topology)
        else:
            facets = np.arange(topology.index_map(topology.dim - 1).size_local)
        if tag != self._everywhere:
            facets = np.intersect1d(facets, data.find(tag))
        return facet_entities(mesh, kind, facets)

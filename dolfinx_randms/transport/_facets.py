"""Quadrature on the facets of cells, for terms that differ from one ordinate to the next."""

from dataclasses import dataclass

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from .._backend import compat
from .._backend.types import Floats, Indices


def facet_degree(Q: fem.FunctionSpace) -> int:
    """The degree of the Gauss rule on facets. The forms use it too, so that all fluxes cancel."""
    return int(2 * Q.ufl_element().degree + 3)


def _reference_rule(Q: fem.FunctionSpace) -> tuple[Floats, Floats, Floats]:
    """The quadrature on the facets of the reference cell.

    Returns:
        The points, with shape (facets, points, axes), the weights, and the outward normals, each
        scaled by the length of its facet.
    """
    cell = Q.mesh.basix_cell()
    vertices = basix.geometry(cell)
    if Q.mesh.topology.dim == 1:
        return vertices[:, None], np.ones(1), 2 * vertices - 1
    t, weights = basix.make_quadrature(basix.CellType.interval, facet_degree(Q))
    start, end = vertices[np.transpose(basix.topology(cell)[1])]
    lengths = np.linalg.norm(end - start, axis=1, keepdims=True)
    normals = basix.cell.facet_outward_normals(cell) * lengths
    return start[:, None] + t * (end - start)[:, None], weights, normals


def facet_rule(Q: fem.FunctionSpace, cells: Indices) -> tuple[Floats, Floats, Floats]:
    """The quadrature on every facet of some local cells, which may be curved.

    Returns:
        The points, (cells, facets, points, 3). The outward normals times the points' weights,
        (cells, facets, points, axes). The basis functions of ``Q``, (facets, points, nodes).
    """
    mesh, dim = Q.mesh, Q.mesh.topology.dim
    points, weights, normals = _reference_rule(Q)

    def tabulate(element: basix.finite_element.FiniteElement, order: int) -> Floats:
        table = element.tabulate(order, points.reshape(-1, dim))
        return table.reshape(len(table), *points.shape[:2], -1)

    shapes = tabulate(mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element, 1)
    nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]]
    J = np.einsum("jfqn,cni->cfqij", shapes[1:], nodes[..., :dim])
    # Nanson's formula.
    areas = np.einsum("cfqji,fj,q->cfqi", np.linalg.inv(J), normals, weights)
    areas *= np.abs(np.linalg.det(J))[..., None]
    basis = tabulate(Q.element.basix_element, 0)[0]
    basis[np.abs(basis) < 1e-12] = 0
    return np.einsum("fqn,cni->cfqi", shapes[0], nodes), areas, basis


@dataclass(frozen=True)
class Surface:
    """The quadrature points on the part of the boundary that this rank owns.

    Attributes:
        facets: The local index of each point's facet.
        sides: For each facet in turn, its cell and its index in that cell, with shape (facets, 2).
        points: The points' positions, with shape (points, 3).
        areas: The points' outward normals times their weights, with shape (points, axes).
        trace: The matrix that evaluates a scalar function at the points, with shape (points, owned
            nodes).
    """

    facets: Indices
    sides: Indices
    points: Floats
    areas: Floats
    trace: sp.csr_matrix


def find_surface(Q: fem.FunctionSpace) -> Surface:
    """Compute the quadrature on the boundary, from the mesh's current geometry. Collective."""
    topology = Q.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    sides = compat.facet_entities(Q.mesh, "exterior_facet", exterior_facet_indices(topology))
    cells, numbers = sides.T
    points, areas, basis = facet_rule(Q, cells)
    points, areas = (values[np.arange(len(cells)), numbers] for values in (points, areas))
    count, width = basis.shape[1:]
    nodes = np.repeat(Q.dofmap.list[cells], count, axis=0)
    trace = sp.csr_matrix(
        (basis[numbers].ravel(), nodes.ravel(), width * np.arange(len(nodes) + 1)),
        (len(nodes), Q.dofmap.index_map.size_local),
    )
    trace.eliminate_zeros()
    facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, len(basis))
    return Surface(
        np.repeat(facets[cells, numbers], count),
        sides,
        points.reshape(-1, 3),
        areas.reshape(-1, topology.dim),
        trace,
    )

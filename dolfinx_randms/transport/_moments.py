"""The scalar flux and the current of a solution.

The first angular moment of a DG solution can have a large error at a point, because in a thick cell
it is a small difference of large intensities. Two things are accurate: the upwind fluxes through
the facets, and the moments in space up to one degree less than the solution's. So in each cell, the
current is the polynomial that fits these fluxes and moments best.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from .._backend.types import Floats
from .._layout.partition import cell_vertices, num_owned_cells
from ._facets import Surface, facet_rule

_CELLS_PER_CHUNK = 4096  # cells whose values in all directions are in memory at once
_MOMENT_WEIGHT = 1e-2  # small, so that the moments fix only what the facet fluxes leave free


@dataclass(frozen=True)
class Light:
    """The intensities in a set of directions, such as the ordinates or a beam.

    Attributes:
        space: A scalar DG space.
        values: The intensities, with shape (local nodes including ghosts, directions).
        velocities: The directions' components along the mesh's axes, with shape (axes, directions).
        weights: The directions' quadrature weights.
    """

    space: fem.FunctionSpace
    values: Floats
    velocities: Floats
    weights: Floats


def _moments(space: fem.FunctionSpace, degree: int) -> Floats:
    """The matrix from a cell's nodal values to its Legendre moments up to a degree."""
    cell, element = space.mesh.basix_cell(), space.element.basix_element
    if degree < 0:
        return np.zeros((0, element.dim))
    points, weights = basix.make_quadrature(cell, degree + element.degree)
    tests = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    return np.asarray(tests * weights @ element.tabulate(0, points)[0, :, :, 0])


def scalar_flux(Q: fem.FunctionSpace, lights: Sequence[Light]) -> fem.Function:
    """The sum over all directions, projected on ``Q``. Not collective."""
    result, degree = fem.Function(Q, name="scalar_flux"), Q.ufl_element().degree
    for light in lights:
        values = (light.values @ light.weights)[light.space.dofmap.list]
        if light.space is not Q:
            values = values @ np.linalg.solve(_moments(Q, degree), _moments(light.space, degree)).T
        result.x.array[Q.dofmap.list] += values
    return result


def _outflow(light: Light, areas: Floats) -> Floats:
    """The flux that leaves each local cell through its facets, as (cells, facets, points)."""
    nodes, result = light.space.dofmap.list, np.empty(areas.shape[:3])
    basis = facet_rule(light.space, np.arange(0))[2]
    for start in range(0, len(nodes), _CELLS_PER_CHUNK):
        cells = slice(start, start + _CELLS_PER_CHUNK)
        traces = basis @ light.values[nodes[cells]][:, None]
        result[cells] = (traces * np.maximum(areas[cells] @ light.velocities, 0)) @ light.weights
    return result


def _net(Q: fem.FunctionSpace, outflow: Floats) -> Floats:
    """Subtract from each cell's outflow the flux that its neighbours send into it."""
    topology, dim = Q.mesh.topology, Q.mesh.topology.dim
    facets = topology.connectivity(dim, dim - 1).array.reshape(outflow.shape[:2])
    ends = cell_vertices(Q.mesh)[:, basix.topology(Q.mesh.basix_cell())[dim - 1]]
    # Two cells may run along their facet in opposite senses.
    points = np.arange(outflow.shape[2])
    along = np.where(ends[..., :1] > ends[..., -1:], points[::-1], points)
    slots = facets[..., None] * len(points) + along
    return 2 * outflow - np.bincount(slots.ravel(), outflow.ravel())[slots]


def current(
    Q: fem.FunctionSpace, lights: Sequence[Light], surface: Surface, entering: Floats
) -> fem.Function:
    """Fit the current, with the degree of ``Q``: a scalar in 1D and a vector in 2D. Collective.

    Args:
        Q: The scalar DG space.
        lights: The ordinates and any beams, whose currents are added up.
        surface: The quadrature points on the boundary.
        entering: The flux that enters at each of these points.
    """
    degree, dim, owned = Q.ufl_element().degree, Q.mesh.topology.dim, num_owned_cells(Q.mesh)
    _, areas, basis = facet_rule(Q, np.arange(len(Q.dofmap.list)))
    net = _net(Q, np.sum([_outflow(light, areas) for light in lights], axis=0))
    net[tuple(surface.sides.T)] -= entering.reshape(-1, net.shape[2])
    sizes = np.linalg.norm(areas[:owned], axis=3)
    inside = sum(
        _moments(light.space, degree - 1)
        @ (light.values @ (light.velocities * light.weights).T)[light.space.dofmap.list[:owned]]
        for light in lights
    )

    # The normal equations of each cell, for its values as (nodes, axes).
    moments, width = _moments(Q, degree - 1), basis.shape[2] * dim
    rows = np.einsum("fqa,cfqi->cfqai", basis, areas[:owned] / sizes[..., None])
    rows = rows.reshape(owned, basis[..., 0].size, width)
    gram = rows.swapaxes(1, 2) @ rows + _MOMENT_WEIGHT**2 * np.kron(
        moments.T @ moments, np.eye(dim)
    )
    if basis.shape[2] == 9:
        # Biquadratics have a mode that neither the fluxes nor the moments determine. Penalise the
        # x^2 y^2 term, which is beyond their order of accuracy.
        highest = _moments(Q, degree)[-1]
        gram += _MOMENT_WEIGHT**2 * np.kron(np.outer(highest, highest), np.eye(dim))
    loads = rows.swapaxes(1, 2) @ (net[:owned] / sizes).reshape(*rows.shape[:2], 1)
    loads += _MOMENT_WEIGHT**2 * (moments.T @ inside).reshape(loads.shape)

    space = Q if dim == 1 else fem.functionspace(Q.mesh, ("DG", degree, (dim,)))
    result = fem.Function(space, name="current")
    values = np.linalg.solve(gram, loads).reshape(owned, basis.shape[2], dim)
    result.x.array.reshape(-1, dim)[space.dofmap.list[:owned]] = values
    result.x.scatter_forward()
    return result

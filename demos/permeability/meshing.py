"""A mesh of a sample's active elements."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.csgraph import connected_components

from .sample import Sample


def merge(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Number ``count`` nodes anew, so that each of ``one`` shares its number with its ``other``."""
    links = sp.coo_array((np.ones(one.size, bool), (one.ravel(), other.ravel())), (count, count))
    return connected_components(links, directed=False)[1]


def _cells_and_points(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of each element, (elements, corners), and their coordinates.

    Elements share vertices only through their faces. Otherwise, fluid would leak between two that
    touch at a corner or an edge.
    """
    active, dim = sample.k > 0, sample.k.ndim
    offsets = np.array(list(np.ndindex(*[2] * dim)))  # of the corners, in DOLFINx's order
    corners = np.arange(active.sum() * 2**dim).reshape(-1, 2**dim)
    numbers = np.full(active.shape, -1)
    numbers[active] = np.arange(len(corners))
    one, other = [], []
    for axis in range(dim):
        lines = np.moveaxis(numbers, axis, 0)
        both = (lines[:-1] >= 0) & (lines[1:] >= 0)
        one.append(corners[lines[:-1][both]][:, offsets[:, axis] == 1])
        other.append(corners[lines[1:][both]][:, offsets[:, axis] == 0])
    cells = merge(corners.size, np.concatenate(one), np.concatenate(other))[corners]
    points = np.empty((cells.max() + 1, dim))
    points[cells] = ((np.argwhere(active)[:, None] + offsets) / active.shape)[..., ::-1]
    return cells.astype(np.int64), points * sample.size


def create_mesh(comm: MPI.Comm, sample: Sample) -> mesh.Mesh:
    """Quadrilaterals or hexahedra where the permeability is positive. Collective."""
    dim = sample.k.ndim
    cells, points = np.empty((0, 2**dim), np.int64), np.empty((0, dim))
    if comm.rank == 0:
        cells, points = _cells_and_points(sample)
    kind = "quadrilateral" if dim == 2 else "hexahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(dim,)))
    return mesh.create_mesh(comm, cells, x=points, e=element)


def places(Q: fem.FunctionSpace, sample: Sample) -> tuple[np.ndarray, ...]:
    """The index into ``sample.k`` of each local dof of a space that is constant on elements."""
    midpoints = Q.tabulate_dof_coordinates()[:, : sample.k.ndim]
    return tuple(((midpoints / sample.size)[:, ::-1] * sample.k.shape).astype(int).T)


def permeabilities(domain: mesh.Mesh, sample: Sample) -> list[fem.Function]:
    """The sample's values along each axis, on a mesh that need not fill the sample's box."""
    Q = fem.functionspace(domain, ("DG", 0))
    functions, index = (
        [fem.Function(Q, name=f"k{name}") for name in sample.names],
        places(Q, sample),
    )
    for function, values in zip(functions, sample.tensor, strict=True):
        function.x.array[:] = values[index]
    functions[sample.axis].name = "medium"
    return functions

"""Putting a grid on a mesh, and making the mesh of a grid's active cells."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from .._backend import compat, validate
from .._backend.parallel import collective, require_same
from .._backend.types import Floats, Indices, Mask
from .._layout.partition import bounding_box

Edges = Sequence[npt.ArrayLike]
_GRIDS = WeakKeyDictionary[Mesh, list[Floats]]()  # the edges that create_mesh made each mesh from


def _all_edges(edges: Any, shape: tuple[int, ...]) -> list[Floats]:
    """Check the user's ``edges``, and expand them to all cell edges along each axis, x first."""
    if not isinstance(edges, Sequence | np.ndarray) or len(edges) != len(shape):
        raise ValueError(
            f"edges must have an entry for each of the grid's {len(shape)} axes, x first: either "
            "(low, high), or all the edges of the cells."
        )
    found = []
    for axis, given, count in zip("xyz", edges, shape[::-1], strict=False):
        name = f"The entry of edges for {axis}"
        x = validate.finite(name, validate.unmasked(name, given))
        if x.shape not in ((2,), (count + 1,)):
            raise ValueError(
                f"{name} must be (low, high), or the {count + 1} edges of the grid's {count} cells "
                f"along {axis}, not an array of shape {x.shape}. The grid is indexed with x last."
            )
        if not ((np.diff(x) > 0).all() or (np.diff(x) < 0).all()):
            raise ValueError(f"{name} must rise throughout, or fall throughout.")
        found.append(x if len(x) > 2 else np.linspace(x[0], x[1], count + 1))
    return found


def _places(points: Floats, edges: list[Floats]) -> tuple[Indices, ...]:
    """The indices, x last, of the grid cells that hold some points of shape (axes, points).

    A point on an edge belongs to the cell with the higher index.
    """
    places = []
    for axis, x, ends in zip("xyz", points, edges, strict=False):
        turn = np.sign(ends[-1] - ends[0])
        index = np.searchsorted(turn * ends, turn * x + 1e-9 * np.abs(np.diff(ends)).min()) - 1
        if (outside := (index < 0) | (index >= len(ends) - 1)).any():
            raise ValueError(
                f"The mesh has a cell at {axis} = {x[outside][0]:g}, but the grid's edges run from "
                f"{ends[0]:g} to {ends[-1]:g}."
            )
        places.append(index)
    return tuple(places[::-1])


def from_array(mesh: Mesh, values: npt.ArrayLike, edges: Edges | None = None) -> fem.Function:
    """Create a coefficient that is constant on each cell, from a grid of values. Collective.

    Each cell of the mesh gets the value that the grid has at the cell's midpoint.

    Args:
        mesh: The mesh to put the values on.
        values: The whole grid, on every rank, indexed ``[y, x]`` or ``[z, y, x]``. If you give
            ``edges``, or the mesh is from :func:`create_mesh`, the grid may hold NaN or masked
            values wherever the mesh has no cell.
        edges: Where the grid lies in space, with an entry for each axis, x first. An entry is
            either ``(low, high)``, or all cell edges along that axis. Decreasing edges put index
            zero at the highest coordinate. For a mesh from :func:`create_mesh`, the default is the
            edges that the mesh was made with. On any other mesh the grid is by default stretched
            over the bounding box, with index zero at the lowest coordinates.

    Returns:
        A function in the DG space of degree 0.
    """
    medium = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="medium")
    points, (low, high) = medium.function_space.tabulate_dof_coordinates().T, bounding_box(mesh)
    with collective(mesh.comm):
        placed = edges is not None or mesh in _GRIDS
        if placed and np.ma.is_masked(values):
            values = (np.ma.asarray(values) * 1.0).filled(np.nan)
        grid = validate.unmasked("The array", values)
        if grid.ndim != mesh.geometry.dim or not grid.size:
            raise ValueError(
                f"A mesh in {mesh.geometry.dim}D needs an array that has as many axes and is not "
                f"empty, but the array has the shape {grid.shape}. For a tensor, call from_array "
                "for each entry, and combine the results with ufl.as_matrix."
            )
        if not placed and grid.dtype.kind in "fc" and np.isnan(grid).any():
            raise ValueError(
                "The array has NaN or infinite values. If NaN marks cells that the mesh leaves "
                "out, say where the grid lies with edges=. media.create_mesh makes such a mesh."
            )
        if edges is None and placed:
            edges = _GRIDS[mesh]
            if grid.shape != (shape := tuple(len(x) - 1 for x in edges[::-1])):
                raise ValueError(
                    f"The mesh was made from a grid of shape {shape}, but the array has the shape "
                    f"{grid.shape}. Index it with x last. For another grid, give edges=."
                )
        elif edges is None:
            validate.finite("The array", grid, default_scalar_type)
            edges = list(zip(low, np.where(high > low, high, low + 1), strict=True))
        found = grid[places := _places(points, _all_edges(edges, grid.shape))]
        if grid.dtype.kind in "fc" and len(bad := np.flatnonzero(~np.isfinite(found))):
            raise ValueError(
                f"The mesh has a cell at {points[: grid.ndim, bad[0]].round(12).tolist()}, where "
                f"the array is {found[bad[0]]}, at the index {[int(i[bad[0]]) for i in places]}. "
                "Check edges=, or leave such cells out of the mesh."
            )
        medium.x.array[:] = validate.finite("The array", found, default_scalar_type)
    return medium


def _cells_and_points(active: Mask, edges: list[Floats]) -> tuple[Indices, Floats]:
    """The vertices of each active cell, (cells, corners), and their coordinates."""
    dim = active.ndim
    offsets = np.array(list(np.ndindex(*[2] * dim)))  # of the corners, in DOLFINx's order
    corners = np.arange(active.sum() * 2**dim).reshape(-1, 2**dim)
    numbers = np.full(active.shape, -1)
    numbers[active] = np.arange(len(corners))
    one, other = [], []
    for axis in range(dim):
        lines = np.moveaxis(numbers, axis, 0)
        both = (lines[:-1] >= 0) & (lines[1:] >= 0)
        one.append(corners[lines[:-1][both]][:, offsets[:, axis] == 1].ravel())
        other.append(corners[lines[1:][both]][:, offsets[:, axis] == 0].ravel())
    pairs = np.concatenate(one), np.concatenate(other)
    links = sp.coo_array((np.ones(len(pairs[0]), bool), pairs), (corners.size,) * 2)
    cells = connected_components(links, directed=False)[1][corners].astype(np.int64)
    points = np.empty((cells.max() + 1, dim))
    for axis, index in enumerate(np.nonzero(active)):
        points[cells, dim - 1 - axis] = edges[dim - 1 - axis][index[:, None] + offsets[:, axis]]
    return cells, points


def create_mesh(comm: MPI.Comm, active: npt.ArrayLike, edges: Edges | None = None) -> Mesh:
    """Create a mesh of quadrilaterals or hexahedra from a grid's active cells. Collective.

    Cells share vertices only where faces connect them, so that nothing leaks between two cells that
    touch only at a corner or along an edge. Groups of active cells that are not connected to the
    rest stay in the mesh.

    Args:
        comm: The communicator to distribute the mesh over.
        active: Whether each cell is active, for the whole grid and on every rank, indexed
            ``[y, x]`` or ``[z, y, x]``. For a grid from :func:`read_grid`, pass
            ``numpy.isfinite(grid)``.
        edges: Where the grid lies in space, as for :func:`from_array`. By default the grid starts
            at the origin, and its cells have sides of length one.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}.")
    with collective(comm):
        mask = validate.unmasked("active", active, False)
        if mask.ndim not in (2, 3) or not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"active must be Booleans with two or three axes, not {mask.dtype} of shape "
                f"{mask.shape}. For a grid of values, pass numpy.isfinite(grid) or grid > 0."
            )
        if not (mask := mask.astype(bool)).any():
            raise ValueError("active is false everywhere, so the mesh would have no cells.")
        edges = [(0, count) for count in mask.shape[::-1]] if edges is None else edges
        ends = _all_edges(edges, mask.shape)
    require_same(comm, "active or edges", (mask.shape, mask.tobytes(), *map(bytes, ends)))
    cells, points = np.empty((0, 2**mask.ndim), np.int64), np.empty((0, mask.ndim))
    with collective(comm):
        if comm.rank == 0:
            cells, points = _cells_and_points(mask, ends)
    kind = "quadrilateral" if mask.ndim == 2 else "hexahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(mask.ndim,)))
    _GRIDS[mesh := compat.ghosted_mesh(comm, cells, points, element)] = ends
    return mesh

"""Unit loads at points, which are also the functionals that read a solution there."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from .._backend import linalg, validate
from .._backend.compat import geometry_dofmap
from .._backend.parallel import collective, exchange, reduce_array, require_same
from .._backend.types import Floats, Indices, Mask
from .._layout.merged import whole_space
from .._layout.partition import bounding_box, cell_keys, coordinate_noise, num_owned_cells

_MARGIN = 1e-9  # a point this close to a cell, relative to its size, counts as inside
_NEWTON_STEPS = 12


def _as_points(points: npt.ArrayLike, dim: int) -> Floats:
    given = validate.unmasked("points", points)
    if given.dtype.kind not in "iufc" or given.ndim != 2 or given.shape[1] not in (dim, 3):
        raise ValueError(
            f"points must be numbers with a row for each point and {dim} or 3 columns, not "
            f"{given.dtype} of shape {given.shape}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(given).all(axis=1))):
        raise ValueError(f"Point {bad[0]}, {given[bad[0]].tolist()}, has NaN or infinite values.")
    return np.pad(validate.real("points", given).astype(float), ((0, 0), (0, 3 - given.shape[1])))


def _as_weights(weights: Any, columns: int) -> sp.csr_matrix:
    given = weights if sp.issparse(weights) else validate.unmasked("weights", weights, 0)
    if given.dtype.kind not in "biufc" or given.ndim != 2 or given.shape[0] != columns:
        raise ValueError(
            f"weights must be numbers of shape ({columns}, loads), with a row for each point and "
            f"component, not {given.dtype} of shape {given.shape}."
        )
    matrix = sp.csr_matrix(given, dtype=np.result_type(given.dtype, float))
    values = validate.finite("weights", matrix.data, PETSc.ScalarType)
    return sp.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)


def _contains(mesh: Mesh, cells: Indices, points: Floats, noise: float) -> Mask:
    """Whether each cell contains its point. Newton's method finds the reference coordinates."""
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    corners, nodes = (
        basix.geometry(mesh.basix_cell()),
        mesh.geometry.x[geometry_dofmap(mesh)[cells]],
    )
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    sizes, X = np.abs(nodes).max(axis=(1, 2)), np.tile(corners.mean(axis=0), (len(cells), 1))
    for _ in range(_NEWTON_STEPS):
        table = np.einsum("dpn,pnx->pxd", element.tabulate(1, X)[..., 0], nodes)
        gaps, inverses = points - table[..., 0], np.linalg.pinv(table[..., 1:])
        X = np.clip(X + (steps := np.einsum("pdx,px->pd", inverses, gaps)), -1, 2)
        if np.abs(steps).max() < _MARGIN / 100:
            break
    margins = _MARGIN + noise * np.abs(inverses).max(axis=(1, 2))
    inside = np.linalg.norm(gaps, axis=1) <= _MARGIN * sizes + noise
    for facet in basix.topology(mesh.basix_cell())[-2]:
        middle, edges = corners[facet].mean(axis=0), corners[facet] - corners[facet[0]]
        normal = np.linalg.svd(edges)[2][-1]
        normal *= np.sign(normal @ (middle - corners.mean(axis=0)))
        inside &= (X - middle) @ normal <= margins
    return inside


def _locate(mesh: Mesh, points: Floats) -> tuple[Indices, Indices]:
    """Assign each point to one cell, in a way that does not depend on the partition.

    Returns:
        The numbers of the points that fall to this rank, and the local cell of each.
    """
    (low, high), keys = bounding_box(mesh), cell_keys(mesh) >> np.uint64(1)
    noise, none = coordinate_noise(mesh) * (high - low).max(), np.iinfo(np.int64).max
    numbers = cells = np.arange(0)
    if len(points) and len(owned := np.arange(num_owned_cells(mesh), dtype=np.int32)):
        padding = _MARGIN * (high - low).max() + noise
        if mesh.ufl_domain().ufl_coordinate_element().degree > 1:  # cells bulge past their nodes
            padding += mesh.h(mesh.topology.dim, owned).max() / 4
        tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=owned, padding=padding)
        near = geometry.compute_collisions_points(tree, points)
        numbers, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    if len(cells):
        inside = _contains(mesh, cells, points[numbers], noise)
        numbers, cells = numbers[inside], cells[inside]
    # A point in several cells goes to the one with the lowest key. Rank and index break ties.
    for labels in (keys[cells].astype(np.int64), None):
        labels = mesh.comm.rank * 2**32 + cells.astype(np.int64) if labels is None else labels
        best = np.full(len(points), none)
        np.minimum.at(best, numbers, labels)
        best = reduce_array(mesh.comm, best, MPI.MIN)
        numbers, cells = (array[labels == best[numbers]] for array in (numbers, cells))
    if len(outside := np.flatnonzero(best == none)):
        point = points[outside[0], : 3 if points[outside[0], len(low) :].any() else len(low)]
        raise ValueError(
            f"Point {outside[0]}, {point.tolist()}, is outside the mesh, whose bounding box runs "
            f"from {low.tolist()} to {high.tolist()}. In all, {len(outside)} of the {len(points)} "
            "points are in no cell. A point on a curved boundary may lie just outside the flat "
            "facets of the mesh. Move such a point inwards."
        )
    return numbers, cells.astype(np.int32)


def _disjoint_batches(nodes: Indices, cells: Indices) -> Iterator[Indices]:
    """Yield batches of indices into ``cells``. Different cells of a batch share no node."""
    ranks = np.random.default_rng(0).permutation(len(cells))[
        np.unique(cells, return_inverse=True)[1]
    ]
    left, labels = (
        np.arange(len(cells)),
        np.unique(nodes, return_inverse=True)[1].reshape(nodes.shape),
    )
    while len(left):
        lowest = np.full(labels.max() + 1, len(cells))
        np.minimum.at(lowest, labels[left], ranks[left, None])
        wins = (lowest[labels[left]] == ranks[left, None]).all(axis=1)
        yield left[wins]
        left = left[~wins]


def _leaves(f: fem.Function) -> list[fem.Function]:
    """Split a function on a mixed element into the sub-functions that DOLFINx can evaluate."""
    element = f.function_space.ufl_element()
    if element.is_mixed:
        return [leaf for i in range(element.num_sub_elements) for leaf in _leaves(f.sub(i))]
    if element.is_quadrature:
        raise ValueError("A quadrature element has no values between its points.")
    return [f]


def point_loads(
    V: fem.FunctionSpace, points: npt.ArrayLike, weights: npt.ArrayLike | None = None
) -> PETSc.Mat:
    """Build a sparse matrix whose columns are unit loads at the given points. Collective.

    The dot product of a column with a function's dofs is the function's value at the point. So the
    same matrix can serve as the sources and as the sensors of :meth:`MultiscaleProblem.transfer`. A
    point on a facet counts once. In a discontinuous space, it belongs to just one of the cells that
    meet there.

    Args:
        V: A function space whose functions have point values. For a block system, pass the list of
            its spaces.
        points: The coordinates, with shape (points, dimension) or (points, 3). They must be the
            same on every rank.
        weights: A matrix that combines the unit loads into other loads, such as dipoles. It has a
            row for each point and component, and a column for each load that you want. It may be a
            SciPy sparse matrix. Masked entries count as zero.

    Returns:
        A PETSc matrix with a row for each dof of ``V``. Without ``weights``, it has a column for
        each point and component, with the component running fastest. With ``weights``, it has a
        column for each column of ``weights``.

    Raises:
        ValueError: If a point is outside the mesh.

    Example:
        >>> dipole = rms.point_loads(V, [[0.3, 0.5], [0.7, 0.5]], weights=[[1], [-1]])
    """
    V = whole_space(V)
    comm, bs, nodes = V.mesh.comm, V.dofmap.index_map_bs, V.dofmap.index_map
    if len(V.component()):
        raise ValueError(
            "V is a part of a space. Pass the whole space, and choose components with weights=."
        )
    leaves = _leaves(f := fem.Function(V))
    with collective(comm):
        x = _as_points(points, V.mesh.geometry.dim)
        width = sum(int(np.prod(leaf.ufl_shape)) for leaf in leaves)
        mixing = _as_weights(
            sp.identity(len(x) * width) if weights is None else weights, len(x) * width
        )
    same = x.tobytes(), mixing.shape, mixing.indices.tobytes(), mixing.data.tobytes()
    require_same(comm, "The points or the weights", same)
    numbers, cells = _locate(V.mesh, x)
    dofs = linalg.unroll(V.dofmap.list[cells], bs)
    values = np.zeros((*dofs.shape, width))
    if V.element.needs_dof_transformations:  # eval would create these only on ranks with points
        V.mesh.topology.create_entity_permutations()
    with collective(comm):
        for batch in _disjoint_batches(V.dofmap.list[cells], cells):
            for i, chosen in enumerate(dofs[batch].T):
                f.x.array[chosen] = 1
                found = (leaf.eval(x[numbers[batch]], cells[batch]).real for leaf in leaves)
                values[batch, i] = np.hstack([part.reshape(len(batch), -1) for part in found])
                f.x.array[chosen] = 0
    values[np.abs(values) < 1e-13 * np.abs(values).max(axis=(1, 2), initial=0, keepdims=True)] = 0
    point, dof, component = np.nonzero(values)
    local = dofs[point, dof]
    rows = bs * nodes.local_to_global((local // bs).astype(np.int32)).astype(np.int64) + local % bs
    entries = values[point, dof, component], rows, numbers[point] * width + component
    starts = np.cumsum([0, *comm.allgather(bs * nodes.size_local)])
    owners = np.searchsorted(starts, rows, "right") - 1
    ranks = {comm.rank, *np.unique(owners).tolist()}
    arrived = exchange(comm, {r: [part[owners == r] for part in entries] for r in ranks})
    data, rows, columns = map(np.concatenate, zip(*arrived.values(), strict=True))
    shape = bs * nodes.size_local, mixing.shape[0]
    loads = sp.csr_matrix((data, (rows - starts[comm.rank], columns)), shape) @ mixing
    share = len(range(comm.rank, mixing.shape[1], comm.size))
    return linalg.to_petsc(comm, loads.sorted_indices(), share)

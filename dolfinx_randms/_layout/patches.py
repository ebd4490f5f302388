"""Patches of a mesh, their buffers, and the rank that works on each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh, MeshTags

from .._backend import native, validate
from .._backend.parallel import (
    anywhere,
    collective,
    reduce_array,
    reduce_number,
    require_same,
    route,
)
from .._backend.products import Graph
from .._backend.types import Indices
from . import partition

# A matrix row of a patch can involve dofs of the patches this many layers of cells away.
_REACH = 3
_CELLS_PER_CUBE = {"triangle": 2, "tetrahedron": 6, "prism": 2}


def incidence(table: Indices, num_columns: int) -> sp.csr_matrix:
    """The Boolean matrix whose row ``i`` has the column ``table[i]``, or those that it lists."""
    starts = np.arange(len(table) + 1) * math.prod(table.shape[1:])
    arrays = np.ones(table.size, dtype=bool), table.ravel(), starts
    return sp.csr_matrix(arrays, (len(table), num_columns))


def _layers(mesh: Mesh, start: sp.csr_matrix) -> Iterator[sp.csr_matrix]:
    """Yield the successive layers around all patches, as (patches, owned cells). Collective."""
    comm = mesh.comm
    vertex_map = mesh.topology.index_map(0)
    owned, first = vertex_map.size_local, vertex_map.local_range[0]
    ghosts, owners = vertex_map.ghosts, vertex_map.owners
    corners = partition.cell_vertices(mesh)
    to_vertices = incidence(corners[: start.shape[1]], owned + len(ghosts))
    to_cells = to_vertices.T.tocsr()
    # Rows of (vertex, a rank that holds a copy of it, the copy's local number there).
    mine = np.column_stack(
        [ghosts, np.full(len(ghosts), comm.rank), owned + np.arange(len(ghosts))]
    )
    copies = route(comm, owners, mine)
    to_copies = sp.csr_matrix(
        (np.ones(len(copies), dtype=bool), (copies[:, 0] - first, np.arange(len(copies)))),
        (to_cells.shape[0], len(copies)),
    )

    def including(vertices: sp.csr_matrix, pairs: Indices) -> sp.csr_matrix:
        ones = np.ones(len(pairs), dtype=bool)
        return vertices + sp.csr_matrix((ones, tuple(pairs.T)), vertices.shape)

    # A cell of the next layer has a vertex that the last layer reached and the one before did not.
    layer, front = start, sp.csr_matrix((start.shape[0], to_cells.shape[0]), dtype=bool)
    corners_of, cells_at = Graph(to_vertices), Graph(to_cells)
    while True:
        before, front = front, corners_of.neighbours(layer, front)
        if comm.size > 1:
            patch, ghost = front[:, owned:].nonzero()
            pairs = route(comm, owners[ghost], np.column_stack([patch, ghosts[ghost]]))
            front = including(front, pairs - [0, first])
            patch, copy = (front @ to_copies).nonzero()
            pairs = route(comm, copies[copy, 1], np.column_stack([patch, copies[copy, 2]]))
            front = including(front, pairs) > before
        if layer is start:  # only vertices that two patches have lead anywhere
            front.data = np.bincount(front.indices).take(front.indices) > 1
            front.eliminate_zeros()
        layer = cells_at.neighbours(front, layer)
        yield layer


@dataclass(frozen=True, eq=False)
class Layout:
    """The patches as the method sees them. A rank knows one number of each foreign patch.

    Attributes:
        labels: The patch of each owned cell.
        core: The owned cells of each patch, (patches, owned cells).
        buffered: The same with the buffers.
        ranks: The rank that works on each patch.
        readers: For each patch that this rank works on, the ranks of it and of its neighbours.
        width: The cells across a patch, if all were equal cubes.
        buffer: The layers of cells around each patch.
        dim: In how many directions the mesh spreads.
    """

    labels: Indices
    core: sp.csr_matrix
    buffered: sp.csr_matrix
    ranks: Indices
    readers: dict[int, set[int]]
    width: float
    buffer: int
    dim: int


def _assign_ranks(comm: MPI.Comm, core: sp.csr_matrix, buffered: sp.csr_matrix) -> Indices:
    """Give each rank an equal share of buffered cells, near the cells that it owns."""
    cells = np.diff(core.indptr).astype(np.int64)
    # The rank with most of its cells. Ranks with close numbers need not be close in the mesh.
    home = reduce_array(comm, cells * comm.size + comm.rank, MPI.MAX) % comm.size
    order = np.argsort(home, kind="stable")
    work = reduce_array(comm, np.diff(buffered.indptr).astype(np.int64))[order]
    ranks = np.empty(len(cells), dtype=np.int64)
    ranks[order] = (np.cumsum(work) - work / 2) * comm.size // work.sum()
    return ranks


def _find_readers(comm: MPI.Comm, neighbours: sp.csr_matrix, ranks: Indices) -> dict[int, set[int]]:
    """Tell each patch's rank of the neighbours, (patches, patches), seen in this rank's cells."""
    patch, other = neighbours.nonzero()
    readers = {p: {comm.rank} for p in np.flatnonzero(ranks == comm.rank).tolist()}
    for p, rank in route(comm, ranks[patch], np.column_stack([patch, ranks[other]])).tolist():
        readers[p].add(rank)
    return readers


def _lay_out(mesh: Mesh, labels: Indices, count: int, buffer: int) -> Layout:
    comm, to_patches = mesh.comm, incidence(labels, count)
    core, layers = to_patches.T.tocsr(), []
    for layer in islice(_layers(mesh, core), max(buffer, _REACH * (comm.size > 1))):
        if not anywhere(comm, layer.nnz):
            break
        layers.append(layer)
    buffered = _union([core, *layers[:buffer]])
    ranks = _assign_ranks(comm, core, buffered)
    readers = _find_readers(comm, _union(layers[:_REACH] or [core]) @ to_patches, ranks)
    width, dim = cells_across(mesh, count), partition.dimension(mesh)
    return Layout(labels, core, buffered, ranks, readers, width, buffer, dim)


class Patches:
    """Non-overlapping patches of a mesh, each with a buffer. Made by :func:`create_patches`.

    Attributes:
        mesh: The mesh that the patches cover.
        num_patches: The number of patches on all ranks together.
        buffer: The layers of cells around each patch.
    """

    def __init__(self, mesh: Mesh, labels: Indices, buffer: int | None) -> None:
        native.load(mesh.comm)
        self.mesh = mesh
        self.num_patches = int(reduce_number(mesh.comm, labels.max(initial=-1), MPI.MAX)) + 1
        width = cells_across(mesh, self.num_patches)
        self.buffer = max(1, round(width / 2)) if buffer is None else buffer
        self._layout = _lay_out(mesh, labels, self.num_patches, self.buffer)

    def cells(self, patch: int, buffered: bool = False) -> Indices:
        """The cells of a patch that this rank owns, in local numbering. Not collective.

        Args:
            patch: The number of the patch, from zero.
            buffered: Whether to include the buffer.
        """
        if validate.integer("patch", patch, 0) >= self.num_patches:
            raise ValueError(
                f"There is no patch {patch}: they run from 0 to {self.num_patches - 1}."
            )
        cells = self._layout.buffered if buffered else self._layout.core
        return np.sort(cells[patch].indices).astype(np.int32)

    def __repr__(self) -> str:
        return f"Patches(num_patches={self.num_patches}, buffer={self.buffer})"


def layout_of(patches: Patches) -> Layout:
    """What the package knows of some patches, and users need not."""
    return patches._layout


def _union(sets: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """The entries of several Boolean matrices of one shape that have none in common."""
    joined = sp.hstack(sets, format="csr")
    return sp.csr_matrix(
        (joined.data, joined.indices % sets[0].shape[1], joined.indptr), sets[0].shape
    )


def cells_across(mesh: Mesh, num_patches: int) -> float:
    """The width in cells of a patch, if all were equal cubes. Collective."""
    topology, dim = mesh.topology, partition.dimension(mesh)
    cubes = topology.index_map(topology.dim if dim == topology.dim else 0).size_global
    return float((cubes / _CELLS_PER_CUBE.get(topology.cell_name(), 1) / num_patches) ** (1 / dim))


def create_patches(
    mesh: Mesh, layout: Sequence[int] | int | MeshTags, buffer: int | None = None
) -> Patches:
    """Cut a mesh into patches and give each a buffer. Collective.

    The patches and their numbers do not depend on how the mesh is spread over ranks.

    Args:
        mesh: The mesh, of any cell type and ghost mode.
        layout: One of three things. Boxes per axis, such as ``(5, 5)``, split the bounding box
            equally; they are numbered with the first axis fastest, and empty ones are dropped.
            A count gives that many blocks with about equally many cells, or fewer if the cells
            run out. Cell tags give one patch a tag value, in ascending order.
        buffer: The layers of cells around each patch, a layer being the cells that share a vertex
            with the one before. The default is half a patch's width.

    Returns:
        The patches, for any number of problems on this mesh.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    with collective(mesh.comm):
        if buffer is not None:
            buffer = validate.integer("buffer", buffer, 0)
        if isinstance(layout, (tuple, list, np.ndarray)):
            layout = [validate.integer("The number of boxes", n, 1) for n in layout]
            if len(layout) != mesh.geometry.dim:
                raise ValueError(
                    f"Give one number of boxes for each of the mesh's {mesh.geometry.dim} axes, "
                    f"not {tuple(layout)}."
                )
        elif not isinstance(layout, MeshTags):
            layout = validate.integer("The number of patches", layout, 1)
    require_same(
        mesh.comm, "The layout or the buffer", (isinstance(layout, MeshTags) or layout, buffer)
    )
    if isinstance(layout, MeshTags):
        labels = partition.by_tags(mesh, layout)
    elif isinstance(layout, int):
        labels = partition.by_count(mesh, layout, partition.cell_boxes(mesh))
    else:
        labels = partition.by_boxes(mesh, layout)
    return Patches(mesh, labels, buffer)

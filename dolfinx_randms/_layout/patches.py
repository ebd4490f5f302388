"""Patches of a mesh, their buffers, and the rank that works on each."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh, MeshTags

from .._backend import native, validate
from .._backend.halo import Halo
from .._backend.parallel import anywhere, collective, reduce_array, reduce_number, require_same
from .._backend.products import Graph
from .._backend.types import Indices
from . import partition

_CELLS_PER_CUBE = {"triangle": 2, "tetrahedron": 6, "prism": 2}


def incidence(table: Indices, num_columns: int) -> sp.csr_matrix:
    """The Boolean matrix whose row ``i`` is true in the column or columns ``table[i]``."""
    starts = np.arange(len(table) + 1) * math.prod(table.shape[1:])
    arrays = np.ones(table.size, dtype=bool), table.ravel(), starts
    return sp.csr_matrix(arrays, (len(table), num_columns))


def _layers(mesh: Mesh, start: sp.csr_matrix) -> Iterator[sp.csr_matrix]:
    """Yield the successive layers around all patches, as (patches, owned cells). Collective."""
    vertices = mesh.topology.index_map(0)
    halo = Halo(mesh.comm, vertices.size_local, vertices.ghosts)
    places = halo.locate(np.append(np.arange(*vertices.local_range), vertices.ghosts))
    corners = partition.cell_vertices(mesh)[: start.shape[1]]
    to_vertices = incidence(places.astype(np.int32)[corners], halo.size)
    corners_of, cells_at = Graph(to_vertices), Graph(to_vertices.T.tocsr())
    # A cell of the next layer has a vertex that the latest layer reached for the first time.
    layer, front = start, sp.csr_matrix((start.shape[0], halo.size), dtype=bool)
    while True:
        before, front = front, corners_of.neighbours(layer, front)
        if mesh.comm.size > 1:
            front = halo.gather_rows(halo.reduce_rows(front.T.tocsr())).T.tocsr() > before
        if layer is start:  # a buffer can start only at vertices that two patches share
            front.data = np.bincount(front.indices).take(front.indices) > 1
            front.eliminate_zeros()
        layer = cells_at.neighbours(front, layer)
        yield layer


class Layout:
    """The cells and ranks of the patches. Each rank holds only the cells that it owns.

    Attributes:
        labels: The patch of each owned cell.
        core: A Boolean matrix that marks the owned cells of each patch, (patches, owned cells).
        buffered: The same matrix for the patches together with their buffers.
        ranks: The rank that works on each patch.
        own: The patches that this rank works on.
        width: The number of cells across a patch, if all patches were equal cubes.
        buffer: The number of layers of cells around each patch.
        dim: The number of directions in which the mesh extends.
    """

    def __init__(self, mesh: Mesh, labels: Indices, buffer: int | None) -> None:
        """Find the buffers, by default half as wide as a patch. Collective."""
        comm, self.labels, self.dim = mesh.comm, labels, partition.dimension(mesh)
        count = int(reduce_number(comm, labels.max(initial=-1), MPI.MAX)) + 1
        self.width = cells_across(mesh, count)
        self.buffer = max(1, round(self.width / 2)) if buffer is None else buffer
        self.core = incidence(labels, count).T.tocsr()
        layers = islice(_layers(mesh, self.core), self.buffer)
        self.buffered = _union([self.core, *takewhile(lambda s: anywhere(comm, s.nnz), layers)])
        self.ranks = _assign_ranks(comm, self.core, self.buffered)
        self.own: list[int] = np.flatnonzero(self.ranks == comm.rank).tolist()


def _assign_ranks(comm: MPI.Comm, core: sp.csr_matrix, buffered: sp.csr_matrix) -> Indices:
    """Assign the patches to ranks, with equal work and near each rank's own cells. Collective.

    The work for a patch is taken to be its number of cells, including the buffer.
    """
    cells = np.diff(core.indptr).astype(np.int64)
    # Sort the patches by the rank that owns most of their cells, because ranks with close numbers
    # need not be close in the mesh.
    main_owner = reduce_array(comm, cells * comm.size + comm.rank, MPI.MAX) % comm.size
    order = np.argsort(main_owner, kind="stable")
    work = reduce_array(comm, np.diff(buffered.indptr).astype(np.int64))[order]
    ranks = np.empty(len(cells), dtype=np.int64)
    ranks[order] = (np.cumsum(work) - work / 2) * comm.size // work.sum()
    return ranks


class Patches:
    """Non-overlapping patches of a mesh, each with a buffer. Made by :func:`create_patches`.

    Attributes:
        mesh: The mesh that the patches cover.
        num_patches: The number of patches on all ranks together.
        buffer: The number of layers of cells around each patch.
    """

    def __init__(self, mesh: Mesh, labels: Indices, buffer: int | None) -> None:
        native.load(mesh.comm)
        self.mesh, self._layout = mesh, Layout(mesh, labels, buffer)
        self.num_patches, self.buffer = len(self._layout.ranks), self._layout.buffer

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
    """The internal description of the patches, which is hidden from users."""
    return patches._layout


def _union(sets: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """The union of Boolean matrices that have the same shape and no entry in common."""
    joined = sp.hstack(sets, format="csr")
    return sp.csr_matrix(
        (joined.data, joined.indices % sets[0].shape[1], joined.indptr), sets[0].shape
    )


def cells_across(mesh: Mesh, num_patches: int) -> float:
    """The width of a patch in cells, if all patches were equal cubes. Collective."""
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
        layout: How to cut the mesh, in one of three forms. A number of boxes for each axis, such as
            ``(5, 5)``, splits the bounding box into equal boxes. The boxes are numbered with the
            first axis running fastest, and empty boxes are dropped. An integer gives that many
            patches with about equally many cells, or fewer patches if there are too few cells. Cell
            tags give one patch for each tag value, in ascending order of the values.
        buffer: The number of layers of cells around each patch. A layer consists of the cells that
            share a vertex with the previous layer. The default is half the width of a patch.

    Returns:
        The patches. Any number of problems on this mesh can share them.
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
        # The small shift sends all cell centres that lie on a cut, up to rounding, to the same
        # side.
        cuts = [(np.arange(1, count) - 1e-9) / count for count in layout]
        labels = partition.by_cuts(mesh, partition.cell_boxes(mesh), cuts)
    return Patches(mesh, labels, buffer)

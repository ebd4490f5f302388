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
    """The Boolean matrix whose row ``i`` has the column ``table[i]``, or those that it lists."""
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
    # A cell of the next layer has a vertex that the last layer reached and the one before did not.
    layer, front = start, sp.csr_matrix((start.shape[0], halo.size), dtype=bool)
    while True:
        before, front = front, corners_of.neighbours(layer, front)
        if mesh.comm.size > 1:
            front = halo.gather_rows(halo.reduce_rows(front.T.tocsr())).T.tocsr() > before
        if layer is start:  # only vertices that two patches have lead anywhere
            front.data = np.bincount(front.indices).take(front.indices) > 1
            front.eliminate_zeros()
        layer = cells_at.neighbours(front, layer)
        yield layer


class Layout:
    """The patches as the method sees them. A rank knows one number of each foreign patch.

    Attributes:
        labels: The patch of each owned cell.
        core: The owned cells of each patch, (patches, owned cells).
        buffered: The same with the buffers.
        ranks: The rank that works on each patch.
        own: The patches that this rank works on.
        width: The cells across a patch, if all were equal cubes.
        buffer: The layers of cells around each patch.
        dim: In how many directions the mesh spreads.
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
    """Give each rank an equal share of buffered cells, near the cells that it owns."""
    cells = np.diff(core.indptr).astype(np.int64)
    # The rank with most of its cells. Ranks with close numbers need not be close in the mesh.
    home = reduce_array(comm, cells * comm.size + comm.rank, MPI.MAX) % comm.size
    order = np.argsort(home, kind="stable")
    work = reduce_array(comm, np.diff(buffered.indptr).astype(np.int64))[order]
    ranks = np.empty(len(cells), dtype=np.int64)
    ranks[order] = (np.cumsum(work) - work / 2) * comm.size // work.sum()
    return ranks


class Patches:
    """Non-overlapping patches of a mesh, each with a buffer. Made by :func:`create_patches`.

    Attributes:
        mesh: The mesh that the patches cover.
        num_patches: The number of patches on all ranks together.
        buffer: The layers of cells around each patch.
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
        # The nudge sends all centres that lie on a cut, up to rounding, to the same side.
        cuts = [(np.arange(1, count) - 1e-9) / count for count in layout]
        labels = partition.by_cuts(mesh, partition.cell_boxes(mesh), cuts)
    return Patches(mesh, labels, buffer)

"""The sets of nodes that a matrix's nonzero entries connect."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._backend import linalg, native
from .._backend.halo import Halo
from .._backend.parallel import anywhere, reduce_array
from .._backend.rows import Rows
from .._backend.types import Indices, Mask

_ENTRIES_AT_ONCE = 2**19


def read_rows(A: PETSc.Mat, rows: Indices) -> sp.csr_matrix:
    """A copy of some owned rows, with global columns and their stored zeros. Collective."""
    size = A.getSize()[1]
    chosen = linalg.index_set(linalg.global_rows(A, rows))
    (part,) = A.createSubMatrices([chosen], [PETSc.IS().createStride(size, 0, 1, PETSc.COMM_SELF)])
    arrays = part.getValuesCSR()
    part.destroy()
    return sp.csr_matrix(arrays[::-1], (len(rows), size))


def _read_nodes(A: PETSc.Mat, nodes: Indices, bs: int) -> sp.csr_matrix:
    """The rows of some owned nodes, one a node and with a column a global node. Collective."""
    if bs == 1:
        return read_rows(A, nodes)
    rows = read_rows(A, linalg.unroll(nodes, bs))
    arrays = (rows.data, rows.indices // bs, rows.indptr[::bs].copy())
    return sp.csr_matrix(arrays, (len(nodes), rows.shape[1] // bs))


def _links_abroad(A: PETSc.Mat, bs: int) -> tuple[Indices, Indices, Indices]:
    """The global nodes of other ranks among the owned rows' columns. Collective.

    Returns:
        They, and the owned node and the global node of each nonzero entry there.
    """
    if A.comm.size == 1:
        return np.arange(0), np.arange(0), np.arange(0)
    first, last = A.getOwnershipRange()
    rows, reach = (linalg.index_set(np.arange(first, last)) for _ in range(2))
    A.increaseOverlap(reach, 1)
    columns = reach.indices
    columns = np.sort(columns[(columns < first) | (columns >= last)])
    (part,) = A.createSubMatrices([rows], [linalg.index_set(columns)])
    one, other = linalg.to_scipy(part, PETSc.ScalarType).nonzero()
    part.destroy()
    return columns // bs, one // bs, columns[other] // bs


def _join(size: int, one: Indices, other: Indices) -> tuple[int, Indices]:
    """The number of connected components of a graph, and the component of each node."""
    graph = sp.coo_matrix((np.ones(len(one)), (one, other)), (size, size))
    return connected_components(graph, directed=False)


class Pieces:
    """The connected pieces of a matrix. Lone nodes, such as Dirichlet ones, are all in piece zero.

    Attributes:
        count: How many there are on all ranks together.
    """

    def __init__(self, A: PETSc.Mat, bs: int) -> None:
        """Find the pieces of a matrix with no empty row. Collective."""
        self._comm, self._bs = A.comm.tompi4py(), bs
        self._first, self._last = (row // bs for row in A.getOwnershipRange())
        native.load(self._comm)
        count, owned = Rows(A.getDiagonalBlock(), np.dtype(PETSc.ScalarType)).pieces(bs)
        foreign, nodes, linked = _links_abroad(A, bs)
        self._halo = halo = Halo(self._comm, len(owned), foreign)
        # Each node of another rank starts as a component of its own.
        copies = count + np.arange(halo.size - len(owned), dtype=np.int32)
        local = np.concatenate([copies[: halo.owned.start], owned, copies[halo.owned.start :]])
        count, merged = _join(count + len(copies), owned[nodes], local[halo.locate(linked)])
        local = merged.astype(np.intp).take(local)
        names = self._name(count, local, A.getSize()[1])
        everyone = self._comm.allreduce(linalg.distinct(np.append(-1, names)), op=np.union1d)
        self.count = len(everyone)
        numbers = np.searchsorted(everyone, names).astype(np.min_scalar_type(self.count))
        self._labels = numbers.take(local)  # of each node in the halo's view

    def _owns(self, numbers: Indices) -> Mask:
        return (self._first <= numbers) & (numbers < self._last)

    def _ends(self, nodes: Indices, rows: sp.csr_matrix) -> Indices:
        """The two nodes of each stored entry, in the halo's view, shaped (2, entries)."""
        own = np.repeat(self._halo.owned.start + nodes, np.diff(rows.indptr))
        return np.array([own, self._halo.locate(rows.indices)])

    def _name(self, count: int, local: Indices, unnamed: int) -> Indices:
        """For each component here, the lowest global node in its piece, or -1 if that is alone."""
        halo, names = self._halo, np.full(count, unnamed)
        np.minimum.at(names, local, halo.indices)
        while True:
            lowest = halo.gather(halo.reduce(names.take(local), np.minimum))
            news = np.flatnonzero(lowest < names.take(local))
            if not anywhere(self._comm, len(news)):
                break
            np.minimum.at(names, local[news], lowest[news])
        # A node's only link may be an entry in another rank's row.
        linked = (np.bincount(local, minlength=count) > 1).take(local)
        names[local[~halo.gather(halo.reduce(linked, np.logical_or))]] = -1
        return names

    def of_dofs(self) -> Indices:
        """The piece of each owned dof."""
        return np.repeat(self._labels[self._halo.owned], self._bs)

    def intact(self, A: PETSc.Mat, rows: Indices) -> bool:
        """Whether the pieces are sure to be the same after some owned rows changed. Collective.

        Entries that cancel come and go with rounding, so a zero is accepted wherever the rows
        nearby link its two nodes in another way.
        """
        changed = np.unique(rows // self._bs)
        near = _read_nodes(A, changed, self._bs).indices
        near = np.unique(near[self._owns(near)]) - self._first
        entries = _read_nodes(A, near, self._bs)
        ends, nonzero = self._ends(near, entries), entries.data != 0
        left, right = self._labels[ends]
        within = (left == right) & (left > 0)
        joined = (nonzero & ~within & (ends[0] != ends[1])).any()
        lost = within & ~nonzero & np.isin(ends[0] - self._halo.owned.start, changed)
        cut = False
        if lost.any():
            nodes, numbers = np.unique(ends.ravel(), return_inverse=True)
            ends = numbers.reshape(2, -1)
            components = _join(len(nodes), *ends[:, nonzero])[1][ends[:, lost]]
            cut = (components[0] != components[1]).any()
        return not anywhere(self._comm, joined or cut)

    def border_lone_nodes(self, A: PETSc.Mat, chosen: Mask) -> bool:
        """Whether each of the chosen pieces shares a cell with a lone node. Collective."""
        bordering = np.zeros(self.count, dtype=bool)
        entries = A.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        batches = 1 + int(entries // _ENTRIES_AT_ONCE)  # which keep the copies small
        for nodes in np.array_split(np.arange(self._last - self._first), batches):
            left, right = self._labels[self._ends(nodes, _read_nodes(A, nodes, self._bs))]
            bordering[left[right == 0]] = True
        return bool(reduce_array(self._comm, bordering, MPI.LOR)[chosen].all())

"""The connected components of a matrix's graph, which are called its pieces.

A *node* is a block of dofs, and two nodes are linked if a nonzero entry couples them. The word
"piece" avoids confusion with the components of a vector field.
"""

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
    """The rows of some owned nodes, merged by node, (nodes, global nodes). Collective."""
    if bs == 1:
        return read_rows(A, nodes)
    rows = read_rows(A, linalg.unroll(nodes, bs))
    arrays = (rows.data, rows.indices // bs, rows.indptr[::bs].copy())
    return sp.csr_matrix(arrays, (len(nodes), rows.shape[1] // bs))


def _off_rank_links(A: PETSc.Mat, bs: int) -> tuple[Indices, Indices, Indices]:
    """Find where the owned rows reach nodes of other ranks. Collective.

    Returns:
        The global nodes of other ranks among the columns. Then, for each nonzero entry in those
        columns, the owned node of its row and the global node of its column.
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
    """The connected pieces of a matrix.

    All isolated nodes, such as those with Dirichlet conditions, are put together in piece zero.

    Attributes:
        count: The number of pieces on all ranks together, piece zero included.
    """

    def __init__(self, A: PETSc.Mat, bs: int) -> None:
        """Find the pieces of a matrix with no empty row. Collective."""
        self._comm, self._bs = A.comm.tompi4py(), bs
        self._first, self._last = (row // bs for row in A.getOwnershipRange())
        native.load(self._comm)
        count, owned = Rows(A.getDiagonalBlock(), np.dtype(PETSc.ScalarType)).pieces(bs)
        foreign, nodes, linked = _off_rank_links(A, bs)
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
        """Label each of this rank's components with the lowest global node in its piece.

        An isolated node gets the label -1.
        """
        halo, names = self._halo, np.full(count, unnamed)
        np.minimum.at(names, local, halo.indices)
        while True:
            lowest = halo.gather(halo.reduce(names.take(local), np.minimum))
            lowered = np.flatnonzero(lowest < names.take(local))
            if not anywhere(self._comm, len(lowered)):
                break
            np.minimum.at(names, local[lowered], lowest[lowered])
        # A node's only link may be an entry in another rank's row.
        linked = (np.bincount(local, minlength=count) > 1).take(local)
        names[local[~halo.gather(halo.reduce(linked, np.logical_or))]] = -1
        return names

    def of_dofs(self) -> Indices:
        """The piece of each owned dof."""
        return np.repeat(self._labels[self._halo.owned], self._bs)

    def intact(self, A: PETSc.Mat, rows: Indices) -> bool:
        """Whether the pieces are sure to be the same after some owned rows changed. Collective.

        An entry whose terms cancel may or may not round to zero. So a zero entry does not count as
        a cut if the nearby rows link its two nodes by another path.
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

    def border_isolated_nodes(self, A: PETSc.Mat, chosen: Mask) -> bool:
        """Whether each of the chosen pieces shares a cell with an isolated node. Collective."""
        bordering = np.zeros(self.count, dtype=bool)
        entries = A.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        batches = 1 + int(entries // _ENTRIES_AT_ONCE)  # batches keep the copied rows small
        for nodes in np.array_split(np.arange(self._last - self._first), batches):
            left, right = self._labels[self._ends(nodes, _read_nodes(A, nodes, self._bs))]
            bordering[left[right == 0]] = True
        return bool(reduce_array(self._comm, bordering, MPI.LOR)[chosen].all())

"""The sets of nodes that a matrix's nonzero entries connect."""

from collections.abc import Iterator

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._backend import linalg
from .._backend.halo import Halo
from .._backend.parallel import anywhere, reduce_array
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


def _batches(A: PETSc.Mat, nodes: Indices, bs: int) -> Iterator[tuple[Indices, sp.csr_matrix]]:
    """Some owned nodes and their rows, a few at a time to keep the copy small. Collective."""
    share = bs * len(nodes) / max(A.getLocalSize()[0], 1)
    entries = share * A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    count = 1 + int(reduce_array(A.comm.tompi4py(), np.array(entries), MPI.MAX) // _ENTRIES_AT_ONCE)
    for some in np.array_split(nodes, count):
        yield some, _read_nodes(A, some, bs)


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
        one, other, foreign, border = self._survey(A)
        self._halo = halo = Halo(self._comm, self._last - self._first, foreign)
        count, local = _join(halo.size, halo.owned.start + one, halo.locate(other))
        count, merged = _join(count, *self._missed_links(A, local, border))
        local = merged[local]
        names = self._name(count, local, A.getSize()[1])
        everyone = self._comm.allreduce(np.union1d(-1, names), op=np.union1d)
        self.count = len(everyone)
        numbers = np.searchsorted(everyone, names).astype(np.min_scalar_type(self.count))
        self._labels = halo.gather(numbers)  # of each node in the halo's view

    def _survey(self, A: PETSc.Mat) -> tuple[Indices, Indices, Indices, Indices]:
        """Read all rows once.

        Returns:
            The first two links of each row, which already join nearly all that is connected,
            as owned nodes and global nodes. Then the global nodes of other ranks among the
            columns, and the owned nodes whose rows have those.
        """
        one, other, foreign, border = [], [], [], []
        owned = np.arange(self._last - self._first, dtype=np.int32)
        for nodes, rows in _batches(A, owned, self._bs):
            outside = np.flatnonzero(~self._owns(rows.indices))
            foreign.append(rows.indices[outside])
            border.append(nodes[rows.indptr.searchsorted(outside, "right") - 1])
            rows.eliminate_zeros()
            one.append(np.repeat(nodes, 2))
            second = np.minimum(rows.indptr[:-1] + self._bs, rows.indptr[1:] - 1)
            other.append(rows.indices[np.column_stack([rows.indptr[:-1], second])])
        join = np.concatenate
        return join(one), join(other).ravel(), join(foreign), join(border)

    def _missed_links(self, A: PETSc.Mat, local: Indices, border: Indices) -> Indices:
        """The links between components of the halo's view, as pairs of those, shaped (2, links).

        Each has an end outside the largest component, so only the rows near there are read.
        """
        owned, near = local[self._halo.owned], np.zeros(self._last - self._first, dtype=bool)
        outside = np.flatnonzero(owned != np.bincount(local, minlength=1).argmax())
        near[border] = True
        for _, rows in _batches(A, outside, self._bs):
            near[rows.indices[self._owns(rows.indices)] - self._first] = True
        links = []
        for nodes, rows in _batches(A, np.flatnonzero(near), self._bs):
            ends = local[self._ends(nodes, rows)]
            links.append(ends[:, (ends[0] != ends[1]) & (rows.data != 0)])
        return np.hstack(links)

    def _owns(self, numbers: Indices) -> Mask:
        return (self._first <= numbers) & (numbers < self._last)

    def _ends(self, nodes: Indices, rows: sp.csr_matrix) -> Indices:
        """The two nodes of each stored entry, in the halo's view, shaped (2, entries)."""
        own = np.repeat(self._halo.owned.start + nodes, np.diff(rows.indptr))
        return np.array([own, self._halo.locate(rows.indices)])

    def _name(self, count: int, local: Indices, unnamed: int) -> Indices:
        """For each owned node, the lowest global node in its piece, or -1 if it is alone."""
        halo = self._halo
        names, lowest = np.full(count, unnamed), halo.indices
        while True:
            before = names.copy()
            np.minimum.at(names, local, lowest)
            if not anywhere(self._comm, (names != before).any()):
                break
            lowest = halo.gather(halo.reduce(names[local], np.minimum))
        # A node's only link may be an entry in another rank's row.
        linked = halo.reduce((np.bincount(local, minlength=count) > 1)[local], np.logical_or)
        return np.where(linked, names[local[halo.owned]], -1)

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
        for nodes, rows in _batches(A, np.arange(self._last - self._first), self._bs):
            left, right = self._labels[self._ends(nodes, rows)]
            bordering[left[right == 0]] = True
        return bool(reduce_array(self._comm, bordering, MPI.LOR)[chosen].all())

"""A rank's view of a distributed vector, with PETSc's star forest for the communication."""

from itertools import pairwise, starmap

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .linalg import distinct
from .parallel import exchange, unit
from .types import Indices


class Halo:
    """A view that holds a rank's own entries of a distributed vector, and copies of some others.

    The entries are in the order of their global numbers. The methods take blocks of vectors, with
    one vector in each row. Messages go only between ranks that share entries.

    Attributes:
        indices: The global number of each entry in the view.
        owned: Where the rank's own entries lie in the view.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, wanted: Indices) -> None:
        """Create the view that includes the ``wanted`` global numbers. Collective."""
        self.comm = comm
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        first, last = starts[comm.rank : comm.rank + 2]
        below, above = distinct(wanted[wanted < first]), distinct(wanted[wanted >= last])
        self.indices = np.concatenate([below, np.arange(first, last), above], dtype=np.int64)
        self.size = len(self.indices)
        self.owned = slice(len(below), len(below) + num_owned)
        # For an own entry, its global number minus its position.
        self._shift = int(first) - len(below)
        if comm.size > 1:
            self._connect(np.append(below, above), starts)

    def _connect(self, copies: Indices, starts: Indices) -> None:
        """Make a star forest with a root for each copy, and its one leaf on the entry's owner."""
        cuts = np.searchsorted(copies, starts)
        requests = {
            rank: (cuts[rank], copies[cuts[rank] : cuts[rank + 1]] - starts[rank])
            for rank in np.flatnonzero(np.diff(cuts)).tolist()
        }
        asked = exchange(self.comm, requests)
        counts = np.array([len(entries) for _, entries in asked.values()], dtype=int)
        self._exported = np.concatenate([np.arange(0), *(entries for _, entries in asked.values())])
        parts = starmap(slice, pairwise(np.cumsum([0, *counts])))
        self._importers = dict(zip(asked, parts, strict=True))
        ends = np.searchsorted(self.indices, starts)
        self._owners = {rank: slice(ends[rank], ends[rank + 1]) for rank in requests}
        places = [start + np.arange(len(entries)) for start, entries in asked.values()]
        roots = np.column_stack([np.repeat(list(asked), counts), np.concatenate([[], *places])])
        self._forest = PETSc.SF().create(self.comm)
        self._forest.setGraph(len(copies), None, roots.astype(PETSc.IntType))

    def _move(self, kind: str, values: np.ndarray, size: int) -> np.ndarray:
        """Send the entries along the last axis to the roots (reduce) or the leaves (bcast)."""
        source = np.ascontiguousarray(np.moveaxis(values, -1, 0))
        target = np.empty((size, *source.shape[1:]), dtype=source.dtype)
        if width := source.itemsize * int(np.prod(source.shape[1:])):
            for step in ("Begin", "End"):
                getattr(self._forest, kind + step)(unit(width), source, target, MPI.REPLACE)
        return np.moveaxis(target, 0, -1)

    def locate(self, numbers: Indices) -> Indices:
        """The positions in the view of the given global numbers, which must all be in the view."""
        if self.comm.size == 1:
            return numbers
        positions = np.subtract(numbers, self._shift, dtype=np.int64)
        copies = np.flatnonzero((positions < self.owned.start) | (positions >= self.owned.stop))
        positions[copies] = np.searchsorted(self.indices, numbers[copies])
        return positions

    def gather(self, owned: np.ndarray) -> np.ndarray:
        """Fill the view from each rank's own entries. May return its argument. Collective."""
        if self.comm.size == 1:
            return owned
        copies = self._move("reduce", owned[..., self._exported], self.size - owned.shape[-1])
        view = np.empty_like(owned, shape=(*owned.shape[:-1], self.size))
        view[..., : self.owned.start] = copies[..., : self.owned.start]
        view[..., self.owned] = owned
        view[..., self.owned.stop :] = copies[..., self.owned.start :]
        return view

    def reduce(self, view: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """Combine all ranks' copies into the own entries of ``view``, in place. Collective.

        Returns:
            The own entries of ``view``.
        """
        if self.comm.size == 1:
            return view
        owned = view[..., self.owned]
        copies = np.concatenate([view[..., : self.owned.start], view[..., self.owned.stop :]], -1)
        arrived = self._move("bcast", copies, len(self._exported))
        for part in self._importers.values():
            owned[..., self._exported[part]] = op(
                owned[..., self._exported[part]], arrived[..., part]
            )
        return owned

    def gather_rows(self, owned: sp.csr_matrix) -> sp.csr_matrix:
        """As :meth:`gather`, for sparse vectors that are the columns of a matrix. Collective."""
        if self.comm.size == 1:
            return owned
        exported = {rank: owned[self._exported[part]] for rank, part in self._importers.items()}
        parts = exchange(self.comm, exported) | {self.comm.rank: owned}
        return sp.vstack([parts[rank] for rank in sorted(parts)], format="csr")

    def reduce_rows(self, view: sp.csr_matrix) -> sp.csr_matrix:
        """As :meth:`reduce`, for sparse vectors that are the columns of a matrix. Collective."""
        if self.comm.size == 1:
            return view
        owned = view[self.owned]
        copies = {rank: view[part].tocoo() for rank, part in self._owners.items()}
        for rank, part in exchange(self.comm, copies).items():
            rows = self._exported[self._importers[rank]][part.row]
            owned = owned + sp.csr_matrix((part.data, (rows, part.col)), owned.shape)
        return owned

"""MPI tools: errors that reach every rank, and exchanges between ranks."""

import builtins
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from .types import Floats, Indices

T = TypeVar("T")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        # Not every exception can be pickled, but its nearest built-in class can be named.
        kind = next(c for c in type(error).__mro__ if c.__module__ == "builtins")
        comm.allreduce(True, op=MPI.LOR)
        comm.allgather(
            ("ValueError" if issubclass(kind, ValueError) else kind.__name__, str(error))
        )
        raise
    if comm.allreduce(False, op=MPI.LOR):
        name, message = next(filter(None, comm.allgather(None)))
        raise getattr(builtins, name)(message)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on any rank. Collective."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def require_same(comm: MPI.Comm, what: str, value: object) -> None:
    """Refuse arguments that differ between ranks, which would otherwise hang. Collective."""
    if anywhere(comm, value != comm.bcast(value)):
        raise ValueError(f"{what} differ between ranks. Every rank must pass the same.")


def reduce_array(comm: MPI.Comm, array: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Combine an array entry by entry over all ranks. Collective."""
    result = np.array(array, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def norms(comm: MPI.Comm, vectors: Floats) -> Floats:
    """Euclidean norm of each row, with the columns spread over ranks. Collective."""
    return np.sqrt(reduce_array(comm, np.einsum("ij,ij->i", vectors, vectors)))


def exchange(comm: MPI.Comm, outgoing: Mapping[int, T]) -> dict[int, T]:
    """Send ``outgoing[r]`` to rank ``r``, and return what arrives by sender. Collective."""
    arrived = comm.alltoall([None if r == comm.rank else outgoing.get(r) for r in range(comm.size)])
    arrived[comm.rank] = outgoing.get(comm.rank)
    return {r: item for r, item in enumerate(arrived) if item is not None}


def route(comm: MPI.Comm, ranks: Indices, table: np.ndarray) -> np.ndarray:
    """Send row ``i`` of a table to rank ``ranks[i]``, and return the rows received. Collective."""
    arrived = exchange(comm, {int(r): table[ranks == r] for r in np.unique(ranks)})
    return np.concatenate([table[:0], *arrived.values()])


class Halo:
    """A rank's view of a distributed vector: its own entries and copies of chosen others.

    Entries are in the order of their global numbers. Every method takes a block of vectors,
    one vector a row.

    Attributes:
        indices: The global number of each entry in the view.
        owned: Where the rank's own entries lie in the view.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, wanted: Indices) -> None:
        """Create the view that includes the ``wanted`` global numbers. Collective."""
        self.comm = comm
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        first, last = starts[comm.rank : comm.rank + 2]
        below, above = np.unique(wanted[wanted < first]), np.unique(wanted[wanted >= last])
        self.indices = np.concatenate([below, np.arange(first, last), above]).astype(np.int64)
        self.size = len(self.indices)
        self.owned = slice(len(below), len(below) + num_owned)
        self._shift = int(first) - len(below)  # from positions to numbers, for own entries
        cuts = np.searchsorted(self.indices, starts)
        self._copies = {
            r: slice(cuts[r], cuts[r + 1])
            for r in range(comm.size)
            if r != comm.rank and cuts[r] < cuts[r + 1]
        }
        asked = exchange(comm, {r: self.indices[part] for r, part in self._copies.items()})
        self._lent = {r: numbers - first for r, numbers in asked.items()}

    def locate(self, numbers: Indices) -> Indices:
        """Positions in the view of global numbers that it holds."""
        if self.comm.size == 1:
            return numbers
        positions = numbers - self._shift
        copies = np.flatnonzero((positions < self.owned.start) | (positions >= self.owned.stop))
        positions[copies] = np.searchsorted(self.indices, numbers[copies])
        return positions

    def gather(self, owned: np.ndarray) -> np.ndarray:
        """Fill the view from each rank's own entries. May return its argument. Collective."""
        arrived = exchange(self.comm, {r: owned[..., i] for r, i in self._lent.items()})
        if not arrived:
            return owned
        arrived[self.comm.rank] = owned
        return np.concatenate([arrived[r] for r in sorted(arrived)], axis=-1)

    def reduce(self, view: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """Fold all copies into the own entries of ``view``, and return those. Collective."""
        owned = view[..., self.owned]
        outgoing = {r: view[..., part] for r, part in self._copies.items()}
        for r, values in exchange(self.comm, outgoing).items():
            owned[..., self._lent[r]] = op(owned[..., self._lent[r]], values)
        return owned

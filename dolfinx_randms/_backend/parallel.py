"""MPI tools: errors that reach every rank, and exchanges between ranks."""

import builtins
import functools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from .types import Floats, Indices

T = TypeVar("T")
_TAG = 4711
_KINDS = vars(builtins) | {"LinAlgError": np.linalg.LinAlgError}


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        # Not every exception can be pickled, so the other ranks get the name of its nearest
        # well-known base class.
        kind = next(c for c in type(error).__mro__ if _KINDS.get(c.__name__) is c)
        if issubclass(kind, UnicodeError):
            kind = ValueError
        anywhere(comm, True)
        comm.allgather((kind.__name__, str(error)))
        raise
    if anywhere(comm, False):
        name, message = next(filter(None, comm.allgather(None)))
        raise _KINDS[name](message)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on any rank. Collective."""
    flag = bytearray([bool(condition)])
    comm.Allreduce(MPI.IN_PLACE, flag, op=MPI.BOR)
    return bool(flag[0])


@functools.cache
def _subsets_key() -> int:
    def free(_: MPI.Comm, __: int, subsets: dict[int, MPI.Comm]) -> None:
        for subset in filter(None, subsets.values()):
            subset.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


def every_nth(comm: MPI.Comm, step: int) -> MPI.Comm:
    """The communicator of the ranks 0, ``step``, ``2 * step`` and so on. Collective.

    It is cached on ``comm``, and freed together with ``comm``.
    """
    subsets: Any = comm.Get_attr(_subsets_key())
    if subsets is None:
        comm.Set_attr(_subsets_key(), subsets := {})
    if step not in subsets:
        subsets[step] = comm.Split(MPI.UNDEFINED if comm.rank % step else 0)
    return subsets[step]


def require_same(comm: MPI.Comm, what: str, value: object) -> None:
    """Refuse arguments that differ between ranks, which would otherwise hang. Collective."""
    if anywhere(comm, value != comm.bcast(value)):
        raise ValueError(f"{what} differ between ranks. Every rank must pass the same.")


def reduce_array(comm: MPI.Comm, array: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Combine an array entry by entry over all ranks. Collective."""
    result = np.array(array, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def reduce_number(comm: MPI.Comm, value: Any, op: MPI.Op = MPI.SUM) -> float:
    """Combine a number over all ranks. Whole numbers are exact up to 2^53. Collective."""
    return float(reduce_array(comm, np.array([value], dtype=float), op)[0])


def sum_before(comm: Any, count: int) -> int:
    """The sum of the lower ranks' counts. Collective."""
    total = np.array([count], dtype=np.int64)
    comm.Scan(MPI.IN_PLACE, total)
    return int(total[0] - count)


@functools.cache
def unit(size: int) -> MPI.Datatype:
    """An MPI datatype of ``size`` contiguous bytes."""
    return MPI.BYTE.Create_contiguous(size).Commit()


def _top(values: Floats, count: int) -> Floats:
    return np.partition(values, -count, axis=1)[:, -count:]


@functools.cache
def _keep_largest() -> MPI.Op:
    def merge(source: Any, target: Any, row: MPI.Datatype) -> None:
        one, other = (np.frombuffer(part).reshape(-1, row.size // 8) for part in (source, target))
        other[:] = _top(np.hstack([one, other]), row.size // 8)

    return MPI.Op.Create(merge, commute=True)


def nth_largest(comm: MPI.Comm, values: Floats, n: int) -> Floats:
    """The ``n``-th largest value of each row, with the columns spread over ranks. Collective.

    Each row is padded with zeros, so the result is never negative.
    """
    top = np.array(_top(np.pad(values, ((0, 0), (n, 0))), n), dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, [top, unit(8 * n)], op=_keep_largest())
    return np.asarray(top.min(axis=1))


def norms(comm: MPI.Comm, vectors: Floats) -> Floats:
    """Euclidean norm of each row, with the columns spread over ranks. Collective."""
    with np.errstate(over="ignore"):
        squares = reduce_array(comm, np.array([np.vdot(row, row).real for row in vectors], float))
    if ((squares > 1e-280) & (squares < np.inf)).all():
        return np.sqrt(squares)
    # The squares overflow or underflow long before the numbers do, so scale the rows first.
    units = reduce_array(comm, np.abs(vectors).max(axis=1, initial=0), MPI.MAX)
    units = np.where((units > 0) & (units < np.inf), units, 1)
    return units * np.sqrt(reduce_array(comm, np.sum(np.abs(vectors / units[:, None]) ** 2, 1)))


def exchange(comm: MPI.Comm, outgoing: Mapping[int, T]) -> dict[int, T]:
    """Send ``outgoing[r]`` to rank ``r``, and return what arrives by sender. Collective.

    Only the ranks in ``outgoing`` get a message. Arrays are sent outside the pickle, so they may
    have any size.
    """
    if comm.size == 1:
        return dict(outgoing)
    targets, senders = np.zeros((2, comm.size), dtype=np.int8)
    targets[list(outgoing)] = 1
    comm.Alltoall(targets, senders)
    large, me = pkl5.Intracomm(comm), comm.rank
    requests = [large.isend(item, rank, _TAG) for rank, item in outgoing.items() if rank != me]
    arrived = {
        rank: outgoing[me] if rank == me else large.recv(source=rank, tag=_TAG)
        for rank in np.flatnonzero(senders).tolist()
    }
    pkl5.Request.waitall(requests)
    return arrived


def deliver(comm: MPI.Comm, items: Iterable[tuple[int, T]]) -> list[T]:
    """Send each item to the rank that it is paired with, and list those received. Collective."""
    outgoing: dict[int, list[T]] = {}
    for rank, item in items:
        outgoing.setdefault(int(rank), []).append(item)
    return [item for part in exchange(comm, outgoing).values() for item in part]


def route(comm: MPI.Comm, ranks: Indices, table: np.ndarray) -> np.ndarray:
    """Send row ``i`` of a table to rank ``ranks[i]``, and return the rows received. Collective."""
    arrived = exchange(comm, {int(r): table[ranks == r] for r in np.unique(ranks)})
    return np.concatenate([table[:0], *arrived.values()])


def relative(comm: MPI.Comm, error: Floats, reference: Floats) -> Floats:
    """The norm of each error divided by the norm of its reference, as by ``ratio``. Collective."""
    return ratio(norms(comm, error), norms(comm, reference))


def ratio(size: Any, reference: Any) -> Floats:
    """Divide ``size`` by ``reference``, where 0 / 0 is zero and any other x / 0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(size == 0, 0.0, size / reference)

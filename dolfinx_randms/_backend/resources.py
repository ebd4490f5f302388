"""Manages memory, BLAS threads, timings and the lifetime of PETSc objects."""

import ctypes
import functools
import os
import sys
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.mesh import Mesh
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .interrupts import raise_interrupt
from .parallel import collective, reduce_number

T = TypeVar("T")


def _group_limits(root: Path) -> Iterator[int]:
    """The memory limits, in bytes, of this process's control groups and of their parents."""
    memberships = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with suppress(OSError):
        memberships += (root / "proc/self/cgroup").read_text().splitlines()
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            path = Path(group.lstrip("/"))
            for folder in (path, *path.parents):
                with suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


@functools.cache
def machine_memory(root: Path = Path("/")) -> float:
    """Bytes of physical memory, or the limit of the container or batch job if that is lower."""
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits(root)])


def refuse_above_memory(needed: float, what: str, advice: str) -> None:
    """Raise a ``MemoryError`` if the machine has fewer than ``needed`` bytes. Not collective."""
    if needed > machine_memory():
        raise MemoryError(
            f"{what} would need about {needed / 2**30:.3g} GiB, and this machine has "
            f"{machine_memory() / 2**30:.3g} GiB. {advice}"
        )


def release_memory() -> None:
    """Return freed memory to the system, since large arrays cannot reuse the gaps of small ones."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def sum_on_machine(comm: Any, value: float) -> float:
    """The sum over the ranks that share this rank's memory. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    total = reduce_number(node, value)
    node.Free()
    return total


def memory_share(comm: Any) -> float:
    """A quarter of this rank's part of its machine's memory, in bytes. Collective."""
    return machine_memory() / sum_on_machine(comm, 1) / 4


def require_memory(comm: Any, needed: float, what: str, advice: str) -> None:
    """Refuse if the ranks of any one machine need more bytes than it has. Collective."""
    total = sum_on_machine(comm, needed)
    with collective(comm):
        refuse_above_memory(total, what, advice)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside a ``with`` block.

    Otherwise each rank would start a thread for each core, and the dense blocks are too small to
    gain from threads. Every public call runs inside this context, so the context also unwraps an
    interrupt that arrived during a PETSc callback.
    """
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    except PETSc.Error as error:
        raise_interrupt(error)
        raise


@contextmanager
def stage(name: str, timings: dict[str, float]) -> Iterator[None]:
    """Add the block's seconds to ``timings[name]``, and log it as a PETSc event.

    The stages named "offline" and "online" also become stages of PETSc's log.
    """
    event, start = PETSc.Log.Event(f"RMS {name}"), time.perf_counter()
    whole = PETSc.Log.Stage(f"RMS {name}") if name in ("offline", "online") else nullcontext()
    try:
        with event, whole:
            yield
    finally:
        timings[name] = timings.get(name, 0.0) + time.perf_counter() - start


def progress(
    items: Iterable[T], name: str, unit: str, comm: MPI.Comm, wanted: bool, count: int | None = None
) -> Iterable[T]:
    """Wrap ``items`` in a progress bar on the first rank, if the error stream is a terminal."""
    if wanted and comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty():
        return tqdm(items, desc=name, total=count, unit=unit, leave=False)
    return items


_problems: dict[tuple[int, int], tuple[weakref.ref[Any], Mesh]] = {}


def register_problem(problem: object, mesh: Mesh) -> None:
    """Register a problem, and free those that all ranks have dropped. Collective.

    Python drops an object at different times on different ranks, but destroying a parallel PETSc
    object is collective. So petsc4py sets such objects aside, and this function destroys them. The
    problem's mesh is kept alive until then, because the mesh owns the objects' communicator.
    """
    comm = mesh.comm
    dropped = {
        key
        for key, (reference, other) in _problems.items()
        if reference() is None and MPI.Comm.Compare(comm, other.comm) in (MPI.IDENT, MPI.CONGRUENT)
    }
    newest = max((serial for serial, _ in _problems), default=0)
    everyone = comm.allgather((dropped, newest, MPI.COMM_WORLD.rank))
    for key in sorted(set.intersection(*(entry[0] for entry in everyone))):
        PETSc.garbage_cleanup(_problems[key][1].comm)
        del _problems[key]
    key = (max(entry[1] for entry in everyone) + 1, everyone[0][2])
    _problems[key] = (weakref.ref(problem), mesh)

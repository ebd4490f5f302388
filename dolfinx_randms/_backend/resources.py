"""The machine's side of a run: memory, BLAS threads, clocks and the lifetime of PETSc objects."""

import functools
import os
import sys
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.mesh import Mesh
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .parallel import collective


def machine_memory() -> float:
    """Bytes of physical memory, or the container's limit if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(comm: Any, needed: float, what: str, advice: str) -> None:
    """Refuse if the ranks of any one machine need more bytes than it has. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    total = node.allreduce(needed)
    node.Free()
    with collective(comm):
        if total > machine_memory():
            raise MemoryError(
                f"{what} would need about {total / 2**30:.3g} GiB, and this machine has "
                f"{machine_memory() / 2**30:.3g} GiB. {advice}"
            )


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Each rank would start one a core, for blocks too small to gain."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def stage(name: str, timings: dict[str, float]) -> Iterator[None]:
    """Add the block's seconds to ``timings[name]``, and log it as a PETSc event."""
    event, start = PETSc.Log.Event(f"RMS {name}"), time.perf_counter()
    event.begin()
    try:
        yield
    finally:
        event.end()
        timings[name] = timings.get(name, 0.0) + time.perf_counter() - start


def progress(patches: Sequence[int], comm: MPI.Comm, wanted: bool) -> Iterable[int]:
    """Show a bar on the first rank while it goes through its patches, if on a terminal."""
    if wanted and comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty():
        return tqdm(patches, desc="Sampling", unit="patch", leave=False)
    return patches


_problems: dict[tuple[int, int], tuple[weakref.ref[Any], Mesh]] = {}


def adopt(problem: object, mesh: Mesh) -> None:
    """Register a problem, and free those that all ranks have dropped. Collective.

    Python drops an object at different times on different ranks, but destroying a parallel PETSc
    object is collective. So petsc4py sets such objects aside, and they are destroyed here. Their
    mesh is kept until then, because it owns their communicator.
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

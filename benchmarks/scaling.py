"""Count what a rank sends and holds on 2 to 16 ranks, with the work of a rank held fixed.

    python benchmarks/scaling.py

Nothing is timed, so the ranks may share a few cores. It needs mpicc, for traffic.c.
"""

import argparse
import ctypes
import gc
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh

import cases
import dolfinx_randms as rms
from dolfinx_randms._backend import direct

RANKS, PATCHES = (2, 4, 8, 16), 8  # patches a rank
KINDS = "messages", "bytes", "collectives", "collected"  # as in traffic.c
STAGES = "set-up", "solve", "update", "save", "load", "coarse set-up", "coarse solve"
Counts = dict[str, int]


class Meter:
    """Adds up a rank's traffic by stage, with that of the coarse factors apart."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._traffic = (ctypes.c_longlong * len(KINDS)).in_dll(ctypes.CDLL(None), "traffic")
        self._stages = ["other"]
        direct.factorise, direct.solve_block = map(
            self._apart, (direct.factorise, direct.solve_block)
        )
        for pickler in (MPI.pickle, pkl5.pickle):
            pickler.__init__(self._dumps, pickle.loads, pickler.PROTOCOL)

    def _dumps(self, *arguments: Any, **options: Any) -> bytes:
        self.counts[f"{self._stages[-1]} pickles"] += 1
        return pickle.dumps(*arguments, **options)

    def _apart(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any, **options: Any) -> Any:
            with self.stage(f"coarse {self._stages[-1]}"):
                return function(*arguments, **options)

        return counted

    def _book(self) -> None:
        for i, kind in enumerate(KINDS):
            self.counts[f"{self._stages[-1]} {kind}"] += self._traffic[i]
            self._traffic[i] = 0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count a block's traffic under a name."""
        self._book()
        self._stages.append(name)
        try:
            yield
        finally:
            self._book()
            self._stages.pop()


def create_strip(comm: MPI.Comm) -> mesh.Mesh:
    """A square of 32² cells for each rank, whose cells reach into both its neighbours' patches.

    How many ranks a rank must talk to depends on where the cuts fall. A graph partitioner would
    put them elsewhere for each length, and in each build of DOLFINx.
    """
    x, y = np.mgrid[: 32 * comm.size, :32].reshape(2, -1)
    owners = np.clip((x + np.where(y < 16, 2, -2)) // 32, 0, comm.size - 1)
    cells = (33 * x + y)[owners == comm.rank, None] + [0, 33, 1, 34]
    points = np.mgrid[: 32 * comm.size + 1, :33].reshape(2, -1).T / 32

    def stay(*_: Any) -> Any:
        ranks = graph.adjacencylist(np.full((len(cells), 1), comm.rank, dtype=np.int32))
        return getattr(ranks, "_cpp_object", ranks)

    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    points = np.array_split(points, comm.size)[comm.rank]
    return mesh.create_mesh(comm, cells, x=points, e=element, partitioner=stay)


def measure(comm: MPI.Comm, meter: Meter, path: Path) -> Counts:
    """The largest counts of any rank, on a strip with a square of 32² cells for each."""
    size, strip = comm.size, create_strip(comm)
    medium = rms.media.from_array(strip, np.random.default_rng(0).uniform(1, 9, (8, 8 * size)))
    case = cases.diffusion(medium, source=(source := cases.constant(strip, 1)))
    # As for a large problem, all ranks share the coarse factors.
    build = partial(case.build, petsc_options={"pc_telescope_reduction_factor": 1})
    meter.counts.clear()
    gc.collect()
    tracemalloc.start()
    with meter.stage("set-up"):
        problem = build(patches=rms.create_patches(strip, (4 * size, 2), 3))
    gc.collect()
    meter.counts["held"], meter.counts["peak"] = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    problem.solve()
    with meter.stage("solve"):
        problem.solve()
    with meter.stage("save"):
        problem.save(path)
    with meter.stage("load"):
        build(basis=path)
    # A thin layer along the whole strip, so that every rank has the same share of the change.
    medium.x.array[medium.function_space.tabulate_dof_coordinates()[:, 1] < 1 / 8] *= 2
    # Without data no correction follows, as one would for some lengths and not for others.
    case.boundary.x.array[:] = source.value = 0
    with meter.stage("update"):
        problem.solve()
    everyone = comm.allgather(meter.counts)
    names = [f"{stage} {kind}" for stage in STAGES for kind in (*KINDS, "pickles")]
    return {name: max(found[name] for found in everyone) for name in (*names, "held", "peak")}


def job(folder: Path, sizes: Sequence[int]) -> None:
    """Measure on so many of the first ranks in turn, while the others sleep."""
    world, meter, results = MPI.COMM_WORLD, Meter(), {}
    # A first run compiles and imports. In pairs, the ranks wait less for each other.
    measure(world.Split(world.rank // 2), meter, folder / f"pair-{world.rank // 2}.h5")
    for size in sizes:
        comm = world.Split(world.rank // size)
        if world.rank < size:
            results[size] = measure(comm, meter, folder / "basis.h5")
        request = world.Ibarrier()
        while not request.Test():
            time.sleep(0.05)
    if world.rank == 0:
        (folder / "counts.json").write_text(json.dumps([*results.values()]))


def count(sizes: Sequence[int] = RANKS, timeout: float | None = None) -> dict[int, Counts]:
    """The counts for each number of ranks."""
    here = Path(__file__).resolve()
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "traffic.so", here.with_name("traffic.c")
        subprocess.run(["mpicc", "-shared", "-fPIC", "-o", library, source], check=True)
        launcher = ["mpirun", "-n", str(max(sizes)), "env", f"LD_PRELOAD={library}"]
        command = [*launcher, sys.executable, "-m", "mpi4py", here, "--job", folder]
        command += map(str, sizes)
        # Python's copy of the environment lacks what this process's own MPI has put there.
        subprocess.run(command, check=True, timeout=timeout, env=os.environ)
        found = json.loads((Path(folder) / "counts.json").read_text())
    return dict(zip(sizes, found, strict=True))


def main() -> None:
    """Print the counts as a table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--job", nargs="+", help=argparse.SUPPRESS)
    if given := parser.parse_args().job:
        return job(Path(given[0]), [*map(int, given[1:])])
    results = count()
    print("| Ranks |", " | ".join(map(str, RANKS)), "|\n" + "|---" * (1 + len(RANKS)) + "|")
    for name in results[max(RANKS)]:
        print(f"| {name} |", " | ".join(f"{row[name]:,}" for row in results.values()), "|")


if __name__ == "__main__":
    main()

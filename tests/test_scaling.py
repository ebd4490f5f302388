"""With the work of a rank held fixed, what it sends and holds must level off."""

import gc
import json
import pickle
import sys
import time
import tracemalloc
from collections import Counter

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import pytest
from dolfinx import mesh

import cases
import dolfinx_randms as rms
from cases import WORLD
from dolfinx_randms._backend import parallel, resources
from dolfinx_randms._backend.halo import Halo
from helpers import run

PATCHES = 8  # a rank


def count_traffic(counts):
    """Count what goes through the package's three ways of sending arrays."""
    isend, move, reduce_array = pkl5.Intracomm.isend, Halo._move, parallel.reduce_array

    def counted_isend(comm, item, *rest):
        counts.update(messages=1, pickles=1, pickled=len(pickle.dumps(item)))
        return isend(comm, item, *rest)

    def counted_move(halo, kind, values, size):
        counts.update(messages=len(halo._borrowers), bytes=values.nbytes)
        counts["partners"] = max(counts["partners"], len(halo._borrowers))
        return move(halo, kind, values, size)

    def counted_reduce(comm, array, *rest):
        counts.update(reduced=np.asarray(array).nbytes)
        return reduce_array(comm, array, *rest)

    pkl5.Intracomm.isend, Halo._move = counted_isend, counted_move
    for name, module in sys.modules.items():
        if name.startswith("dolfinx_randms") and hasattr(module, "reduce_array"):
            module.reduce_array = counted_reduce


def measure(comm, counts):
    """The largest counts of any rank, on a strip with a square of 32² cells for each."""
    size = comm.size
    strip = mesh.create_rectangle(
        comm, [[0, 0], [size, 1]], [32 * size, 32], mesh.CellType.quadrilateral
    )
    medium = rms.media.from_array(strip, np.random.default_rng(0).uniform(1, 9, (8, 8 * size)))
    case, found = cases.diffusion(medium, source=1.0), {}
    gc.collect()
    tracemalloc.start()
    counts.clear()
    problem = case.build(patches=rms.create_patches(strip, (4 * size, 2), 3))
    found |= {f"set-up {name}": count for name, count in counts.items()}
    gc.collect()
    found["held"], found["peak"] = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    problem.solve()
    counts.clear()
    problem.solve()
    found |= {f"solve {name}": counts[name] for name in ("messages", "pickles", "bytes", "reduced")}
    return {name: comm.allreduce(count, op=MPI.MAX) for name, count in found.items()}


def main():
    counts, results = Counter(), {}
    count_traffic(counts)
    for size in (1, 2, 4, 8, 16):  # the first run compiles and imports
        comm = WORLD.Split(WORLD.rank // size)
        if size == 1 or WORLD.rank < size:
            results[size] = measure(comm, counts)
        request = WORLD.Ibarrier()
        while not request.Test():
            time.sleep(0.05)
    if WORLD.rank == 0:
        print(json.dumps(results))


@pytest.mark.serial
def test_a_rank_levels_off():
    output = run("-m", "mpi4py", __file__, ranks=16)
    (line,) = (line for line in output.splitlines() if line.startswith("{"))
    results = {int(size): row for size, row in json.loads(line).items()}
    del results[1]
    for size, row in results.items():
        assert row["solve pickles"] == 0
        assert row["solve reduced"] == results[2]["solve reduced"]
        assert row["set-up reduced"] <= results[2]["set-up reduced"] + 100 * PATCHES * size
    # A rank of a strip has one neighbour on two ranks, and from then on two. How often the set-up
    # refines a coarse solve depends on the medium, so its buffers are counted by their partners.
    names = "set-up partners", "set-up pickles", "set-up pickled", "solve messages", "solve bytes"
    for name in (*names, "held", "peak"):
        assert results[16][name] <= 1.15 * results[4][name], name
        assert results[16][name] <= 3 * results[2][name], name


@pytest.mark.serial
@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/batch/job/step", "batch/job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_memory_limit(membership, file, tmp_path):
    contents = {
        "proc/self/cgroup": f"1:cpu:/other\n{membership}\n",
        "sys/fs/cgroup/memory.max": "max\n",
        "sys/fs/cgroup/other/memory.max": "1000\n",
        f"sys/fs/cgroup/{file}": "123456\n",
    }
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert resources.machine_memory(tmp_path) == 123456


if __name__ == "__main__":
    main()

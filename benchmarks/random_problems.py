"""Check solves, readings and derivatives against their tolerances on many small random problems.

    python benchmarks/random_problems.py [--first 0] [--count 1000] [--complex | --fields] [--plain]

Each problem follows from its number, so ``--first N --count 1`` runs one again and prints all its
queries. The number gives a plain problem, which a second generator varies: it may get small
patches, further terms, strong absorption, a lazy constructor, and a change of one term by a factor
of up to a million. It is then asked for solves, for a survey, or for gradients. The references are
direct solves, which are refined in extended precision except for the whole fields of transport.

With ``--fields`` the problems have several fields, or edge or face elements. They are asked for
solves through some changes, and the error of each field counts.

A query misses if an error is above its bound and no ToleranceWarning says so. The run fails if a
query misses or a problem raises an exception. Under mpirun, each rank takes whole problems.
"""

import argparse
import time
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from trials.families import COMPLEX_FAMILIES, FAMILIES, draw
from trials.fields import FieldTrial
from trials.results import summary
from trials.trial import Trial

__all__ = ["COMPLEX_FAMILIES", "FAMILIES", "draw"]


def turns(comm: MPI.Comm, count: int) -> Iterator[int]:
    """The numbers below ``count``, each on the rank that asks for it first. Collective."""
    if comm.size == 1:
        yield from range(count)
        return
    one, turn = np.ones(1, np.int64), np.zeros(1, np.int64)
    counter = MPI.Win.Allocate(turn.nbytes, turn.itemsize, comm=comm)
    counter.Lock_all()
    if comm.rank == 0:
        counter.Put(turn, 0)
        counter.Flush(0)
    comm.barrier()
    while True:
        counter.Fetch_and_op(one, turn, 0)
        counter.Flush(0)
        if turn[0] >= count:
            break
        yield int(turn[0])
    counter.Unlock_all()
    counter.Free()


def main() -> None:
    """Print each query that missed, warned or understated its errors, and then a summary."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--count", type=int, default=1000, help="how many problems to run")
    parser.add_argument("--complex", action="store_true", help="draw complex problems and waves")
    parser.add_argument("--fields", action="store_true", help="draw mixed and edge elements")
    parser.add_argument("--plain", action="store_true", help="only solve, and vary no problem")
    args, comm, results, start = parser.parse_args(), MPI.COMM_WORLD, [], time.perf_counter()
    for turn in turns(comm, args.count):
        if turn and turn % 100 == 0:
            print(
                f"Problem {turn} of {args.count}, {time.perf_counter() - start:.0f} s", flush=True
            )
        number, families = args.first + turn, COMPLEX_FAMILIES if args.complex else FAMILIES
        trial = FieldTrial(number) if args.fields else Trial(number, families, args.plain)
        results += (found := list(trial.results()))
        if args.count > 1:
            found = [r for r in found if r.missed or r.warned or r.understated or r.raised]
        if found:
            print("\n    ".join([trial.name, *map(str, found)]), flush=True)
    results = comm.allreduce(results)
    if comm.rank == 0:
        print(f"\n{args.count} problems from {args.first}, {time.perf_counter() - start:.0f} s")
        print(summary(results), flush=True)
    raise SystemExit(int(any(result.missed or result.raised for result in results)))


if __name__ == "__main__":
    main()

"""Check both tolerances on many small random problems.

    python benchmarks/random_problems.py [--first 0] [--count 1000] [--complex]

Each problem follows from its number. It is solved as built, and after new boundary data, a local
change of its medium, a small change everywhere, and new sources, which for one in five are a long
run. The reference is a direct solve, refined in extended precision if the problem is elliptic.
"""

import argparse

from mpi4py import MPI

import numpy as np

from trials.families import COMPLEX_FAMILIES, FAMILIES, draw


def main() -> None:
    """Print each solve that missed or warned, and a summary. Fail if any missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--complex", action="store_true", help="draw complex problems and waves")
    args, comm, results = parser.parse_args(), MPI.COMM_WORLD, []
    for number in range(args.first + comm.rank, args.first + args.count, comm.size):
        problem = draw(number, COMPLEX_FAMILIES if args.complex else FAMILIES)
        for result in problem.solves():
            results.append(result)
            if result.warned or not result.excess.max() <= 0.6:
                print(problem.name, problem.options, result, flush=True)
    results = comm.allreduce(results)
    excess = np.array([result.excess for result in results])
    missed = np.count_nonzero(~(excess <= 1).all(axis=1))
    corrections = np.array([result.corrections for result in results])
    if comm.rank == 0:
        print(f"{len(results)} solves: {missed} missed, {sum(r.warned for r in results)} warned")
        for name, column in zip(("tol", "flux_tol"), excess.T, strict=True):
            print(f"error over {name}: median {np.median(column):.2g}, worst {column.max():.2g}")
        once, again = (np.mean(corrections > count) for count in (0, 1))
        print(f"corrected: {once:.0%}; more than once: {again:.0%}")
    raise SystemExit(int(missed > 0))


if __name__ == "__main__":
    main()

"""Time this package, with its default settings, against direct solvers and CG with multigrid.

    python benchmarks/speed.py [--output output] [PART ...]

Run it on one rank of an idle machine. Each part runs in a process of its own, on one thread. It
writes speed.md and speed.png, and fails if one of our answers misses a tolerance.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_randms as rms
import peers
from harness import Results, is_accurate, parse_parts, run_job, table
from peers import seconds
from race import EARLIER, LOAD, OURS, QUERY, SET_UP, Race, excess, peak, warm_up
from sequences import SEQUENCES
from surveys import SURVEYS
from workloads import WORKLOADS, plane

Table = dict[str, dict[str, float]]  # seconds, by kind of work and solver
child = partial(run_job, __file__)


def race_job(name: str) -> Any:
    """All solvers on one workload."""
    if name not in WORKLOADS:
        return (SURVEYS | SEQUENCES)[name]()
    race = Race(WORKLOADS[name]())
    for query in race.work.queries:
        getattr(race, query)()
    return race.times, race.errors, race.notes


def alone_job(solver: str, name: str) -> Any:
    """The seconds to a first solution, and the peak MiB of a rank. A number is a mesh's side."""
    work = plane(int(name)) if name.isdigit() else WORKLOADS[name]()
    MPI.COMM_WORLD.barrier()

    def mumps() -> None:
        A = work.matrix()
        x, b = A.createVecs()
        b.array[:] = work.vector()
        peers.mumps(A, "AMF").solve(b, x)

    def ours() -> None:
        problem = work.build()
        problem.solve()
        if solver != OURS:
            (x, b), source = problem.A.createVecs(), work.sources(np.random.default_rng(0))
            for _ in range(EARLIER):
                b.array[:] = source()
                problem.apply(b, x, check=True)

    found = seconds(mumps if solver == "MUMPS" else ours), peak()
    return np.max(MPI.COMM_WORLD.allgather(found), axis=0).tolist()


def ranks_job(name: str) -> Any:
    """Our set-up and query as in a race, and the peak MiB, on the slowest and largest rank."""
    work, rng = WORKLOADS[name](), np.random.default_rng(0)
    MPI.COMM_WORLD.barrier()
    problem = work.build()
    times = warm_up(work, problem, rng)
    query = np.median(warm_up(work, problem, rng))
    set_up = problem.report.timings["offline"] + excess(times, query)
    return np.max(MPI.COMM_WORLD.allgather((set_up, query, peak())), axis=0).tolist()


def files_job(patches: str) -> Any:
    """The seconds to set up, to save, and to load and solve, and the file's MiB."""
    case = plane().case
    layout = rms.create_patches(case.V.mesh, int(patches), 4) if int(patches) else None
    problem = case.build(patches=layout)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "basis.h5"
        times = [problem.report.timings["offline"], seconds(lambda: problem.save(path))]
        times.append(seconds(lambda: case.build(basis=path).solve()))
        return problem.patches.num_patches, *times, path.stat().st_size / 2**20


def break_even(times: Table, peer: str) -> str:
    """From how many sets of boundary data on we have spent less time in all."""
    first, each = times[SET_UP], times[QUERY]
    extra, saved = first[OURS] - first[peer], each[peer] + each[LOAD] - each[OURS]
    return "never" if saved <= 0 else f"{max(1, int(np.ceil(extra / saved)))}"


def race_table(times: Table, errors: dict[str, list[float]], notes: list[str]) -> list[str]:
    """Seconds, with each peer's over ours in brackets."""
    solvers = [name for name in next(iter(times.values())) if name != OURS]
    others, rows = solvers + [LOAD] * (QUERY in times), []
    for name, row in times.items():
        cells = [f"{row[s]:.3g} ({row[s] / row[OURS]:.2g}x)" if s in row else "" for s in others]
        found = ", ".join(f"{error:.0e}" for error in errors.get(name, ()))
        rows.append([name, f"{row[OURS]:.3g}", *cells, found])
    if QUERY in times:
        rows.append(["break-even", "", *(break_even(times, peer) for peer in solvers), "", ""])
    return [f"{'; '.join(notes)}.", "", *table(["Seconds", OURS, *others, "Our errors"], rows)]


def memory() -> list[str]:
    """Each solver in a process of its own, and ours on other sizes and on two ranks."""
    runs = [(solver, name, 1) for name in ("1024", "composite") for solver in ("MUMPS", OURS)]
    runs += [(f"{OURS}, and {EARLIER} sources", "1024", 1), (OURS, "1024", 2)]
    runs += [(OURS, "512", 1), (OURS, "2048", 1)]
    rows = [
        [solver, name, str(ranks), *map("{:.4g}".format, child("alone", solver, name, ranks=ranks))]
        for solver, name, ranks in runs
    ]
    return table(["Solver", "Mesh", "Ranks", "Seconds", "Peak MiB a rank"], rows)


def ranks() -> list[str]:
    """The whole rock on one rank and on two."""
    rows = [[str(n), *map("{:.4g}".format, child("ranks", "rock", ranks=n))] for n in (1, 2)]
    return table(["Ranks", "Set-up, s", "Query, s", "Peak MiB a rank"], rows)


def files() -> list[str]:
    """Saved bases on the 2D workload: with the default patches, and with ten times as many."""
    rows = [[*map("{:.4g}".format, child("files", count))] for count in (0, 2560)]
    return table(["Patches", "Set-up, s", "Save, s", "Load and solve, s", "MiB"], rows)


def draw(results: dict[str, Table], path: Path) -> None:
    """Total time against the number of queries."""
    figure, axes = plt.subplots(
        1, len(results), figsize=(4 * len(results), 3.8), layout="constrained", squeeze=False
    )
    queries = np.geomspace(1, 1e4)
    colours = {OURS: "C3", "MUMPS": "C0", "PETSc": "C4", "PARDISO": "C1", "hypre": "C2"}
    for ax, (name, times) in zip(axes[0], results.items(), strict=True):
        for solver in (solver for solver in colours if solver in times[QUERY]):
            each = times[QUERY][solver] + times[QUERY][LOAD] * (solver != OURS)
            total = times[SET_UP][solver] + queries * each
            ax.loglog(queries, total, colours[solver], label=solver, lw=1.5 + (solver == OURS))
        ax.set(title=name, xlabel="sets of boundary data", ylabel="total seconds")
        ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run the parts that were asked for."""
    others = {"ranks": ranks, "memory": memory, "files": files}
    parts = [*WORKLOADS, *SURVEYS, *SEQUENCES, *others]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--job", nargs="+", help=argparse.SUPPRESS)
    args = parse_parts(parser, parts)
    if args.job:
        jobs = {"race": race_job, "alone": alone_job, "ranks": ranks_job, "files": files_job}
        result = jobs[args.job[0]](*args.job[1:])
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
        return
    drawn, results = {}, Results(args.output / "speed.md")
    for part in results.runnable(args.parts):
        if part in others:
            lines = others[part]()
        else:
            times, errors, notes = child("race", part)
            lines = race_table(times, errors, notes)
            # Without a check, data of a kind that the bases were not sized for has no promise.
            errors.pop("new source, apply", None)
            if not all(map(is_accurate, errors.values())):
                results.inaccurate.append(part)
            if part in ("rock", "rock-20", "rubber", "2d"):
                drawn[part] = times
                draw(drawn, args.output / "speed.png")
        results.add(part, lines)
    results.require_accuracy()


if __name__ == "__main__":
    main()

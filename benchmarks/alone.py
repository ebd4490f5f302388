"""Our solver's time and memory with no peer beside it.

These jobs also run on earlier commits of the package, so they use no option that those lack.
"""

import argparse
import gc
import resource
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

import cases
import peers
import plane
import surveys
from peers import seconds
from race import excess, peak, warm_up
from surveys import timed
from workloads import WORKLOADS, Elliptic, Shots, Transport, Workload

PEAK = "Peak, MiB"


@dataclass
class Run:
    """What a job has measured.

    Attributes:
        figures: Times and memory, by a name that includes the unit.
        check: Gives the errors of the last answer. It takes memory, so it is left for later.
    """

    figures: dict[str, float]
    check: Callable[[], tuple[float, ...]]


class Lamps(Transport):
    """The default problem of ``plane.py``, lit from a new side in each query."""

    def __init__(self, cells: int = plane.CELLS) -> None:
        options = argparse.Namespace(cells=cells, order=plane.ORDER, knudsen=plane.KNUDSEN)
        super().__init__(plane.Medium(options), ["METIS"], None, ())

    def build(self) -> Any:
        """Run our offline stage, with the default settings."""
        return self.case.build()

    def new_data(self, problem: Any, rng: np.random.Generator) -> None:
        """Move the lamp to a random place."""
        problem.inflow = plane.lamp(int(rng.integers(2**20)))


def queries(work: Workload) -> Run:
    """The set-up as a race counts it, and the median of as many queries again."""
    problem, rng = work.build(), np.random.default_rng(0)
    offline = problem.report.timings["offline"]
    earlier = warm_up(work, problem, rng)
    query = float(np.median(warm_up(work, problem, rng)))

    def check() -> tuple[float, ...]:
        nonlocal problem
        A, x = work.matrix(problem), problem.u.x.array.copy()
        if isinstance(work, Transport):
            A = A.copy()  # the original is freed with the problem
        b = A.createVecLeft()
        b.array[:] = work.vector(problem)
        problem = None  # this makes room for the reference's factors
        gc.collect()
        return work.errors(x, peers.exact_solution(peers.reference(A, work.orderings), b))

    set_up = offline + excess(earlier, query)
    return Run({"Set-up, s": set_up, "Query, ms": 1e3 * query, PEAK: peak()}, check)


def _survey(
    work: Workload, problem: Any, loads: list[list[PETSc.Mat]], set_up: float | None = None
) -> Run:
    """The median ``transfer`` over some pairs of sources and sensors.

    A survey that counts its set-up also times a gradient. The check covers the readings of a sample
    of the last sources, and not the gradient.
    """
    runs = [timed(partial(problem.transfer, *pair)) for pair in loads]
    (sources, sensors), responses = loads[-1], runs[-1][1]
    name = f"transfer {'after' if set_up is None else 'with'} the set-up, s"
    figures = {name: (set_up or 0) + float(np.median([run[0] for run in runs])), PEAK: peak()}
    if set_up is not None:
        weights = np.random.default_rng(0).standard_normal(responses.shape)
        medium = work.case.a.coefficients()[0]
        gradient = partial(problem.transfer_gradient, sources, sensors, weights, medium)
        figures["transfer_gradient, s"] = seconds(gradient)
        figures["Peak with the gradient, MiB"] = peak()

    def check() -> tuple[float, ...]:
        ksp, exact = peers.reference(work.matrix(), work.orderings, 1e-12), responses.copy()
        row, x = sensors.createVecs()
        for i in np.linspace(0, sources.size[1] - 1, surveys.SAMPLE).astype(int):
            x.array[:] = peers.exact_solution(ksp, sources.getColumnVector(i))
            sensors.multTranspose(x, row)
            exact[:, i] = row.array_r
        return surveys.gap(responses, exact)

    return Run(figures, check)


def whole_survey(survey: surveys.Survey) -> Run:
    """All loads read by all, with the set-up."""
    case, loads, _ = survey
    case.boundary.x.array[:], work = 0, Elliptic(case, [], None, ())
    problem = work.build()
    return _survey(work, problem, [[loads, loads]], problem.report.timings["offline"])


def dipoles_in_the_plane() -> Run:
    """Three sets of new dipoles in the rough square, after its set-up."""
    work, rng = WORKLOADS["2d"](), np.random.default_rng(0)
    loads = [[surveys.plane_dipoles(work.case.V, rng)] * 2 for _ in range(3)]
    return _survey(work, work.build(), loads)


def seismic(work: Shots) -> Run:
    """A line of shots read by a line of receivers, after the set-up and the first whole fields."""
    problem = work.build()
    warm_up(work, problem, np.random.default_rng(0))
    return _survey(work, problem, [surveys.seismic_lines(work)])


JOBS: dict[str, Callable[[], Run]] = {
    **{
        name: lambda name=name: queries(WORKLOADS[name]())
        for name in ("rock", "rock-20", "2d", "cube", "rubber", "elastic-cube", "composite")
    },
    "waves": lambda: queries(Shots()),
    "plane": lambda: queries(Lamps()),
    "dipoles": lambda: whole_survey(surveys.block_survey()),
    "wells": lambda: whole_survey(surveys.rock_survey()),
    "dipoles-2d": dipoles_in_the_plane,
    "seismic": lambda: seismic(Shots()),
}


def _compiler_seconds() -> float:
    """The processor time of the programs that this process has started, which are compilers."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(name: str, check: bool) -> dict[str, Any]:
    """A job's figures, its errors if they are wanted, and whether it had to compile anything."""
    # A tiny problem compiles the package's kernels, which would otherwise cost a second run.
    cases.lognormal_cube(12).build(progress=False).solve()
    before = _compiler_seconds()
    run = JOBS[name]()
    compiled = _compiler_seconds() - before > 0.05
    return {"figures": run.figures, "compiled": compiled, "errors": run.check() if check else ()}

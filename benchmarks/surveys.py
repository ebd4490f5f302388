"""Surveys and seismic shots, with the default settings, against hypre and MUMPS.

Electrodes, wells and shots stand on nodes, where MUMPS has the fewest entries to compute.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, mesh

import cases
import dolfinx_randms as rms
import peers
from peers import seconds
from race import OURS, SET_UP, excess, medians, peak, warm_up
from trials.surveys import reading_scales
from workloads import Elliptic, Shots, plane

Result = tuple[dict[str, dict[str, float]], dict[str, tuple[float, ...]], list[str]]
Survey = tuple[cases.Case, PETSc.Mat, fem.Function]  # the problem, its loads and its medium
SAMPLE = 8  # sources that hypre solves for, whose mean time stands for all
TOL = 1e-4  # the package's default, which hypre must meet too


def pairs(V: fem.FunctionSpace, ends: np.ndarray) -> PETSc.Mat:
    """A dipole for each two points."""
    return rms.point_loads(V, ends, sp.kron(sp.identity(len(ends) // 2), [[1], [-1]]))


def gap(found: np.ndarray, exact: np.ndarray) -> tuple[float]:
    """The error of the worst reading, in the measure that ``tol`` bounds."""
    return (float((np.abs(found - exact) / reading_scales(exact)).max()),)


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    results = []
    return seconds(lambda: results.append(action())), results[0]


def by_mumps(ksp: PETSc.KSP, sources: PETSc.Mat, sensors: PETSc.Mat) -> tuple[float, np.ndarray]:
    """The seconds with the better of two block sizes, and the responses."""
    runs = [timed(partial(peers.mumps_responses, ksp, sources, sensors, n)) for n in (64, 256)]
    return min(run[0] for run in runs), runs[0][1]


def by_hypre(work: Elliptic, loads: PETSc.Mat, ours: np.ndarray) -> tuple[float, tuple[float]]:
    """Its seconds, and the error of our worst reading, both from a sample of the sources.

    Each solve stops at the first iteration whose readings all meet ``TOL``, as if it knew them.
    """
    assembly, A = timed(work.matrix)
    chosen = np.linspace(0, loads.size[1] - 1, SAMPLE).astype(int)
    sample, (x, row) = [loads.getColumnVector(i) for i in chosen], loads.createVecs()[::-1]

    def read(ksp: PETSc.KSP, counts: list[int]) -> None:
        for b, count in zip(sample, counts, strict=True):
            ksp.setTolerances(max_it=count)
            ksp.solve(b, x)
            loads.multTranspose(x, row)

    best, exact = np.inf, None
    for threshold in peers.HYPRE_THRESHOLDS[::-1]:
        set_up, ksp = timed(partial(peers.hypre, A, threshold, ksp_norm_type="natural"))
        history: list[np.ndarray] = []

        def watch(ksp: PETSc.KSP, *_: Any, history: list = history) -> None:
            loads.multTranspose(x, row)
            history.append(row.array.copy())

        ksp.setMonitor(watch)
        # The smallest readings are held to 1e-8 of the largest, so the reference needs more.
        ksp.setTolerances(rtol=1e-12, max_it=peers.MOST_ITERATIONS)
        steps = []  # for each source, its responses after each iteration
        for b in sample:
            ksp.solve(b, x)
            steps.append(np.array(history))
            history.clear()
        ksp.monitorCancel()
        if exact is None:
            # Our other columns only give the largest reading in each row.
            exact = ours.copy()
            exact[:, chosen] = np.transpose([each[-1] for each in steps])
        counts = []
        for each, i in zip(steps, chosen, strict=True):
            met = (np.abs(each - exact[:, i]) <= TOL * reading_scales(exact)[:, i]).all(axis=1)
            counts.append(int(met.argmax()) if met.any() else len(each) - 1)
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        each = seconds(partial(read, ksp, counts)) / SAMPLE
        best = min(best, assembly + set_up + each * loads.size[1])
        ksp.destroy()
    return best, gap(ours, exact)


def whole_survey(case: cases.Case, loads: PETSc.Mat, k: fem.Function, direct: bool) -> Result:
    """All loads read by all, with the set-up, and then a gradient."""
    case.boundary.x.array[:], work = 0, Elliptic(case, [], None, ())
    problem = work.build()
    spent, responses = timed(partial(problem.transfer, loads, loads))
    name, ours = (
        f"{loads.size[1]} by {loads.size[1]}, with the set-up",
        problem.report.timings["offline"] + spent,
    )
    notes = [
        f"{problem.report.num_dofs:,} unknowns, {problem.report.num_coarse_dofs:,} coarse ones"
    ]
    weights = np.random.default_rng(0).standard_normal(responses.shape)
    gradient = seconds(partial(problem.transfer_gradient, loads, loads, weights, k))
    times = {name: {OURS: ours}, "transfer_gradient": {OURS: gradient}}
    notes.append(f"our peak memory {peak():.0f} MiB")
    del problem
    times[name]["hypre"], error = by_hypre(work, loads, responses)
    if direct:
        set_up, ksp = timed(lambda: peers.mumps(work.matrix(), "METIS"))
        spent, exact = by_mumps(ksp, loads, loads)
        times[name]["MUMPS"], error = set_up + spent, gap(responses, exact)
    return times, {name: error}, notes


def block_survey() -> Survey:
    """128 dipoles on the top of a log-normal block that is fixed at the bottom."""
    domain = mesh.create_box(
        cases.WORLD, [[0] * 3, [64, 64, 32]], [64, 64, 32], mesh.CellType.hexahedron
    )
    k = rms.media.from_array(domain, np.exp(1.5 * cases.gaussian_field((32, 64, 64), 2)))
    case = cases.diffusion(k, where=[lambda x: x[2] < 1e-9])
    y, x = 2 + 4 * np.indices((16, 16)).reshape(2, -1)
    return case, pairs(case.V, np.column_stack([x, y, 0 * x + 32])), k


def rock_survey() -> Survey:
    """100 pairs of points anywhere in the whole SPE10 model."""
    case = cases.rock()
    ends = np.random.default_rng(0).integers([1, 1, 1], [60, 220, 85], (200, 3)) * [20, 10, 2]
    return case, pairs(case.V, ends), case.a.coefficients()[0]


def plane_dipoles(V: fem.FunctionSpace, rng: np.random.Generator) -> PETSc.Mat:
    """1,000 dipoles at random nodes of the unit square with 1024 cells a side."""
    starts = np.repeat(rng.integers(8, 1000, (1000, 2)), 2, axis=0)
    return pairs(V, (starts + np.tile([[0, 0], [8, 0]], (1000, 1))) / 1024)


def seismic_lines(work: Shots) -> list[PETSc.Mat]:
    """500 shots and 500 receivers, on two lines near the surface."""
    cells = work.cells
    along = 12 + 2 * np.arange(500) * cells // 1024
    lines = (np.column_stack([along + i, 0 * along + cells - 20 * (i + 1)]) for i in (0, 1))
    return [rms.point_loads(work.case.V, line / cells) for line in lines]


def dipoles_in_the_plane() -> Result:
    """1,000 new dipoles in the rough medium of the part 2d, after its set-up."""
    work, rng = plane(), np.random.default_rng(0)
    problem, ksp, rows = work.build(), peers.mumps(work.matrix(), "METIS"), []
    for _ in range(3):
        loads = plane_dipoles(work.case.V, rng)
        rows.append(timed(partial(problem.transfer, loads, loads)))
    (spent, exact), name = by_mumps(ksp, loads, loads), "1,000 by 1,000, after the set-up"
    times = {name: {OURS: float(np.median([row[0] for row in rows])), "MUMPS": spent}}
    return times, {name: gap(rows[-1][1], exact)}, [f"{problem.report.num_dofs:,} unknowns"]


def seismic(cells: int = 1024) -> Result:
    """Shots in folded layers, 64 wavelengths across, against MUMPS's symmetric factorisation."""
    work, rng = Shots(cells), np.random.default_rng(0)
    problem = work.build()
    earlier, (x, b) = warm_up(work, problem, rng), problem.A.createVecs()

    def new_shot() -> None:
        work.new_data(problem, rng)
        b.array[:] = work.vector()

    report = problem.report
    notes = [
        f"{report.num_dofs:,} unknowns, {report.num_coarse_dofs:,} coarse ones",
        f"at most {max(report.basis_sizes)} functions a patch, our peak memory {peak():.0f} MiB",
    ]
    set_up, ksp = timed(lambda: peers.mumps(work.matrix(), "AMF"))
    actions = {OURS: problem.solve, "MUMPS": partial(ksp.solve, b, x)}
    shot, survey = "a new shot, solve()", "500 by 500, after the set-up"
    times = {SET_UP: {"MUMPS": set_up}, shot: medians(actions, 5, new_shot)}
    times[SET_UP][OURS] = report.timings["offline"] + excess(earlier, times[shot][OURS])
    errors = {shot: work.errors(problem.u.x.array, x.array_r)}
    sources, sensors = seismic_lines(work)
    spent, responses = timed(partial(problem.transfer, sources, sensors))
    theirs, exact = by_mumps(ksp, sources, sensors)
    times[survey], errors[survey] = {OURS: spent, "MUMPS": theirs}, gap(responses, exact)
    return times, errors, notes


SURVEYS: dict[str, Callable[[], Result]] = {
    "dipoles": lambda: whole_survey(*block_survey(), direct=True),
    "wells": lambda: whole_survey(*rock_survey(), direct=False),
    "dipoles-2d": dipoles_in_the_plane,
    "seismic": seismic,
}

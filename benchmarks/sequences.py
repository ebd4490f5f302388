"""Sequences of solves in which each solver pays for all that it does: new media and time steps."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
import peers
from peers import seconds
from race import OURS
from surveys import TOL, Result, timed
from workloads import Elliptic, Heat, oscillatory

EAGER = "ours, with the default constructor"
LOOSE = "hypre, to the values' tolerance"  # our error may be far below what was asked for
_REFERENCE_ERROR = 1e-9  # a smaller error cannot be told from that of an iterative reference
_ORDERINGS = "AMD", "AMF", "METIS"  # METIS's slow analysis may pay where it is kept


class GrowingSteps(Heat):
    """Heat steps whose length is a ``Constant``."""

    def __post_init__(self) -> None:
        self.dt = cases.constant(self.case.V.mesh, Heat.dt)
        super().__post_init__()


class Wells(Elliptic):
    """Backward Euler steps from rest in the rock, with one injector and four producers.

    In one step the pressure diffuses over about 50 feet where the permeability is 5 mD, which is a
    few cells, and over 600 feet in a channel of 1,000 mD. The field is 2,200 feet long.
    """

    dt = 100.0
    rates = (30, 110, 4), (10, 40, -1), (50, 40, -1), (10, 180, -1), (50, 180, -1)  # by column

    def __post_init__(self) -> None:
        case = self.case
        (v, u), k = case.a.arguments(), case.a.coefficients()[0]
        porosity, source = (fem.Function(k.function_space) for _ in range(2))
        porosity.x.array[:] = np.interp(np.log10(k.x.array), [-3, 4], [0.05, 0.3])
        columns = k.function_space.tabulate_dof_coordinates()[:, :2] // [20, 10]
        for *column, rate in self.rates:
            # A well shares its rate among the layers in proportion to their permeability.
            share = k.x.array * (columns == column).all(axis=1)
            source.x.array[:] += rate * share / share.sum()
        self.old, case.boundary.x.array[:] = fem.Function(case.V), 0
        case.a = ufl.inner(porosity * u, v) * ufl.dx + self.dt * case.a
        case.L = ufl.inner(porosity * self.old + self.dt * source, v) * ufl.dx
        super().__post_init__()


class Contest:
    """Times all solvers in turn on each system of a sequence. A peer's time includes assembly.

    Each setting of a peer runs through the whole sequence, and the fastest one is reported.

    Attributes:
        times: The seconds of each step, by solver and setting.
        errors: Our relative errors of values and flux in each step, by solver.
    """

    def __init__(self, work: Elliptic) -> None:
        self.work = work
        self.times: dict[tuple[str, Any], list[float]] = defaultdict(list)
        self.errors: dict[str, list[tuple[float, ...]]] = defaultdict(list)
        self.problems: dict[str, Any] = {}
        self._peers: dict[tuple[str, Any], PETSc.KSP] = {}
        self._A: PETSc.Mat | None = None
        self._reference: PETSc.KSP | None = None

    def assemble(self, matrix: bool = True) -> None:
        """Begin a step: assemble its load, and its matrix if that is new."""
        self._assembly, self._exact = 0.0, None
        if matrix or self._A is None:
            spent, self._A = timed(partial(self.work.matrix, None, self._A))
            self._assembly, (self._x, self._b) = spent * matrix, self._A.createVecs()
        spent, self._b.array[:] = timed(self.work.vector)
        self._assembly += spent

    def mumps(self, orderings: Sequence[str]) -> None:
        """Factorise and solve. MUMPS keeps its analysis from the first step."""
        for ordering in orderings:
            key, spent = ("MUMPS", ordering), self._assembly
            if key not in self._peers:
                set_up, self._peers[key] = timed(partial(peers.mumps, self._A, ordering))
                spent += set_up
            self.times[key].append(
                spent + seconds(partial(self._peers[key].solve, self._b, self._x))
            )
            self._exact = peers.exact_solution(self._peers[key], self._b)

    def ours(self, name: str = OURS, **options: Any) -> None:
        """Solve and check the answer. The first step includes the construction."""
        spent = 0.0
        if name not in self.problems:
            spent, self.problems[name] = timed(partial(self.work.build, **options))
        self.times[name, None].append(spent + seconds(self.problems[name].solve))
        if self._exact is None:
            if self._reference is None:
                self._reference = peers.reference(self._A)
            self._exact = peers.exact_solution(self._reference, self._b)
        self.errors[name].append(self.work.errors(self.problems[name].u.x.array, self._exact))

    def hypre(
        self,
        name: str = "hypre",
        start: np.ndarray | None = None,
        set_up: bool = True,
        error: float | None = None,
    ) -> None:
        """Iterate from a guess to an error of the values, by default ours in this step.

        Without ``set_up``, the multigrid hierarchy of an earlier step is used, and costs nothing.
        """
        error = error or max(self.errors[OURS][-1][0], _REFERENCE_ERROR)
        for threshold in peers.HYPRE_THRESHOLDS:
            key, spent = (name, threshold), self._assembly
            if set_up or key not in self._peers:
                if key in self._peers:
                    self._peers[key].destroy()
                built, self._peers[key] = timed(partial(peers.hypre, self._A, threshold))
                self._peers[key].getPC().setReusePreconditioner(True)
                spent += built * set_up
            ksp = self._peers[key]
            reached = peers.stop_at_error(ksp, self._b, self._exact, error, start)
            self._x.array[:] = 0 if start is None else start
            spent += seconds(partial(ksp.solve, self._b, self._x))
            self.times[key].append(spent if reached else np.inf)

    def row(self, total: Callable[[list[float]], float], ours: str = OURS) -> dict[str, float]:
        """Each solver's seconds with its best setting, where ``total`` sums up a list of steps."""
        row = {OURS: float(total(self.times[ours, None]))}
        for (name, _), times in self.times.items():
            if name not in self.problems:
                row[name] = min(row.get(name, np.inf), float(total(times)))
        return row

    def worst(self, name: str = OURS) -> tuple[float, ...]:
        """Our largest errors in any step."""
        return tuple(np.max(self.errors[name], axis=0).tolist())

    def notes(self) -> list[str]:
        """The size of the problem, and each peer's best setting over all steps."""
        best = {}
        for name, setting in sorted(self.times, key=lambda key: sum(self.times[key])):
            if name not in self.problems:
                best.setdefault(name, f"{name}: {setting}")
        return [f"{self._b.size:,} unknowns", *best.values()]


def new_media(dim: int, cells: int, count: int = 6) -> Result:
    """One solve in each of some unrelated log-normal media, which replace each other in place."""
    case, length = (cases.drift(cells), 4) if dim == 2 else (cases.lognormal_cube(cells), 2)
    contest = Contest(Elliptic(case, [], None, ()))
    for seed in range(count):
        values = np.exp(1.5 * cases.gaussian_field((cells,) * dim, length, seed))
        case.medium.x.array[:] = rms.media.from_array(case.V.mesh, values).x.array
        contest.assemble()
        if dim == 2 or seed == 0:
            contest.mumps(_ORDERINGS if dim == 2 else ["METIS"])
        contest.ours(lazy=True)
        contest.ours(EAGER)
        contest.hypre()
        contest.hypre(LOOSE, error=TOL)

    def later(times: list[float]) -> float:
        return np.mean(times[1:] or times)

    whole = f"mean of {count} media, lazy=True, with the construction"
    lazy, eager = (f"mean without the first, {how}" for how in ("lazy=True", "default constructor"))
    times = {
        whole: contest.row(np.mean),
        lazy: contest.row(later),
        eager: contest.row(later, EAGER),
    }
    notes = contest.notes() + ["MUMPS ran on the first medium only, with its analysis"] * (dim == 3)
    return times, {whole: contest.worst(), eager: contest.worst(EAGER)}, notes


def growing_steps(cells: int, steps: int = 16) -> Result:
    """Heat steps of which each is a quarter longer than the last, so that each has a new matrix."""
    work = GrowingSteps(oscillatory(cases.square(cells), 8 / cells), [], None, ())
    contest, old = Contest(work), work.old.x.array
    for step in range(steps):
        work.dt.value = Heat.dt * 1.25**step
        work.move_source(step)
        contest.assemble()
        contest.mumps(_ORDERINGS)
        contest.ours(lazy=True)
        contest.hypre(start=old)
        contest.hypre(LOOSE, old, error=TOL)
        contest.hypre("hypre, set up every 4 steps", old, set_up=step % 4 == 0)
        old[:] = contest.problems[OURS].u.x.array
    name = f"{steps} growing steps, lazy=True, with the construction"
    return {name: contest.row(np.sum)}, {name: contest.worst()}, contest.notes()


def rock_steps(layers: int = 20, steps: int = 60) -> Result:
    """Steps of one length in the rock. Only the second half counts, and no solver's set-up does."""
    work = Wells(cases.rock(layers), [], None, ())
    contest, old = Contest(work), work.old.x.array
    problem = contest.problems[OURS] = work.build()
    first = problem.report.timings["offline"]
    for step in range(steps):
        if step < steps // 2:
            first += seconds(problem.solve)
        else:
            contest.assemble(matrix=False)
            contest.mumps(["METIS"])
            contest.ours()
            contest.hypre(start=old, set_up=False)
        old[:] = problem.u.x.array
    name = f"mean of the last {steps - steps // 2} of {steps} steps, with the load"
    assembly, A = timed(work.matrix)
    factorisation = assembly + contest.times["MUMPS", "METIS"].pop(0)
    hierarchy = assembly + min(seconds(partial(peers.hypre, A, t)) for t in peers.HYPRE_THRESHOLDS)
    notes = [
        *contest.notes(),
        f"our set-up and earlier steps took {first:.3g} s",
        f"the set-up took {factorisation:.3g} s for MUMPS and {hierarchy:.3g} s for hypre",
    ]
    return {name: contest.row(np.mean)}, {name: contest.worst()}, notes


def _compiled(sequence: Callable[[int], Result], tiny: int, cells: int) -> Result:
    """Run a sequence on a tiny mesh first, so that compiling its forms and kernels is not timed."""
    sequence(tiny)
    return sequence(cells)


SEQUENCES: dict[str, Callable[[], Result]] = {
    "media-2d": partial(_compiled, partial(new_media, 2), 48, 768),
    "media-3d": partial(_compiled, partial(new_media, 3), 12, 64),
    "growing-steps": partial(_compiled, growing_steps, 48, 512),
    "rock-steps": rock_steps,
}

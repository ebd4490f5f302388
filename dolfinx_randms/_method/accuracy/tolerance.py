"""Meeting a tolerance: the global check that sizes the bases, and the quick one at each solve."""

import math

from mpi4py import MPI

import numpy as np

from ..._backend import resources
from ..._backend.parallel import anywhere, norms
from ..._backend.types import Floats
from ..._layout.partition import bounding_box
from ..offline.sampling import LOWEST_LEVEL
from ..online.solver import Solution, Solver
from . import krylov

# As fractions of the tolerance: the error that bases are sized for, and the most that the quick
# check may find before they are enlarged. The gap between the two absorbs changes of data.
_AIM, _LIMIT = 0.5, 0.9
# On new data the unseen error can exceed its calibrated size by this factor. Where that could break
# the limit, the error is measured instead.
_DOUBT = 1.75


def relative(comm: MPI.Comm, error: Floats, reference: Floats) -> Floats:
    """The norm of each error over that of its reference. Zero over zero is zero. Collective."""
    return norms(comm, error) / np.maximum(norms(comm, reference), np.finfo(float).tiny)


class ErrorControl:
    """Keeps a solver's error below its tolerance. Every method is collective.

    Attributes:
        gain: The part of the error that the bases cannot represent, per unit of interface residual,
            as the last global check found it. Infinite before the first.
        error: The latest estimate of the relative error.
    """

    def __init__(self, solver: Solver, tol: float, gain: float = math.inf) -> None:
        self._solver, self._comm, self.tol, self.gain = solver, solver.comm, tol, gain
        self.error: float | None = None

    def _with_probe(self, b: Floats) -> Floats:
        """The user's data, and other data of its kind: the same times a smooth random field."""
        solver, window = self._solver, self._solver.window
        load = b[0]
        if not anywhere(self._comm, load.any()):
            inlets = np.zeros(window.size, dtype=bool)
            for local in solver.locals.values():
                inlets[local.inlets] = True
            rows = window.halo.reduce(inlets, np.logical_or)
            load = window.scale[window.halo.owned] * (
                rows if anywhere(self._comm, rows.any()) else 1
            )
        low, high = bounding_box(solver.patches.mesh)
        points = (
            window.points[: len(low), window.halo.owned]
            / np.where(high > low, high - low, 1)[:, None]
        )
        rng = np.random.default_rng(solver.settings.seed)
        waves, phases = rng.uniform(-5, 5, (3, len(low))), rng.uniform(0, 2 * np.pi, (3, 1))
        return np.array([b[0], load * (1 + np.cos(waves @ points + phases).sum(axis=0))])

    def _indicators(self, solution: Solution) -> tuple[Floats, Floats]:
        """The error within the coarse space, and the interface residual in the solution's units."""
        solver, interface = self._solver, self._solver.interface
        left = solver.leftover(solution)
        coarse = solver.expand(solver.coupling("galerkin").solve(left), {})
        left[interface.is_flux] /= solver.window.scale[interface.dofs[interface.is_flux], None]
        return coarse, relative(self._comm, left.T, solution.x)

    def fit(self, b: Floats, shrink: bool) -> None:
        """Find the level at which the bases just meet the tolerance, on ``b`` and on a probe.

        Args:
            b: The user's right-hand side, (1, owned dofs).
            shrink: Whether the bases may also get smaller.
        """
        solver, aim = self._solver, _AIM * self.tol
        with resources.stage("check", solver.timings):
            b = self._with_probe(b)
        reference: Floats | None = None
        # The highest level that met the aim, and the lowest that did not.
        passed, failed = 0.0, math.inf
        for attempt in range(100):
            if reference is None:
                reference = self._reference(b)
            solution = solver.solve(b)
            worst = (
                math.inf
                if reference is None
                else relative(self._comm, reference - solution.x, reference).max()
            )
            if worst <= aim:
                passed = solver.level
            else:
                failed = solver.level
            close = worst <= aim and (worst > aim / 2 or not shrink)
            if (
                close
                or failed < 2 * passed
                or (passed and attempt >= 6)
                or passed >= 1
                or failed <= LOWEST_LEVEL
            ):
                break
            level = solver.level * float(np.clip(0.7 * aim / max(worst, 1e-300), 1e-2, 1e2))
            if passed and failed < math.inf:
                level = math.sqrt(passed * failed)
            solver.set_level(max(level, LOWEST_LEVEL))
        if passed and passed != solver.level:
            solver.set_level(passed)
            solution = solver.solve(b)
        solver.trim()
        self.error = math.inf
        if reference is not None:
            self._calibrate(solution, reference)

    def _reference(self, b: Floats) -> Floats | None:
        """The fine solutions, well within tolerance, or ``None`` if the bases are too poor."""
        solver = self._solver
        x = solver.solve(b, coupling="galerkin").x
        with resources.stage("check", solver.timings):
            for _ in range(3):
                error, converged = krylov.errors(solver, b, x, recurring=False)
                x += error
                # The errors are good to four digits or more.
                if not converged or relative(self._comm, error, x).max() < 100 * self.tol:
                    break
        return x if converged else None

    def _calibrate(self, solution: Solution, reference: Floats) -> None:
        coarse, residual = self._indicators(solution)
        error = reference - solution.x
        unseen = relative(self._comm, error - coarse, solution.x)
        self.gain = float(np.max(unseen / np.maximum(residual, 1e-16)))
        self.error = float(relative(self._comm, error, reference)[0])

    def solve(self, b: Floats) -> Solution:
        """Run the online stage, and enlarge the bases first if this data needs it."""
        solver = self._solver
        solution = solver.solve(b)
        coarse, residual = self._indicators(solution)
        unseen = self.gain * residual[0] if residual[0] else 0.0
        seen = relative(self._comm, coarse, solution.x)[0]
        self.error = math.hypot(seen, unseen)
        if math.hypot(seen, self._doubt() * unseen) <= _LIMIT * self.tol:
            return solution
        if self.error <= _LIMIT * self.tol:
            with resources.stage("check", solver.timings):
                error, converged = krylov.errors(solver, b, solution.x, recurring=True)
            self.error = float(relative(self._comm, error, solution.x + error)[0])
            if converged and self.error <= _LIMIT * self.tol:
                return solution
        self.fit(b, shrink=False)
        return solver.solve(b)

    def _doubt(self) -> float:
        """How far the gain may be off on other data.

        Least squares amplifies a missing mode into an error that the bases can represent, and so
        is seen. Galerkin does not, and at high contrast its gain varies widely with the data.
        """
        solver = self._solver
        if solver.settings.coupling != "galerkin":
            return _DOUBT
        scale = solver.window.scale[solver.interface.dofs]
        high = self._comm.allreduce(scale.max(initial=0), op=MPI.MAX)
        low = self._comm.allreduce(scale.min(initial=np.inf), op=MPI.MIN)
        return _DOUBT * max(1, math.sqrt(high / low) / 15)

"""The last solve, and the PETSc objects ``b``, ``x`` and ``solver`` that show it to the user."""

from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from .._backend import linalg, resources
from .._backend.operators import Action
from .._backend.parallel import norms
from .._backend.types import Floats
from .._layout.system import System
from .._method.cycle import Cycle
from .parts import map_parts
from .queries import Answer
from .state import State

_Reason = PETSc.KSP.ConvergedReason
_RTOL = 1e-8  # the tolerance of problem.solver, if the user runs it


@dataclass(frozen=True, eq=False)
class Solved:
    """The data and the result of one solve. Each vector has the shape (1, owned dofs).

    Attributes:
        load: The right-hand side, as assembled.
        solution: The solution that the user got.
        b: The right-hand side for the core's matrix, which may be a stand-in.
        x: The solution for the core's matrix.
        revision: The value of ``State.revision`` at the time of the solve.
        rtol: The relative residual that the user asked for, if any.
        answer: The statistics and warnings of the solve.
    """

    load: Floats
    solution: Floats
    b: Floats
    x: Floats
    revision: int
    rtol: float | None
    answer: Answer


def make_preconditioner(state: State, pc: PETSc.PC, what: str) -> None:
    """Make ``pc`` apply the latest model, without keeping the problem alive. Collective."""
    forward, back = (partial(_precondition, state, what, transpose) for transpose in (False, True))
    Action(forward, np.dtype(PETSc.ScalarType), back).as_preconditioner(pc)


def _precondition(state: State, what: str, transpose: bool, r: Floats) -> Floats:
    with resources.one_thread():
        state.require_error_control(what)
        cycle = state.plain(lambda: np.zeros_like(r))
        return precondition(cycle, cycle.window.system, r, transpose)


def precondition(cycle: Cycle, system: System, r: Floats, transpose: bool) -> Floats:
    """Apply one cycle with the Galerkin coupling to residuals of the user's system. Collective."""
    action = cycle.transposed if transpose else lambda b, x: cycle.galerkin(b, x=x)
    x = map_parts(action, cycle.window, system.load(r, transpose), np.empty_like(r))
    return system.solution(x, transpose)


class Record:
    """Keeps the last solve, and shows it through PETSc objects that are created on first use.

    Every method is collective.

    Attributes:
        last: The last solve that ended without an exception, if any.
    """

    def __init__(self, V: fem.FunctionSpace, A: PETSc.Mat, state: State) -> None:
        self._V, self._A, self._state = V, A, state
        self.last: Solved | None = None
        self._unfinished = False  # whether a later solve has begun and not finished
        self._vectors: dict[str, la.Vector] = {}
        self._ksp: PETSc.KSP | None = None

    def begin(self) -> None:
        """Note that a solve starts. It counts as failed until :meth:`finish` is called."""
        self._unfinished = True
        self._describe()

    def finish(self, solved: Solved) -> None:
        """Store the result of a solve, and update the PETSc objects that exist."""
        self.last, self._unfinished = solved, False
        for name in sorted(self._vectors):
            self._fill(name)
        self._describe()

    def vector(self, name: str) -> PETSc.Vec:
        """A ghosted vector that always holds the last solve's ``"load"`` or ``"solution"``."""
        if name not in self._vectors:
            self._vectors[name] = fem.Function(self._V).x
            self._fill(name)
        return self._vectors[name].petsc_vec

    def solver(self) -> PETSc.KSP:
        """A GMRES solver for the fine system, which reports the outcome of the last solve."""
        if self._ksp is None:
            self._ksp = ksp = PETSc.KSP().create(self._A.comm)
            # The problem's own prefix belongs to the coupling.
            ksp.setOptionsPrefix(self._state.model.settings.petsc_options_prefix + "fine_")
            ksp.setOperators(self._A)
            ksp.setType("gmres")
            ksp.setTolerances(rtol=_RTOL)
            make_preconditioner(self._state, ksp.getPC(), "solver.solve")
            self._describe()
        return self._ksp

    def _fill(self, name: str) -> None:
        vector = self._vectors[name]
        view = vector.petsc_vec
        if self.last:
            view.array_w[:] = getattr(self.last, name)[0]
            vector.scatter_forward()

    def _describe(self) -> None:
        ksp, last = self._ksp, self.last
        if not ksp:
            return
        if self._unfinished:
            reason, count, residual = _Reason.DIVERGED_PCSETUP_FAILED, 0, np.inf
        elif last:
            reason, count, residual = _reason(last), 1 + last.answer.corrections, np.inf
            if last.revision == self._state.revision:
                left = last.load - linalg.multiply(self._A, last.solution)
                residual = norms(self._V.mesh.comm, left * ~self._state.system.fixed)[0]
        else:
            return
        ksp.setConvergedReason(reason)
        ksp.setIterationNumber(count)
        ksp.setResidualNorm(residual)


def _reason(solved: Solved) -> int:
    if solved.answer.warning_texts:
        return int(_Reason.DIVERGED_BREAKDOWN)
    # With fixed samples nothing was checked, which is what PETSc reports for "preonly".
    checked = solved.answer.history or solved.rtol is not None
    return int(_Reason.CONVERGED_RTOL if checked else _Reason.CONVERGED_ITS)

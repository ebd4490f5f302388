"""Keeping a model up to date with the inputs of a front."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from .._backend import resources
from .._backend.parallel import anywhere, reduce_number
from .._backend.types import Floats, Mask
from .._layout.patches import Patches, layout_of
from .._layout.system import System
from .._layout.window import Window
from .._method import model as method
from .._method.accuracy.control import Outcome
from .._method.constants import DRIFT, RENEWAL
from .._method.model import Model
from .drift import Drift
from .parts import map_parts, worst
from .tracking import Tracker


class Stage(Enum):
    """How far the matrix has followed its inputs."""

    CURRENT = auto()  # the model is the matrix's
    CHECKED = auto()  # the matrix is right and sound, and the model is an earlier one's
    ASSEMBLED = auto()  # the same, but the matrix has not passed its check
    ASSEMBLING = auto()  # a change was noticed, and may not be in the matrix


@dataclass(frozen=True)
class Inputs:
    """What following a front takes. All is collective.

    Attributes:
        tracker: Notices new coefficients and a moved mesh.
        constraints_changed: Whether other dofs are fixed than when the system was last assembled.
        assemble: Assembles the whole system anew.
        reassemble: Brings the matrix up to date on some local cells.
        check: Raises on every rank if the matrix cannot be solved with.
        typical: Gives the present right-hand side, (1, owned dofs).
    """

    tracker: Tracker
    constraints_changed: Callable[[], bool]
    assemble: Callable[[], System]
    reassemble: Callable[[Mask], None]
    check: Callable[[], None]
    typical: Callable[[], Floats]


class State:
    """A model, and how it stands to the problem. Every method is collective.

    A new model is swapped in only when it is whole. After an error or an interruption, the next
    call takes up the work again.

    Attributes:
        model: The latest model.
        revision: How many times the matrix has changed.
        ready: Whether the model has been completed for whole fields.
        surveyed: Whether it has served a survey.
    """

    def __init__(
        self, model: Model, patches: Patches, timings: dict[str, float], ready: bool
    ) -> None:
        self.model, self.patches, self.timings, self.revision = model, patches, timings, 0
        self.ready, self.surveyed = ready, False
        self._system, self._stage = model.window.system, Stage.CURRENT
        self._tainted = False  # whether an update was begun, and has used up parts of the model
        self._drift: Drift | None = None  # from the model's matrix, after a change everywhere

    def follow_matrix(self, inputs: Inputs, geometry: bool = True) -> None:
        """Follow changes of the operator, and with ``geometry`` of the mesh's coordinates too."""
        with resources.stage("assembly", self.timings):
            anew = inputs.constraints_changed() or self._stage is Stage.ASSEMBLING
            may_drift = (
                not anew and self.ready and self.model.trusted and Drift.suits(self.model.window)
            )
            before, self._stage = self._stage, Stage.ASSEMBLING
            cells = inputs.tracker.changed_cells()
            if geometry or anew or cells is not None:
                anew |= inputs.tracker.moved()
            changed = anew or cells is not None
            self.revision += changed
            if changed and may_drift and before is Stage.CURRENT:
                self._watch(np.ones(1, dtype=bool) if anew or cells is None else cells)
            if changed and self._drift:
                self._drift.cycles = 0 if may_drift else RENEWAL
            if anew:
                self._system = inputs.assemble()
            elif cells is not None:
                inputs.reassemble(cells)
                if self._system.flux:
                    self._system.flux.forget()
            self._stage = Stage.ASSEMBLED if changed else before
            if self._stage is Stage.ASSEMBLED:
                inputs.check()
                self._stage = Stage.CHECKED

    def _watch(self, cells: Mask) -> None:
        """Take note of the matrix if most of it is about to change."""
        window = self.model.window
        if reduce_number(window.comm, 2 * np.count_nonzero(cells) - len(cells)) > 0:
            self._drift = Drift(window.system.A, window.block_size)

    def follow(self, inputs: Inputs, geometry: bool = True, fields: bool = True) -> Model:
        """Bring the model up to date too, for whole fields or only for surveys, and return it."""
        self.follow_matrix(inputs, geometry)
        return self.catch_up(inputs.typical if fields else None)

    def solve(
        self, inputs: Inputs, b: Floats, x: Floats, rtol: float | None, transpose: bool = False
    ) -> Outcome:
        """Solve for one vector with the matrix as last followed, or with its transpose.

        After a small change everywhere, the old model serves as the preconditioner, until that has
        cost as much as a new one would.
        """
        drift, system = self._drift, self._system
        if drift and drift.cycles < RENEWAL and (factor := drift.factor(system.A)) <= DRIFT:
            drift.used = True

            def solve(b: Floats, x: Floats) -> Outcome:
                # The factor counts for what a cycle may hide, and again for the flux's functionals.
                krylov = replace(self.model.krylov(system, factor**2, transpose), most=RENEWAL // 2)
                return method.iterate(self.model, krylov, system, b, x, rtol)

            outcome = self._in_parts(solve, b, x)
            drift.cycles += 1 + outcome.corrections
            if outcome.passes(self.model.settings) and (outcome.residual or 0) <= (rtol or 1):
                return outcome
        self.catch_up(inputs.typical)
        return self.solve_checked(b, x, rtol, transpose)

    def solve_checked(
        self, b: Floats, x: Floats, rtol: float | None = None, transpose: bool = False
    ) -> Outcome:
        """Solve for one vector with the model as it stands, which may grow."""

        def solve(b: Floats, x: Floats) -> Outcome:
            if transpose and not self.model.window.symmetric:
                krylov = self.model.krylov(transpose=True)
                return method.iterate(self.model, krylov, self._system, b, x)
            self.model, outcome = method.solve(self.model, b, x, rtol)
            return outcome

        return self._in_parts(solve, b, x)

    def _in_parts(
        self, solve: Callable[[Floats, Floats], Outcome], b: Floats, x: Floats
    ) -> Outcome:
        """A real matrix takes the real and the imaginary part of its data in turn."""
        outcomes = list[Outcome]()
        map_parts(lambda b, x: outcomes.append(solve(b, x)), self.model.window, b, x)
        return worst(outcomes)

    @property
    def system(self) -> System:
        """The system as last followed."""
        return self._system

    def catch_up(self, typical: Callable[[], Floats] | None) -> Model:
        """Bring the model up to date with the matrix as last followed, and return it.

        Args:
            typical: Gives a right-hand side, if the model must be ready for whole fields.
        """
        old, system, timings = self.model.window.system, self._system, self.timings
        if system is not old and anywhere(self.patches.mesh.comm, _differ(old, system)):
            with resources.stage("layout", timings):
                window = Window(system, layout_of(self.patches))
            self.model, self.ready = method.build(window, self.model.settings, timings), False
        elif system is not old or self._stage is Stage.CHECKED:
            # An old model that has served for a new matrix may hold factors of that one.
            whole = self._tainted or bool(self._drift and self._drift.used)
            self._tainted = True
            self.model, self.ready = method.update(self.model, system, timings, whole), False
        self._stage, self._drift, self._tainted = Stage.CURRENT, None, False
        if typical and not self.ready:
            self.model = method.complete([self.model], typical, timings)
            self.ready = True
        return self.model

    def require_error_control(self, what: str) -> None:
        """Refuse the call named ``what`` if the coupling has no preconditioner."""
        if self.model.settings.coupling == "paper":
            raise NotImplementedError(f"{what} needs coupling='lsqr' or 'galerkin', not 'paper'.")

    def with_corrector(self, what: str) -> Model:
        """The model, ready to serve as a preconditioner for the call named ``what``."""
        self.require_error_control(what)
        if self._stage in (Stage.ASSEMBLING, Stage.ASSEMBLED):
            raise RuntimeError(f"{what} needs a sound matrix. Mend the input, and call solve().")
        # A local factor of the new matrix must never enter the old model.
        return self.catch_up(lambda: np.zeros((1, len(self._system.fixed))))


def _differ(old: System, new: System) -> bool:
    """Whether other dofs are fixed, or take boundary data."""
    names = "fixed", "exposed", "inlets"
    return not all(np.array_equal(getattr(old, name), getattr(new, name)) for name in names)

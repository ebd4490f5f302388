"""Keeping a model up to date with the inputs of a front."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from mpi4py import MPI

import numpy as np

from .._backend import resources
from .._backend.parallel import anywhere, reduce_array
from .._backend.types import Floats, Mask
from .._layout.patches import Patches, layout_of
from .._layout.system import System
from .._layout.window import Window
from .._method import model as method
from .._method.accuracy.control import Outcome
from .._method.accuracy.iteration import Iteration
from .._method.constants import (
    FACTORISATION_COST,
    LEARNING_COST,
    MAX_CYCLES,
    MAX_GROWING_SOLVES,
    MAX_ROW_SPREAD,
)
from .._method.cycle import Cycle
from .._method.model import Change, Model
from .parts import map_parts, worst
from .tracking import Tracker


class Stage(Enum):
    """How far the matrix has followed its inputs."""

    COMPARED = auto()  # the matrix is right and sound, and has been compared with the model's
    CHECKED = auto()  # the same, but for that comparison
    ASSEMBLED = auto()  # the same, but the matrix has not passed its check
    ASSEMBLING = auto()  # a change was noticed, and may not be in the matrix


@dataclass(frozen=True)
class Inputs:
    """What following a front takes. All is collective.

    Attributes:
        tracker: Notices new coefficients and a moved mesh.
        constraints_changed: Whether other dofs are fixed than when the system was last assembled.
        assemble: Assembles the whole system anew.
        reassemble: Brings the matrix up to date on some local cells. It may give a new system.
        check: Raises on every rank if the matrix cannot be solved with.
    """

    tracker: Tracker
    constraints_changed: Callable[[], bool]
    assemble: Callable[[], System]
    reassemble: Callable[[Mask], System | None]
    check: Callable[[], None]


@dataclass
class CycleTally:
    """The cycles that solves have spent on iterating, which decide what is worth setting up.

    Attributes:
        cycles: Those since the factors were made, and the cost of the factors.
        solves: The solves in that time.
        last: The cycles of the last solve.
        since_learning: Those since the matrix last changed everywhere, or since the last rounds.
        growing_solves: The solves since the last rounds for which the bases had to grow.
    """

    cycles: float = FACTORISATION_COST
    solves: int = 0
    last: int = 0
    since_learning: int = 0
    growing_solves: int = 0

    def add(self, cycles: int) -> None:
        """Count a solve."""
        self.cycles, self.solves, self.last = self.cycles + cycles, self.solves + 1, cycles
        self.since_learning += cycles

    @property
    def average(self) -> float:
        """The cost of a solve so far. Once solves cost more than this, new factors pay."""
        return self.cycles / max(self.solves, 1)


class State:
    """A model, and how it stands to the problem. Every method is collective.

    A new model is swapped in only when it is whole. After an error or an interruption, the next
    call takes up the work again.

    Attributes:
        model: The latest model, which may be for an earlier matrix.
        system: The system as last followed.
        revision: How many times the matrix has changed.
        surveyed: Whether the model has served a survey.
    """

    def __init__(self, model: Model, patches: Patches, timings: dict[str, float]) -> None:
        self.model, self.patches, self.timings, self.revision = model, patches, timings, 0
        self.system, self.surveyed = model.window.system, False
        self._stage, self._tally = Stage.COMPARED, CycleTally()
        self._change: Change | None = None  # what the model has not followed
        self._is_near = False  # whether its factors are worth a try all the same
        self._learned: Cycle | None = None  # the cycle as the rounds for this matrix left it
        self._plain: Cycle | None = None  # the same with all responses
        self._iterations: dict[bool, Iteration] = {}

    def follow_matrix(self, inputs: Inputs, geometry: bool = True) -> None:
        """Follow changes of the operator, and with ``geometry`` of the mesh's coordinates too."""
        with resources.stage("assembly", self.timings):
            before, self._stage = self._stage, Stage.ASSEMBLING
            anew = inputs.constraints_changed() or before is Stage.ASSEMBLING
            cells = inputs.tracker.changed_cells()
            if geometry or anew or cells is not None:
                anew |= inputs.tracker.moved()
            changed = anew or cells is not None
            self.revision += changed
            if anew:
                self.system = inputs.assemble()
            elif cells is not None:
                self.system = inputs.reassemble(cells) or self.system
                if self.system.flux:
                    self.system.flux.forget()
            self._stage = Stage.ASSEMBLED if changed else before
            if self._stage is Stage.ASSEMBLED:
                inputs.check()
                self._stage = Stage.CHECKED

    def follow_system(self, system: System) -> None:
        """Take a sound system whose matrix someone else has changed."""
        self.system, self.revision, self._stage = system, self.revision + 1, Stage.CHECKED

    def _compare(self) -> None:
        """Follow a local change at once. After a change everywhere, the old factors may serve."""
        if self._stage is Stage.COMPARED:
            return
        if self._stage is not Stage.CHECKED:
            raise RuntimeError("The matrix is not sound. Mend the input, and call solve().")
        model, system, patches = self.model, self.system, self.patches.num_patches
        if anywhere(model.cycle.comm, _differ(model.window.system, system)):
            with resources.stage("layout", self.timings):
                window = Window(system, layout_of(self.patches))
            self.adopt(method.build(window, model.settings, self.timings))
        # A model that has lagged behind may hold factors of the matrix in between.
        elif (change := method.find_change(model, system, bool(self._change))).count:
            self._change, self._learned, self._plain, self._iterations = change, None, None, {}
            if 2 * change.count <= patches or not model.settings.tol:
                self._renew()
            else:
                self._tally.since_learning, self._is_near = 0, _is_near(model.window, change)
        self._stage = Stage.COMPARED

    def adopt(self, model: Model) -> None:
        """Take a model with new factors."""
        self._learned, self._plain, self._iterations = None, None, {}
        self._tally = CycleTally(since_learning=self._tally.since_learning)
        self.model, self._change = model, None

    def _renew(self, afresh: bool = False) -> None:
        if self._change:
            self.adopt(method.update(self.model, self._change, self.timings, afresh))

    def current(self) -> Model:
        """The model with the factors of the matrix as last followed."""
        self._compare()
        self._renew()
        return self.model

    def learn(self, typical: Callable[[], Floats]) -> Cycle:
        """The cycle as the rounds for this matrix have left it, which run now if they have not.

        Args:
            typical: Gives a right-hand side of the user's kind.
        """
        self._compare()
        if self._learned is None:
            self.model = method.learned(self.current(), typical, self.timings)
            self._learned, self._tally.since_learning = self.model.cycle, 0
        return self._learned

    def plain(self, typical: Callable[[], Floats]) -> Cycle:
        """The same with all responses. This cycle does not change until the matrix does."""
        learned = self.learn(typical)
        if self._plain is None:
            with resources.stage("sampling", self.timings):
                plain = method.with_all_responses(learned, typical)
            if self.model.cycle is learned:
                self.model = self.model.with_cycle(plain)
            self._learned = self._plain = plain
        return self._plain

    def iteration(self, transpose: bool = False) -> Iteration:
        """The iteration with the model as it stands, which keeps what it has measured."""
        self._compare()
        known = self._iterations.get(transpose)
        if not known or known.cycle is not self.model.cycle:
            system = replace(self.system) if self._change else self.system
            known = self._iterations[transpose] = self.model.iteration(system, transpose)
        return known

    def between_solves(self, cycles: int, b: Floats | None) -> Cycle:
        """Set up what has come to pay, and give the cycle for the next solve.

        Args:
            cycles: Those that the last solve took, unless the account has them already.
            b: The right-hand side of the next solve. Without it, no rounds run.
        """
        if cycles:
            self._tally.add(cycles)
        self._compare()
        tally = self._tally
        if tally.since_learning >= LEARNING_COST and b is not None:
            self.learn(lambda: b)
        elif tally.last > tally.average or not self._is_near:
            # Bases that were grown for an unrelated medium are no better than new samples.
            self._renew(afresh=not self._is_near)
        return self.model.cycle

    def solve(
        self, b: Floats, x: Floats, rtol: float | None = None, transpose: bool = False
    ) -> Outcome:
        """Solve for one vector with the matrix as last followed, or with its transpose."""
        self.between_solves(0, None if transpose else b)
        outcomes = list[Outcome]()
        window = self.model.window
        map_parts(lambda b, x: outcomes.append(self._solve(b, x, rtol, transpose)), window, b, x)
        return worst(outcomes)

    def _solve(self, b: Floats, x: Floats, rtol: float | None, transpose: bool) -> Outcome:
        model = self.model
        direct = model.estimator or not model.settings.tol
        if direct and not self._change and (model.window.symmetric or not transpose):
            self.model, outcome = method.solve(model, b, x, rtol)
            self._tally.growing_solves += self.model is not model
            if self._tally.growing_solves >= MAX_GROWING_SOLVES:
                self._tally.growing_solves = 0
                self.model = method.relearned(self.model, b, self.timings)
            return outcome
        most = self._tally.average + FACTORISATION_COST if self._change else MAX_CYCLES
        before = (iteration := self.iteration(transpose)).cycles
        outcome = method.iterate(iteration, b, x, rtol, most)
        if self._change and (outcome.limit or (outcome.residual or 0) > (rtol or 1)):
            self._renew(afresh=True)
            return self._solve(b, x, rtol, transpose)
        if outcome.limit == "iterations" and self._learned is None:
            self.learn(lambda: b)  # first samples may not do for an indefinite matrix
            return self._solve(b, x, rtol, transpose)
        self._tally.add(iteration.cycles - before)
        return outcome

    def require_error_control(self, what: str) -> None:
        """Refuse the call named ``what`` if the coupling has no preconditioner."""
        if self.model.settings.coupling == "paper":
            raise NotImplementedError(f"{what} needs coupling='lsqr' or 'galerkin', not 'paper'.")


def _is_near(window: Window, change: Change) -> bool:
    """Whether old factors are worth a try. Only the iteration can tell that they serve."""
    if change.signature.dtype != window.dtype:
        return False
    growth = (change.signature.diagonal / window.signature.diagonal)[~change.system.fixed]
    ends = np.array([growth.max(initial=0), (1 / growth).max(initial=0)])
    return bool(reduce_array(window.comm, ends, MPI.MAX).prod() <= MAX_ROW_SPREAD)


def _differ(old: System, new: System) -> bool:
    """Whether other dofs are fixed, or take boundary data."""
    names = "fixed", "exposed", "inlets"
    return old is not new and not all(
        np.array_equal(getattr(old, name), getattr(new, name)) for name in names
    )

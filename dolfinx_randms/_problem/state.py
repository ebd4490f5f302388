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
    """How far the update of the matrix has got since its inputs last changed."""

    COMPARED = auto()  # assembled, checked, and compared with the model's matrix
    CHECKED = auto()  # assembled and checked, but not yet compared
    ASSEMBLED = auto()  # assembled, but the matrix has not passed its check
    ASSEMBLING = auto()  # a change was noticed, and may not be in the matrix yet


@dataclass(frozen=True)
class Inputs:
    """What ``State`` needs from a front to keep the matrix up to date. Every call is collective.

    Attributes:
        tracker: Notices new coefficients and a moved mesh.
        constraints_changed: Tells whether the set of Dirichlet dofs has changed since the system
            was last assembled.
        assemble: Assembles the whole system again.
        reassemble: Updates the matrix on the marked local cells. It may return a new system.
        check: Raises on every rank if the method cannot solve with the matrix.
    """

    tracker: Tracker
    constraints_changed: Callable[[], bool]
    assemble: Callable[[], System]
    reassemble: Callable[[Mask], System | None]
    check: Callable[[], None]


@dataclass
class CycleTally:
    """Counts the cycles that iterating solves take, to decide when new factors or rounds pay off.

    Attributes:
        cycles: The cycles since the patches were factorised, plus the cost of that factorisation
            measured in cycles.
        solves: The number of solves since the patches were factorised.
        last: The cycles of the last solve.
        since_learning: The cycles since the last rounds, or since the matrix last changed
            everywhere if that was later.
        growing_solves: The number of solves since the last rounds for which the bases had to grow.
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
        """The mean cycles per solve so far. New factors pay off once a solve costs more."""
        return self.cycles / max(self.solves, 1)


class State:
    """Holds a problem's model, and updates it when the matrix changes. Every method is collective.

    A new model replaces the old one only when it is complete. So after an error or an interruption,
    the next call can resume the work.

    Attributes:
        model: The latest model, which may have been built for an earlier matrix.
        system: The system as last assembled.
        revision: How many times the matrix has changed.
        surveyed: Whether the model has been used for a survey.
    """

    def __init__(self, model: Model, patches: Patches, timings: dict[str, float]) -> None:
        self.model, self.patches, self.timings, self.revision = model, patches, timings, 0
        self.system, self.surveyed = model.window.system, False
        self._stage, self._tally = Stage.COMPARED, CycleTally()
        self._change: Change | None = None  # a change of the matrix that the model still lacks
        self._try_old_factors = False  # whether to iterate with the old factors despite it
        self._learned: Cycle | None = None  # the cycle as the rounds for this matrix left it
        self._plain: Cycle | None = None  # that cycle with all responses stored
        self._iterations: dict[bool, Iteration] = {}

    def follow_matrix(self, inputs: Inputs, geometry: bool = True) -> None:
        """Reassemble the matrix if its inputs have changed.

        A moved mesh is looked for only if ``geometry`` is set, or if something else has changed.
        """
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
        """Take a system whose matrix the caller has already updated and checked."""
        self.system, self.revision, self._stage = system, self.revision + 1, Stage.CHECKED

    def _compare(self) -> None:
        """Compare the matrix with the one that the model was built for, and react to any change.

        The model is updated at once if at most half of the patches have changed, or if there is no
        tolerance. After a wider change the update waits, because the old factors may still be a
        good enough preconditioner.
        """
        if self._stage is Stage.COMPARED:
            return
        if self._stage is not Stage.CHECKED:
            raise RuntimeError(
                "The last update of the matrix failed. Correct the input, and call solve()."
            )
        model, system, patches = self.model, self.system, self.patches.num_patches
        if anywhere(model.cycle.comm, _differ(model.window.system, system)):
            with resources.stage("layout", self.timings):
                window = Window(system, layout_of(self.patches))
            self.adopt(method.build(window, model.settings, self.timings))
        # If an earlier change is pending, the model may hold factors of an intermediate matrix.
        elif (change := method.find_change(model, system, bool(self._change))).count:
            self._change, self._learned, self._plain, self._iterations = change, None, None, {}
            if 2 * change.count <= patches or not model.settings.tol:
                self._refactorise()
            else:
                self._tally.since_learning = 0
                self._try_old_factors = _is_mild_change(model.window, change)
        self._stage = Stage.COMPARED

    def adopt(self, model: Model) -> None:
        """Switch to a model with new factors, and drop what was cached for the old model."""
        self._learned, self._plain, self._iterations = None, None, {}
        self._tally = CycleTally(since_learning=self._tally.since_learning)
        self.model, self._change = model, None

    def _refactorise(self, new_samples: bool = False) -> None:
        if self._change:
            self.adopt(method.update(self.model, self._change, self.timings, new_samples))

    def current(self) -> Model:
        """Return the model, after refactorising any patches whose matrix has changed."""
        self._compare()
        self._refactorise()
        return self.model

    def learn(self, typical: Callable[[], Floats]) -> Cycle:
        """Run the rounds unless they have run for this matrix, and return the resulting cycle.

        Args:
            typical: Returns a right-hand side like the user's, on which the rounds base their data.
        """
        self._compare()
        if self._learned is None:
            self.model = method.learned(self.current(), typical, self.timings)
            self._learned, self._tally.since_learning = self.model.cycle, 0
        return self._learned

    def plain(self, typical: Callable[[], Floats]) -> Cycle:
        """The cycle for ``apply`` without ``check`` and for the preconditioner.

        It is the cycle of :meth:`learn`, with all responses to boundary data stored. It stays the
        same linear map until the matrix changes.
        """
        learned = self.learn(typical)
        if self._plain is None:
            with resources.stage("sampling", self.timings):
                plain = method.with_all_responses(learned, typical)
            if self.model.cycle is learned:
                self.model = self.model.with_cycle(plain)
            self._learned = self._plain = plain
        return self._plain

    def iteration(self, transpose: bool = False) -> Iteration:
        """The iteration for the current model. It is cached, and so keeps its measured gain."""
        self._compare()
        known = self._iterations.get(transpose)
        if not known or known.cycle is not self.model.cycle:
            system = replace(self.system) if self._change else self.system
            known = self._iterations[transpose] = self.model.iteration(system, transpose)
        return known

    def between_solves(self, cycles: int, b: Floats | None) -> Cycle:
        """Refactorise or run the rounds if that now pays off, and return the next solve's cycle.

        Args:
            cycles: The cycles that the last solve took, or zero if they have been counted already.
            b: The right-hand side of the next solve. If it is ``None``, no rounds run.
        """
        if cycles:
            self._tally.add(cycles)
        self._compare()
        tally = self._tally
        if tally.since_learning >= LEARNING_COST and b is not None:
            self.learn(lambda: b)
        elif tally.last > tally.average or not self._try_old_factors:
            # Bases that were grown for an unrelated medium are no better than new samples.
            self._refactorise(new_samples=not self._try_old_factors)
        return self.model.cycle

    def solve(
        self, b: Floats, x: Floats, rtol: float | None = None, transpose: bool = False
    ) -> Outcome:
        """Solve for one vector with the matrix as last assembled, or with its transpose."""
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
            self._refactorise(new_samples=True)
            return self._solve(b, x, rtol, transpose)
        if outcome.limit == "iterations" and self._learned is None:
            self.learn(lambda: b)  # an indefinite matrix may need more than the first samples
            return self._solve(b, x, rtol, transpose)
        self._tally.add(iteration.cycles - before)
        return outcome

    def require_error_control(self, what: str) -> None:
        """Refuse the call named ``what`` if the coupling is ``"paper"``, which cannot iterate."""
        if self.model.settings.coupling == "paper":
            raise NotImplementedError(f"{what} needs coupling='lsqr' or 'galerkin', not 'paper'.")


def _is_mild_change(window: Window, change: Change) -> bool:
    """Whether the diagonal has changed so evenly that the old factors are worth trying.

    Only the iteration can show whether the old factors really are good enough.
    """
    if change.signature.dtype != window.dtype:
        return False
    growth = (change.signature.diagonal / window.signature.diagonal)[~change.system.fixed]
    ends = np.array([growth.max(initial=0), (1 / growth).max(initial=0)])
    return bool(reduce_array(window.comm, ends, MPI.MAX).prod() <= MAX_ROW_SPREAD)


def _differ(old: System, new: System) -> bool:
    """Whether two systems differ in which dofs are fixed, or in which take boundary data."""
    names = "fixed", "exposed", "inlets"
    return old is not new and not all(
        np.array_equal(getattr(old, name), getattr(new, name)) for name in names
    )

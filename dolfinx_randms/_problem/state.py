"""Keeping a model up to date with the inputs of a front."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from .._backend import resources
from .._backend.types import Floats, Mask
from .._layout.patches import Patches, layout_of
from .._layout.system import System
from .._layout.window import Window
from .._method import model as method
from .._method.model import Model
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
    """

    def __init__(self, model: Model, patches: Patches, timings: dict[str, float]) -> None:
        self.model, self.patches, self.timings, self.revision = model, patches, timings, 0
        self._system, self._stage = model.online.window.system, Stage.CURRENT

    def follow_matrix(self, inputs: Inputs, geometry: bool = True) -> None:
        """Follow changes of the operator, and with ``geometry`` of the mesh's coordinates too."""
        with resources.stage("assembly", self.timings):
            anew = inputs.constraints_changed() or self._stage is Stage.ASSEMBLING
            before, self._stage = self._stage, Stage.ASSEMBLING
            cells = inputs.tracker.changed_cells()
            if geometry or anew or cells is not None:
                anew |= inputs.tracker.moved()
            changed = anew or cells is not None
            self.revision += changed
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

    def follow(self, inputs: Inputs, geometry: bool = True) -> Model:
        """Bring the model up to date too, and return it."""
        self.follow_matrix(inputs, geometry)
        return self._catch_up(inputs.typical)

    def _catch_up(self, typical: Callable[[], Floats]) -> Model:
        if self._system is not self.model.online.window.system:
            with resources.stage("layout", self.timings):
                window = Window(self._system, layout_of(self.patches))
            self.model = method.build(window, self.model.settings, typical(), self.timings)
        elif self._stage is Stage.CHECKED:
            self.model = method.update(self.model, typical, self.timings)
        self._stage = Stage.CURRENT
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
        model = self._catch_up(lambda: np.zeros((1, len(self._system.fixed))))
        self.model = method.with_corrector(model)
        return self.model

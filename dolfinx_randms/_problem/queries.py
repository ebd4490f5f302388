"""Answering a query with a model, and telling the user if that fell short."""

from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._backend import notices
from .._backend.parallel import norms, relative
from .._backend.types import Floats
from .._method.accuracy import krylov
from .._method.accuracy.control import Outcome
from .._method.model import Model
from .._method.settings import Settings
from .report import ToleranceWarning


@dataclass(frozen=True, eq=False)
class Answer:
    """How a query went.

    Attributes:
        iterations: Those of LSQR.
        corrections: How many times the first solution was improved.
        errors: The estimated relative errors of values and of flux, if they were checked.
        complaints: What was asked for and not reached.
    """

    iterations: int = 0
    corrections: int = 0
    errors: Floats | None = None
    complaints: tuple[str, ...] = ()

    def warn(self, stacklevel: int) -> None:
        """Raise the complaints as warnings."""
        for message in self.complaints:
            notices.warn(message, ToleranceWarning, stacklevel=stacklevel + 1)


def _complaints(settings: Settings, outcome: Outcome) -> tuple[str, ...]:
    if outcome.limit is None:
        return ()
    missed = ~(outcome.errors <= settings.tolerances / 2)
    missed[0] |= not missed.any()
    names, places = np.array(["tol", "flux_tol"])[missed], np.array(["values", "flux"])[missed]
    asked = " and ".join(
        f"{n}={t:g}" for n, t in zip(names, settings.tolerances[missed], strict=True)
    )
    found = " and ".join(
        f"{e:.1e} in the {p}" for e, p in zip(outcome.errors[missed], places, strict=True)
    )
    if outcome.limit == "iterations":
        cause = f"the corrections did not converge, and left a relative error of {found} or more"
        advice = "Give create_patches a wider buffer, or use solve_fine()."
    else:
        cause = f"rounding in double precision leaves a relative error of up to about {found}"
        advice = (
            "A direct solver has the same limit. Lower the medium's contrast, take any large "
            "offset out of the data, or ask for less"
            f"{'' if missed[0] else ' (flux_tol=inf turns it off)'}."
        )
    return (f"{asked} cannot be met: {cause}. {advice}",)


def solve(model: Model, b: Floats, x: Floats, rtol: float | None = None) -> Answer:
    """Solve for one vector, to the model's tolerances if it has any. Collective."""
    online, control, outcome = model.online, model.control, None
    if control:
        outcome = control.solve(b, x)
    else:
        online.solve(b, x)
    answer = Answer(online.coupling.iterations)
    if rtol is not None:
        steps, reached = krylov.reduce_residual(online, b, x, rtol)
        if control and outcome and steps:
            # A smaller residual need not mean a smaller error.
            outcome = control.verify(
                b, x, replace(outcome, corrections=outcome.corrections + steps)
            )
            steps, reached = krylov.reduce_residual(online, b, x, rtol)
        stalled = f"The relative residual stalled at {reached:.1e}, above rtol={rtol:g}."
        answer = replace(
            answer, corrections=steps, complaints=() if reached <= rtol else (stalled,)
        )
    if outcome is None:
        return answer
    complaints = _complaints(model.settings, outcome) + answer.complaints
    return Answer(
        answer.iterations, answer.corrections + outcome.corrections, outcome.errors, complaints
    )


def apply(model: Model, b: Floats, x: np.ndarray, check: bool) -> Answer:
    """Solve for a block of vectors, into an ``x`` that may be ``b`` or complex. Collective.

    With ``check``, the answer is the worst over the vectors.
    """
    online = model.online
    apart = np.iscomplexobj(x) or (check and np.may_share_memory(b, x))
    result = np.empty(b.shape) if apart else x
    if check and len(b):
        if len(b) > 1:
            online.read(b)  # refuses bad data before any of it is overwritten
        answers = [solve(model, b[i : i + 1], result[i : i + 1]) for i in range(len(b))]
        answer = Answer(
            max(a.iterations for a in answers),
            max(a.corrections for a in answers),
            np.array([a.errors for a in answers], dtype=float).max(axis=0),
            next((a.complaints for a in answers if a.complaints), ()),
        )
    else:
        online.solve(b, result)
        answer = Answer(online.coupling.iterations)
    if apart:
        x[:] = result
    return answer


def measure_error(model: Model, b: Floats, x: Floats) -> tuple[float, bool]:
    """The relative error of the values of ``x``, and whether that converged. Collective."""
    comm, project = model.online.comm, model.online.window.system.project
    found = krylov.measure(model.online, b, x, lambda v: norms(comm, v)[:, None], keep=False)
    error = project(found.error)
    return float(relative(comm, error, project(x) + error)[0]), found.converged


def as_block(A: PETSc.Mat, item: Any, name: str) -> np.ndarray:
    """A view of the vector or dense matrix ``b`` or ``x``, as (count, owned dofs)."""
    if isinstance(item, PETSc.Vec):
        block = item.getArray(readonly=name == "b")[None]
    elif isinstance(item, PETSc.Mat) and "dense" in item.getType():
        block = item.getDenseArray(readonly=name == "b").T
    else:
        raise TypeError(f"{name} must be a PETSc Vec or a dense PETSc Mat, not {item!r}.")
    if block.shape[1] != A.getLocalSize()[0]:
        raise ValueError(
            f"{name} has {block.shape[1]} rows on a rank where A has {A.getLocalSize()[0]}."
        )
    return np.asarray(block)

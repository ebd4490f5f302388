"""Running a query on a model, and wording the warnings for a missed tolerance."""

from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._backend import notices
from .._backend.parallel import norms, ratio
from .._backend.types import Floats
from .._layout.solver import MAY_BE_SINGULAR
from .._layout.waves import TOO_MANY_WAVES
from .._method.accuracy.control import Outcome
from .._method.accuracy.iteration import Iteration
from .._method.accuracy.probes import solution_norms, solution_sizes
from .._method.cycle import Cycle
from .._method.model import Model
from .._method.rounds import has_memory_to_grow
from .parts import map_parts, worst
from .report import ToleranceWarning
from .state import State


@dataclass(frozen=True, eq=False)
class Answer:
    """The statistics and warnings of one query.

    Attributes:
        iterations: The number of LSQR iterations.
        corrections: The number of cycles after the first.
        history: The estimated relative errors of the values and of the flux after each step. It is
            empty if the query was not checked.
        warning_texts: A message for each tolerance that was missed.
        errors: The estimated absolute errors of a survey's readings.
    """

    iterations: int = 0
    corrections: int = 0
    history: tuple[Floats, ...] = ()
    warning_texts: tuple[str, ...] = ()
    errors: Floats | None = None

    def warn(self, stacklevel: int) -> None:
        """Issue each of ``warning_texts`` as a ``ToleranceWarning``."""
        for message in self.warning_texts:
            notices.warn(message, ToleranceWarning, stacklevel=stacklevel + 1)


def advice_for_waves(model: Model) -> str | None:
    """Explain a missed tolerance if the solutions are waves. Collective.

    Returns:
        ``None`` if the solutions are not waves, or if the tolerance is so small that rounding may
        be the cause.
    """
    if not model.window.oscillates or model.settings.tolerances.min() < 1e-9:
        return None
    if not has_memory_to_grow(model.cycle.bases):
        return TOO_MANY_WAVES
    return (
        "The frequency is at or near a resonance of the whole domain. Add damping or an absorbing "
        "boundary, or move the frequency."
    )


def advice_for_rounding(place: list[float]) -> str:
    """Explain that rounding in the matrix's entries, worst near ``place``, limits the accuracy."""
    return (
        f"The matrix has lost its digits, most of all near {place}, and a direct solver has the "
        "same limit. Look there for very thin cells or a very high contrast. Merge or thicken such "
        "cells, lower the contrast, or ask for less."
    )


def _warning_texts(model: Model, outcome: Outcome) -> tuple[str, ...]:
    if outcome.limit is None:
        return ()
    settings = model.settings
    missed = ~(outcome.history[-1] <= settings.tolerances / 2)
    missed[0] |= not missed.any()
    names, places = np.array(["tol", "flux_tol"]), np.array(["the values", "the flux"])
    if settings.fields > 1:
        names = np.full(settings.fields, "tol")
        places = np.array([f"field {field}" for field in range(settings.fields)])
    names, places = names[missed], places[missed]
    asked = " and ".join(
        dict.fromkeys(f"{n}={t:g}" for n, t in zip(names, settings.tolerances[missed], strict=True))
    )
    found = " and ".join(
        f"{e:.1e} in {p}" for e, p in zip(outcome.history[-1][missed], places, strict=True)
    )
    known = np.isfinite(outcome.history[-1][missed]).all()
    if outcome.limit == "iterations":
        cause = f"the corrections did not converge, and left a relative error of about {found}"
        if not known:
            cause = "the corrections did not converge, and the error is unknown"
        advice = "Give create_patches a wider buffer, or use solve_fine()."
        if model.window.system.components is not None:
            advice = f"{MAY_BE_SINGULAR} If it is regular, {advice[0].lower()}{advice[1:]}"
    else:
        cause = f"rounding in double precision leaves a relative error of up to about {found}"
        if not known:
            cause = "rounding in double precision leaves an error of unknown size"
        advice = (
            "A direct solver has the same limit. Lower the medium's contrast, take any large "
            "offset out of the data, or ask for less"
            f"{'' if 'tol' in names else ' (flux_tol=inf turns it off)'}."
        )
    advice = advice_for_waves(model) or (
        advice_for_rounding(outcome.place) if outcome.place else advice
    )
    return (f"{asked} cannot be met: {cause}. {advice}",)


def answer_of(model: Model, outcome: Outcome, rtol: float | None = None) -> Answer:
    """Convert a solve's outcome to an :class:`Answer`, with any warnings worded. Collective."""
    warning_texts = _warning_texts(model, outcome)
    if rtol is not None and not (outcome.residual or 0) <= rtol:
        stalled = f"The relative residual stalled at {outcome.residual:.1e}, above rtol={rtol:g}."
        warning_texts += (stalled,)
    history = tuple(map(model.settings.over_fields, outcome.history))
    return Answer(outcome.iterations, outcome.corrections, history, warning_texts)


def apply_unchecked(cycle: Cycle, b: Floats, x: np.ndarray, transpose: bool) -> Answer:
    """Apply one cycle to the block ``b``, and write to ``x``, which may be ``b``. Collective."""
    if transpose and not cycle.window.symmetric:
        cycle.read(b)
        map_parts(cycle.transposed, cycle.window, b, x)
        return Answer()
    chosen = cycle.couplings.chosen
    map_parts(lambda b, x: cycle(b, chosen, x), cycle.window, b, x)
    return Answer(chosen.iterations)


def apply_checked(state: State, b: Floats, x: np.ndarray, transpose: bool) -> Answer:
    """Solve for each vector of ``b`` within the tolerances, and report the worst. Collective."""
    if not len(b):
        return Answer()
    if len(b) > 1:
        state.model.cycle.read(b)  # refuses bad data before any of it is overwritten
    result = np.empty_like(x) if np.may_share_memory(b, x) else x
    outcomes = [
        state.solve(b[i : i + 1], result[i : i + 1], None, transpose) for i in range(len(b))
    ]
    if result is not x:
        x[:] = result
    return answer_of(state.model, worst(outcomes))


def measure_error(iteration: Iteration, b: Floats, x: Floats) -> tuple[float, bool]:
    """Estimate the relative error of ``x`` by solving for that error. Collective.

    Returns:
        The largest relative error of any field, and whether the iteration converged.
    """
    comm, settings, error = iteration.cycle.comm, iteration.cycle.settings, np.zeros_like(x)
    unit = norms(comm, x)[0] or 1

    def is_known(z: Floats) -> bool:
        return bool(iteration.error_bound(norms(comm, z))[0] <= norms(comm, error)[0] / 10)

    converged = iteration.run(iteration.residual(b / unit, x / unit), error, is_known)
    given = iteration.system, replace(settings, flux_tol=np.inf)
    errors = ratio(solution_norms(*given, error), solution_sizes(*given, x / unit + error))
    return float(errors.max()), converged


def as_block(A: PETSc.Mat, item: Any, name: str) -> np.ndarray:
    """View the user's PETSc vector or dense matrix as an array of shape (count, owned dofs)."""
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

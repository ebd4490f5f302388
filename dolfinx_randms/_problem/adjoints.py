"""Improving the fields behind a gradient until the gradient itself stands still."""

from collections.abc import Callable, Iterable, Iterator

from mpi4py import MPI

import numpy as np

from .._backend.parallel import norms, ratio
from .._backend.types import Floats
from .._method.accuracy.iteration import Iteration, Refinement
from .._method.constants import SAFETY_FACTOR
from .._method.model import Model
from .queries import advice_for_waves, lost_digits

GRADIENT_TOL_FACTOR = 10
"""The tolerance of a gradient or of a Jacobian's row, over that of a solution."""


def gradient_target(model: Model) -> float:
    """The largest relative change of a gradient that passes."""
    return SAFETY_FACTOR * GRADIENT_TOL_FACTOR * (model.settings.tol or np.inf)


def noise(iteration: Iteration, x: Floats) -> Floats:
    """The largest of some samples of the error that rounding leaves in one field. Collective."""
    samples = iteration.error_bound(iteration.rounding(x))
    return samples[None, norms(iteration.cycle.comm, samples).argmax()]


def settle(
    comm: MPI.Comm,
    evaluate: Callable[[], Floats],
    refinements: Iterable[Iterator[Refinement]],
    aim: float,
    perturbed: Callable[[], Floats],
) -> tuple[Floats, float]:
    """Refine some fields in step, until the gradient changes by less than ``aim``. Collective.

    Args:
        comm: The communicator.
        evaluate: Gives the gradient for the fields as they stand.
        refinements: Those of each field.
        aim: The relative change that passes.
        perturbed: Gives the gradient for fields with as much noise as rounding leaves in them.
            Such noise may stand still from step to step, and so not show in the changes.

    Returns:
        The gradient on the owned dofs, and its estimated relative error.
    """
    values, error, size, factor = evaluate(), np.inf, 0.0, 1.0
    # A field that has stalled goes on with the others, since only its changes show its error.
    for steps in zip(*refinements, strict=True):
        before, values, factor = values, evaluate(), max(factor, *(step.factor for step in steps))
        change, size = norms(comm, np.array([values - before, values]))
        error = np.inf if factor == np.inf else factor * change
        if factor == np.inf or error <= aim * size or all(step.stalled for step in steps):
            break
    if error <= aim * size:
        error = max(error, norms(comm, (perturbed() - values)[None])[0])
    return values, float(ratio(error, size))


def shortfall(
    model: Model, subject: str, which: str, tiny: str, error: float, place: list[float] | None
) -> tuple[str, ...]:
    """Why a gradient or some rows have missed their tolerance, if they have. Collective.

    Args:
        model: The model.
        subject: Names them at the start of a sentence.
        which: Names the error.
        tiny: Starts a sentence about one that is too small for double precision.
        error: The largest relative error.
        place: Where the matrix has lost its digits, if it has.
    """
    if not model.settings.tol or error <= gradient_target(model):
        return ()
    advice = (
        f"{tiny} is lost to rounding in double precision."
        if error < np.inf
        else "The iteration did not converge. Give create_patches a wider buffer."
    )
    if place or error == np.inf:
        advice = advice_for_waves(model) or (lost_digits(place) if place else advice)
    return (
        f"{subject} cannot be held to {GRADIENT_TOL_FACTOR} * tol = "
        f"{GRADIENT_TOL_FACTOR * model.settings.tol:g}: {which} "
        f"is {f'up to about {error:.1e}' if error < np.inf else 'unknown'}. {advice}",
    )


def warning_texts(model: Model, error: float, place: list[float] | None) -> tuple[str, ...]:
    """That for a gradient with some relative error. Collective."""
    tiny = (
        "A gradient that is tiny beside its fields, as at an optimum or far from the source in an "
        "absorbing medium,"
    )
    return shortfall(model, "The gradient", "its relative error", tiny, error, place)

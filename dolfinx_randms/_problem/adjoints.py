"""Refining the forward and adjoint solutions until the gradient computed from them converges."""

from collections.abc import Callable, Iterable, Iterator

from mpi4py import MPI

import numpy as np

from .._backend.parallel import norms, ratio
from .._backend.types import Floats
from .._method.accuracy.iteration import Iteration, Refinement
from .._method.constants import SAFETY_FACTOR
from .._method.model import Model
from .queries import advice_for_rounding, advice_for_waves

GRADIENT_TOL_FACTOR = 10
"""The tolerance of a gradient or of a Jacobian's row, as a multiple of ``tol``."""


def gradient_target(model: Model) -> float:
    """The largest estimated relative error with which a gradient is accepted."""
    return SAFETY_FACTOR * GRADIENT_TOL_FACTOR * (model.settings.tol or np.inf)


def noise(iteration: Iteration, x: Floats) -> Floats:
    """Sample the error that rounding leaves in ``x``, and return the largest sample. Collective."""
    samples = iteration.error_bound(iteration.rounding(x))
    return samples[None, norms(iteration.cycle.comm, samples).argmax()]


def refine_gradient(
    comm: MPI.Comm,
    evaluate: Callable[[], Floats],
    refinements: Iterable[Iterator[Refinement]],
    aim: float,
    perturbed: Callable[[], Floats],
) -> tuple[Floats, float]:
    """Refine several solutions together, until the gradient's change is below ``aim``. Collective.

    Args:
        comm: The communicator.
        evaluate: Returns the gradient for the current solutions.
        refinements: An iterator for each solution, of which each step improves that solution.
        aim: The relative change of the gradient at which to stop.
        perturbed: Returns the gradient after adding noise of the size of rounding to the solutions.
            Rounding errors may be the same in every step, and then the changes do not show them.

    Returns:
        The gradient on the owned dofs, and its estimated relative error.
    """
    values, error, size, factor = evaluate(), np.inf, 0.0, 1.0
    # A solution that has stalled is still refined, since only its changes show its error.
    for steps in zip(*refinements, strict=True):
        before, values, factor = values, evaluate(), max(factor, *(step.factor for step in steps))
        change, size = norms(comm, np.array([values - before, values]))
        error = np.inf if factor == np.inf else factor * change
        if factor == np.inf or error <= aim * size or all(step.stalled for step in steps):
            break
    if error <= aim * size:
        error = max(error, norms(comm, (perturbed() - values)[None])[0])
    return values, float(ratio(error, size))


def missed_tolerance_texts(
    model: Model, subject: str, which: str, tiny: str, error: float, place: list[float] | None
) -> tuple[str, ...]:
    """Word the warning for a gradient or for Jacobian rows that missed the tolerance. Collective.

    Args:
        model: The model.
        subject: What missed the tolerance, as the start of a sentence: ``"The gradient"``.
        which: The name of the error in the message: ``"its relative error"``.
        tiny: The subject of the sentence that ends "is lost to rounding in double precision".
        error: The largest relative error.
        place: The point where rounding in the matrix does most harm, if that is the cause.

    Returns:
        One message, or none if the tolerance was met.
    """
    if not model.settings.tol or error <= gradient_target(model):
        return ()
    advice = (
        f"{tiny} is lost to rounding in double precision."
        if error < np.inf
        else "The iteration did not converge. Give create_patches a wider buffer."
    )
    if place or error == np.inf:
        advice = advice_for_waves(model) or (advice_for_rounding(place) if place else advice)
    return (
        f"{subject} cannot be held to {GRADIENT_TOL_FACTOR} * tol = "
        f"{GRADIENT_TOL_FACTOR * model.settings.tol:g}: {which} "
        f"is {f'up to about {error:.1e}' if error < np.inf else 'unknown'}. {advice}",
    )


def warning_texts(model: Model, error: float, place: list[float] | None) -> tuple[str, ...]:
    """Word the warning for a gradient whose relative ``error`` is too large, if so. Collective."""
    tiny = (
        "A gradient that is tiny beside its fields, as at an optimum or far from the source in an "
        "absorbing medium,"
    )
    return missed_tolerance_texts(model, "The gradient", "its relative error", tiny, error, place)

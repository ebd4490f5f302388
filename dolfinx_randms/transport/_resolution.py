"""Checks that the mesh and the solver's tolerance resolve the light that leaves a slab."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._backend import linalg, notices
from .._backend.parallel import anywhere, reduce_array, reduce_number
from .._backend.types import Floats
from .._problem.report import ToleranceWarning
from ._operator import Operator
from ._rays import Beam

# Over one cell, upwind DG of degree p gives exp(-x) with a relative error of _PADE[p] x^(2p + 2).
_PADE = (1 / 2, 1 / 72, 1 / 7200)
_MAX_CELL_ERROR = 0.01  # the largest relative error from thick cells that gets no warning
_REFINE_ADVICE = "Use more cells or a higher degree."


def decay_error(Q: fem.FunctionSpace, operator: Operator) -> float:
    """Estimate the relative discretisation error of diffuse light that crosses a slab. Collective.

    The slowest mode is taken to decay as diffusion theory predicts, but no faster than unscattered
    light along the x axis.
    """
    turning, absorption = operator.depths(operator.turning_rates())
    total, degree = turning + absorption, Q.ufl_element().degree
    decay = np.minimum(total, np.sqrt(np.abs(3 * absorption * total)))
    sums = np.sum([decay ** (2 * degree + 2), turning**2, turning], axis=1)
    powers, squares, depth = reduce_array(Q.mesh.comm, sums)
    # Degree 0 also diffuses by itself, as if a mean free path were 3/4 of a cell longer.
    return float(_PADE[degree] * powers + (degree == 0) * 0.75 * squares / (depth + 4 / 3))


def beam_error(Q: fem.FunctionSpace, operator: Operator, beam: Beam) -> float:
    """The absolute discretisation error of the flux that a beam carries across. Collective."""
    depth = reduce_number(Q.mesh.comm, operator.depths(beam.rates.sum(axis=1)).sum())
    return float(abs(beam.transmitted - beam.entered * np.exp(-depth / abs(beam.cosine))))


def is_exact(operator: Operator, intensity: Floats, b: Floats) -> bool:
    """Whether each node's residual is only rounding, relative to its own terms. Collective."""
    A, u = operator.A, intensity[: len(b)]
    residual = b - linalg.multiply(A, u.reshape(1, -1)).real.reshape(b.shape)
    terms = np.abs(linalg.diagonal(A).reshape(b.shape) * u) + np.abs(b)
    return not anywhere(A.comm.tompi4py(), (abs(residual).sum(1) > 1e-9 * terms.sum(1)).any())


@dataclass(frozen=True)
class FaceErrors:
    """Estimates of the errors in the light that reaches one face.

    Attributes:
        relative: The relative error due to the cells' thickness.
        absolute: The absolute error due to the cells' thickness.
        noise: The absolute error that the solver's tolerance allows.
        dark: Whether no light can reach the face, so that any value there is the solver's error.
        positive: Whether no inflow or source is negative, so that the light cannot be negative.
        exact: A function that tells whether the solver's error is only rounding. It is collective.
    """

    relative: float
    absolute: float
    noise: float
    dark: bool
    positive: bool
    exact: Callable[[], bool]

    def check(self, name: str, values: Floats, stacklevel: int) -> Floats:
        """Return the values, and warn if they are not resolved. Collective.

        Noise on a dark face becomes zero. So do tiny negative values, if ``positive`` is true.
        """
        size, reason = np.abs(values).max(initial=0), None
        if self.dark and size <= self.noise:
            return np.zeros_like(values)
        if self.relative > _MAX_CELL_ERROR or self.absolute > _MAX_CELL_ERROR * size:
            reason = (
                f"the cells are too thick for the light's decay across the slab. {_REFINE_ADVICE}"
            )
        elif size < self.noise and not self.exact():
            reason = (
                f"it is below {self.noise:.0e}, which is all that the solver's tolerance resolves "
                "beside the brightest light. Lower tol, or use solve_fine()."
            )
        elif self.positive and values.min(initial=0) < -1e-4 * size:
            reason = f"it is negative, because the cells are too thick. {_REFINE_ADVICE}"
        if reason is None:
            return np.maximum(values, 0) if self.positive else values
        message = f"The {name}, {values.min(initial=np.inf):.3g}, is not resolved: {reason}"
        notices.warn(message, ToleranceWarning, stacklevel=stacklevel)
        return values

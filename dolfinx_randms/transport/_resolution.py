"""Whether the light that leaves a slab is resolved, by the cells and by the solver."""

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

# Over a cell, upwind DG of degree p misses exp(-x) by this share times x^(2p + 2).
_PADE = (1 / 2, 1 / 72, 1 / 7200)
_MAX_CELL_ERROR = 0.01  # the relative error from thick cells that passes in silence
_REFINE_ADVICE = "Use more cells or a higher degree."


def decay_error(Q: fem.FunctionSpace, operator: Operator) -> float:
    """About the relative error that the cells leave in diffuse light that crosses. Collective.

    The slowest mode decays as diffusion predicts, but no faster than light that flies straight.
    """
    turning, absorption = operator.depths(operator.turning_rates())
    total, degree = turning + absorption, Q.ufl_element().degree
    decay = np.minimum(total, np.sqrt(np.abs(3 * absorption * total)))
    sums = np.sum([decay ** (2 * degree + 2), turning**2, turning], axis=1)
    powers, squares, depth = reduce_array(Q.mesh.comm, sums)
    # Degree 0 also diffuses by itself, as if a mean free path were 3/4 of a cell longer.
    return float(_PADE[degree] * powers + (degree == 0) * 0.75 * squares / (depth + 4 / 3))


def beam_error(Q: fem.FunctionSpace, operator: Operator, beam: Beam) -> float:
    """The error that the cells leave in the flux that a beam carries across. Collective."""
    depth = reduce_number(Q.mesh.comm, operator.depths(beam.rates.sum(axis=1)).sum())
    return float(abs(beam.transmitted - beam.entered * np.exp(-depth / abs(beam.cosine))))


def is_exact(operator: Operator, intensity: Floats, b: Floats) -> bool:
    """Whether the equations hold to rounding at each node, however dim it is there. Collective."""
    A, u = operator.A, intensity[: len(b)]
    residual = b - linalg.multiply(A, u.reshape(1, -1)).real.reshape(b.shape)
    terms = np.abs(linalg.diagonal(A).reshape(b.shape) * u) + np.abs(b)
    return not anywhere(A.comm.tompi4py(), (abs(residual).sum(1) > 1e-9 * terms.sum(1)).any())


@dataclass(frozen=True)
class FaceErrors:
    """What is known of the errors in the light at one face.

    Attributes:
        relative: The relative error from the cells' thickness.
        absolute: The absolute one.
        noise: The solver's absolute error.
        dark: Whether no light can reach the face, so that all found there is noise.
        positive: Whether all data is positive, so that the light must be.
        exact: Tells whether the solver's error is in fact rounding alone. Collective.
    """

    relative: float
    absolute: float
    noise: float
    dark: bool
    positive: bool
    exact: Callable[[], bool]

    def check(self, name: str, values: Floats, stacklevel: int) -> Floats:
        """Return the values, with a warning if they cannot be trusted. Collective."""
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

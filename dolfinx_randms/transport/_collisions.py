"""The rates at which a kernel scatters particles from one ordinate into another.

Entry ``[i, j]`` of a matrix of rates is the rate from direction ``j`` into direction ``i``. The sum
of column ``j`` is used as the rate at which direction ``j`` loses particles, so particles are
conserved whatever the entries are.

The *turning* of a direction is the rate at which scattering changes its particles' mean cosine.
"""

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import eval_legendre

from .._backend import notices, validate
from .._backend.types import Floats
from .._problem.report import ToleranceWarning
from ._kernels import Kernel, PhaseFunction
from ._ordinates import Ordinates, gauss_ordinates

# A kernel's values at the ordinates are used if the turning's relative error is at most this.
_MAX_TURNING_ERROR = 2e-3


def evaluate(kernel: Kernel, into: Floats, sources: Floats) -> Floats:
    """Evaluate a slab's kernel for all pairs of cosines, with shape (into, sources)."""
    if not callable(kernel):
        raise TypeError(f"kernel must be a function k(v, v'), not {kernel!r}.")
    v, source = np.meshgrid(into, sources, indexing="ij")
    values = validate.finite("The kernel", validate.unmasked("The kernel", kernel(v, source)))
    if values.shape not in ((), v.shape):
        raise ValueError(
            f"kernel(v, v') must return an array of their shape {v.shape}, not {values.shape}. "
            "A built-in kernel needs its call, as in henyey_greenstein(0.5)."
        )
    return np.broadcast_to(values, v.shape)


def sampled(kernel: Kernel, ordinates: Ordinates, sources: Floats) -> Floats:
    """The rates from some cosines into a slab's ordinates, from the kernel's values there."""
    rates = evaluate(kernel, ordinates.cosines, sources) * ordinates.weights[:, None]
    if not isinstance(kernel, PhaseFunction) and (rates.sum(axis=0) < 0).any():
        raise ValueError("The kernel is negative: it would scatter at a negative rate.")
    return rates


def spectral(kernel: PhaseFunction, velocities: Floats, weights: Floats) -> Floats:
    """The rates between the ordinates, built from a phase function's Legendre moments.

    The true kernel multiplies each spherical harmonic by the moment of its degree. These rates do
    the same to the polynomials of the direction that are orthogonal in the quadrature. So isotropic
    light stays isotropic, the diffusion limit is right, and a forward or backward peak may be
    arbitrarily sharp.

    Args:
        kernel: The phase function.
        velocities: The ordinates' components along the mesh's axes, with shape (axes, ordinates).
        weights: The ordinates' quadrature weights.
    """
    root = np.sqrt(weights / weights.sum())
    # Each row is a polynomial times `root`. `known` has all degrees so far, and `latest` the last.
    known = latest = root[None]
    rates = np.zeros((len(root), len(root)))
    for moment in np.trim_zeros(kernel.moments(len(root)), "b"):
        rates += moment * latest.T @ latest
        raised = (velocities[:, None] * latest).reshape(-1, len(root))
        for _ in range(2):
            raised -= raised @ known.T @ known
        _, sizes, latest = np.linalg.svd(raised, full_matrices=False)
        latest = latest[sizes > 1e-8]
        if not len(latest):
            break
        known = np.vstack([known, latest])
    return root[:, None] * rates / root


def _turning(rates: Floats, into: Floats, sources: Floats) -> Floats:
    """The rate at which scattering changes the mean cosine, for each source direction."""
    return into @ rates - sources * rates.sum(axis=0)


def _misfit(kernel: Kernel, ordinates: Ordinates, rates: Floats) -> float:
    """The relative error in the turning of sampled rates, minus the quadrature rule's own error."""
    v = ordinates.cosines
    if isinstance(kernel, PhaseFunction):
        exact = np.diff(kernel.moments(2)) * v
    else:
        fine = gauss_ordinates(512)
        try:
            exact = _turning(sampled(kernel, fine, v), fine.cosines, v)
        except (ValueError, LookupError):  # a tabulated kernel has values only at the ordinates
            return 0.0
    # Backward scattering changes the cosine by twice its size, but counts as only one collision.
    scale = max(min(np.abs(exact).max(), np.median(rates.sum(axis=0))), 1e-300)
    # A rule such as the midpoint rule has an error even for smooth kernels, whatever the rates.
    own = 5 * abs(1.5 * ordinates.weights @ v**2 - 1)
    return float(np.abs(_turning(rates, v, v) - exact).max() / scale - own)


def between_ordinates(kernel: Kernel, ordinates: Ordinates) -> Floats:
    """The rates between a slab's ordinates.

    They are the kernel's values at the ordinates. If these values miss a peak of a phase function,
    the rates are built from its moments instead.

    Warns:
        ToleranceWarning: If the values miss a peak of a kernel whose moments are not known.
    """
    rates = sampled(kernel, ordinates, ordinates.cosines)
    misfit = _misfit(kernel, ordinates, rates)
    if isinstance(kernel, PhaseFunction) and misfit > _MAX_TURNING_ERROR:
        return spectral(kernel, ordinates.cosines[None], ordinates.weights)
    if misfit > 10 * _MAX_TURNING_ERROR:
        notices.warn(
            f"{len(ordinates)} ordinates do not resolve the kernel: its rate of turning is off by "
            f"{misfit:.0%}. Use more ordinates, or give its moments to legendre_kernel.",
            ToleranceWarning,
            stacklevel=4,
        )
    return rates


def from_cosine(kernel: Kernel, ordinates: Ordinates, cosine: float) -> Floats:
    """The rates from an arbitrary cosine into a slab's ordinates.

    They are the kernel's values, unless these miss a peak of a phase function. The rates are then
    adjusted so that the first Legendre polynomials decay at the right speed. They change as little
    as possible, and no rate becomes negative. The part of a forward peak that they then leave out
    counts as not scattered.
    """
    rates = sampled(kernel, ordinates, np.array([cosine]))[:, 0]
    if not isinstance(kernel, PhaseFunction):
        return rates
    degrees = np.arange(1, min(len(ordinates) // 2, 16) + 2)
    moments, start = kernel.moments(len(degrees) + 1), eval_legendre(degrees, cosine)
    changes = eval_legendre(degrees[:, None], ordinates.cosines) - start[:, None]
    exact, turning = (moments[1:] - moments[0]) * start, moments[0] - moments[1]
    if not turning:
        return 0 * rates
    if np.abs(changes @ rates - exact)[:2].max() <= _MAX_TURNING_ERROR / 2 * turning:
        return rates
    # The unknowns multiply the positive rates. A truncated series keeps its negative ones.
    positive, negative = np.maximum(rates, 0), np.minimum(rates, 0)
    penalty = 1e4 / (turning * degrees**2)
    factors = lsq_linear(
        np.vstack([penalty[:, None] * changes * positive, np.eye(len(rates))]),
        np.append(penalty * (exact - changes @ negative), np.ones(len(rates))),
        bounds=(0, np.inf),
        method="bvls",
        tol=1e-14,
        max_iter=100 * len(rates),
    ).x
    return np.asarray(factors * positive + negative)

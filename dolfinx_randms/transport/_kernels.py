"""Scattering kernels ``k(v, v')``: the rate from direction ``v'`` into ``v``, over all azimuths."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import ellipe, eval_legendre

from .._backend import validate
from .._backend.types import Floats
from ._ordinates import Ordinates

Kernel: TypeAlias = Callable[[Floats, Floats], Floats]


def isotropic() -> Kernel:
    """Equal scattering into all directions, ``k = 1/2``."""
    return legendre_kernel([1.0])


def henyey_greenstein(g: float) -> Kernel:
    """The Henyey-Greenstein phase function with mean cosine ``g``, normalised to integrate to one.

    Its average over the azimuth is a complete elliptic integral, so it is positive for any ``g``.
    """
    g = validate.between("g", g, -1, 1)

    def kernel(v: Floats, source: Floats) -> Floats:
        a = 1 + g**2 - 2 * g * v * source
        b = 2 * abs(g) * np.sqrt((1 - v**2) * (1 - source**2))
        gap = np.maximum(a - b, (1 - abs(g)) ** 2)  # the bound is exact, and stops cancellation
        return np.asarray(
            (1 - g**2) * ellipe(2 * b / (gap + 2 * b)) / (np.pi * gap * np.sqrt(a + b))
        )

    return kernel


def paper_kernel(g: float) -> Kernel:
    """The kernel of the paper, ``(1 - g^2) / (2 (1 + g^2 + 2 g v v'))``. It is not normalised."""
    g = validate.between("g", g, -1, 1)
    return lambda v, source: (1 - g**2) / (2 * (1 + g**2 + 2 * g * v * source))


def legendre_kernel(moments: Sequence[float] | Floats) -> Kernel:
    """The series ``sum (2l + 1) / 2 c_l P_l(v) P_l(v')``.

    Args:
        moments: The ``c_l``, without the factor ``2l + 1``. The first is one for a normalised
            kernel, and the second is the mean cosine. Henyey-Greenstein has ``g**l``.
    """
    c = validate.finite("The list of Legendre moments", np.array(moments, dtype=float))
    if c.ndim != 1 or not len(c) or c[0] <= 0 or (np.abs(c[1:]) > c[0]).any():
        raise ValueError(
            "The Legendre moments must be a list whose first is positive and the largest in size. "
            f"Leave out the factors 2l + 1. Got {c}."
        )

    def kernel(v: Floats, source: Floats) -> Floats:
        terms = (
            (n + 0.5) * c[n] * eval_legendre(n, v) * eval_legendre(n, source) for n in range(len(c))
        )
        return np.asarray(sum(terms))

    return kernel


def tabulate(kernel: Kernel, ordinates: Ordinates, sources: Floats) -> Floats:
    """The rates from each of some directions into each ordinate's share of [-1, 1].

    Returns:
        An array of (ordinates, sources). A column's sum is the rate at which that direction loses
        particles. Taking the loss from this sum conserves particles exactly, and treats the part
        of a forward peak that the ordinates miss as not scattered.
    """
    if not callable(kernel):
        raise TypeError(f"kernel must be a function k(v, v'), not {kernel!r}.")
    v, source = np.meshgrid(ordinates.cosines, sources, indexing="ij")
    values = validate.finite("The kernel", np.asarray(kernel(v, source)))
    if values.shape not in ((), v.shape):
        raise ValueError(
            f"kernel(v, v') must return an array of their shape {v.shape}, not {values.shape}. "
            "A built-in kernel needs its call, as in henyey_greenstein(0.5)."
        )
    rates = np.broadcast_to(values, v.shape) * ordinates.weights[:, None]
    if (rates.sum(axis=0) < 0).any():
        raise ValueError("The kernel is negative: it would scatter at a negative rate.")
    return rates

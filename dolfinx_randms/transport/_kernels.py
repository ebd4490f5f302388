"""Scattering kernels ``k(v, v')``: the rate from direction ``v'`` into ``v``, over all azimuths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import ellipe, eval_legendre

from .._backend import validate
from .._backend.types import Floats

Kernel: TypeAlias = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class PhaseFunction:
    """A kernel that depends on the scattering angle alone, and so serves in any dimension.

    Attributes:
        average: Its ``k(v, v')`` in a slab, which a call gives too.
        moments: Gives that many of its first Legendre moments.
    """

    average: Kernel
    moments: Callable[[int], Floats]

    def __call__(self, v: Floats, source: Floats) -> Floats:
        return self.average(v, source)


def isotropic() -> Kernel:
    """Equal scattering into all directions, ``k = 1/2`` in a slab."""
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

    return PhaseFunction(kernel, lambda count: np.asarray(g ** np.arange(count)))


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
    name = "The list of Legendre moments"
    c = validate.finite(name, validate.unmasked(name, moments).astype(float))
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

    return PhaseFunction(kernel, lambda count: np.pad(c, (0, count))[:count])

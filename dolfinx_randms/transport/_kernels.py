"""Scattering kernels, which give the rate ``k(v, v')`` from the cosine ``v'`` into ``v``.

The rate covers all azimuths.
"""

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
    """A kernel that depends only on the scattering angle, and so works in the slab and the plane.

    Attributes:
        average: The slab's kernel ``k(v, v')``, which is the average over the azimuth. Calling the
            object calls this function.
        moments: A function that takes a count, and returns that many leading Legendre moments.
    """

    average: Kernel
    moments: Callable[[int], Floats]

    def __call__(self, v: Floats, source: Floats) -> Floats:
        return self.average(v, source)


def isotropic() -> Kernel:
    """Return the kernel that scatters equally into all directions, ``k = 1/2`` in a slab."""
    return legendre_kernel([1.0])


def henyey_greenstein(g: float) -> Kernel:
    """Return the normalised Henyey-Greenstein scattering kernel with the mean cosine ``g``.

    The kernel integrates to one. Its average over the azimuth is computed as a complete elliptic
    integral, and not as a truncated series, so it is positive for any ``g`` in (-1, 1).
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
    """Return the scattering kernel of the paper, which is for slabs only and is not normalised.

    It is ``k(v, v') = (1 - g^2) / (2 (1 + g^2 + 2 g v v'))``, with ``g`` in (-1, 1).
    """
    g = validate.between("g", g, -1, 1)
    return lambda v, source: (1 - g**2) / (2 * (1 + g**2 + 2 * g * v * source))


def legendre_kernel(moments: Sequence[float] | Floats) -> Kernel:
    """Return the scattering kernel that has the given Legendre moments.

    In a slab it is ``k(v, v') = sum (2l + 1) / 2 c_l P_l(v) P_l(v')``.

    Args:
        moments: The moments ``c_0, c_1, ...``, without the factor ``2l + 1``. For a normalised
            kernel, ``c_0`` is one and ``c_1`` is the mean cosine. The Henyey-Greenstein kernel has
            ``c_l = g**l``.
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

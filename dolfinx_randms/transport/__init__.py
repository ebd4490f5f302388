"""Radiative transfer in a slab and in the plane, by discrete ordinates and upwind DG."""

from ._kernels import henyey_greenstein, isotropic, legendre_kernel, paper_kernel
from ._ordinates import (
    Ordinates,
    PlaneOrdinates,
    gauss_ordinates,
    level_symmetric_ordinates,
    midpoint_ordinates,
    product_ordinates,
)
from ._plane import Balance, PlaneProblem
from ._slab import SlabProblem
from ._walls import lambertian, mirror

__all__ = [
    "Balance",
    "Ordinates",
    "PlaneOrdinates",
    "PlaneProblem",
    "SlabProblem",
    "gauss_ordinates",
    "henyey_greenstein",
    "isotropic",
    "lambertian",
    "legendre_kernel",
    "level_symmetric_ordinates",
    "midpoint_ordinates",
    "mirror",
    "paper_kernel",
    "product_ordinates",
]

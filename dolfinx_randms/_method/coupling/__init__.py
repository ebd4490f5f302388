"""The conditions between patches, and the two ways to meet them with reduced bases."""

from .galerkin import Galerkin
from .least_squares import LeastSquares

Coupling = Galerkin | LeastSquares
"""Its ``solve`` maps defects of the conditions, (count, rows), to owned coefficients."""

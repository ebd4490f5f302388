"""The interface conditions, and the two couplings that meet them: least squares and Galerkin."""

from .galerkin import Galerkin
from .least_squares import LeastSquares

Coupling = Galerkin | LeastSquares
"""Either coupling. Its ``solve`` maps defects, of shape (count, conditions), to the coefficients of
the basis functions, of shape (count, owned functions)."""

"""Coupling by Galerkin projection on the averaged basis functions."""

import numpy as np

from ..._backend.types import Floats
from ..._layout.window import Window
from ..settings import Settings
from .coarse import CoarseMatrix, CoarseSpace
from .interface import Interface
from .matrix import SHIFT, CoarseFactor, Refinement
from .options import factor_options

_PREFIX = "randms_galerkin_"
# The relative shift of the diagonal for the general factorisation. With a smaller shift, linearly
# dependent functions get coefficients whose rounding errors do not cancel.
_WIDE_SHIFT = 1e-12


def conjugates(window: Window) -> bool:
    """Whether the test functions are the complex conjugates of the basis functions.

    Test functions should approximate solutions of the transposed equations. If the matrix is real
    or symmetric, the basis functions themselves are used.
    """
    return window.dtype.kind == "c" and not window.symmetric


class Galerkin:
    """The coupling that solves ``Z^T A Z c = Z^T r``. All methods are collective.

    ``Z`` maps coefficients to the averaged solution, and ``r`` is the residual of the local
    solutions. Large bases make the columns of ``Z`` linearly dependent. A small shift of the
    diagonal keeps the factorisation regular, and a step of refinement removes the shift's effect
    from the answer.

    Attributes:
        symmetric: Whether a symmetric factorisation was accurate enough. It is tried first if the
            argument ``symmetric`` is true.
    """

    iterations = 0

    def __init__(
        self,
        interface: Interface,
        space: CoarseSpace,
        matrix: CoarseMatrix,
        settings: Settings,
        symmetric: bool,
    ) -> None:
        self.space, self._interface, self._conjugate = space, interface, conjugates(space.window)
        self._matrix = matrix
        # Rounding leaves the matrix slightly unsymmetric, which matters if it is nearly singular.
        # So a general factorisation is the fallback.
        attempts = [("symmetric", SHIFT)] * symmetric + [("general", _WIDE_SHIFT)]
        test, options = Refinement(matrix.multiply, 2e-9, 2), factor_options(settings)
        try:
            self._factor = CoarseFactor(matrix, space, attempts, test, _PREFIX, options)
        except np.linalg.LinAlgError:
            message = "The Galerkin coarse matrix is singular. Use more samples."
            raise RuntimeError(message) from None
        self.symmetric = self._factor.kind == "symmetric"

    def invert(self, loads: Floats, transpose: bool = False, refine: bool = True) -> Floats:
        """Solve with the coarse matrix for a block of owned coarse vectors.

        With ``refine=False``, the step of iterative refinement is skipped.
        """
        c = self._factor.solve(loads, transpose)
        if self._factor.steps != 1 and refine:
            c += self._factor.solve(loads - self._matrix.multiply(c, transpose), transpose)
        return c

    def solve(self, defects: Floats, together: bool = True) -> Floats:
        """Return the owned coefficients for a block of defects. ``together`` has no effect."""
        loads = self.space.traces.project(self._interface.test(defects), self._conjugate)
        return self.invert(loads)

    def transposed(self, loads: Floats) -> Floats:
        """Apply the transpose of :meth:`solve`."""
        skins = self.space.traces.combine(self.invert(loads, True), conjugate=self._conjugate)
        return self._interface.weights(skins)

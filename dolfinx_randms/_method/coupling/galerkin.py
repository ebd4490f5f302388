"""Coupling by Galerkin projection on the bases, joined by the averaging weights."""

import numpy as np

from ..._backend.types import Floats
from ..._layout.window import Window
from ..settings import Settings
from .coarse import CoarseMatrix, CoarseSpace
from .interface import Interface
from .matrix import SHIFT, CoarseFactor, Refinement
from .options import factor_options

_PREFIX = "randms_galerkin_"
# With less, dependent functions get coefficients whose rounding does not cancel.
_WIDE_SHIFT = 1e-12


def conjugates(window: Window) -> bool:
    """Whether the test functions are the conjugates of the bases, and not the bases themselves.

    They should suit the transposed equations, and in a symmetric problem the bases do.
    """
    return window.dtype.kind == "c" and not window.symmetric


class Galerkin:
    """Solves ``Z^T A Z c = Z^T r``, where ``Z`` maps coefficients to the averaged solution.

    Large bases make the columns of ``Z`` dependent. A small shift keeps the factorisation
    regular, and a step of refinement takes the shift out of the answer. All is collective.

    Attributes:
        symmetric: Whether a symmetric factor has served. It is tried if the argument says so.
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
        # Rounding leaves the matrix a little unsymmetric, which counts where it is nearly singular.
        attempts = [("symmetric", SHIFT)] * symmetric + [("general", _WIDE_SHIFT)]
        test, options = Refinement(matrix.multiply, 2e-9, 2), factor_options(settings)
        try:
            self._factor = CoarseFactor(matrix, space, attempts, test, _PREFIX, options)
        except np.linalg.LinAlgError:
            message = "The Galerkin coarse matrix is singular. Use more samples."
            raise RuntimeError(message) from None
        self.symmetric = self._factor.kind == "symmetric"

    def invert(self, loads: Floats, transpose: bool = False, low_precision: bool = False) -> Floats:
        """Solve with the coarse matrix for owned vectors. ``low_precision`` does not refine."""
        c = self._factor.solve(loads, transpose)
        if self._factor.steps != 1 and not low_precision:
            c += self._factor.solve(loads - self._matrix.multiply(c, transpose), transpose)
        return c

    def solve(self, defects: Floats, together: bool = True) -> Floats:
        """Map defects of the conditions to owned coefficients."""
        loads = self.space.traces.project(self._interface.test(defects), self._conjugate)
        return self.invert(loads)

    def transposed(self, loads: Floats) -> Floats:
        """The transpose of :meth:`solve`."""
        skins = self.space.traces.combine(self.invert(loads, True), conjugate=self._conjugate)
        return self._interface.weights(skins)

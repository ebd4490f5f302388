"""Coupling by Galerkin projection on the bases, joined by the averaging weights."""

import numpy as np

from ..._backend.types import Floats
from ..._layout.window import Window
from ..settings import Settings
from .blocks import BlockRows
from .coarse import CoarseSpace
from .interface import Interface
from .matrix import CoarseFactor
from .options import coarse_options

_PREFIX = "randms_galerkin_"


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
        symmetric: Whether a symmetric factor has served. It is tried only if the argument says so.
    """

    iterations = 0

    def __init__(
        self,
        interface: Interface,
        space: CoarseSpace,
        blocks: BlockRows,
        settings: Settings,
        symmetric: bool,
    ) -> None:
        self.space, self._interface, self._conjugate = space, interface, conjugates(space.window)
        self.symmetric = symmetric
        if not space.size:
            return
        rows = blocks.assemble(space)
        options = coarse_options(settings, least_squares=False)
        self._halo, self._blocks = blocks.as_operator(space)
        # Rounding leaves the matrix a little unsymmetric, which counts where it is nearly singular.
        for self.symmetric in (True, False) if symmetric else (False,):
            try:
                self._factor = CoarseFactor(
                    rows, space, "symmetric" * self.symmetric, 1e-14, _PREFIX, options
                )
            except np.linalg.LinAlgError:
                if self.symmetric:
                    continue
                message = "The Galerkin coarse matrix is singular. Use more samples."
                raise RuntimeError(message) from None
            steps = self._factor.steps_to_reach(2e-9, self.multiply)
            if steps in (1, 2):
                break
        self._refine = steps != 1

    def multiply(self, coefficients: Floats, transpose: bool = False) -> Floats:
        """The product of the coarse matrix with a block of owned vectors."""
        if not self.space.size:
            return coefficients
        if transpose:
            return self._halo.reduce(self._blocks.combine(coefficients))
        return self._blocks.project(self._halo.gather(coefficients))

    def invert(self, loads: Floats, transpose: bool = False) -> Floats:
        """Solve with the coarse matrix for a block of owned vectors."""
        if not self.space.size:
            return loads
        c = self._factor.solve(loads, transpose)
        if self._refine:
            c += self._factor.solve(loads - self.multiply(c, transpose), transpose)
        return c

    def solve(self, defects: Floats, together: bool = True) -> Floats:
        """Map defects of the conditions to owned coefficients."""
        return self.invert(
            self.space.traces.project(self._interface.test(defects), self._conjugate)
        )

    def transposed(self, loads: Floats) -> Floats:
        """The transpose of :meth:`solve`."""
        skins = self.space.traces.combine(self.invert(loads, True), conjugate=self._conjugate)
        return self._interface.weights(skins)

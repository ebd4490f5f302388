"""The fields of many loads, a block at a time, for the gradient of a survey."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._backend.parallel import ratio
from .._backend.types import Floats
from .._method.constants import BLOCK, CONTRACTION
from .._method.model import Model
from .rounds import mixtures

_MOST_CYCLES = 40


class Fields:
    """Solves for mixtures of loads by repeated cycles. All is collective.

    The mixtures must be alike, as random ones are. The first block then tells how many cycles
    the others need.

    Attributes:
        converged: Whether the first block met the tolerance.
    """

    def __init__(self, model: Model, columns: sp.csr_matrix, transpose: bool) -> None:
        self._model, self._columns, self._transpose = model, columns, transpose
        self._cycles, self.converged = 0 if model.settings.tol else 1, True

    def _correction(self, b: Floats, x: Floats) -> Floats:
        cycle = self._model.cycle
        residual = cycle.multiply(x, self._transpose)
        return cycle.galerkin(np.subtract(b, residual, out=residual), self._transpose, residual)

    def _solve(self, b: Floats) -> Floats:
        probes, x = self._model.probes, self._model.cycle.galerkin(b, self._transpose)
        if self._cycles:
            for _ in range(1, self._cycles):
                x += self._correction(b, x)
            return x
        aim = 10 * (self._model.settings.tol or 0) * (1 - CONTRACTION)
        for self._cycles in range(1, _MOST_CYCLES):
            x += (z := self._correction(b, x))
            sizes = (np.linalg.norm(each, axis=0) for each in (probes.norms(z), probes.sizes(x)))
            if (ratio(*sizes) <= aim).all():
                return x
        self.converged = False
        return x

    def blocks(self, mixing: Floats) -> Iterator[Floats]:
        """The field for each row of ``mixing``, as blocks of owned vectors."""
        window = self._model.window
        for first in range(0, len(mixing), BLOCK):
            rows = mixing[first : first + BLOCK]
            b = np.zeros((len(rows), self._columns.shape[0]), window.dtype)
            yield window.system.project(self._solve(mixtures(self._columns, rows, b)))

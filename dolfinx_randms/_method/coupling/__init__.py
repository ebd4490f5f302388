"""The conditions between patches, and the two ways to meet them with reduced bases."""

from typing import Protocol

from ..._backend.types import Floats
from .coarse import CoarseSpace
from .inlets import Defects


class Coupling(Protocol):
    """Chooses the coefficients of the functions in a coarse space."""

    space: CoarseSpace
    iterations: int

    def solve(self, defects: Defects) -> Floats:
        """Map defects of the conditions to owned coefficients. Collective."""

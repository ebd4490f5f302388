"""The conditions between patches, and the two ways to meet them with reduced bases."""

from typing import Protocol

from ..._backend.types import Floats
from .coarse import CoarseSpace


class Coupling(Protocol):
    """Chooses the coefficients of the functions in a coarse space."""

    space: CoarseSpace
    iterations: int

    def solve(self, defects: Floats, together: bool = True) -> Floats:
        """Map defects of the conditions, (count, rows), to owned coefficients. Collective.

        ``together`` lets the vectors share their work, and keeps the map exactly linear.
        """

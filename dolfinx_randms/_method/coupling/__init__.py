"""The conditions between patches, and the two ways to meet them with reduced bases."""

from collections.abc import Set
from typing import Protocol

from ..._backend.types import Floats
from .coarse import CoarseSpace


class Coupling(Protocol):
    """Chooses the coefficients of all local bases. Both methods are collective."""

    iterations: int

    def update(self, space: CoarseSpace, changed: Set[int]) -> None:
        """Take new bases. Only the patches in ``changed`` differ from the last call."""

    def solve(self, defects: Floats) -> Floats:
        """Map defects of the conditions, (rows, count), to owned coefficients, (count, size)."""

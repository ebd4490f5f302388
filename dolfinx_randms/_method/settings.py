"""What the user asks of the method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backend.types import Floats

SAMPLERS = ("smooth", "white", "full")
COUPLINGS = ("lsqr", "galerkin", "paper")
DEFAULT_TOL = 1e-4


@dataclass(frozen=True)
class Settings:
    """The user's choices. At most one of ``samples`` and ``tol`` is set.

    ``petsc_options`` are for the coupling, and ``local_options`` for each patch's KSP.
    """

    samples: int | None
    tol: float | None
    sampler: str
    coupling: str
    seed: int
    flux_tol: float = math.inf
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    petsc_options_prefix: str = "randms_"
    progress: bool = True
    local_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def tolerances(self) -> Floats:
        """Those for values and for fluxes. Errors and sizes come in such pairs throughout."""
        return np.array([self.tol or math.inf, self.flux_tol])

    @property
    def kinds(self) -> int:
        """How many of those count: none, that for values, or both."""
        return int(np.isfinite(self.tolerances).sum())

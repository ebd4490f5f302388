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
    ``fields`` counts the fields of the space. Several fields have no ``flux_tol``.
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
    fields: int = 1

    @property
    def tolerances(self) -> Floats:
        """The tolerance of each *kind* of error: of the values and the flux, or of each field.

        Errors and sizes have an entry for each kind along their last axis.
        """
        tol = self.tol or math.inf
        return np.full(self.fields, tol) if self.fields > 1 else np.array([tol, self.flux_tol])

    @property
    def kinds(self) -> int:
        """How many kinds are checked. They are the leading ones."""
        return int(np.isfinite(self.tolerances).sum())

    @property
    def checks_flux(self) -> bool:
        """Whether the second kind is the flux, and is checked."""
        return self.fields == 1 and self.kinds > 1

    def over_fields(self, numbers: Floats, join: np.ufunc = np.maximum) -> Floats:
        """Turn numbers for each kind into two: one for all the fields, and one for any flux."""
        if self.fields == 1:
            return numbers
        return np.stack([join.reduce(numbers, axis=-1), np.zeros(numbers.shape[:-1])], axis=-1)

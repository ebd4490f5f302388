"""The user's settings, in the form that the core reads."""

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
    """The user's settings. At most one of ``samples`` and ``tol`` is set.

    ``petsc_options`` go to the solver of the coupling, and ``local_options`` go to each patch's
    KSP. ``fields`` is the number of fields in the function space. A space with several fields has
    no ``flux_tol``.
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
        """The tolerance for each *kind* of error, which is infinite if that kind is not checked.

        With one field, the kinds are the values and the flux. With several fields, each field is a
        kind. Arrays of errors and of sizes have one entry for each kind along their last axis.
        """
        tol = self.tol or math.inf
        return np.full(self.fields, tol) if self.fields > 1 else np.array([tol, self.flux_tol])

    @property
    def kinds(self) -> int:
        """The number of kinds that are checked. They come first in ``tolerances``."""
        return int(np.isfinite(self.tolerances).sum())

    @property
    def checks_flux(self) -> bool:
        """Whether the error of the flux is checked. The flux is then the second kind."""
        return self.fields == 1 and self.kinds > 1

    def over_fields(self, numbers: Floats, join: np.ufunc = np.maximum) -> Floats:
        """Reduce an array of shape (..., kinds) to (..., 2), for all fields and for the flux.

        With one field, the array has that form already. With several fields, ``join`` combines
        their entries, and the entry for the flux is zero.
        """
        if self.fields == 1:
            return numbers
        return np.stack([join.reduce(numbers, axis=-1), np.zeros(numbers.shape[:-1])], axis=-1)

"""Checking a constructor's arguments, and turning them into ``Settings``."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

from .._backend import notices, validate
from .._method.coupling.options import check_options, is_for_any_factor
from .._method.offline.solutions import EPSILON
from .._method.settings import COUPLINGS, DEFAULT_TOL, SAMPLERS, Settings
from .report import ToleranceWarning

# The arguments that a basis file records, each with its check.
_RECORDED: dict[str, Callable[[str, Any], Any]] = {
    "samples": partial(validate.integer, minimum=1),
    "tol": partial(validate.between, low=0, high=1),
    "sampler": partial(validate.choice, choices=SAMPLERS),
    "coupling": partial(validate.choice, choices=COUPLINGS),
    "seed": partial(validate.integer, minimum=0),
}
_DEFAULTS = {"samples": None, "tol": None, "sampler": "smooth", "coupling": "lsqr", "seed": 0}
_OTHERS = "patches", "basis", "petsc_options", "petsc_options_prefix", "progress", "lazy"
_SHOWN: dict[Any, Any] = {}  # Python's record of the warnings that it has printed


def shared_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a constructor's arguments the ones that all fronts pass on to the core."""
    return {name: arguments.get(name) for name in (*_RECORDED, *_OTHERS, "flux_tol")}


def resolve(given: Mapping[str, Any], saved: Mapping[str, Any] | None, ranks: int) -> Settings:
    """Check the arguments, and fill in missing ones from a basis file's header or the defaults."""
    samples, tol, sampler = given["samples"], given["tol"], given["sampler"]
    if samples is not None and tol is not None:
        raise ValueError(f"Give samples or tol, not both (samples={samples}, tol={tol}).")
    values = {n: check(n, given[n]) for n, check in _RECORDED.items() if given[n] is not None}
    if saved is not None:
        values = _saved_settings(values, saved) | values
    elif samples is None and (sampler != "full" or given["flux_tol"] not in (None, math.inf)):
        values.setdefault("tol", DEFAULT_TOL)
    values = _DEFAULTS | values
    if values["coupling"] == "paper" and values["tol"]:
        raise ValueError("coupling='paper' has no error control. Give samples, or sampler='full'.")
    prefix = given["petsc_options_prefix"]
    if prefix == "":
        raise ValueError("petsc_options_prefix cannot be empty.")
    options = dict(given["petsc_options"] or {})
    local = {k.removeprefix("local_"): options.pop(k) for k in [*options] if k.startswith("local_")}
    settings = Settings(
        **values,
        flux_tol=_flux_tol(given, values["tol"], saved),
        petsc_options=_coupling_options(options, values["coupling"]),
        petsc_options_prefix=prefix or "randms_",
        progress=given["progress"],
        local_options=local,
    )
    check_options(settings, ranks)
    return settings


def _flux_tol(
    given: Mapping[str, Any], tol: float | None, saved: Mapping[str, Any] | None
) -> float:
    flux_tol = given["flux_tol"]
    if flux_tol is None:
        if saved and given["tol"] is None and "flux_tol" in saved:
            return float(saved["flux_tol"])
        return 10 * tol if tol else math.inf
    if flux_tol == math.inf:
        return math.inf
    flux_tol = validate.between("flux_tol", flux_tol, 0, math.inf)
    if not tol:
        raise ValueError(
            f"flux_tol={flux_tol:g} cannot be kept with a fixed number of samples, where no error "
            "is checked. Leave out flux_tol= or samples=."
        )
    return flux_tol


def refuse_flux_tol(given: float | None) -> None:
    """Refuse an explicit, finite ``flux_tol``. Call this if the form has no flux."""
    if given not in (None, math.inf):
        raise NotImplementedError(
            f"flux_tol={given:g} cannot be checked. Only a form on one field of Lagrange elements "
            "has a flux. It has none if it is a shape derivative, or has derivatives of its test "
            "function at vertices, on ridges or on the facets of prisms. Leave out flux_tol=, and "
            "tighten tol= instead."
        )


def warn_if_below_epsilon(settings: Settings) -> None:
    """Warn at construction if a tolerance is below the machine epsilon of double precision."""
    for name, value in (("tol", settings.tol or math.inf), ("flux_tol", settings.flux_tol)):
        if value < EPSILON:
            message = f"{name}={value:g} cannot be met: double precision ends at {EPSILON:.1e}."
            notices.warn(message, ToleranceWarning, stacklevel=4)
            return


def _saved_settings(values: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """Read a basis file's settings, and refuse the user's ``values`` if they conflict.

    The user may change the value of a tolerance, and switch between ``"lsqr"`` and ``"galerkin"``.
    """
    stored = {
        "samples": int(saved["samples"]) or None,
        "tol": float(saved["tol"]) or None,
        "sampler": str(saved["sampler"]),
        "coupling": str(saved["coupling"]),
        "seed": int(saved["seed"]),
    }
    for name, value in values.items():
        free = (name == "tol" and stored["tol"]) or (
            name == "coupling" and "paper" not in (value, stored["coupling"])
        )
        if value != stored[name] and not free:
            raise ValueError(
                f"The basis file was saved with {name}={stored[name]!r}, not {value!r}. "
                f"Leave out {name}= or basis=."
            )
    return stored


def _coupling_options(options: Mapping[str, Any], coupling: str) -> dict[str, Any]:
    """The PETSc options for the coupling, or none if they are meant for a solver that is unused."""
    for_fine_system = options.get("ksp_type", "lsqr") not in ("lsqr", "cgls") or (
        options.get("pc_type")
        in ("gamg", "hypre", "ml", "mg", "asm", "bddc", "hpddm", "fieldsplit")
    )
    for_factors = all(map(is_for_any_factor, options))
    if for_fine_system or (coupling == "galerkin" and not for_factors):
        _note_ignored_options()
        return {}
    return dict(options)


def _note_ignored_options() -> None:
    """Warn in one line, without the caller's source, and by default on the first rank alone."""
    message = "petsc_options are ignored; tol= sets the accuracy."
    if MPI.COMM_WORLD.rank:
        warnings.filterwarnings("ignore", message, append=True)  # the user's filters come first
    with notices.ensure_shown():
        warnings.warn_explicit(message, UserWarning, "dolfinx_randms", 0, registry=_SHOWN)

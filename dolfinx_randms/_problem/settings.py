"""From a user's arguments to checked settings."""

import warnings
from collections.abc import Mapping
from typing import Any

from .._backend import validate
from .._layout.system import COUPLINGS, DEFAULT_TOL, SAMPLERS, Settings

_SHARED = (
    "patches",
    "samples",
    "tol",
    "sampler",
    "coupling",
    "seed",
    "basis",
    "petsc_options",
    "petsc_options_prefix",
    "progress",
)


def shared_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a constructor's arguments those that every equation takes."""
    return {name: arguments[name] for name in _SHARED}


def resolve(given: Mapping[str, Any], saved: Mapping[str, Any] | None) -> Settings:
    """Check the arguments, and fill those left out from a basis file's header or the defaults."""
    samples, tol, sampler, coupling, seed = (
        given[name] for name in ("samples", "tol", "sampler", "coupling", "seed")
    )
    if samples is not None and tol is not None:
        raise ValueError(f"Give samples or tol, not both (samples={samples}, tol={tol}).")
    values: dict[str, Any] = {
        "samples": None if samples is None else validate.integer("samples", samples, 1),
        "tol": None if tol is None else validate.between("tol", tol, 0, 1),
        "sampler": None if sampler is None else validate.choice("sampler", sampler, SAMPLERS),
        "coupling": None if coupling is None else validate.choice("coupling", coupling, COUPLINGS),
        "seed": None if seed is None else validate.integer("seed", seed, 0),
    }
    defaults: dict[str, Any] = {"sampler": "smooth", "coupling": "lsqr", "seed": 0}
    if saved is not None:
        defaults = _saved_settings(values, saved)
    elif samples is None and sampler != "full":
        defaults["tol"] = DEFAULT_TOL
    values = {
        name: defaults.get(name) if value is None else value for name, value in values.items()
    }
    if values["coupling"] == "paper" and values["tol"]:
        raise ValueError("coupling='paper' has no error control. Give samples, or sampler='full'.")
    prefix = given["petsc_options_prefix"]
    if prefix == "":
        raise ValueError("petsc_options_prefix cannot be empty.")
    options = _coupling_options(given["petsc_options"] or {}, values["coupling"])
    return Settings(
        **values,
        petsc_options=options,
        petsc_options_prefix=prefix or "randms_",
        progress=given["progress"],
    )


def _saved_settings(values: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """A file's settings. Only the coupling, and the value of a tolerance, may be overridden."""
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
        if value is not None and value != stored[name] and not free:
            raise ValueError(
                f"The basis file was saved with {name}={stored[name]!r}, not {value!r}. "
                f"Leave out {name}= or basis=."
            )
    return stored


def _coupling_options(options: Mapping[str, Any], coupling: str) -> dict[str, Any]:
    """The PETSc options, unless they were written for a solver that is not there."""
    for_fine_system = options.get("ksp_type", "lsqr") not in ("lsqr", "cgls") or (
        options.get("pc_type")
        in ("gamg", "hypre", "ml", "mg", "asm", "bddc", "hpddm", "fieldsplit")
    )
    if options and (for_fine_system or coupling == "galerkin"):
        warnings.warn(
            f"petsc_options={dict(options)} are ignored. Here they configure the least-squares "
            "coupling (ksp_type 'lsqr' or 'cgls'), not a solver for the fine system. "
            "Set the accuracy with tol= or solve(rtol=...).",
            stacklevel=6,
        )
        return {}
    return dict(options)

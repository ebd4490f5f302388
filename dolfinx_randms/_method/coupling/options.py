"""The PETSc options that reach the coarse solvers and the patches' solvers."""

from typing import Any

from petsc4py import PETSc

from ..._backend import direct, validate
from ..settings import Settings

# The preconditioners that need only the normal matrix, and that are definite, as LSQR requires.
_PRECONDITIONERS = ("cholesky", "lu", "icc", "ilu", "bjacobi", "sor", "jacobi", "none")
# With the value n, one rank in n holds the coarse factors. The name comes from PETSc's PCTELESCOPE.
REDUCTION = "pc_telescope_reduction_factor"
_ONE_RANK = ("icc", "ilu")


def user_options(settings: Settings) -> dict[str, Any]:
    """Return ``petsc_options``, updated with the prefixed options in PETSc's global database."""
    prefix, given = settings.petsc_options_prefix, dict(settings.petsc_options)
    for key, value in PETSc.Options().getAll().items():
        if key.startswith(tuple(prefix + kind for kind in ("ksp_", "pc_", "sub_", "mat_"))):
            given[key.removeprefix(prefix)] = value
    return given


def local_options(settings: Settings) -> dict[str, Any]:
    """Return the options for each patch's KSP, without their prefix.

    They come from the settings and from PETSc's global database, which takes precedence.
    """
    prefix, given = settings.petsc_options_prefix + "local_", dict(settings.local_options)
    listed = PETSc.Options().getAll().items()
    return given | {k.removeprefix(prefix): v or None for k, v in listed if k.startswith(prefix)}


def is_for_any_factor(key: str) -> bool:
    """Whether an option only tunes the coarse factorisations, and leaves them exact."""
    return key.startswith("mat_mumps_") or key == REDUCTION


def affects_lsqr(key: str) -> bool:
    """Whether an option may change how LSQR converges. Monitors and viewers do not."""
    only_monitors = key.startswith("ksp_") and any(
        w in key for w in ("monitor", "view", "converged_r")
    )
    return not (only_monitors or is_for_any_factor(key))


def factor_options(settings: Settings) -> dict[str, Any]:
    """Return the user's options that apply to a coarse factorisation that must be exact."""
    return {key: value for key, value in user_options(settings).items() if is_for_any_factor(key)}


def check_options(settings: Settings, ranks: int) -> None:
    """Refuse options that cannot take effect. Not collective."""
    options = user_options(settings)
    kind = options.get("pc_type", "cholesky")
    validate.choice("pc_type in petsc_options", kind, _PRECONDITIONERS)
    step = options.get(REDUCTION, 1)
    step = validate.integer(REDUCTION, int(step) if str(step).isdigit() else step, 1)
    if kind in _ONE_RANK and ranks > step:
        raise ValueError(
            f"PETSc supports pc_type={kind!r} on one rank only. In petsc_options, use 'bjacobi', "
            "or leave pc_type out."
        )
    package = options.get("pc_factor_mat_solver_type", "mumps")
    for key in options:
        if key.startswith("mat_mumps_") or (key, package) == ("pc_factor_mat_solver_type", "mumps"):
            if not direct.has_mumps():
                raise ValueError(
                    f"petsc_options has {key}, but this PETSc was built without MUMPS."
                )
            if kind not in ("cholesky", "lu") or package != "mumps":
                raise ValueError(
                    f"petsc_options has {key}, but its other options choose a preconditioner that "
                    "is not MUMPS. Leave out one or the other."
                )

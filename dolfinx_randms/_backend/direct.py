"""Factorisations of distributed matrices by PETSc: with MUMPS, or on a copy for each rank."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

from .linalg import as_type, map_block, map_rows, signature
from .parallel import anywhere
from .types import Floats

# MUMPS's extra workspace for pivoting, in per cent. Pages that it never touches cost no memory.
_EXTRA_WORKSPACE = "mat_mumps_icntl_14"
# MUMPS's INFOG(1) when its own workspace is too small, and when an allocation is refused.
_WORKSPACE_ERRORS, _ALLOCATION_ERRORS = (-8, -9, -11, -14, -15, -17, -20), (-5, -7, -13, -19)
# PETSc's symmetric factorisations do not conjugate, so a Hermitian matrix needs the unsymmetric
# factorisation of the same kind.
_UNSYMMETRIC = {"cholesky": "lu", "icc": "ilu"}


def has_mumps() -> bool:
    """Whether PETSc was built with MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


@contextmanager
def database(
    prefix: str, defaults: Mapping[str, Any], forced: Mapping[str, Any] | None = None
) -> Iterator[PETSc.Options]:
    """Put options into PETSc's database for the duration of a ``with`` block.

    Options that are already set, as on the command line, override ``defaults`` but not ``forced``.
    """
    options = PETSc.Options(prefix)
    changes = {key: value for key, value in defaults.items() if key not in options}
    changes.update(forced or {})
    before = {key: options.getString(key) for key in changes if key in options}

    def restore() -> None:
        for key in changes:
            del options[key]
        for key, value in before.items():
            options[key] = value or None

    try:
        for key, value in changes.items():
            options[key] = value
        yield options
        restore()
    except BaseException:  # an interrupt may also strike during the call of restore() above
        restore()
        raise


def _defaults(symmetric: bool, dissect: bool, kind: str | None) -> dict[str, Any]:
    exact = "cholesky" if symmetric else "lu"
    if kind not in (None, "cholesky", "lu"):
        # LSQR needs a definite preconditioner, and an incomplete LU factor needs a shift for that.
        shift = {"pc_factor_shift_type": "positive_definite"} if kind == "ilu" else {}
        return {"sub_pc_type": exact} if kind == "bjacobi" else shift
    if not has_mumps():
        return {"pc_type": "redundant", "redundant_pc_type": "lu"}
    return {
        "pc_type": exact,
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 7 if dissect else 2,
        _EXTRA_WORKSPACE: 100,
    }


def _mumps_status(pc: PETSc.PC) -> tuple[int, int]:
    """MUMPS's error code and its extra workspace in per cent, or zeros for another solver."""
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return 0, 0
    factor = pc.getFactorMatrix()
    status = factor.getMumpsInfog(1), factor.getMumpsIcntl(14)
    factor.destroy()
    return status


def factorise(
    A: PETSc.Mat,
    symmetric: bool,
    dissect: bool = False,
    prefix: str = "randms_direct_",
    options: Mapping[str, Any] | None = None,
) -> PETSc.PC:
    """Set up a preconditioner, which is a factorisation unless ``options`` differ. Collective.

    Args:
        A: The matrix.
        symmetric: Whether the matrix is symmetric, so that only its upper triangle is read.
        dissect: Whether nested dissection is worth its set-up, as on large 3D meshes. Otherwise
            the ordering is approximate minimum fill.
        prefix: The prefix of the options in PETSc's database.
        options: PETSc options, without the prefix.

    Raises:
        MemoryError: If MUMPS runs out of memory, even with more workspace.
        numpy.linalg.LinAlgError: If the matrix is singular.
    """
    options, forced = dict(options or {}), dict[str, Any]()
    for key, value in list(options.items()):
        if key.endswith("pc_type") and value in _UNSYMMETRIC and not symmetric:
            options[key] = forced[key] = _UNSYMMETRIC[value]
            if value == "icc":  # ICC shifts itself to stay definite, but ILU must be told to
                options.setdefault(key.replace("type", "factor_shift_type"), "positive_definite")
    defaults = _defaults(symmetric, dissect, options.get("pc_type"))
    if not has_mumps() and options.get("pc_type") in ("cholesky", "lu"):
        options = options if "pc_factor_mat_solver_type" in options else {}
    for _ in range(4):
        pc = PETSc.PC().create(A.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(A)
        with database(prefix, defaults | options, forced):
            pc.setFromOptions()
            try:
                pc.setUp()
                pc.setUpOnBlocks()
            except PETSc.Error:
                if _mumps_status(pc)[0] >= 0:
                    raise
        code, percent = _mumps_status(pc)
        if code >= 0 and not anywhere(A.comm.tompi4py(), pc.getFailedReason()):
            return pc
        pc.destroy()
        if code not in _WORKSPACE_ERRORS:
            break
        forced[_EXTRA_WORKSPACE] = max(4 * percent, 100)
    if code in _WORKSPACE_ERRORS + _ALLOCATION_ERRORS:
        raise MemoryError(
            f"MUMPS ran out of memory (error {code}) on a matrix of {A.getSize()[0]:,} unknowns, "
            f"with {percent}% of extra workspace. Use more ranks or a larger machine."
        )
    raise np.linalg.LinAlgError(f"The factorisation broke down{f' (error {code})' * (code < 0)}.")


def solve_block(pc: PETSc.PC, vectors: Floats, transpose: bool = False) -> Floats:
    """Solve for a block of vectors with a factorisation. Collective on the ranks of ``pc``."""
    if len(vectors) == 1 or transpose:
        result = map_rows(pc.applyTranspose if transpose else pc.apply, vectors, pc.comm)
    else:
        result = map_block(pc.matApply, vectors, pc.comm)
    return as_type(result, vectors.dtype)


def solve_direct(A: PETSc.Mat, vectors: Floats, dissect: bool = False) -> Floats:
    """Factorise a distributed matrix, and solve once. Collective."""
    try:
        pc = factorise(A, signature(A).symmetric, dissect)
    except np.linalg.LinAlgError as error:
        raise RuntimeError(f"The matrix is singular to double precision. {error}") from None
    try:
        return solve_block(pc, vectors)
    finally:
        pc.destroy()

"""Computing on one patch of a problem, for the studies in ``analysis`` and ``baselines``."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from .._backend import resources
from .._backend.parallel import collective
from .._backend.types import Floats
from .._method.offline.local import LocalProblem
from .base import Problem

T = TypeVar("T")


def on_patch(
    problem: Problem, patch: int, buffered: bool, compute: Callable[[LocalProblem], T]
) -> T:
    """Run ``compute`` on the rank that works on the patch, and give all ranks the result."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a MultiscaleProblem or a SlabProblem, not {type(problem).__name__}."
        )
    problem.patches.cells(patch)  # refuses a patch that does not exist
    with resources.one_thread():
        problem._refresh()
        solver, result = problem._solver, None
        with collective(solver.comm):
            if patch in solver.locals:
                result = compute(LocalProblem(solver.window, patch, buffered))
    return solver.comm.bcast(result, root=int(solver.patches._ranks[patch]))


def as_columns(local: LocalProblem, functions: Floats) -> Floats:
    """Turn a block of functions on a patch into columns, with the dofs in canonical order."""
    return functions[:, local.window.canonical_order(local.dofs)].T


def deltas(local: LocalProblem) -> Floats:
    """Every delta on the boundary, if the machine has room for their extensions."""
    size = len(local.boundary)
    needed = 32 * size * (len(local.unknowns) + size)
    resources.require_memory(MPI.COMM_SELF, needed, "The Green's matrix", "Use a smaller patch.")
    return np.eye(size)

"""Computing on one patch of a problem, for the studies in ``analysis`` and ``baselines``."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from .._backend import resources
from .._backend.parallel import collective
from .._backend.types import Floats
from .._layout.local import LocalProblem
from .._method.model import Model
from .base import Problem, current_model

T = TypeVar("T")


def model_of(problem: Problem) -> Model:
    """Check that the user has passed a problem, and return its updated model. Collective."""
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a MultiscaleProblem, a SlabProblem or a PlaneProblem, "
            f"not {type(problem).__name__}."
        )
    with resources.one_thread():
        return current_model(problem)


def on_patch(
    problem: Problem, patch: int, buffered: bool, compute: Callable[[LocalProblem], T]
) -> T:
    """Run ``compute`` on the rank that works on the patch, and give all ranks the result."""
    window, result = model_of(problem).window, None
    problem.patches.cells(patch)  # refuses a patch that does not exist
    with resources.one_thread(), collective(window.comm):
        if patch in window.patch_dofs:
            result = compute(LocalProblem(window, patch, buffered))
    return window.comm.bcast(result, root=int(window.layout.ranks[patch]))


def as_columns(local: LocalProblem, functions: Floats) -> Floats:
    """Turn a block of functions on a patch into columns, with the dofs in canonical order."""
    return functions[:, local.window.canonical_order(local.patch.dofs)].T


def deltas(local: LocalProblem) -> Floats:
    """The unit vectors on a patch's boundary, after a check that their solutions fit in memory."""
    size = len(local.boundary)
    needed = 32 * size * (len(local.patch.unknowns) + size)
    resources.require_memory(MPI.COMM_SELF, needed, "The Green's matrix", "Use a smaller patch.")
    return np.eye(size)

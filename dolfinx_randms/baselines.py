"""The local bases of MsFEM and GMsFEM, for comparison with the sampled bases.

Each basis is a matrix with one column for each function. Its rows are ordered as in
:mod:`dolfinx_randms.analysis`, so you can pass it to ``analysis.projection_error``.
"""

from itertools import product
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ._backend import linalg, resources, validate
from ._backend.factor import Factor
from ._backend.types import Floats
from ._elliptic.problem import MultiscaleProblem
from ._layout.local import LocalProblem
from ._layout.solver import LocalSolver
from ._problem.inspection import as_columns, deltas, model_of, on_patch

__all__ = ["gmsfem_basis", "msfem_basis"]


def _scalar_space(problem: MultiscaleProblem) -> fem.FunctionSpace:
    if isinstance(problem, MultiscaleProblem):
        V = problem.u.function_space
        if not V.value_shape and not V.ufl_element().discontinuous:
            return V
    raise NotImplementedError(
        "MsFEM and GMsFEM need an elliptic problem on a continuous scalar space."
    )


def msfem_basis(problem: MultiscaleProblem, patch: int) -> Floats:
    """Compute the MsFEM basis (Hou and Wu, 1997) of one patch. Collective.

    The basis has one local solution for each corner of the patch's bounding box. Its boundary data
    is the multilinear function that is one at this corner and zero at the others. There is no
    oversampling.

    Args:
        problem: An elliptic problem on a continuous scalar space.
        patch: The index of the patch, counted from zero.

    Returns:
        The basis, with shape (patch dofs, corners).
    """
    dim = _scalar_space(problem).mesh.geometry.dim

    def compute(local: LocalProblem) -> Floats:
        window = local.window
        box = window.points[:dim, np.append(local.patch.dofs, window.patch_dofs[patch].fixed)]
        t = (window.points[:dim, local.boundary] - box.min(axis=1, keepdims=True)) / np.ptp(
            box, axis=1, keepdims=True
        )
        hats = np.array(
            [np.prod(corner, axis=0) for corner in product(*zip(1 - t, t, strict=True))]
        )
        return as_columns(local, LocalSolver(local).extend(hats))

    return on_patch(problem, patch, False, compute)


def gmsfem_basis(
    problem: MultiscaleProblem,
    patch: int,
    medium: Any,
    count: int,
    buffered: bool = True,
    timings: dict[str, float] | None = None,
) -> Floats:
    """Compute the GMsFEM basis (Efendiev, Galvis and Hou, 2013) of one patch. Collective.

    The equation is ``-div(medium grad u) = 0``. It has one local solution, or snapshot, for each
    boundary dof, with data that is one at this dof and zero at the others. The eigenproblem
    ``(medium grad u, grad v) = lambda (medium u, v)`` is solved in the span of the snapshots, and
    the eigenfunctions with the lowest ``lambda`` are the basis.

    Args:
        problem: A real diffusion problem on a continuous scalar space.
        patch: The index of the patch, counted from zero.
        medium: The problem's scalar coefficient.
        count: The number of basis functions.
        buffered: Whether the snapshots and the eigenproblem are computed on the patch with its
            buffer (oversampling), and not on the patch alone.
        timings: A dict that receives the seconds of each stage: ``"snapshots"``, ``"ensemble"``
            (projecting the two matrices onto the snapshots) and ``"spectral"`` (the eigenproblem).

    Returns:
        The basis, with shape (patch dofs, count).
    """
    V = _scalar_space(problem)
    validate.integer("count", count, 1)
    if model_of(problem).window.dtype.kind == "c":
        raise NotImplementedError("GMsFEM's eigenproblem needs a real medium.")
    inside = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    inside.x.array[inside.function_space.dofmap.list[problem.patches.cells(patch, buffered)]] = 1
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    window = linalg.index_set(model_of(problem).window.halo.indices)
    matrices: list[sp.csr_matrix] = []
    for integrand in (ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.inner(u, v)):
        A = dolfinx.fem.petsc.assemble_matrix(fem.form(inside * medium * integrand * ufl.dx))
        A.assemble()
        matrices.append(linalg.to_scipy(A.createSubMatrices(window)[0]))
        A.destroy()

    def compute(local: LocalProblem) -> tuple[Floats, dict[str, float]]:
        seconds: dict[str, float] = {}
        dofs, size = np.append(local.patch.unknowns, local.boundary), len(local.patch.unknowns)
        if count > len(local.boundary):
            raise ValueError(
                f"count is {count}, but patch {patch} has only {len(local.boundary)} snapshots."
            )
        stiffness, mass = (matrix[dofs][:, dofs].sorted_indices() for matrix in matrices)
        with resources.stage("snapshots", seconds):
            data = deltas(local)
            interior = -stiffness[:size, size:].T.toarray()
            if size:
                points = local.window.points[:, dofs[:size]]
                interior = Factor(stiffness[:size, :size], points, True).solve(interior)
            snapshots = np.hstack([interior, data])
        with resources.stage("ensemble", seconds):
            pencil = [snapshots @ (matrix @ snapshots.T) for matrix in (stiffness, mass)]
        with resources.stage("spectral", seconds):
            functions = scipy.linalg.eigh(*pencil, subset_by_index=(0, count - 1))[1].T @ snapshots
        with local.window.numbering(dofs) as position:
            return as_columns(local, functions[:, position[local.patch.dofs]]), seconds

    basis, seconds = on_patch(problem, patch, buffered, compute)
    if timings is not None:
        timings.update(seconds)
    return basis

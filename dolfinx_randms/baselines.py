"""The local bases of MsFEM and GMsFEM, in the layout of :mod:`dolfinx_randms.analysis`."""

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
    """MsFEM (Hou and Wu, 1997): a solution for each corner's multilinear boundary data. Collective.

    The corners are those of the patch's bounding box. There is no oversampling.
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
    """GMsFEM (Efendiev, Galvis and Hou, 2013) for ``-div(medium grad u)``. Collective.

    The snapshots extend every delta on the boundary. Within their span, the basis is the
    eigenfunctions of ``(medium grad u, grad v) = lambda (medium u, v)`` with the lowest ``lambda``.

    Args:
        problem: A diffusion problem.
        patch: The number of the patch, from zero.
        medium: The problem's scalar coefficient.
        count: The number of basis functions.
        buffered: Whether snapshots and eigenproblem live on the buffered patch (oversampling).
        timings: Gets the seconds for ``"snapshots"``, ``"ensemble"`` (the matrices between the
            snapshots) and ``"spectral"``.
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

"""Solve on the whole mesh with another solver, to check the multiscale solution."""

from petsc4py import PETSc

from dolfinx import fem

import dolfinx_randms as rms

_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "strong_threshold": 0.7,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
}


def has_hypre() -> bool:
    """Return whether PETSc was built with hypre."""
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


def solve(problem: rms.MultiscaleProblem) -> tuple[fem.Function, str]:
    """Return the fine solution for the last solve's data, and the solver's name. Collective.

    In 3D a direct solver soon runs out of memory, so CG with hypre's multigrid is used there,
    if PETSc has hypre.
    """
    V = problem.u.function_space
    if V.mesh.topology.dim < 3 or not has_hypre():
        return problem.solve_fine(), "a direct solver"
    ksp, options = PETSc.KSP().create(V.mesh.comm), PETSc.Options("reference_")
    for key, value in _BOOMERAMG.items():
        options[f"pc_hypre_boomeramg_{key}"] = value
    ksp.setOptionsPrefix("reference_")
    ksp.setOperators(problem.A)
    ksp.setType("cg")
    ksp.getPC().setType("hypre")
    ksp.setTolerances(rtol=1e-11, max_it=1000)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    fine = fem.Function(V)
    ksp.solve(problem.b, fine.x.petsc_vec)
    fine.x.scatter_forward()
    name = f"CG with hypre, in {ksp.getIterationNumber()} iterations"
    ksp.destroy()
    return fine, name

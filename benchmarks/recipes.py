"""Time the manual's recipes that speed.py does not cover, against hypre and MUMPS.

    python benchmarks/recipes.py [--output output] [PART ...]

The parts are Newton's method, eigenpairs, effective tensors, and loops of gradients. Each runs on
a log-normal square and on a log-normal cube, in a process of its own with one thread. Every time
includes assembly and set-up. The script writes recipes.md, and fails if one of our results differs
from MUMPS's by more than the default tolerance.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from petsc4py import PETSc

import numpy as np
import systems
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
import peers
from harness import TOLERANCES, Results, parse_parts, run_job, table
from surveys import timed

OURS = "Ours"
CELLS = {2: 512, 3: 48}
EIGENPAIRS, DESIGN_STEPS, CONTROL_STEPS = 20, 10, 100
PEER_RTOL = 1e-5  # a tenth of our tolerance. The table shows the error that hypre then has.

Peer = Callable[[PETSc.Mat, float], PETSc.KSP]  # takes a matrix and a relative residual
Runs = list[tuple[str, Callable[[], np.ndarray]]]  # a solver may occur with several settings


def peers_for(dim: int) -> list[tuple[str, Peer]]:
    """MUMPS with the ordering that is fastest in this dimension, and hypre with each threshold."""

    def hypre(threshold: float, A: PETSc.Mat, rtol: float) -> PETSc.KSP:
        method = "cg" if A.isSymmetricKnown()[1] else "gmres"
        options = {"ksp_type": method, "ksp_norm_type": "preconditioned", "ksp_rtol": rtol}
        return peers.hypre(A, threshold, **options)

    return [
        ("MUMPS", lambda A, _: peers.mumps(A, "AMF" if dim == 2 else "METIS")),
        *(("hypre", partial(hypre, threshold)) for threshold in peers.HYPRE_THRESHOLDS),
    ]


def our_gmres(V: fem.FunctionSpace, A: PETSc.Mat, rtol: float) -> PETSc.KSP:
    """GMRES with our preconditioner."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("gmres")
    ksp.setTolerances(rtol=rtol)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(rms.Preconditioner(V))
    return ksp


def assembled(form: fem.Form, bcs: list, A: PETSc.Mat | None = None, **options: Any) -> PETSc.Mat:
    """Assemble a positive definite matrix, into ``A`` if that is given."""
    if A:
        A.zeroEntries()
    A = fem.petsc.assemble_matrix(*[A] * bool(A), form, bcs, **options)
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, True)
    A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return A


def newton(k: fem.Function, dim: int) -> Runs:
    """Diffusion whose conductivity grows with the solution, from a zero guess."""
    case = cases.diffusion(k, data=lambda x: 0 * x[0])
    u, v = fem.Function(case.V), ufl.TestFunction(case.V)
    F = (k * (1 + u**2) * inner(grad(u), grad(v)) - inner(30, v)) * dx(degree=3)

    def run(create: Peer) -> np.ndarray:
        u.x.array[:] = 0
        problem = fem.petsc.NonlinearProblem(F, u, bcs=case.bcs, petsc_options_prefix="newton_")
        problem.solver.setTolerances(rtol=1e-8)
        problem.solver.computeJacobian(problem.x, problem.A)
        problem.solver.setKSP(create(problem.A, 1e-4))
        problem.solve()
        return u.x.array.copy()

    solvers = [*peers_for(dim), (OURS, partial(our_gmres, case.V))]
    return [(name, partial(run, create)) for name, create in solvers]


def eigenpairs(k: fem.Function, dim: int) -> Runs:
    """The lowest modes by shift-and-invert. hypre also preconditions LOBPCG, which never solves."""
    from slepc4py import SLEPc

    case = cases.diffusion(k)
    stiffness, mass = fem.form(case.a), fem.form(inner(*case.a.arguments()[::-1]) * dx)

    def lowest(eps: SLEPc.EPS, K: PETSc.Mat, M: PETSc.Mat) -> np.ndarray:
        eps.setOperators(K, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(EIGENPAIRS)
        eps.solve()
        return np.sort([eps.getEigenvalue(i).real for i in range(eps.getConverged())])[:EIGENPAIRS]

    def inverted(create: Peer) -> np.ndarray:
        K, M = assembled(stiffness, case.bcs), assembled(mass, case.bcs, diag=0.0)
        eps = SLEPc.EPS().create(K.comm)
        eps.setTolerances(1e-6)
        eps.setTarget(0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.getST().setType("sinvert")
        eps.getST().setKSP(ksp := create(K, 1e-8))
        ksp.getPC().setReusePreconditioner(True)
        return lowest(eps, K, M)

    def lobpcg(create: Peer) -> np.ndarray:
        K, M = assembled(stiffness, []), assembled(mass, [])
        fixed = PETSc.IS().createGeneral(case.bcs[0].dof_indices()[0])
        free = fixed.complement(0, K.size[0])
        K, M = K.createSubMatrix(free, free), M.createSubMatrix(free, free)
        eps = SLEPc.EPS().create(K.comm)
        eps.setType("lobpcg")
        eps.setTolerances(1e-4, 2000)
        eps.getST().setType("precond")
        # hypre fails on LOBPCG's blocks, and a Python PC hands it one vector at a time.
        cycle, pc = create(K, 1e-8).getPC(), eps.getST().getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=lambda _, b, x: cycle.apply(b, x)))
        return lowest(eps, K, M)

    solvers = [*peers_for(dim), (OURS, partial(our_gmres, case.V))]
    return [(name, partial(inverted, create)) for name, create in solvers] + [
        ("hypre in LOBPCG", partial(lobpcg, create)) for name, create in solvers if name == "hypre"
    ]


def tensors(k: fem.Function, dim: int) -> Runs:
    """The effective conductivity of a periodic cell. The constraint is made before the timing."""
    import dolfinx_mpc

    V = cases.diffusion(k).V
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x, 1).any(axis=0), lambda x: x * ~np.isclose(x, 1), []
    )
    mpc.finalize()
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(mpc.function_space)
    mean = cases.constant(V.mesh, np.zeros(dim))
    a, L = k * inner(grad(u), grad(v)) * dx, -k * inner(mean, grad(v)) * dx
    fluxes = [fem.form(k * (mean + grad(w))[i] * dx) for i in range(dim)]

    def tensor(solve: Callable[[], None]) -> np.ndarray:
        rows = []
        for mean.value in np.eye(dim):
            solve()
            rows.append([fem.assemble_scalar(flux) for flux in fluxes])
        return np.array(rows)

    def ours() -> np.ndarray:
        constants = PETSc.NullSpace().create(constant=True, comm=V.mesh.comm)
        return tensor(
            rms.MultiscaleProblem(a, L, u=w, mpc=mpc, nullspace=constants, lazy=True).solve
        )

    def theirs(create: Peer) -> np.ndarray:
        centre = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:dim], 0.5).all(axis=0))
        A = dolfinx_mpc.assemble_matrix(fem.form(a), mpc, [fem.dirichletbc(0.0, centre, V)])
        A.setOption(PETSc.Mat.Option.SPD, True)
        ksp, load = create(A, PEER_RTOL), fem.form(L)

        def solve() -> None:
            (b := dolfinx_mpc.assemble_vector(load, mpc)).array[centre] = 0
            ksp.solve(b, w.x.petsc_vec)
            mpc.backsubstitution(w)

        return tensor(solve)

    return [*((name, partial(theirs, create)) for name, create in peers_for(dim)), (OURS, ours)]


def gradients(k: fem.Function, dim: int, design: bool) -> Runs:
    """A loop of solves, each with the gradient of a misfit in one small region.

    In a design loop each step changes the medium everywhere by about 5%, and differentiates by the
    medium. In a control loop each step has new Dirichlet values, and differentiates by them.
    """
    case, start = cases.diffusion(k), k.x.array.copy()
    V, g, (bc,) = case.V, case.boundary, case.bcs
    u, adjoint, region = fem.Function(V), fem.Function(V), fem.Function(k.function_space)
    region.interpolate(lambda x: np.linalg.norm(x[:dim] - 0.4, axis=0) < 0.15)
    F = region * (u - 2) ** 2 * dx

    def loop(step: Callable[[], np.ndarray]) -> np.ndarray:
        rng = np.random.default_rng(0)
        for _ in range(DESIGN_STEPS if design else CONTROL_STEPS):
            if design:
                k.x.array[:] *= rng.lognormal(0, 0.05, len(start))
            else:
                wave = systems.waves(rng)
                g.interpolate(lambda x, wave=wave: wave(x)[0])
            found = step()
        k.x.array[:] = start
        return found

    def ours() -> np.ndarray:
        problem = rms.MultiscaleProblem(case.a, case.L, bcs=[bc], u=u, lazy=design)
        return loop(lambda: problem.gradient(F, k if design else g).x.array)

    def theirs(create: Peer) -> np.ndarray:
        a, fixed = fem.form(case.a), bc.dof_indices()[0]
        by_u = fem.form(ufl.derivative(F, u))
        by_k = fem.form(-ufl.derivative(ufl.action(ufl.action(case.a, u), adjoint), k))
        A = assembled(a, [bc])
        whole = None if design else assembled(a, [])  # lifts by one product
        ksp, b = create(A, PEER_RTOL), A.createVecLeft()
        ksp.setInitialGuessNonzero(design and ksp.getType() != "preonly")

        def step() -> np.ndarray:
            b.array[:] = 0
            if design:
                assembled(a, [bc], A)
                fem.apply_lifting(b.array, [a], [[bc]])
            else:
                b.array[fixed] = -g.x.array[fixed]
                (whole @ b).copy(b)
            bc.set(b.array)
            ksp.solve(b, u.x.petsc_vec)
            b.array[:] = slope = fem.assemble_vector(by_u).array
            b.array[fixed] = 0
            ksp.solve(b, adjoint.x.petsc_vec)
            if design:
                return fem.assemble_vector(by_k).array
            by_g = np.zeros_like(slope)
            by_g[fixed] = (slope - (whole @ adjoint.x.petsc_vec).array)[fixed]
            return by_g

        u.x.array[:] = adjoint.x.array[:] = 0
        return loop(step)

    return [*((name, partial(theirs, create)) for name, create in peers_for(dim)), (OURS, ours)]


# Each part, and the error that its result may have. Gradients are held to 10 * tol.
PARTS: dict[str, tuple[Callable[[fem.Function, int], Runs], float]] = {
    "newton": (newton, TOLERANCES[0]),
    "eigenpairs": (eigenpairs, TOLERANCES[0]),
    "tensors": (tensors, TOLERANCES[0]),
    "design": (partial(gradients, design=True), 10 * TOLERANCES[0]),
    "control": (partial(gradients, design=False), 10 * TOLERANCES[0]),
}


def job(part: str, dim: int, cells: int) -> dict[str, tuple[float, float]]:
    """Each solver's seconds with its best setting, and its result's relative error from MUMPS's."""
    medium = systems.lognormal((cases.square if dim == 2 else cases.cube)(cells), cells)
    found, exact = {}, None
    for name, run in PARTS[part][0](medium, dim):
        spent, result = timed(run)
        exact = result if exact is None else exact
        same_size = result.shape == exact.shape  # an eigensolver may not have converged
        error = np.linalg.norm(result - exact) / np.linalg.norm(exact) if same_size else np.inf
        found[name] = min(found.get(name, (np.inf, np.inf)), (spent, float(error)))
    return found


def main() -> None:
    """Run the parts that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    args = parse_parts(parser, PARTS)
    if args.job:
        part, dim = args.job[0], int(args.job[1])
        job(part, dim, 12)  # which compiles the forms
        print(json.dumps(job(part, dim, CELLS[dim])))
        return
    results = Results(args.output / "recipes.md")
    for part in results.runnable(args.parts):
        rows = []
        for dim, cells in CELLS.items():
            found = run_job(__file__, part, dim)
            for name, (spent, error) in found.items():
                ratio = found[OURS][0] / spent
                rows.append(
                    [f"{cells}^{dim}", name, f"{spent:.3g}", f"{ratio:.2f}", f"{error:.0e}"]
                )
            results.inaccurate += [part] * (not found[OURS][1] <= PARTS[part][1])
        results.add(part, table(["Cells", "Solver", "Seconds", "Ours over it", "Error"], rows))
    results.require_accuracy()


if __name__ == "__main__":
    main()

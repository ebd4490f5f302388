"""``rms.Preconditioner`` inside PETSc's and SLEPc's solvers."""

from petsc4py import PETSc

import numpy as np
import pytest
import systems
import ufl
from dolfinx import fem
from test_blocks import agree, channel, reference
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import relative_error
from dolfinx_randms._backend.compat import VERSION
from helpers import COMPLEX

needs_new_problems = pytest.mark.skipif(VERSION < (0, 10), reason="needs DOLFINx 0.10's problems")


def use(ksp, V, rtol=1e-10, across=3):
    domain = (V[0] if isinstance(V, list) else V).mesh
    ksp.setType("gmres")
    ksp.setTolerances(rtol=rtol, max_it=60)
    ksp.getPC().setType("python")
    patches = rms.create_patches(domain, (across, across), 2)
    ksp.getPC().setPythonContext(rms.Preconditioner(V, patches=patches))
    return ksp


def assembled(a, bcs, A=None, **options):
    if A:
        A.zeroEntries()
    A = fem.petsc.assemble_matrix(*[A] * bool(A), fem.form(a), bcs, **options)
    A.assemble()
    return A


def solve(ksp, exact):
    """The relative error of the solution for a known one, and the iterations."""
    x = exact.x.petsc_vec.duplicate()
    ksp.solve(ksp.getOperators()[0] @ exact.x.petsc_vec, x)
    assert ksp.getConvergedReason() > 0
    return (x - exact.x.petsc_vec).norm() / exact.x.petsc_vec.norm(), ksp.getIterationNumber()


@pytest.mark.mpi
@pytest.mark.every_build
def test_it_learns_once_that_pays_and_follows_the_matrix():
    case = cases.diffusion(systems.lognormal(cases.square(64), 64), source=1.0)
    ksp, exact = use(PETSc.KSP().create(cases.WORLD), case.V), case.reference()
    ksp.setOperators(A := assembled(case.a, case.bcs))
    errors, counts = np.transpose([solve(ksp, exact) for _ in range(9)])
    assert errors.max() < 1e-8
    assert counts[0] == counts[1] > counts[-1]
    for values in (1.01 * case.medium.x.array, 1 / case.medium.x.array):
        case.medium.x.array[:] = values
        assembled(case.a, case.bcs, A)
        error, count = solve(ksp, exact)
        assert error < 1e-8
        assert count <= counts[0] + 4


def test_a_saddle_point_with_a_null_space():
    system = systems.stokes(systems.lognormal(cases.square(24, cell="triangle"), 24))
    ksp = use(PETSc.KSP().create(cases.WORLD), system.V)
    (A := assembled(system.a, system.bcs)).setNullSpace(system.options["nullspace"])
    ksp.setOperators(A)
    assert solve(ksp, system.reference())[0] < 1e-7


@needs_new_problems
@pytest.mark.skipif(COMPLEX, reason="the form is not complex differentiable")
def test_inside_newton():
    case = cases.diffusion(k := systems.lognormal(cases.square(48), 48))
    v, solutions = case.a.arguments()[0], [fem.Function(case.V) for _ in range(2)]
    for u, ours in zip(solutions, (False, True), strict=True):
        F = k * (1 + u**2) * inner(grad(u), grad(v)) * dx - inner(5, v) * dx
        problem = fem.petsc.NonlinearProblem(F, u, bcs=case.bcs, petsc_options_prefix="newton_")
        problem.solver.setTolerances(rtol=1e-10)
        if ours:
            use(problem.solver.getKSP(), case.V, 1e-8)
        else:
            problem.solver.setKSP(cases.direct_solver(problem.A))
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
    assert problem.solver.getLinearSolveIterations() < 20 * problem.solver.getIterationNumber()
    assert relative_error(*solutions) < 1e-8


def test_inside_shift_and_invert():
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    case = cases.diffusion(systems.lognormal(cases.square(48), 48))
    K = assembled(case.a, case.bcs)
    M = assembled(inner(*case.a.arguments()[::-1]) * dx, case.bcs)
    found = []
    for ours in (False, True):
        eps = SLEPc.EPS().create(cases.WORLD)
        eps.setOperators(K, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(3)
        eps.setTarget(100)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.getST().setType("sinvert")
        if ours:
            use(eps.getST().getKSP(), case.V, 1e-11)
        else:
            eps.getST().getKSP().getPC().setFactorSolverType("mumps")
        eps.solve()
        found.append([eps.getEigenvalue(i).real for i in range(3)])
    assert found[1] == pytest.approx(found[0], rel=1e-8)


@needs_new_problems
@pytest.mark.parametrize(
    ("split", "kind"),
    [(True, "nest"), pytest.param(False, "nest", marks=pytest.mark.mpi), (False, "mpi")],
)
def test_inside_a_field_split_and_on_a_whole_block_matrix(split, kind):
    case = channel()
    V, Q = case.spaces
    mass = inner(ufl.TrialFunction(Q) / case.k, ufl.TestFunction(Q)) * dx
    options = {"P": [[case.a[0][0], None], [None, mass]] if split else None, "kind": kind}
    problem = fem.petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix="split_", **options
    )
    ksp = use(problem.solver, case.spaces)
    if split:
        ksp.setTolerances(rtol=1e-9, max_it=100)
        ksp.setGMRESRestart(100)
        (pc := ksp.getPC()).setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(*zip("up", problem.A.getNestISs()[0], strict=True))
        velocity, pressure = pc.getFieldSplitSubKSP()
        use(velocity, V).setType("preonly")
        pressure.getPC().setType("sor")
    assert agree(problem.solve(), reference(case).solve(), 1e-5)
    assert ksp.getConvergedReason() > 0


def test_a_matrix_of_another_space_is_refused():
    case = cases.diffusion(systems.lognormal(domain := cases.square(8), 8))
    (pc := PETSc.PC().create(cases.WORLD)).setOperators(assembled(case.a, case.bcs))
    with pytest.raises(ValueError, match="space that the matrix was assembled on"):
        rms.Preconditioner(fem.functionspace(domain, ("P", 2))).setUp(pc)
    with pytest.raises(TypeError, match="V must be a FunctionSpace"):
        rms.Preconditioner(domain)


def test_a_singular_matrix_is_refused_with_a_remedy_that_the_preconditioner_has():
    case = cases.diffusion(systems.lognormal(cases.square(8), 8))
    (pc := PETSc.PC().create(cases.WORLD)).setOperators(A := assembled(case.a, []))
    with pytest.raises(ValueError, match=r"maps a constant to zero.*setNullSpace method\.$"):
        rms.Preconditioner(case.V).setUp(pc)
    A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=cases.WORLD))
    rms.Preconditioner(case.V).setUp(pc)

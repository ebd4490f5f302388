"""apply, solve(rtol) and as_preconditioner."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from helpers import lifted_vector, needs_spe10, on_last_rank, small


def dense(columns):
    B = PETSc.Mat().createDense(((len(columns[0]), None), (None, len(columns))), comm=WORLD)
    B.setUp()
    B.getDenseArray()[:] = np.transpose(columns)
    B.assemble()
    return B


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.mpi),
        {"coupling": "galerkin"},
        {"coupling": "paper"},
        {"petsc_options": {"pc_type": "jacobi"}},
    ],
    ids=str,
)
def test_apply_to_vectors_and_matrices(options):
    medium = cases.rough(cases.square(24), n=6)
    source = cases.constant(medium.function_space.mesh, 0)
    case = cases.diffusion(medium, (3, 3), 4, source)
    problem, columns, expected = case.build(samples=14, **options), [], []
    for wave, density in [(3, 0), (0, 0), (7, 0), (1, 5)]:
        case.boundary.interpolate(lambda x, wave=wave: np.sin(wave * (x[0] - 2 * x[1])))
        source.value = density
        columns.append(lifted_vector(case))
        expected.append(problem.solve().x.array[: len(columns[0])].copy())
    x, b = problem.A.createVecs()
    b.array[:] = columns[0]
    assert x.norm() == 0
    problem.apply(b, x)
    assert x.norm() > 0
    np.testing.assert_allclose(x.array, expected[0], atol=1e-9)
    for count in (3, 4):
        B = dense(columns[:count])
        X = B.duplicate()
        problem.apply(B, X)
        np.testing.assert_allclose(X.getDenseArray().T, expected[:count], atol=1e-7)
    problem.apply(B, B)
    np.testing.assert_allclose(B.getDenseArray().T, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["paper", "elasticity-2d", "interior-penalty", "slab"])
def test_a_batch_equals_single_solves(name):
    problem = cases.CASES[name]().build(samples=8)
    data = problem._assemble_vector()
    rng = np.random.default_rng(WORLD.rank)
    for load in (data, 1):
        B = dense(load * rng.random((19, len(data))))
        X, (x, b) = B.duplicate(), problem.A.createVecs()
        problem.apply(B, X)
        for column in (0, 7, 18):
            b.array[:] = B.getDenseArray()[:, column]
            problem.apply(b, x)
            np.testing.assert_allclose(X.getDenseArray()[:, column], x.array, atol=1e-8 * x.norm())


def test_stored_response_on_large_patches():
    case = cases.diffusion(
        cases.rough(cases.square(128), 1e4),
        (2, 2),
        8,
        data=lambda x: np.sin(300 * x[0] + 170 * x[1]),
    )
    assert relative_error(case.build(sampler="full").solve(), case.reference()) <= 1e-9


@pytest.mark.mpi
def test_apply_refuses_bad_input():
    problem = small().build(samples=5)
    x, b = problem.A.createVecs()
    with pytest.raises(TypeError, match="PETSc Vec"):
        problem.apply(b.array, x)
    with pytest.raises(ValueError, match="rows"):
        problem.apply(PETSc.Vec().createMPI(7, comm=WORLD), x)
    with pytest.raises(ValueError, match="columns"):
        problem.apply(dense([b.array] * 2), x)
    if on_last_rank():
        b.array[5] = np.nan
    for source, target in ((b, x), (dense([b.array, x.array]), dense([x.array] * 2))):
        with pytest.raises(ValueError, match="NaN"):
            problem.apply(source, target)


@pytest.mark.parametrize("coupling", [pytest.param("lsqr", marks=pytest.mark.mpi), "galerkin"])
def test_solve_to_a_residual(coupling):
    case = small(source=2.0)
    problem = case.build(samples=4, coupling=coupling)
    assert relative_error(problem.solve(), case.reference()) > 1e-3
    u = problem.solve(rtol=1e-10)
    r, b = problem.A.createVecs()
    b.array[:] = lifted_vector(case)
    problem.A.mult(u.x.petsc_vec, r)
    assert (r - b).norm() <= 1e-10 * b.norm()
    assert problem.report.corrections > 0


def test_a_penalty_does_not_hide_the_residual():
    case = small(source=2.0)
    v, u = case.a.arguments()
    case.a += 1e12 * ufl.inner(u, v) * ufl.ds
    case.L += 1e12 * ufl.inner(case.boundary, v) * ufl.ds
    case.bcs = []
    assert relative_error(case.build(samples=3).solve(rtol=1e-10), case.reference()) <= 1e-8


def iterations(case, method="gmres", **options):
    problem = case.build(**options)
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(problem.A)
    ksp.setType(method)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    problem.as_preconditioner(ksp.getPC())
    x, b = problem.A.createVecs()
    b.array[:] = lifted_vector(case)
    ksp.solve(b, x)
    assert (problem.A * x - b).norm() <= 1.01e-8 * b.norm()
    count = ksp.getIterationNumber()
    ksp.destroy()
    return count


@pytest.mark.every_build
@pytest.mark.parametrize("method", ["gmres", "fgmres", "bcgs"])
def test_preconditioner_at_high_contrast(method):
    assert iterations(cases.channels(1e6), method, samples=20) <= 8


@pytest.mark.serial
def test_preconditioner_with_16_times_the_patches():
    medium = rms.media.high_contrast(cases.square(200), 1e6)
    few, many = (iterations(cases.diffusion(medium, (n, n)), samples=20) for n in (5, 20))
    assert few <= 8
    assert many <= few + 2


@pytest.mark.serial
@needs_spe10
def test_preconditioner_on_spe10():
    assert iterations(cases.spe10(85), samples=20) <= 8


def test_the_preconditioner_follows_a_matrix_that_solve_fine_changed():
    source = cases.constant((medium := cases.rough(cases.square(24))).function_space.mesh, 0)
    case, original = cases.diffusion(medium, (4, 4), 2, source), medium.x.array.copy()
    problem = case.build()
    ksp, (x, b) = problem.solver, problem.A.createVecs()
    medium.x.array[:] *= 3
    problem.solve_fine()
    b.set(1)
    ksp.solve(b, x)
    assert (problem.A * x - b).norm() <= 1e-6 * b.norm()
    medium.x.array[:], source.value = original, 30
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


def test_stages_are_petsc_events():
    PETSc.Log.begin()
    event = PETSc.Log.Event("RMS online")
    problem, before = small().build(samples=3), event.getPerfInfo()["count"]
    assert isinstance(problem.solve(), fem.Function)
    assert event.getPerfInfo()["count"] == before + 1


@pytest.mark.every_build
def test_plain_apply_and_the_preconditioner_ignore_earlier_queries():
    case = cases.diffusion(cases.rough(cases.square(48)), (4, 4), 2)
    used, unused = case.build(), case.build()
    (x, b), size = used.A.createVecs(), used.report.num_coarse_dofs
    case.boundary.interpolate(lambda x: np.sin(60 * x[0] - 45 * x[1]))
    used.solve()
    loads = cases.dipoles(case.V, np.random.default_rng(0).random((40, 2)))
    used.transfer(loads, loads)
    assert used.report.num_coarse_dofs > size
    b.array[:], found = lifted_vector(case), []
    for problem in (used, unused):
        for apply in (problem.apply, problem.solver.getPC().apply):
            apply(b, x)
            found.append(x.array.copy())
    np.testing.assert_allclose(found[:2], found[2:], atol=1e-12)


@pytest.mark.every_build
@pytest.mark.parametrize("where", ["source", "boundary"])
def test_data_whose_tail_is_too_small_to_square(where):
    domain = cases.square(48)
    source = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    case = cases.diffusion(cases.rough(domain), (6, 6), 3, source, data=lambda x: 0 * x[0])
    narrow = source if where == "source" else case.boundary
    narrow.interpolate(lambda x: np.exp(-2e3 * ((x[0] - 0.4) ** 2 + (x[1] - 1) ** 2)))
    problem = case.build()
    for _ in range(2):
        assert relative_error(problem.solve(), case.reference()) <= 1e-4
        narrow.x.array[:] = np.sqrt(narrow.x.array)

"""Complex coefficients and data, against ``LinearProblem`` and closed forms."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
import random_problems
from cases import WORLD, relative_error
from helpers import COMPLEX, ROOT, lifted_vector, needs_complex, new_wave, small, total, within

pytestmark = pytest.mark.every_build
KINDS = ["symmetric", "hermitian", pytest.param("neither", marks=pytest.mark.mpi), "real"]


def complex_case(kind, n=36, layout=(4, 4)):
    """Complex data, and a matrix of that kind."""
    domain = cases.square(n)
    case = cases.diffusion(cases.rough(domain, n=6), layout, 3, source=20 - 30j)
    case.boundary.interpolate(lambda x: np.exp(5j * x[0]) + 1j * x[1])
    v, u = case.a.arguments()
    if kind in ("symmetric", "neither"):
        case.medium.x.array[:] += 1j * np.sqrt(case.medium.x.array)
    if kind in ("hermitian", "neither"):
        case.tensor = ufl.as_matrix([[1, 0.6j], [-0.6j, 1]])
    case.a = inner(case.flux(u), grad(v)) * dx
    return case


@needs_complex
@pytest.mark.mpi
@pytest.mark.parametrize("kind", KINDS)
def test_solves_updates_and_saved_bases(kind, folder):
    case, rng = complex_case(kind), np.random.default_rng(0)
    problem = case.build()
    for step in range(6):
        assert within(errors := case.errors(problem.solve()))
        assert problem.report.corrections <= 2
        assert errors[0] <= 3 * problem.report.estimated_error
        new_wave(case.boundary, rng)
        case.boundary.x.array[:] *= np.exp(1j * step)
    assert problem.estimate_error() == pytest.approx(errors[0], rel=0.5)
    assert relative_error(problem.solve_fine(), case.reference()) < 1e-10
    case.medium.x.array[
        np.hypot(*case.medium.function_space.tabulate_dof_coordinates().T[:2]) < 0.1
    ] *= 3
    assert within(case.errors(problem.solve()))
    assert problem.report.num_resampled == 1
    problem.save(folder / "basis.h5")
    loaded = case.build(basis=folder / "basis.h5")
    assert within(case.errors(loaded.solve()))
    assert loaded.report.num_resampled == 0
    case.medium.x.array[:] = case.medium.x.array.conj() + 1e-3j
    with pytest.raises(ValueError, match="another coefficient"):
        case.build(basis=folder / "basis.h5")


@needs_complex
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options",
    [
        {"coupling": "galerkin", "tol": 1e-8},
        {"sampler": "full"},
        {"sampler": "full", "coupling": "paper"},
    ],
    ids=str,
)
def test_other_settings(kind, options):
    case = complex_case(kind, 18, (3, 3))
    assert relative_error(case.build(**options).solve(), case.reference()) <= 1e-8


@needs_complex
@pytest.mark.parametrize("kind", KINDS)
def test_apply_and_the_preconditioner(kind):
    case = complex_case(kind)
    problem, reference = case.build(), case.reference()
    b, uh = problem.A.createVecLeft(), fem.Function(case.V)
    b.array[:] = lifted_vector(case)
    for check in (False, True):
        problem.apply(b, uh.x.petsc_vec, check)
        assert relative_error(uh, reference) <= 1e-4
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(problem.A)
    ksp.setTolerances(rtol=1e-11)
    problem.as_preconditioner(ksp.getPC())
    ksp.solve(b, uh.x.petsc_vec)
    assert relative_error(uh, reference) <= 1e-9
    assert ksp.getIterationNumber() <= 8


@pytest.mark.mpi
@needs_complex
def test_a_matrix_that_turns_complex_and_back():
    case = small()
    problem = case.build()
    for factor in (1, 1 + 0.02j, 1 + 0.02j, 1 / (1 + 0.02j) ** 2):
        case.medium.x.array[:] *= factor
        assert within(case.errors(problem.solve()))


@pytest.mark.mpi
@needs_complex
def test_twins_and_single_precision(monkeypatch):
    monkeypatch.setattr("dolfinx_randms._method.model._MIN_UNKNOWNS_FOR_SINGLE", 0)
    medium = cases.fibres(cases.square(72), 6, defects=0)
    medium.x.array[:] += 2j
    case, rng = (
        cases.diffusion(medium, (6, 6), 4, source=(f := fem.Function(medium.function_space))),
        np.random.default_rng(0),
    )
    new_wave(f, rng)
    problem = case.build()
    assert problem.report.num_distinct_patches == 9
    for step in range(8):
        new_wave(f, rng)
        f.x.array[:] *= 100 * np.exp(1j * step + f.x.array)
        assert within(case.errors(problem.solve()))


@pytest.mark.mpi
@needs_complex
def test_a_free_body_with_damping():
    case = small()
    case.medium.x.array[:] += 3j
    x, v = ufl.SpatialCoordinate(case.V.mesh), case.a.arguments()[0]
    case.L, case.bcs = inner(x[0] - 0.5 + 1j * (x[1] - 0.5), v) * dx, []
    problem = case.build(nullspace=PETSc.NullSpace().create(constant=True, comm=WORLD))
    assert within(case.errors(problem.solve(), problem.solve_fine()))
    with pytest.raises(ValueError, match="singular"):
        case.build()


@needs_complex
def test_a_purely_imaginary_matrix():
    case = small(source=3.0)
    case.medium.x.array[:] *= 1j
    assert within(case.errors(case.build().solve()))


@needs_complex
@pytest.mark.parametrize("part", ["real", "imag", "abs"])
def test_plots(part):
    case = small()
    case.boundary.x.array[:] = 3 - 4j
    image = rms.plot.solution(case.boundary, part=part).collections[0]
    np.testing.assert_allclose(image.get_array(), {"real": 3, "imag": -4, "abs": 5}[part])
    rms.plot.plt.close("all")


@needs_complex
def test_a_complex_mode_is_drawn():
    green = rms.analysis.greens_matrix(complex_case("symmetric", 18, (3, 3)).build(samples=2), 4)
    drawn = rms.plot.mode(green, 1j * green.modes[:, 0]).collections[0].get_array()
    np.testing.assert_allclose(np.sort(drawn), np.sort(-green.modes[:, 0].imag))
    rms.plot.plt.close("all")


@pytest.mark.mpi
def test_a_complex_file():
    """It is refused by name on a real build."""
    path, case = (
        ROOT / "tests/data/basis_v3_complex.h5",
        cases.diffusion(cases.rough(cases.square(8), n=4)),
    )
    if not COMPLEX:
        with pytest.raises(ValueError, match="complex problem, and this PETSc is real"):
            case.build(basis=path)
        return
    case.medium.x.array[:] += 1j
    problem = case.build(basis=path)
    assert total(problem.report.num_resampled) == 0
    assert relative_error(problem.solve(), case.reference()) <= 1e-2


@needs_complex
@pytest.mark.serial
@pytest.mark.parametrize("number", [*range(6), 11298470])
def test_a_sample_of_the_random_problems(number):
    """The last drifts at a contrast of 3e6, where one run of corrections is not enough."""
    for result in random_problems.draw(number, random_problems.COMPLEX_FAMILIES).solves():
        assert result.excess.max() <= 1, result
        assert not result.warned


@needs_complex
@pytest.mark.parametrize(
    "options",
    [{"pc_type": "cholesky"}, {"pc_type": "bjacobi", "sub_pc_type": "icc"}],
    ids=str,
)
def test_a_symmetric_factorisation_may_be_asked_for(options):
    case = complex_case("symmetric")
    u = case.build(samples=10, petsc_options={"ksp_max_it": 10**4, **options}).solve()
    assert relative_error(u, case.build(samples=10).solve()) < 1e-8


@needs_complex
def test_a_real_matrix_trains_on_a_source_of_any_phase():
    medium, sizes = cases.rough(cases.square(36), n=6), set()
    for phase in (1, 1j, 1 - 1j):
        case = cases.diffusion(medium, (4, 4), 3, source=phase, data=lambda x: 0 * x[0])
        sizes.add(case.build().report.basis_sizes)
    assert len(sizes) == 1

"""Accuracy with a fixed number of samples, against LinearProblem."""

import numpy as np
import pytest
from dolfinx import fem

import cases
import dolfinx_randms as rms
from cases import relative_error
from helpers import SEEDS, error, lifted_vector, needs_spe10, small, worst_error


@pytest.mark.serial
@pytest.mark.parametrize(
    ("sampler", "samples", "bound"),
    [
        ("full", None, 1e-9),
        ("white", 30, 5e-4),
        ("white", 50, 1e-6),
        ("smooth", 20, 1e-4),
        ("smooth", 30, 1e-5),
    ],
)
def test_paper_medium(sampler, samples, bound):
    worst, iterations = worst_error(cases.paper(), sampler=sampler, samples=samples)
    assert worst <= bound
    assert 1 <= iterations <= 10


@pytest.mark.serial
@needs_spe10
@pytest.mark.parametrize("layer", [1, 36, 85])
def test_spe10(layer):
    worst, iterations = worst_error(cases.spe10(layer), samples=40)
    assert worst <= 1e-4
    assert iterations <= 10


@pytest.mark.serial
def test_galerkin():
    assert worst_error(cases.paper(), samples=20, coupling="galerkin")[0] <= 2e-5
    assert worst_error(cases.channels(1e6), samples=30, coupling="galerkin")[0] <= 1e-5


@pytest.mark.serial
@pytest.mark.parametrize("options", [{"tol": 2e-6}, {"samples": 14}], ids=str)
def test_energy_error_for_the_size_of_expmsfem(options):
    case = cases.periodic(buffer=24)
    fine = case.reference()
    reference = fine.x.petsc_vec
    for seed in SEEDS:
        problem = case.build(coupling="galerkin", seed=seed, **options)
        e = problem.solve().x.petsc_vec - reference
        assert np.sqrt(abs(e.dot(problem.A * e) / reference.dot(problem.A * reference))) <= 5e-5
        assert problem.report.num_coarse_dofs <= 945


@pytest.mark.parametrize(("coefficient", "length"), [(1e-15, 1), (1e15, 1), (1, 1e-6)])
def test_units_do_not_matter(coefficient, length):
    case = cases.paper()
    reference = case.reference()
    case.medium.x.array[:] *= coefficient
    case.V.mesh.geometry.x[:] *= length
    case.patches = rms.create_patches(case.V.mesh, (5, 5), 10)
    for options, bound in [
        ({"sampler": "full"}, 1e-9),
        ({"sampler": "white", "samples": 50}, 1e-6),
        ({"samples": 30}, 1e-5),
        ({"tol": 1e-4, "coupling": "galerkin"}, 1e-4),
    ]:
        problem = case.build(**options)
        assert relative_error(problem.solve(), reference) <= bound
        assert problem.report.iterations <= 10
    assert relative_error(problem.solve(rtol=1e-11), reference) <= 1e-9


@pytest.mark.parametrize("options", [{"samples": 8}, {}, {"coupling": "galerkin"}], ids=str)
def test_zero_data_gives_zero(options):
    problem = small(data=lambda x: 0 * x[0]).build(**options)
    assert not problem.solve().x.array.any()
    assert problem.estimate_error() == 0


@pytest.mark.parametrize(
    "coupling", ["lsqr", "galerkin", pytest.param("paper", marks=pytest.mark.mpi)]
)
def test_more_samples_than_boundary_values(coupling):
    assert error(small(source=3.0), samples=10**6, coupling=coupling) <= 1e-9


@pytest.mark.serial
@pytest.mark.parametrize("power", [3, 4, 5, 6])
def test_error_stays_small_as_eps_falls(power):
    medium = rms.media.oscillatory(cases.square(25 * 2 ** (power - 2)), 2.0**-power)
    assert error(cases.diffusion(medium, (5, 5)), samples=20) <= 1e-3


@pytest.mark.mpi
@pytest.mark.every_build
def test_solve_fine_apply_and_report():
    case = small(source=3.0)
    u = fem.Function(case.V)
    problem = case.build(samples=12, u=u)
    assert problem.solve() is u
    fine = problem.solve_fine()
    assert fine is not u
    assert relative_error(fine, case.reference()) <= 1e-12
    report = problem.report
    assert (report.num_dofs, report.num_coarse_dofs, report.basis_sizes) == (625, 108, (12,) * 9)
    assert {"offline", "sampling", "online"} <= report.timings.keys()
    assert "108" in str(report)
    x, b = problem.A.createVecs()
    b.array[:] = lifted_vector(case)
    problem.apply(b, x)
    np.testing.assert_allclose(x.array, u.x.array[: x.local_size], atol=1e-12)


def test_the_seed_selects_the_samples():
    case = small()
    first, again, other = (case.build(samples=6, seed=seed).solve() for seed in (1, 1, 2))
    assert relative_error(first, again) < 1e-12 < 1e-5 < relative_error(first, other)


def test_petsc_options_reach_lsqr():
    case = small()
    expected = case.build(samples=10).solve()
    for options in (
        {"pc_type": "jacobi", "ksp_rtol": 1e-12},
        {"pc_type": "none", "ksp_max_it": 10**4},
    ):
        problem = case.build(samples=10, petsc_options=options)
        assert relative_error(problem.solve(), expected) < 1e-8
        assert problem.report.iterations > 10
    problem = case.build(samples=10, petsc_options={"pc_type": "lu"})
    assert relative_error(problem.solve(), expected) < 1e-8


@pytest.mark.parametrize(
    "options", [{"ksp_type": "preonly", "pc_type": "lu"}, {"pc_type": "gamg"}], ids=str
)
def test_options_meant_for_linear_problem(options):
    with pytest.warns(UserWarning, match="ignored"):
        assert error(small(), petsc_options=options, petsc_options_prefix="mine_") <= 1e-4

"""Both tolerances where values alone mislead, and what is said when they are out of reach."""

import warnings

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
import random_problems
from cases import WORLD, relative_error
from dolfinx_randms._backend.direct import solve_direct
from dolfinx_randms._backend.parallel import relative
from helpers import cell_tags, lifted_vector, midpoints, small, within

both_couplings = pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
ENDS = [lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1)]


def layer(cells, inside, outside):
    """A layer for 11/24 < x < 1/2."""
    values = np.where(np.arange(24) == 11, inside, outside)
    return rms.media.from_array(cases.square(cells, cell="triangle"), [values])


@both_couplings
@pytest.mark.parametrize("contrast", [1e4, 1e6, 1e8])
def test_flow_through_a_tight_layer(contrast, coupling):
    case = cases.diffusion(layer(96, 1, contrast), data=lambda x: 1 - x[0], where=ENDS)
    problem, exact = case.build(coupling=coupling), fem.Function(case.V)
    resistance = np.cumsum([0, 11 / contrast, 1, 12 / contrast])
    exact.interpolate(
        lambda x: np.interp(24 * x[0], [0, 11, 12, 24], 1 - resistance / resistance[-1])
    )
    assert within(case.errors(problem.solve(), exact))
    assert problem.report.estimated_flux_error <= 1e-3


@both_couplings
def test_stress_across_a_soft_layer(coupling):
    case = cases.elastic(layer(48, 1e-5, 1), lambda x: np.array([x[0], 0.3 * x[0]]), ENDS)
    assert within(case.errors(case.build(coupling=coupling).solve()))


@both_couplings
def test_point_loads_with_a_check(coupling):
    case = cases.diffusion(cases.rough(cases.square(64)), (4, 4), 3, data=lambda x: 0 * x[0])
    problem, points = case.build(coupling=coupling), case.V.tabulate_dof_coordinates()
    (x, b), u, exact = problem.A.createVecs(), fem.Function(case.V), fem.Function(case.V)
    for place in ([20, 20], [16, 33], [32, 32], [35, 50], [1, 1]):
        b.array[:] = np.isclose(64 * points[: b.local_size, :2], place).all(axis=1)
        problem.apply(b, x, check=True)
        exact.x.array[: b.local_size] = solve_direct(problem.A, b.array_r.real[None])[0]
        u.x.array[: b.local_size] = x.array_r
        u.x.scatter_forward(), exact.x.scatter_forward()
        assert within(case.errors(u, exact))


@pytest.mark.mpi
def test_each_column_of_a_checked_batch():
    case = cases.diffusion(cases.rough(cases.square(48)), (4, 4), 2)
    problem, size = case.build(), len(lifted_vector(case))
    loads = np.random.default_rng(WORLD.rank).standard_normal((3, size)) * [[1e-9], [1], [0]]
    B = PETSc.Mat().createDense(((size, None), (None, 3)), comm=WORLD).setUp()
    B.getDenseArray()[:] = loads.T
    B.assemble()
    problem.apply(B, B, check=True)
    exact = solve_direct(problem.A, loads)
    assert (relative(WORLD, B.getDenseArray().T.real - exact, exact) <= 1e-4).all()
    with pytest.raises(ValueError, match="needs a tolerance"):
        case.build(samples=3).apply(B, B, check=True)


@both_couplings
@pytest.mark.parametrize("term", ["weak reaction", "penalty"])
def test_rtol_keeps_the_tolerance(term, coupling):
    case = cases.diffusion(cases.rough(cases.square(48)), (4, 4), 4)
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(case.V.mesh)
    case.bcs, case.L = [], ufl.inner(ufl.sin(6 * x[0]) + x[1], v) * ufl.dx
    if term == "penalty":
        case.a += 1e30 * ufl.inner(u, v) * ufl.ds
        case.L += 1e30 * ufl.inner(x[0] / 100, v) * ufl.ds
    else:
        case.a += 1e-6 * ufl.inner(u, v) * ufl.dx
    problem = case.build(coupling=coupling, flux_tol=np.inf)
    assert relative_error(problem.solve(rtol=1e-2), case.reference()) <= 1e-4


@pytest.mark.serial
@both_couplings
@pytest.mark.parametrize("seed", range(3))
def test_an_insulating_sleeve(coupling, seed):
    """Double precision cannot tell this conductor's level, and a direct solver is as far off.

    Rounding decides whether the corrections converge. The warning must name it in either case.
    """
    radius = np.hypot(*(np.mgrid[:48, :48] - 23.5))
    values = np.select([radius < 9, radius < 12], [9e6, 2e-10], 1.0)
    case = cases.diffusion(rms.media.from_array(cases.square(48), values), data=lambda x: x[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = case.build(coupling=coupling, seed=seed).solve()
    inside = np.hypot(*(case.V.tabulate_dof_coordinates()[:, :2] - 0.5).T) < 0.15
    messages = [str(each.message) for each in caught]
    # By symmetry, the conductor floats at one half.
    assert np.allclose(u.x.array[inside], 0.5, atol=1e-4) or "double precision" in messages[0]
    assert not any("galerkin" in message.lower() for message in messages)
    assert not np.allclose(case.reference().x.array[inside], 0.5, atol=1e-4)


@pytest.mark.parametrize("kind", ["constant", pytest.param("rotation", marks=pytest.mark.mpi)])
def test_a_solution_without_flux(kind):
    medium = cases.rough(cases.square(24))
    if kind == "constant":
        case = cases.diffusion(medium, (3, 3), data=lambda x: 5 + 0 * x[0])
    else:
        case = cases.elastic(medium, lambda x: np.array([1 + x[1], -x[0]]))
    assert relative_error(case.build().solve(), case.boundary) <= 1e-10


def test_flux_tol_is_its_own_demand():
    case = cases.paper()
    off, tight = (case.build(tol=1e-2, flux_tol=value) for value in (np.inf, 1e-6))
    assert case.errors(tight.solve())[1] <= 1e-6 < case.errors(off.solve())[1]
    assert off.report.estimated_flux_error is None
    for options in ({"flux_tol": 0}, {"flux_tol": np.nan}, {"flux_tol": 1e-3, "samples": 4}):
        with pytest.raises(ValueError, match="flux_tol"):
            case.build(**options)


@pytest.mark.mpi
def test_the_report_tells_of_corrections():
    case = cases.diffusion(cases.rough(cases.square(48)), (4, 4), 2, where=ENDS)
    problem = case.build()
    problem.solve()
    assert problem.report.corrections == 0
    case.medium.x.array[np.abs(midpoints(case.V.mesh)[:, 0] - 0.4) < 0.02] *= 1e-7
    case.boundary.interpolate(lambda x: 1e4 * (x[0] > 0.4))
    errors = case.errors(problem.solve())
    assert within(errors)
    assert problem.report.corrections > 0
    assert f"corrections       {problem.report.corrections}" in str(problem.report)


@pytest.mark.parametrize("name", ["paper", "elasticity-2d", "tags-robin", "interior-penalty"])
def test_the_estimates_are_near_the_errors(name):
    case = cases.CASES[name]()
    problem = case.build(tol=1e-3)
    errors, report = case.errors(problem.solve()), problem.report
    ratios = np.divide([report.estimated_error, report.estimated_flux_error], errors)
    assert (np.abs(np.log2(ratios)) < 1).all()


@pytest.mark.parametrize("degrees", [[2, 1], [2]], ids=str)
def test_coefficients_at_quadrature_points(degrees):
    case = small()
    domain, (v, u) = case.V.mesh, case.a.arguments()
    for degree in degrees:
        element = basix.ufl.quadrature_element(domain.basix_cell(), degree=degree)
        k = fem.Function(fem.functionspace(domain, element))
        k.interpolate(lambda x: np.exp(4 * np.sin(40 * x[0] * x[1])))
        case.a += k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=degree)
    problem = case.build()
    assert relative_error(problem.solve(), case.reference()) <= 1e-4
    assert 0 < problem.report.estimated_flux_error <= 1e-3


def test_a_coefficient_that_is_infinite_outside_its_subdomain():
    case = small()
    domain, (v, u) = case.V.mesh, case.a.arguments()
    dx = ufl.dx(domain=domain, subdomain_data=cell_tags(domain, lambda x: x[0] < 0.5))
    density = rms.media.from_array(domain, [[0.1, 0]])
    case.a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(0)
    case.a += ufl.inner(ufl.grad(u) / density, ufl.grad(v)) * dx(1)
    case.medium = rms.media.from_array(domain, [[10, 1]])
    problem = case.build()
    assert within(case.errors(problem.solve()))
    assert 0 < problem.report.estimated_flux_error <= 1e-3


@pytest.mark.serial
@pytest.mark.parametrize("number", [*range(12), 1031238])
def test_a_sample_of_the_random_problems(number):
    for result in random_problems.draw(number).solves():
        assert result.excess.max() <= 1, result
        assert not result.warned


@pytest.mark.serial
def test_old_factors_that_hide_a_sealed_region_after_a_much_longer_time_step():
    results = [*random_problems.Trial(28976656, random_problems.FAMILIES).results()]
    assert len(results) == 5
    for result in results:
        assert not result.warned
        assert result.excess.max() <= 1, result


@pytest.mark.serial
@pytest.mark.parametrize("number", [57881134, 57881220, 57881853])
def test_gradients_at_the_edge_of_double_precision_are_right_or_warn(number):
    results = [*random_problems.Trial(number, random_problems.FAMILIES).results()]
    assert any("gradient" in result.kind for result in results)
    for result in results:
        assert not result.raised
        assert result.warned or result.excess.max() <= 1, result

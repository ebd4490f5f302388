"""A quick part of benchmarks/tolerance.py, and what happens when the tolerance is out of reach."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
from cases import CASES, relative_error
from helpers import small, within

FORMS = [name for name in CASES if not name.startswith(("spe10", "slab", "paper", "channels"))]


@pytest.mark.every_build
@pytest.mark.parametrize("name", FORMS)
def test_every_kind_of_form(name):
    case = CASES[name]()
    reference = case.reference()
    for coupling, tol in (("lsqr", 1e-4), ("galerkin", 1e-2)):
        problem = case.build(coupling=coupling, **({} if tol == 1e-4 else {"tol": tol}))
        error = relative_error(problem.solve(), reference)
        assert error <= tol
        assert error / 3 <= problem.estimate_error() <= 3 * error


@pytest.mark.serial
@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_high_contrast(coupling, tol):
    case = cases.channels(1e6)
    assert relative_error(case.build(tol=tol, coupling=coupling).solve(), case.reference()) <= tol


@pytest.mark.parametrize("sampler", ["smooth", "white"])
def test_coarse_space_is_at_most_twice_the_uniform_one(sampler):
    case = cases.paper()
    reference, problem = case.reference(), case.build(tol=1e-4, sampler=sampler)
    assert relative_error(problem.solve(), reference) <= 1e-4
    half = case.build(samples=problem.report.num_coarse_dofs // 50, sampler=sampler)
    assert relative_error(half.solve(), reference) > 1e-4


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
@pytest.mark.parametrize("samples", [1, 5])
def test_estimate_with_too_few_samples(coupling, samples):
    case = cases.channels(1e3)
    problem = case.build(samples=samples, coupling=coupling)
    error = relative_error(problem.solve(), case.reference())
    assert error > 1e-2
    assert error / 3 <= problem.estimate_error() <= 3 * error


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_later_data_of_another_kind_meets_the_tolerance(coupling):
    medium = cases.rough(cases.square(64))
    source = fem.Function(medium.function_space)
    case = cases.diffusion(medium, (4, 4), 4, source, lambda x: 1 + 0 * x[0])
    problem = case.build(coupling=coupling)
    for data, density in [
        (lambda x: np.sin(40 * x[0] + 30 * x[1]), lambda x: 0 * x[0]),
        (lambda x: 0 * x[0], lambda x: np.sin(50 * x[0]) * np.cos(37 * x[1])),
        (lambda x: 0 * x[0], lambda x: 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.02)),
    ]:
        case.boundary.interpolate(data)
        source.interpolate(density)
        assert within(case.errors(problem.solve()))
        assert within((problem.report.estimated_error, problem.report.estimated_flux_error))


@pytest.mark.serial
@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_later_sources_at_high_contrast(coupling):
    """Here the interface residual says little about the error."""
    medium = rms.media.high_contrast(cases.square(48), 1e6)
    source, rng = fem.Function(medium.function_space), np.random.default_rng(0)
    case = cases.diffusion(medium, (4, 4), 4, source)
    for seed in range(6):
        case.boundary.interpolate(cases.sines)
        source.x.array[:] = 0
        problem = case.build(coupling=coupling, seed=seed)
        case.boundary.x.array[:] = 0
        for wave in rng.normal(0, 8, (5, 3)):
            source.interpolate(lambda x, wave=wave: np.cos(wave @ x))
            assert relative_error(problem.solve(), case.reference()) <= 1e-4


@pytest.mark.mpi
def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(rms.ToleranceWarning, match="cannot be met"):
        problem = small().build(tol=1e-18)
    with pytest.warns(rms.ToleranceWarning, match="cannot be met"):
        problem.solve()
    with pytest.warns(rms.ToleranceWarning, match="stalled"):
        small().build().solve(rtol=1e-30)


def test_an_indefinite_operator():
    case = small(source=1.0)
    v, u = case.a.arguments()
    case.a -= 3000 * ufl.inner(u, v) * ufl.dx
    assert relative_error(case.build().solve(), case.reference()) <= 1e-4

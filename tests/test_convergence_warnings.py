"""An iteration that does not converge warns on every rank, and its report hides no error.

Small problems always converge, so most tests leave them poor bases and only a few cycles. Each
query below returns its true error, divided by the error that the tolerance allows.
"""

import re
import warnings

import numpy as np
import pytest
import ufl
from test_jacobians import exact_rows, row_errors
from test_online import dense

import cases
import dolfinx_randms as rms
from cases import WORLD, dipoles, fine_responses, relative_error
from dolfinx_randms._method import model, rounds
from dolfinx_randms._method.accuracy.iteration import Iteration
from dolfinx_randms._method.constants import MAX_CYCLES
from dolfinx_randms._method.offline import bases
from helpers import lifted_vector, small

TOL = 1e-4


@pytest.fixture
def limit(monkeypatch):
    """Gives a function that limits each iteration's cycles. The bases may then not grow."""
    run = Iteration.run

    def set_limits(cycles, samples=1):
        def shortened(self, b, x, is_done, most=MAX_CYCLES):
            return run(self, b, x, is_done, min(most, cycles))

        monkeypatch.setattr(Iteration, "run", shortened)
        monkeypatch.setattr(bases, "FIRST_SAMPLES", samples)
        for module in (model, rounds):
            monkeypatch.setattr(module, "has_memory_to_grow", lambda _: False)

    return set_limits


def recorded(function, *arguments, **options):
    """A call's result and its warnings, which must point at the caller and agree on all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rms.ToleranceWarning)
        result = function(*arguments, **options)
    caught = [each for each in caught if each.category is rms.ToleranceWarning]
    text = "\n".join(str(each.message) for each in caught)
    assert set(WORLD.allgather(text)) == {text}
    assert all(each.filename == __file__ for each in caught)
    return result, text


def some_dipoles(case, count=3):
    return dipoles(case.V, np.random.default_rng(0).random((count, 2)))


def solve(case, problem):
    values, flux = case.errors(problem.solve())
    assert values <= 3 * problem.report.estimated_error
    assert flux <= 3 * problem.report.estimated_flux_error
    return max(values / TOL, flux / (10 * TOL))


def block(case, problem, transpose=False):
    """The first and the last column are zero and so converge, which must not hide the other."""
    B = dense(np.outer([0, 1, 0], lifted_vector(case)))
    problem.apply(B, X := B.duplicate(), check=True, transpose=transpose)
    direct, exact = cases.direct_solver(problem.A), problem.A.createVecRight()
    (direct.solveTranspose if transpose else direct.solve)(B.getColumnVector(1), exact)
    error = (X.getColumnVector(1) - exact).norm() / exact.norm()
    assert not X.getDenseArray()[:, ::2].any()
    assert error <= 3 * problem.report.estimated_error
    return error / TOL


def transposed_block(case, problem):
    return block(case, problem, transpose=True)


def readings_excess(case, problem, loads, found):
    exact = fine_responses(problem.A, loads, loads, case.bcs)
    errors, sizes = abs(found - exact), abs(exact)
    assert (errors <= 3 * problem.report.reading_errors + 1e-9 * sizes).all()
    floor = 1e-4 * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))
    return (errors / np.maximum(sizes, floor)).max() / TOL


def survey(case, problem, count=3):
    loads = some_dipoles(case, count)
    return readings_excess(case, problem, loads, problem.transfer(loads, loads))


def large_survey(case, problem):
    """With so many sources, the rounds run before any source is solved for."""
    return survey(case, problem, 40)


def gradient(case, problem):
    found = problem.gradient(problem.u * ufl.dx, case.medium)
    exact = case.build(sampler="full")
    return relative_error(found, exact.gradient(exact.u * ufl.dx, case.medium)) / (10 * TOL)


def survey_gradient(case, problem):
    loads, k = some_dipoles(case), case.medium
    found = problem.transfer_gradient(loads, loads, np.eye(3, k=1), k)
    exact = exact_rows(case, k, loads, loads, [(0, 1), (1, 2)]).sum(axis=0)
    return row_errors(found.x.array[None, : len(exact)], exact[None])[0] / (10 * TOL)


def jacobian(case, problem):
    loads, k = some_dipoles(case), case.medium
    J = problem.jacobian(loads, loads, k)
    rows = row_errors(J.toarray(), exact_rows(case, k, loads, loads, np.ndindex(3, 3)))
    return max(rows.max() / (10 * TOL), readings_excess(case, problem, loads, J.readings))


QUERIES = {
    solve: "corrections did not converge",
    block: "corrections did not converge",
    transposed_block: "corrections did not converge",
    survey: "9 of the 9 .*did not converge",
    large_survey: "of the 1600 .*did not converge",
    gradient: "In the adjoint solve.*did not converge.*\n.*gradient.*did not converge",
    survey_gradient: "gradient.*did not converge",
    jacobian: "9 of the 9 rows.*did not converge",
}


def drifting():
    """Diffusion with a drift, so that the matrix differs from its transpose."""
    case = small(buffer=1, source=1.0)
    v, u = case.a.arguments()
    case.a += 20 * ufl.inner(u.dx(0), v) * ufl.dx
    return case


@pytest.mark.mpi
@pytest.mark.parametrize("query", QUERIES)
def test_a_query_that_is_cut_short_warns(query, limit):
    limit(cycles=2)
    case = drifting()
    excess, text = recorded(query, case, case.build(lazy=True))
    assert excess > 1
    assert re.search(QUERIES[query], text), text
    assert "wider buffer" in text


@pytest.mark.parametrize("query", [solve, transposed_block, survey, gradient, jacobian])
def test_no_miss_is_silent_wherever_the_iteration_stops(query, limit):
    case = drifting()
    for cycles in (6, 12, MAX_CYCLES):
        limit(cycles)
        excess, text = recorded(query, case, case.build(lazy=True))
        assert excess <= 1 or "did not converge" in text
    assert not text


def test_a_known_error_is_given_in_the_warning_and_the_report(limit):
    """With the usual samples, two cycles are enough to estimate the error, but not to remove it."""
    limit(cycles=2, samples=bases.FIRST_SAMPLES)
    case = small(buffer=1, source=1.0)
    problem = case.build(lazy=True)
    u, text = recorded(problem.solve)
    assert "corrections did not converge" in text
    assert f"{problem.report.estimated_error:.1e}" in text
    assert case.errors(u)[0] <= problem.report.estimated_error < np.inf
    assert problem.solver.getConvergedReason() < 0


@pytest.mark.parametrize("kind", [pytest.param("slab", marks=pytest.mark.mpi), "plane"])
def test_transport_that_is_cut_short_warns(kind, limit):
    limit(cycles=2)
    if kind == "slab":
        problem = cases.slab(1).build(lazy=True, ordinates=rms.transport.gauss_ordinates(16))
    else:
        case = cases.lattice(7)
        problem = case.build(lazy=True, patches=rms.create_patches(case.mesh, (3, 3), 1))
    u, text = recorded(problem.solve)
    assert "corrections did not converge" in text
    assert TOL < relative_error(u, problem.solve_fine()) <= problem.report.estimated_error


def waves_with_one_sample():
    """One function a patch cannot hold these waves, so the iteration stalls by itself."""
    case = cases.diffusion(cases.rough(cases.square(32), 2), (6, 6), 1, source=1.0)
    v, u = case.a.arguments()
    case.a -= cases.constant(case.V.mesh, 3000) * ufl.inner(u, v) * ufl.dx
    return case, case.build(samples=1)


@pytest.mark.parametrize("cycles", [pytest.param(3, marks=pytest.mark.mpi), None])
def test_an_error_estimate_that_does_not_converge_warns(cycles, limit):
    case, problem = waves_with_one_sample()
    error = relative_error(problem.solve(), case.reference())
    if cycles:
        limit(cycles)
    estimate, text = recorded(problem.estimate_error)
    assert re.search("estimate did not converge.*too low", text), text
    assert min(error, estimate) > 0.1


@pytest.mark.parametrize("cycles", [pytest.param(3, marks=pytest.mark.mpi), None])
def test_a_residual_that_stalls_is_given_in_the_warning(cycles, limit):
    case, problem = waves_with_one_sample()
    if cycles:
        limit(cycles)
    _, text = recorded(problem.solve, rtol=1e-8)
    stated = float(re.search(r"stalled at (\d\.\de[-+]\d+)", text)[1])
    load, (dofs, owned) = problem.b.copy(), case.bcs[0].dof_indices()
    load.array[dofs[:owned]] = 0  # the residual is relative to the rows that are not fixed
    residual = (problem.b - problem.A @ problem.x).norm() / load.norm()
    assert 1e-8 < residual == pytest.approx(stated, rel=0.06)
    assert problem.solver.getConvergedReason() < 0

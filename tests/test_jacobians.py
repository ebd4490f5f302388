"""Jacobians of surveys, against exact adjoints and differences of direct solves."""

import tracemalloc

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh
from scipy.sparse.linalg import LinearOperator, lsqr, splu
from test_readings import tissue
from test_scripts import VERSION, submesh
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, dipoles
from dolfinx_randms._backend import resources
from helpers import (
    SURVEY_KINDS,
    UNIT,
    each_within,
    needs_complex,
    on_last_rank,
    small,
    survey_case,
    total,
)

RNG = np.random.default_rng


def gathered(matrix):
    shape = matrix.getLocalSize()[0], matrix.size[1]
    return sp.vstack(WORLD.allgather(sp.csr_matrix(matrix.getValuesCSR()[::-1], shape)), "csc")


def direct_fields(case, loads, transpose=False, **options):
    """The whole fields as columns, by SuperLU on each rank. MUMPS is slow on crowded cores."""
    A = fem.petsc.assemble_matrix(fem.form(case.a, **options), case.bcs)
    A.assemble()
    b, first = gathered(loads).toarray(), A.getOwnershipRange()[0]
    for dofs, owned in (bc.dof_indices() for bc in case.bcs):
        b[np.concatenate(WORLD.allgather(first + dofs[:owned]))] = 0
    return splu(gathered(A)).solve(b, "T" if transpose else "N")


def exact_table(case, sources, sensors, **options):
    return gathered(sensors).T @ direct_fields(case, sources, **options)


def exact_rows(case, k, sources, sensors, pairs):
    """``-y . dA/dk x`` from those fields and UFL's derivative, (pairs, owned dofs)."""
    x, y, rows = fem.Function(case.V), fem.Function(case.V), []
    local = case.V.dofmap.index_map.local_to_global(np.arange(len(x.x.array), dtype=np.int32))
    X, Y = direct_fields(case, sources)[local], direct_fields(case, sensors, True)[local]
    form = ufl.derivative(ufl.action(case.a, x), k, ufl.TrialFunction(k.function_space))
    form = fem.form(ufl.action(ufl.adjoint(form), y))
    for i, j in pairs:
        x.x.array[:], y.x.array[:] = X[:, j], Y[:, i].conj()
        row = fem.assemble_vector(form)
        row.scatter_reverse(la.InsertMode.add)
        rows.append(-row.array[: row.index_map.size_local * row.block_size].conj())
    return np.array(rows)


def row_errors(found, exact):
    return np.sqrt(total(np.sum(abs(found - exact) ** 2, 1)) / total(np.sum(abs(exact) ** 2, 1)))


def random_change(J, k, seed=0):
    change = RNG([seed, WORLD.rank]).standard_normal((2, J.shape[1]))
    return change[0] + 1j * change[1] if total(k.x.array.imag.any()) else change[0]


def check_adjoint(J, k):
    dk, w = random_change(J, k), UNIT ** np.arange(J.shape[0]) * RNG(1).standard_normal(J.shape[0])
    forward, back = np.vdot(w, J.matvec(dk)), total(np.vdot(J.rmatvec(w), dk))
    assert forward.real == pytest.approx(back.real, rel=1e-10)


def check_by_differences(J, k, readings):
    """Along a rough direction, and by the adjoint of that."""
    change, start = random_change(J, k), k.x.array.copy()
    found = []
    for h in (1e-5, -1e-5, 0):
        k.x.array[: len(change)] = start[: len(change)] + h * change
        k.x.scatter_forward()
        found.append(np.ravel(readings()))
    slopes = (found[0] - found[1]) / 2e-5
    assert np.linalg.norm(J @ change - slopes) <= 1e-4 * np.linalg.norm(slopes)
    check_adjoint(J, k)


def check_table(case, k, **options):
    loads = dipoles(case.V, RNG(0).random((5, 2)))
    J = case.build(tol=1e-6, **options).jacobian(loads, loads, k)
    check_by_differences(J, k, lambda: exact_table(case, loads, loads, **options))
    return J, loads


@pytest.mark.every_build
@pytest.mark.parametrize("kind", SURVEY_KINDS)
def test_rows_products_and_sensitivities(kind):
    """The medium then changes, which the first Jacobian must not notice."""
    case, pairs = survey_case(kind), RNG(2).integers([9, 40], size=(60, 2))
    sources = rms.point_loads(case.V, RNG(0).random((40, 2)), np.diag(UNIT ** np.arange(40)))
    sensors, problem, k = dipoles(case.V, RNG(1).random((9, 2))), case.build(), case.medium
    found = []
    for _ in range(2):
        J = problem.jacobian(sources, sensors, k, pairs)
        exact = exact_table(case, sources, sensors)[tuple(pairs.T)]
        np.testing.assert_allclose(J.readings, exact, rtol=1e-4)
        assert (problem.report.reading_errors <= 1e-4 * abs(exact)).all()
        found.append((J, exact_rows(case, k, sources, sensors, pairs)))
        k.x.array[:] *= 1 + np.sin(k.x.array.real) / 3
    for J, rows in found:
        assert isinstance(J, LinearOperator)
        array = J.toarray()
        assert row_errors(array, rows).max() <= 1e-3
        dk, weights = random_change(J, k), 1 / J.readings
        assert np.allclose(weights * J.matvec(dk), weights * total(array @ dk), 1e-9, 1e-12)
        sensitivity = np.linalg.norm(weights[:, None] * array, axis=0)
        np.testing.assert_allclose(J.column_norms(weights), sensitivity, rtol=1e-8)
        np.testing.assert_allclose(J.column_norms(), np.linalg.norm(array, axis=0), rtol=1e-8)
        check_adjoint(J, k)


def test_a_whole_table_whose_readings_span_ten_orders():
    case, optodes = tissue(8)
    J = case.build().jacobian(optodes, optodes, case.medium)
    assert each_within(J.readings, exact_table(case, optodes, optodes))
    rows = exact_rows(case, case.medium, optodes, optodes, np.ndindex(16, 16))
    assert np.ptp(np.log10(total(np.sum(abs(rows) ** 2, axis=1)))) > 2 * 9
    assert row_errors(J.toarray(), rows).max() <= 1e-3
    weights = np.ma.masked_greater(RNG(0).standard_normal((16, 16)), 1)
    np.testing.assert_array_equal(J.rmatvec(weights), J.T @ weights.filled(0).ravel())


def test_a_row_that_rounding_hides():
    """The field fades by more than thirty orders of magnitude on its way to the far sensor."""
    case = cases.diffusion(cases.rough(cases.square(64), 2), (4, 4), 2, data=lambda x: 0 * x[0])
    case.a += 2e4 * inner(*case.a.arguments()[::-1]) * dx
    loads = rms.point_loads(case.V, [[0.03, 0.5], [0.1, 0.5], [0.97, 0.5]])
    with pytest.warns(rms.ToleranceWarning, match="1 of the 2 rows.* row 1, .*rounding"):
        J = case.build().jacobian(loads, loads, case.medium, [[1, 0], [2, 0]], atol=1e-12)
    exact = exact_rows(case, case.medium, loads, loads, [[1, 0]])
    assert row_errors(J.toarray()[:1], exact) <= 1e-3


@pytest.mark.parametrize(
    "space",
    [
        pytest.param("quadratic", marks=pytest.mark.mpi),
        "vector",
        "quadrature",
        pytest.param("real", marks=pytest.mark.mpi),
    ],
)
def test_the_parameter_in_other_spaces(space):
    """The vector makes the derivative unsymmetric, although the matrix is symmetric."""
    case = survey_case("symmetric", 16)
    (v, u), cell = case.a.arguments(), case.V.mesh.basix_cell()
    if space == "real" and VERSION < (0, 11):
        pytest.skip("has no real elements")
    element = {
        "quadratic": lambda: ("Lagrange", 2),
        "vector": lambda: ("DG", 0, (2,)),
        "quadrature": lambda: basix.ufl.quadrature_element(cell, degree=2),
        "real": lambda: basix.ufl.real_element(cell, ()),
    }[space]()
    m = fem.Function(fem.functionspace(case.V.mesh, element))
    if space == "vector":
        case.a += 20 * inner(ufl.dot(m, grad(u)), v) * dx
    else:
        case.a += ufl.exp(m + 2) * inner(grad(u), grad(v)) * dx(degree=2)
    check_table(case, m)


@pytest.mark.mpi
def test_a_parameter_on_a_side_of_the_mesh():
    case = survey_case("symmetric", 16)
    domain, (v, u) = case.V.mesh, case.a.arguments()
    right = np.sort(cases.facets(domain, lambda x: x[0] == 1))
    side, maps, _ = submesh(domain, 1, right)
    m, tags = fem.Function(fem.functionspace(side, ("P", 1))), mesh.meshtags(domain, 1, right, 1)
    case.a += 50 * ufl.exp(m) * inner(u, v) * ufl.ds(1, domain=domain, subdomain_data=tags)
    check_table(case, m, entity_maps=maps)


@pytest.mark.every_build
def test_a_free_elastic_body():
    """The sources are in balance, and the sensors are not."""
    case = cases.elastic(cases.rough(cases.square(12), n=4))
    case.bcs, X = [], fem.Function(case.V)
    X.interpolate(lambda x: x[:2])
    options = {"nullspace": PETSc.NullSpace().createRigidBody(X.x.petsc_vec)}
    ends = [[0.2, 0.3], [0.7, 0.3], [0.6, 0.1], [0.6, 0.9]]
    sources = rms.point_loads(case.V, ends, np.eye(8)[:, [0, 5]] - np.eye(8)[:, [2, 7]])
    sensors, exact = rms.point_loads(case.V, ends[::3]), case.build(sampler="full", **options)
    J = case.build(tol=1e-6, **options).jacobian(sources, sensors, case.medium)
    check_by_differences(J, case.medium, lambda: exact.transfer(sources, sensors))


@pytest.mark.every_build
@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"sampler": "full"}], ids=str)
def test_forms_that_hold_the_parameter(options):
    case = survey_case("convection", 24)
    k, v, x = case.medium, case.a.arguments()[0], ufl.SpatialCoordinate(case.V.mesh)
    sources = [inner(k * x[0], v) * dx, inner(UNIT * x[1], v) * dx]
    sensors, exact = [inner(k**2, v.dx(0)) * dx, sources[0]], case.build(sampler="full")
    J = case.build(**options).jacobian(sources, sensors, k)
    check_by_differences(J, k, lambda: exact.transfer(sources, sensors))
    change = random_change(J, k)
    np.testing.assert_allclose(total(J.toarray() @ change), J @ change, rtol=1e-9)


@needs_complex
@pytest.mark.every_build
def test_a_form_that_has_no_complex_derivative():
    case = survey_case("neither", 16)
    k = case.medium
    case.a += 10 * abs(k) * inner(*case.a.arguments()[::-1]) * dx
    J, loads = check_table(case, k)
    with pytest.raises(ValueError, match="No complex matrix"):
        J.toarray()
    held = case.build(tol=1e-6).jacobian(loads, loads, k, complex_valued=False)
    np.testing.assert_allclose(held.rmatvec(J.readings), J.rmatvec(J.readings).real, 1e-3, 1e-12)


@pytest.mark.serial
def test_scipy_solves_with_it_and_the_next_one_keeps_the_bases():
    case = survey_case("symmetric", 32)
    problem, loads = case.build(), dipoles(case.V, RNG(0).random((40, 2)))
    pairs = np.column_stack([np.arange(40), np.roll(np.arange(40), 1)])
    J = problem.jacobian(loads, loads, case.medium, pairs)
    rounds, array = problem.report.rounds, J.toarray().real
    step = lsqr(J, J.readings, damp=1e-4, atol=1e-12, btol=1e-12, iter_lim=500)[0]
    exact = array.T @ np.linalg.solve(array @ array.T + 1e-8 * np.eye(40), J.readings)
    assert np.linalg.norm(step - exact) <= 1e-6 * np.linalg.norm(exact)
    case.medium.x.array[:] *= 1 + np.sin(case.medium.x.array) / 20
    problem.jacobian(loads, loads, case.medium, pairs)
    assert problem.report.rounds[0].num_coarse_dofs > 1.2 * rounds[0].num_coarse_dofs


@pytest.mark.serial
def test_it_holds_far_less_than_the_fields():
    case = survey_case("symmetric", 96)
    problem, loads = case.build(), dipoles(case.V, RNG(0).random((600, 2)) * [1, 0.02])
    pairs = np.column_stack([np.arange(600)] * 2)
    problem.jacobian(loads, loads, case.medium, pairs[:1])  # compiles the forms
    tracemalloc.start()
    J = problem.jacobian(loads, loads, case.medium, pairs)
    held = tracemalloc.get_traced_memory()[0]
    del J
    held -= tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 0 < held < 600 * case.boundary.x.array.nbytes / 3


@pytest.mark.mpi
@pytest.mark.every_build
def test_bad_input(monkeypatch):
    case = small()
    problem, k, loads = case.build(), case.medium, dipoles(case.V, RNG(0).random((3, 2)))
    J = problem.jacobian(loads, loads, k, [[0, 1], [2, 2]])
    dk, spoilt = np.ones(J.shape[1]), np.nan if on_last_rank() else 1
    short = dk[: -1 if on_last_rank() else None]
    for call, message in [
        (lambda: problem.jacobian(loads, loads, k, [[0, 3 * on_last_rank()]]), r"pairs\[0\]"),
        (lambda: problem.jacobian(loads, loads, k.copy()), "none of a, the sources"),
        (lambda: J.matvec(short), r"dk must be an array of \d+ numbers"),
        (lambda: J @ short, "dk must be"),
        (lambda: J @ object(), "dk must be"),
        (lambda: J.H.rmatvec(short), "dk must be"),
        (lambda: J.matvec(dk * spoilt), "dk has NaN"),
        (lambda: J.matvec(dk * (1j if on_last_rank() else 1)), "dk has complex values"),
        (lambda: J.rmatvec([1] * (2 + on_last_rank())), "w must be an array of 2 numbers"),
        (lambda: J.T @ [1, spoilt], "w has NaN"),
        (lambda: J.column_norms([1, spoilt]), "weights has NaN"),
        *[(lambda: J.rmatvec([1, WORLD.rank]), "differ between ranks")] * (WORLD.size > 1),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    for none in (problem.jacobian(loads, loads, k, []), problem.jacobian(loads, [], k)):
        assert none.toarray().shape == (0, len(dk))
        assert not none.rmatvec(none.matvec(dk)).any()
    assert not problem.jacobian([case.L], loads, k).toarray().any()
    monkeypatch.setattr(resources, "machine_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="Jacobian of 2 readings"):
        J.toarray()

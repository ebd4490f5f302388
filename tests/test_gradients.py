"""Gradients, against central differences of fine solves and by Taylor tests."""

from functools import partial

from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, dipoles, fine_responses
from helpers import (
    COMPLEX,
    SURVEY_KINDS,
    UNIT,
    counting,
    midpoints,
    needs_complex,
    on_last_rank,
    small,
    survey_case,
    total,
)

RNG = np.random.default_rng


def check(gradient, k, value, units=(1,)):
    """Along a rough direction: central differences to 1e-4, and a remainder of second order."""
    direction, start = fem.Function(k.function_space), k.x.array.copy()
    width = int(np.prod(k.ufl_shape))
    direction.interpolate(lambda x: np.tile(0.5 + np.sin(40 * x[0] + 9 * x[1] ** 2), (width, 1)))
    owned = k.x.index_map.size_local * k.x.block_size
    for unit in units:
        step = unit * direction.x.array * np.maximum(np.abs(start), 0.1)
        slope = total(np.vdot(gradient.x.array[:owned], step[:owned]).real)

        def along(h, step=step):
            k.x.array[:] = start + h * step
            found = value()
            k.x.array[:] = start
            return found.real

        assert slope == pytest.approx((along(1e-5) - along(-1e-5)) / 2e-5, rel=1e-4)
        here = along(0)
        coarse, fine = (abs(along(h) - here - h * slope) for h in (4e-3, 2e-3))
        assert coarse / fine == pytest.approx(4, rel=0.1)


def fine_value(problem, J):
    form = fem.form(J)

    def value():
        problem.u.x.array[:] = problem.solve_fine().x.array
        return total(fem.assemble_scalar(form))

    return value


@pytest.mark.every_build
@pytest.mark.parametrize("kind", SURVEY_KINDS)
def test_a_coefficient_of_the_operator_the_load_and_the_functional(kind):
    case = survey_case(kind, 24)
    k, v, x = case.medium, case.a.arguments()[0], ufl.SpatialCoordinate(case.V.mesh)
    case.boundary.interpolate(cases.sines)
    case.L = inner(k**2 * ufl.cos(3 * x[0]), v) * dx
    problem = case.build(tol=1e-6)
    u = problem.u
    J = abs(u - UNIT * x[1]) ** 2 * dx + 1e-4 * k * inner(grad(u), grad(u)) * dx + u.dx(0) * ufl.ds
    found = problem.gradient(J, k)
    check(found, k, fine_value(problem, J), (1, 1j) if kind == "neither" else (1,))
    assert kind == "neither" or not found.x.array.imag.any()


@pytest.mark.every_build
def test_a_smooth_logarithm_on_facets():
    """The derivative keeps the form's own quadrature, however coarse."""
    case = cases.interior_penalty()
    (v, u), m = case.a.arguments(), fem.Function(fem.functionspace(case.V.mesh, ("P", 2)))
    m.interpolate(lambda x: 3 * np.sin(60 * x[0] * x[1]))
    case.a += ufl.exp(m) * inner(grad(u), grad(v)) * dx
    case.a += 100 * ufl.exp(m) * inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    problem = case.build(tol=1e-6)
    J = inner(problem.u, problem.u) * dx
    check(problem.gradient(J, m), m, fine_value(problem, J))
    loads, weights = dipoles(case.V, RNG(0).random((5, 2))), RNG(1).random((5, 5))
    check(
        problem.transfer_gradient(loads, loads, weights, m),
        m,
        survey_value(problem, loads, loads, weights),
    )


@pytest.mark.mpi
@pytest.mark.every_build
def test_total_variation_where_the_coefficient_is_flat():
    """Each facet gives its length times the sign of the jump, which is zero where there is none."""
    case = small()
    k, x = case.medium, midpoints(case.V.mesh)[:, 0]
    k.x.array[:] = np.where(x < 0.5, 1, 1 + 4 * UNIT)
    J = (abs(ufl.jump(k)) + abs(ufl.jump(k)) ** 1.5) * ufl.dS
    expected = UNIT * (1 + 1.5 * 2) / 24 * np.sign(x - 0.5) * (abs(x - 0.5) < 1 / 24)
    assert np.allclose(case.build().gradient(J, k).x.array, expected, rtol=0, atol=1e-12)


@needs_complex
@pytest.mark.every_build
def test_the_imaginary_part_may_be_a_parameter_while_it_is_zero():
    case = survey_case("symmetric", 24)
    k, v = case.medium, case.a.arguments()[0]
    case.L = inner(1, v) * dx
    problem, loads = case.build(tol=1e-6), dipoles(case.V, RNG(0).random((6, 2)))
    J, weights = UNIT * problem.u * dx, UNIT * RNG(1).random((6, 6))
    for gradient, value in [
        (partial(problem.gradient, J, k), fine_value(problem, J)),
        (
            partial(problem.transfer_gradient, loads, loads, weights, k),
            survey_value(problem, loads, loads, weights),
        ),
    ]:
        check(gradient(complex_valued=True), k, value, (1, 1j))
        assert not gradient().x.array.imag.any()
        k.x.array.imag = 0.5
        check(real := gradient(complex_valued=False), k, value)
        assert not real.x.array.imag.any()
        k.x.array.imag = 0


@pytest.mark.every_build
@pytest.mark.parametrize(
    "everywhere",
    [False, pytest.param(True, marks=pytest.mark.mpi)],
    ids=["alone", "in the forms too"],
)
def test_dirichlet_values(everywhere):
    """Two conditions hold ``g`` and share a corner, and a third overrides a part of the first."""
    case = survey_case("neither" if COMPLEX else "convection", 24)
    g, other, (v, trial) = case.boundary, fem.Function(case.V), case.a.arguments()
    g.interpolate(lambda x: UNIT * (2 + cases.sines(x)))
    case.bcs += [
        cases.dirichlet(other, lambda x: x[1] > 0.7),
        cases.dirichlet(g, lambda x: (x[1] < 1e-9) | (x[0] > 0.8)),
    ]
    if everywhere:
        case.a += g**2 * inner(trial, v) * dx
        case.L = inner(30 * g, v) * dx
    problem, before = case.build(tol=1e-6), g.x.array.copy()
    J = abs(problem.u - 1) ** 2 * dx + (g * problem.u * dx if everywhere else problem.u * ufl.ds)
    found = problem.gradient(J, g)
    assert np.array_equal(g.x.array, before)
    check(found, g, fine_value(problem, J), (1, 1j) if COMPLEX else (1,))


@pytest.mark.parametrize(
    "kind",
    [
        "whole",
        pytest.param("collapsed", marks=pytest.mark.mpi),
        pytest.param("part", marks=pytest.mark.mpi),
    ],
)
def test_dirichlet_values_of_a_vector(kind):
    """A collapsed space has its own numbering, and one of its dofs sets both components."""
    case = cases.elastic(cases.rough(cases.square(12), n=4), where=[lambda x: x[0] < 1e-9])
    V, g, right = case.V, case.boundary, cases.facets(case.V.mesh, lambda x: x[0] > 1 - 1e-9)
    if kind == "collapsed":
        g = fem.Function(W := V.sub(0).collapse()[0])
        g.interpolate(lambda x: 1 + x[1])
        for part in (V.sub(0), V.sub(1)):
            dofs = fem.locate_dofs_topological((part, W), 1, right)
            case.bcs.append(fem.dirichletbc(g, dofs, part))
    if kind == "part":
        g = g.copy()
        dofs = fem.locate_dofs_topological((V.sub(0), V.sub(1)), 1, right)
        case.bcs.append(fem.dirichletbc(g.sub(1), dofs, V.sub(0)))
    problem = case.build(tol=1e-6)
    J = inner(problem.u, problem.u) * dx
    check(problem.gradient(J, g), g, fine_value(problem, J))


def test_a_free_body():
    case = small()
    x, v = ufl.SpatialCoordinate(case.V.mesh), case.a.arguments()[0]
    case.L, case.bcs = inner(x[0] - 0.5, v) * dx, []
    problem = case.build(tol=1e-6, nullspace=PETSc.NullSpace().create(constant=True, comm=WORLD))
    J = (problem.u + 1e-3 * x[1]) ** 2 * x[0] * dx
    check(problem.gradient(J, case.medium), case.medium, fine_value(problem, J))


def survey_value(problem, sources, sensors, weights):
    def value():
        problem.solve_fine()  # assembles
        return np.sum(weights * fine_responses(problem.A, sources, sensors, problem.bcs))

    return value


@pytest.mark.every_build
@pytest.mark.parametrize("kind", SURVEY_KINDS)
@pytest.mark.parametrize("counts", [(20, 20), (18, 3)], ids=str)
def test_a_survey(kind, counts):
    case = survey_case(kind, 24)
    sources, sensors = (dipoles(case.V, RNG(n).random((n, 2))) for n in counts)
    weights, problem = UNIT * RNG(0).standard_normal(counts[::-1]), case.build(tol=1e-6)
    found = problem.transfer_gradient(sources, sensors, weights, case.medium)
    units = (1, 1j) if kind == "neither" else (1,)
    check(found, case.medium, survey_value(problem, sources, sensors, weights), units)


def test_a_survey_of_a_body_with_cubic_elements():
    case = cases.elastic(cases.rough(cases.square(8, cell="triangle"), n=4), degree=3)
    loads, weights = rms.point_loads(case.V, RNG(0).random((12, 2))), RNG(1).random((24, 24))
    problem = case.build(tol=1e-6)
    found = problem.transfer_gradient(loads, loads, weights, case.medium)
    check(found, case.medium, survey_value(problem, loads, loads, weights))


def check_many_sources(a, k):
    """More sources than a cell has dofs, so that each cell sums their fields."""
    V = a.arguments()[0].ufl_function_space()
    problem = rms.MultiscaleProblem(a, 0, tol=1e-6)
    loads, weights = dipoles(V, RNG(0).random((14, 2))), RNG(1).standard_normal((14, 14))
    found = problem.transfer_gradient(loads, loads, weights, k)
    check(found, k, survey_value(problem, loads, loads, weights))


def test_a_survey_with_dofs_in_tensor_product_order():
    k = cases.rough(cases.square(8), n=4)
    element = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, 2, basix.LagrangeVariant.gll_warped
    )
    V = fem.functionspace(k.function_space.mesh, basix.ufl.wrap_element(element))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    check_many_sources(k * inner(grad(u), grad(v)) * dx + inner(u, v) * dx, k)


@pytest.mark.skipif(dolfinx.__version__.startswith("0.9"), reason="has no vertex integrals")
def test_a_survey_with_the_coefficient_at_vertices():
    V = fem.functionspace(cases.square(12), ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k.interpolate(lambda x: 1 + x[0])
    check_many_sources(k * inner(grad(u), grad(v)) * dx + k**2 * inner(u, v) * ufl.dP, k)


@pytest.mark.every_build
def test_forms_that_hold_the_coefficient():
    case = survey_case("convection", 24)
    k, v, x = case.medium, case.a.arguments()[0], ufl.SpatialCoordinate(case.V.mesh)
    sources = [inner(k * x[0], v) * dx, inner(UNIT * x[1], v) * dx]
    sensors, weights = [inner(k**2, v.dx(0)) * dx], np.array([[1, -30 * UNIT]])
    exact = case.build(sampler="full")
    found = case.build(tol=1e-6).transfer_gradient(sources, sensors, weights, k)
    check(found, k, lambda: np.sum(weights * exact.transfer(sources, sensors)))


@pytest.mark.mpi
@pytest.mark.every_build
def test_a_derivative_that_is_not_finite_names_its_form():
    """A root has no slope at zero, which is reached in one cell of the last rank."""
    case = small()
    (v, trial), V = case.a.arguments(), case.V
    p, q, r = (fem.Function(case.medium.function_space) for _ in range(3))
    for each in (p, q, r):
        each.x.array[:] = 1
        each.x.array[0] = not on_last_rank()
        each.x.scatter_forward()
    case.a += ufl.sqrt(p) * inner(trial, v) * dx
    case.L = inner(ufl.sqrt(q), v) * dx
    problem, loads = case.build(), dipoles(V, RNG(0).random((6, 2)))
    u, forms = problem.u, [inner(1, v) * dx, case.L]
    for call, name in [
        (lambda: problem.gradient(u * dx, p), "a by k"),
        (lambda: problem.gradient(u * dx, q), "L by k"),
        (lambda: problem.gradient(ufl.sqrt(r) * dx, r), "J by k"),
        (lambda: problem.gradient(ufl.sqrt(r * u * u) * dx, p), "J by problem.u"),
        (lambda: problem.transfer_gradient(loads, loads, np.eye(6), p), "a by k"),
        (lambda: problem.transfer_gradient(forms, loads, np.ones((6, 2)), q), r"sources\[1\]"),
        (lambda: problem.transfer_gradient(loads, forms, np.ones((2, 6)), q), r"sensors\[1\]"),
    ]:
        with pytest.raises(ValueError, match=f"derivative of {name}"):
            call()


@pytest.mark.mpi
def test_bad_input():
    case = small()
    problem, k, loads = case.build(), case.medium, dipoles(case.V, RNG(0).random((3, 2)))
    J = inner(problem.u, problem.u) * dx
    for call, kind, message in [
        (lambda: problem.gradient(J, k.copy()), ValueError, "none of a, L, J and bcs"),
        (lambda: problem.gradient(J, cases.constant(case.V.mesh, 1)), TypeError, "a Function"),
        (
            lambda: problem.gradient(J, k, "no" if on_last_rank() else None),
            TypeError,
            "True, False",
        ),
        (lambda: problem.gradient(case.L, k), ValueError, "functional"),
        (lambda: problem.gradient(J, problem.u), ValueError, "problem.u is k"),
        (lambda: problem.transfer_gradient(loads, loads, np.ones(3), k), ValueError, r"\(3, 3\)"),
        (lambda: problem.transfer_gradient(loads, loads, np.eye(3), k.copy()), ValueError, "none"),
    ]:
        with pytest.raises(kind, match=message):
            call()
    if not COMPLEX:
        with pytest.raises(ValueError, match="complex build"):
            problem.transfer_gradient(loads, loads, np.eye(3), k, complex_valued=True)
    with pytest.raises(ValueError, match="NaN"):
        problem.transfer_gradient(loads, loads, np.full((3, 3), np.nan if on_last_rank() else 1), k)
    assert not problem.transfer_gradient(loads, loads, np.zeros((3, 3)), k).x.array.any()


@pytest.mark.parametrize("winds", [(0, 0), (3, 3.1), (0, 0.05)], ids=str)
def test_a_design_loop_keeps_its_factors(winds):
    """In the last case the step also makes the operator unsymmetric."""
    case = cases.diffusion(cases.rough(cases.square(48), 10), (4, 4), 4, source=1.0)
    k, (v, trial), wind = case.medium, case.a.arguments(), cases.constant(case.V.mesh, winds[0])
    case.a += wind * inner(trial.dx(0), v) * dx
    problem = case.build(tol=1e-6)
    J = inner(problem.u, problem.u) * ufl.SpatialCoordinate(case.V.mesh)[0] * dx
    wind.value = winds[1]
    with counting("RMS sampling") as samplings:
        for step in range(3):
            k.x.array[:] *= 1 + 0.02 * np.cos(midpoints(case.V.mesh) @ [40, 9 * step, 0])
            gradient = problem.gradient(J, k)
        assert samplings() == 0
    check(gradient, k, fine_value(problem, J))


@pytest.mark.mpi
def test_a_loop_derives_its_forms_once_and_follows_every_change(monkeypatch):
    case = survey_case("symmetric", 24)
    k, g = case.medium, case.boundary
    g.interpolate(cases.sines)
    problem = case.build(tol=1e-6)
    J = abs(problem.u - 1) ** 2 * dx
    problem.gradient(J, k), problem.gradient(J, g)
    k.x.array[:] = np.sqrt(k.x.array)
    g.x.array[:] += 2
    with monkeypatch.context() as patched:
        patched.delattr("dolfinx_randms._elliptic.gradients.Derivative")
        by_k, by_g = problem.gradient(J, k), problem.gradient(J, g)
    check(by_k, k, fine_value(problem, J))
    check(by_g, g, fine_value(problem, J))

    right = fem.locate_dofs_geometrical(case.V, lambda x: x[0] > 1 - 1e-9)
    problem.bcs.append(fem.dirichletbc(g, right))
    check(problem.gradient(J, g), g, fine_value(problem, J))
    other = abs(problem.u) ** 4 * dx
    check(problem.gradient(other, g), g, fine_value(problem, other))

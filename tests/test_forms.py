"""Forms whose flux or load does not follow the usual pattern, against ``LinearProblem``."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import cases
import dolfinx_randms as rms
from cases import WORLD, flux_error, relative_error
from dolfinx_randms._backend.compat import VERSION
from dolfinx_randms._elliptic import load
from helpers import cell_tags, new_wave, small, total, within

LEFT = [lambda x: np.isclose(x[0], 0)]
ENDS = [lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1)]


@pytest.fixture
def early_shortcuts(monkeypatch):
    monkeypatch.setattr(load, "_MANY_CELLS", 0)


def band(domain, inside, outside):
    return rms.media.from_array(domain, [np.where(np.arange(20) == 9, inside, outside)])


def facet_error(flux, u, reference):
    """The relative L2 error of an expression on the interior facets."""
    w, sizes = fem.Function(u.function_space), []
    form = fem.form(inner(flux(w), flux(w)) * dS)
    for values in (u.x.array - reference.x.array, reference.x.array):
        w.x.array[:] = values
        sizes.append(total(fem.assemble_scalar(form).real))
    return np.sqrt(sizes[0] / sizes[1])


def test_a_shape_derivative_as_the_load(early_shortcuts):
    case = cases.elastic(cases.rough(cases.square(16, cell="triangle")), lambda x: 0 * x[:2], LEFT)
    x, c = ufl.SpatialCoordinate(case.V.mesh), cases.constant(case.V.mesh, 1)
    shape = c * (x[0] ** 2 + 2 * x[1] ** 2 - 1) * dx
    case.L = ufl.derivative(shape, x, ufl.conj(case.a.arguments()[0]))
    problem = case.build()
    for step in range(4):
        c.value = 1 + step
        assert within(case.errors(problem.solve()))


@pytest.mark.mpi
def test_a_line_source_that_changes(early_shortcuts):
    case = small()
    domain, f, v = case.V.mesh, fem.Function(case.V), case.a.arguments()[0]
    line = np.sort(mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5)))
    case.L = 100 * f * ufl.conj(v("+")) * dS(1, subdomain_data=mesh.meshtags(domain, 1, line, 1))
    problem, rng = case.build(), np.random.default_rng(0)
    for _ in range(4):
        new_wave(f, rng)
        assert within(case.errors(problem.solve()))


@pytest.mark.parametrize("start", [0, 1])
def test_terms_that_miss_the_form_are_not_used(start, early_shortcuts, monkeypatch):
    """They are checked even if their factor is zero just then."""
    right = load.split
    monkeypatch.setattr(load, "split", lambda *a: {d: 1.001 * f for d, f in right(*a).items()})
    case = small(data=lambda x: 0 * x[0])
    c = cases.constant(case.V.mesh, 3)
    case.L = inner(c, case.a.arguments()[0]) * dx
    problem = case.build()
    for value in (2, start, 5):
        c.value = value
        u = problem.solve()
    assert within(case.errors(u))


@pytest.mark.skipif(VERSION < (0, 10), reason="DOLFINx 0.9 refuses this form")
def test_tags_that_only_the_first_integral_names():
    domain = cases.square(60, cell="triangle")
    case = cases.diffusion(band(domain, 1e-6, 1), data=lambda x: 1 - x[0], where=ENDS)
    (v, u), tags = case.a.arguments(), cell_tags(domain, lambda x: 2 - (x[0] // 0.05 == 9))
    term = inner(case.flux(u), grad(v))
    case.a = term * dx(1, subdomain_data=tags) + term * dx(2)
    problem = case.build()
    assert within(errors := case.errors(problem.solve()))
    assert problem.report.estimated_flux_error >= errors[1] / 3


def test_prisms():
    domain = mesh.create_unit_cube(
        WORLD, 20, 20, 10, mesh.CellType.prism, ghost_mode=mesh.GhostMode.none
    )
    V, k = fem.functionspace(domain, ("Lagrange", 1)), cases.rough(domain, n=5)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(default_scalar_type(1), fem.locate_dofs_geometrical(V, *LEFT), V)
    case = cases.Case(k * inner(grad(u), grad(v)) * dx, inner(1, v) * dx, [bc], medium=k)
    problem = case.build()
    assert within(errors := case.errors(problem.solve()))
    assert problem.report.estimated_flux_error >= errors[1] / 3


def test_a_plate():
    domain = cases.square(48, cell="triangle")
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    a = inner(div(grad(u)), div(grad(v))) * dx
    a -= inner(avg(div(grad(u))), jump(grad(v), n)) * dS
    a -= inner(jump(grad(u), n), avg(div(grad(v)))) * dS
    a += 8 / avg(h) * inner(jump(grad(u), n), jump(grad(v), n)) * dS
    g.x.array[:] = 1
    case = cases.Case(a, inner(1, v) * dx, [cases.dirichlet(g)])
    uh, reference = case.build().solve(), case.reference()
    assert relative_error(uh, reference) <= 1e-4
    assert flux_error(lambda w: grad(grad(w)), uh, reference) <= 1e-3


@pytest.mark.parametrize("dim", [2, pytest.param(1, marks=pytest.mark.mpi), 3])
def test_two_point_finite_volumes(dim):
    cells = {1: 400, 2: 100, 3: 20}[dim]
    make = {1: lambda n: mesh.create_unit_interval(WORLD, n), 2: cases.square, 3: cases.cube}
    domain = make[dim](cells)
    V, x = fem.functionspace(domain, ("DG", 0)), ufl.SpatialCoordinate(domain)
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k.interpolate(lambda x: np.where(x[0] // 0.05 == 9, 1e-6, 1) * (2 + np.sin(9 * x[1])))
    ends = 2 * cells * k * ufl.conditional(ufl.real(x[0] * (1 - x[0])) < 1e-9, 1, 0)

    def flux(w):
        return cells * jump(w) / avg(1 / k)

    a = inner(flux(u), jump(v)) * dS + inner(ends * u, v) * ds
    case = cases.Case(a, inner(ends * (1 - x[0]), v) * ds, [])
    problem = case.build()
    uh, reference = problem.solve(), case.reference()
    assert relative_error(uh, reference) <= 1e-4
    assert facet_error(flux, uh, reference) <= 1e-3
    assert problem.report.estimated_flux_error <= 1e-3


def test_a_mixed_element_of_quadrature_elements():
    case = small()
    domain, (v, u) = case.V.mesh, case.a.arguments()
    points = basix.ufl.quadrature_element(domain.basix_cell(), degree=2)
    state = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([points, points])))
    for i in range(2):
        state.sub(i).interpolate(lambda x, i=i: 2 + np.sin(20 * x[i]))
    case.a = (inner(state[0] * grad(u), grad(v)) + inner(state[1] * u, v)) * dx(degree=2)
    problem = case.build()
    assert relative_error(problem.solve(), case.reference()) <= 1e-4
    assert 0 < problem.report.estimated_flux_error <= 1e-3


@pytest.mark.parametrize("ratio", [1, 3], ids=["symmetric", "unsymmetric"])
def test_equations_that_are_listed_crosswise(ratio):
    case = cases.elastic(cases.rough(cases.square(48)))
    (v, u), k = case.a.arguments(), case.medium
    case.a = k * (inner(grad(u[0]), grad(v[1])) + ratio * inner(grad(u[1]), grad(v[0]))) * dx
    case.flux = lambda w: k * grad(w)
    problem = case.build()
    assert within(case.errors(problem.solve()))
    k.x.array[:5] *= 2
    assert within(case.errors(problem.solve()))


def test_a_form_without_derivatives_has_a_flux():
    case = small()
    v, u = case.a.arguments()
    case.a, case.flux = inner(case.medium * u, v) * dx, lambda w: case.medium * w
    assert within(case.errors(case.build(flux_tol=1e-3).solve()))


@pytest.mark.parametrize("kind", ["shape derivative", "vertices"])
def test_a_flux_that_cannot_be_defined(kind):
    case = cases.elastic(cases.rough(cases.square(12, cell="triangle")))
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(case.V.mesh)
    if kind == "shape derivative":
        case.a += ufl.derivative(inner(u, v) * dx, x, case.boundary)
    elif VERSION >= (0, 10) and WORLD.size == 1:
        case.a += 1e-3 * inner(grad(u), grad(v)) * ufl.dP
    else:
        pytest.skip("the value at a vertex depends on the cell")
    problem = case.build()
    assert relative_error(problem.solve(), case.reference()) <= 1e-4
    assert problem.report.estimated_flux_error is None
    assert "flux was not checked" in str(problem.report)
    with pytest.raises(NotImplementedError, match=r"flux_tol=0\.001 cannot be checked"):
        case.build(flux_tol=1e-3)


def test_one_integrand_on_a_tag_and_everywhere():
    """The oracle has the same form in other words, since ``LinearProblem`` counts one twice."""
    case = cases.diffusion(cases.rough(cases.square(24)), where=[lambda x: x[1] < 1e-9])
    (v, u), domain = case.a.arguments(), case.V.mesh
    right = cases.facets(domain, lambda x: x[0] > 1 - 1e-9)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, right, 2))
    robin = 50 * ufl.inner(u, v)
    case.a += robin * ds(2, degree=4) + robin * ds(degree=4) + ufl.inner(u, v) * ds
    problem = case.build()
    case.a = ufl.Form(case.a.integrals_by_type("cell"))
    case.a += robin * ds(2, degree=4) + 51 * ufl.inner(u, v) * ds
    assert within(case.errors(problem.solve()))

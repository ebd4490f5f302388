"""Block systems, as the nested lists of forms that ``LinearProblem`` takes."""

from types import SimpleNamespace

import pytest
import systems
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend.compat import VERSION
from helpers import MUMPS, each_within

pytestmark = pytest.mark.skipif(VERSION < (0, 10), reason="LinearProblem takes no lists")


def channel():
    """Stokes flow that leaves through an open side."""
    k = systems.lognormal(domain := cases.square(20, cell="triangle"), 20, 1)
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    (u, p), (v, q) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
    a = [[k * inner(grad(u), grad(v)) * dx, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    L = [inner(cases.constant(domain, [0, -1]), v) * dx, inner(cases.constant(domain, 0), q) * dx]
    (g := fem.Function(V)).interpolate(lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    bcs = [cases.dirichlet(g, lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.4999))]
    return SimpleNamespace(a=a, L=L, bcs=bcs, k=k, g=g, spaces=[V, Q], tests=(v, q))


def reference(case):
    options = MUMPS | {"mat_mumps_icntl_14": 400}
    return fem.petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="b_", kind="mpi"
    )


def build(case, **options):
    patches = rms.create_patches(case.spaces[0].mesh, (3, 3), 2)
    return rms.MultiscaleProblem(case.a, case.L, case.bcs, patches=patches, **options)


def agree(found, exact, tol=1e-4):
    return all(relative_error(*pair) <= tol for pair in zip(found, exact, strict=True))


@pytest.mark.mpi
@pytest.mark.every_build
def test_lists_give_what_linear_problem_gives_and_in_its_layout():
    case = channel()
    functions = [fem.Function(V) for V in case.spaces]
    problem, other = build(case, u=functions), reference(case)
    assert problem.solve() is functions is problem.u
    assert agree(functions, exact := other.solve())
    assert agree(problem.solve_fine(), exact, 1e-9)
    assert (problem.b - other.b).norm() <= 1e-12 * other.b.norm()
    assert (problem.A @ other.x - other.b).norm() <= 1e-10 * other.b.norm()
    case.g.x.array[:] *= -2
    case.k.x.array[:] **= 1.1
    assert agree(problem.solve(), other.solve())
    case.bcs = problem.bcs = [cases.dirichlet(case.g, lambda x: x[0] < 1e-9)]
    assert agree(problem.solve(), reference(case).solve())


def test_forms_on_a_mixed_function_space():
    case = channel()
    pair = ufl.MixedFunctionSpace(*case.spaces)
    (u, p), (v, q) = ufl.TrialFunctions(pair), ufl.TestFunctions(pair)
    a = (case.k * inner(grad(u), grad(v)) - inner(p, div(v)) + inner(div(u), q)) * dx
    L = inner(cases.constant(case.k.function_space.mesh, [0, -1]), v) * dx
    assert agree(rms.MultiscaleProblem(a, L, case.bcs).solve(), reference(case).solve())


def test_surveys_take_forms_and_point_loads():
    case = channel()
    problem, other, (v, q) = build(case, lazy=True), reference(case), case.tests
    other.solve()
    loads = rms.point_loads(case.spaces, [[0.3, 0.4], [0.8, 0.6]])
    assert each_within(problem.transfer(loads, loads), cases.fine_responses(other.A, loads, loads))
    case.g.x.array[:] = 0
    u, p = other.solve()
    sensors = [inner(1, v[1]) * dx, inner(1, q) * dx]
    exact = [WORLD.allreduce(fem.assemble_scalar(fem.form(f * dx))) for f in (u[1], p)]
    assert problem.transfer(case.L[:1], sensors)[:, 0] == pytest.approx(exact, rel=1e-4)


def test_gradients_by_the_medium_and_by_dirichlet_values():
    case = channel()
    problem, other = build(case), reference(case)
    form = fem.form(inner(other.u[1], other.u[1]) * dx)
    for k in (case.k, case.g):
        slope = problem.gradient(inner(problem.u[1], problem.u[1]) * dx, k)
        values, found = k.x.array.copy(), []
        for step in (1e-4, -1e-4):
            k.x.array[:] = values * (1 + step)
            other.solve()
            found.append(WORLD.allreduce(fem.assemble_scalar(form).real))
        k.x.array[:] = values
        predicted = slope.x.petsc_vec.dot(k.x.petsc_vec).real
        assert predicted == pytest.approx((found[0] - found[1]) / 2e-4, rel=1e-3)


def test_bad_lists():
    case = channel()
    (viscous, force), (divergence, _) = case.a
    stranger = cases.dirichlet(fem.Function(case.spaces[1].clone()))
    for changes, message in [
        ({"a": [[viscous, force]]}, "square list"),
        ({"a": [[viscous, divergence], [force, None]]}, r"a\[0\]\[1\] has another space"),
        ({"a": [[viscous, None], [None, viscous]], "L": 0}, "same space object"),
        ({"a": [[viscous, None], [None, None]], "L": 0}, "both empty"),
        ({"L": case.L[:1]}, "each of 2 rows"),
        ({"L": [viscous, None]}, r"L\[0\] must have 1"),
        ({"u": fem.Function(case.spaces[0])}, "u must be a list"),
        ({"bcs": [stranger]}, "another function space"),
    ]:
        with pytest.raises(ValueError, match=message):
            rms.MultiscaleProblem(**{"a": case.a, "L": case.L, "bcs": case.bcs, **changes})

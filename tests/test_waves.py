"""Helmholtz's equation, against closed forms and ``LinearProblem``."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import hankel1
from ufl import ds, dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend import resources
from helpers import needs_complex, within

pytestmark = pytest.mark.every_build


def norm(expression):
    return (
        abs(WORLD.allreduce(fem.assemble_scalar(fem.form(inner(expression, expression) * dx))))
        ** 0.5
    )


def arguments(domain, degree=1):
    V = fem.functionspace(domain, ("Lagrange", degree))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def cavity(cells, squared, layout=(4, 4), buffer=2):
    """Walls all round, and a squared wave number."""
    case = cases.diffusion(rms.media.from_array(cases.square(cells), [[1.0]]), layout, buffer)
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(case.V.mesh)
    case.a -= cases.constant(case.V.mesh, squared) * inner(u, v) * dx
    case.L = inner(100 * ufl.exp(x[0] - 2 * x[1]), v) * dx
    return case


def eigenvalue(cells, span, *modes):
    """Of Q1 on a square of ``span`` cells with walls, in a unit mesh of ``cells``."""
    cosines = np.cos(np.pi * np.array(modes) / span)
    return (6 * cells**2 * (1 - cosines) / (2 + cosines)).sum()


@needs_complex
def test_a_point_source_in_the_free_plane():
    """A perfectly matched layer stands for the rest of the plane. The error is the mesh's own."""
    k, errors = 6 * np.pi, []
    angles, radii = np.arange(40.0), np.linspace(0.12, 0.3, 40)
    points = 0.5 + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    exact = 0.25j * hankel1(0, k * radii)
    for cells in (60, 120):
        V, u, v = arguments(cases.square(cells))
        depths = (
            ufl.max_value(abs(ufl.real(t) - 0.5) - 0.3, 0) for t in ufl.SpatialCoordinate(V.mesh)
        )
        sx, sy = (1 + 4j * (ufl.real(depth) / 0.2) ** 2 for depth in depths)
        tensor = ufl.as_matrix([[sy / sx, 0], [0, sx / sy]])
        a = (inner(tensor * grad(u), grad(v)) - k**2 * sx * sy * inner(u, v)) * dx(degree=2)
        problem = rms.MultiscaleProblem(a, 0, bcs=[cases.dirichlet(fem.Function(V))])
        source, sensors = rms.point_loads(V, [[0.5, 0.5]]), rms.point_loads(V, points)
        found = problem.transfer(source, sensors)[:, 0]
        errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
    assert errors[1] < 0.01
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.25)
    fine = cases.fine_responses(problem.A, source, sensors)[:, 0]
    assert np.linalg.norm(found - fine) <= 1e-4 * np.linalg.norm(fine)


@needs_complex
@pytest.mark.serial
def test_new_shots_in_rough_layers():
    case, rng = cases.seismic(256, 16), np.random.default_rng(0)
    problem, reference = case.build(), fem.Function(case.V)
    direct = cases.direct_solver(problem.A)
    for _ in range(20):
        cases.shot(case.boundary, rng.uniform(0.05, 0.95, 2), 256)
        problem.solve()
        direct.solve(problem.b, reference.x.petsc_vec)
        assert within(case.errors(problem.u, reference))
    assert max(problem.report.basis_sizes) <= 100


@needs_complex
def test_a_script_with_a_complex_source_and_a_quadratic_solution():
    V, u, v = arguments(cases.square(10, cell="triangle"))
    exact = fem.Function(V)
    exact.interpolate(lambda x: 0.5 * x[0] ** 2 + 1j * x[1] ** 2)
    L = inner(cases.constant(V.mesh, -1 - 2j), v) * dx
    problem = rms.MultiscaleProblem(
        inner(grad(u), grad(v)) * dx,
        L,
        bcs=[cases.dirichlet(exact)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="complex_poisson_",
    )
    assert relative_error(problem.solve(), exact) <= 1e-4


@pytest.mark.mpi
@needs_complex
def test_a_script_with_a_plane_wave_through_absorbing_sides():
    V, u, v = arguments(cases.square(32, cell="triangle"), 2)
    k, x, n = 4 * np.pi, ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    wave = ufl.exp(1j * k * (0.6 * x[0] + 0.8 * x[1]))
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
    L = inner(ufl.dot(grad(wave), n) - 1j * k * wave, v) * ds
    uh = rms.MultiscaleProblem(a, L, u=fem.Function(V)).solve()
    assert relative_error(uh, cases.Case(a, L, []).reference()) <= 1e-4
    assert norm(uh - wave) < 2e-3


@needs_complex
def test_a_script_with_a_complex_standing_wave_and_natural_sides():
    V, u, v = arguments(cases.square(64, cell="triangle"))
    k, f = 4 * np.pi, fem.Function(V)
    f.interpolate(lambda x: (1 + 1j) * k**2 * np.cos(k * x[0]) * np.cos(k * x[1]))
    a, L = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx, inner(f, v) * dx
    uh = rms.MultiscaleProblem(a, L, bcs=[]).solve()
    assert relative_error(uh, cases.Case(a, L, []).reference()) <= 1e-4
    assert norm(uh - f / k**2) < 0.1 * norm(f / k**2)


@needs_complex
def test_a_script_that_sweeps_a_duct_with_an_impedance():
    """A piston drives one end. The other is matched, so the pressure is ``Z v exp(-i k x)``."""
    domain = mesh.create_box(WORLD, [[0, 0, 0], [1, 0.1, 0.1]], [30, 3, 3])
    (_, p, v), speed, density = arguments(domain, 2), 340, 1.225
    ends = cases.facets(domain, lambda x: np.abs(x[0] - 0.5) > 0.499)
    labels = 1 + (mesh.compute_midpoints(domain, 2, ends)[:, 0] > 0.5).astype(np.int32)
    side = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, ends, labels))
    omega, Z = cases.constant(domain, 1), cases.constant(domain, density * speed)
    a = (inner(grad(p), grad(v)) - (omega / speed) ** 2 * inner(p, v)) * dx
    a += 1j * density * omega / Z * inner(p, v) * side(2)
    problem = rms.MultiscaleProblem(a, 1j * density * omega * inner(1e-3, v) * side(1))
    for frequency in (50, 55, 400, 1000):
        omega.value = 2 * np.pi * frequency
        exact = Z * 1e-3 * ufl.exp(-1j * omega / speed * ufl.SpatialCoordinate(domain)[0])
        assert norm(problem.solve() - exact) < 5e-3 * norm(exact)
        assert relative_error(problem.u, problem.solve_fine()) <= 1e-4


@pytest.mark.parametrize(("span", "modes"), [(16, (1, 1)), (14, (2, 1)), (16, (2, 3))])
def test_patches_at_their_own_resonance(span, modes):
    """The buffered patches have 16 cells a side, and those in the corners 14."""
    case = cavity(49, eigenvalue(49, span, *modes))
    assert within(case.errors(case.build().solve()))


def test_a_true_resonance_is_named():
    case = cavity(48, eigenvalue(48, 48, 3, 3))
    with pytest.raises((rms.ToleranceWarning, RuntimeError, ValueError), match="resonance"):
        case.build().solve()


@pytest.mark.parametrize("gap", [1e-5, 1e-9, 1e-12])
def test_near_a_resonance_no_miss_is_silent(gap):
    case = cavity(48, eigenvalue(48, 48, 1, 1) * (1 + gap))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rms.ToleranceWarning)
        errors = case.errors(case.build().solve())
    assert within(errors) or (gap < 1e-8 and "resonance" in str(caught[0].message))


def test_too_many_wavelengths_for_the_memory_are_named(monkeypatch):
    case = cavity(96, 5000.0)
    monkeypatch.setattr(resources, "machine_memory", lambda *_: 2**18)
    with pytest.raises((MemoryError, rms.ToleranceWarning), match="too many wavelengths"):
        case.build().solve()

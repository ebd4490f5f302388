"""Each reading of a survey and each gradient within its own bound, against direct solves."""

import re

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, dipoles, fine_responses
from dolfinx_randms._backend import resources
from dolfinx_randms._method import model
from helpers import COMPLEX, UNIT, each_within, midpoints, on_last_rank, small, survey_case

RNG = np.random.default_rng


def direct_fields(case, loads, transpose=False):
    """A Function for each load, by MUMPS."""
    A = fem.petsc.assemble_matrix(fem.form(case.a), case.bcs)
    A.assemble()
    ksp, fields = cases.direct_solver(A), []
    for b in loads:
        for dofs, owned in (bc.dof_indices() for bc in case.bcs):
            b.array[dofs[:owned]] = 0
        fields.append(field := fem.Function(case.V))
        (ksp.solveTranspose if transpose else ksp.solve)(b, field.x.petsc_vec)
        field.x.scatter_forward()
    return fields


def exact_gradient(case, k, pairs):
    """The sum of ``-y . dA/dk x`` over some pairs of arrays, on the owned dofs."""
    x, y, total = fem.Function(case.V), fem.Function(case.V), fem.Function(k.function_space)
    form = ufl.derivative(ufl.action(case.a, x), k, ufl.TrialFunction(k.function_space))
    form = fem.form(ufl.action(ufl.adjoint(form), y))
    for x.x.array[:], y.x.array[:] in pairs:
        fem.assemble_vector(total.x.array, form)
    total.x.array[:] *= -1
    return total


def columns(loads):
    return [loads.getColumnVector(i) for i in range(loads.size[1])]


@pytest.mark.parametrize("contrast", [1e2, 1e4])
def test_a_dipole_line_over_a_resistive_cover(contrast):
    domain = mesh.create_rectangle(WORLD, [[0, -30], [130, 0]], [130, 30])
    medium = rms.media.from_array(domain, np.repeat([[contrast], [1]], [26, 4], axis=0))
    case = cases.diffusion(medium, data=lambda x: 0 * x[0], where=[lambda x: x[1] < -29.5])
    electrodes = np.column_stack([5 + 3 * np.arange(41), np.zeros(41)])
    line, problem = rms.point_loads(case.V, electrodes, np.diff(np.eye(41))), case.build()
    exact = fine_responses(problem.A, line, line, case.bcs)
    pairs = np.array([(i + n + 1, i) for n in range(1, 21) for i in range(39 - n)])
    wanted, found = exact[tuple(pairs.T)], problem.transfer(line, line, pairs=pairs)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    errors = problem.report.reading_errors
    assert (abs(found - wanted) <= errors + 1e-9 * abs(wanted)).all()
    assert (errors <= 1e-4 * abs(wanted)).all()
    assert each_within(case.build().transfer(line, line), exact)


def tissue(count):
    """Light that fades by ten orders of magnitude from one side to the other."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [100, 100]], [64, 64])
    absorption = rms.media.from_array(domain, RNG(0).uniform(0.01, 0.02, (8, 8)))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(u), grad(v)) / 3 + absorption * inner(u, v)) * dx + inner(u, v) / 2 * ufl.ds
    rim = np.column_stack([np.tile(np.linspace(10, 90, count), 2), np.repeat([0, 100], count)])
    return cases.Case(a, 0, [], medium=absorption), rms.point_loads(V, rim)


@pytest.mark.parametrize("count", [8, 20])
def test_readings_that_span_ten_orders(count):
    case, optodes = tissue(count)
    problem = case.build()
    exact = fine_responses(problem.A, optodes, optodes)
    assert abs(exact).min() < 1e-10 * abs(exact).max()
    every = np.indices(exact.shape).reshape(2, -1).T if count > 16 else None
    found = problem.transfer(optodes, optodes, every)
    np.testing.assert_allclose(found.reshape(exact.shape), exact, rtol=1e-4)


@pytest.mark.skipif(COMPLEX, reason="the reference is for real forms")
@pytest.mark.filterwarnings("ignore:The patches' factors")
@pytest.mark.parametrize("room", [True, False], ids=["ample memory", "little memory"])
def test_the_gradient_of_a_logarithmic_misfit(room, monkeypatch):
    case, optodes = tissue(10)
    if not room:
        monkeypatch.setattr(resources, "memory_share", lambda _: 6e5 / WORLD.size)
    problem = case.build()
    exact = fine_responses(problem.A, optodes, optodes)
    weights = RNG(1).standard_normal(exact.shape) / exact
    X = np.array([f.x.array for f in direct_fields(case, columns(optodes))])
    slope = exact_gradient(case, case.medium, zip(X, weights.T @ X, strict=True))
    slope.x.scatter_reverse(la.InsertMode.add)
    found = problem.transfer_gradient(optodes, optodes, weights, case.medium)
    assert cases.relative_error(found, slope) <= 1e-3


@pytest.mark.skipif(COMPLEX, reason="the reference is for real forms")
@pytest.mark.parametrize(("absorption", "wind"), [(400, 0), (0, 20)])
def test_the_gradient_of_a_far_detector(absorption, wind):
    medium = rms.media.from_array(cases.square(64), RNG(0).lognormal(0, 0.5, (12, 12)))
    case = cases.diffusion(medium, data=lambda x: 0 * x[0], where=[lambda x: x[1] < 1e-9])
    (v, u), lamp, eye = case.a.arguments(), fem.Function(case.V), fem.Function(case.V)
    lamp.interpolate(lambda x: np.hypot(x[0] - 0.9, x[1] - 0.9) < 0.04)
    eye.interpolate(lambda x: np.hypot(x[0] - 0.1, x[1] - 0.3) < 0.04)
    rates = cases.constant(case.V.mesh, [absorption, wind, wind / 2])
    case.a += (rates[0] * u + rates[1] * u.dx(0) + rates[2] * u.dx(1)) * v * dx
    case.L = lamp * v * dx
    load = fem.petsc.assemble_vector(fem.form(eye * v * dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    (adjoint,), problem = direct_fields(case, [load], transpose=True), case.build()
    slope = exact_gradient(case, medium, [(case.reference().x.array, adjoint.x.array)])
    slope.x.scatter_reverse(la.InsertMode.add)
    assert cases.relative_error(problem.gradient(eye * problem.u * dx, medium), slope) <= 1e-3


def test_a_gradient_that_rounding_hides():
    """The field fades by more than thirty orders of magnitude on its way to the detector."""
    case = cases.diffusion(cases.rough(cases.square(64), 2), (4, 4), 2, data=lambda x: 0 * x[0])
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(case.V.mesh)
    case.a += 2e4 * inner(u, v) * dx
    case.L = inner(ufl.conditional(ufl.real(x[0]) < 0.05, 1, 0), v) * dx
    problem = case.build()
    with pytest.warns(rms.ToleranceWarning, match="gradient cannot be held"):
        problem.gradient(ufl.conditional(ufl.real(x[0]) > 0.95, problem.u, 0) * dx, case.medium)


@pytest.mark.every_build
@pytest.mark.parametrize("kind", ["convection", *["waves", "neither"] * int(COMPLEX)])
def test_pairs(kind):
    case = survey_case(kind)
    sources = rms.point_loads(case.V, RNG(0).random((40, 2)), np.diag(UNIT ** np.arange(40)))
    sensors, problem = dipoles(case.V, RNG(1).random((9, 2))), case.build()
    pairs = RNG(2).integers([9, 40], size=(100, 2))
    exact = fine_responses(problem.A, sources, sensors, case.bcs)[tuple(pairs.T)]
    np.testing.assert_allclose(problem.transfer(sources, sensors, pairs=pairs), exact, rtol=1e-4)
    assert problem.report.reading_errors.shape == (100,)
    assert problem.transfer(sources, sensors, pairs=[]).shape == (0,)
    fixed = case.build(samples=40)
    assert abs(fixed.transfer(sources, sensors, pairs) - exact).max() <= 1e-2 * abs(exact).max()
    assert fixed.report.reading_errors is None


@pytest.mark.mpi
def test_a_reading_of_zero_needs_atol():
    case = cases.diffusion(rms.media.from_array(cases.square(32), [[1.0]]), (3, 3), 2)
    case.boundary.x.array[:] = 0
    source, problem = rms.point_loads(case.V, [[0.5, 0.25]]), case.build()
    points = [[0.25, 0.75], [0.75, 0.75], [0.5, 0.75]]
    sensors, pairs = rms.point_loads(case.V, points, [[1, 0], [-1, 0], [0, 1]]), [[0, 0], [1, 0]]
    with pytest.warns(rms.ToleranceWarning, match="for 1 of the 2 readings") as caught:
        problem.transfer(source, sensors, pairs)
    atol = float(re.search(r"atol=(\S+)", str(caught[0].message))[1])
    across, along = problem.transfer(source, sensors, pairs, atol)
    assert abs(across) <= atol < 1e-10 * abs(along)


@pytest.mark.mpi
def test_bad_pairs():
    case = small()
    problem, loads = case.build(), dipoles(case.V, RNG(0).random((3, 2)))
    for options, message in [
        ({"pairs": [[0, 1], [1, 3 * on_last_rank()]]}, r"pairs\[1\] is \[1, 3\], but there are 3"),
        ({"pairs": [[-1, 0]]}, r"pairs\[0\]"),
        ({"pairs": [0, 1]}, r"shape \(n, 2\)"),
        ({"pairs": [[0.0, 1.0]]}, "integers"),
        ({"pairs": np.ma.masked_equal([[0, 1]], 1)}, "masked"),
        ({"atol": -1}, "atol"),
        ({"atol": np.nan}, "atol"),
        *[({"pairs": [[0, int(on_last_rank())]]}, "differ between ranks")] * (WORLD.size > 1),
    ]:
        with pytest.raises(ValueError, match=message):
            problem.transfer(loads, loads, **options)


@pytest.mark.parametrize("seed", [0, 1])
def test_boreholes_through_a_sealed_body_in_single_precision(seed, monkeypatch):
    """A reading and its reciprocal are equal, but their errors are not."""
    monkeypatch.setattr(model, "_MIN_UNKNOWNS_FOR_SINGLE", 0)
    values = RNG(seed).lognormal(0, 0.5, (16, 16))
    values[5:11, 2:9] *= 1e-5
    medium = rms.media.from_array(cases.square(96), values)
    case = cases.diffusion(medium, data=lambda x: 0 * x[0], where=[lambda x: x[1] < 1e-9])
    holes = [(x, y) for x in (0.3, 0.7) for y in np.linspace(0.15, 0.95, 22)]
    electrodes, problem = rms.point_loads(case.V, holes), case.build()
    for _ in range(2):
        found = problem.transfer(electrodes, electrodes, np.ndindex(44, 44))
        exact = fine_responses(problem.A, electrodes, electrodes, case.bcs).ravel()
        np.testing.assert_allclose(found, exact, rtol=1e-4)
        assert (abs(found - exact) <= 3 * problem.report.reading_errors + 1e-7 * abs(exact)).all()
        medium.x.array[:] *= 1 + np.sin(5 * midpoints(case.V.mesh)[:, 0]) / 10

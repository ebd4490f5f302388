"""``point_loads``, ``transfer`` and transposed solves, against direct solves."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, dipoles, fine_responses
from helpers import (
    SURVEY_KINDS,
    UNIT,
    each_within,
    lifted_vector,
    needs_complex,
    on_last_rank,
    punched_square,
    small,
    survey_case,
)

RNG = np.random.default_rng


def gap(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def readings(loads, f):
    values = loads.createVecRight()
    loads.multTranspose(f.x.petsc_vec, values)
    return np.concatenate(WORLD.allgather(values.array))


def linear(x):
    return np.array([2 + 2 * x[0] - x[1], 3 - x[0] + x[1], 2 + 5 * x[1]])


@pytest.mark.every_build
@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("Lagrange", 3)),
        ("quadrilateral", ("Lagrange", 2, (2,))),
        ("triangle", ("DG", 1)),
        pytest.param("triangle", ("N1curl", 2), marks=pytest.mark.mpi),
        ("triangle", ("BDM", 1)),
        pytest.param("tetrahedron", ("Lagrange", 3, (3,)), marks=pytest.mark.mpi),
        ("hexahedron", ("Lagrange", 1)),
        ("prism", ("Lagrange", 1)),
    ],
    ids=str,
)
def test_point_loads_read_a_linear_function(cell, element):
    """At random points, and at the corners, edges and facets that cells and ranks share."""
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    domain = (cases.square if dim == 2 else cases.cube)(
        4, cell=cell, ghost_mode=mesh.GhostMode.none
    )
    points = np.vstack([RNG(0).random((20, dim)), np.indices((9,) * dim).reshape(dim, -1).T / 8])
    f = fem.Function(V := fem.functionspace(domain, element))
    width = f.ufl_shape[0] if f.ufl_shape else 1
    f.interpolate(lambda x: linear(x)[:width])
    np.testing.assert_allclose(
        readings(rms.point_loads(V, points), f), linear(points.T)[:width].T.ravel()
    )


@pytest.mark.parametrize(("size", "corner"), [(1e-8, 0), (20, 5571234.5), (1e6, 0)])
def test_point_loads_on_bent_cells_of_any_size(size, corner):
    def place(x):
        return corner + size * np.column_stack([x[:, 0] * (1 + x[:, 1] / 2), x[:, 1]])

    domain = cases.square(5)
    domain.geometry.x[:, :2] = place(domain.geometry.x)
    f, x = fem.Function(V := fem.functionspace(domain, ("Lagrange", 1))), RNG(0).random((50, 2))
    x[:10, 0], x[10:20, 1] = 1, 0
    f.interpolate(lambda x: (x[0] - corner) / size)
    np.testing.assert_allclose(
        readings(rms.point_loads(V, place(x)), f), x[:, 0] * (1 + x[:, 1] / 2), 1e-7
    )
    with pytest.raises(ValueError, match=r"Point 1, .* outside the mesh"):
        rms.point_loads(V, place(np.array([[1, 0.5], [1.0001, 0.5]])))


def test_point_loads_of_a_mixed_space_with_weights():
    domain = cases.square(4, cell="triangle")
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    f = fem.Function(V := fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    f.sub(0).interpolate(lambda x: linear(x)[:2])
    f.sub(1).interpolate(lambda x: linear(x)[2])
    points, weights = RNG(0).random((5, 3)) * [1, 1, 0], RNG(1).random((15, 2))
    found = readings(rms.point_loads(V, points, weights), f)
    np.testing.assert_allclose(found, linear(points.T).T.ravel() @ weights)


@pytest.mark.mpi
def test_a_point_on_a_facet_takes_the_same_cell_on_any_ranks():
    found, points = [], np.indices((5, 5)).reshape(2, -1).T / 4
    for comm in (WORLD, MPI.COMM_SELF):
        f = fem.Function(fem.functionspace(cases.square(4, comm), ("DG", 0)))
        f.interpolate(lambda x: x[0] + 10 * x[1])
        loads = rms.point_loads(f.function_space, points)
        loads.multTranspose(f.x.petsc_vec, values := loads.createVecRight())
        found.append(np.concatenate(comm.allgather(values.array)))
    np.testing.assert_allclose(*found)


@pytest.mark.mpi
def test_bad_points():
    V = fem.functionspace(
        punched_square(8, lambda x, y: np.hypot(x - 0.5, y - 0.5) > 0.2), ("P", 1)
    )
    for points, weights, message in [
        ([[0.1, 0.1], [0.5, 0.5]], None, r"Point 1, \[0.5, 0.5\], is outside"),
        ([[0.1, 0.1, 0.3]], None, r"Point 0, \[0.1, 0.1, 0.3\], is outside"),
        ([[0.1, np.nan if on_last_rank() else 0.1]], None, "Point 0.* NaN"),
        ([0.1, 0.1], None, "a row for each point"),
        ([[0.1, 0.1]], np.ones((2, 1)), r"shape \(1, loads\)"),
        ([[0.1, 0.1]], [[np.inf]], "weights has NaN"),
        *[([[0.1, 0.1 + WORLD.rank / 99]], None, "differ between ranks")] * (WORLD.size > 1),
    ]:
        with pytest.raises(ValueError, match=message):
            rms.point_loads(V, points, weights)


@pytest.mark.mpi
@pytest.mark.every_build
@pytest.mark.parametrize("kind", SURVEY_KINDS)
def test_transfer(kind, folder):
    case = survey_case(kind)
    sources, sensors = (
        dipoles(case.V, RNG(0).random((30, 2))),
        dipoles(case.V, RNG(1).random((7, 2))),
    )
    problem = case.build()
    for pair in ((sources, sensors), (sensors, sources), (sources, sources)):
        error = gap(found := problem.transfer(*pair), fine_responses(problem.A, *pair, case.bcs))
        assert found.shape == (pair[1].size[1], pair[0].size[1])
        assert error <= min(1e-4, 5 * problem.report.estimated_error)
        assert each_within(found, fine_responses(problem.A, *pair, case.bcs))
        assert all(np.array_equal(found, other) for other in WORLD.allgather(found))
    problem.save(folder / "basis.h5")
    loaded = case.build(basis=folder / "basis.h5")
    assert loaded.report.num_coarse_dofs == problem.report.num_coarse_dofs
    case.medium.x.array[:] *= 1 + np.sin(case.medium.x.array) / 3
    found = loaded.transfer(sources, sensors)
    assert gap(found, fine_responses(loaded.A, sources, sensors, case.bcs)) <= 1e-4


def test_a_survey_takes_smaller_bases_than_a_field():
    case = survey_case("symmetric", 96)
    problem, loads = case.build(tol=1e-6), dipoles(case.V, RNG(0).random((40, 2)))
    assert not problem.report.rounds
    exact = fine_responses(problem.A, loads, loads, case.bcs)
    # This allows all readings together the relative error that a field may have.
    assert (
        gap(problem.transfer(loads, loads, atol=1e-6 * np.linalg.norm(exact) / 40), exact) <= 1e-6
    )
    size = problem.report.num_coarse_dofs
    case.boundary.interpolate(cases.sines)
    assert case.errors(problem.solve())[0] <= 1e-6
    problem.apply(*problem.A.createVecs())  # which runs the rounds for whole fields
    assert size < 0.8 * problem.report.num_coarse_dofs
    sensors = dipoles(case.V, RNG(1).random((5, 2)))
    assert (
        gap(problem.transfer(loads, sensors), fine_responses(problem.A, loads, sensors, case.bcs))
        <= 1e-6
    )
    assert case.errors(problem.solve())[0] <= 1e-6


@pytest.mark.every_build
@pytest.mark.parametrize("options", [{}, {"sampler": "full"}], ids=str)
def test_forms_as_sources_and_sensors(options):
    case = small()
    v, x = case.a.arguments()[0], ufl.SpatialCoordinate(case.V.mesh)
    scale = cases.constant(case.V.mesh, 1e-170 * UNIT)
    sources = [
        inner(scale * ufl.cos(cases.constant(case.V.mesh, i) * x[0]), v) * dx for i in range(3)
    ]
    sensors = [inner(x[1] + UNIT, v) * dx, inner(1, v.dx(0)) * dx]
    found = case.build(**options).transfer(sources, sensors) * 1e170
    case.boundary.x.array[:], scale.value = 0, UNIT
    for column, case.L in zip(found.T, sources, strict=True):
        u = case.reference()
        exact = WORLD.allreduce(fem.assemble_scalar(fem.form((x[1] + UNIT) * u * dx)))
        assert column[0] == pytest.approx(exact, rel=1e-4)
        assert abs(column[1]) <= 1e-4 * abs(exact)


def test_a_survey_of_a_free_body():
    case = survey_case("symmetric")
    case.bcs, constants = [], PETSc.NullSpace().create(constant=True, comm=WORLD)
    problem, points = case.build(nullspace=constants), RNG(0).random((6, 2))
    sources, sensors = dipoles(case.V, points), rms.point_loads(case.V, points)
    found, u = problem.transfer(sources, sensors), fem.Function(case.V)
    case.build(nullspace=constants, tol=1e-8).apply(sources.getColumnVector(2), u.x.petsc_vec, True)
    assert np.linalg.norm(found[:, 2] - readings(sensors, u)) <= 1e-4 * np.linalg.norm(found)
    with pytest.raises(ValueError, match=r"Column \d of sources is incompatible"):
        problem.transfer(sensors, sources)


@pytest.mark.parametrize("dim", [1, 2])
def test_transport(dim):
    problem = (cases.slab(2**-3) if dim == 1 else cases.lattice(14)).build(inflow=0.0)
    V, points = problem.u.function_space, RNG(0).random((5, dim)) * (1 if dim == 1 else 7)
    isotropic = np.kron(np.eye(5), np.ones((V.dofmap.index_map_bs, 1)))
    sources, sensors = (rms.point_loads(V, x, isotropic) for x in (points, points[::-1] * 0.9))
    exact = fine_responses(problem.A, sources, sensors)
    assert each_within(problem.transfer(sources, sensors), exact)
    check_transposed(problem, sensors.getColumnVector(0))


def test_a_transport_sensor_with_one_integrand_on_a_tag_and_everywhere():
    problem = cases.lattice(14).build(inflow=0.0)
    V = problem.u.function_space
    right = cases.facets(V.mesh, lambda x: x[0] > 7 - 1e-9)
    ds = ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, right, 2))
    v = ufl.conj(ufl.TestFunction(V)[0])
    parts = [50 * v * ds(2, degree=4), 50 * v * ds(degree=4), v * ds]
    source = rms.point_loads(V, [[4.6, 6.3]], np.ones((V.dofmap.index_map_bs, 1)))
    whole, *each = problem.transfer(source, [sum(parts), *parts])
    assert whole == pytest.approx(sum(each), rel=1e-9)


def check_transposed(problem, b):
    (x, exact), ksp = problem.A.createVecs(), cases.direct_solver(problem.A)
    ksp.solveTranspose(b, exact)
    for check, tol in ((False, 0.3), (True, 1e-4)):
        problem.apply(b, x, check, transpose=True)
        assert (x - exact).norm() <= tol * exact.norm()


@pytest.mark.every_build
@pytest.mark.parametrize("kind", SURVEY_KINDS)
def test_transposed_solves(kind):
    case = survey_case(kind)
    problem, f = case.build(), fem.Function(case.V)
    f.interpolate(lambda x: np.sin(5 * x[0]) + UNIT * x[1])
    check_transposed(problem, b := f.x.petsc_vec)
    ksp, (x, y), c = PETSc.KSP().create(WORLD), problem.A.createVecs(), b.duplicate()
    ksp.setOperators(problem.A)
    ksp.setTolerances(rtol=1e-10)
    problem.as_preconditioner(pc := ksp.getPC())
    ksp.solveTranspose(b, x)
    problem.A.multTranspose(x, y)
    assert (y - b).norm() <= 1e-7 * b.norm()
    assert ksp.getIterationNumber() <= 15
    c.setRandom()
    pc.apply(b, x)
    pc.applyTranspose(c, y)
    assert c.tDot(x) == pytest.approx(y.tDot(b), rel=1e-9)


@needs_complex
@pytest.mark.every_build
def test_complex_loads_in_a_real_medium():
    case = survey_case("convection")
    loads = rms.point_loads(case.V, RNG(0).random((6, 2)), np.exp(7j * RNG(1).random((6, 3))))
    problem = case.build()
    assert (
        gap(problem.transfer(loads, loads), fine_responses(problem.A, loads, loads, case.bcs))
        <= 1e-4
    )


@pytest.mark.every_build
@pytest.mark.parametrize(
    "options",
    [pytest.param({}, marks=pytest.mark.mpi), {"sampler": "full", "coupling": "paper"}],
    ids=str,
)
def test_wells_drive_time_steps(options):
    """The last well lies on the Dirichlet boundary, and must not change the values there."""
    case, points = small(source=1.0), [[0.3, 0.52], [0.71, 0.4], [0, 0.5]]
    (v, u), old = case.a.arguments(), fem.Function(case.V)
    case.a += 100 * inner(u, v) * dx
    case.L += 100 * inner(old, v) * dx
    problem, exact = case.build(**options), fem.Function(case.V)
    wells = rms.point_loads(case.V, points, [[90], [-50 * UNIT], [70]]).getColumnVector(0)
    inside = rms.point_loads(case.V, points[:2], [[90], [-50 * UNIT]]).getColumnVector(0)
    ksp, b = cases.direct_solver(problem.A), problem.A.createVecRight()
    for rate in (1, np.float64(-3), 0):  # a NumPy number times a Vec is an array
        b.array[:] = lifted_vector(case) + rate * inside.array
        ksp.solve(b, exact.x.petsc_vec)
        problem.solve(load=rate * wells if rate else None)
        assert cases.relative_error(problem.u, exact) <= 1e-4
        assert cases.relative_error(problem.solve_fine(), exact) <= 1e-9
        old.x.array[:] = problem.u.x.array


def test_a_gradient_keeps_the_load_of_the_last_solve():
    case = survey_case("symmetric", 24)
    problem, well = case.build(), rms.point_loads(case.V, [[0.6, 0.3]])
    problem.solve(load=well.getColumnVector(0))
    case.medium.x.array[:] *= 2
    found, mean = (
        problem.gradient(problem.u * dx, case.medium),
        inner(1, case.a.arguments()[0]) * dx,
    )
    exact = problem.transfer_gradient(well, [mean], [[1]], case.medium)
    assert cases.relative_error(found, exact) <= 2e-3


@pytest.mark.mpi
def test_bad_loads():
    problem = small().build()
    b, other = problem.A.createVecRight(), PETSc.Vec().createMPI(7, comm=WORLD)
    b.array[:] = np.nan if on_last_rank() else 1
    for load, kind, message in [
        (problem.A, TypeError, "load must be a PETSc Vec"),
        (other, ValueError, "problem's own space"),
        (b, ValueError, "load has NaN"),
    ]:
        with pytest.raises(kind, match=message):
            problem.solve(load=load)


@pytest.mark.mpi
def test_bad_surveys():
    case = small()
    problem, loads = case.build(), dipoles(case.V, RNG(0).random((3, 2)))
    other = rms.point_loads(fem.functionspace(case.V.mesh, ("P", 2)), [[0.5, 0.5]])
    f = fem.Function(case.V)
    f.x.array[:] = np.nan if on_last_rank() else 1
    for given, kind, message in [
        (other, ValueError, "problem's own space"),
        (np.ones((625, 2)), TypeError, "PETSc Mat"),
        ([case.a], ValueError, r"sensors\[0\] must be a linear form"),
        ([case.L, inner(f, case.a.arguments()[0]) * dx], ValueError, "Load 1 of sensors has NaN"),
    ]:
        with pytest.raises(kind, match=message):
            problem.transfer(loads, given)
    assert problem.transfer(loads, []).shape == (0, 3)
    assert not problem.transfer(loads, [case.L]).any()
    with pytest.warns(rms.ToleranceWarning, match="readings"):
        small(layout=(2, 2)).build(tol=3e-16).transfer(loads, loads)
    with pytest.raises(NotImplementedError, match="not 'paper'"):
        case.build(samples=5, coupling="paper").transfer(loads, loads)

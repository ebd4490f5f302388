"""The rounds, the corrections that join the bases, and media that drift."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._method.offline.responses import no_responses, remember
from dolfinx_randms._problem.inspection import model_of
from helpers import COMPLEX, counting, midpoints, needs_spe10, new_wave, small, within

LEFT = [lambda x: np.isclose(x[0], 0)]


def uniform(domain, **options):
    """P1 with a source that is a function, fixed at x = 0."""
    source = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    source.x.array[:] = 1
    medium = rms.media.from_array(domain, np.ones((1,) * domain.geometry.dim))
    return cases.diffusion(
        medium, source=source, data=lambda x: 0 * x[0], where=LEFT, **options
    ), source


def worst_of_sources(case, source, tol):
    problem, rng, errors = case.build(tol=tol), np.random.default_rng(0), []
    for _ in range(40):
        new_wave(source, rng, 8)
        errors.append(case.errors(problem.solve(), problem.solve_fine()))
    return np.max(errors, axis=0)


@pytest.mark.serial
@pytest.mark.parametrize("layout", [None, (4, 4)], ids=["default", "squares"])
def test_strong_anisotropy(layout):
    case, source = uniform(cases.square(160, cell="triangle"), layout=layout, buffer=16)
    case.tensor, (v, u) = ufl.as_matrix([[1, 0], [0, 1e-6]]), case.a.arguments()
    case.a = ufl.inner(case.flux(u), ufl.grad(v)) * ufl.dx
    assert within(worst_of_sources(case, source, 1e-4))


@pytest.mark.serial
def test_convection_towards_the_fixed_side():
    case, source = uniform(cases.square(128, cell="triangle"))
    v, u = case.a.arguments()
    case.a -= 9 * ufl.inner(u.dx(0), v) * ufl.dx
    assert within(worst_of_sources(case, source, 1e-5), 1e-5)


@pytest.mark.parametrize("scale", [1e-170, 1e170, 1e-300])
@pytest.mark.parametrize("early", [True, False], ids=["at construction", "later"])
def test_data_of_any_size(scale, early):
    case, source = uniform(cases.square(48, cell="triangle"))
    reference = case.reference()
    problem = None if early else case.build()
    source.x.array[:] = scale
    problem = problem or case.build()
    u = problem.solve()
    assert problem.estimate_error() <= 1e-4
    u.x.array[:] = u.x.array.real / scale
    assert within(case.errors(u, reference))


def test_a_thin_strip():
    strip = mesh.create_rectangle(WORLD, [[0, 0], [1, 1e-3]], [96, 96])
    case, exact = uniform(strip)[0], fem.Function(fem.functionspace(strip, ("Lagrange", 1)))
    exact.interpolate(lambda x: x[0] - x[0] ** 2 / 2)
    problem = case.build(tol=1e-2)
    assert relative_error(problem.solve(), exact) <= 1e-2
    assert problem.report.corrections <= 4


@pytest.mark.mpi
def test_the_rounds_are_reported_and_logged(caplog):
    case = cases.diffusion(cases.rough(cases.square(64), 1e4), (4, 4), 2)
    with caplog.at_level(logging.INFO, "dolfinx_randms"):
        report = case.build().report
    first, *_, last = report.rounds
    assert first.num_coarse_dofs < last.num_coarse_dofs == report.num_coarse_dofs
    assert last.estimated_error <= 1e-4 < first.estimated_error
    assert last.estimated_flux_error <= 1e-3
    assert last.contraction <= 0.5
    assert caplog.text.count("Round ") == len(report.rounds) * (WORLD.rank == 0)
    assert case.build(samples=5).report.rounds == ()


@pytest.mark.parametrize("coupling", [pytest.param("lsqr", marks=pytest.mark.mpi), "galerkin"])
def test_a_shortfall_is_paid_for_once(coupling, folder):
    case = cases.diffusion(cases.rough(cases.square(64)), (4, 4), 2)
    problem = case.build(coupling=coupling)
    case.boundary.interpolate(lambda x: np.sin(60 * x[0] - 45 * x[1]))
    reference = case.reference()
    assert within(case.errors(problem.solve(), reference))
    report = problem.report
    assert report.corrections > 0
    assert report.history[-1] == (report.estimated_error, report.estimated_flux_error)
    assert report.history[0][0] > 4e-5 > report.history[-1][0]
    assert report.num_coarse_dofs > report.rounds[-1].num_coarse_dofs
    problem.save(folder / "basis.h5")
    for again in (problem, case.build(basis=folder / "basis.h5")):
        assert within(case.errors(again.solve(), reference))
        assert (again.report.corrections, len(again.report.history)) == (0, 1)


@pytest.mark.parametrize(
    "change", [pytest.param("coefficient", marks=pytest.mark.mpi), "time step", "mesh"]
)
def test_a_drift_needs_no_new_factors(change):
    case, rng = cases.diffusion(cases.rough(cases.square(48)), (4, 4), 4), np.random.default_rng(0)
    (v, u), rate = case.a.arguments(), cases.constant(case.V.mesh, 100)
    case.a += rate * ufl.inner(u, v) * ufl.dx
    problem, x = case.build(), case.V.mesh.geometry.x
    for _ in range(4):
        if change == "coefficient":
            case.medium.x.array[:] *= 1 + 0.02 * np.cos(
                midpoints(case.V.mesh) @ rng.normal(0, 40, 3)
            )
        elif change == "mesh":
            x[:, 0] += 2e-3 * np.sin(3 * x[:, 1]) * x[:, 0]
        else:
            rate.value *= 1.1
        with counting("RMS sampling") as samplings:
            assert within(case.errors(problem.solve()))
            assert samplings() == 0
    # Once the medium rests, new factors repay themselves. The bases are a start, and do not grow.
    size = problem.report.num_coarse_dofs
    for _ in range(12):
        new_wave(case.boundary, rng)
        u = problem.solve()
    assert within(case.errors(u))
    assert problem.report.corrections == 0
    assert problem.report.rounds[0].num_coarse_dofs >= 0.95 * size
    assert problem.report.rounds[0].estimated_error < 1e-3


def test_a_drift_that_hides_a_seal():
    """The diagonal beside a layer one cell thick hardly shows that the layer has closed."""
    i, j = np.abs(np.mgrid[:48, :48] - 23.5)
    case = cases.diffusion(rms.media.from_array(cases.square(48), np.ones((48, 48))), (4, 4), 4)
    shell = rms.media.from_array(case.V.mesh, 1.0 * (np.maximum(i, j) == 10.5)).x.array.real > 0
    case.medium.x.array[shell] = 1e-2
    problem = case.build()
    case.medium.x.array[:] *= 1.01
    case.medium.x.array[shell] = 1e-8 * (1 + 99 * (midpoints(case.V.mesh)[shell, 0] < 0.4))
    assert within(case.errors(problem.solve()))


def test_old_factors_that_hide_the_level_after_a_robin_term_has_shrunk():
    """The level is a mean over 32 equal nodes, where random signs cancel for one seed in seven."""
    case = cases.diffusion(cases.rough(domain := cases.square(8), 10, 4), (2, 2), 1)
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(domain)
    leak, case.bcs = cases.constant(domain, 1), []
    case.a += leak * ufl.inner(u, v) * ufl.ds
    case.L = ufl.inner(x[0] - 0.5 + 1e-7, v) * ufl.dx
    for seed in range(30):
        leak.value = 1
        problem = case.build(seed=seed, lazy=True)
        leak.value = 1e-7
        assert relative_error(problem.solve(), problem.solve_fine()) <= 1e-4, seed


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("cause", ["cells", "medium"])
def test_default_patches_follow_the_couplings(cause, axis):
    """Cells that are four times flatter couple as a medium that conducts 16 times better does."""
    sides = np.roll([1 / 4 if cause == "cells" else 1, 1], axis)
    domain = mesh.create_rectangle(WORLD, [[0, 0], sides], [192, 192], mesh.CellType.quadrilateral)
    case = cases.diffusion(cases.rough(domain, 4))
    if cause == "medium":
        case.tensor, (v, u) = (
            ufl.diag(ufl.as_vector(np.roll([16, 1], axis).tolist())),
            case.a.arguments(),
        )
        case.a = ufl.inner(case.flux(u), ufl.grad(v)) * ufl.dx
    problem = case.build(tol=1e-2)
    points = np.vstack(WORLD.allgather(midpoints(domain)[problem.patches.cells(0), :2])) / sides
    assert np.ptp(points[:, axis]) > 1.3 * np.ptp(points[:, 1 - axis])
    assert within(case.errors(problem.solve()), 1e-2)


@pytest.mark.every_build
@pytest.mark.parametrize(
    "options",
    [{"local_pc_type": "lu"}, {"local_pc_type": "cholesky"}, {"local_ksp_type": "richardson"}],
    ids=str,
)
def test_the_patches_solver_can_be_swapped(options):
    case = small(source=2.0)
    expected = case.build(samples=10).solve()
    with (
        counting("MatLUFactorNum") as lu,
        counting("MatCholFctrNum") as cholesky,
        counting("MatMult") as products,
    ):
        problem = case.build(samples=10, coupling="galerkin", petsc_options=options)
        assert (lu() >= 9) == ("lu" in options.values())
        # The coarse matrix is factorised too, but once a rank, which is less than once a patch.
        assert (cholesky() >= 9) == ("cholesky" in options.values())
        assert products() > 9 or "local_pc_type" in options
    assert relative_error(case.build(samples=10, petsc_options=options).solve(), expected) < 1e-9
    assert relative_error(problem.solve(), expected) < 0.05


def test_a_patch_must_be_solved_exactly():
    with pytest.raises(ValueError, match="do not solve a patch exactly"):
        small().build(petsc_options={"local_pc_type": "jacobi"})
    with pytest.raises(ValueError, match="rejected the local_ options"):
        small().build(petsc_options={"local_pc_type": "nonsense"})


@pytest.mark.parametrize("options", [{}, {"samples": 8}], ids=str)
def test_petsc_does_the_solving(options):
    case = small(MPI.COMM_WORLD)
    with counting("KSPMatSolve") as blocks:
        problem = case.build(**options)
        assert blocks() >= 9
    problem.solve()
    adjoint = "MatMultHermitian" if COMPLEX else "MatMultTranspose"
    with counting("KSPSolve") as solves, counting(adjoint) as adjoints:
        problem.solve()
        assert solves() == WORLD.size  # one LSQR on each rank, and no patch
        assert adjoints() >= WORLD.size


def test_a_hot_spot_that_moves_finds_the_bases_ready():
    case = cases.diffusion(cases.rough(cases.square(128), n=32), (8, 8), 4)
    (v, u), f = case.a.arguments(), fem.Function(case.V)
    case.boundary.x.array[:] = 0
    case.a, case.L = ufl.inner(u, v) * ufl.dx + 1e-4 * case.a, ufl.inner(f, v) * ufl.dx
    corrected, problem = 0, None
    for x0, y0 in np.random.default_rng(0).uniform(0.2, 0.8, (12, 2)):
        f.interpolate(lambda x, p=x0, q=y0: np.exp(-300 * ((x[0] - p) ** 2 + (x[1] - q) ** 2)))
        problem = problem or case.build()
        problem.solve()
        corrected += problem.report.corrections > 0
    assert within(case.errors(problem.u))
    assert corrected <= 2


@needs_spe10
@pytest.mark.serial
def test_single_precision_is_given_up_where_sources_cannot_spare_it():
    case, rng = cases.spe10(85, layout=None), np.random.default_rng(0)
    f = fem.Function(case.V)
    case.L = ufl.inner(f, case.a.arguments()[0]) * ufl.dx
    problem, corrected = case.build(), []
    case.boundary.x.array[:] = 0
    for _ in range(50):
        new_wave(f, rng, frequency=6 / 2200)
        problem.solve()
        corrected.append(problem.report.corrections > 0)
    assert within(case.errors(problem.u))
    assert sum(corrected[-20:]) <= 2


@pytest.mark.serial
def test_remembered_loads_stay_orthonormal_in_single_precision():
    """Near a steady state, what is left of a time step's load is mostly rounding of known loads."""
    bases, rng = model_of(small(source=1.0).build()).cycle.bases, np.random.default_rng(0)
    space = bases.ordered[0]
    rows = np.arange(len(space.patch.unknowns))
    store = no_responses(space, len(rows), np.dtype(np.float32))
    for _ in range(12):
        rest = rng.standard_normal((1, len(store))) @ store.data
        rest += 1e-6 * rng.standard_normal(len(rows))
        store = remember(bases, space, store, rest, rows, 0)
    assert np.abs(store.data @ store.data.T - np.eye(12)).max() < 1e-6


def test_a_well_that_keeps_moving_in_3d_is_learned_in_rounds():
    case = cases.diffusion(cases.rough(cases.cube(18), n=6), (3, 3, 3), 2, data=lambda x: 0 * x[0])
    f = fem.Function(case.V)
    case.L, problem, history = ufl.inner(f, case.a.arguments()[0]) * ufl.dx, None, []
    for place in np.random.default_rng(0).uniform(0.2, 0.8, (24, 3, 1)):
        f.interpolate(lambda x, p=place: np.exp(-200 * ((x - p) ** 2).sum(axis=0)))
        problem = problem or case.build()
        problem.solve()
        history.append((problem.report.corrections > 0, len(problem.report.rounds)))
    assert within(case.errors(problem.u))
    corrected, rounds = zip(*history, strict=True)
    assert rounds[-1] > rounds[0]
    assert sum(corrected[:12]) > 6 >= 3 * sum(corrected[-8:])

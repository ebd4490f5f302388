"""Each fault is named on every rank. pytest.raises checks that, when this runs under mpirun."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend import resources
from helpers import on_last_rank, punched_square, run, small


@pytest.mark.parametrize(
    ("value", "message"),
    [
        pytest.param(np.nan, "NaN or infinite near", marks=pytest.mark.mpi),
        (np.inf, "NaN or infinite near"),
        pytest.param(0, "is zero", marks=pytest.mark.mpi),
    ],
)
def test_bad_coefficient_on_one_rank(value, message):
    case = small()
    problem, good = case.build(), case.medium.x.array.copy()
    owned = [case.patches.cells(m) for m in range(9)]
    if on_last_rank():
        case.medium.x.array[max(owned, key=len)] = value
    for call in (case.build, problem.solve, problem.solve, problem.solve_fine):
        with pytest.raises(ValueError, match=f"coefficient.* {message}"):
            call()
    case.medium.x.array[:] = good
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


@pytest.mark.mpi
def test_an_island_that_a_zero_coefficient_cuts_off():
    case = small(source=1.0)
    problem, good = case.build(samples=30), case.medium.x.array.copy()
    x = case.medium.function_space.tabulate_dof_coordinates()
    case.medium.x.array[np.isclose(np.abs(x[:, :2] - 0.5).max(axis=1), 2.5 / 24)] = 0
    with pytest.raises(ValueError, match=r"singular.*disconnected piece"):
        problem.solve()
    case.medium.x.array[:] = good
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


@pytest.mark.parametrize(
    "options",
    [{"samples": 30}, {"samples": 30, "sampler": "white"}, {"coupling": "galerkin"}],
    ids=str,
)
def test_an_island_wider_than_a_patch(options):
    case = small(layout=(6, 6), buffer=1, source=1.0)
    x = case.medium.function_space.tabulate_dof_coordinates()
    case.medium.x.array[np.isclose(np.abs(x[:, :2] - 0.5).max(axis=1), 8.5 / 24)] = 0
    with pytest.raises(ValueError, match="singular"):
        case.build(**options)


@pytest.mark.mpi
def test_nan_in_the_data():
    case = small()
    problem, good = case.build(), case.boundary.x.array.copy()
    if on_last_rank():
        case.boundary.x.array[:] = np.nan
    for call in (case.build, problem.solve):
        with pytest.raises(ValueError, match=r"boundary data.*NaN"):
            call()
    case.boundary.x.array[:] = good
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples must be at least 1, not 0"),
        ({"samples": 2.5}, "samples must be an integer"),
        ({"samples": 5, "tol": 1e-3}, "samples or tol, not both"),
        ({"tol": 0}, "tol must be strictly between 0 and 1"),
        ({"tol": np.nan}, "tol must be"),
        ({"sampler": "smoth"}, "'smoth'. Choose from 'smooth', 'white', 'full'"),
        ({"coupling": "ls"}, "Choose from 'lsqr', 'galerkin'"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"patches": (5, 5)}, "create_patches"),
        ({"petsc_options": {"pc_type": "nonsense"}}, "petsc_options"),
    ],
    ids=str,
)
def test_bad_settings(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small().build(**options)


@pytest.mark.mpi
def test_settings_that_differ_between_ranks():
    if WORLD.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(ValueError, match="differ between ranks"):
        small().build(samples=5 + WORLD.rank)


@pytest.mark.mpi
@pytest.mark.parametrize("overlap", [False, True])
def test_a_condition_that_ranks_disagree_on(overlap):
    if WORLD.size == 1:
        pytest.skip("needs several ranks")
    case = small()
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: x[0] + x[1] < 1.51)
    one, two = (cases.constant(case.V.mesh, value) for value in (1, 2))
    case.bcs += [fem.dirichletbc(one, dofs, case.V)] * overlap
    problem = case.build(samples=30)
    without_ghosts = dofs[dofs < case.V.dofmap.index_map.size_local]
    problem.bcs = [*case.bcs, fem.dirichletbc(two, without_ghosts, case.V)]
    for attempt in (problem.solve, problem.solve, lambda: case.build(bcs=problem.bcs)):
        with pytest.raises(ValueError, match="ranks disagree on which DirichletBC"):
            attempt()
    problem.bcs = case.bcs
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


def test_objects_that_belong_elsewhere():
    case = small()
    twin = fem.Function(fem.functionspace(case.V.mesh, ("Lagrange", 1)))
    with pytest.raises(ValueError, match=r"bcs\[1\] is on another function space"):
        case.build(bcs=[*case.bcs, cases.dirichlet(twin)])
    with pytest.raises(ValueError, match="patches belong to another mesh"):
        case.build(patches=small().patches)
    with pytest.raises(ValueError, match="u must be a Function in the space"):
        case.build(u=case.medium)
    with pytest.raises(ValueError, match="swapped"):
        rms.MultiscaleProblem(case.L, case.a, bcs=case.bcs)
    with pytest.raises(TypeError, match="UFL form"):
        rms.MultiscaleProblem(fem.form(case.a), case.L, bcs=case.bcs)


def test_nonlinear_forms():
    case = small()
    v, u = case.a.arguments()
    w = fem.Function(case.V)
    for a in (
        (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)),
        (1 + w**2) * ufl.inner(ufl.grad(w), ufl.grad(v)),
    ):
        with pytest.raises(ValueError, match=r"[Nn]onlinear"):
            rms.MultiscaleProblem(a * ufl.dx, case.L, bcs=case.bcs)


def test_unsupported_spaces():
    domain = cases.square(4, cell="triangle")
    points, linear = (
        basix.ufl.quadrature_element("triangle", degree=1),
        basix.ufl.element("P", "triangle", 1),
    )
    for element, message in [
        (points, "Quadrature elements"),
        (basix.ufl.mixed_element([linear, points]), "Quadrature elements"),
    ]:
        V = fem.functionspace(domain, element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        with pytest.raises(NotImplementedError, match=message):
            rms.MultiscaleProblem(ufl.inner(u, v) * ufl.dx, ufl.inner(fem.Function(V), v) * ufl.dx)


@pytest.mark.mpi
def test_singular_operators():
    with pytest.raises(ValueError, match="pure-Neumann"):
        small().build(bcs=[], sampler="white", samples=5)
    case = small(source=1.0)
    v, u = case.a.arguments()
    case.a -= ufl.inner(u, v.dx(0)) * ufl.dx
    with pytest.raises(ValueError, match="pure-Neumann"):
        case.build(bcs=[], samples=15)
    case = cases.elasticity(2)
    with pytest.raises(ValueError, match="rigid motion"):
        case.build(bcs=case.bcs[1:])
    corner = fem.locate_dofs_geometrical(case.V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    with pytest.raises(ValueError, match="rigid motion"):
        case.build(bcs=[fem.dirichletbc(np.zeros(2, default_scalar_type), corner, case.V)])
    two_pieces = punched_square(12, lambda x, y: abs(x - 0.5) > 0.1)
    with pytest.raises(ValueError, match="disconnected piece"):
        cases.diffusion(cases.rough(two_pieces), where=[lambda x: x[0] == 0]).build()


@pytest.mark.mpi
def test_interior_facets_without_ghosts():
    if WORLD.size == 1:
        pytest.skip("needs several ranks")
    case = cases.diffusion(cases.rough(cases.square(8, ghost_mode=mesh.GhostMode.none)))
    (v, u), problem = case.a.arguments(), case.build()
    with pytest.raises(ValueError, match="shared_facet"):
        problem.transfer([case.L], [ufl.conj(v("+")) * ufl.dS])
    with pytest.raises(ValueError, match="shared_facet"):
        problem.gradient(ufl.avg(problem.u) * ufl.dS, case.medium)
    case.a += ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    with pytest.raises(ValueError, match="shared_facet"):
        case.build()


@pytest.mark.mpi
def test_lsqr_that_does_not_converge():
    case = small()
    problem = case.build(samples=30, petsc_options={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(RuntimeError, match=r"LSQR did not converge: DIVERGED_(ITS|MAX_IT) after 2"):
        problem.solve()
    assert relative_error(problem.solve_fine(), case.reference()) <= 1e-12
    case.boundary.x.array[:] = 0
    assert not problem.solve().x.array.any()


@pytest.mark.mpi
def test_too_much_memory(monkeypatch):
    monkeypatch.setattr(resources, "machine_memory", lambda: 50 * 2**20)
    case = cases.diffusion(cases.rough(cases.square(200)), (2, 1), 4)
    with pytest.raises(MemoryError, match=r"would need about 0\.\d+ GiB"):
        case.build(sampler="full")
    assert case.build(samples=5).report.num_coarse_dofs == 10


def test_the_papers_formulation_has_no_error_control():
    with pytest.raises(ValueError, match="no error control"):
        small().build(coupling="paper")
    problem = small().build(coupling="paper", samples=5)
    for call in (
        problem.estimate_error,
        lambda: problem.solve(rtol=1e-8),
        lambda: problem.as_preconditioner(None),
    ):
        with pytest.raises(NotImplementedError, match="not 'paper'"):
            call()


def test_estimate_before_a_solve():
    with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
        small().build(samples=3).estimate_error()


@pytest.mark.serial
def test_import_without_dolfinx():
    script = "import sys; sys.modules['dolfinx'] = None; import dolfinx_randms"
    assert "pip install dolfinx-solver-real" in run("-c", script, status=1)


@pytest.mark.serial
def test_import_with_single_precision():
    script = (
        "import mpi4py.MPI, numpy; from petsc4py import PETSc; PETSc.RealType = numpy.float32; "
        "import dolfinx_randms"
    )
    assert "computes in float32 (single precision)" in run("-c", script, status=1)

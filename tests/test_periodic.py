"""Multi-point constraints, against ``dolfinx_mpc``'s own solver and against published values."""

from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np
import pytest
import systems
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from helpers import MUMPS

dolfinx_mpc = pytest.importorskip("dolfinx_mpc", reason="needs dolfinx_mpc from conda-forge")


def periodic(V, bcs=(), axes=(0, 1), parts=None):
    """The far side of each axis repeats the near one."""

    def is_slave(x):
        return np.isclose(x[list(axes)], 1).any(axis=0)

    def master(x):
        return np.array([c - np.isclose(c, 1) * (i in axes) for i, c in enumerate(x)])

    mpc, domain = dolfinx_mpc.MultiPointConstraint(V), V.mesh
    facets = cases.facets(domain, is_slave)
    tags = mesh.meshtags(domain, domain.topology.dim - 1, np.sort(facets), 1)
    for part in parts or [V]:
        mpc.create_periodic_constraint_topological(part, tags, 1, master, list(bcs))
    mpc.finalize()
    return mpc


def cell_problem(k, degree=1, pinned=False):
    """The fluctuation of the potential under a mean gradient along x."""
    domain = k.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v, mean = ufl.TrialFunction(V), ufl.TestFunction(V), cases.constant(domain, [1, 0])
    a, L = k * inner(grad(u), grad(v)) * dx, -k * inner(mean, grad(v)) * dx
    corner = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    bcs = [fem.dirichletbc(PETSc.ScalarType(0.7), corner, V)] * pinned
    nullspace = None if pinned else PETSc.NullSpace().create(constant=True, comm=domain.comm)
    options = {"mpc": periodic(V, bcs), "nullspace": nullspace}
    return SimpleNamespace(a=a, L=L, bcs=bcs, k=k, mean=mean, options=options)


def build(case, **options):
    return rms.MultiscaleProblem(case.a, case.L, case.bcs, **{**case.options, **options})


def mean_flux(case, u):
    return case.k * (case.mean + grad(u))[0] * dx


def conductivity(case, problem):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(mean_flux(case, problem.solve()))).real)


def reference(a, L, mpc, bcs):
    options = MUMPS | {"mat_mumps_icntl_14": 400}
    return dolfinx_mpc.LinearProblem(a, L, mpc, bcs=bcs, petsc_options=options).solve()


@pytest.mark.mpi
def test_a_layer_that_repeats_along_one_axis(folder):
    k = systems.lognormal(domain := cases.square(48), 48)
    case = cases.diffusion(k, source=1.0, where=[lambda x: abs(x[1] - 0.5) > 0.4999])
    case.patches, mpc = rms.create_patches(domain, (4, 4), 3), periodic(case.V, case.bcs, [0])
    problem = case.build(mpc=mpc)
    for factor in (1, 9):
        k.x.array[k.function_space.tabulate_dof_coordinates()[:, 0] > 0.97] *= factor
        errors = case.errors(problem.solve(), exact := reference(case.a, case.L, mpc, case.bcs))
        assert errors[0] <= 1e-4
        assert errors[1] <= 1e-3
    assert problem.u.function_space is mpc.function_space
    assert problem.report.estimated_flux_error < 1e-3
    assert relative_error(problem.solve_fine(), exact) < 1e-10
    problem.save(path := folder / "basis.h5")
    assert relative_error(case.build(mpc=mpc, basis=path).solve(), exact) <= 1e-4
    with pytest.raises(ValueError, match="was saved for another"):
        case.build(basis=path)


def test_buffers_wrap_round_the_cell():
    """All patches of a medium that repeats then need about as many functions."""
    k = rms.media.from_array(domain := cases.square(64), np.tile([[1, 9], [3, 1]], (8, 8)))
    problem = build(cell_problem(k), patches=rms.create_patches(domain, (4, 4), 8))
    assert max(problem.report.basis_sizes) < 30


@pytest.mark.mpi
def test_a_fixed_master_gives_its_value_to_its_slaves():
    k = systems.lognormal(cases.square(32), 32)
    pinned, free = (build(cell_problem(k, pinned=p)).solve() for p in (True, False))
    corners = rms.point_loads(free.function_space, [[0, 0], [1, 1]])
    values = np.concatenate(WORLD.allgather((pinned.x.petsc_vec @ corners).array))
    assert values == pytest.approx([0.7, 0.7], abs=1e-12)
    pinned.x.array[:] -= pinned.x.petsc_vec.sum() / pinned.x.petsc_vec.size
    assert relative_error(pinned, free) < 1e-3


def test_a_gradient_and_a_survey():
    case = cell_problem(k := systems.lognormal(cases.square(32), 32))
    problem = build(case)
    slope = problem.gradient(mean_flux(case, problem.u), k)
    exact, field = fem.Function(k.function_space), case.mean + grad(problem.solve_fine())
    energy = inner(inner(field, field), ufl.TestFunction(k.function_space)) * dx
    fem.assemble_vector(exact.x.array, fem.form(energy))
    assert relative_error(slope, exact) <= 1e-3
    points = [[0, 0.3], [1, 0.3], [0.5, 0.5]]
    dipoles = rms.point_loads(
        case.a.arguments()[0].ufl_function_space(), points, np.diff(np.eye(3)[[0, 2, 1]])
    )
    table = problem.transfer(dipoles, dipoles)
    assert table == pytest.approx(table[0, 0] * np.array([[1, -1], [-1, 1]]), rel=2e-4)


def test_periodic_stokes_flow():
    system = systems.stokes(systems.lognormal(domain := cases.square(16, cell="triangle"), 16, 1))
    W = system.V
    walls = [systems.condition(W.sub(0), lambda x: x[1] < 1e-9)[0]]
    L = inner(cases.constant(domain, [1, -1]), ufl.TestFunctions(W)[0]) * dx
    mpc = periodic(W, walls, [0], [W.sub(0), W.sub(1)])
    patches = rms.create_patches(domain, (3, 3), 2)
    found = rms.MultiscaleProblem(system.a, L, walls, mpc=mpc, patches=patches).solve()
    assert max(systems.field_errors(found, reference(system.a, L, mpc, walls).x.array)) <= 1e-4


@pytest.mark.serial
@pytest.mark.parametrize(
    ("pattern", "exact", "within"),
    [
        ([[10, 1], [1, 10]], 10**0.5, 2e-2),
        ([[10, 1], [1, 1]], (31 / 13) ** 0.5, 1e-3),  # Obnosov's square inclusions
    ],
)
def test_squares_have_their_known_conductivities(pattern, exact, within):
    case = cell_problem(rms.media.from_array(cases.square(96), pattern), degree=2)
    assert conductivity(case, build(case)) == pytest.approx(exact, rel=within)


@pytest.mark.serial
@pytest.mark.parametrize(("filling", "exact"), [(0.3, 1.652036), (0.5, 2.41546)])
def test_cylinders_have_their_published_conductivities(filling, exact):
    """The values are from Perrins, McKenzie and McPhedran, Proc. R. Soc. A 369 (1979)."""
    domain = cases.square(96)
    k = rms.media.from_array(domain, np.pad(np.full((2, 2), 10), 1, constant_values=1))
    # The inner square becomes the circle, and the cell's own sides stay.
    x = domain.geometry.x[:, :2] - 0.5
    side, radius = abs(x).max(axis=1), np.hypot(*x.T) + 1e-300
    circle = np.sqrt(filling / np.pi) * 4 * side / radius
    outer = np.clip(4 * side - 1, 0, 1)
    scale = np.where(
        side > 0.25, ((1 - outer) * circle * 0.25 + outer * 0.5) / (side + 1e-300), circle
    )
    domain.geometry.x[:, :2] = 0.5 + x * scale[:, None]
    case = cell_problem(k, degree=2)
    assert conductivity(case, build(case)) == pytest.approx(exact, rel=1e-3)


def test_bad_constraints():
    case = cell_problem(systems.lognormal(domain := cases.square(8), 8))
    V, other = case.a.arguments()[0].ufl_function_space(), fem.functionspace(domain, ("P", 2))
    for options, kind, message in [
        ({"mpc": V}, TypeError, "must be a dolfinx_mpc.MultiPointConstraint"),
        ({"mpc": dolfinx_mpc.MultiPointConstraint(V)}, ValueError, "finalize"),
        ({"mpc": periodic(other)}, ValueError, "another function space"),
        ({"u": fem.Function(other)}, ValueError, "mpc.function_space"),
        ({"nullspace": None}, ValueError, "maps a constant to zero"),
    ]:
        with pytest.raises(kind, match=message):
            build(case, **options)
    case.bcs = [cases.dirichlet(fem.Function(V))]
    with pytest.raises(ValueError, match="is a slave of mpc and has a Dirichlet"):
        build(case, nullspace=None)

"""Networks, map coordinates, and dofs that share a point."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cases
from cases import WORLD
from dolfinx_randms._backend.compat import VERSION
from helpers import create_mesh, within


def lattice(side, dim, diagonals=False):
    """Intervals that join the neighbours in a lattice of points."""
    points = np.indices((side,) * dim).reshape(dim, -1).T
    steps = [*np.eye(dim, dtype=int), *[np.ones(dim, dtype=int)] * diagonals]
    strides, cells = side ** np.arange(dim)[::-1], []
    for step in steps:
        starts = points[(points + step < side).all(axis=1)]
        cells.append(np.column_stack([starts @ strides, (starts + step) @ strides]))
    # Without this, DOLFINx tears a junction apart where it lies between ranks.
    options = {"max_facet_to_cell_links": None} if VERSION >= (0, 11) else {}
    comm = WORLD if options else MPI.COMM_SELF
    return create_mesh("interval", points / (side - 1), np.vstack(cells), comm, **options)


def network(side, dim):
    k = fem.Function(fem.functionspace(domain := lattice(side, dim), ("DG", 0)))
    k.interpolate(lambda x: np.exp(2 * np.sin(1e4 * (x[0] + 2.1 * x[1] + 3.3 * x[2]))))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(lambda x: x[0])
    bc = fem.dirichletbc(
        g, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    )
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return cases.Case(a, ufl.inner(cases.constant(domain, 0), v) * ufl.dx, [bc], medium=k)


@pytest.mark.parametrize(("side", "dim"), [(100, 2), (30, 3)])
def test_a_network_gets_the_patches_of_the_space_that_it_fills(side, dim):
    case = network(side, dim)
    problem = case.build()
    assert within(case.errors(problem.solve()))
    solid = cases.diffusion(cases.rough((cases.square if dim == 2 else cases.cube)(side - 1)))
    if dim == 2:
        assert problem.patches.num_patches == solid.build(tol=0.1).patches.num_patches
    cells = sum(len(problem.patches.cells(p, True)) for p in range(problem.patches.num_patches))
    assert case.V.mesh.comm.allreduce(cells) <= 4 * dim * side**dim


def test_a_truss():
    domain = lattice(40, 2, diagonals=True)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, along = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.Jacobian(domain)[:, 0]

    def force(w):
        return ufl.dot(ufl.dot(ufl.grad(w), along), along) / ufl.dot(along, along)

    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
    case = cases.Case(ufl.inner(force(u), force(v)) * ufl.dx, ufl.inner(1, v[1]) * ufl.dx, [bc])
    case.flux, problem = force, case.build()
    assert within(case.errors(problem.solve()))
    assert problem.patches.num_patches <= 9


def body(corner, cell):
    domain = mesh.create_rectangle(
        WORLD, [[0, 0], [20, 20]], [32, 32], getattr(mesh.CellType, cell)
    )
    case = cases.elastic(cases.rough(domain))
    domain.geometry.x[:, :2] += corner
    case.bcs = []
    case.L = -ufl.inner(ufl.FacetNormal(domain), case.a.arguments()[0]) * ufl.ds
    case.boundary.interpolate(lambda x: x[:2])
    return case, PETSc.NullSpace().createRigidBody(case.boundary.x.petsc_vec)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_free_body_at_map_coordinates(cell):
    (far, motions), (near, others) = (body(c, cell) for c in ([512345.678, 5571234.567], [0, 0]))
    reference = fem.Function(far.V)
    reference.x.array[:] = near.build(nullspace=others, samples=1).solve_fine().x.array
    assert within(far.errors(far.build(nullspace=motions).solve(), reference))
    pin = fem.locate_dofs_geometrical(far.V, lambda x: x[0] + x[1] < 512345.678 + 5571234.6)
    with pytest.raises(ValueError, match="singular"):
        far.build(bcs=[fem.dirichletbc(fem.Function(far.V), pin)])


def slit(comm):
    """Q1 on 64², with two dofs at each point of a cut from the lower side, where one is fixed."""
    i, j = np.mgrid[:64, :64].reshape(2, -1)
    cells = (65 * i + j)[:, None] + [0, 65, 1, 66]
    points = np.mgrid[:65, :65].reshape(2, -1).T / 64
    doubled = (i == 45)[:, None] & (cells // 65 == 45) & (cells % 65 < 20)
    cells[doubled] = len(points) + cells[doubled] % 65
    points = np.vstack([points, points[45 * 65 :][:20]])
    where = [lambda x: np.isclose(x[0] * (1 - x[0]), 0)]
    domain = create_mesh("quadrilateral", points, cells, comm)
    return cases.diffusion(cases.rough(domain), (4, 4), 4, 10.0, where=where)


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.mpi), {"samples": 40}], ids=str
)
def test_a_slit_loads_on_other_ranks(options, folder):
    if WORLD.rank == 0:
        slit(MPI.COMM_SELF).build(**options).save(folder / "basis.h5")
    WORLD.barrier()
    case = slit(WORLD)
    problem = case.build(basis=folder / "basis.h5")
    assert within(case.errors(problem.solve()))
    assert 0 < problem.report.num_resampled <= 4

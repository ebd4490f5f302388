"""Equal patches share their work, and patches that nearly are do not."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend.sequential import SequentialSolver
from dolfinx_randms._method.offline.solutions import Solutions
from helpers import by_position, midpoints, within


def lattice(comm=WORLD, cell="quadrilateral", **options):
    """Six by six periods and patches: four corners, four sides and the middle differ."""
    return cases.diffusion(cases.fibres(cases.square(48, comm, cell), 6, 0), (6, 6), 3, **options)


def near(case, point, radius):
    return np.linalg.norm(midpoints(case.V.mesh)[:, :2] - point, axis=1) < radius


def distinct(case, **options):
    problem = case.build(**options)
    assert within(case.errors(problem.solve()))
    return problem.report.num_distinct_patches


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 1), ("triangle", 2)])
def test_a_lattice_has_nine_kinds(cell, degree, coupling):
    assert distinct(lattice(cell=cell, degree=degree, source=30.0), coupling=coupling) == 9


def test_elasticity_and_three_dimensions():
    case = cases.elastic(cases.fibres(cases.square(40), 5, 0))
    case.patches = rms.create_patches(case.V.mesh, (5, 5), 3)
    assert distinct(case) == 9
    box = mesh.create_box(WORLD, [[0, 0, 0], [3, 1, 1]], [24, 8, 8], mesh.CellType.hexahedron)
    medium = rms.media.from_array(box, np.tile([[[1, 90]], [[8, 1]]], (2, 4, 6)))
    assert distinct(cases.diffusion(medium, (6, 2, 1), 2)) == 6


@pytest.mark.serial
def test_twins_share_factor_and_basis(monkeypatch, folder):
    made, make = [], SequentialSolver.__init__
    monkeypatch.setattr(SequentialSolver, "__init__", lambda *given: made.append(make(*given)))
    problem = lattice(source=1.0).build()
    problem.solve()
    problem.save(folder / "basis.h5")
    assert problem.report.rounds[-1].num_coarse_dofs > problem.report.rounds[0].num_coarse_dofs
    with h5py.File(folder / "basis.h5") as file:
        assert len(made) == len(file["bases"]) == 9


def test_a_constant_factor_does_not_count():
    case = lattice(source=30.0)
    case.medium.x.array[:] *= np.exp(9 * midpoints(case.V.mesh)[:, 0])
    assert distinct(case) == 9


def test_one_cell_that_differs_by_a_hundredth():
    case = lattice()
    case.medium.x.array[near(case, [20.5 / 48] * 2, 1e-3)] *= 1.01
    assert distinct(case) > 9


def test_one_more_dirichlet_dof():
    case = lattice()
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: np.isclose(x[:2], 20 / 48).all(axis=0))
    case.bcs.append(fem.dirichletbc(case.boundary, dofs))
    assert distinct(case) > 9


def test_a_slightly_graded_mesh():
    case = lattice()
    x = case.V.mesh.geometry.x
    x[:, 0] += 1e-5 * x[:, 0] ** 2
    assert distinct(case) == 18


def test_equal_diagonals_are_not_enough():
    """A flow without divergence adds nothing to the diagonal."""
    case = cases.diffusion(cases.rough(cases.square(24), 1), (4, 4), 2)
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(case.V.mesh)
    case.a += ufl.inner(ufl.dot(ufl.as_vector([9 * x[1], 5 * x[0]]), ufl.grad(u)), v) * ufl.dx
    assert distinct(case) == 16


def test_a_hash_alone_decides_nothing(monkeypatch):
    monkeypatch.setattr("dolfinx_randms._layout.twins._sketch", lambda *_: np.ones(3))
    case = lattice(MPI.COMM_SELF)
    case.medium.x.array[near(case, [20.5 / 48] * 2, 1e-3)] *= 1 + 1e-8
    assert distinct(case) > 9


@pytest.mark.mpi
def test_a_change_splits_a_patch_from_its_twins():
    case = lattice(source=30.0)
    problem = case.build()
    case.medium.x.array[near(case, [20 / 48] * 2, 0.02)] = 1
    assert within(case.errors(problem.solve()))
    report = problem.report
    assert 0 < report.num_resampled < 10
    assert report.num_distinct_patches == 9 + report.num_resampled


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"samples": 8}, {"tol": 1e-3}], ids=str)
def test_twins_on_any_number_of_ranks(options):
    if WORLD.size == 1:
        pytest.skip("needs several ranks")
    spread, alone = (
        by_position(lattice(c).build(**options).solve()) for c in (WORLD, MPI.COMM_SELF)
    )
    assert np.linalg.norm(spread - alone) <= 1e-8 * np.linalg.norm(alone)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_default_patches_follow_the_period(cell):
    """Without the period, the patches would be 40 cells wide."""
    case = cases.diffusion(cases.fibres(cases.square(198, cell=cell), 18, 1))
    problem = case.build(tol=1e-2)
    x = midpoints(case.V.mesh)[problem.patches.cells(5), :2] * 198
    assert ((x > 44) & (x < 88)).all()
    assert problem.report.num_distinct_patches < problem.patches.num_patches
    assert relative_error(problem.solve(), case.reference()) <= 1e-2


@pytest.mark.parametrize("kind", ["two phases", "uniform", "long period"])
def test_default_patches_without_a_period(kind):
    values = {
        "two phases": 1 + 99 * np.random.default_rng(0).integers(2, size=(33, 33)),
        "uniform": [[1]],
        "long period": np.tile(np.random.default_rng(0).uniform(1, 9, (33, 33)), (2, 2)),
    }[kind]
    domain = cases.square(198)
    patches = cases.diffusion(rms.media.from_array(domain, values)).build(samples=1).patches
    expected = rms.create_patches(domain, 49)
    assert all(np.array_equal(patches.cells(m), expected.cells(m)) for m in range(49))


@pytest.mark.mpi
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_twins_on_scattered_ranks(coupling, monkeypatch):
    """A rank may then hold a single entry of what links two patches."""
    options = {"samples": 8, "coupling": coupling}
    alone = by_position(lattice(MPI.COMM_SELF).build(**options).solve())
    for seed in range(3):
        ranks = np.random.default_rng(seed).integers(WORLD.size, size=36)
        monkeypatch.setattr("dolfinx_randms._layout.patches._assign_ranks", lambda *_, r=ranks: r)
        spread = by_position(lattice().build(**options).solve())
        assert np.linalg.norm(spread - alone) <= 1e-8 * np.linalg.norm(alone)


def test_twins_do_not_overwrite_what_the_other_has_learnt():
    """Both start from one array of responses, which has room to spare."""
    rows = np.random.default_rng(0).random((4, 1, 5))
    first, second, one, other = (Solutions.solved(row, row, np.arange(2)) for row in rows)
    shared = first.extended(second, extra_rows=4)
    twins = shared.extended(one), shared.extended(other)
    for twin, own in zip(twins, rows[2:], strict=True):
        np.testing.assert_array_equal(twin.values, np.vstack([*rows[:2], own]))

"""Problems that hide their errors. Each answer must be right, or come with a warning."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cases
import dolfinx_randms as rms
from cases import WORLD
from helpers import each_within, within


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_rubber_on_small_patches(coupling, seed):
    """The bases come close to spanning each patch, so new directions are mostly rounding."""
    domain = cases.square(36, cell="triangle")
    medium = rms.media.from_array(domain, np.random.default_rng(seed).lognormal(0, 2, (12, 12)))
    case = cases.elastic(medium, lambda x: 0 * x[:2], [lambda x: x[1] < 1e-9])
    case.lame, v = cases.constant(domain, 1e4), case.a.arguments()[0]
    case.a = ufl.inner(case.flux(case.a.arguments()[1]), ufl.grad(v)) * ufl.dx
    case.L = ufl.inner(cases.constant(domain, [1, 1]), v) * ufl.dx
    problem = case.build(patches=rms.create_patches(domain, (6, 6), 2), coupling=coupling)
    reference, other = case.reference(), fem.Function(case.V)
    assert within(case.errors(problem.solve(), reference))
    problem.solver.solve(problem.b, other.x.petsc_vec)
    assert cases.relative_error(other, reference) <= 1e-4


@pytest.mark.parametrize("term", ["reaction", "Robin", "springs"])
def test_the_only_term_that_holds_a_body_fades(term):
    """No entry of the matrix changes much, but the solution's mean grows 10,000 times."""
    domain = cases.square(48 if term != "springs" else 24)
    medium, hold = rms.media.from_array(domain, [[1.0]]), cases.constant(domain, 1)
    case = cases.elastic(medium) if term == "springs" else cases.diffusion(medium)
    (v, u), case.bcs = case.a.arguments(), []
    load = ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0]) + 2e-7
    case.a += hold * ufl.inner(u, v) * (ufl.dx if term == "reaction" else ufl.ds)
    case.L = ufl.inner(ufl.as_vector([load, 0]) if term == "springs" else load, v) * ufl.dx
    problem = case.build()
    for hold.value in (1, 1e-4):
        assert within(case.errors(problem.solve()))


def pinched(thinnest):
    """Rock with a layer that thins out to almost nothing around x = 1500."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [60, 20]], [60, 20], mesh.CellType.quadrilateral)
    medium = rms.media.from_array(domain, np.random.default_rng(0).lognormal(4, 1, (20, 60)))
    i, j = domain.geometry.x[:, :2].T.round()
    lost = 3 - np.clip(0.3 * (abs(i - 30) - 5), thinnest, 3)
    domain.geometry.x[:, :2] = np.column_stack([50 * i, 1600 + 3 * j - (j > 7) * lost])
    case = cases.diffusion(medium, None, None, 1.0, lambda x: 0 * x[0], [lambda x: x[0] < 1])
    wells = np.column_stack([np.linspace(200, 2800, 20), np.full(20, 1610)])
    return case, rms.point_loads(case.V, wells)


@pytest.mark.parametrize("lazy", [pytest.param(False, marks=pytest.mark.mpi), True])
def test_cells_as_thin_as_rounding(lazy):
    case, wells = pinched(1e-11)
    problem = case.build(lazy=lazy)
    for query in (
        problem.solve,
        lambda: problem.transfer(wells, wells),
        lambda: problem.transfer_gradient(wells, wells, np.eye(20), case.medium),
    ):
        with pytest.warns(rms.ToleranceWarning, match="lost its digits.*thin cells") as caught:
            query()
        x, y = map(float, re.search(r"near \[(.*), (.*?)\]", str(caught[0].message)).groups())
        assert 1250 <= x <= 1750
        assert y == pytest.approx(1621)


def test_cells_that_are_merely_thin():
    case, wells = pinched(1e-4)
    problem = case.build()
    assert within(case.errors(problem.solve()))
    exact = cases.fine_responses(problem.A, wells, wells, case.bcs)
    assert each_within(problem.transfer(wells, wells), exact)

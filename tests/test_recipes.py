"""The manual's recipes. Each test runs a page's code, and repeats its job with a direct solver."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import eigsh

import peers
from cases import Case, relative_error
from dolfinx_randms._backend.compat import VERSION
from helpers import MUMPS, ROOT, lifted_vector, python_blocks, total

TOL = 1e-4
RECIPES = ROOT / "docs/recipes"


def follow(name, blocks=None):
    """Run the code of a recipe, or its first blocks, and return its variables."""
    path, variables = RECIPES / f"{name}.md", {}
    for block in python_blocks(path)[:blocks]:
        exec(compile(block, path, "exec"), variables)
    return SimpleNamespace(**variables)


def direct(a, bcs=()):
    """A function that solves a form with a load added, by MUMPS and none of our code."""
    (A := fem.petsc.assemble_matrix(fem.form(a), bcs := list(bcs))).assemble()
    ksp, b = peers.create(A, **MUMPS), A.createVecLeft()

    def solve(L, solution, load=None):
        b.array[:] = lifted_vector(Case(a, L, bcs, None)) + (load.array if load else 0)
        fem.petsc.set_bc(b, bcs)
        ksp.solve(b, solution.x.petsc_vec)
        solution.x.scatter_forward()
        return solution.x.petsc_vec

    return solve


def test_every_recipe_has_a_test_and_a_link_to_its_timings():
    for path in RECIPES.glob("*.md"):
        assert f"test_{path.stem.replace('-', '_')}" in globals()
        assert "../performance.md#" in path.read_text().split("## When it is faster")[1]


@pytest.mark.mpi
def test_time_steps():
    r = follow("time-steps", 1)
    r.previous.x.array[:], solve = 0, direct(r.a)
    exact = [
        solve(r.L, r.previous, rate * r.injector + other * r.producer).dot(r.producer).real
        for rate, other in r.rates
    ]
    assert r.pressures == pytest.approx(exact, rel=TOL)
    assert relative_error(r.pressure, r.previous) <= TOL
    stored = total(fem.assemble_scalar(fem.form(r.c * r.pressure * ufl.dx)))
    assert stored == pytest.approx(r.dt * np.sum(r.rates), rel=10 * TOL)


def test_time_steps_beside_a_river():
    r = follow("time-steps")
    solve, exact, stored = direct(r.a, r.bcs), [], [0]
    r.previous.x.array[:] = 0
    for _ in range(12):
        solve(r.L, r.previous, -2e-3 * r.screen)
        stored.append(total(fem.assemble_scalar(fem.form(r.c * r.previous * ufl.dx)).real))
        exact.append(2e-3 + (stored[-1] - stored[-2]) / r.dt)
    assert r.leakage == pytest.approx(exact, rel=TOL)


@pytest.mark.serial
def test_inversion():
    r = follow("inversion")
    solve, field = direct(r.a, r.bcs), fem.Function(r.V)
    nothing = ufl.inner(fem.Function(r.V), r.v) * ufl.dx
    dipoles = [r.dipoles.getColumnVector(j) for j in range(24)]
    fields = [solve(nothing, field, dipole).copy() for dipole in dipoles]
    exact = np.array([fields[source].dot(dipoles[sensor]) for sensor, source in r.pairs]).real
    assert r.J.readings == pytest.approx(exact, rel=TOL)
    assert np.sqrt(np.mean((np.log(r.data / exact) / r.noise) ** 2)) < 1.1
    x, y, _ = r.m.function_space.tabulate_dof_coordinates()[r.m.x.array.real.argmax()]
    assert np.hypot(x - 22, y + 2.5) < 1.5


def test_taylor_test():
    r = follow("taylor-test")
    assert r.orders == pytest.approx(2, abs=0.05)
    values = []
    for h in (1e-4, -1e-4):
        r.k.x.array[:] = r.start + h * r.direction.x.array
        direct(r.a, r.bcs)(r.L, r.problem.u)
        values.append(total(fem.assemble_scalar(r.compiled).real))
    assert r.slope == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("blocks", [pytest.param(1, marks=pytest.mark.mpi), 2])
def test_effective_tensors(blocks):
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    r = follow("effective-tensors", blocks)
    V, tensor, units = (r.V, r.K, np.eye(2)) if blocks == 1 else (r.W, r.C, r.strains)
    centre = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x.T[:, :2], r.size / 2).all(1))
    pinned, mpc = [fem.dirichletbc(fem.Function(V), centre)], r.periodic(V)
    cell = dolfinx_mpc.LinearProblem(r.a, r.L, mpc, pinned, petsc_options=MUMPS)
    for unit, column in zip(units, tensor.T, strict=True):
        r.E.value = unit
        r.problem.u.x.array[:] = cell.solve().x.array
        exact = [r.mean(flux) for flux in r.fluxes]
        assert column == pytest.approx(exact, abs=TOL * max(exact))
    # These hold only if the units of strain and the cell's volume are right.
    assert tensor == pytest.approx(tensor.T, abs=TOL * tensor.max())
    softest = 1 if blocks == 1 else 1e9
    assert 1 / np.mean(1 / np.where(r.image, 20, 1)) < tensor[-1, -1] / softest < 20


@pytest.mark.skipif(VERSION < (0, 10), reason="its Newton solver is not SNES")
def test_newton():
    r = follow("newton")
    found, r.u.x.array[:] = r.u.copy(), 0
    fem.petsc.NonlinearProblem(
        r.F, r.u, bcs=r.bcs, petsc_options=MUMPS, petsc_options_prefix="direct_"
    ).solve()
    assert relative_error(found, r.u) <= 1e-6
    solver = r.newton.solver
    assert solver.getLinearSolveIterations() <= 10 * solver.getIterationNumber()


@pytest.mark.serial
@pytest.mark.parametrize(("blocks", "rigid"), [(1, 0), (2, 3)])
def test_eigenpairs(blocks, rigid):
    pytest.importorskip("slepc4py")
    r = follow("eigenpairs", blocks)
    free = np.setdiff1d(np.arange(r.K.size[0]), [] if rigid else r.rim)
    K, M = (sp.csr_matrix(A.getValuesCSR()[::-1]).real[free][:, free] for A in (r.K, r.M))
    values, vectors = eigsh(K, 6 + rigid, M, sigma=-r.eigenvalues[0])
    assert r.eigenvalues == pytest.approx(values[rigid:], rel=1e-6)
    first = abs(vectors[:, rigid])
    assert abs(r.modes[0].x.array[free]) == pytest.approx(first, abs=1e-5 * first.max())


def test_monte_carlo():
    r = follow("monte-carlo")
    r.rng.bit_generator.state = np.random.default_rng(0).bit_generator.state
    r.new_medium()
    nothing, exact = ufl.inner(fem.Function(r.V), r.v) * ufl.dx, []
    solve = direct(r.a, r.problem.bcs)
    for _ in range(200):
        r.new_boundary_data()
        exact.append(solve(nothing, r.problem.u).dot(r.middle).real)
    for _ in range(10):
        r.new_medium()
        exact.append(direct(r.a, r.problem.bcs)(nothing, r.problem.u).dot(r.middle).real)
    assert r.samples == pytest.approx(exact, rel=TOL)


@pytest.mark.mpi
def test_coupled_system():
    r = follow("coupled-system")
    r.previous.x.array[:], solve = 0, direct(r.a, r.bcs)
    for _ in range(12):
        exact = solve(r.L, r.previous, -1e-4 * r.dt * r.well)
    assert r.drawdown == pytest.approx(-exact.dot(r.well).real, rel=TOL)
    assert r.subsidence == pytest.approx(-exact.dot(r.gauge).real, rel=TOL)
    for i in range(2):
        assert relative_error(r.solution.sub(i).collapse(), r.previous.sub(i).collapse()) <= TOL

"""Patches that remember their responses, and bases in single precision."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import cases
from cases import WORLD
from dolfinx_randms._method import model as method
from dolfinx_randms._method.accuracy import sizing
from dolfinx_randms._method.offline.local import LocalSolver
from dolfinx_randms._method.online import caches as memory
from dolfinx_randms._problem.base import current_model
from helpers import by_position, lifted_vector, midpoints, total, within


@pytest.fixture
def solves(monkeypatch):
    """Gets an item for each local solve."""
    found, solve = [], LocalSolver.solve
    monkeypatch.setattr(LocalSolver, "solve", lambda *a, **k: found.append(1) or solve(*a, **k))
    return found


@pytest.fixture
def single(monkeypatch):
    """Lets small problems have single precision too."""
    monkeypatch.setattr(sizing, "_SMALL", 0)


def with_source(cells=48):
    medium = cases.rough(cases.square(cells))
    source = fem.Function(medium.function_space)
    source.x.array[:] = 1
    return cases.diffusion(medium, (4, 4), 4, source, lambda x: 0 * x[0]), source


def new_wave(function, rng):
    wave, phase = rng.uniform(-3, 3, 3), rng.uniform(0, 7)
    function.interpolate(lambda x: np.cos(wave @ x + phase))


def dtypes(problem):
    spaces = current_model(problem).online.spaces
    return set().union(*WORLD.allgather({space.basis.functions.values.dtype for space in spaces}))


def test_smooth_sources_are_learnt(solves):
    (case, source), rng = with_source(), np.random.default_rng(0)
    problem = case.build()
    for count in range(40):
        if count == 35:
            solves.clear()
        new_wave(source, rng)
        u = problem.solve()
        assert count % 4 or within(case.errors(u))
    assert total(len(solves)) < 8  # of 80 without the memory
    # What is smaller, or unlike all before, must not be taken for known.
    source.x.array[:] *= 1e-9
    assert within(case.errors(problem.solve()))
    source.interpolate(lambda x: np.sign(np.sin(70 * x[0] * x[1])))
    assert within(case.errors(problem.solve()))
    case.medium.x.array[midpoints(case.V.mesh)[:, 0] < 0.1] *= 50
    assert within(case.errors(problem.solve()))


@pytest.mark.serial
@pytest.mark.parametrize("where", [(memory.Store, "learn"), (memory._Shelf, "_describe")], ids=str)
def test_an_interruption_while_learning(where, monkeypatch):
    (case, source), rng, calls = with_source(), np.random.default_rng(0), itertools.count()
    problem, original = case.build(), getattr(*where)
    problem.solve()

    def interrupted(*arguments):
        result = original(*arguments)
        if next(calls) == 5:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(*where, interrupted)
    new_wave(source, rng)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    for _ in range(3):
        assert within(case.errors(problem.solve()))
        new_wave(source, rng)


def test_boundary_data_is_learnt_in_3d(solves):
    case, rng = (
        cases.diffusion(cases.rough(cases.cube(24), 10, 4), (2, 2, 2), 3),
        np.random.default_rng(0),
    )
    problem = case.build(tol=1e-2)
    assert not any(space.basis.response for space in current_model(problem).online.spaces)
    for count in range(35):
        if count == 30:
            solves.clear()
        new_wave(case.boundary, rng)
        u = problem.solve()
    assert total(len(solves)) < 8  # of 40 without the memory
    assert within(case.errors(u), 1e-2)


def test_apply_is_linear_and_forgets(single):
    (case, source), rng = with_source(), np.random.default_rng(0)
    problem = case.build()
    x, b = problem.A.createVecs()

    def applied(load):
        b.array[:] = load
        problem.apply(b, x)
        return x.array.copy()

    one, two = lifted_vector(case), np.random.default_rng(WORLD.rank).standard_normal(b.local_size)
    first = applied(one)
    for _ in range(5):
        new_wave(source, rng)
        problem.solve()
    # On several ranks, MUMPS adds in the order in which its messages arrive.
    np.testing.assert_allclose(applied(one), first, rtol=1e-13)
    both = applied(1e3 * one + two)
    np.testing.assert_allclose(both, 1e3 * first + applied(two), atol=1e-10 * x.norm())


@pytest.mark.parametrize("budget", [0, 2e5, np.inf])
def test_the_memory_keeps_its_limit(budget, monkeypatch):
    monkeypatch.setattr(
        method, "memory_share", lambda window: budget + 1e6 * bool(budget) / WORLD.size
    )
    monkeypatch.setattr(memory, "_MOST_PAIRS", 5)
    (case, source), rng = with_source(), np.random.default_rng(0)
    problem = case.build()
    for _ in range(8):
        new_wave(source, rng)
        assert within(case.errors(problem.solve()))
    model = current_model(problem)
    kept = [p for m in model.online.bases.spaces for p in model.control.memory.pairs(m).values()]
    assert all(len(pairs.loads) <= 5 for pairs in kept)
    assert bool(total(len(kept))) == bool(budget)
    limit = model.online.solvers.budget
    assert sum(array.nbytes for pairs in kept for array in pairs) <= limit
    assert model.online.solvers.nbytes <= limit


def test_single_precision_only_where_there_is_room(single):
    case = cases.paper()
    problem = case.build()
    assert dtypes(problem) == {np.dtype(np.float32)}
    assert within(case.errors(problem.solve()))
    alone = by_position(cases.paper(MPI.COMM_SELF).build().solve())
    assert np.linalg.norm(by_position(problem.u) - alone) <= 1e-6 * np.linalg.norm(alone)
    assert dtypes(case.build(tol=1e-7)) == dtypes(case.build(samples=20)) == {np.dtype(float)}
    # An offset makes the rounding of the values large beside the flux.
    case.boundary.x.array[:] += 1e5
    assert within(case.errors(problem.solve()))
    assert dtypes(case.build()) == {np.dtype(float)}

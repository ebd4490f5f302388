"""Patches that remember their solutions, and bases in single precision."""

import itertools

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import fem

import cases
from cases import WORLD
from dolfinx_randms._backend import resources
from dolfinx_randms._backend.sequential import SequentialSolver
from dolfinx_randms._backend.stores import Stores
from dolfinx_randms._method import model
from helpers import by_position, lifted_vector, midpoints, new_wave, total, within


@pytest.fixture
def solves(monkeypatch):
    """Gets an item for each local solve."""
    found, solve = [], SequentialSolver.solve
    monkeypatch.setattr(
        SequentialSolver, "solve", lambda *a, **k: found.append(1) or solve(*a, **k)
    )
    return found


@pytest.fixture
def single(monkeypatch):
    """Lets small problems have single precision too."""
    monkeypatch.setattr(model, "_MIN_UNKNOWNS_FOR_SINGLE", 0)


def with_source(cells=48):
    medium = cases.rough(cases.square(cells))
    source = fem.Function(medium.function_space)
    source.x.array[:] = 1
    return cases.diffusion(medium, (4, 4), 4, source, lambda x: 0 * x[0]), source


def saved_types(problem, folder):
    """Those of the basis functions, as the file format numbers them."""
    problem.save(folder / "basis.h5")
    with h5py.File(folder / "basis.h5", locking=False) as file:
        heads = [file["records"][start : start + 56].view("<i8") for start, _ in file["bases"]]
    WORLD.barrier()
    return {("double", "single")[head[4]] for head in heads}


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
@pytest.mark.parametrize("where", [(SequentialSolver, "solve"), (Stores, "put")], ids=str)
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
    case = cases.diffusion(cases.rough(cases.cube(24), 10, 4), (2, 2, 2), 3)
    problem, rng = case.build(tol=1e-2), np.random.default_rng(0)
    for count in range(35):
        if count == 30:
            solves.clear()
        new_wave(case.boundary, rng)
        u = problem.solve()
    assert total(len(solves)) < 8  # of 40 without the memory
    assert within(case.errors(u), 1e-2)


@pytest.mark.mpi
def test_apply_is_linear_while_the_bases_stand(single):
    (case, source), rng = with_source(), np.random.default_rng(0)
    problem = case.build()
    x, b = problem.A.createVecs()

    def applied(load):
        b.array[:] = load
        problem.apply(b, x)
        return x.array.copy()

    one, two = lifted_vector(case), np.random.default_rng(WORLD.rank).standard_normal(b.local_size)
    first, size = applied(one), problem.report.num_coarse_dofs
    both = applied(1e3 * one + two)
    np.testing.assert_allclose(both, 1e3 * first + applied(two), atol=1e-10 * x.norm())
    for _ in range(5):
        new_wave(source, rng, 1)
        problem.solve()
    assert problem.report.num_coarse_dofs == size
    # On several ranks, MUMPS adds in the order in which its messages arrive.
    np.testing.assert_allclose(applied(one), first, rtol=1e-13)


@pytest.mark.mpi
def test_factors_without_room_are_reported_once(monkeypatch):
    monkeypatch.setattr(resources, "memory_share", lambda _: 1e3)
    case = with_source(24)[0]
    with pytest.warns(UserWarning, match="computed again for each use") as caught:
        problem = case.build()
        for _ in range(2):
            case.medium.x.array[:10] *= 3
            assert within(case.errors(problem.solve()))
    assert sum("computed again" in str(each.message) for each in caught) == 1


def test_a_large_offset_is_paid_for_once(single):
    case, rng = cases.paper(), np.random.default_rng(0)
    problem, corrected = case.build(), []
    for _ in range(8):
        new_wave(case.boundary, rng)
        case.boundary.x.array[:] += 1e5
        assert within(case.errors(problem.solve()))
        corrected.append(problem.report.corrections > 0)
    assert corrected[0]
    assert sum(corrected[3:]) <= 1


@pytest.mark.filterwarnings("ignore:The patches' factors")
@pytest.mark.parametrize("budget", [0, 1.5e6])
def test_the_memory_keeps_its_limit(budget, monkeypatch, folder):
    """With no room, nothing is kept and the bases do not grow, but the answers hold."""
    monkeypatch.setattr(resources, "memory_share", lambda _: budget / WORLD.size)
    (case, source), rng = with_source(), np.random.default_rng(0)
    problem, sizes = case.build(), []
    for count in range(12):
        if not count % 11:
            problem.save(folder / "basis.h5")
            sizes.append((folder / "basis.h5").stat().st_size)
            WORLD.barrier()
        new_wave(source, rng, 30)
        assert within(case.errors(problem.solve()))
    assert bool(budget) <= sizes[1] - sizes[0] <= 2 * budget


@pytest.mark.mpi
def test_single_precision_only_where_there_is_room(single, folder):
    case = cases.paper()
    problem = case.build()
    assert saved_types(problem, folder) == {"single"}
    assert within(case.errors(problem.solve()))
    alone = by_position(cases.paper(MPI.COMM_SELF).build().solve())
    assert np.linalg.norm(by_position(problem.u) - alone) <= 1e-6 * np.linalg.norm(alone)
    for options in ({"tol": 1e-7}, {"samples": 20}):
        assert saved_types(case.build(**options), folder) == {"double"}
    # An offset makes the rounding of the values large beside the flux.
    case.boundary.x.array[:] += 1e5
    assert within(case.errors(problem.solve()))
    assert saved_types(case.build(), folder) == {"double"}

"""Problems that iterate until the rounds would pay, and the warnings of that iteration."""

import numpy as np
import pytest
import ufl

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend import resources
from dolfinx_randms._problem import state
from helpers import counting, lifted_vector, midpoints, new_wave, small, within


def rough():
    return cases.diffusion(cases.rough(cases.square(48)), (4, 4), 2, source=1.0)


@pytest.mark.mpi
@pytest.mark.every_build
def test_the_rounds_run_once_iterating_has_cost_as_much():
    case, rng = rough(), np.random.default_rng(0)
    problem, cycles = case.build(lazy=True), []
    while not problem.report.rounds:
        new_wave(case.boundary, rng)
        assert within(case.errors(problem.solve()))
        cycles.append(1 + problem.report.corrections)
        assert len(cycles) < 20
    assert len(cycles) > 3
    assert min(cycles[:-1]) > 2 >= cycles[-1]


def test_plain_apply_runs_the_rounds():
    case = rough()
    problem, (x, b) = case.build(lazy=True), case.build(samples=1).A.createVecs()
    assert not problem.report.rounds
    b.array[:] = lifted_vector(case)
    problem.apply(b, x)
    assert problem.report.rounds
    assert (x - case.reference().x.petsc_vec).norm() <= 1e-4 * x.norm()


@pytest.mark.parametrize("lazy", [False, True])
def test_unrelated_media_need_no_rounds(lazy):
    case = rough()
    problem = case.build(lazy=lazy)
    with counting("RMS rounds") as rounds:
        for seed in range(6):
            values = np.random.default_rng(seed).lognormal(0, 2, (12, 12))
            case.medium.x.array[:] = rms.media.from_array(case.V.mesh, values).x.array
            assert within(case.errors(problem.solve()))
        assert rounds() == 0


@pytest.mark.parametrize("growth", [1.01, 1.25])
def test_time_steps_that_grow_share_their_factors(growth):
    """At the first length, mass and stiffness cancel in the links along the cells' sides."""
    case = cases.diffusion(rms.media.from_array(cases.square(48), [[1.0]]), (4, 4), 4, source=1.0)
    (v, u), step = case.a.arguments(), cases.constant(case.V.mesh, 48**-2 / 3)
    case.a = ufl.inner(u, v) * ufl.dx + step * case.a
    problem = case.build()
    with counting("RMS sampling") as samplings, counting("RMS rounds") as rounds:
        for _ in range(12):
            step.value *= growth
            assert within(case.errors(problem.solve()))
        assert samplings() <= 3 * WORLD.size * (growth > 1.1)
        assert rounds() == 0


def test_a_lazy_slab_and_its_file(folder):
    case = cases.slab(2**-3)
    problem = case.build(lazy=True)
    assert relative_error(problem.solve(), problem.solve_fine()) <= 1e-4
    assert not problem.report.rounds
    problem.save(folder / "basis.h5")
    loaded = case.build(basis=folder / "basis.h5", lazy=True)
    assert relative_error(loaded.solve(), problem.solve_fine()) <= 1e-4
    assert loaded.report.corrections == 0


def test_an_iteration_that_is_cut_short_is_followed_by_learning(monkeypatch):
    monkeypatch.setattr(state, "MAX_CYCLES", 2)
    case = rough()
    problem = case.build(lazy=True)
    assert within(case.errors(problem.solve()))
    assert problem.report.rounds


@pytest.mark.filterwarnings("ignore:The patches' factors")
def test_an_iteration_that_is_cut_short_warns_if_learning_cannot_help(monkeypatch):
    monkeypatch.setattr(state, "MAX_CYCLES", 2)
    monkeypatch.setattr(resources, "memory_share", lambda _: 0)  # so the bases cannot grow
    with pytest.warns(rms.ToleranceWarning, match="did not converge"):
        small(buffer=1, source=1.0).build(lazy=True).solve()


@pytest.mark.filterwarnings("ignore:The patches' factors")
def test_rounds_that_stall_leave_no_estimate_trusted(monkeypatch):
    monkeypatch.setattr(resources, "memory_share", lambda _: 0)  # so the bases cannot grow
    case = small(buffer=1, source=1.0)
    problem = case.build()
    assert problem.report.rounds[-1].estimated_error > 1e-4
    with counting("RMS rounds") as rounds:
        for _ in range(10):
            assert within(case.errors(problem.solve()))
            assert problem.report.iterations == 0  # LSQR and its check have not run
        assert rounds() == 0


def test_local_changes_do_not_put_off_the_rounds():
    case = rough()
    problem, corner = case.build(lazy=True), midpoints(case.V.mesh).max(axis=1) < 0.1
    for _ in range(12):
        case.medium.x.array[corner] *= 1.5
        assert within(case.errors(problem.solve()))
    assert problem.report.rounds

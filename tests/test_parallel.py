"""The number of ranks changes nothing."""

import ctypes
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import cases
from cases import CASES, WORLD
from dolfinx_randms._backend.parallel import nth_largest, reduce_number, sum_before
from dolfinx_randms._layout.solver import LocalSolver
from dolfinx_randms._problem.base import current_model
from helpers import by_position, run, small


@pytest.mark.mpi
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper", {"samples": 10}),
        ("paper", {"samples": 20, "sampler": "white"}),
        ("paper", {"tol": 1e-3, "coupling": "galerkin"}),
        ("degree-3", {"samples": 8}),
        ("interior-penalty", {"samples": 8}),
        ("elasticity-2d", {"tol": 1e-2}),
        ("slab", {"samples": 4}),
    ],
    ids=str,
)
def test_same_solution_as_on_one_rank(name, options):
    spread, alone = (
        by_position(CASES[name](comm=comm).build(seed=3, **options).solve())
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert np.linalg.norm(spread - alone) <= 1e-8 * np.linalg.norm(alone)


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_rank_counts(ranks):
    output = run(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        f"{__file__}::test_same_solution_as_on_one_rank",
        ranks=ranks,
    )
    assert output.count("7 passed") == ranks


@pytest.mark.mpi
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_no_rank_holds_the_whole_system():
    problem = cases.diffusion(cases.rough(cases.square(96)), (8, 8), 2).build(samples=2)
    window = current_model(problem).window
    assert window.size < (1 / WORLD.size + 0.35) * 97**2
    assert abs(len(window.patch_dofs) - 64 / WORLD.size) <= 2


def blas_thread_counts():
    """Ask each OpenBLAS in this process itself, and not the library that sets the limit.

    One that is built on OpenMP takes OpenMP's count at each call, and its own may be out of date.
    """
    maps = Path("/proc/self/maps")
    paths = set(re.findall(r"/\S*lib\w*openblas\S*", maps.read_text() if maps.exists() else ""))
    names = [f"{a}openblas_get_{{}}{b}" for a in ("", "scipy_") for b in ("", "64_", "_64")]
    return [
        library.omp_get_max_threads()
        if getattr(library, name.format("parallel"))() == 2
        else getattr(library, name.format("num_threads"))()
        for library in map(ctypes.CDLL, sorted(paths))
        for name in names
        if hasattr(library, name.format("num_threads"))
    ]


def test_blas_has_one_thread_while_we_work(monkeypatch):
    seen, extend = set(), LocalSolver.extend

    def spy(self, data):
        seen.update(blas_thread_counts())
        return extend(self, data)

    monkeypatch.setattr(LocalSolver, "extend", spy)
    with threadpool_limits(2):
        if 2 not in (before := blas_thread_counts()):
            pytest.skip("needs an OpenBLAS with threads")
        small().build(samples=2)
        assert blas_thread_counts() == before
    assert seen == {1}


@pytest.mark.parametrize(
    ("terminal", "wanted"),
    [pytest.param(True, True, marks=pytest.mark.mpi), (True, False), (False, True)],
)
def test_progress_bar(terminal, wanted, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    small().build(progress=wanted)
    shown = capsys.readouterr().err
    assert ("Sampling" in shown) == ("Rounds" in shown) == (terminal and wanted and WORLD.rank == 0)


@pytest.mark.mpi
@pytest.mark.parametrize("columns", [2, 40])
def test_the_nth_largest_over_all_ranks(columns):
    values = np.random.default_rng(0).uniform(1, 2, (3, columns))
    mine = np.array_split(values, WORLD.size, axis=1)[WORLD.rank]
    expected = np.sort(values)[:, -5] if columns >= 5 else np.zeros(3)
    assert np.array_equal(nth_largest(WORLD, mine, 5), expected)


@pytest.mark.mpi
def test_sums_of_numbers_are_exact_past_32_bits():
    count = 2**31 + 1
    mine = np.int32(7) if WORLD.rank else 7.0  # the type may differ between ranks
    assert reduce_number(WORLD, mine) == 7 * WORLD.size
    assert reduce_number(WORLD, count) == count * WORLD.size
    assert sum_before(WORLD, count) == count * WORLD.rank

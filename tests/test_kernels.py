"""Compiling and loading the kernels."""

import itertools
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from test_coupling import check_sparse_products

import cases
import dolfinx_randms as rms
from cases import WORLD
from dolfinx_randms._backend import native
from dolfinx_randms._backend.factor import Factor
from helpers import error, small, total


@pytest.fixture(scope="module")
def usual_library():
    """The file of the kernels that all other tests use."""
    if not Path(path := native._kernels._name).exists():
        pytest.skip("the user's cache folder cannot be written")
    return path


@pytest.fixture
def unloaded(monkeypatch, folder):
    monkeypatch.setattr(native, "_kernels", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))


@pytest.mark.mpi
def test_one_rank_of_a_node_compiles(usual_library, unloaded, monkeypatch, folder):
    """The cache cannot be written, and the compiler refuses the first tuning.

    Compiling takes long, so a script stands in for the compiler and copies the usual library.
    """
    (folder / "dolfinx_randms").touch()
    monkeypatch.setattr(native, "_TUNINGS", [["-mno-such-processor"], []])
    script = (
        "import shutil, sys; assert '-mno-such-processor' not in sys.argv; "
        f"shutil.copy({usual_library!r}, sys.argv[-1])"
    )
    calls, compiler = [], [sys.executable, "-c", script]
    monkeypatch.setattr(native, "_compiler", lambda: calls.append(1) or compiler)
    assert error(small(source=1.0)) <= 1e-4
    assert total(bool(calls)) == 1
    assert total(len(calls)) == 2


@pytest.mark.mpi
@pytest.mark.parametrize("entry", ["patches", "elliptic", "transport"])
def test_a_missing_compiler_raises_on_every_rank(entry, unloaded, monkeypatch):
    start = {
        "patches": lambda: rms.create_patches(cases.square(8), 4),
        "elliptic": lambda: small(layout=None).build(),
        "transport": lambda: cases.slab(cells=12).build(),
    }[entry]
    if WORLD.rank == 0:
        monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(RuntimeError, match="No C compiler"):
        start()


@pytest.mark.serial
@pytest.mark.parametrize("tuning", [["-march=native", "-mno-avx512f"], []], ids=str)
def test_kernels_for_narrower_registers(tuning, unloaded, monkeypatch):
    """One test checks factors, products and a whole solve, so that each tuning compiles once."""
    monkeypatch.setattr(native, "_TUNINGS", [tuning, []])
    native.load(MPI.COMM_SELF)
    check_sparse_products()
    assert error(small(source=1.0)) <= 1e-4
    rng = np.random.default_rng(0)
    points = rng.integers(5, size=(2, 700)).astype(float)
    links = np.abs(points.T[:, None] - points.T).max(axis=2) < 2
    for unit, symmetric, single in itertools.product((1, 1j), (False, True), (False, True)):
        A = links * (rng.standard_normal(links.shape) + unit * rng.standard_normal(links.shape))
        A = (A + A.T if symmetric else A) + 200 * np.eye(700)
        made = Factor(sp.csr_matrix(A), points, symmetric, pivot=False, single=single)
        for count in (1, 7, 45):
            x = rng.standard_normal((count, 700))
            np.testing.assert_allclose(made.solve(x @ A.T), x, atol=1e-6 if single else 1e-12)
            rough = made.solve(x @ A.T, low_precision=True)
            np.testing.assert_allclose(rough, x, atol=1e-5 if single else 1e-12)

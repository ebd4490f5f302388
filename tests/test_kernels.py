"""Compiling and loading the kernels."""

import itertools
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import cases
import dolfinx_randms as rms
from cases import WORLD
from dolfinx_randms._backend import native
from dolfinx_randms._backend.factor import Factor
from helpers import error, small, total


@pytest.fixture
def unloaded(monkeypatch, folder):
    monkeypatch.setattr(native, "_kernels", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))


def test_one_rank_of_a_node_compiles(unloaded, monkeypatch, folder):
    """For a processor without vector extensions, and with a cache that cannot be written."""
    (folder / "dolfinx_randms").touch()
    monkeypatch.setattr(native, "_TUNINGS", [["-mno-such-processor"], []])
    calls, compiler = [], native._compiler
    monkeypatch.setattr(native, "_compiler", lambda: calls.append(1) or compiler())
    assert error(small(source=1.0)) <= 1e-4
    assert total(bool(calls)) == 1


@pytest.mark.every_case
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
def test_factors_on_narrower_registers(tuning, unloaded, monkeypatch):
    monkeypatch.setattr(native, "_TUNINGS", [tuning, []])
    native.load(MPI.COMM_SELF)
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

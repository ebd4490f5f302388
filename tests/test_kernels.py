"""Compiling and loading the kernels."""

import ctypes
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
def test_a_blas_with_64_bit_integers(monkeypatch):
    size, number = ctypes.POINTER(ctypes.c_int64), ctypes.POINTER(ctypes.c_double)
    types = [ctypes.c_char_p] * 2 + [size] * 3 + [number] * 2 + [size, number, size] + [number] * 2
    calls = []

    def columns(data, count, rows, step):
        flat = np.ctypeslib.as_array(data, ((count - 1) * step[0] + rows,))
        return np.lib.stride_tricks.as_strided(flat, (count, rows), (8 * step[0], 8))

    @ctypes.CFUNCTYPE(None, *types, size)
    def dgemm(_, second, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc):
        calls.append(1)
        B = columns(B, n[0], k[0], ldb) if second == b"N" else columns(B, k[0], n[0], ldb).T
        columns(C, n[0], m[0], ldc)[:] += alpha[0] * B @ columns(A, k[0], m[0], lda)

    name = b"void (char *, char *, int64_t *, int64_t *, int64_t *, ...)"
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule = new(("PyCapsule_New", ctypes.pythonapi))(dgemm, name, None)
    A = np.random.default_rng(0).random((300, 300)) + 300 * np.eye(300)
    try:
        with monkeypatch.context() as patched:
            patched.setitem(native.cython_blas.__pyx_capi__, "dgemm", capsule)
            native._kernels = None
            native.load(MPI.COMM_SELF)
            found = Factor(sp.csr_matrix(A), np.zeros((1, 300)), False).solve(A.T)
    finally:
        native._kernels = None
        native.load(MPI.COMM_SELF)
    assert calls
    np.testing.assert_allclose(found, np.eye(300), atol=1e-12)

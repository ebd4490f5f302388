"""Global numbers past 2^31, on stand-ins for a rank that has that many entries before its own."""

from types import SimpleNamespace
from unittest.mock import Mock

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem

import cases
from cases import WORLD
from dolfinx_randms._backend import linalg
from dolfinx_randms._backend.halo import Halo
from dolfinx_randms.transport import _forms
from dolfinx_randms.transport._operator import Operator


@pytest.mark.mpi
@pytest.mark.skipif(WORLD.size < 3, reason="needs three ranks")
def test_a_halo():
    class Inflated(MPI.Intracomm):
        """Tells the others that the first rank has 2^32 entries."""

        __module__ = "mpi4py.MPI"  # by this, petsc4py knows a communicator

        def allgather(self, count):
            return [2**32 if self.rank else count, *super().allgather(count)[1:]]

    rank = WORLD.rank
    wanted = 2**32 + np.array({1: [5, 7], 2: [2]}.get(rank, []), dtype=np.int64)
    halo = Halo(Inflated(WORLD), 4, wanted)
    view = halo.gather(halo.indices[halo.owned].astype(float))
    assert np.array_equal(view[halo.locate(wanted)], wanted)


@pytest.mark.serial
def test_dofs_of_nodes_that_fit_32_bits():
    nodes = np.array([[0, 10**9]], dtype=np.int32)
    assert linalg.unroll(nodes, 3).tolist() == [[0, 1, 2, *range(3 * 10**9, 3 * 10**9 + 3)]]
    assert linalg.unroll(nodes, 1, 2**31 - 1).tolist() == [[2**31 - 1, 2**31 - 1 + 10**9]]


@pytest.mark.serial
@pytest.mark.parametrize("first", [2**31 - 2, 2**33])
def test_rows_of_a_late_rank(first, monkeypatch):
    monkeypatch.setattr(PETSc, "IntType", np.int64)
    A = SimpleNamespace(getOwnershipRange=lambda: (first, first + 9))
    assert linalg.global_rows(A, np.array([0, 8], dtype=np.int32)).tolist() == [first, first + 8]


@pytest.mark.serial
@pytest.mark.parametrize("before", [2**29 - 3, 2**30, 2**32])
def test_the_transport_matrix_of_a_late_rank(before, monkeypatch):
    """With so many nodes before the rank's own, it must set the same entries further on."""
    Q, count = fem.functionspace(cases.square(2), ("DG", 1)), 4
    velocities, ones = np.array([[1, 1, -1, -1], [1, -1, 1, -1]]) / 2, np.ones(count)
    operator = Operator(Q, velocities, ones, [np.outer(ones, ones)], np.zeros(4, int), (1.0, 0.5))
    size, rows = 16 * count, _forms.rows
    walls = sp.csr_matrix(np.eye(size, k=20))
    operator.assemble(walls)
    expected = linalg.to_scipy(operator.A).toarray()

    def late_rows(form):
        with monkeypatch.context() as real:
            real.setattr(PETSc, "IntType", narrow)
            matrix = rows(form)
        arrays = matrix.data, matrix.indices.astype(np.int64) + before, matrix.indptr
        return sp.csr_matrix(arrays, (matrix.shape[0], before + matrix.shape[1]))

    narrow, operator.A, operator._first = PETSc.IntType, Mock(), before
    monkeypatch.setattr(PETSc, "IntType", np.int64)
    monkeypatch.setattr(_forms, "rows", late_rows)
    operator.assemble(walls)
    starts, columns, values = operator.A.setValuesCSR.call_args.args
    assert columns.min() >= before * count
    found = sp.csr_matrix((values.real, columns - before * count, starts), expected.shape).toarray()
    dofs, _, blocks = operator.A.setValuesRCV.call_args.args
    for cell, block in zip(dofs - before * count, blocks.real, strict=True):
        found[np.ix_(cell, cell)] = block.reshape(len(cell), -1)
    assert np.allclose(found, expected, rtol=0, atol=1e-14)

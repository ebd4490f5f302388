"""The slab's matrix, as Kronecker products of scalar forms with matrices over the ordinates.

One UFL form with the dense scattering matrix in it would take minutes to compile. The rows are
weighted by the quadrature, so that the matrix is the weak form over both ``x`` and ``v``.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import linalg, resources
from .._backend.types import Floats
from . import _forms
from ._ordinates import Ordinates

_CHUNK = 2**22  # matrix entries expanded at a time


class Operator:
    """Assembles ``v u_x + absorption u - scattering S u``. Every method is collective.

    Attributes:
        A: The matrix. Its pattern does not depend on the cross sections.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        ordinates: Ordinates,
        rates: Floats,
        scattering: Any,
        absorption: Any,
    ) -> None:
        """Compile the forms on the scalar space ``Q``. ``rates`` is the tabulated kernel."""
        v, w, count = ordinates.cosines, ordinates.weights, len(ordinates)
        self._streaming = [
            (fem.form(_forms.streaming(Q, s)), w * np.maximum(s * v, 0)) for s in (-1, 1)
        ]
        self._absorption = fem.form(_forms.mass(Q, absorption)), w
        self._scattering = fem.form(_forms.mass(Q, scattering))
        gain = rates * w
        np.fill_diagonal(gain, 0)  # scattering into the same direction changes nothing
        self._collisions = np.diag(gain.sum(axis=0)) - gain

        size, row_length = (
            Q.dofmap.index_map.size_local * count,
            Q.dofmap.dof_layout.num_dofs * count + 1,
        )
        resources.require_memory(
            Q.mesh.comm,
            12 * size * row_length,
            "The slab's matrix",
            "Use fewer cells or ordinates.",
        )
        self.A = PETSc.Mat().createAIJ(
            ((size, None), (size, None)), nnz=(row_length, 1), comm=Q.mesh.comm
        )

    def assemble(self) -> None:
        """Set the matrix from the current cross sections."""
        A, count, add = self.A, len(self._collisions), PETSc.InsertMode.ADD_VALUES
        if A.assembled:
            A.zeroEntries()
        mass, first = _rows(self._scattering), A.getOwnershipRange()[0]
        step = max(1, _CHUNK // (3 * count**2))
        for start in range(0, mass.shape[0], step):
            part = mass[start : start + step]
            blocks = (part.data[:, None, None] * self._collisions, part.indices, part.indptr)
            rows = sp.bsr_matrix(blocks, np.multiply(part.shape, count)).tocsr()
            numbers = first + start * count + np.arange(rows.shape[0], dtype=PETSc.IntType)
            A.setValuesIJV(*linalg.csr_arrays(rows), add, numbers.astype(PETSc.IntType))
        terms = [(_rows(form), weights) for form, weights in (*self._streaming, self._absorption)]
        for streaming, _ in terms[:2]:
            # Entries are of order one or zero. Only an outflow node may reach the next cell.
            streaming.data[np.abs(streaming.data) < 1e-12] = 0
        rest = sp.csr_matrix(
            sum(sp.kron(rows, sp.diags(weights), "csr") for rows, weights in terms)
        )
        rest.eliminate_zeros()
        A.setValuesCSR(*linalg.csr_arrays(rest), add)
        A.assemble()


def _rows(form: fem.Form) -> sp.csr_matrix:
    A = _forms.matrix(form)
    rows = linalg.to_scipy(A)
    A.destroy()
    return rows

"""The multi-point constraints of ``dolfinx_mpc``, as a matrix.

Each *slave* dof is a combination of *masters*. The matrix ``K`` fills in the slaves of a vector.
The constrained system is ``K^H A K x = K^H b``, with the identity in the slaves' rows and columns.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import linalg, validate
from .._backend.halo import Halo
from .._backend.parallel import anywhere, collective, sum_before
from .._backend.types import Floats, Mask
from .._layout.dofs import node_points

_DOUBLINGS = 6  # each doubles the length of the chains of slaves that are resolved, up to 64


def _check(mpc: Any, V: fem.FunctionSpace) -> None:
    if not all(hasattr(type(mpc), name) for name in ("slaves", "masters", "function_space")):
        raise TypeError(
            f"mpc must be a dolfinx_mpc.MultiPointConstraint, not {type(mpc).__name__}."
        )
    if not mpc.finalized:
        raise ValueError("mpc has not been finalised. Call mpc.finalize() first.")
    W = mpc.function_space
    alike = W.mesh._cpp_object is V.mesh._cpp_object and W.ufl_element() == V.ufl_element()
    if not (alike and np.array_equal(W.dofmap.list, V.dofmap.list)):
        raise ValueError("mpc is for another function space than the forms.")


def _read(mpc: Any, owned: int) -> sp.csr_matrix:
    """The masters' coefficients, (owned dofs, global dofs). Only the slaves' rows have entries."""
    dofmap, (values, starts) = mpc.function_space.dofmap, mpc.coefficients()
    nodes, bs, used = dofmap.index_map, dofmap.index_map_bs, slice(starts[owned])
    numbers = linalg.unroll(np.append(np.arange(*nodes.local_range), nodes.ghosts), bs)
    values = validate.finite("A coefficient of mpc", values[used], PETSc.ScalarType)
    values = values if linalg.has_imaginary_part(values) else values.real
    entries = values.copy(), numbers[mpc.masters.array[used]], starts[: owned + 1].copy()
    return sp.csr_matrix(entries, (owned, nodes.size_global * bs))


class Constraint:
    """The multi-point constraints on one space.

    Blocks of vectors have the shape (vectors, owned dofs). Every method is collective.

    Attributes:
        space: The space of the solution, whose ghosts include all masters.
        slaves: A mask of the owned dofs that are slaves.
        is_complex: Whether some coefficients are complex, as in Bloch's conditions.
        A: The constrained matrix from the last call of :meth:`follow`.
        has_fixed_masters: Whether Dirichlet conditions fix some masters.
    """

    def __init__(self, mpc: Any, V: fem.FunctionSpace) -> None:
        self._V, self._comm = V, V.mesh.comm
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        with collective(self._comm):
            _check(mpc, V)
            rows = _read(mpc, owned)
        self.space, self.slaves = mpc.function_space, np.zeros(owned, dtype=bool)
        self.slaves[mpc.slaves[mpc.slaves < owned]] = True
        self.is_complex = anywhere(self._comm, np.iscomplexobj(rows))
        self._first = sum_before(self._comm, owned)
        self._resolve(rows.astype(complex) if self.is_complex else rows)
        self.A: PETSc.Mat | None = None
        self.has_fixed_masters = False

    def _resolve(self, rows: sp.csr_matrix) -> None:
        """Substitute for masters that are slaves too, as at corners with periodic conditions."""
        kept = sp.diags(1.0 - self.slaves, self._first, rows.shape, format="csr")
        for _ in range(_DOUBLINGS + 1):
            self._halo = halo = Halo(self._comm, rows.shape[0], rows.indices)
            entries = rows.data, halo.locate(rows.indices), rows.indptr
            self._masters = sp.csr_matrix(entries, (rows.shape[0], halo.size))
            if not anywhere(self._comm, halo.gather(self.slaves)[self._masters.indices].any()):
                return
            rows = self._masters @ halo.gather_rows(rows + kept)
        raise ValueError("Some slaves of mpc are their own masters, directly or through others.")

    def fix(self, dirichlet: Mask) -> None:
        """Build ``K`` for a mask of the owned Dirichlet dofs. Raise if one of them is a slave."""
        with collective(self._comm):
            if (both := dirichlet & self.slaves).any():
                node = both.argmax() // self._V.dofmap.index_map_bs
                raise ValueError(
                    f"The dof at {node_points(self._V)[node].round(12).tolist()} is a slave of mpc "
                    "and has a Dirichlet condition. Pass the conditions when you create the "
                    "constraint, so that it leaves their dofs out."
                )
        self._dirichlet, masters, halo = dirichlet, self._masters.tocoo(), self._halo
        fixed, own = halo.gather(dirichlet)[masters.col], np.arange(len(dirichlet))
        self.has_fixed_masters = anywhere(self._comm, fixed.any())
        # The zeros are stored, so that the product has one pattern whichever dofs are fixed.
        values = np.append(masters.data * ~fixed, 1.0 - self.slaves)
        places = (
            np.append(masters.row, own),
            np.append(halo.indices[masters.col], own + self._first),
        )
        shape = len(own), self._V.dofmap.index_map.size_global * self._V.dofmap.index_map_bs
        self._K = linalg.to_petsc(self._comm, sp.csr_matrix((values, places), shape), len(own))
        self._adjoint = self._K.transpose(PETSc.Mat())
        self._adjoint.conjugate()

    def follow(self, A: PETSc.Mat) -> PETSc.Mat:
        """Update and return the constrained matrix, from the present values of ``A``."""
        self._unconstrained, half = A, A.matMult(self._K)
        product = self._adjoint.matMult(half)
        diagonal = product.getDiagonal()
        diagonal.array[self.slaves] = 1
        product.setDiagonal(diagonal)
        if self.A is None:
            self.A = product.copy()
        else:
            product.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for item in (half, product, diagonal):
            item.destroy()
        return self.A

    def spread(self, x: Floats, transpose: bool = False) -> Floats:
        """Return solutions with their slaves computed from the masters.

        ``transpose`` says that they are solutions of the transposed system.
        """
        masters = self._masters.conj() if transpose else self._masters
        return np.where(self.slaves, (masters @ self._halo.gather(x).T).T, x)

    def gather(self, b: Floats, transpose: bool = False) -> Floats:
        """Move the loads on the slaves to their masters."""
        masters = self._masters if transpose else self._masters.conj()
        moved = self._halo.reduce(np.ascontiguousarray((masters.T @ b.T).T))
        return np.where(self.slaves, 0, b + moved * ~self._dirichlet)

    def gather_columns(self, columns: sp.csr_matrix, transpose: bool) -> sp.csr_matrix:
        """Add the slaves' loads to their masters in sparse columns, (owned dofs, loads).

        Unlike :meth:`gather`, this leaves it to the caller to zero the slaves and Dirichlet dofs.
        """
        masters = self._masters if transpose else self._masters.conj()
        return columns + self._halo.reduce_rows((masters.T @ columns).tocsr())

    def constrain(self, b: Floats) -> Floats:
        """Turn right-hand sides that DOLFINx has lifted into those of the constrained system."""
        if self.has_fixed_masters:
            given = self.spread(b * self._dirichlet) * self.slaves
            b = b - linalg.as_type(linalg.multiply(self._unconstrained, given), b.dtype)
        return self.gather(b)

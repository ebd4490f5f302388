"""The null space that a user declares, as an orthonormal basis."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._backend import linalg, validate
from .._backend.parallel import anywhere, collective, norms, reduce_array, require_same
from .._backend.types import Floats
from .._layout.dofs import is_lagrange, node_points
from .._layout.partition import coordinate_noise

# An entry of A times a null vector counts as zero below this fraction of its row's size.
_NO_FORCE = 1e-11
_INDEPENDENT = 1e-8  # the least part of a vector that must lie outside the span of the others


def how_to_declare(V: fem.FunctionSpace) -> str:
    """Advice for error messages: the code that declares the usual null space on ``V``."""
    bs, dim = V.dofmap.index_map_bs, V.mesh.geometry.dim
    if not is_lagrange(V):
        return (
            "For the constant in one field, interpolate ones into that field of a Function f, and "
            "pass nullspace=PETSc.NullSpace().create(vectors=[f.x.petsc_vec])."
        )
    if bs == 1:
        return (
            "For the constants, pass "
            "nullspace=PETSc.NullSpace().create(constant=True, comm=V.mesh.comm)."
        )
    if bs == dim:
        return (
            "For all rigid motions, let X = fem.Function(V), call "
            f"X.interpolate(lambda x: x[:{dim}]), and pass "
            "nullspace=PETSc.NullSpace().createRigidBody(X.x.petsc_vec)."
        )
    return "Pass nullspace=PETSc.NullSpace().create(vectors=[...]), with a vector for each motion."


class NullSpace:
    """The null space of a matrix and of its transpose. Every method is collective.

    Attributes:
        basis: Orthonormal vectors that span it, (vectors, owned dofs).
    """

    @classmethod
    def read(cls, declared: Any, V: fem.FunctionSpace) -> "NullSpace":
        """Copy the vectors of a ``PETSc.NullSpace``."""
        with collective(V.mesh.comm):
            vectors = _read(declared, V)
        require_same(V.mesh.comm, "The numbers of vectors in nullspace", len(vectors))
        return cls(vectors, V)

    def __init__(self, vectors: Floats, V: fem.FunctionSpace) -> None:
        """Orthonormalise independent vectors, (vectors, owned dofs), that span the null space."""
        self._V, self._comm = V, V.mesh.comm
        self.basis: Floats = vectors[:0]
        for vector in vectors[:, None]:
            # The second projection removes the rounding errors of the first.
            rest = self.project(self.project(vector))
            size, whole = norms(self._comm, np.vstack([rest, vector]))
            if not size > _INDEPENDENT * whole:
                raise ValueError(
                    f"Vector {len(self.basis)} of nullspace is zero, or a combination of those "
                    "before it. Give each motion once."
                )
            self.basis = np.vstack([self.basis, rest / size])

    def part(self, vectors: Floats) -> Floats:
        """The part of each owned vector that lies in the null space."""
        with np.errstate(invalid="ignore"):  # what is not finite is refused elsewhere
            return np.asarray(reduce_array(self._comm, vectors @ self.basis.T) @ self.basis)

    def project(self, vectors: Floats) -> Floats:
        """Return the owned vectors without their parts in the null space, as a new array."""
        with np.errstate(invalid="ignore"):
            return vectors - self.part(vectors)

    def attach(self, A: PETSc.Mat) -> None:
        """Tell PETSc's solvers that this is the null space of ``A``."""
        vectors = [A.createVecRight() for _ in self.basis]
        for vector, values in zip(vectors, self.basis, strict=True):
            vector.array_w[:] = values
        space = PETSc.NullSpace().create(vectors=vectors, comm=A.comm)
        A.setNullSpace(space)
        A.setTransposeNullSpace(space)

    def verify(self, A: PETSc.Mat) -> None:
        """Raise on every rank unless the matrix and its transpose take each vector to zero."""
        peaks = reduce_array(self._comm, np.abs(self.basis).max(axis=1, initial=0), MPI.MAX)
        limits = (
            (_NO_FORCE + coordinate_noise(self._V.mesh)) * peaks[:, None] * linalg.row_scales(A)
        )
        forced = np.abs(linalg.multiply(A, self.basis)) > limits
        with collective(self._comm):
            if forced.any():
                number, dof = np.argwhere(forced)[0]
                where = node_points(self._V)[dof // self._V.dofmap.index_map_bs]
                raise ValueError(
                    f"nullspace is not a null space of the operator: its vector {number} is not "
                    f"mapped to zero near {where.round(12).tolist()}. Leave out the motions that a "
                    "Dirichlet condition, a constraint or a Robin or reaction term prevents. A "
                    "rotation is a null vector only for the coordinates that it was made from."
                )
        if anywhere(
            self._comm, (np.abs(linalg.multiply(A, self.basis, transpose=True)) > limits).any()
        ):
            raise NotImplementedError(
                "nullspace must be the null space of the operator's transpose too, and with this "
                "form, as with most convection, it is not. Add a Dirichlet condition instead."
            )


def _read(declared: Any, V: fem.FunctionSpace) -> Floats:
    """The declared vectors, (vectors, owned dofs), the constant first. Not collective."""
    if not (isinstance(declared, PETSc.NullSpace) and declared):
        raise TypeError(
            f"nullspace must be a PETSc.NullSpace that has been created, not {declared!r}. "
            + how_to_declare(V)
        )
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    vectors = [np.ones(owned)] if declared.hasConstant() else []
    for vector in declared.getVecs():
        if vector.getLocalSize() != owned:
            raise ValueError(
                f"A vector of nullspace has {vector.getLocalSize()} entries on a rank that owns "
                f"{owned} dofs. Make it from a Function f of the form's space, as f.x.petsc_vec."
            )
        vectors.append(validate.finite("A vector of nullspace", vector.array_r.copy()))
    if not vectors:
        raise ValueError(f"nullspace has no vectors. {how_to_declare(V)}")
    return np.array(vectors)

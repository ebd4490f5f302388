"""Making a singular matrix regular, with a spring at one dof for each null vector.

A spring is an addition to a diagonal entry. Let ``Z`` span the null space of ``A`` and of its
transpose, and let the diagonal matrix ``S`` hold the springs. Then ``(A + S) x = b`` gives
``Z^T S x = Z^T b``. For compatible data the right side is zero, so ``S x = 0``, and ``x`` solves
``A x = b``. Unlike a Dirichlet condition, a spring changes only values of the matrix, so moving it
to another dof is a local update.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._backend import hashing, linalg
from .._backend.parallel import reduce_number
from .._backend.types import Floats, Indices
from .._layout.dofs import node_points
from .._layout.partition import bounding_box

# The candidates for a spring are filtered three times: by leverage, by stiffness, and by leverage
# again. Each filter keeps the dofs that reach this fraction of the best value. The fractions are
# irregular, so that no mesh or medium is likely to hit one exactly and let rounding decide.
_FRACTIONS = 0.1379, 0.3719, 0.9137


class Springs:
    """Keeps a copy of a singular matrix with springs added, until the mesh moves.

    The choice of dofs depends only on the matrix and on the dofs' positions, and not on the
    partition or on earlier updates. A saved basis relies on that. Every method is collective.

    Attributes:
        A: The matrix with the springs.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        basis: Floats,
        singular: PETSc.Mat,
        components: Indices | None = None,
    ) -> None:
        """Copy the matrix, and add the springs.

        Args:
            V: The space of the solution.
            basis: The orthonormal null vectors, (vectors, owned dofs).
            singular: The singular matrix.
            components: The component of each owned dof, to tell apart dofs at the same position. By
                default it follows from the block size of ``V``.
        """
        self._comm, self._basis, self._singular = V.mesh.comm, basis, singular
        points, bs = node_points(V)[: V.dofmap.index_map.size_local].T, V.dofmap.index_map_bs
        keys = np.repeat(hashing.position_keys(points, *bounding_box(V.mesh)), bs)
        components = np.arange(len(keys)) % bs if components is None else components
        self._keys = hashing.mix(keys + components.astype(np.uint64))
        self._dofs: Indices = np.arange(0)
        self.A = singular.duplicate()
        self.follow()

    def follow(self) -> Indices:
        """Copy the singular matrix's present values, and place the springs again.

        Returns:
            The owned dofs that have a spring, or had one before this call.
        """
        self._singular.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        diagonal = self._singular.getDiagonal()
        sizes = np.nan_to_num(linalg.row_scales(self._singular))
        before, self._dofs = self._dofs, self._choose(sizes)
        held = diagonal.array[self._dofs]
        stiff = np.abs(held) == sizes[self._dofs]
        diagonal.array[self._dofs] += np.where(stiff, held, sizes[self._dofs])
        self.A.setDiagonal(diagonal)
        diagonal.destroy()
        return np.union1d(before, self._dofs)

    def _choose(self, stiffness: Floats) -> Indices:
        """Choose one dof for each null vector, and return those that this rank owns.

        This is pivoted Gram-Schmidt on the values of the null vectors at the dofs, with pivots that
        favour stiff material. The *leverage* of a dof is the sum of the squares, at that dof, of
        the null vectors that no spring holds yet.
        """
        comm, free, chosen = self._comm, self._basis.copy(), []
        for _ in range(len(free)):
            leverage, dofs = np.einsum("ij,ij->j", free, free), np.arange(len(stiffness))
            for merit, fraction in zip((leverage, stiffness, leverage), _FRACTIONS, strict=True):
                best = reduce_number(comm, merit[dofs].max(initial=0), MPI.MAX)
                dofs = dofs[merit[dofs] >= fraction * best]
            dof = dofs[self._keys[dofs].argmax()] if len(dofs) else None
            owner = int(np.argmax(comm.allgather(self._keys[dofs].max(initial=0))))
            if comm.rank == owner:
                chosen.append(dof)
            held = comm.bcast(free[:, dof] if comm.rank == owner else None, root=owner)
            free -= np.outer(held, held @ free / (held @ held))
        return np.array(chosen, dtype=np.intp)

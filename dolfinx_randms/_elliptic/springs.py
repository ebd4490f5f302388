"""A regular stand-in for a singular matrix: a spring holds one dof for each null vector.

Let ``Z`` span the null space of ``A`` and of its transpose, and let the diagonal ``S`` hold the
springs. Then ``(A + S) x = b`` gives ``Z^T S x = Z^T b``. So for compatible data no spring is
stretched, and ``x`` solves ``A x = b``. Unlike a Dirichlet condition, a spring changes only values
of the matrix, so moving it is a local update.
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

# The fractions of the best that a dof must reach, in turn: in leverage, in stiffness, and in
# leverage again. No mesh or medium is likely to lie on their edges, where rounding would decide.
_FRACTIONS = 0.1379, 0.3719, 0.9137


class Springs:
    """Keeps the stand-in for one mesh. Every method is collective.

    The dofs depend on the matrix and on positions alone, and so not on the partition or on earlier
    updates. A saved basis relies on that.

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
        """Take the orthonormal null vectors, (vectors, owned dofs), and their matrix.

        ``components`` tells apart the dofs at one position, unless the space's block size does.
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
        """Take the singular matrix's present values. Return the owned dofs, old and new, held."""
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
        """Gram-Schmidt on the dofs' rows of the basis, with pivots that favour stiff material.

        A dof's leverage is the squared size there of the motions that are still free.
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

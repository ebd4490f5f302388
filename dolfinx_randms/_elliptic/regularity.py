"""Refusing a matrix that is singular or not finite, with a message that names the cause.

The *force* of a rigid motion is the matrix times that motion. For a scalar field, the only rigid
motion is the constant. A connected piece of the matrix *floats* if some rigid motion has no force
anywhere on it, and the matrix is then singular.
"""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._backend import linalg
from .._backend.parallel import anywhere, collective, reduce_array, route
from .._backend.types import Floats, Indices, Mask
from .._layout.partition import bounding_box, coordinate_noise
from .nullspace import NullSpace, how_to_declare
from .pieces import Pieces, read_rows
from .smoothing import rigid_motions

_ROUNDING = 1e-13  # a force below this fraction of the diagonal entry counts as zero
_CLEAR_FORCE = 1e-11  # a force above this fraction is certainly not a rounding error
_ANCHORS_A_PIECE = 64


@dataclass(frozen=True)
class _Anchors:
    """A few owned dofs at which rigid motions have a force, as proof that no piece floats.

    An anchor stays valid as long as its entries of the matrix do not change. So after a local
    change, the remaining anchors usually make a check of the whole matrix unnecessary.

    Attributes:
        dofs: The global numbers of the dofs.
        pieces: The piece of each dof.
        forces: The force of each motion, divided by the diagonal entry, (motions, dofs).
    """

    dofs: Indices
    pieces: Indices
    forces: Floats

    def without(self, dofs: Indices) -> "_Anchors":
        kept = ~np.isin(self.dofs, dofs)
        return _Anchors(self.dofs[kept], self.pieces[kept], self.forces[:, kept])


class RegularityCheck:
    """Looks for entries that are not finite, rows of zeros, and pieces that float."""

    def __init__(self, V: fem.FunctionSpace, nullspace: NullSpace | None = None) -> None:
        self._V, self._comm, self._nullspace = V, V.mesh.comm, nullspace
        self._bs, self._nodes = V.dofmap.index_map_bs, V.dofmap.index_map.size_local
        # Far from the origin, rounding errors in the coordinates give a rotation a small force.
        self._noise = coordinate_noise(V.mesh) * (self._bs > 1)
        self._passed = False  # whether the last check passed
        self._pieces: Pieces
        self._occupied: Mask  # which pieces have any dofs; piece zero need not
        self._anchors: list[_Anchors]  # of the matrix, and of its transpose if that differs

    def _points(self) -> Floats:
        points = self._V.tabulate_dof_coordinates()[: self._nodes, : self._V.mesh.geometry.dim]
        return np.repeat(points, self._bs, axis=0)

    def _motions(self) -> Floats:
        if self._bs == 1:
            return np.ones((1, self._nodes))
        low, high = bounding_box(self._V.mesh)
        points = (self._points() - (low + high) / 2) / (high - low).max()
        return rigid_motions(points, np.arange(len(points)) % self._bs, self._bs, len(low))

    def _refuse(self, bad: Mask, fault: str) -> None:
        if bad.any():
            where = self._points()[bad.argmax()].round(12).tolist()
            raise ValueError(f"A coefficient of the form a {fault} near {where}.")

    def __call__(
        self, A: PETSc.Mat, changed: Indices | None, singular: PETSc.Mat | None = None
    ) -> None:
        """Raise on every rank if the matrix is unusable. Collective.

        Args:
            A: The matrix. If there is a null space, it includes the springs.
            changed: The owned rows that may differ since the last call, or ``None`` for all.
            singular: If there is a null space, the matrix without the springs.
        """
        passed, self._passed = self._passed, False
        if self._nullspace is not None:
            self._nullspace.verify(singular)
        if not (passed and changed is not None and self._still_regular(A, changed)):
            self._check_all(A)
        self._passed = True

    def _still_regular(self, A: PETSc.Mat, changed: Indices) -> bool:
        """Whether the changed rows and their neighbours suffice to show that ``A`` is regular."""
        rows = read_rows(A, changed)
        sound = np.isfinite(rows.data).all()
        if anywhere(self._comm, not sound or not abs(rows).sum(axis=1).all()):
            return False
        # The transpose has changed in every column that these rows reach.
        reached = np.unique(rows.indices)
        touched = route(
            self._comm, A.getOwnershipRanges().searchsorted(reached, "right") - 1, reached
        )
        self._anchors = [anchors.without(touched) for anchors in self._anchors]
        return all(map(self._anchors_suffice, self._anchors)) and self._pieces.intact(A, changed)

    def _check_all(self, A: PETSc.Mat) -> None:
        motions = self._motions()
        sizes, forces = linalg.row_scales(A), linalg.multiply(A, motions)
        with collective(self._comm):
            self._refuse(~np.isfinite(forces).all(axis=0), "is NaN or infinite")
            self._refuse(sizes == 0, "is zero, which leaves the matrix singular,")
        self._pieces = Pieces(A, self._bs)
        pieces = self._pieces.of_dofs()
        self._occupied = np.arange(self._pieces.count) > 0
        self._occupied[0] = anywhere(self._comm, not pieces.all())
        self._anchors = [self._find_anchors(A, pieces, motions, forces / sizes)]
        # With convection in conservative form, the constant is a null vector of the transpose.
        adjoint = linalg.multiply(A, motions, transpose=True)
        if anywhere(self._comm, (np.abs(adjoint - forces) > _ROUNDING * sizes).any()):
            self._anchors.append(self._find_anchors(A, pieces, motions, adjoint / sizes))

    def _find_anchors(
        self, A: PETSc.Mat, pieces: Indices, motions: Floats, forces: Floats
    ) -> _Anchors:
        """Choose random anchors on each piece, and raise if some piece floats."""
        dofs = np.flatnonzero((np.abs(forces) > _CLEAR_FORCE + self._noise).any(axis=0))
        candidates = np.bincount(pieces[dofs])[pieces[dofs]]
        dofs = dofs[np.random.default_rng(0).random(len(dofs)) * candidates < _ANCHORS_A_PIECE]
        anchors = _Anchors(linalg.global_rows(A, dofs), pieces[dofs], forces[:, dofs])
        if not self._anchors_suffice(anchors):
            self._refuse_floating(A, self._floating(pieces, motions, forces))
        return anchors

    def _gram(self, pieces: Indices, forces: Floats) -> Floats:
        """The forces' inner products on each piece, shaped (pieces, motions, motions)."""
        count = self._pieces.count
        gram = [[np.bincount(pieces, (f * g.conj()).real, count) for f in forces] for g in forces]
        return reduce_array(self._comm, np.array(gram, dtype=float)).T

    def _anchors_suffice(self, anchors: _Anchors) -> bool:
        """Whether the anchors alone resist every rigid motion of every piece, above rounding."""
        squares = np.linalg.eigvalsh(self._gram(anchors.pieces, anchors.forces)[self._occupied])
        return bool(
            (
                squares[:, 0] > (_CLEAR_FORCE + self._noise) ** 2 + _CLEAR_FORCE * squares[:, -1]
            ).all()
        )

    def _floating(self, pieces: Indices, motions: Floats, forces: Floats) -> Mask:
        """Mark the pieces on which the least resisted rigid motion has no force at any dof."""
        softest = np.linalg.eigh(self._gram(pieces, forces))[1][:, :, 0]
        largest = np.zeros((2, self._pieces.count))
        for row, block in zip(largest, (forces, motions), strict=True):
            np.maximum.at(row, pieces, np.abs(np.einsum("ij,ji->j", block, softest[pieces])))
        force, motion = reduce_array(self._comm, largest, MPI.MAX)
        return np.asarray(force < (_ROUNDING + self._noise) * motion)

    def _refuse_floating(self, A: PETSc.Mat, floating: Mask) -> None:
        if not floating.any():
            return
        # The Dirichlet columns are not in the matrix, so it cannot show whether a piece is linked
        # to the Dirichlet boundary very weakly or not at all.
        if self._bs == 1 and self._pieces.border_isolated_nodes(A, floating):
            raise ValueError(
                "Double precision cannot fix the level of the solution on a piece of the medium: "
                "in the cells between it and the Dirichlet boundary, the coefficient is zero or "
                f"below {_ROUNDING:g} of that inside, and is lost to rounding. Lower the contrast."
            )
        part = "the domain" if self._pieces.count <= 2 else "a disconnected piece of the medium"
        advice = how_to_declare(self._V)
        if self._pieces.count > 2:
            advice = "In nullspace=, each free piece needs vectors that are zero on the others."
        if self._nullspace is not None:
            raise ValueError(
                f"nullspace is incomplete: on {part}, the operator maps a further constant or "
                f"rigid motion to zero. Add a Dirichlet condition, or declare the motion. {advice}"
            )
        raise ValueError(
            f"The operator is singular: on {part}, it maps a constant or a rigid motion to zero, "
            "as in a pure-Neumann problem. Add a Dirichlet condition, or a Robin or reaction term "
            f"that is above {_ROUNDING:g} of the diagonal, or declare the null space. {advice}"
        )

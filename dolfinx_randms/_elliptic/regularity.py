"""Refusing matrices that have no solution to find."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from .._backend import linalg, validate
from .._backend.halo import Halo
from .._backend.parallel import anywhere, collective, reduce_array
from .._backend.types import Floats, Indices, Mask
from .._layout.partition import bounding_box
from .smoothing import rigid_motions


def _components(starts: Indices, columns: Indices) -> tuple[int, Indices]:
    """The connected components of a graph in CSR form.

    One link a row already joins most nodes, and few links are left between the resulting sets.
    """

    def join(size: int, one: Indices, other: Indices) -> tuple[int, Indices]:
        graph = sp.coo_matrix((np.ones(len(one)), (one, other)), (size, size))
        return connected_components(graph, directed=False)

    linked = np.flatnonzero(np.diff(starts))
    count, labels = join(len(starts) - 1, linked, columns[starts[linked]])
    one, other = np.repeat(labels, np.diff(starts)), labels[columns]
    count, merged = join(count, one[one != other], other[one != other])
    return count, merged[labels]


def _find_pieces(comm: MPI.Comm, rows: sp.csr_matrix, bs: int) -> Indices:
    """Number the sets of nodes that nonzero entries connect, and give each owned dof's. Collective.

    Lone nodes, such as Dirichlet ones, all go into piece zero.
    """
    columns = rows.indices if bs == 1 else rows.indices // bs
    halo = Halo(comm, rows.shape[0] // bs, columns)
    starts = np.pad(rows.indptr[::bs], (halo.owned.start, halo.size - halo.owned.stop), "edge")
    count, local = _components(starts, halo.locate(columns))
    # Each piece takes the lowest node number in it, passed from rank to rank.
    names, lowest = np.full(count, rows.shape[1]), halo.indices
    while True:
        before = names.copy()
        np.minimum.at(names, local, lowest)
        if not anywhere(comm, (names != before).any()):
            break
        lowest = halo.gather(halo.reduce(names[local], np.minimum))
    names[np.bincount(local, minlength=count) == 1] = -1
    everyone = np.unique(np.concatenate([[-1], *comm.allgather(np.unique(names))]))
    return np.repeat(np.searchsorted(everyone, names)[local[halo.owned]], bs)


class RegularityCheck:
    """Looks for entries that are not finite, empty rows, and pieces that are free to move."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V, self._comm = V, V.mesh.comm
        self._bs, self._nodes = V.dofmap.index_map_bs, V.dofmap.index_map.size_local
        self._passed = False  # whether the last check did
        self._links: Mask  # which entries were not zero then
        self._starts: Indices  # where each row starts among them
        self._pieces: Indices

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

    def _same_links(self, A: PETSc.Mat, rows: Indices) -> bool:
        """Whether some owned rows are real, and have their zeros where they had them."""
        numbers = (A.getOwnershipRange()[0] + rows).astype(PETSc.IntType)
        indptr, _, values = A.createSubMatrix(
            PETSc.IS().createGeneral(numbers, A.comm)
        ).getValuesCSR()
        entries = np.repeat(self._starts[rows] - indptr[:-1], np.diff(indptr)) + np.arange(
            len(values)
        )
        return not anywhere(
            self._comm, values.imag.any() or (self._links[entries] != (values != 0)).any()
        )

    def __call__(self, A: PETSc.Mat, changed: Indices | None) -> None:
        """Raise on every rank if the matrix is unusable. Collective.

        Args:
            A: The matrix.
            changed: The owned rows that may differ since the last call, or ``None`` for all.
        """
        passed, self._passed = self._passed, False
        motions = self._motions()
        diagonal, forces = linalg.diagonal(A), linalg.multiply(A, motions)
        with collective(self._comm):
            self._refuse(~np.isfinite(forces).all(axis=0), "is NaN or infinite")
            self._refuse(diagonal == 0, "is zero, which leaves the matrix singular,")
        if not passed or changed is None or not self._same_links(A, changed):
            indptr, columns, values = A.getValuesCSR()
            with collective(self._comm):
                values = validate.real("A coefficient of the form a", values)
            self._links, self._starts = values != 0, indptr.copy()
            rows = sp.csr_matrix((values, columns, indptr), (len(diagonal), A.getSize()[1]))
            rows.eliminate_zeros()
            self._pieces = _find_pieces(self._comm, rows, self._bs)
        self._check_anchored(motions, forces.real / np.abs(diagonal))
        # With convection in conservative form, it is the transpose that ignores a constant.
        adjoint = linalg.multiply(A, motions, transpose=True)
        if anywhere(self._comm, (np.abs(adjoint - forces) > 1e-13 * np.abs(diagonal)).any()):
            self._check_anchored(motions, adjoint.real / np.abs(diagonal))
        self._passed = True

    def _check_anchored(self, motions: Floats, forces: Floats) -> None:
        """See that on each piece even the softest rigid motion meets a force."""
        comm, pieces = self._comm, self._pieces
        count = comm.allreduce(int(pieces.max(initial=0)), op=MPI.MAX) + 1
        gram = [[np.bincount(pieces, f * g, count) for f in forces] for g in forces]
        softest = np.linalg.eigh(reduce_array(comm, np.array(gram, dtype=float)).T)[1][:, :, 0]
        largest = np.zeros((2, count))
        for row, block in zip(largest, (forces, motions), strict=True):
            np.maximum.at(row, pieces, np.abs(np.einsum("ij,ji->j", block, softest[pieces])))
        force, motion = reduce_array(comm, largest, MPI.MAX)
        if (force < 1e-13 * motion).any():
            part = "the domain" if count <= 2 else "a disconnected piece of the medium"
            raise ValueError(
                f"The operator is singular: on {part}, a constant or a rigid motion costs nothing, "
                "as in a pure-Neumann problem. Add a Dirichlet condition, or a Robin or reaction "
                "term."
            )

"""Assembling the contribution of one rank's cells to a matrix, in that rank's local numbering."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp

from .._backend.linalg import unroll
from .._backend.types import Indices, Mask
from .domains import cells_of


@dataclass(frozen=True)
class Block:
    """A rank's local matrix, reduced to the rows and columns that have entries.

    Attributes:
        rows: The unrolled local dof of each row, ghosts included.
        columns: The unrolled local dof of each column, ghosts included.
        matrix: The entries, in PETSc's scalar type. Zeros are stored, so that a product spreads NaN
            to the same rows as assembly would.
    """

    rows: Indices | slice
    columns: Indices | slice
    matrix: sp.csr_matrix


def assemble_block(
    form: Any, test: Any, trial: Any, entities: Iterable[Indices], wanted: Mask | None = None
) -> Block:
    """Assemble a bilinear form, without sending the ghost rows to their owners. Not collective.

    Args:
        form: The compiled form.
        test: The dofmap of its test space.
        trial: The dofmap of its trial space, which may be a view into a larger dofmap.
        entities: The cells and facets on which the form adds to the wanted columns, as
            :meth:`Domains.entities` gives them.
        wanted: A mask of the local trial nodes whose columns are kept. By default all are kept.
    """
    cells = [cells_of(some) for some in entities]
    rows, columns, lengths = _pattern(cells, test, trial, wanted)
    shape = (len(rows) * test.bs, len(columns) * trial.bs)
    matrix = sp.csr_matrix(shape, dtype=PETSc.ScalarType)
    if len(rows):
        lengths = np.repeat(lengths * trial.bs, test.bs).astype(PETSc.IntType)
        A = PETSc.Mat().createAIJ(shape, (test.bs, trial.bs), lengths, comm=PETSc.COMM_SELF)
        A.setLGMap(_compress(rows, test), _compress(columns, trial))
        dolfinx.fem.petsc.assemble_matrix(A, form)
        A.assemble()
        matrix = sp.csr_matrix(A.getValuesCSR()[::-1], shape)
        A.destroy()
    return Block(_unroll(rows, test.bs), _unroll(columns, trial.bs), matrix)


def _num_nodes(dofmap: Any) -> int:
    """The length of a function's array, in blocks of the dofmap's own size."""
    index_map = dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * dofmap.index_map_bs // dofmap.bs)


def _incidence(cells: list[Indices], dofmap: Any) -> sp.csr_matrix:
    """A Boolean matrix that marks the nodes of each entity's cells, (entities, local nodes)."""
    nodes = np.concatenate([dofmap.list.take(some, axis=0).ravel() for some in cells])
    counts = np.repeat([some.shape[1] for some in cells], [len(some) for some in cells])
    starts = np.append(0, np.cumsum(counts * dofmap.list.shape[1]))
    shape = (len(counts), _num_nodes(dofmap))
    return sp.csr_matrix((np.ones(len(nodes), dtype=bool), nodes, starts), shape)


def _pattern(
    cells: list[Indices], test: Any, trial: Any, wanted: Mask | None
) -> tuple[Indices, Indices, Indices]:
    """The nodes of the rows, the nodes of the columns, and the length of each row in nodes."""
    right = _incidence(cells, trial)
    if wanted is not None:
        right.data = wanted[right.indices]
        right.eliminate_zeros()
    used = np.zeros(right.shape[1], dtype=bool)
    used[right.indices] = True
    lengths = np.diff((_incidence(cells, test).T.tocsr() @ right).indptr)
    return np.flatnonzero(lengths), np.flatnonzero(used), lengths[lengths > 0]


def _compress(nodes: Indices, dofmap: Any) -> PETSc.LGMap:
    """A map that numbers some local nodes consecutively. PETSc drops the entries of all others."""
    numbers = np.full(_num_nodes(dofmap), -1, dtype=PETSc.IntType)
    numbers[nodes] = np.arange(len(nodes))
    return PETSc.LGMap().create(numbers, dofmap.bs, comm=PETSc.COMM_SELF)


def _unroll(nodes: Indices, bs: int) -> Indices | slice:
    """The unrolled dofs of sorted nodes, as a slice if possible, since a slice needs no copy."""
    if not len(nodes) or nodes[-1] == len(nodes) - 1:
        return slice(len(nodes) * bs)
    return unroll(nodes, bs)

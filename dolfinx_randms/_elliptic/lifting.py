"""Lifting: the product of the matrix's Dirichlet columns with the Dirichlet values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._backend.parallel import anywhere
from .._backend.types import Indices, Mask
from .._problem.incidence import Incidence
from .blocks import Block, assemble_block
from .domains import Domains, cells_of

# If all cell matrices together have fewer entries than this, assembling the whole form is faster
# than compiling the form that is restricted to the cells at the Dirichlet boundary.
_MANY_ENTRIES = 1_600_000


@dataclass(frozen=True)
class _Columns:
    """The local Dirichlet dofs, their columns, and the local cells that the columns depend on."""

    dofs: Indices
    block: Block
    cells: Indices


class Lifting:
    """Caches this rank's contribution to the Dirichlet columns of ``a``.

    New Dirichlet values then cost a sparse product, and no assembly.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        a: Any,
        domains: Domains,
        incidence: Incidence,
        compile_form: Callable[[ufl.Form], Any],
    ) -> None:
        """Take the compiled form ``a``, with its domains and the incidence of ``V``."""
        self._V, self._a, self._compile = V, a, compile_form
        self._domains, self._incidence = domains, incidence
        self._columns: _Columns | None = None

    def forget(self) -> None:
        """Drop the columns, because ``a`` may have changed anywhere."""
        self._columns = None

    def notice(self, changed: Mask) -> None:
        """Drop the columns if they depend on the ``changed`` local cells."""
        if self._columns is not None and changed[self._columns.cells].any():
            self._columns = None

    def columns(self, bcs: Sequence[fem.DirichletBC], size: int) -> Block:
        """The columns of the nodes that ``bcs`` fix. ``size`` counts the local dofs. Collective."""
        lists = [bc._cpp_object.dof_indices()[0] for bc in bcs]
        dofs = np.concatenate([np.empty(0, dtype=np.int32), *lists])
        stale = self._columns is None or not np.array_equal(dofs, self._columns.dofs)
        if anywhere(self._V.mesh.comm, stale):
            self._columns = self._assemble(dofs, size)
        assert self._columns is not None
        return self._columns.block

    def product(
        self, bcs: Sequence[fem.DirichletBC], scratch: np.ndarray
    ) -> tuple[Indices | slice, np.ndarray]:
        """The columns times the Dirichlet values. Collective.

        Args:
            bcs: The conditions.
            scratch: An array with an entry for each local dof, to be overwritten.

        Returns:
            The local dofs, ghosts included, where the product is not zero, and its values there.
        """
        block = self.columns(bcs, len(scratch))
        scratch[block.columns] = 0  # a node may have free components too
        for bc in bcs:
            bc.set(scratch)
        return block.rows, block.matrix @ scratch[block.columns]

    def _assemble(self, dofs: Indices, size: int) -> _Columns:
        dofmap, mesh = self._V.dofmap, self._V.mesh
        nodes = np.zeros(size // dofmap.bs, dtype=bool)
        nodes[dofs // dofmap.bs] = True
        around = self._incidence.cells(nodes)
        entities = self._domains.entities(around).values()
        num_cells = mesh.topology.index_map(mesh.topology.dim).size_global
        large = num_cells * (dofmap.list.shape[1] * dofmap.bs) ** 2 >= _MANY_ENTRIES
        form = self._a
        if large and self._domains.separable and anywhere(mesh.comm, len(dofs)):
            form = self._compile(self._domains.cut(around))
        cells = np.concatenate([cells_of(some).ravel() for some in entities])
        return _Columns(dofs, assemble_block(form, dofmap, dofmap, entities, nodes), cells)

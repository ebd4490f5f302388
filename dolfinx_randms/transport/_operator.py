"""The transport matrix, as Kronecker products of scalar forms and matrices over the ordinates.

A single UFL form that held the dense scattering matrix would take minutes to compile. Each row is
multiplied by its ordinate's weight, so that the matrix is the weak form over both position and
direction.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import linalg, resources
from .._backend.parallel import collective
from .._backend.types import Floats, Indices, Mask
from .._layout.partition import num_owned_cells
from . import _forms

_CHUNK = 2**19  # matrix entries expanded at a time


def require_memory_for_ordinates(Q: fem.FunctionSpace, count: int) -> None:
    """Refuse a matrix for ``count`` ordinates that the machine or PETSc cannot hold. Collective."""
    width = Q.dofmap.dof_layout.num_dofs
    entries = Q.dofmap.index_map.size_local * count * width * (count + 2)
    what = f"The matrix, which links all {count} ordinates in each cell,"
    advice = "Use fewer ordinates or cells, or a lower degree."
    entry = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize
    copies = 1 if Q.mesh.comm.size == 1 else 2  # in parallel, ranks fetch their patches' rows
    work = 64 * (width * count) ** 2  # for the kernel, and for one cell
    resources.require_memory(Q.mesh.comm, copies * entry * entries + work, what, advice)
    with collective(Q.mesh.comm):
        if entries > np.iinfo(PETSc.IntType).max:
            raise MemoryError(
                f"{what} would have {entries:.3g} entries on one rank, more than PETSc's integers "
                f"can count. {advice} More ranks help too."
            )


class Operator:
    """Assembles ``omega . grad u + absorption u - scattering S u``.

    Methods are collective unless they say otherwise.

    Attributes:
        A: The matrix. Its pattern does not depend on the cross sections.
        rates: For each kernel, the scattering rates between the ordinates. They may be replaced.
        scattering: The scalar mass matrix weighted by the scattering cross section, as last
            assembled. It has the owned rows and columns.
        absorption: The same mass matrix, weighted by the absorption cross section.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        velocities: Floats,
        weights: Floats,
        rates: Sequence[Floats],
        kernel_ids: Indices,
        cross_sections: tuple[Any, Any],
    ) -> None:
        """Compile the forms.

        Args:
            Q: The scalar DG space of one ordinate.
            velocities: The ordinates' components along the mesh's axes, as (axes, ordinates).
            weights: The ordinates' quadrature weights.
            rates: For each kernel, the scattering rates between the ordinates.
            kernel_ids: For each owned cell, the index of its kernel in ``rates``.
            cross_sections: The scattering and absorption cross sections, as UFL expressions.
        """
        self._Q, self._velocities, self._weights = Q, velocities, weights
        self._kernel_ids = kernel_ids
        self.rates = rates
        self._omega = _forms.direction(Q.mesh)
        self._streaming = fem.form(_forms.streaming(Q, self._omega))
        self._masses = [fem.form(_forms.mass(Q, section)) for section in cross_sections]

        self._nodes = np.sort(Q.dofmap.list[: num_owned_cells(Q.mesh)])  # (owned cells, nodes)
        self._first = Q.dofmap.index_map.local_range[0]
        self.A = PETSc.Mat().create(Q.mesh.comm)
        self.A.setSizes(((self._nodes.size * len(weights), None),) * 2)
        self.A.setType("aij")

    def _transport(self) -> sp.coo_matrix:
        """Assemble the streaming term of all ordinates, with shape (owned dofs, global dofs)."""
        count, speeds = len(self._weights), np.linalg.norm(self._velocities, axis=0)
        headings = (self._velocities / speeds).T
        _, examples, group = np.unique(
            headings.round(13) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        terms = []
        for i, heading in enumerate(headings[examples]):
            self._omega.value[:] = heading
            scalar = _forms.rows(self._streaming)
            # Only nodes on a facet reach across it, and only upwind. The rest is rounding.
            sizes = np.repeat(linalg.row_sizes(scalar), np.diff(scalar.indptr))
            scalar.data[np.abs(scalar.data) < 1e-12 * sizes] = 0
            scalar.eliminate_zeros()
            entries, ordinates = scalar.tocoo(), np.flatnonzero(group.ravel() == i)[:, None]
            values = entries.data * (self._weights * speeds)[ordinates]
            nodes = np.array([entries.row, entries.col], dtype=np.int64)
            terms.append([values, *(n * count + ordinates for n in nodes)])
        values, rows, columns = (
            np.concatenate(part, axis=None) for part in zip(*terms, strict=True)
        )
        return sp.coo_matrix((values, (rows, columns)), np.multiply(scalar.shape, count))

    def assemble(self, walls: sp.csr_matrix) -> None:
        """Build the whole matrix, from the mesh's current geometry.

        ``walls`` maps the intensity to the load of the light that the walls reflect.
        """
        count, width = len(self._weights), self._nodes.shape[1] * len(self._weights)
        size, first = self._nodes.size * count, self._first * count
        place = np.empty(size, dtype=np.int64)  # of each owned dof, when listed cell by cell
        place[linalg.unroll(self._nodes, count).ravel()] = np.arange(size)

        entries, returned = self._transport(), walls.tocoo()
        values, rows = np.append(entries.data, -returned.data), np.append(entries.row, returned.row)
        columns = np.append(entries.col, returned.col.astype(np.int64) + first)
        here = (columns >= first) & (columns < first + size)
        within = here.copy()
        within[here] = place[rows[here]] // width == place[columns[here] - first] // width
        # The part of each cell's dense block that no cross section changes.
        self._blocks = sp.csr_matrix(
            (values[within], (place[rows[within]], place[columns[within] - first] % width)),
            (size, width),
        )
        links = sp.csr_matrix((values[~within], (rows[~within], columns[~within])), entries.shape)
        near, far = (np.bincount(rows[part], minlength=size) for part in (here & ~within, ~here))
        lengths = (width + near).astype(PETSc.IntType), far.astype(PETSc.IntType)
        self.A.setPreallocationNNZ(lengths if size else (0, 0))
        self.A.setValuesCSR(*linalg.csr_arrays(links))
        self.update(np.ones(len(self._nodes), dtype=bool))

    def _collisions(self, rates: Floats) -> Floats:
        gain = rates * self._weights
        np.fill_diagonal(gain, 0)  # scattering into the same direction changes nothing
        return np.diag(gain.sum(axis=0)) - gain

    def turning_rates(self) -> Floats:
        """For each kernel, the rate at which scattering damps a current along x. Not collective."""
        v = self._velocities[0]
        return np.array([v @ self._collisions(r) @ v for r in self.rates]) / (self._weights @ v**2)

    def depths(self, rates: Floats) -> Floats:
        """Integrate the two cross sections over each owned cell, as (2, cells). Not collective.

        The scattering cross section is multiplied by the entry of ``rates`` for the cell's kernel.
        In a slab, the integrals are the cells' optical depths.
        """
        scattering, absorption = (
            (mass @ np.ones(mass.shape[1]))[self._nodes].sum(axis=1)
            for mass in (self.scattering, self.absorption)
        )
        return np.array([scattering * rates[self._kernel_ids], absorption])

    def update(self, changed: Mask) -> None:
        """Reassemble the local cells that ``changed`` marks, with the current cross sections."""
        nodes, count = self._nodes.shape[1], len(self._weights)
        masses = [_forms.rows(form) for form in self._masses]
        self.scattering, self.absorption = (
            sp.csr_matrix((m.data, m.indices - self._first, m.indptr), (m.shape[0],) * 2)
            for m in masses
        )
        # A row of a mass matrix has its cell's nodes, in ascending order.
        scattering, absorption = (m.data.reshape(-1, nodes)[self._nodes] for m in masses)
        collisions = np.array([self._collisions(rates) for rates in self.rates])
        width, diagonal = nodes * count, np.arange(count)
        listed, step = np.flatnonzero(changed[: len(self._nodes)]), max(1, _CHUNK // width**2)
        for start in range(0, len(listed), step):
            cells = listed[start : start + step]
            blocks = np.einsum(
                "cab,cij->caibj", scattering[cells], collisions[self._kernel_ids[cells]], order="C"
            )
            blocks[:, :, diagonal, :, diagonal] += np.multiply.outer(
                self._weights, absorption[cells]
            )
            fixed = self._blocks[(cells[:, None] * width + np.arange(width)).ravel()]
            blocks = blocks.reshape(-1, width) + fixed.toarray()
            dofs = linalg.unroll(self._nodes[cells], count, self._first).astype(PETSc.IntType)
            self.A.setValuesRCV(dofs, dofs, blocks.reshape(len(cells), -1).astype(PETSc.ScalarType))
        self.A.assemble()

"""The part of the fine system that one rank needs for its patches."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import linalg, native
from .._backend.halo import Halo
from .._backend.linalg import Signature
from .._backend.parallel import exchange, reduce_number
from .._backend.rows import Rows
from .._backend.types import Floats, Indices, Mask
from .partition import bounding_box
from .patches import Layout
from .system import System
from .waves import oscillation_margin


@dataclass(frozen=True)
class PatchDofs:
    """The dofs of one patch in window numbering. Only ``fixed`` includes fixed dofs.

    Attributes:
        dofs: The dofs of the patch's cells. The patch's own dofs come first, ascending, and the
            dofs that it shares with other patches follow.
        num_own: The number of dofs that no other patch has.
        buffered: The dofs whose equations the buffered patch solves, ascending.
        fixed: The fixed dofs of the patch's cells.
        centre: The mean position of ``dofs``, or zero if there are none.
    """

    dofs: Indices
    num_own: int
    buffered: Indices
    fixed: Indices
    centre: Floats


_Sets = tuple[Indices, Indices, Indices, Indices]  # a patch's own, shared, buffered and fixed dofs


def _signature(system: System, probe: Floats | None = None) -> Signature:
    return linalg.signature(system.A, probe, system.sizes() if system.sizes else None)


def _nodes_by_patch(V: fem.FunctionSpace, ranks: Indices, cells: sp.csr_matrix) -> sp.csr_matrix:
    """How many of each patch's cells touch each node: (this rank's patches, global nodes)."""
    nodes, table = V.dofmap.index_map, np.ascontiguousarray(V.dofmap.list, dtype=np.int32)
    size, starts = nodes.size_local + nodes.num_ghosts, np.empty(len(ranks) + 1, np.int64)
    found, tally = (np.empty(cells.nnz * table.shape[1], np.int32) for _ in range(2))
    sets = len(ranks), *linalg.pattern(cells)
    work = np.zeros(size, np.int32), np.zeros(size // 64 + 1, np.uint64)
    native.call("count_nodes", *sets, table, table.shape[1], *work, starts, found, tally)
    found, tally, shape = found[: starts[-1]], tally[: starts[-1]], (len(ranks), nodes.size_global)
    if V.mesh.comm.size == 1:
        return sp.csr_matrix((tally, found, starts), shape)
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    counts = sp.csr_matrix((tally, numbers[found], starts), shape)
    counts.sort_indices()
    workers = {*ranks[np.diff(counts.indptr) > 0].tolist(), V.mesh.comm.rank}
    parts = list(exchange(V.mesh.comm, {r: counts[ranks == r] for r in workers}).values())
    return sum(parts[1:], parts[0])


class Window:
    """The matrix and the data on the dofs that a rank owns or its patches reach.

    A patch reads all its data from the window, so local work needs no communication.

    Attributes:
        halo: Moves vectors between owned and window numbering.
        patch_dofs: The dofs of each patch that this rank works on.
        num_components: The number of different components among the dofs.
        fields: The field of each dof, if there are several.
        dtype: The type of the matrix's entries and of solutions.
        oscillates: Whether solutions are waves.
        points: The position of each dof, (axes, dofs).
        box: The lowest and highest corner of the mesh.
        scale: For each dof, the size of the matrix entries that act across an interface.
        diagonal: The size of each row, which is nearly always the size of its diagonal entry.
        signature: The signature that the matrix had when it was read.
    """

    def __init__(self, system: System, layout: Layout) -> None:
        """Fetch the window. Collective."""
        V, comm = system.V, system.V.mesh.comm
        self.system, self.layout, self.comm = system, layout, comm
        self.dim = V.mesh.geometry.dim
        self.block_size = bs = V.dofmap.index_map_bs
        nodes = V.dofmap.index_map
        core = _nodes_by_patch(V, layout.ranks, layout.core)
        buffered = core if system.coordinates else _nodes_by_patch(V, layout.ranks, layout.buffered)
        layers, wanted = max(layout.buffer, 1), np.empty(0, dtype=np.int64)
        if comm.size > 1:
            stencil = linalg.index_set(linalg.unroll(linalg.distinct(buffered.indices), bs))
            system.A.increaseOverlap(stencil, 1 + layers * bool(system.coordinates))
            wanted = linalg.unroll(linalg.distinct(stencil.indices // bs), bs)
        self.halo = Halo(comm, nodes.size_local * bs, wanted)
        self.size = self.halo.size
        self.fixed: Mask = self.halo.gather(system.fixed)
        self.exposed: Mask = self.halo.gather(system.exposed)
        self.inlets: Mask = self.halo.gather(system.inlets | system.natural)
        self.points = self.halo.gather(system.points)
        self._components, self.fields = (
            None if labels is None else self.halo.gather(labels)
            for labels in (system.components, system.fields)
        )
        self.num_components = bs if self._components is None else system.directions.shape[1]
        self.box = low, high = bounding_box(V.mesh)
        per_length = nodes.size_global ** (1 / V.mesh.topology.dim) / np.max(high - low)
        # Saved fingerprints depend on these numbers, so a change needs a new format version.
        self._places = np.sqrt([2, 0.3, 1.1])[: self.dim] * per_length @ self.points
        if self.num_components > 1:
            self._places += 0.23 * self.components(np.arange(self.size))
        self._positions = np.full(self.size, -1, dtype=np.int32)
        self._unknowns: dict[tuple[int, int], Indices] = {}
        self._margin = 0.0  # the number of rows that must change before `oscillates` can change
        self._read(_signature(system))
        sets = self._disjoint(core, layers) if system.coordinates else self._shared(core, buffered)
        self.patch_dofs: dict[int, PatchDofs] = {}
        for patch, (own, shared, inside, fixed) in zip(layout.own, sets, strict=True):
            dofs = np.concatenate([own, shared])
            centre = self.points.take(dofs, axis=1).sum(axis=1) / max(len(dofs), 1)
            self.patch_dofs[patch] = PatchDofs(dofs, len(own), inside, fixed, centre)

    def _shared(self, core: sp.csr_matrix, buffered: sp.csr_matrix) -> Iterator[_Sets]:
        """Yield the dofs of each patch, where neighbouring patches share their common dofs.

        A patch has all dofs of its cells. The buffered patch solves for the dofs that no cell
        outside it touches.
        """
        # A node is inside a set of cells if the set has all the cells that touch it.
        bs, touching = self.block_size, np.zeros(self.size, dtype=np.int32)
        everywhere = self.halo.locate(linalg.unroll(core.indices, bs))
        np.add.at(touching, everywhere, np.repeat(core.data, bs))
        touching = self.halo.gather(self.halo.reduce(touching))

        def split(counts: sp.csr_matrix, row: int) -> tuple[Indices, Indices, Indices]:
            part = slice(*counts.indptr[row : row + 2])
            dofs = self.halo.locate(linalg.unroll(counts.indices[part], bs))
            inside = (touching.take(dofs).reshape(-1, bs) == counts.data[part, None]).ravel()
            fixed, dofs = self.fixed.take(dofs), dofs.astype(np.int32)
            return dofs[inside & ~fixed], dofs[~inside & ~fixed], dofs[fixed]

        for row in range(len(self.layout.own)):
            own, shared, fixed = split(core, row)
            yield own, shared, split(buffered, row)[0], fixed

    def _disjoint(self, core: sp.csr_matrix, layers: int) -> Iterator[_Sets]:
        """Yield the dofs of each patch, where a dof belongs to the lowest patch that touches it.

        The buffers grow along the links of the matrix. A buffer therefore gets whole cells,
        including the dofs on their boundary, which keeps a pressure from being determined only up
        to a constant. The buffer also wraps round periodic boundary conditions.
        """
        bs, own = self.block_size, np.array(self.layout.own, dtype=np.int32)
        dofs = self.halo.locate(linalg.unroll(core.indices, bs)).astype(np.int32)
        lowest = np.full(self.size, len(self.layout.ranks), dtype=np.int32)
        np.minimum.at(lowest, dofs, np.repeat(own, bs * np.diff(core.indptr)))
        lowest = self.halo.gather(self.halo.reduce(lowest, np.minimum))
        reached = np.full(self.size, -1, dtype=np.int32)
        for patch, touched in zip(own, np.split(dofs, bs * core.indptr[1:-1]), strict=False):
            rings = [mine := touched[lowest[touched] == patch]]
            for _ in range(layers):
                reached[rings[-1]] = patch
                linked = self.rows(rings[-1]).indices
                rings.append(linalg.distinct(linked[reached.take(linked) != patch]))
            inside, fixed = np.sort(np.concatenate(rings)).astype(np.int32), self.fixed[mine]
            yield mine[~fixed], mine[:0], inside[~self.fixed[inside]], mine[fixed]

    def _read(self, signature: Signature) -> None:
        A = self.system.A
        self.signature, self.symmetric, self.dtype = signature, signature.symmetric, signature.dtype
        if self._components is not None:  # row sums reveal waves only for Lagrange elements
            self.oscillates = False
        elif self._margin <= 0:
            excess = oscillation_margin(A, signature.diagonal)
            self.oscillates, self._margin = excess > 0, abs(excess)
        if self.comm.size > 1:
            A.setOption(PETSc.Mat.Option.SUBMAT_SINGLEIS, True)  # three times faster
            (A,) = A.createSubMatrices(linalg.index_set(self.halo.indices))
        self._rows = Rows(A, self.dtype)
        self.scale = self.diagonal = self.halo.gather(signature.diagonal)
        if self.system.row_scale is not None:
            self.scale = self.system.row_scale[self.components(np.arange(self.size))]

    def changed_rows(self, system: System) -> tuple[Signature, Mask]:
        """The signature of the matrix's present values, and the rows that changed. Collective."""
        old = self.signature
        new = _signature(system, old.probe)
        # Summing the same element matrices in another order must not count as a change. Such rows
        # keep their old product, so that many tiny changes still add up until they are noticed.
        same = np.abs(new.product - old.product) <= 1e-14 * new.diagonal
        np.copyto(new.product, old.product, where=same)
        return new, self.halo.gather(~same)

    def refreshed(self, signature: Signature) -> "Window":
        """A copy of the window with the matrix's current values and ``signature``. Collective."""
        window = copy.copy(self)
        changed = np.count_nonzero(signature.product != self.signature.product)
        window._margin -= reduce_number(self.comm, changed)
        window._read(signature)
        return window

    @property
    def owned(self) -> Indices:
        """The dofs that this rank owns."""
        return np.arange(self.halo.owned.start, self.halo.owned.stop)

    def rows(self, dofs: Indices, columns: Indices | None = None) -> sp.csr_matrix:
        """Rows of the matrix, stored zeros included, with columns in window numbering.

        If ``columns`` is given, these dofs are renumbered by their index in ``columns``, and any
        other column ``j`` gets the negative number ``~j``.
        """
        if columns is None:
            return self._rows.take(dofs)
        with self.numbering(columns) as position:
            return self._rows.take(dofs, position)

    def outermost(self, dofs: Indices) -> Mask:
        """Mark the ``dofs`` that are linked to a dof that is neither fixed nor in ``dofs``."""
        with self.numbering(dofs) as position:
            return self._rows.leaving(dofs, position, self.fixed)

    def stencils(self, dofs: Indices) -> tuple[Floats, Floats]:
        """A summary of each row that no translation or scaling changes, and the row's size."""
        return self._rows.summarise(dofs, self._places)

    def in_space(self, dofs: Indices) -> Floats:
        """The positions of some dofs, (dofs, 3)."""
        points = np.zeros((len(dofs), 3))
        points[:, : self.dim] = self.points.take(dofs, axis=1).T
        return points

    def components(self, dofs: Indices) -> Indices:
        """The component of each dof."""
        if self._components is not None:
            return self._components.take(dofs).astype(np.int64)
        if self.block_size == 1:
            return np.zeros(len(dofs), dtype=np.int64)
        return self.halo.indices[dofs] % self.block_size

    def _sort(self, dofs: Indices) -> tuple[Indices, Indices]:
        """The canonical order of some dofs, and their positions as whole numbers, (axes, dofs)."""
        size, points = len(dofs), self.points.take(dofs, axis=1).astype(float, copy=False)
        steps, order = np.empty(points.shape, np.int32), np.empty(size, np.int64)
        arrays = points, self.components(dofs), steps, np.empty(2 * size, np.uint64), order
        native.call("order_dofs", size, self.dim, *arrays)
        return order, steps

    def places(self, dofs: Indices) -> Indices:
        """For each of ``dofs``, the index of the first dof with the same point and component.

        Dofs on the two sides of a slit share a point, and their order depends on the partition.
        """
        table = np.vstack([self._sort(dofs)[1], self.components(dofs)])
        _, firsts, kinds = np.unique(table, return_index=True, return_inverse=True, axis=1)
        return firsts[kinds.ravel()]

    def canonical_order(self, dofs: Indices) -> Indices:
        """The permutation that sorts dofs by x, y, z and component, whatever the partition."""
        return self._sort(dofs)[0]

    def in_order(self, dofs: Indices) -> Indices:
        """The given dofs, sorted into canonical order."""
        return dofs.take(self.canonical_order(dofs)).astype(np.int32, copy=False)

    def unknowns(self, patch: int, buffered: int) -> Indices:
        """The dofs whose equations a patch solves, in canonical order.

        The result depends on the matrix's pattern only, and is cached.

        Args:
            patch: The number of the patch.
            buffered: Zero for no buffer, and one for the whole buffer. Each further increase by one
                removes the outermost layer of dofs.
        """
        if (patch, buffered) in self._unknowns:
            return self._unknowns[patch, buffered]
        sets = self.patch_dofs[patch]
        dofs = sets.buffered if buffered else sets.dofs[: sets.num_own]
        for _ in range(1, buffered):
            dofs = dofs[~self.outermost(dofs) | np.isin(dofs, sets.dofs[: sets.num_own])]
        return self._unknowns.setdefault(
            (patch, buffered), self.in_order(dofs[~self.exposed[dofs]])
        )

    @contextmanager
    def numbering(self, dofs: Indices) -> Iterator[Indices]:
        """Provide a table from window numbering to the index in ``dofs``, with -1 elsewhere.

        The table is valid only inside the ``with`` block.
        """
        dofs = dofs.astype(np.intp, copy=False)  # NumPy indexes far more slowly with other types
        self._positions[dofs] = np.arange(len(dofs), dtype=np.int32)
        try:
            yield self._positions
        finally:
            self._positions[dofs] = -1

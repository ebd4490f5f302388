"""The dofs and the matrix of one buffered patch. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._backend import linalg, native
from .._backend.types import Floats, Indices, Mask
from .system import Boundary
from .waves import Waves, find_waves
from .window import Window


@dataclass(frozen=True, eq=False)
class Skin:
    """The dofs of a patch that interface conditions involve.

    Attributes:
        positions: The indices of the skin's dofs in ``Patch.dofs``, ascending. The skin includes
            all dofs that are shared with other patches.
        numbers: The global numbers of the skin's dofs.
        interface: Marks the dofs whose equation the patch cannot satisfy alone.
        strength: How stiff this patch is at each dof. At a shared dof, this is the patch's
            contribution to the diagonal, up to a factor that is common to all patches there.
    """

    positions: Indices
    numbers: Indices
    interface: Mask
    strength: Floats


@dataclass(frozen=True, eq=False)
class Patch:
    """The dofs of a patch, in window numbering. Equal patches list them in matching orders.

    Attributes:
        number: The patch's number in the mesh.
        dofs: The patch's dofs, with the shared dofs last. Local solutions are stored on these dofs.
        num_own: The number of dofs that no other patch shares.
        unknowns: The dofs whose equations are solved, in canonical order.
        restriction: The index of each of ``dofs`` in the list of the unknowns followed by the dofs
            of the buffer's boundary.
        inlet_rows: The indices of the unknowns whose rows physical boundary data enters.
        skin: The dofs near the interface.
        buffered: How much of the buffer is used, as in ``Window.unknowns``. A patch without a
            buffer gets the full basis.
    """

    number: int
    dofs: Indices
    num_own: int
    unknowns: Indices
    restriction: Indices
    inlet_rows: Indices
    skin: Skin
    buffered: int

    @cached_property
    def lowest(self) -> int:
        """The lowest number among the patch's dofs."""
        return int(self.dofs.min(initial=2**31 - 1))

    @cached_property
    def ascending(self) -> tuple[Indices, Indices]:
        """The permutation that sorts the unshared dofs, and ``dofs`` after this permutation."""
        order = np.argsort(self.dofs[: self.num_own]).astype(np.int32)
        return order, np.append(self.dofs[order], self.dofs[self.num_own :])

    def on_skin(self, values: Floats) -> Floats:
        """Restrict a block of functions on the patch to the skin."""
        return values.take(self.skin.positions, axis=1)

    def load_rows(self, at_inlets: bool) -> tuple[Indices, Indices]:
        """Select the unknowns that are inlets, or else the unknowns that are not inlets.

        Returns:
            Two arrays. The first has the indices of the selected unknowns, and starts with the
            unknowns that lie inside the patch's interface. The second has the indices in ``dofs``
            of these leading unknowns.
        """
        chosen = np.full(len(self.unknowns) + 1, not at_inlets)
        chosen[self.inlet_rows], chosen[-1] = at_inlets, False
        rows = np.minimum(self.restriction, len(self.unknowns))
        inside = chosen[rows]
        inside[self.skin.positions[self.skin.interface]] = False
        chosen[rows[inside]] = False
        return np.append(rows[inside], np.flatnonzero(chosen)), np.flatnonzero(inside)


def _rows_of(matrix: sp.csr_matrix, entries: Indices) -> Indices:
    return np.searchsorted(matrix.indptr, entries, side="right") - 1


def _find_skin(window: Window, dofs: Indices, num_own: int) -> Skin:
    interface = window.outermost(dofs) | window.exposed.take(dofs)
    interface[num_own:] = True
    rows = window.rows(dofs[interface], dofs)
    among = rows.indices >= 0
    owners = np.repeat(np.flatnonzero(interface), np.diff(rows.indptr))[among]
    columns, sizes = rows.indices[among], np.abs(rows.data[among])
    positions = linalg.distinct(columns)
    links = np.bincount(owners, sizes * ~interface.take(columns), len(dofs))[positions]
    scale = window.scale[dofs[positions]]
    # The small added term gives a nonzero weight to corners that the matrix does not link to the
    # patch's interior.
    strength = np.where(positions >= num_own, links + 1e-8 * scale, scale)
    return Skin(positions, window.halo.indices[dofs[positions]], interface[positions], strength)


class LocalProblem:
    """The fine equations on a buffered patch, with data on the dofs around it.

    Attributes:
        unknowns: The dofs whose equations are solved, in canonical order.
        inlet_rows: The indices of the unknowns whose rows physical boundary data enters.
        boundary: The dofs that carry data, in canonical order.
        matrix: The rows of the unknowns. Its columns are the unknowns, then the boundary dofs, and
            last a single column of zeros that stands for all fixed dofs.
    """

    def __init__(self, window: Window, number: int, buffered: int) -> None:
        """Copy the rows of patch ``number`` from the window."""
        self.window, self.number, self.buffered = window, number, buffered
        self.unknowns = unknowns = window.unknowns(number, buffered)
        size, dofs = len(unknowns), window.patch_dofs[number].dofs
        with window.numbering(unknowns) as position:
            unsolved = dofs[position.take(dofs) < 0]
        rows = window.rows(unknowns, unknowns)
        outside = np.flatnonzero(rows.indices < 0)
        fixed = window.fixed[~rows.indices[outside]]
        to_fixed, self._edges = outside[fixed], outside[~fixed]
        neighbours = ~rows.indices[self._edges]
        self.boundary = window.in_order(linalg.distinct(np.append(neighbours, unsolved)))
        with window.numbering(self.boundary) as position:
            rows.indices[self._edges] = size + position[neighbours]
        rows.indices[to_fixed], rows.data[to_fixed] = size + len(self.boundary), 0
        shape = (size, size + len(self.boundary) + 1)
        self.matrix = sp.csr_matrix((rows.data, rows.indices, rows.indptr), shape)
        is_inlet = window.inlets.take(unknowns)
        is_inlet[_rows_of(rows, to_fixed)] = True
        self.inlet_rows = np.flatnonzero(is_inlet).astype(np.int32)

    @cached_property
    def columns(self) -> Indices:
        """The dofs of the matrix's columns: the unknowns, followed by the boundary dofs."""
        return np.append(self.unknowns, self.boundary)

    @cached_property
    def points(self) -> Floats:
        """The positions of the dofs in ``columns``, with shape (axes, columns)."""
        return self.window.points.take(self.columns, axis=1)

    @cached_property
    def patch(self) -> Patch:
        """The patch's dofs in canonical order, with the role of each dof."""
        window, sets = self.window, self.window.patch_dofs[self.number]
        dofs = np.concatenate([window.in_order(d) for d in np.split(sets.dofs, [sets.num_own])])
        with window.numbering(self.columns) as position:
            roles = self.unknowns, position.take(dofs), self.inlet_rows
        skin = _find_skin(window, dofs, sets.num_own)
        return Patch(self.number, dofs, sets.num_own, *roles, skin, self.buffered)

    def patch_like(self, twin: Patch, scale: float) -> Patch | None:
        """The patch with its dofs in the order of ``twin``, or ``None`` if their roles differ.

        The matrix of this problem must be ``scale`` times the matrix of ``twin``.
        """
        window, sets = self.window, self.window.patch_dofs[self.number]
        dofs = self.columns.take(twin.restriction)
        with window.numbering(dofs) as position:
            own, shared = np.split(position.take(sets.dofs), [sets.num_own])
        same_sizes = (twin.num_own, len(dofs)) == (sets.num_own, len(sets.dofs))
        if not same_sizes or (own < 0).any() or (shared < twin.num_own).any():
            return None
        # The comparison of the matrices has covered the rows of the skin.
        if (twin.restriction < len(self.unknowns)).all():
            factor = scale if window.system.row_scale is None else 1
            numbers = window.halo.indices[dofs[twin.skin.positions]]
            skin = replace(twin.skin, numbers=numbers, strength=factor * twin.skin.strength)
        else:
            skin = _find_skin(window, dofs, twin.num_own)
        if not np.array_equal(skin.positions, twin.skin.positions):
            return None
        return replace(twin, number=self.number, dofs=dofs, unknowns=self.unknowns, skin=skin)

    @cached_property
    def edge(self) -> tuple[Indices, sp.csr_matrix]:
        """The rows that have entries in the boundary's columns, and the matrix of these entries."""
        matrix, size = self.matrix, len(self.unknowns)
        rows, counts = np.unique(_rows_of(matrix, self._edges), return_counts=True)
        entries = matrix.data[self._edges], matrix.indices[self._edges] - size
        shape = (len(rows), len(self.boundary))
        return rows, sp.csr_matrix((*entries, np.append(0, np.cumsum(counts))), shape)

    @cached_property
    def waves(self) -> Waves:
        """The wave number on this patch and related measures, or zeros if there are no waves."""
        window = self.window
        if not (window.oscillates and len(self.boundary)):
            return Waves()
        inner = np.delete(np.arange(len(self.unknowns)), self.inlet_rows)
        return find_waves(self.matrix, self.points, inner, window.layout.dim)

    @property
    def num_waves(self) -> int:
        """Estimate how many independent waves pass through the patch, without its buffer.

        The patch is treated as a ball whose points have the same variance as the patch's dofs.
        """
        window, dim = self.window, self.window.layout.dim
        points = window.points.take(window.patch_dofs[self.number].dofs, axis=1)
        if not (self.waves.number and points.size):
            return 0
        phase = self.waves.number * np.sqrt(points.var(axis=1).sum() * (dim + 2) / dim)
        return window.block_size * int([0, 2 * phase, phase**2][dim - 1])

    def plane_waves(self, count: int, rng: np.random.Generator) -> Floats:
        """Random sums of plane waves on the boundary, drawn separately for each component."""
        points = self.points[:, len(self.unknowns) :]
        components = self.window.components(self.boundary)
        data = np.empty((count, len(self.boundary)))
        for part in (components == i for i in np.unique(components)):
            directions = rng.standard_normal((2 * count, len(points)))
            directions *= self.waves.number / np.linalg.norm(directions, axis=1, keepdims=True)
            phases = directions @ (points[:, part] - points[:, part].mean(axis=1, keepdims=True))
            waves = np.vstack([np.cos(phases), np.sin(phases)])
            data[:, part] = rng.standard_normal((count, 4 * count)) @ waves
        return data

    def describe_boundary(self) -> Boundary:
        """The positions, components and graph of the boundary dofs, which a sampler needs."""
        window = self.window
        return Boundary(
            window.in_space(self.boundary), window.components(self.boundary), self._boundary_graph
        )

    def _boundary_graph(self) -> sp.csr_matrix:
        window, (rows, edge), size = self.window, self.edge, len(self.boundary)
        own, counts = window.rows(self.boundary, self.boundary), np.diff(edge.indptr).astype(int)
        # Two boundary dofs also count as linked if the matrix links both to the same unknown.
        through = abs(edge.data) / np.repeat(window.scale[self.unknowns[rows]] ** 0.5, counts)
        given = *linalg.pattern(own), abs(own.data), *linalg.pattern(edge), through
        capacity = min(size + 2 * own.nnz + counts @ counts, size**2)
        work = (
            window.components(self.boundary),
            np.empty(3 * size + 2 * (own.nnz + edge.nnz), np.int32),
        )
        graph = np.empty(capacity), np.empty(capacity, np.int32), np.empty(size + 1, np.int32)
        native.call("link_boundary", size, len(rows), *given, *work, *graph[::-1])
        return sp.csr_matrix(graph, (size, size))

"""One buffered patch: its dofs and its matrix. Never collective."""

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
        positions: Where they stand among the patch's dofs, ascending. All shared dofs are there.
        numbers: Their global numbers.
        interface: Which have a row that the patch cannot satisfy alone.
        strength: How stiff this patch is at each. Where patches share a dof, it is the patch's
            part of the diagonal up to a common factor.
    """

    positions: Indices
    numbers: Indices
    interface: Mask
    strength: Floats


@dataclass(frozen=True, eq=False)
class Patch:
    """Where a patch lies in the window. Equal patches list their dofs in matching orders.

    Attributes:
        number: The patch's number in the mesh.
        dofs: Its dofs, the shared ones last. Local solutions are given on these.
        num_own: How many of them are not shared.
        unknowns: The dofs whose equations are solved, in canonical order.
        restriction: Where each of ``dofs`` stands among the unknowns, or among the dofs of the
            boundary after them.
        inlet_rows: Which unknowns have rows that physical boundary data enters.
        skin: The dofs near the interface.
        buffered: As in ``Window.unknowns``. Without a buffer, the patch gets the full basis.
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
        """The lowest of its dofs."""
        return int(self.dofs.min(initial=2**31 - 1))

    @cached_property
    def ascending(self) -> tuple[Indices, Indices]:
        """The order that sorts the own dofs, and ``dofs`` with those sorted."""
        order = np.argsort(self.dofs[: self.num_own]).astype(np.int32)
        return order, np.append(self.dofs[order], self.dofs[self.num_own :])

    def on_skin(self, values: Floats) -> Floats:
        """The values on the skin of a block of functions on the patch."""
        return values.take(self.skin.positions, axis=1)

    def load_rows(self, at_inlets: bool) -> tuple[Indices, Indices]:
        """The unknowns that are inlets, or those that are not.

        Returns:
            They, led by those inside the patch's interface; and where those stand in ``dofs``.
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
    # The floor gives a say to corners that the matrix does not link to the patch's interior.
    strength = np.where(positions >= num_own, links + 1e-8 * scale, scale)
    return Skin(positions, window.halo.indices[dofs[positions]], interface[positions], strength)


class LocalProblem:
    """The fine equations on a buffered patch, with data on the dofs around it.

    Attributes:
        unknowns: The dofs whose equations are solved, in canonical order.
        inlet_rows: Which of them have rows that physical boundary data enters.
        boundary: The dofs that carry data, in canonical order.
        matrix: The rows of the unknowns. The columns are the unknowns, then the boundary, and then
            one of zeros for all fixed dofs.
    """

    def __init__(self, window: Window, number: int, buffered: int) -> None:
        """Fetch the rows."""
        self.window, self.number, self.buffered = window, number, buffered
        self.unknowns = unknowns = window.unknowns(number, buffered)
        size, dofs = len(unknowns), window.patch_dofs[number].dofs
        with window.numbering(unknowns) as position:
            unsolved = dofs[position.take(dofs) < 0]
        rows = window.rows(unknowns, unknowns)
        outside = np.flatnonzero(rows.indices < 0)
        fixed = window.fixed[~rows.indices[outside]]
        walls, self._edges = outside[fixed], outside[~fixed]
        beyond = ~rows.indices[self._edges]
        self.boundary = window.in_order(linalg.distinct(np.append(beyond, unsolved)))
        with window.numbering(self.boundary) as position:
            rows.indices[self._edges] = size + position[beyond]
        rows.indices[walls], rows.data[walls] = size + len(self.boundary), 0
        shape = (size, size + len(self.boundary) + 1)
        self.matrix = sp.csr_matrix((rows.data, rows.indices, rows.indptr), shape)
        is_inlet = window.inlets.take(unknowns)
        is_inlet[_rows_of(rows, walls)] = True
        self.inlet_rows = np.flatnonzero(is_inlet).astype(np.int32)

    @cached_property
    def columns(self) -> Indices:
        """The unknowns, and then the boundary."""
        return np.append(self.unknowns, self.boundary)

    @cached_property
    def points(self) -> Floats:
        """Their positions, (axes, columns)."""
        return self.window.points.take(self.columns, axis=1)

    @cached_property
    def patch(self) -> Patch:
        """Its dofs in order, with their roles."""
        window, sets = self.window, self.window.patch_dofs[self.number]
        dofs = np.concatenate([window.in_order(d) for d in np.split(sets.dofs, [sets.num_own])])
        with window.numbering(self.columns) as position:
            roles = self.unknowns, position.take(dofs), self.inlet_rows
        skin = _find_skin(window, dofs, sets.num_own)
        return Patch(self.number, dofs, sets.num_own, *roles, skin, self.buffered)

    def patch_like(self, twin: Patch, scale: float) -> Patch | None:
        """Its dofs in the order of a patch whose matrix it repeats, if they have the same roles."""
        window, sets = self.window, self.window.patch_dofs[self.number]
        dofs = self.columns.take(twin.restriction)
        with window.numbering(dofs) as position:
            own, shared = np.split(position.take(sets.dofs), [sets.num_own])
        same_sizes = (twin.num_own, len(dofs)) == (sets.num_own, len(sets.dofs))
        if not same_sizes or (own < 0).any() or (shared < twin.num_own).any():
            return None
        if (twin.restriction < len(self.unknowns)).all():  # the match covers the skin's rows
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
        """The rows that the boundary enters, and their columns for it."""
        matrix, size = self.matrix, len(self.unknowns)
        rows, counts = np.unique(_rows_of(matrix, self._edges), return_counts=True)
        entries = matrix.data[self._edges], matrix.indices[self._edges] - size
        shape = (len(rows), len(self.boundary))
        return rows, sp.csr_matrix((*entries, np.append(0, np.cumsum(counts))), shape)

    @cached_property
    def waves(self) -> Waves:
        """How its solutions oscillate."""
        window = self.window
        if not (window.oscillates and len(self.boundary)):
            return Waves()
        inner = np.delete(np.arange(len(self.unknowns)), self.inlet_rows)
        return find_waves(self.matrix, self.points, inner, window.layout.dim)

    @property
    def num_waves(self) -> int:
        """How many waves pass through the patch itself, as through the ball of equal spread."""
        window, dim = self.window, self.window.layout.dim
        points = window.points.take(window.patch_dofs[self.number].dofs, axis=1)
        if not (self.waves.number and points.size):
            return 0
        phase = self.waves.number * np.sqrt(points.var(axis=1).sum() * (dim + 2) / dim)
        return window.block_size * int([0, 2 * phase, phase**2][dim - 1])

    def plane_waves(self, count: int, rng: np.random.Generator) -> Floats:
        """Random sums of them on the boundary, with each component on its own."""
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
        """What a sampler needs to know of the boundary."""
        window = self.window
        return Boundary(
            window.in_space(self.boundary), window.components(self.boundary), self._boundary_graph
        )

    def _boundary_graph(self) -> sp.csr_matrix:
        window, (rows, edge), size = self.window, self.edge, len(self.boundary)
        own, counts = window.rows(self.boundary, self.boundary), np.diff(edge.indptr).astype(int)
        # Links through one unknown connect boundary dofs that the matrix does not link directly.
        through = abs(edge.data) / np.repeat(window.scale[self.unknowns[rows]] ** 0.5, counts)
        given = *linalg.pattern(own), abs(own.data), *linalg.pattern(edge), through
        most = min(size + 2 * own.nnz + counts @ counts, size**2)
        work = (
            window.components(self.boundary),
            np.empty(3 * size + 2 * (own.nnz + edge.nnz), np.int32),
        )
        graph = np.empty(most), np.empty(most, np.int32), np.empty(size + 1, np.int32)
        native.call("link_boundary", size, len(rows), *given, *work, *graph[::-1])
        return sp.csr_matrix(graph, (size, size))

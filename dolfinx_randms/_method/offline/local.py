"""One buffered patch: its factorisation, its extensions and its particular solutions."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._backend.factor import Factor
from ..._backend.types import Floats, Indices, Mask
from ..._layout.system import Boundary
from ..._layout.window import Window
from .response import Particular, Response, sort_into_bands

# With more inlets than this, a stored response costs more than the solves that it saves.
_MAX_RESPONSES = 256


@dataclass(frozen=True)
class Skin:
    """The dofs of a patch that interface conditions involve.

    Attributes:
        positions: Where they stand among the patch's dofs.
        numbers: Their global numbers.
        interface: Which have a row that the patch cannot satisfy alone.
        strength: How stiff this patch is at each. Where patches share a dof, it is the patch's
            part of the diagonal up to a common factor.
    """

    positions: Indices
    numbers: Indices
    interface: Mask
    strength: Floats


def _find_skin(window: Window, dofs: Indices, num_own: int) -> Skin:
    rows = window.rows(dofs)
    with window.numbering(dofs) as position:
        columns = position[rows.indices]
    row_of = np.repeat(np.arange(len(dofs)), np.diff(rows.indptr))
    shared = np.arange(len(dofs)) >= num_own
    interface = shared | window.exposed[dofs]
    interface[row_of[(columns < 0) & ~window.fixed[rows.indices]]] = True

    entries = np.flatnonzero(interface[row_of] & (columns >= 0))
    positions = np.unique(columns[entries])
    inward = entries[~interface[columns[entries]]]
    links = np.bincount(row_of[inward], np.abs(rows.data[inward]), len(dofs))
    # The floor gives a say to corners that the matrix does not link to the patch's interior.
    strength = np.where(shared, links + 1e-8 * window.scale[dofs], window.scale[dofs])
    numbers = window.halo.indices[dofs[positions]]
    return Skin(positions, numbers, interface[positions], strength[positions])


class LocalProblem:
    """The fine equations on a buffered patch, with data on the dofs around it. Never collective.

    Solutions are returned on the patch alone, in the order of ``dofs``. The factorisation is made
    on first use and again after :meth:`release`.

    Attributes:
        dofs: The patch's dofs, the shared ones last. In window numbering, like the next three.
        unknowns: The dofs whose equations are solved.
        boundary: The dofs that carry data, in canonical order.
        inlets: The unknowns whose rows physical boundary data enters.
        num_own: How many of ``dofs`` are not shared.
        buffered: Whether the buffer is used. Without it, the patch gets the full basis.
        keep: Whether the factorisation outlasts :meth:`release`.
    """

    def __init__(self, window: Window, patch: int, buffered: bool) -> None:
        sets = window.patch_dofs[patch]
        self.window, self.patch, self.dofs = window, patch, sets.dofs
        self.num_own = sets.num_own
        unknowns = sets.buffered if buffered else sets.dofs[: sets.num_own]
        self.unknowns = unknowns[~window.exposed[unknowns]]
        self.buffered, self.keep = buffered, False
        self._factor: Factor | None = None
        self._response: Response | None = None

        rows = window.rows(self.unknowns)
        with window.numbering(self.unknowns) as position:
            outside = np.flatnonzero(position[rows.indices] < 0)
            unsolved = self.dofs[position[self.dofs] < 0]
        row_of = np.searchsorted(rows.indptr, outside, side="right") - 1
        fixed = window.fixed[rows.indices[outside]]
        is_inlet = window.inlets[self.unknowns]
        is_inlet[row_of[fixed]] = True
        self._inlet_rows = np.flatnonzero(is_inlet)
        self.inlets = self.unknowns[is_inlet]
        self._bands = [slice(0, self.num_own)]
        if 0 < len(self.inlets) <= _MAX_RESPONSES:
            own, shared = np.split(self.dofs, [self.num_own])
            order, self._bands = sort_into_bands(
                window.points[:, own].T, window.points[:, self.inlets].T
            )
            self.dofs = np.concatenate([own[order], shared])
        self.skin = _find_skin(window, self.dofs, self.num_own)

        outside, row_of = outside[~fixed], row_of[~fixed]
        boundary = np.union1d(rows.indices[outside], unsolved)
        self.boundary = boundary[window.canonical_order(boundary)]
        self._edge_rows, row_of = np.unique(row_of, return_inverse=True)
        with window.numbering(np.concatenate([self.unknowns, self.boundary])) as position:
            self._restriction = position[self.dofs]
            columns = position[rows.indices[outside]] - len(self.unknowns)
        shape = (len(self._edge_rows), len(boundary))
        self._edge = sp.csr_matrix((rows.data[outside], (row_of, columns)), shape)
        self._rows: sp.csr_matrix | None = rows

    def describe_boundary(self) -> Boundary:
        """What a sampler needs to know of the boundary."""
        window = self.window
        direct = abs(window.square(window.rows(self.boundary), self.boundary))
        # Links through one unknown connect boundary dofs that the matrix does not link directly.
        edge = abs(self._edge)
        edge.data /= (
            np.repeat(window.scale[self.unknowns[self._edge_rows]], np.diff(edge.indptr)) ** 0.5
        )
        graph = (direct + direct.T) / 2 + edge.T @ edge
        return Boundary(window.points[:, self.boundary].T, window.components(self.boundary), graph)

    def _solve(
        self, rhs: Floats, loaded: Indices | None = None, data: Floats | None = None
    ) -> Floats:
        size = len(self.unknowns)
        if not size:
            return (
                np.zeros((len(rhs), len(self.dofs))) if data is None else data[:, self._restriction]
            )
        if self._factor is None:
            rows = self.window.rows(self.unknowns) if self._rows is None else self._rows
            self._rows = None
            matrix = self.window.square(rows, self.unknowns)
            spare, self.window.spare = self.window.spare, None
            try:
                self._factor = Factor(matrix, self.window.symmetric, spare)
            except np.linalg.LinAlgError:
                where = np.round(self.window.points[:, self.dofs].mean(axis=1), 12).tolist()
                raise ValueError(
                    f"The operator is singular on patch {self.patch}, near {where}. Look for a "
                    "coefficient that vanishes there, or a part that no boundary condition holds."
                ) from None
        values = np.take(self._factor.solve(rhs, loaded), self._restriction, axis=1, mode="clip")
        given = np.flatnonzero(self._restriction >= size)
        values[:, given] = 0 if data is None else data[:, self._restriction[given] - size]
        return values

    def extend(self, data: Floats) -> Floats:
        """Solve the homogeneous equations for a block of data on the boundary."""
        return self._solve(-(self._edge @ data.T).T, self._edge_rows, data)

    def particular(self, b: Floats, loaded: Mask | None, recurring: bool) -> Particular | None:
        """Solve with zero data on the boundary, or return ``None`` if the solution is zero.

        Args:
            b: A block of right-hand sides in window numbering.
            loaded: Where any of them is not zero. ``None`` promises that only inlets are.
            recurring: Whether data of this kind will come again. If so, keep what serves it: the
                response to each inlet, or else the factorisation.
        """
        in_bulk = False
        if loaded is not None:
            rows = loaded[self.unknowns]
            rows[self._inlet_rows] = False
            in_bulk = bool(rows.any())
        data = b[:, self.inlets]
        if not in_bulk and not data.any():
            return None
        if in_bulk or len(self.inlets) > _MAX_RESPONSES:
            self.keep |= recurring
            values = (
                self._solve(b[:, self.unknowns]) if in_bulk else self._solve(data, self._inlet_rows)
            )
            own = slice(0, self.num_own)
            return Particular(values[:, self.skin.positions], [(own, values[:, own], None)])
        if self._response is None:
            solutions = self._solve(np.eye(len(self.inlets)), self._inlet_rows)
            self._response = Response(solutions, self.skin.positions, self._bands)
        return self._response(data)

    def release(self) -> None:
        """Free the factorisation, unless it is to be kept."""
        self._rows = None
        if not self.keep and self._factor is not None:
            self.window.spare, self._factor = self._factor, None

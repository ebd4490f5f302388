"""The conditions that make local solutions one global solution, as sparse rows.

Let ``u_m`` solve the equations inside patch ``m``, and let ``u`` be their average, weighted by
stiffness at shared dofs. Then ``u`` is the fine solution if

* fluxes balance: ``A u = b`` in every row that no patch can satisfy alone, and
* values agree: ``u - u_m = 0`` at every shared dof of every patch.

Discontinuous elements share no dofs, and their flux rows tie the values too.

The conditions act on "skin vectors", which hold the values on the skins, one patch after another.
One value of such a vector is an "entry". A rank's view of it covers its patches' neighbours too.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.parallel import exchange, sum_before
from ..._backend.products import Sparse
from ..._backend.types import Floats, Indices
from ..._layout.local import Skin
from ..._layout.patches import incidence
from ..._layout.window import Window

T = TypeVar("T")


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype), *arrays])


def _row_numbers(matrix: sp.csr_matrix) -> Indices:
    """The row of each stored value."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class _Pattern:
    """The places of a sparse matrix's values, given as lists of rows and of columns."""

    def __init__(self, rows: list[Indices], columns: list[Indices], shape: tuple[int, int]) -> None:
        places = (_joined(rows, np.int32), _joined(columns, np.int32))
        self._order = sp.csc_matrix((np.arange(len(places[0]), dtype=np.int32), places), shape)

    def fill(self, *values: Floats) -> sp.csc_matrix:
        """The matrix with values listed as the places were."""
        order = self._order
        data = np.concatenate(values).take(order.data)
        return sp.csc_matrix((data, order.indices, order.indptr), order.shape)


class Links:
    """Where this rank's conditions lie, whatever the matrix's values. Stored zeros count as links.

    A dof's conditions live with the lowest patch that has the dof, its host. The flux rows come
    first, then the value rows.

    Attributes:
        halo: The view of skin vectors.
        slices: The entries of each patch in that view.
        own: The entries of each of this rank's patches in an owned skin vector.
        entry_dofs: The dof of each entry. Those beyond the window get the window's size.
        flux_dofs: The dof of each flux row.
        value_entries: The entry of each value row.
        hosts: The host of each flux row.
        partners: For a flux row that involves just two patches, the other one. Else -1.
        neighbours: For each patch, those that have a row of this rank's in common with it.
    """

    def __init__(self, window: Window, skins: Mapping[int, Skin]) -> None:
        """Find the conditions from the skins of this rank's patches. Collective."""
        self.comm, self._readers = window.comm, window.layout.readers
        known = self._number_entries(skins)
        sizes = [len(skin.numbers) for skin in known.values()]
        self._patch = np.repeat(np.array(list(known), dtype=np.int64), sizes)
        numbers = _joined([skin.numbers for skin in known.values()], np.int64)
        self._interior = ~_joined([skin.interface for skin in known.values()], bool)
        self.entry_dofs = window.halo.locate(numbers).copy()
        beyond = np.append(window.halo.indices, -1)[self.entry_dofs] != numbers
        self.entry_dofs[beyond] = window.size
        self._holders = incidence(self.entry_dofs[:, None], window.size + 1).T.tocsr()
        self._choose_rows(window)
        self._place_conditions(window)
        self._place_tests(window)

    def share(self, items: Mapping[int, T]) -> dict[int, T]:
        """Send what belongs to each patch to the ranks of its neighbours too. Collective."""
        outgoing: dict[int, dict[int, T]] = {}
        for patch, item in items.items():
            for rank in self._readers[patch]:
                outgoing.setdefault(rank, {})[patch] = item
        arrived = exchange(self.comm, outgoing)
        return {patch: item for part in arrived.values() for patch, item in part.items()}

    def _number_entries(self, skins: Mapping[int, Skin]) -> dict[int, Skin]:
        """Number the entries by rank, then patch. Returns the skins in the view, in its order."""
        ends = np.cumsum([0, *(len(skin.numbers) for skin in skins.values())]).tolist()
        self.own = {patch: slice(*ends[i : i + 2]) for i, patch in enumerate(skins)}
        first = sum_before(self.comm, ends[-1])
        shared = self.share({p: (first + self.own[p].start, skin) for p, skin in skins.items()})
        starts = np.array([start for start, _ in shared.values()], dtype=np.int64)
        sizes = np.array([len(skin.numbers) for _, skin in shared.values()], dtype=np.int64)
        self.halo = Halo(self.comm, ends[-1], spans(starts, sizes))
        cuts = np.cumsum([0, *sizes]).tolist()
        self.slices = {patch: slice(*cuts[i : i + 2]) for i, patch in enumerate(shared)}
        return {patch: skin for patch, (_, skin) in shared.items()}

    def _holders_of(self, dofs: Indices) -> tuple[Indices, Indices]:
        """All pairs of (a position in ``dofs``, an entry that holds the dof there)."""
        starts = self._holders.indptr[dofs]
        counts = self._holders.indptr[dofs + 1] - starts
        return np.repeat(np.arange(len(dofs)), counts), self._holders.indices[spans(starts, counts)]

    def _choose_rows(self, window: Window) -> None:
        """A flux row for each interface dof hosted here, and a value row for each sharer."""
        order = np.lexsort((self._patch, self.entry_dofs))
        dofs, first, count = np.unique(
            self.entry_dofs[order], return_index=True, return_counts=True
        )
        lowest = order[first]
        hosted = (dofs < window.size) & ~self._interior[lowest]
        hosted &= window.layout.ranks[self._patch[lowest]] == self.comm.rank
        self.flux_dofs, self.hosts = dofs[hosted], self._patch[lowest[hosted]]
        self.value_entries = self._holders_of(dofs[hosted & (count > 1)])[1]
        self.shape = (len(self.flux_dofs) + len(self.value_entries), len(self.entry_dofs))

    def _place_conditions(self, window: Window) -> None:
        """A row reads all entries that hold its dofs: its matrix row's, or its own one."""
        rows = window.rows(self.flux_dofs)
        self._flux_values, self._flux_entries = self._holders_of(rows.indices)
        flux_rows = _row_numbers(rows)[self._flux_values]
        value_rows, self._averaged = self._holders_of(self.entry_dofs[self.value_entries])
        self._is_own_value = self._averaged == self.value_entries[value_rows]
        self._conditions = _Pattern(
            [flux_rows, len(self.flux_dofs) + value_rows],
            [self._flux_entries, self._averaged],
            self.shape,
        )
        self._find_neighbours(flux_rows, self._patch[self._flux_entries], len(window.layout.ranks))

    def _find_neighbours(self, rows: Indices, patches: Indices, num_patches: int) -> None:
        """Take the pairs of (a flux row, a patch that it reads). Value rows read no others."""
        shape = (len(self.flux_dofs), num_patches)
        involved = sp.csr_matrix((np.ones(len(rows), dtype=bool), (rows, patches)), shape)
        others = involved.astype(np.int64) @ np.arange(num_patches) - self.hosts
        self.partners = np.where(np.diff(involved.indptr) == 2, others, -1)
        self.neighbours: dict[int, list[int]] = {}
        for one, other in sorted(np.column_stack((involved.T @ involved).nonzero()).tolist()):
            self.neighbours.setdefault(one, []).append(other)

    def _place_tests(self, window: Window) -> None:
        """A flux row is tested at its dof, and a value row at the interior dofs next to it."""
        flux_rows, self._tested = self._holders_of(self.flux_dofs)
        wanted = self._interior & (self.entry_dofs < window.size) & bool(len(self.value_entries))
        self._inner = np.flatnonzero(wanted)
        rows = window.rows(self.entry_dofs[self._inner])
        values, entries = self._holders_of(rows.indices)
        inner = self._inner[_row_numbers(rows)[values]]
        row_of_entry = np.full(self.shape[1], -1)
        row_of_entry[self.value_entries] = np.arange(len(self.flux_dofs), self.shape[0])
        keep = (self._patch[entries] == self._patch[inner]) & (row_of_entry[entries] >= 0)
        self._inner_values = values[keep]
        self._tests = _Pattern(
            [flux_rows, row_of_entry[entries[keep]]], [self._tested, inner[keep]], self.shape
        )

    def conditions(self, window: Window, shares: Floats) -> sp.csc_matrix:
        """The conditions, given the weight of each entry in the average."""
        fluxes = window.rows(self.flux_dofs).data[self._flux_values] * shares[self._flux_entries]
        return self._conditions.fill(fluxes, shares[self._averaged] - self._is_own_value)

    def tests(self, window: Window, shares: Floats) -> sp.csc_matrix:
        """The matrix ``Y`` with ``v . A u = (Y v) . (conditions u)`` for homogeneous solutions.

        A gap ``u - u_m`` leaves a residual in the interior rows next to it, which ``v`` tests.
        """
        links = window.rows(self.entry_dofs[self._inner]).data[self._inner_values]
        return self._tests.fill(shares[self._tested], links)


class Interface:
    """This rank's conditions for one matrix. Every method is collective.

    Attributes:
        conditions: Their matrix, (rows, entries).
        tests: The matrix that tests them, of the same shape.
        shares: The weight of each entry in the average.
    """

    def __init__(self, window: Window, links: Links, skins: Mapping[int, Skin]) -> None:
        self.window, self.links, self.comm = window, links, window.comm
        strength = links.halo.gather(_joined([skin.strength for skin in skins.values()], float))
        self.shares = strength / np.bincount(links.entry_dofs, strength)[links.entry_dofs]
        self.conditions = links.conditions(window, self.shares)
        self.tests = links.tests(window, self.shares)
        self._forward = Sparse(-self.conditions, window.dtype)

    def defects(self, skins: Floats) -> Floats:
        """What owned skin vectors leave of the conditions with ``b = 0``, (count, rows)."""
        return self._forward(self.links.halo.gather(skins))

    @cached_property
    def _testing(self) -> Sparse:
        return Sparse(self.tests.T.tocsc(), self.window.dtype)

    def test(self, defects: Floats) -> Floats:
        """The owned skin vectors whose products with a function test ``defects`` with it."""
        return self.links.halo.reduce(self._testing(defects))

    def weights(self, skins: Floats) -> Floats:
        """The transpose of :meth:`test`: what tests each condition, for functions on the skins."""
        return np.asarray(self.tests @ self.links.halo.gather(skins).T).T

    def pull_back(self, weights: Floats) -> Floats:
        """The transpose of :meth:`defects`: from the conditions' weights to owned skin vectors."""
        return -self.links.halo.reduce(np.asarray(self.conditions.T @ weights.T).T)

    def shares_of(self, patch: int, count: int) -> Floats:
        """The weights in the average of a patch's ``count`` shared dofs."""
        stop = self.links.slices[patch].stop
        return self.shares[stop - count : stop]

"""The conditions that make local solutions one global solution, as sparse rows.

Let ``u_m`` solve the equations inside patch ``m``, and let ``u`` be their average, weighted by
stiffness at shared dofs. Then ``u`` is the fine solution if

* fluxes balance: ``A u = b`` in every row that no patch can satisfy alone, and
* values agree: ``u - u_m = 0`` at every shared dof of every patch.

Discontinuous elements share no dofs, and their flux rows tie the values too.

The conditions act on "skin vectors", which hold the values on the skins, one patch after another.
One value of such a vector is an "entry". A rank's view of it covers its patches' neighbours too.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import distinct, spans
from ..._backend.parallel import deliver, route, sum_before
from ..._backend.products import Sparse
from ..._backend.types import Floats, Indices
from ..._layout.local import Skin
from ..._layout.patches import incidence
from ..._layout.window import Window

T = TypeVar("T")
Reach = tuple[Indices, dict[int, tuple[slice, Indices]]]
"""Ascending entries, and for each patch its part of them and their positions on its skin."""


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype), *arrays])


def _neighbours(window: Window, skins: Mapping[int, Skin]) -> list[int]:
    """The own patches, and all that have a dof which their interface rows read. Collective."""
    if window.comm.size == 1:
        return list(skins)
    halo, counts = window.halo, [len(skin.numbers) for skin in skins.values()]
    dofs = halo.locate(_joined([skin.numbers for skin in skins.values()], np.int64))
    patches = np.repeat(np.array(list(skins), dtype=int), counts)
    shape = window.size, len(window.layout.ranks)
    holders = sp.csr_matrix((np.ones(len(dofs), dtype=bool), (dofs, patches)), shape)
    holders = halo.gather_rows(halo.reduce_rows(holders))
    read = window.rows(dofs[_joined([skin.interface for skin in skins.values()], bool)]).indices
    return sorted({*skins, *distinct(holders[distinct(read)].indices).tolist()})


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
        reach: For each patch, the entries that are read or tested by the rows here that read it.
        coupled: For each own patch, itself and those that share a row with it on any rank. They
            are ordered by rank, and then by number.
    """

    def __init__(self, window: Window, skins: Mapping[int, Skin]) -> None:
        """Find the conditions from the skins of this rank's patches. Collective."""
        self.comm, self._ranks, self._size = window.comm, window.layout.ranks, window.size
        known = self._number_entries(skins, _neighbours(window, skins))
        sizes = [len(skin.numbers) for skin in known.values()]
        self._patch = np.repeat(np.array(list(known), dtype=np.int32), sizes)
        numbers = _joined([skin.numbers for skin in known.values()], np.int64)
        self._interior = ~_joined([skin.interface for skin in known.values()], bool)
        self.entry_dofs = window.halo.locate(numbers).copy()
        beyond = np.append(window.halo.indices, -1)[self.entry_dofs] != numbers
        self.entry_dofs[beyond] = window.size
        self._choose_rows()
        self._find_inner_links(window)
        self._find_neighbours(window)

    def fetch(self, own: Mapping[int, T], patches: Iterable[int]) -> dict[int, T]:
        """What belongs to some patches, given what belongs to this rank's. Collective."""
        asked = deliver(self.comm, ((self._ranks[p], (p, self.comm.rank)) for p in patches))
        return dict(deliver(self.comm, ((rank, (p, own[p])) for p, rank in asked)))

    def _number_entries(self, skins: Mapping[int, Skin], near: list[int]) -> dict[int, Skin]:
        """Number the entries by rank, then patch. Returns the skins in the view, in its order."""
        ends = np.cumsum([0, *(len(skin.numbers) for skin in skins.values())]).tolist()
        self.own = {patch: slice(*ends[i : i + 2]) for i, patch in enumerate(skins)}
        first = sum_before(self.comm, ends[-1])
        shared = self.fetch({p: (first + self.own[p].start, skins[p]) for p in skins}, near)
        starts = np.array([start for start, _ in shared.values()], dtype=np.int64)
        sizes = np.array([len(skin.numbers) for _, skin in shared.values()], dtype=np.int64)
        self.halo = Halo(self.comm, ends[-1], spans(starts, sizes))
        cuts = np.cumsum([0, *sizes]).tolist()
        self.slices = {patch: slice(*cuts[i : i + 2]) for i, patch in enumerate(shared)}
        return {patch: skin for patch, (_, skin) in shared.items()}

    def _choose_rows(self) -> None:
        """A flux row for each interface dof hosted here, and a value row for each sharer."""
        order = np.lexsort((self._patch, self.entry_dofs))
        dofs, first, count = np.unique(
            self.entry_dofs[order], return_index=True, return_counts=True
        )
        lowest = order[first]
        hosted = (dofs < self._size) & ~self._interior[lowest]
        hosted &= self._ranks[self._patch[lowest]] == self.comm.rank
        self.flux_dofs, self.hosts = dofs[hosted], self._patch[lowest[hosted]].astype(np.int64)
        self.value_entries = order[np.repeat(hosted & (count > 1), count)]
        self.shape = (len(self.flux_dofs) + len(self.value_entries), len(self.entry_dofs))

    def _find_inner_links(self, window: Window) -> None:
        """Find each link from an interior entry to a value row of its patch.

        ``_inner_links`` is (value rows, entries), and says where each link's value stands among
        those of the matrix's rows for ``_inner_dofs``.
        """
        dofs, gaps = self.entry_dofs, self.value_entries
        inner = np.flatnonzero(self._interior & (dofs < self._size) & bool(len(gaps)))
        self._inner_dofs = dofs[inner]
        rows = window.rows(self._inner_dofs)
        rows.data = np.arange(rows.nnz, dtype=rows.indptr.dtype)
        links = rows[:, dofs[gaps]].tocoo()
        keep = self._patch[inner][links.row] == self._patch[gaps][links.col]
        places = links.col[keep], inner[links.row[keep]]
        self._inner_links = sp.csr_matrix((links.data[keep], places), (len(gaps), len(dofs)))

    def _find_neighbours(self, window: Window) -> None:
        """A row reads all patches that hold its dofs."""

        def pattern(dofs: Indices) -> sp.csr_matrix:
            rows = window.rows(dofs)
            rows.data = np.ones(rows.nnz, dtype=bool)
            return rows

        reads, tests = self.matrices(pattern, np.ones(self.shape[1], dtype=bool))
        involved = reads @ incidence(self._patch, len(self._ranks))
        fluxes = involved[: len(self.flux_dofs)]
        others = fluxes @ np.arange(len(self._ranks)) - self.hosts
        self.partners = np.where(np.diff(fluxes.indptr) == 2, others, -1)
        table = ((reads + tests).T.tocsr() @ involved).tocsc()
        entries = np.split(table.indices, table.indptr[1:-1])
        patch, other = (fluxes.T @ fluxes).nonzero()
        self.reach: dict[int, Reach] = {n: (entries[n], {}) for n in sorted(set(patch.tolist()))}
        for n, m in zip(patch.tolist(), other.tolist(), strict=True):
            skin = self.slices[m]
            ends = entries[n].searchsorted(np.array([skin.start, skin.stop], entries[n].dtype))
            self.reach[n][1][m] = slice(*ends), entries[n][slice(*ends)] - skin.start
        near = {p: {p} for p in self.own}
        for m, n in route(self.comm, self._ranks[patch], np.column_stack([patch, other])).tolist():
            near[m].add(n)
        self.coupled = {m: sorted(near[m], key=lambda n: (self._ranks[n], n)) for m in near}

    def matrices(
        self, rows: Callable[[Indices], sp.csr_matrix], shares: np.ndarray
    ) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """What the conditions read of the average, and the matrix that tests them.

        A flux row is tested by the average at its dof. A gap ``u - u_m`` leaves a residual in the
        patch's interior rows next to it, so a value row is tested at their dofs.

        Args:
            rows: Gives the fine matrix's rows for some dofs.
            shares: The weight of each entry in the average.
        """
        dofs, gaps = self.entry_dofs, self.value_entries
        within = np.flatnonzero(dofs < self._size)
        average = sp.csr_matrix((shares[within], (dofs[within], within)), (self._size, len(dofs)))
        reads = sp.vstack([rows(self.flux_dofs) @ average, average[dofs[gaps]]], "csr")
        residuals = self._inner_links.copy()
        residuals.data = rows(self._inner_dofs).data.take(residuals.data)
        return reads, sp.vstack([average[self.flux_dofs], residuals], "csr")


class Interface:
    """This rank's conditions for one matrix. Every method is collective.

    Attributes:
        conditions: Their matrix, (rows, entries).
        tests: The matrix ``Y`` with ``v . A u = (Y v) . (conditions u)`` if ``u`` has no loads.
        sides: The tests and the conditions, ready for products.
        shares: The weight of each entry in the average.
    """

    def __init__(self, window: Window, links: Links, skins: Mapping[int, Skin]) -> None:
        self.window, self.links, self.comm = window, links, window.comm
        strength = links.halo.gather(_joined([skin.strength for skin in skins.values()], float))
        self.shares = strength / np.bincount(links.entry_dofs, strength)[links.entry_dofs]
        reads, tests = links.matrices(window.rows, self.shares)
        rows, entries = np.arange(len(links.flux_dofs), links.shape[0]), links.value_entries
        own = sp.csr_matrix((np.ones(len(rows)), (rows, entries)), links.shape)
        self.conditions, self.tests = reads.tocsc() - own, tests.tocsc()
        self.tests.eliminate_zeros()
        self.sides = Sparse(self.tests, window.dtype), Sparse(self.conditions, window.dtype)

    def defects(self, skins: Floats) -> Floats:
        """What owned skin vectors leave of the conditions with ``b = 0``, (count, rows)."""
        return self.sides[1](self.links.halo.gather(skins), sign=-1)

    def pull_back(self, weights: Floats) -> Floats:
        """The transpose of :meth:`defects`: from the conditions' weights to owned skin vectors."""
        return self.links.halo.reduce(self.sides[1].transposed(weights, sign=-1))

    def weights(self, skins: Floats) -> Floats:
        """What tests each condition, for functions that are given as owned skin vectors."""
        return self.sides[0](self.links.halo.gather(skins))

    def test(self, defects: Floats) -> Floats:
        """The transpose of :meth:`weights`, whose product with a function tests the defects."""
        return self.links.halo.reduce(self.sides[0].transposed(defects))

    def shares_of(self, patch: int, count: int) -> Floats:
        """The weights in the average of a patch's ``count`` shared dofs."""
        stop = self.links.slices[patch].stop
        return self.shares[stop - count : stop]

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
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.parallel import exchange, sum_before
from ..._backend.products import Sparse
from ..._backend.types import Floats, Indices
from ..._layout.local import Skin
from ..._layout.window import Window

T = TypeVar("T")
Reach = tuple[Indices, dict[int, tuple[slice, Indices]]]
"""Ascending entries, and for each patch its part of them and their positions on its skin."""


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype), *arrays])


def _units(columns: Indices, width: int) -> sp.csr_matrix:
    """Rows that each read one column."""
    count = len(columns)
    return sp.csr_matrix((np.ones(count, bool), columns, np.arange(count + 1)), (count, width))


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
        reach: For each patch, the entries that such rows read or test.
    """

    def __init__(self, window: Window, skins: Mapping[int, Skin]) -> None:
        """Find the conditions from the skins of this rank's patches. Collective."""
        self.comm, self._readers = window.comm, window.layout.readers
        known = self._number_entries(skins)
        sizes = [len(skin.numbers) for skin in known.values()]
        self._patch = np.repeat(np.array(list(known), dtype=np.int32), sizes)
        numbers = _joined([skin.numbers for skin in known.values()], np.int64)
        self._interior = ~_joined([skin.interface for skin in known.values()], bool)
        self.entry_dofs = window.halo.locate(numbers).copy()
        beyond = np.append(window.halo.indices, -1)[self.entry_dofs] != numbers
        self.entry_dofs[beyond] = window.size
        self._choose_rows(window)
        self._find_neighbours(window)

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

    def _choose_rows(self, window: Window) -> None:
        """A flux row for each interface dof hosted here, and a value row for each sharer."""
        order = np.lexsort((self._patch, self.entry_dofs))
        dofs, first, count = np.unique(
            self.entry_dofs[order], return_index=True, return_counts=True
        )
        lowest = order[first]
        hosted = (dofs < window.size) & ~self._interior[lowest]
        hosted &= window.layout.ranks[self._patch[lowest]] == self.comm.rank
        self.flux_dofs, self.hosts = dofs[hosted], self._patch[lowest[hosted]].astype(np.int64)
        self.value_entries = order[np.repeat(hosted & (count > 1), count)]
        self.shape = (len(self.flux_dofs) + len(self.value_entries), len(self.entry_dofs))

    def _on_dofs(self, window: Window, flux_rows: sp.csr_matrix) -> sp.csr_matrix:
        """Some flux rows, and below them value rows that read their own dofs."""
        values = _units(self.entry_dofs[self.value_entries], window.size + 1)
        flux_rows.resize(len(self.flux_dofs), window.size + 1)
        return sp.vstack([flux_rows, values], format="csr")

    def _find_neighbours(self, window: Window) -> None:
        """A row reads all patches that hold its dofs."""
        rows, count = window.rows(self.flux_dofs), len(window.layout.ranks)
        rows.data = np.ones(rows.nnz, dtype=bool)
        holders = _units(self.entry_dofs, window.size + 1).T @ _units(self._patch, count)
        involved = (reads := self._on_dofs(window, rows)) @ holders.tocsr()
        fluxes = involved[: len(self.flux_dofs)]
        others = fluxes @ np.arange(count) - self.hosts
        self.partners = np.where(np.diff(fluxes.indptr) == 2, others, -1)
        self.neighbours: dict[int, list[int]] = {}
        for one, other in sorted(np.column_stack((fluxes.T @ fluxes).nonzero()).tolist()):
            self.neighbours.setdefault(one, []).append(other)
        gaps, inner, _ = self._inner_links(window)
        tested = sp.csr_matrix((np.ones(len(gaps), bool), (inner, gaps)), self.shape[::-1])
        table = ((reads.T @ involved).tocsr()[self.entry_dofs] + tested @ involved).tocsc()
        entries = np.split(table.indices, table.indptr[1:-1])
        self.reach = {patch: self._cut(entries[patch], patch) for patch in self.neighbours}

    def _cut(self, entries: Indices, patch: int) -> Reach:
        """Share out some ascending entries among a patch's neighbours."""
        parts = {}
        for other in self.neighbours[patch]:
            skin = self.slices[other]
            part = slice(*entries.searchsorted(np.array([skin.start, skin.stop], entries.dtype)))
            parts[other] = part, entries[part] - skin.start
        return entries, parts

    def _inner_links(self, window: Window) -> tuple[Indices, Indices, Floats]:
        """Each link from an interior entry to a value row of its patch: row, entry and value."""
        wanted = self._interior & (self.entry_dofs < window.size) & bool(len(self.value_entries))
        inner, gaps = np.flatnonzero(wanted), self.value_entries
        links = window.rows(self.entry_dofs[inner])[:, self.entry_dofs[gaps]].tocoo()
        keep = self._patch[inner][links.row] == self._patch[gaps][links.col]
        return len(self.flux_dofs) + links.col[keep], inner[links.row[keep]], links.data[keep]

    def _averaged(self, rows: sp.csr_matrix, shares: Floats) -> sp.csc_matrix:
        """Turn rows that read the average at dofs into rows that read the entries."""
        result = rows.tocsc()[:, self.entry_dofs]
        result.data = result.data * np.repeat(shares, np.diff(result.indptr))
        return result

    def conditions(self, window: Window, shares: Floats) -> sp.csc_matrix:
        """The conditions, given the weight of each entry in the average."""
        rows, entries = np.arange(len(self.flux_dofs), self.shape[0]), self.value_entries
        own = sp.csc_matrix((np.ones(len(rows)), (rows, entries)), self.shape)
        return self._averaged(self._on_dofs(window, window.rows(self.flux_dofs)), shares) - own

    def tests(self, window: Window, shares: Floats) -> sp.csc_matrix:
        """The matrix ``Y`` with ``v . A u = (Y v) . (conditions u)`` for homogeneous solutions.

        A flux row is tested by the average at its dof. A gap ``u - u_m`` leaves a residual in the
        patch's interior rows next to it, so a value row is tested at their dofs.
        """
        fluxes = self._averaged(_units(self.flux_dofs, window.size + 1), shares)
        fluxes.resize(self.shape)
        rows, entries, values = self._inner_links(window)
        return fluxes + sp.csc_matrix((values, (rows, entries)), self.shape)


class Interface:
    """This rank's conditions for one matrix. Every method is collective.

    Attributes:
        conditions: Their matrix, (rows, entries).
        tests: The matrix that tests them, of the same shape.
        sides: The tests and the conditions, ready for products.
        shares: The weight of each entry in the average.
    """

    def __init__(self, window: Window, links: Links, skins: Mapping[int, Skin]) -> None:
        self.window, self.links, self.comm = window, links, window.comm
        strength = links.halo.gather(_joined([skin.strength for skin in skins.values()], float))
        self.shares = strength / np.bincount(links.entry_dofs, strength)[links.entry_dofs]
        self.conditions = links.conditions(window, self.shares)
        self.tests = links.tests(window, self.shares)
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

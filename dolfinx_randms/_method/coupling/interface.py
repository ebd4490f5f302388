"""The interface conditions, which join local solutions into one global solution.

Let ``u_m`` solve the equations inside patch ``m``, and let ``u`` be the average of the ``u_m``,
weighted by stiffness at shared dofs. Then ``u`` is the fine solution if

* fluxes balance: ``A u = b`` in every row that no patch can satisfy alone, and
* values agree: ``u - u_m = 0`` at every shared dof of every patch.

Each condition is a sparse row, called a *flux row* or a *value row*. Discontinuous elements share
no dofs and so have no value rows. Their flux rows tie the values together too.

The conditions act on *skin vectors*, which hold the values on the skins, one patch after another.
One value of a skin vector is an *entry*, so a shared dof has an entry for each of its patches. An
owned skin vector covers a rank's own patches, and its view covers their neighbours too.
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
"""An ascending list of entries, and a dictionary by patch number. The dictionary gives the slice of
the list that belongs to a patch, and the positions of these entries on the patch's skin."""


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype), *arrays])


def _neighbours(window: Window, skins: Mapping[int, Skin]) -> list[int]:
    """Return the own patches and all patches with a dof in their interface rows. Collective."""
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
    """The sparsity pattern of this rank's interface conditions.

    The pattern does not depend on the matrix's values, because stored zeros count as links. The
    conditions at a dof belong to its *host*, which is the lowest-numbered patch that has the dof.
    The flux rows come first, and then the value rows.

    Attributes:
        halo: The exchange between owned skin vectors and their views.
        slices: The entries of each patch in a view.
        own: The entries of each own patch in an owned skin vector.
        entry_dofs: The dof of each entry, in window numbering. An entry whose dof lies outside the
            window gets the window's size instead.
        flux_dofs: The dof of each flux row, in window numbering.
        value_entries: The entry of each value row.
        hosts: The host of each flux row.
        partners: For each flux row, the patch other than the host if the row involves exactly two
            patches, and -1 otherwise.
        reach: For each patch, the entries that its functions are coupled to. Take this rank's
            conditions that read the patch: these are all entries that they read or are tested by.
        coupled: For each own patch, the patch itself and all patches that share a condition with it
            on any rank. They are ordered by rank, and then by number.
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
        """Fetch an object for each of ``patches`` from the rank that owns the patch. Collective.

        Each rank passes the objects of its own patches in ``own``.
        """
        asked = deliver(self.comm, ((self._ranks[p], (p, self.comm.rank)) for p in patches))
        return dict(deliver(self.comm, ((rank, (p, own[p])) for p, rank in asked)))

    def _number_entries(self, skins: Mapping[int, Skin], near: list[int]) -> dict[int, Skin]:
        """Number the entries by rank and then by patch. Return the view's skins, in its order."""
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
        """List a flux row for each interface dof that is hosted on this rank.

        If the dof is shared, also list a value row for each patch that has it.
        """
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
        """Find the matrix's links from a patch's interior entries to the dofs of its value rows.

        The result is the sparse matrix ``_inner_links``, with shape (value rows, entries). For each
        link, it stores the position of the link's value in ``window.rows(_inner_dofs).data``.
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
        """Find ``partners``, ``reach`` and ``coupled``.

        A condition involves every patch that has one of the dofs in its row.
        """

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
        """Return the matrix that applies the conditions to the average, and the matrix of tests.

        Both have the shape (conditions, entries). The first gives ``A u`` in the flux rows and
        ``u`` in the value rows. The second gives the weight of each condition in a product with a
        test function. A flux row is weighted by the test function's average at its dof. A gap
        ``u - u_m`` leaves a residual in the neighbouring interior rows of patch ``m``, so a value
        row is weighted by the test function at the dofs of these rows.

        Args:
            rows: A function that returns the fine matrix's rows for some dofs.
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
    """This rank's interface conditions for one matrix. Products with them are collective.

    Attributes:
        conditions: The matrix of the conditions, with shape (conditions, entries).
        tests: The matrix ``Y`` with ``v . A u = (Y v) . (conditions u)``, for any ``u`` that solves
            the equations inside the patches without loads.
        sides: The matrices ``tests`` and ``conditions``, in the form that the kernels multiply by.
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
        """Return the defects of owned skin vectors for ``b = 0``, as (count, conditions)."""
        return self.sides[1](self.links.halo.gather(skins), sign=-1)

    def pull_back(self, weights: Floats) -> Floats:
        """Apply the transpose of :meth:`defects`, from weights to owned skin vectors."""
        return self.links.halo.reduce(self.sides[1].transposed(weights, sign=-1))

    def weights(self, skins: Floats) -> Floats:
        """Return each condition's weight ``Y v`` for test functions given as owned skin vectors."""
        return self.sides[0](self.links.halo.gather(skins))

    def test(self, defects: Floats) -> Floats:
        """Apply the transpose of :meth:`weights`, from defects to owned skin vectors.

        The product of the result with a function's skin vector tests the defects with that
        function.
        """
        return self.links.halo.reduce(self.sides[0].transposed(defects))

    def shares_of(self, patch: int, count: int) -> Floats:
        """Return the averaging weights of a patch's ``count`` shared dofs. Not collective."""
        stop = self.links.slices[patch].stop
        return self.shares[stop - count : stop]

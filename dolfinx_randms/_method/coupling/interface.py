"""The conditions that make local solutions one global solution, as sparse rows.

Let ``u_m`` solve the equations inside patch ``m``, and let ``u`` be their average, weighted by
stiffness at shared dofs. Then ``u`` is the fine solution if

* fluxes balance: ``A u = b`` in every row that no patch can satisfy alone, and
* values agree: ``u - u_m = 0`` at every shared dof of every patch.

Discontinuous elements share no dofs, and their flux rows tie the values too.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._backend.parallel import exchange
from ..._backend.types import Floats
from ..._layout.patches import Patches, incidence
from ..._layout.window import Window
from ..offline.local import Skin

T = TypeVar("T")


@dataclass(frozen=True)
class Group:
    """Consecutive conditions that involve the same patches."""

    patches: tuple[int, ...]
    rows: slice


def _pattern(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix(
        (np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr), matrix.shape
    )


class Interface:
    """This rank's conditions. A dof's conditions live with the lowest patch that has the dof.

    They act on "skin vectors": the values on the skins of this rank's patches and their
    neighbours, one patch after another.

    Attributes:
        conditions: The matrix of the conditions, (rows, skin entries).
        groups: The rows, by the patches that they involve.
        slices: Each patch's part of a skin vector.
        dofs: The dof of each row, in window numbering.
        hosts: The lowest patch that has that dof.
        is_flux: Which rows balance fluxes.
        shares: The weight of each skin entry in the average.
        row_shares: That weight for the entry of each value row, and one for flux rows.
    """

    def __init__(self, window: Window, patches: Patches, skins: Mapping[int, Skin]) -> None:
        """Find the conditions from the skins of this rank's patches. Collective."""
        self.window, self.comm, self.ranks = window, window.halo.comm, patches._ranks
        self.width = patches._width
        self._readers = {
            patch: set(self.ranks[patches._neighbours[patch].indices].tolist()) | {self.comm.rank}
            for patch in skins
        }
        known = dict(sorted(self.share(skins).items()))
        sizes = [len(skin.numbers) for skin in known.values()]
        starts = np.cumsum([0, *sizes])
        self.slices = {patch: slice(*starts[i : i + 2]) for i, patch in enumerate(known)}
        self._patch = np.repeat(np.array(list(known), dtype=np.int64), sizes)
        numbers = np.concatenate([np.empty(0, np.int64), *(s.numbers for s in known.values())])
        self._interior = ~np.concatenate(
            [np.empty(0, bool), *(s.interface for s in known.values())]
        )

        # The far sides of neighbours lie outside the window. They go to one spare dof.
        self._dof = window.halo.locate(numbers).copy()
        self._dof[np.append(window.halo.indices, -1)[self._dof] != numbers] = window.size
        present = self._dof < window.size
        dofs, first, count = np.unique(self._dof, return_index=True, return_counts=True)
        hosted = present[first] & ~self._interior[first]
        hosted &= self.ranks[self._patch[first]] == self.comm.rank
        self._flux_dofs = dofs[hosted]
        self._value_entries = np.flatnonzero(np.isin(self._dof, dofs[hosted & (count > 1)]))
        self._select = incidence(self._dof[:, None], window.size + 1)[:, :-1]

        # Stored zeros count as links, so that the groups outlast a change of coefficient.
        holders = _pattern(self._select).T.tocsr() @ _pattern(
            incidence(self._patch[:, None], patches.num_patches)
        )
        involved = _pattern(window.rows(self._flux_dofs)) @ holders
        involved.sort_indices()
        tags = np.random.default_rng(0).integers(2**62, size=patches.num_patches, dtype=np.uint64)
        _, example, group = np.unique(involved @ tags, return_index=True, return_inverse=True)
        dofs = np.concatenate([self._flux_dofs, self._dof[self._value_entries]])
        flux_row = np.searchsorted(self._flux_dofs, dofs)
        self._order = np.argsort(group[flux_row], kind="stable")
        self.dofs = dofs[self._order]
        self.is_flux = self._order < len(self._flux_dofs)
        self.hosts = self._patch[first[hosted]][flux_row][self._order]
        starts = np.cumsum([0, *np.bincount(group[flux_row])])
        self.groups = [
            Group(
                tuple(involved.indices[slice(*involved.indptr[row : row + 2])].tolist()),
                slice(*starts[i : i + 2]),
            )
            for i, row in enumerate(example)
        ]
        self.refresh(skins)

    def share(self, items: Mapping[int, T]) -> dict[int, T]:
        """Send what belongs to each patch to the ranks of its neighbours too. Collective."""
        outgoing: dict[int, dict[int, T]] = {}
        for patch, item in items.items():
            for rank in self._readers[patch]:
                outgoing.setdefault(rank, {})[patch] = item
        return {
            p: item for part in exchange(self.comm, outgoing).values() for p, item in part.items()
        }

    def refresh(self, skins: Mapping[int, Skin]) -> None:
        """Recompute the conditions from the window's matrix. Collective."""
        known = self.share({patch: skin.strength for patch, skin in skins.items()})
        strength = np.concatenate([np.empty(0), *(known[patch] for patch in self.slices)])
        self.shares = strength / np.bincount(self._dof, strength)[self._dof]
        self._average = (sp.diags(self.shares) @ self._select).T.tocsr()  # (window, skin entries)
        entries = self._value_entries
        values = self._average[self._dof[entries]] - incidence(entries[:, None], len(self._dof))
        self.conditions = self._stack(self.window.rows(self._flux_dofs) @ self._average, values)
        self.row_shares = np.append(np.ones(len(self._flux_dofs)), self.shares[entries])[
            self._order
        ]
        self.__dict__.pop("tests", None)
        self._columns: tuple[list[int], sp.csc_matrix] | None = None  # those that data last used

    def _stack(self, flux_rows: sp.csr_matrix, value_rows: sp.csr_matrix) -> sp.csc_matrix:
        return sp.vstack([flux_rows, value_rows], format="csr")[self._order].tocsc()

    @cached_property
    def tests(self) -> sp.csc_matrix:
        """The matrix ``Y`` with ``v . A u = (Y v) . (conditions u)`` for homogeneous solutions.

        A gap ``u - u_m`` leaves a residual in the interior rows next to it, which ``v`` tests.
        """
        inner = np.flatnonzero(self._interior & (self._dof < self.window.size))
        links = (self.window.rows(self._dof[inner]) @ self._select[self._value_entries].T).tocoo()
        entry = inner[links.row]
        same = self._patch[entry] == self._patch[self._value_entries[links.col]]
        shape = (len(self._value_entries), len(self._dof))
        values = sp.csr_matrix((links.data[same], (links.col[same], entry[same])), shape)
        return self._stack(self._average[self._flux_dofs], values)

    def defects(self, values: Mapping[int, Floats], count: int) -> Floats:
        """What local solutions leave of the conditions with ``b = 0``, (rows, count). Collective.

        Args:
            values: The solutions on the skins, (count, skin). Patches left out hold zero.
            count: The number of solutions.
        """
        known = self.share(values)
        if self._columns is None or self._columns[0] != list(known):
            entries = [np.arange(self.slices[p].start, self.slices[p].stop) for p in known]
            self._columns = (
                list(known),
                -self.conditions[:, np.concatenate([np.arange(0), *entries])],
            )
        vector = np.concatenate([np.empty((0, count)), *(block.T for block in known.values())])
        return np.asarray(self._columns[1] @ vector)

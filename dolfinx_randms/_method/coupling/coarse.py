"""The coarse space: the numbering of all basis functions, and matrices built on it."""

from collections.abc import Iterable, Mapping, Set
from itertools import accumulate, pairwise, starmap

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ..._backend.linalg import to_petsc
from ..._backend.parallel import Halo, exchange, reduce_array
from ..._backend.types import Floats, Indices
from .interface import Group, Interface


class CoarseSpace:
    """Basis functions numbered by rank, then patch, with their values on the skins.

    Attributes:
        sizes: The number of functions on each patch of the mesh.
        own: The part of an owned coarse vector for each of this rank's patches.
        traces: The functions on the skin, for this rank's patches and their neighbours.
        halo: The view of coarse vectors that covers those patches.
    """

    def __init__(self, interface: Interface, traces: Mapping[int, Floats]) -> None:
        """Number the functions, given (functions, skin) for each own patch. Collective."""
        self.interface, self.comm = interface, interface.comm
        sizes = np.zeros(len(interface.ranks), dtype=np.int64)
        sizes[list(traces)] = [len(trace) for trace in traces.values()]
        self.sizes = reduce_array(self.comm, sizes)
        self.size, self.num_owned = int(self.sizes.sum()), int(sizes.sum())
        order = np.argsort(interface.ranks, kind="stable")
        self._starts = np.empty_like(sizes)
        self._starts[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        ends = np.cumsum(sizes)
        self.own = {
            patch: slice(ends[patch] - sizes[patch], ends[patch]) for patch in sorted(traces)
        }
        self.traces = interface.share(traces)
        self._numbers = {p: self._starts[p] + np.arange(self.sizes[p]) for p in self.traces}
        self.halo = Halo(self.comm, self.num_owned, self.numbers(self.traces))

    def numbers(self, patches: Iterable[int]) -> Indices:
        """The global numbers of the functions on some own or neighbouring patches."""
        return np.concatenate([np.empty(0, dtype=np.int64), *(self._numbers[p] for p in patches)])

    def blocks(self, matrix: sp.csc_matrix, changed: Set[int]) -> dict[int, Floats]:
        """Apply interface rows to the functions, for each group that a changed patch is in.

        Returns:
            By the group's index, a dense block of (its rows, the functions of its patches).
        """
        groups = {
            i: g for i, g in enumerate(self.interface.groups) if not changed.isdisjoint(g.patches)
        }
        members: dict[int, list[int]] = {}
        for i, group in groups.items():
            for patch in group.patches:
                members.setdefault(patch, []).append(i)
        parts = {}
        for patch, indices in members.items():
            columns = matrix[:, self.interface.slices[patch]]
            rows, compact = np.unique(columns.indices, return_inverse=True)
            shape = (len(rows), columns.shape[1])
            product = (
                sp.csc_matrix((columns.data, compact, columns.indptr), shape) @ self.traces[patch].T
            )
            for i in indices:
                start, stop = groups[i].rows.start, groups[i].rows.stop
                found = slice(*np.searchsorted(rows, [start, stop]))
                parts[i, patch] = np.zeros((stop - start, product.shape[1]))
                parts[i, patch][rows[found] - start] = product[found]
        return {i: np.hstack([parts.pop((i, p)) for p in g.patches]) for i, g in groups.items()}

    def assemble(self, blocks: Iterable[tuple[Group, Floats]]) -> PETSc.Mat:
        """Sum dense square blocks on the functions of groups into one matrix. Collective."""
        outgoing: dict[int, dict[tuple[int, int], Floats]] = {}
        sizes, ranks = self.sizes.tolist(), self.interface.ranks.tolist()
        for group, block in blocks:
            cuts = accumulate((sizes[m] for m in group.patches), initial=0)
            parts = list(zip(group.patches, starmap(slice, pairwise(cuts)), strict=True))
            for m, own in parts:
                sums = outgoing.setdefault(ranks[m], {})
                for n, other in parts:
                    term = block[own, other]
                    sums[m, n] = sums[m, n] + term if (m, n) in sums else term
        rows: dict[int, dict[int, Floats]] = {
            m: {m: np.zeros((self.sizes[m],) * 2)} for m in self.own
        }
        for sums in exchange(self.comm, outgoing).values():
            for (m, n), block in sums.items():
                rows[m][n] = rows[m][n] + block if n in rows[m] else block
        orders = {m: sorted(row, key=self._starts.__getitem__) for m, row in rows.items()}
        return self.stack(
            (self.numbers(order), np.hstack([rows[m][n] for n in order]))
            for m, order in orders.items()
        )

    def stack(self, strips: Iterable[tuple[Indices, Floats]]) -> PETSc.Mat:
        """The matrix of dense strips of rows, each with its global columns. Collective."""
        counts, columns, values = [np.zeros(1, int)], [np.empty(0, PETSc.IntType)], [np.empty(0)]
        for numbers, strip in strips:
            counts.append(np.full(len(strip), len(numbers)))
            columns.append(np.tile(numbers.astype(PETSc.IntType), len(strip)))
            values.append(strip.ravel())
        indptr = np.cumsum(np.concatenate(counts))
        rows = sp.csr_matrix(
            (np.concatenate(values), np.concatenate(columns), indptr), (len(indptr) - 1, self.size)
        )
        rows.eliminate_zeros()
        rows.sort_indices()
        return to_petsc(self.comm, rows, self.num_owned)


def shifted(matrix: PETSc.Mat, fraction: float) -> PETSc.Mat:
    """A copy whose diagonal is larger by a fraction of itself. Collective."""
    result, diagonal = matrix.copy(), matrix.getDiagonal()
    values = diagonal.array_w
    values[:] = np.where(values == 0, 1, values * (1 + fraction))
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    result.setDiagonal(diagonal)
    diagonal.destroy()
    return result

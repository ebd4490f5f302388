"""Coarse matrices as dense blocks, one for each pair of neighbouring patches."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._backend.linalg import spans
from ..._backend.parallel import exchange
from ..._backend.types import Floats, Indices
from ..offline.bases import Bases
from .coarse import CoarseSpace
from .interface import Links

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Side:
    """One factor of a product: sparse rows on skin vectors, applied to functions on each skin."""

    matrix: sp.csc_matrix
    functions: Mapping[int, Floats]

    def image(self, patch: int, entries: slice) -> tuple[Indices, Floats]:
        """The rows that read a patch, and their values for its functions, (rows, functions)."""
        starts = self.matrix.indptr[entries.start : entries.stop + 1]
        stored = slice(starts[0], starts[-1])
        rows, compact = np.unique(self.matrix.indices[stored], return_inverse=True)
        shape = (len(rows), len(starts) - 1)
        columns = sp.csc_matrix((self.matrix.data[stored], compact, starts - starts[0]), shape)
        return rows, columns @ self.functions[patch].T


@dataclass(frozen=True, eq=False)
class Affected:
    """The part of the coarse matrices that has to be computed on this rank.

    Attributes:
        pairs: The pairs of patches whose blocks that is, in both orders.
        traces: Their basis functions on the skin.
        duals: Their duals on the skin, which may be none.
    """

    pairs: list[Pair]
    traces: dict[int, Floats]
    duals: dict[int, Floats]


def find_affected(bases: Bases, links: Links, changed: Iterable[int]) -> Affected:
    """Fetch the patches that may have a row in common with changed own ones. Collective."""
    changed = links.share(dict.fromkeys(changed, True))
    near = {other for patch in changed for other in links.neighbours.get(patch, ())}
    pairs = [(m, n) for m in sorted(near) for n in links.neighbours[m] if n in near]
    requests: dict[int, list[int]] = {}
    for patch in near:
        requests.setdefault(int(bases.window.layout.ranks[patch]), []).append(patch)

    def on_skin(patch: int) -> tuple[Floats, Floats]:
        traces, duals = bases.spaces[patch].basis.traces, bases.spaces[patch].duals
        return traces, duals.skin if duals else traces[:0]

    asked = exchange(links.comm, requests)
    answers = exchange(links.comm, {r: {p: on_skin(p) for p in asked[r]} for r in asked})
    known = {patch: item for part in answers.values() for patch, item in part.items()}
    return Affected(pairs, *({patch: known[patch][i] for patch in known} for i in (0, 1)))


def products(
    links: Links, left: Side, right: Side, pairs: list[Pair]
) -> Iterator[tuple[Pair, Floats]]:
    """This rank's part of ``left^T right`` for each pair. An image lives until its last use."""
    needs = [((left, m), (right, n)) for m, n in pairs]
    last = {key: i for i, keys in enumerate(needs) for key in keys}
    images: dict[tuple[Side, int], tuple[Indices, Floats]] = {}
    for i, keys in enumerate(needs):
        for side, patch in set(keys) - images.keys():
            images[side, patch] = side.image(patch, links.slices[patch])
        (rows, one), (others, other) = (images[key] for key in keys)
        if keys[0] != keys[1]:
            _, here, there = np.intersect1d(rows, others, assume_unique=True, return_indices=True)
            one, other = one[here], other[there]
        yield pairs[i], one.T @ other
        for key in set(keys):
            if last[key] == i:
                del images[key]


@dataclass(frozen=True, eq=False)
class BlockRows:
    """The rows of a block matrix that belong to this rank's patches.

    Attributes:
        terms: For each such patch, its blocks by (the other patch, the rank that computed them).
    """

    terms: Mapping[int, Mapping[Pair, Floats]]

    def replacing(self, space: CoarseSpace, blocks: Mapping[Pair, Floats]) -> "BlockRows":
        """These rows with some blocks computed anew, on whichever rank. Collective."""
        ranks, outgoing = space.window.layout.ranks, dict[int, dict[Pair, Floats]]()
        for pair, block in blocks.items():
            outgoing.setdefault(int(ranks[pair[0]]), {})[pair] = block
        terms = {patch: dict(self.terms.get(patch, {})) for patch in space.own}
        for rank, arrived in exchange(space.comm, outgoing).items():
            for (m, n), block in arrived.items():
                terms[m][n, rank] = block
        return BlockRows(terms)

    def assemble(self, space: CoarseSpace) -> sp.csr_matrix:
        """This rank's rows for the functions of a space, with global columns."""
        sizes, starts = space.sizes, space.starts
        others = {
            m: sorted({m, *(n for n, _ in self.terms[m])}, key=starts.__getitem__)
            for m in space.own
        }
        widths = np.array([sizes[patches].sum() for patches in others.values()], dtype=np.int64)
        indptr = np.append(0, np.cumsum(np.repeat(widths, sizes[list(others)])))
        values = np.zeros(indptr[-1])
        columns = np.empty(indptr[-1], dtype=np.int32 if space.size < 2**31 else np.int64)
        for (m, patches), width in zip(others.items(), widths, strict=True):
            stored = slice(indptr[space.own[m].start], indptr[space.own[m].stop])
            columns[stored].reshape(sizes[m], width)[:] = spans(starts[patches], sizes[patches])
            strip = values[stored].reshape(sizes[m], width)
            ends = dict(zip(patches, np.cumsum(sizes[patches]).tolist(), strict=True))
            for (n, _), block in self.terms[m].items():
                strip[:, ends[n] - sizes[n] : ends[n]] += block[: sizes[m], : sizes[n]]
        return sp.csr_matrix((values, columns, indptr), (space.num_owned, space.size))

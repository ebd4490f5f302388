"""Coarse matrices as dense blocks, one for each pair of neighbouring patches."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.parallel import exchange
from ..._backend.products import Blocks
from ..._backend.types import Floats
from ..offline.bases import Bases, LocalSpace
from .coarse import CoarseSpace
from .interface import Links
from .products import Pair


@dataclass(frozen=True, eq=False)
class Affected:
    """The part of the coarse matrices that has to be computed on this rank.

    Attributes:
        pairs: The pairs of patches whose blocks that is, in both orders.
        traces: Their basis functions on the skin.
        duals: The duals on the skin, if there are any, of them and of their neighbours.
        responses: Their stored responses on the skin, where they have them.
    """

    pairs: list[Pair]
    traces: dict[int, Floats]
    duals: dict[int, Floats]
    responses: dict[int, Floats]


def _fetch(
    bases: Bases, patches: Iterable[int], read: Callable[[LocalSpace], Floats | None]
) -> dict[int, Floats]:
    """What their ranks can read off some patches, by ascending patch. Collective."""
    comm, requests = bases.window.comm, dict[int, list[int]]()
    for patch in patches:
        requests.setdefault(int(bases.window.layout.ranks[patch]), []).append(patch)
    asked = exchange(comm, requests)
    answers = exchange(
        comm, {rank: {p: read(bases.spaces[p]) for p in asked[rank]} for rank in asked}
    )
    found = {patch: item for part in answers.values() for patch, item in part.items()}
    return {patch: item for patch in sorted(found) if (item := found[patch]) is not None}


def find_affected(bases: Bases, links: Links, changed: Iterable[int]) -> Affected:
    """Fetch the patches that may have a row in common with changed own ones. Collective."""
    changed = links.share(dict.fromkeys(changed, True))
    near = {other for patch in changed for other in links.neighbours.get(patch, ())}
    pairs = [(m, n) for m in sorted(near) for n in links.neighbours[m] if n in near]
    around = {other for patch in near for other in links.neighbours[patch]}
    return Affected(
        pairs,
        _fetch(bases, near, lambda space: space.basis.traces),
        _fetch(bases, around, lambda space: space.duals.skin if space.duals else None),
        _fetch(bases, near, lambda space: r.skin if (r := space.basis.response) else None),
    )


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

    def as_operator(self, space: CoarseSpace, columns: CoarseSpace) -> tuple[Halo, Blocks]:
        """The view of ``columns`` that the rows of a space read, and their transpose's map to it.

        Collective. The blocks are not copied.
        """
        near = np.array(sorted({n for terms in self.terms.values() for n, _ in terms}), dtype=int)
        wanted = spans(columns.starts[near], columns.sizes[near])
        halo = Halo(space.comm, columns.num_owned, wanted)
        starts = dict(zip(near.tolist(), halo.locate(columns.starts[near]).tolist(), strict=True))
        parts = (
            (block[: space.sizes[m], : columns.sizes[n]], space.own[m].start, starts[n])
            for m, terms in self.terms.items()
            for (n, _), block in terms.items()
        )
        return halo, Blocks(parts, (space.num_owned, halo.size))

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

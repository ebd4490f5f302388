"""Coarse matrices as dense blocks, one for each pair of neighbouring patches."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.parallel import exchange
from ..._backend.products import Blocks
from ..._backend.types import Floats
from ..offline.bases import Bases
from .coarse import CoarseSpace
from .interface import Links
from .products import Pair, Side, products


def _fetch_traces(bases: Bases, patches: Iterable[int]) -> dict[int, Floats]:
    """The basis functions on the skins of some patches, by ascending patch. Collective."""
    comm, requests = bases.window.comm, dict[int, list[int]]()
    for patch in patches:
        requests.setdefault(int(bases.window.layout.ranks[patch]), []).append(patch)
    replies = {
        rank: {patch: bases.spaces[patch].basis.functions.traces for patch in asked}
        for rank, asked in exchange(comm, requests).items()
    }
    found = {p: item for part in exchange(comm, replies).values() for p, item in part.items()}
    return dict(sorted(found.items()))


@dataclass(frozen=True, eq=False)
class BlockRows:
    """The rows of a block matrix that belong to this rank's patches.

    Attributes:
        terms: For each such patch, its blocks by (the other patch, the rank that computed them).
        versions: For each, the family and the size of the basis that they are for.
    """

    terms: Mapping[int, Mapping[Pair, Floats]] = field(default_factory=dict)
    versions: Mapping[int, tuple[object, int]] = field(default_factory=dict)

    def renewed(
        self, bases: Bases, links: Links, left: sp.csc_matrix, right: sp.csc_matrix, conjugate: bool
    ) -> "BlockRows":
        """The blocks of ``(left Z)^T (right Z)``, computed where bases have changed. Collective.

        ``Z`` maps coefficients to skin vectors. With ``conjugate``, the first ``Z`` is conjugated,
        and so is ``left`` if it is ``right``.
        """
        versions = {p: (s.basis.family, len(s.basis.functions)) for p, s in bases.spaces.items()}
        changed = links.share({p: True for p in versions if versions[p] != self.versions.get(p)})
        # A row that a changed patch has in common with two others may have changed too.
        near = {other for patch in changed for other in links.neighbours.get(patch, ())}
        pairs = [(m, n) for m in sorted(near) for n in links.neighbours[m] if n in near]
        other = Side(right, _fetch_traces(bases, near))
        one = other if left is right else Side(left, other.functions)
        if conjugate:
            copies = {id(functions): functions.conj() for functions in other.functions.values()}
            functions = {patch: copies[id(f)] for patch, f in other.functions.items()}
            one = Side(left.conj() if left is right else left, functions)
        blocks = products(
            links, one, other, [p for p in pairs if left is not right or p[0] <= p[1]]
        )
        if left is right:
            blocks |= {(n, m): b.T.conj().copy(order="C") for (m, n), b in blocks.items() if m < n}
        outgoing: dict[int, dict[Pair, Floats]] = {}
        for pair, block in blocks.items():
            outgoing.setdefault(int(bases.window.layout.ranks[pair[0]]), {})[pair] = block
        terms = {patch: dict(self.terms.get(patch, {})) for patch in versions}
        for rank, arrived in exchange(links.comm, outgoing).items():
            for (m, n), block in arrived.items():
                terms[m][n, rank] = block
        return BlockRows(terms, versions)

    def as_operator(self, space: CoarseSpace) -> tuple[Halo, Blocks]:
        """The view of a coarse vector that the rows read, and their transpose's map to it.

        Collective. The blocks are not copied.
        """
        near = np.array(sorted({n for terms in self.terms.values() for n, _ in terms}), dtype=int)
        halo = Halo(space.comm, space.num_owned, spans(space.starts[near], space.sizes[near]))
        starts = dict(zip(near.tolist(), halo.locate(space.starts[near]).tolist(), strict=True))
        parts = (
            (block, space.own[m].start, starts[n])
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
        values = np.zeros(indptr[-1], space.window.dtype)
        columns = np.empty(indptr[-1], dtype=np.int32 if space.size < 2**31 else np.int64)
        for (m, patches), width in zip(others.items(), widths, strict=True):
            stored = slice(indptr[space.own[m].start], indptr[space.own[m].stop])
            columns[stored].reshape(sizes[m], width)[:] = spans(starts[patches], sizes[patches])
            strip = values[stored].reshape(sizes[m], width)
            ends = dict(zip(patches, np.cumsum(sizes[patches]).tolist(), strict=True))
            for (n, _), block in self.terms[m].items():
                strip[:, ends[n] - sizes[n] : ends[n]] += block
        return sp.csr_matrix((values, columns, indptr), (space.num_owned, space.size))

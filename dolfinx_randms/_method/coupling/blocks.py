"""Coarse matrices as dense blocks, one for each pair of neighbouring patches."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.parallel import exchange
from ..._backend.products import Blocks, Sparse
from ..._backend.types import Floats
from ..offline.bases import Bases, Basis
from .coarse import CoarseSpace
from .interface import Links
from .products import Block, Pair, Side, empty_blocks, extended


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


def _version(basis: Basis, size: int) -> tuple[object, int, int]:
    """Stands for a basis's leading functions. The last was made orthogonal to all the others."""
    traces = basis.functions.traces[:size]
    return basis.family, len(traces), hash(traces[-1:].tobytes())


@dataclass(frozen=True, eq=False)
class BlockRows:
    """The rows of a block matrix that belong to this rank's patches.

    Attributes:
        terms: For each such patch, its blocks by (the other patch, the rank that computed them).
        versions: For each, the functions that they are for.
        computed: The blocks from this rank's conditions, whichever rank has their rows.
    """

    terms: Mapping[int, Mapping[Pair, Floats]] = field(default_factory=dict)
    versions: Mapping[int, tuple[object, int, int]] = field(default_factory=dict)
    computed: Mapping[Pair, Block] = field(default_factory=dict)

    def renewed(
        self, bases: Bases, links: Links, left: Sparse, right: Sparse, conjugate: bool
    ) -> "BlockRows":
        """The blocks of ``(left Z)^T (right Z)``, computed where bases have changed. Collective.

        ``Z`` maps coefficients to skin vectors. With ``conjugate``, the first ``Z`` is conjugated,
        and so is ``left`` if it is ``right``.
        """
        hermitian, old = left is right, self.versions
        versions = {p: _version(s.basis, len(s.basis.functions)) for p, s in bases.spaces.items()}
        # For each basis that has changed, whether it has kept its functions and merely gained more.
        changes = {
            p: p in old and _version(space.basis, old[p][1]) == old[p]
            for p, space in bases.spaces.items()
            if versions[p] != old.get(p)
        }
        stale, due = set[Pair](), set[Pair]()
        for patch, kept in links.share(changes).items():
            near = links.neighbours.get(patch, [])
            due.update(pair for n in near for pair in ((patch, n), (n, patch)))
            # A row that a new patch has in common with two others may have changed too.
            stale.update(() if kept else ((m, n) for m in near for n in near))
        patches = sorted({m for m, _ in due})
        pairs = [(m, n) for m in patches for n in links.neighbours[m] if m <= n or not hermitian]
        other = Side(right, _fetch_traces(bases, patches))
        one = Side(left, other.functions)
        if conjugate:
            copies = {id(functions): functions.conj() for functions in other.functions.values()}
            matrix = Sparse(left.matrix.conj(), left.dtype) if hermitian else left
            one = Side(matrix, {patch: copies[id(f)] for patch, f in other.functions.items()})
        blocks = {pair: self.computed[pair] for pair in pairs if pair in due and pair not in stale}
        blocks |= empty_blocks(links, one, other, [pair for pair in pairs if pair in stale])
        blocks = extended(links, one, other, blocks)
        outgoing: dict[int, dict[Pair, Floats]] = {}
        for (m, n), (values, *_) in blocks.items():
            outgoing.setdefault(int(bases.window.layout.ranks[m]), {})[m, n] = values
            if hermitian and m < n:
                outgoing.setdefault(int(bases.window.layout.ranks[n]), {})[n, m] = values.T.conj()
        terms = {patch: dict(self.terms.get(patch, {})) for patch in bases.spaces}
        for rank, arrived in exchange(links.comm, outgoing).items():
            for (m, n), values in arrived.items():
                terms[m][n, rank] = values
        return BlockRows(terms, versions, {**self.computed, **blocks})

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

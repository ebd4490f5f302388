"""The coarse space and its matrices, with a dense block for each pair of neighbouring patches."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.parallel import deliver, reduce_array
from ..._backend.products import Blocks, Sparse, TripleProduct
from ..._backend.types import Floats
from ..._layout.patches import incidence
from ..._layout.window import Window
from .interface import Links

_Part = tuple[int, int, tuple[slice, slice], Floats]
"""A contribution to a coarse matrix: the patch of the rows, the patch of the columns, the slices
within their block, and the values to add there."""


class CoarseSpace:
    """The basis functions of all patches, numbered by rank and then by patch.

    Attributes:
        functions: The traces of each own patch's functions, with shape (functions, skin dofs).
        sizes: The number of functions on each patch of the mesh.
        starts: The global number of each patch's first function.
        own: For each own patch, its slice of an owned coarse vector.
    """

    def __init__(self, window: Window, links: Links, functions: Mapping[int, Floats]) -> None:
        """Number the functions. Collective."""
        self.window, self.comm, self.links, self.functions = window, window.comm, links, functions
        ranks = window.layout.ranks
        mine = np.zeros(len(ranks), dtype=np.int64)
        mine[list(functions)] = [len(each) for each in functions.values()]
        self.sizes = reduce_array(self.comm, mine)
        self.size, self.num_owned = int(self.sizes.sum()), int(mine.sum())
        order = np.argsort(ranks, kind="stable")
        self.starts = np.empty_like(mine)
        self.starts[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        ends = np.cumsum(mine).tolist()
        self.own = {p: slice(ends[p] - int(mine[p]), ends[p]) for p in functions}

    @cached_property
    def traces(self) -> Blocks:
        """The map from owned coefficients to owned skin vectors."""
        skins, owned = self.links.own, self.links.halo.owned
        blocks = ((self.functions[p], part.start, skins[p].start) for p, part in self.own.items())
        return Blocks(blocks, (self.num_owned, owned.stop - owned.start))

    def centres(self) -> Floats:
        """Return the centre of each owned function's patch, with shape (axes, owned functions)."""
        centres = [self.window.patch_dofs[patch].centre for patch in self.own]
        return np.reshape(centres, (-1, self.window.dim)).T.repeat(self.sizes[list(self.own)], 1)


def _version(family: object, functions: Floats) -> tuple[object, int, int]:
    """Return a key that changes whenever a patch's matrix or functions change.

    It is enough to hash the last function. That function was made orthogonal to the others, and so
    depends on them all.
    """
    return family, len(functions), hash(functions[-1:].tobytes())


def _new_parts(
    space: CoarseSpace, left: Sparse, right: Sparse, conjugate: bool, known: list[int]
) -> Iterator[_Part]:
    """Yield what this rank's conditions add to the rows and columns of new functions. Collective.

    The entries between the first ``known[patch]`` functions of the patches are already there.
    """
    links, hermitian = space.links, left is right
    functions = links.fetch(space.functions, links.reach)
    if conjugate and hermitian:
        left = Sparse(left.matrix.conj(), left.dtype)
    forward, backward = TripleProduct(left, right), TripleProduct(right, left)
    flip: Callable[[Floats], Floats] = np.conj if conjugate else np.asarray
    for n, (entries, parts) in links.reach.items():
        if not (count := len(functions[n]) - known[n]):
            continue
        # Round the count up to a multiple of 8, since the kernel handles whole vector registers in
        # one pass.
        new, where = functions[n][-count - -count % 8 :], (links.slices[n].start, entries)
        # These products give the new columns. In a Hermitian matrix they give the new rows too.
        # Otherwise the new rows need the products with the sides exchanged.
        images = flip(forward(new, *where)[-count:])
        if not hermitian and any(known[m] for m in parts):
            images = np.vstack([images, backward(flip(new), *where)[-count:]])
        for m, (part, positions) in parts.items():
            whole = len(positions) == functions[m].shape[1]
            traces = functions[m] if whole else functions[m].take(positions, axis=1)
            products = traces @ images[:, part].T
            yield m, n, np.s_[:, known[n] :], flip(products[:, :count])
            if known[m]:
                yield n, m, np.s_[known[n] :, : known[m]], products[: known[m], -count:].T


class CoarseMatrix:
    """This rank's rows of ``(left Z)^T (right Z)``, where ``Z`` maps coefficients to skin vectors.

    The rows of each patch are stored as one dense *strip*, which has columns for the functions of
    the patch and of its neighbours. Methods are collective unless they say otherwise.

    Args:
        space: The basis functions.
        families: For each own patch, an object that is replaced whenever the patch's matrix
            changes.
        sides: The matrices ``left`` and ``right``.
        conjugate: Whether to conjugate the first ``Z``. If ``left`` is the same object as
            ``right``, then ``left`` is conjugated too.
        old: The matrix for earlier bases, if any. Its entries are copied where they are still
            valid, and only the other entries are computed.

    Attributes:
        diagonal: The position of each row's diagonal entry in the data of :meth:`as_sparse`.
    """

    def __init__(
        self,
        space: CoarseSpace,
        families: Mapping[int, object],
        sides: tuple[Sparse, Sparse],
        conjugate: bool,
        old: "CoarseMatrix | None",
    ) -> None:
        self._versions = {p: _version(families[p], each) for p, each in space.functions.items()}
        self._comm, self._sizes = space.comm, space.sizes
        self._allocate(space)
        known = old._still_valid(space, families) if old else [0] * len(space.sizes)
        for (m, n), block in old._blocks.items() if old else ():
            self._blocks[m, n][: known[m], : known[n]] = block[: known[m], : known[n]]
        ranks, parts = space.window.layout.ranks, _new_parts(space, *sides, conjugate, known)
        for m, n, place, values in deliver(self._comm, ((ranks[part[0]], part) for part in parts)):
            self._blocks[m, n][place] += values

    def _allocate(self, space: CoarseSpace) -> None:
        """Allocate the strips as zeros, one after another, as a CSR matrix stores its values."""
        near, sizes = space.links.coupled, space.sizes.tolist()
        widths = np.array([sum(sizes[n] for n in near[m]) for m in space.own], dtype=np.int64)
        self._starts = np.append(0, np.cumsum(np.repeat(widths, space.sizes[list(space.own)])))
        self._values = np.zeros(self._starts[-1], space.window.dtype)
        others = [n for m in space.own for n in near[m]]
        # The global columns of the first strip, then of the second, and so on.
        self._columns = spans(space.starts[others], space.sizes[others])
        self.diagonal = self._starts[:-1].copy()
        self._strips, self._blocks = list[Floats](), dict[tuple[int, int], Floats]()
        for (m, rows), width in zip(space.own.items(), widths, strict=True):
            stored = self._values[self._starts[rows.start] : self._starts[rows.stop]]
            self._strips.append(strip := stored.reshape(sizes[m], width))
            first = 0
            for n in near[m]:
                self._blocks[m, n] = strip[:, first : first + sizes[n]]
                if n == m:
                    self.diagonal[rows] += np.arange(first, first + sizes[m])
                first += sizes[n]

    def _still_valid(self, space: CoarseSpace, families: Mapping[int, object]) -> list[int]:
        """Return, for each patch of the mesh, how many leading functions keep their entries.

        ``space`` and ``families`` describe the later bases that this matrix is to be reused for.
        """
        stale = np.zeros(len(self._sizes), dtype=bool)
        for patch, version in self._versions.items():
            if _version(families[patch], space.functions[patch][: self._sizes[patch]]) != version:
                # The neighbours are stale too, since a condition that the patch shares with two of
                # them may have changed.
                stale[space.links.coupled[patch]] = True
        return list(map(int, self._sizes * ~reduce_array(self._comm, stale, MPI.LOR)))

    def as_sparse(self) -> sp.csr_matrix:
        """Return the owned rows with global columns, without copying the values. Not collective."""
        shape = len(self.diagonal), self._sizes.sum()
        columns = np.empty(len(self._values), dtype=np.int32 if shape[1] < 2**31 else np.int64)
        first, rest = 0, self._columns
        for strip in self._strips:
            own, rest = rest[: strip.shape[1]], rest[strip.shape[1] :]
            columns[first : first + strip.size].reshape(strip.shape)[:] = own
            first += strip.size
        return sp.csr_matrix((self._values, columns, self._starts), shape)

    @cached_property
    def _steps(self) -> tuple[Halo, Sparse, Blocks]:
        """The three maps that make up a product with the matrix.

        The first gathers a view of a coarse vector. The second copies from the view the entries
        that each strip reads. The third multiplies these entries by the strips.
        """
        columns, strips = self._columns, self._strips
        halo = Halo(self._comm, len(self.diagonal), columns)
        copies = incidence(halo.locate(columns), halo.size).tocsc()
        firsts = np.cumsum([(0, 0), *(strip.shape for strip in strips)], axis=0)[:-1].T.tolist()
        blocks = Blocks(zip(strips, *firsts, strict=True), (len(self.diagonal), len(columns)))
        return halo, Sparse(copies, self._values.dtype), blocks

    def multiply(self, coefficients: Floats, transpose: bool = False) -> Floats:
        """Return the product of the matrix, or its transpose, with owned coarse vectors."""
        halo, copies, strips = self._steps
        if transpose:
            return halo.reduce(copies.transposed(strips.combine(coefficients)))
        return strips.project(copies(halo.gather(coefficients)))

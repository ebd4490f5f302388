"""The dense blocks of coarse matrices. Equal pairs of neighbours share theirs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy.sparse as sp

from ..._backend.linalg import spans
from ..._backend.types import Floats, Indices
from .interface import Links

Pair = tuple[int, int]
_ROUNDING = 1e-10  # by this fraction of their terms, the sums for equal pairs may differ


def entries_of(links: Links, patches: Mapping[int, object]) -> Indices:
    """The entries of some patches in the view of skin vectors, one patch after another."""
    parts = [links.slices[patch] for patch in patches]
    starts, stops = np.array([(part.start, part.stop) for part in parts], int).reshape(-1, 2).T
    return spans(starts, stops - starts)


@dataclass(frozen=True, eq=False)
class Side:
    """One factor of a product: sparse rows on skin vectors, applied to functions on each skin.

    Attributes:
        matrix: The rows.
        functions: Those of each patch, (functions, entries).
    """

    matrix: sp.csc_matrix
    functions: Mapping[int, Floats]

    def image(self, patch: int, entries: slice, places: Indices) -> tuple[Indices, Floats]:
        """The rows that read a patch, and their values for its functions, (rows, functions).

        ``places`` is scratch with a number for each row.
        """
        starts = self.matrix.indptr[entries.start : entries.stop + 1]
        stored = slice(starts[0], starts[-1])
        listed, ordinals = self.matrix.indices[stored], np.arange(starts[-1] - starts[0])
        places[listed] = ordinals
        rows = np.sort(listed[places[listed] == ordinals])
        places[rows] = ordinals[: len(rows)]
        arrays = self.matrix.data[stored], places[listed], starts - starts[0]
        values = sp.csc_matrix(arrays, (len(rows), len(starts) - 1)) @ self.functions[patch].T
        return rows, values


def _colours(links: Links, patches: Mapping[int, object]) -> dict[int, int]:
    """A colour for each patch, such that no patch has two neighbours of one colour."""
    colours: dict[int, int] = {}
    for patch in patches:
        taken = {colours.get(n) for m in links.neighbours[patch] for n in links.neighbours[m]}
        colours[patch] = next(colour for colour in count() if colour not in taken)
    return colours


def _models(
    links: Links, left: Side, right: Side, pairs: list[Pair]
) -> dict[Pair, tuple[Pair, float]]:
    """For each pair whose block is a multiple of an earlier one's, that pair and the factor.

    Both have the same functions, and the same sparse matrix ``left^T right`` between them. That is
    confirmed row by row, by its product with a random vector (Freivalds, 1977). The factor must
    not depend on that vector, or it would make up for it wherever the matrix has rank one.
    """
    distinct = {id(functions) for functions in right.functions.values()}
    if len(distinct) == len(right.functions):
        return {}
    colours, entries = _colours(links, right.functions), entries_of(links, right.functions)
    sizes = [functions.shape[1] for functions in right.functions.values()]
    noise = np.random.default_rng(0).uniform(1, 2, max(sizes))
    vectors = np.zeros((len(entries), max(colours.values()) + 1))
    vectors[np.arange(len(entries)), np.repeat(list(colours.values()), sizes)] = np.concatenate(
        [noise[:size] for size in sizes]
    )
    one, other = left.matrix[:, entries].T, right.matrix[:, entries]
    sums, terms = (one @ (other @ vectors)).T, (abs(one) @ (abs(other) @ np.sign(vectors))).T
    ends = dict(zip(colours, np.cumsum(sizes).tolist(), strict=True))
    seen: dict[tuple[int, ...], list[tuple[Pair, Floats, float]]] = {}
    models = {}
    for m, n in pairs:
        part = colours[n], slice(ends[m] - left.functions[m].shape[1], ends[m])
        size = terms[part].sum() or 1.0
        found, margin = sums[part] / size, _ROUNDING / size * terms[part]
        key = id(left.functions[m]), id(right.functions[n]), hash((margin > 0).tobytes())
        for model, known, known_size in seen.setdefault(key, []):
            if (np.abs(found - known) <= margin).all():
                models[m, n] = model, size / known_size
                break
        else:
            seen[key].append(((m, n), found, size))
    return models


def _computed(links: Links, left: Side, right: Side, pairs: list[Pair]) -> Iterator[Floats]:
    """The block of each pair. An image lives until its last use."""
    needs = [((left, m), (right, n)) for m, n in pairs]
    last = {key: i for i, keys in enumerate(needs) for key in keys}
    images: dict[tuple[Side, int], tuple[Indices, Floats]] = {}
    places = np.empty(left.matrix.shape[0], dtype=left.matrix.indices.dtype)
    for i, keys in enumerate(needs):
        for side, patch in set(keys) - images.keys():
            images[side, patch] = side.image(patch, links.slices[patch], places)
        (rows, one), (others, other) = (images[key] for key in keys)
        if keys[0] != keys[1] and len(others):
            places[others] = np.arange(len(others))
            there = places.take(rows)
            here = (others.take(there, mode="clip") == rows).nonzero()[0]
            one, other = one.take(here, axis=0), other.take(there[here], axis=0)
        yield one[: len(other)].T @ other
        for key in set(keys):
            if last[key] == i:
                del images[key]


def products(links: Links, left: Side, right: Side, pairs: list[Pair]) -> dict[Pair, Floats]:
    """This rank's part of ``left^T right`` for each pair. Not collective."""
    models = _models(links, left, right, pairs)
    distinct = [pair for pair in pairs if pair not in models]
    blocks = dict(zip(distinct, _computed(links, left, right, distinct), strict=True))
    for pair, (model, factor) in models.items():
        blocks[pair] = blocks[model] if abs(factor - 1) < 1e-12 else factor * blocks[model]
    return blocks

"""The dense blocks of coarse matrices. They grow with the bases, and equal pairs share theirs."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..._backend.products import Sandwich, Sparse
from ..._backend.types import Floats
from .interface import Links

Pair = tuple[int, int]
_ROUNDING = 1e-10  # by this fraction of their terms, the sums for equal pairs may differ


class Side(NamedTuple):
    """Sparse rows on skin vectors, and the functions on each patch's skin that they apply to."""

    matrix: Sparse
    functions: Mapping[int, Floats]


class Block(NamedTuple):
    """This rank's part of ``(left Z)^T (right Z)`` for a pair of patches.

    Attributes:
        values: Its entries for the functions that both patches had when it was made.
        model: The same object for all pairs whose sparse matrices ``left^T right`` are multiples.
        size: The size of this pair's, from which those multiples follow.
    """

    values: Floats
    model: object
    size: float


def _by_second(pairs: Iterable[Pair]) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for m, n in pairs:
        groups.setdefault(n, []).append(m)
    return groups


def empty_blocks(links: Links, left: Side, right: Side, pairs: list[Pair]) -> dict[Pair, Block]:
    """Blocks of no functions, which know the pairs that are multiples of one another.

    That is confirmed row by row, by the product with a random vector (Freivalds, 1977). The size
    must not depend on that vector, or it would make up for it wherever the matrix has rank one.
    """
    nothing, functions = np.empty((0, 0), right.matrix.dtype), right.functions
    if not pairs or len({*map(id, functions.values())}) == len(functions):
        return {pair: Block(nothing, object(), 1.0) for pair in pairs}
    product = Sandwich(left.matrix, right.matrix)
    bound = Sandwich(*(Sparse(abs(side.matrix.matrix), np.dtype(float)) for side in (left, right)))
    noise = np.random.default_rng(0).uniform(1, 2, (1, max(f.shape[1] for f in functions.values())))
    seen: dict[tuple[int, int, bytes], list[tuple[Floats, object]]] = {}
    blocks = {}
    for n, patches in _by_second(pairs).items():
        (entries, parts), vector = links.reach[n], noise[:, : functions[n].shape[1]]
        given = links.slices[n].start, entries
        sums, terms = product(vector, *given)[0], bound(np.sign(vector), *given)[0]
        for m in patches:
            part, positions = parts[m]
            size = terms[part].sum() or 1.0
            found, margin = sums[part] / size, _ROUNDING / size * terms[part]
            alike = seen.setdefault((id(functions[m]), id(functions[n]), positions.tobytes()), [])
            model = next((o for known, o in alike if (abs(found - known) <= margin).all()), None)
            if model is None:
                alike.append((found, model := object()))
            blocks[m, n] = Block(nothing, model, size)
    return blocks


def _fill(links: Links, left: Side, right: Side, gaps: Mapping[Pair, Floats]) -> None:
    """Compute for each pair the corner of its block with the first rows and the last columns."""
    product = Sandwich(left.matrix, right.matrix)
    for n, patches in _by_second(pair for pair, gap in gaps.items() if gap.size).items():
        (entries, parts), count = links.reach[n], max(gaps[m, n].shape[1] for m in patches)
        count += -count % 8  # the kernel takes whole registers in one pass
        images = product(right.functions[n][-count:], links.slices[n].start, entries)
        for m in patches:
            gap, (part, positions) = gaps[m, n], parts[m]
            functions = left.functions[m][: len(gap)]
            if len(positions) < functions.shape[1]:
                functions = functions.take(positions, axis=1)
            gap[:] = functions @ images[-gap.shape[1] :, part].T


def extended(
    links: Links, left: Side, right: Side, blocks: Mapping[Pair, Block]
) -> dict[Pair, Block]:
    """Add the rows and columns that some blocks lack. Not collective."""
    firsts: dict[object, Block] = {}
    result, columns, rows, multiples = {}, {}, {}, {}
    for (m, n), (old, model, size) in blocks.items():
        one, other = left.functions[m], right.functions[n]
        if (key := (model, id(one), id(other))) in firsts:
            multiples[m, n] = firsts[key]
            continue
        values, (height, width) = np.empty((len(one), len(other)), old.dtype), old.shape
        values[:height, :width] = old
        columns[m, n], rows[n, m] = values[:, width:], values[height:, :width].T
        result[m, n] = firsts[key] = Block(values, model, size)
    _fill(links, left, right, columns)
    _fill(links, right, left, rows)
    for pair, (values, model, size) in multiples.items():
        factor = blocks[pair].size / size
        values = values if abs(factor - 1) < 1e-12 else factor * values
        result[pair] = Block(values, model, blocks[pair].size)
    return result

"""Finding patches whose buffered problems are equal, up to a shift, a factor and rounding."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._backend import linalg, native
from .._backend.parallel import exchange, reduce_array
from .._backend.types import Floats, Indices, Mask
from .local import LocalProblem, Patch
from .window import Window

# Entries may differ by this fraction of their row's size. A cell's size is the difference of two
# coordinates, so on a mesh of n cells a side, rounding moves the entries by about n * 1e-16.
_ROUNDING = 1e-11
_SHIFT = 1e-8  # positions may differ by this fraction of the patch's size


@dataclass(frozen=True, eq=False)
class Equivalence:
    """Which patches look alike. All ranks have the same, whatever the partition.

    Attributes:
        sketches: Three numbers for each patch of the mesh, which equal patches have in common.
        classes: A label for each, which those with the same sketch share.
    """

    sketches: Floats
    classes: Indices

    @cached_property
    def has_twins(self) -> Mask:
        """Which patches look like another."""
        return np.bincount(self.classes)[self.classes] > 1

    def key(self, patch: int) -> int:
        """What selects a patch's random data: its number, or if it has twins, its size."""
        return 2**32 + int(self.sketches[patch, 0]) if self.has_twins[patch] else patch


def _sketch(window: Window, patch: int) -> Floats:
    """The number of buffered dofs, and two means that weigh the rows and the roles by position."""
    sets = window.patch_dofs[patch]
    if not len(sets.buffered) or not len(sets.dofs):
        return np.array([0, patch, 0])
    points, own = (window.points.take(dofs, axis=1) for dofs in (sets.buffered, sets.dofs))
    corner = points.min(axis=1, keepdims=True)
    slopes = np.sqrt([2, 3, 5])[: window.dim] / (np.max(points.max(axis=1) - corner[:, 0]) or 1)
    weights = 1 + (slopes @ (points - corner)) ** 2 + window.components(sets.buffered)
    stencils, sizes = window.stencils(sets.buffered)
    return np.array(
        [
            len(sets.buffered),
            (stencils + np.log(sizes / sizes.max())) @ weights / len(weights),
            np.mean((slopes @ (own - corner)) ** 2) + window.inlets[sets.buffered] @ weights,
        ]
    )


def find_equivalence(
    window: Window, patches: Iterable[int], old: Equivalence | None = None
) -> Equivalence:
    """Sketch some of this rank's patches, keep the other sketches, and compare. Collective."""
    count = len(window.layout.ranks)
    table = np.zeros((count, 4))
    for patch in patches:
        table[patch] = (*_sketch(window, patch), 1)
    table = reduce_array(window.comm, table)
    sketches = table[:, :3] if old is None else np.where(table[:, 3:], table[:, :3], old.sketches)
    classes = np.zeros(count, dtype=int)
    for numbers in sketches.T:  # each splits the classes wherever its sorted values have a gap
        order = np.lexsort((numbers, classes))
        gaps = (np.diff(classes[order]) > 0) | ~(np.diff(numbers[order]) <= 1e-9)
        classes[order] = np.cumsum(np.append(0, gaps))
    return Equivalence(sketches, classes)


def pool(
    window: Window,
    equivalence: Equivalence,
    blocks: Mapping[int, Floats],
    count: int,
    seed: list[int],
) -> dict[int, Floats]:
    """Give patches that look alike the same ``count`` random mixtures of their rows. Collective.

    Twins share what they learn, and so it must not matter which of them a rank has. The mixtures
    have the mean of the blocks' Gram matrices. A patch that is like no other keeps its own block.
    """
    comm, classes = window.comm, equivalence.classes
    crowded = equivalence.has_twins
    if not crowded.any():
        return dict(blocks)
    keys = {p: (int(classes[p]), block.shape[1]) for p, block in blocks.items() if crowded[p]}
    outgoing: dict[int, dict[tuple[int, int], tuple[Floats, int]]] = {}
    for patch, key in keys.items():
        mixing = np.random.default_rng([*seed, patch]).standard_normal((count, len(blocks[patch])))
        part, members = outgoing.setdefault(key[0] % comm.size, {}).get(key, (0, 0))
        outgoing[key[0] % comm.size][key] = part + mixing @ blocks[patch], members + 1
    arrived, totals = exchange(comm, outgoing), dict[tuple[int, int], tuple[Floats, int]]()
    for key, (part, members) in (item for parts in arrived.values() for item in parts.items()):
        total, known = totals.get(key, (0, 0))
        totals[key] = total + part, known + members
    means = {key: total / np.sqrt(count * members) for key, (total, members) in totals.items()}
    replies = exchange(
        comm, {rank: {k: means[k] for k in parts} for rank, parts in arrived.items()}
    )
    pooled = {key: mean for reply in replies.values() for key, mean in reply.items()}
    return {p: pooled[keys[p]] if p in keys else block for p, block in blocks.items()}


def _same_places(one: LocalProblem, other: LocalProblem) -> bool:
    """Whether the dofs have the same components and relative positions, and the same are inlets."""
    return bool(
        (one.buffered, one.matrix.shape) == (other.buffered, other.matrix.shape)
        and np.array_equal(one.inlet_rows, other.inlet_rows)
        and np.array_equal(one.window.components(one.columns), one.window.components(other.columns))
        and np.ptp(one.points - other.points, 1).max() <= _SHIFT * np.ptp(one.points, 1).max()
    )


def match(one: LocalProblem, other: LocalProblem) -> tuple[Patch, float, float] | None:
    """Compare two problems entry by entry.

    Returns:
        The second's patch in the order of the first's, the factor from the first matrix to the
        second, and the typical relative difference that rounding has left. Or ``None``.
    """
    if not len(one.unknowns) or not _same_places(one, other):
        return None
    (size, width), parts = one.matrix.shape, one.matrix.dtype.itemsize // 8
    arrays = (a for m in (one.matrix, other.matrix) for a in (*linalg.pattern(m), m.data))
    work = np.zeros(width * parts), np.empty(size)
    native.call("compare_rows", size, parts, *arrays, *work, result := np.empty(3))
    scale, largest, total = result.tolist()
    patch = other.patch_like(one.patch, scale) if largest <= _ROUNDING**2 else None
    return (patch, scale, (total / size) ** 0.5) if patch else None

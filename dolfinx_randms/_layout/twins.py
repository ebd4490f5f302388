"""Finds twins: patches whose buffered problems are equal up to a shift, a factor and rounding."""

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
    """The classes of patches that may be twins. They are the same on all ranks and partitions.

    Attributes:
        sketches: Three numbers for each patch of the mesh. Equal patches have equal sketches.
        classes: A label for each patch. Patches with equal sketches have the same label.
    """

    sketches: Floats
    classes: Indices

    @cached_property
    def has_twins(self) -> Mask:
        """Marks the patches that share their class with another patch."""
        return np.bincount(self.classes)[self.classes] > 1

    def key(self, patch: int) -> int:
        """The key that selects a patch's random data.

        The key is the patch's number. Twins must draw the same data, so their key is made from
        their number of buffered dofs.
        """
        return 2**32 + int(self.sketches[patch, 0]) if self.has_twins[patch] else patch


def _sketch(window: Window, patch: int) -> Floats:
    """Three numbers that equal patches have in common.

    The first is the number of buffered dofs. The second summarises the matrix rows, and the third
    the patch's dofs and inlets, both with weights that depend on position.
    """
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
    """Sort all patches into classes by their sketches. Collective.

    Each rank computes the sketches of the given ``patches``. The other sketches come from ``old``.
    """
    count = len(window.layout.ranks)
    table = np.zeros((count, 4))
    for patch in patches:
        table[patch] = (*_sketch(window, patch), 1)
    table = reduce_array(window.comm, table)
    sketches = table[:, :3] if old is None else np.where(table[:, 3:], table[:, :3], old.sketches)
    classes = np.zeros(count, dtype=int)
    # Each of the three numbers splits the classes wherever its sorted values have a gap.
    for numbers in sketches.T:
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
    """Give all patches of a class the same ``count`` random combinations of rows. Collective.

    Twins share their basis, so its growth must not depend on which twins a rank works on. The rows
    of the ``blocks`` of all patches in a class are therefore combined. The expected Gram matrix of
    the combinations is the mean of the blocks' Gram matrices. A patch that is alone in its class
    keeps its own block.
    """
    comm, classes = window.comm, equivalence.classes
    has_twins = equivalence.has_twins
    if not has_twins.any():
        return dict(blocks)
    keys = {p: (int(classes[p]), block.shape[1]) for p, block in blocks.items() if has_twins[p]}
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
    """Whether two problems have the same inlets, components and relative positions of dofs."""
    return bool(
        (one.buffered, one.matrix.shape) == (other.buffered, other.matrix.shape)
        and np.array_equal(one.inlet_rows, other.inlet_rows)
        and np.array_equal(one.window.components(one.columns), one.window.components(other.columns))
        and np.ptp(one.points - other.points, 1).max() <= _SHIFT * np.ptp(one.points, 1).max()
    )


def match(one: LocalProblem, other: LocalProblem) -> tuple[Patch, float, float] | None:
    """Compare two problems entry by entry.

    Returns:
        ``None`` if the problems differ. Otherwise the patch of ``other`` with its dofs in the order
        of ``one``, the factor that turns the matrix of ``one`` into the matrix of ``other``, and
        the typical relative difference between the matrices that is due to rounding.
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

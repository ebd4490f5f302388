"""Finds the period of a coefficient that repeats in space.

The period is read from the matrix's diagonal along a few lines of cells. It serves only to choose
the patches. Whether two patches are equal is decided later, by comparing their matrices entry by
entry. This module has nothing to do with periodic boundary conditions.
"""

import numpy as np
from dolfinx import la

from .._backend import linalg
from .._backend.types import Floats, Indices
from .partition import Boxes
from .system import System

# For each dimension of the mesh, about how many lines are sampled along each of the other axes.
_LINES = {1: 1, 2: 12, 3: 6}
_MAX_MISMATCH = 0.25  # the fraction of the jumps along the lines that may fail to repeat


def _line_numbers(boxes: Boxes, axis: int) -> Indices:
    """For each cell, the number of the sampling plane that cuts it, or -1 if none does.

    The planes are perpendicular to ``axis``, and unevenly spaced.
    """
    count, half = _LINES[len(boxes.centres)], boxes.sizes[axis] / 2
    low, high = (
        (count * x * (1 + 0.37 * x) + 0.618).astype(np.int32)
        for x in (boxes.centres[axis] - half, boxes.centres[axis] + half)
    )
    return np.where(high > low, low, -1)


def _diagonal(system: System) -> Floats:
    """The row sizes at owned and ghost dofs, with shape (nodes, components). Collective.

    Fixed and exposed dofs get NaN.
    """
    dofmap, sizes = system.V.dofmap, linalg.row_scales(system.A)
    vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
    vector.array[: len(sizes)] = np.where(system.fixed | system.exposed, np.nan, sizes)
    vector.scatter_forward()
    return np.maximum(vector.array, 1e-300).reshape(-1, dofmap.index_map_bs)


def _on_a_lattice(table: Floats) -> tuple[Floats, Floats] | None:
    """Arrange a table with rows of (line, position, value) on a regular grid.

    Returns:
        The distinct positions, and the values with shape (lines, positions). The result is ``None``
        if the lines have too few positions in common.
    """
    lines = np.unique(table[:, 0], return_inverse=True)[1]
    steps = np.floor(table[:, 1] * 2**30 + 0.382)
    positions, places = np.unique(steps, return_inverse=True)
    shape = lines.max(initial=-1) + 1, len(positions)
    if not 0 < shape[0] * shape[1] <= 4 * len(table):
        return None
    # The values of the simplices in one box are summed. A line has gaps where the mesh has holes.
    values = np.bincount(lines * shape[1] + places, table[:, 2], shape[0] * shape[1])
    return positions / 2**30, values.reshape(shape)


def _shortest_period(positions: Floats, values: Floats, longest: int) -> int | None:
    """The smallest number of cells after which the values along the lines repeat, or ``None``.

    The two ends of each line are ignored, and a few jumps may fail to repeat.
    """
    # The values are logarithms, so a constant factor cancels here.
    changes = np.diff(values[:, 1:-1], axis=1)
    marked = np.abs(changes) > 1e-9
    for shift in range(1, min(longest, changes.shape[1] // 2) + 1):
        if np.ptp(positions[shift:] - positions[:-shift]) < 1e-8:
            differing = np.abs(changes[:, shift:] - changes[:, :-shift]) > 1e-9
            if differing.sum() <= _MAX_MISMATCH * marked[:, shift:].sum():
                return shift
    return None


def periodic_cuts(system: System, boxes: Boxes, width: float) -> list[Floats] | None:
    """Where to cut each axis of the unit box so that patches hold whole periods. Collective.

    Returns:
        The cuts for patches about ``width`` cells wide. The result is ``None`` if the coefficient
        is uniform, if it has no period that fits in a patch, or if no two patches would be equal.
    """
    comm, dim = system.V.mesh.comm, len(boxes.centres)
    numbers = [_line_numbers(boxes, axis) for axis in range(dim)]
    cuts, periods, diagonal = [], [], _diagonal(system)
    for axis in range(dim):
        others = np.reshape(numbers[:axis] + numbers[axis + 1 :], (dim - 1, len(numbers[0])))
        cells = np.flatnonzero((others >= 0).all(axis=0))
        lines = 64 ** np.arange(dim - 1) @ others[:, cells]
        values = np.log(diagonal[system.V.dofmap.list[cells]]).mean(axis=(1, 2))
        table = np.column_stack([lines, boxes.centres[axis, cells], values])
        lattice = _on_a_lattice(np.vstack(comm.allgather(table)))
        if lattice is None or not (period := _shortest_period(*lattice, int(2 * width))):
            return None
        positions, step = lattice[0], period * max(1, round(width / period))
        firsts = np.arange(step, len(positions) - step // 2, step)
        cuts.append((positions[firsts - 1] + positions[firsts]) / 2)
        periods.append(period)
    # The patches at the two ends of an axis differ from the inner patches, so two equal patches
    # need at least three cuts.
    return cuts if max(periods) > 1 and max(map(len, cuts)) >= 3 else None

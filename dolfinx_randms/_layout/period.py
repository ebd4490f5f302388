"""Finding the period of a medium, from the matrix's diagonal along a few lines of cells.

This only chooses the patches. Whether two of them are equal is decided later, entry by entry.
"""

import numpy as np
from dolfinx import la

from .._backend import linalg
from .._backend.types import Floats, Indices
from .partition import Boxes
from .system import System

_LINES = {1: 1, 2: 12, 3: 6}  # about so many, along each of the other axes
_DEFECTS = 0.25  # the fraction of a line's changes that may fail to repeat


def _line_numbers(boxes: Boxes, axis: int) -> Indices:
    """Which of a few planes across an axis cuts each cell, or -1. They are unevenly spaced."""
    count, half = _LINES[len(boxes.centres)], boxes.sizes[axis] / 2
    low, high = (
        (count * x * (1 + 0.37 * x) + 0.618).astype(np.int32)
        for x in (boxes.centres[axis] - half, boxes.centres[axis] + half)
    )
    return np.where(high > low, low, -1)


def _diagonal(system: System) -> Floats:
    """The diagonal with its ghosts, (nodes, components), or NaN at fixed dofs. Collective."""
    dofmap, sizes = system.V.dofmap, linalg.row_scales(system.A)
    vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
    vector.array[: len(sizes)] = np.where(system.fixed | system.exposed, np.nan, sizes)
    vector.scatter_forward()
    return np.maximum(vector.array, 1e-300).reshape(-1, dofmap.index_map_bs)


def _on_a_lattice(table: Floats) -> tuple[Floats, Floats] | None:
    """Turn rows of (line, position, value) into the positions, and each line's values there."""
    lines = np.unique(table[:, 0], return_inverse=True)[1]
    steps = np.floor(table[:, 1] * 2**30 + 0.382)
    positions, places = np.unique(steps, return_inverse=True)
    shape = lines.max(initial=-1) + 1, len(positions)
    if not 0 < shape[0] * shape[1] <= 4 * len(table):
        return None
    # The simplices of a box add up. Lines may have gaps, where the mesh has holes.
    values = np.bincount(lines * shape[1] + places, table[:, 2], shape[0] * shape[1])
    return positions / 2**30, values.reshape(shape)


def _shortest_period(positions: Floats, values: Floats, longest: int) -> int | None:
    """The fewest cells after which the lines repeat, but for a few defects and their ends."""
    changes = np.diff(values[:, 1:-1], axis=1)  # a constant factor does not show in these
    marked = np.abs(changes) > 1e-9
    for shift in range(1, min(longest, changes.shape[1] // 2) + 1):
        if np.ptp(positions[shift:] - positions[:-shift]) < 1e-8:
            differing = np.abs(changes[:, shift:] - changes[:, :-shift]) > 1e-9
            if differing.sum() <= _DEFECTS * marked[:, shift:].sum():
                return shift
    return None


def periodic_cuts(system: System, boxes: Boxes, width: float) -> list[Floats] | None:
    """Where to cut each axis of the unit box so that patches hold whole periods. Collective.

    Returns:
        The cuts for patches about ``width`` cells wide, or ``None`` if the medium is uniform, has
        no period that fits, or would give no two equal patches.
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
    # The patches at the two ends of an axis differ from those between.
    return cuts if max(periods) > 1 and max(map(len, cuts)) >= 3 else None

"""Placing a list of cells in a grid by their coordinates."""

import math
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from .._backend.types import Floats
from ._request import Request

Ints = npt.NDArray[np.intp]
Coordinates = dict[int, Floats]  # for each axis, 0 being x, the coordinate of every cell

_MAX_SPARSITY = 20  # with more grid cells than this per listed cell, the points count as scattered


def _ranks(positions: Floats) -> Ints:
    """The grid line of each cell, where the lines may be unevenly spaced."""
    return np.unique(positions, return_inverse=True)[1]


def _clusters(positions: Floats) -> Ints:
    """The grid line of each cell, where rounding or a slight skew scatters its cells."""
    lines, ranks = np.unique(positions, return_inverse=True)
    gaps = np.diff(lines)
    return np.concatenate([[0], np.cumsum(gaps > gaps.max(initial=0) / 4)])[ranks]


def _steps(positions: Floats) -> Ints | None:
    """The grid line of each cell, where the lines are evenly spaced and some may be absent."""
    lines, ranks = np.unique(positions, return_inverse=True)
    gaps = np.diff(lines)
    steps = gaps / gaps.min(initial=np.inf)
    if np.abs(steps - steps.round()).max(initial=0) > 0.05 or steps.sum() > 1e6:
        return None
    return np.concatenate([[0], np.cumsum(steps.round().astype(np.intp))])[ranks]


def _fill(values: Floats, index: Sequence[Ints], max_sparsity: int = 1) -> Floats | None:
    """Put the values in a grid at ``index``, which has an array of indices for each axis, x first.

    Returns ``None`` if two values share a cell, or if the grid would have more than
    ``max_sparsity`` cells for each value.
    """
    shape = [int(lines.max()) + 1 for lines in reversed(index)]
    if not values.size <= math.prod(shape) <= max_sparsity * values.size:
        return None
    cells = np.ravel_multi_index(tuple(reversed(index)), shape)
    if np.bincount(cells).max() > 1:
        return None
    grid = np.full(shape, np.nan)
    grid.flat[cells] = values
    return grid


def _layers(index: Sequence[Ints], heights: Floats | None) -> Ints:
    """Number the cells in each vertical column, by height or else in the file's order."""
    place = np.ravel_multi_index(tuple(index), [lines.max() + 1 for lines in index])
    order = np.lexsort((place,) if heights is None else (heights, place))
    layers = np.empty_like(place)
    layers[order] = np.arange(len(place)) - np.searchsorted(place[order], place[order])
    return layers


def whole_grid(values: Floats, coordinates: Coordinates, stacked: bool = False) -> Floats | None:
    """The grid that the cells fill exactly, or ``None`` if there is no such grid.

    The first two axes may be enough to place the cells, since z can be the height of a surface or
    of dipping layers. If ``stacked`` is true, cells with identical coordinates are taken as layers.
    """
    axes = sorted(coordinates)
    heights = coordinates[2] if len(axes) == 3 else None
    for lines in (_ranks, _clusters):
        index = [lines(coordinates[axis]) for axis in axes[:2]]
        grid = _fill(values, index)
        if grid is None and (stacked or (heights is not None and np.ptp(heights) > 0)):
            layers = _layers(index, heights)
            index.insert(min({0, 1, 2} - set(axes[:2])), layers)
            grid = _fill(values, index) if layers.any() else None
        if grid is not None:
            return grid
    return None


def _incomplete_grid(values: Floats, coordinates: Coordinates) -> Floats | None:
    index = []
    for axis in sorted(coordinates):
        lines = _steps(coordinates[axis])
        if lines is None and axis < 2:
            return None
        index.append(_ranks(coordinates[axis]) if lines is None else lines)
        if len(index) > 1 and (grid := _fill(values, index, _MAX_SPARSITY)) is not None:
            return grid
    return None


def _in_file_order(values: Floats, coordinates: Coordinates, request: Request) -> Floats:
    """Keep the file's order, with a warning, for cells of a rotated or curved grid."""
    grid = request.reshape_list(values)
    steps = np.diff(coordinates.get(0, np.arange(values.size)).reshape(-1, grid.shape[-1]))
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(
            f"its coordinates form no grid, and x does not run along each row of the shape "
            f"{grid.shape}. Check shape=, and sort the lines so that x changes fastest"
        )
    request.warnings.append(
        "its coordinates form no grid along the axes, so the cells keep the file's order, x "
        "fastest. Add the columns i and j to place them"
    )
    return grid


def _check_spacing(coordinates: Coordinates, shape: tuple[int, ...], request: Request) -> None:
    """Warn of unevenly spaced rows or columns: some may be missing, and cell sizes are not kept."""
    for axis in () if request.shape or sorted(coordinates)[:2] != [0, 1] else (0, 1):
        gaps = np.diff(np.sort(coordinates[axis]).reshape(shape[-1 - axis], -1).mean(axis=1))
        if gaps.size and gaps.max() > 1.5 * gaps.min():
            request.warnings.append(
                f"the steps in {'xy'[axis]} range from {gaps.min():g} to {gaps.max():g}, but it is "
                f"read as {shape} equal cells. Give shape=, and count any lines that are absent"
            )


def place(values: Floats, systems: Sequence[Coordinates], request: Request) -> Floats:
    """Place values by the first system of coordinates that forms a grid, lowest corner first."""
    shape = request.shape
    # One axis alone says little, unless it is x and the shape gives the others.
    usable = [c for c in systems if len(c) > 1 or (shape and 0 in c and np.ptp(c[0]) > 0)]
    usable = sorted((c for c in usable if any(map(np.ptp, c.values()))), key=lambda c: len(c) < 2)
    if not usable:
        grid = request.reshape_list(values)
        if any(1 in c and np.ptp(c[1].reshape(-1, grid.shape[-1]), axis=1).any() for c in systems):
            request.warnings.append(
                "its y changes along the grid's rows, and no column gives x. Add one, or sort the "
                "lines so that x changes fastest"
            )
        return grid
    for coordinates in usable if not shape or math.prod(shape) == values.size else ():
        if (whole := whole_grid(values, coordinates, stacked=shape is not None)) is not None:
            if shape and whole.ndim > 2 and whole.shape[-1] == shape[-1] and len(shape) == 2:
                return request.reshape_list(whole)  # layers, one after the other
            if shape and len(coordinates) == 1 and whole.shape[-1] != shape[-1]:
                return _in_file_order(values, coordinates, request)
            _check_spacing(coordinates, whole.shape, request)
            return request.reshape_grid(whole)
    if shape and math.prod(shape) == values.size:
        return _in_file_order(values, usable[0], request)
    for coordinates in usable:
        if (incomplete := _incomplete_grid(values, coordinates)) is not None:
            if not shape:
                request.warnings.append(
                    f"it lists {values.size:,} of the {incomplete.size:,} cells of a grid of shape "
                    f"{incomplete.shape}, and the others are NaN. Confirm that with shape="
                )
            return request.reshape_grid(incomplete)
    if shape and any(whole_grid(values, c) is not None for c in usable):
        return request.reshape_list(values)
    raise ValueError(
        f"the coordinates of its {values.size:,} cells form no grid: they are scattered, rotated "
        "or repeated. Interpolate them to a grid, or give shape= if they are in order, x fastest"
    )

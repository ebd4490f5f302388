"""From a file and the options to the block of cells that the flow goes through."""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import dolfinx_randms as rms
from common import say


@dataclass(frozen=True)
class Sample:
    """A box of equal elements.

    Attributes:
        k: The elements' permeabilities, indexed ``[y, x]`` or ``[z, y, x]``. Zero is inactive.
        size: The box's sides, x first.
        names: The file's names for those axes, such as ``"xz"`` for a vertical section.
        axis: The flow's axis, x first.
    """

    k: np.ndarray
    size: np.ndarray
    names: str
    axis: int


def _read(args: argparse.Namespace) -> np.ndarray:
    def as_options(message: object) -> str:
        return str(message).replace("shape=", "--shape").replace("name=", "--name")

    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        try:
            grid = rms.media.read_grid(args.file, args.shape, args.name)
        except ValueError as fault:
            raise ValueError(as_options(fault)) from None
    for doubt in doubts:
        say(f"warning: {as_options(doubt.message)}")
    if grid.ndim not in (2, 3) or sum(n > 1 for n in grid.shape) < 2 or not grid.size:
        raise ValueError(
            f"{args.file} must hold a 2D or 3D grid of several rows and columns, but has shape "
            f"{grid.shape}. For a list of values, give --shape."
        )
    return grid


def _window(shape: tuple[int, ...], crop: list[slice] | None) -> tuple[slice, ...]:
    """The crop, with both ends of each range filled in."""
    crop = crop or [slice(None)] * len(shape)
    if len(crop) != len(shape):
        raise ValueError(f"--crop needs a range for each axis of {shape}, not {len(crop)}.")
    window = tuple(
        slice(part.start or 0, n if part.stop is None else part.stop)
        for part, n in zip(crop, shape, strict=True)
    )
    for part, n in zip(window, shape, strict=True):
        if not part.start < part.stop <= n:
            raise ValueError(
                f"--crop {part.start}:{part.stop} must be a filled range within 0:{n}. The grid "
                f"has the shape {shape}."
            )
    return window


def _relabel(grid: np.ndarray, pairs: list[tuple[float, float]] | None) -> np.ndarray:
    labels = np.unique(grid[~np.isnan(grid)])
    listing = ", ".join(f"{label:.17g}" for label in labels[:10]) + ", ..." * (len(labels) > 10)
    if pairs is None:
        if 1 < len(labels) <= 4 and np.isin(labels, range(256)).all():
            say(f"note: the values {listing} are taken as permeabilities. Labels need --values.")
        return grid
    values = dict(pairs)
    if len(values) < len(pairs):
        raise ValueError("--values names a label twice. Give each one value.")
    if missing := [label for label in labels if label not in values]:
        raise ValueError(
            f"--values has none for the label {missing[0]:.17g}. Give one for each of {listing}, "
            "with 0 for no flow."
        )
    return np.array([*map(values.get, labels), np.nan])[np.searchsorted(labels, grid)]


def _permeabilities(grid: np.ndarray, window: tuple[slice, ...]) -> np.ndarray:
    """The grid with zero for no data, if its values can be permeabilities."""
    if (bad := (grid < 0) | np.isinf(grid)).any():
        index = np.unravel_index(bad.argmax(), grid.shape)
        axes = zip(("layer", "row", "column")[-grid.ndim :], index, window, strict=True)
        place = ", ".join(f"{name} {part.start + i + 1}" for name, i, part in axes)
        raise ValueError(
            f"permeabilities must be positive, or 0 or NaN where inactive, but {place} is "
            f"{grid[index]}."
        )
    if not (grid > 0).any():
        raise ValueError("every cell is inactive: 0 or NaN. For an image's labels, give --values.")
    return np.nan_to_num(grid)


def _drop_islands(grid: np.ndarray, window: tuple[slice, ...], direction: str) -> np.ndarray:
    """Turn off the pieces that touch neither fixed side, whose pressure nothing would settle."""
    along = grid.ndim - 1 - "xyz".index(direction)
    pieces, _ = ndimage.label(grid > 0)  # joined by faces
    inlet, outlet = (np.setdiff1d(pieces.take(end, along), 0) for end in (0, -1))
    if not np.intersect1d(inlet, outlet).size:
        largest = np.bincount(pieces.ravel())[1:].argmax()
        span, ranges = ndimage.find_objects(pieces)[largest][along], list(window)
        ranges[along] = slice(window[along].start + span.start, window[along].start + span.stop)
        raise ValueError(
            f"no path of active cells connects the two sides along {direction}, so the effective "
            "permeability is 0. Choose another --direction, or keep the span of the largest piece "
            f"with --crop {' '.join(f'{part.start}:{part.stop}' for part in ranges)}"
        )
    kept = np.isin(pieces, np.union1d(inlet, outlet))
    if not kept.all():
        say(
            f"left out          {(grid == 0).sum():,} inactive cells, and "
            f"{(grid[~kept] > 0).sum():,} in islands that touch no fixed side"
        )
    return grid * kept


def _refinement(grid: np.ndarray, dim: int, args: argparse.Namespace) -> int:
    """The elements along a cell, if the mesh is then of a size to be solved directly too."""
    refine = args.refine or (3 if dim == 2 else 1)
    limit = args.max_elements or (2e6 if dim == 2 else 2e5)
    if (count := int(np.count_nonzero(grid)) * refine**dim) > limit:
        example = " ".join(f"0:{min(n, 400 if dim == 2 else 48)}" for n in grid.shape)
        raise ValueError(
            f"the mesh would have {count:,} elements, and --max-elements is {limit:,.0f}. Raise "
            f"that, lower --refine, or take a part, as with --crop {example}"
        )
    return refine


def load(args: argparse.Namespace) -> Sample:
    """Read, crop and refine the grid, and print what it holds. Not collective."""
    grid = _read(args)
    names, cell = "xyz"[: grid.ndim], args.cell_size or [1] * grid.ndim
    if args.direction not in names:
        raise ValueError("the grid is 2D, so --direction must be x or y.")
    if len(cell) != grid.ndim:
        raise ValueError(f"a {grid.ndim}D grid needs {grid.ndim} numbers after --cell-size.")
    window = _window(grid.shape, args.crop)
    grid = _permeabilities(_relabel(grid[window], args.values), window)
    layers = f"{len(grid)} layers of " * (grid.ndim == 3)
    say(
        f"grid              {layers}{grid.shape[-2]} rows of {grid.shape[-1]}, from "
        f"{grid[grid > 0].min():.6g} to {grid.max():.6g}"
    )
    grid = _drop_islands(grid, window, args.direction)
    if args.top_first:
        grid = grid[::-1]

    # Nothing varies across a single layer, so it is a 2D problem.
    counts = grid.shape[::-1]
    thin = [i for i, n in enumerate(counts) if n == 1 and names[i] != args.direction]
    axes = [i for i in range(grid.ndim) if grid.ndim == 2 or i not in thin[-1:]]
    refine = _refinement(grid, len(axes), args)
    k = np.kron(grid.reshape([counts[i] for i in axes[::-1]]), np.ones([refine] * len(axes)))
    names = "".join(names[i] for i in axes)
    return Sample(
        k, np.multiply(counts, cell, dtype=float)[axes], names, names.index(args.direction)
    )

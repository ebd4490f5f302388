"""Read the file, apply the options, and return the block of rock that the flow goes through."""

import argparse
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import dolfinx_randms as rms
from common import say

from .reference import has_hypre

# Model 2 of SPE10 comes as a bare list of kx, ky and kz, in millidarcy. Its cell size is in feet.
_SPE10 = {"shape": [85, 220, 60], "cell_size": [20, 10, 2], "top_first": True}
_KINDS = "kx", "ky", "kz"


@dataclass(frozen=True)
class Sample:
    """A sample of rock: a box that is divided into equal elements.

    Attributes:
        tensor: The elements' permeabilities along each axis, x first. Each is indexed ``[y, x]``
            or ``[z, y, x]``. An element with zero permeability is inactive.
        size: The lengths of the box's sides, x first.
        names: The file's names for those axes, such as ``"xz"`` for a vertical section.
        axis: The axis along which the fluid flows, as an index into ``names``.
        units: The units of length and of permeability, for the picture. Unknown units are empty.
    """

    tensor: np.ndarray
    size: np.ndarray
    names: str
    axis: int
    units: tuple[str, str] = ("", "")

    @property
    def k(self) -> np.ndarray:
        """The permeabilities along the flow."""
        return self.tensor[self.axis]

    def label(self, quantity: str) -> str:
        """Return the label of an axis, of ``"k"`` or of ``"speed"``, with its unit if known."""
        length, k = self.units
        symbol = "|k grad p|" if quantity == "speed" else quantity
        unit = {"k": k, "speed": length and k and f"{k}/{length}"}.get(quantity, length)
        return f"{symbol} ({unit})" if unit else symbol


def _as_options(message: object) -> str:
    return re.sub(r"\b(shape|name|dtype)=", r"--\1", str(message))


def _read_named(args: argparse.Namespace, name: str | None) -> np.ndarray:
    """Read one grid, or one grid for each axis if the file holds that many values.

    The first index of the result counts the grids.
    """
    try:
        grid = rms.media.read_grid(args.file, args.shape, name, dtype=args.dtype)
    except ValueError as fault:
        if args.shape:
            count, (first, *rest) = len(args.shape), args.shape
            with suppress(ValueError):
                grids = rms.media.read_grid(
                    args.file, (count * first, *rest), name, dtype=args.dtype
                )
                say(f"note: the file holds {count} grids, taken as {', '.join(_KINDS[:count])}")
                return grids.reshape(count, *args.shape)
        raise ValueError(_as_options(fault)) from None
    return grid[None]


def _read(args: argparse.Namespace) -> np.ndarray:
    """Read the permeabilities, as one grid or as one grid for each axis."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        parts = [_read_named(args, name) for name in args.name or [None]]
    if len({part.shape[1:] for part in parts}) > 1:
        raise ValueError("the grids that --name picks differ in shape.")
    grids = np.concatenate(parts)
    if not args.shape and grids.shape == (1, 3 * np.prod(_SPE10["shape"]) // 6, 6):
        say("note: this is taken as SPE10's model 2, with kx, ky and kz")
        args.units = "" if args.cell_size else "ft", "mD"
        vars(args).update({key: getattr(args, key) or value for key, value in _SPE10.items()})
        return grids.reshape(3, *args.shape)
    for doubt in doubts:
        say(f"warning: {_as_options(doubt.message)}")
    shape = grids.shape[1:]
    if len(shape) not in (2, 3) or sum(n > 1 for n in shape) < 2 or not grids.size:
        raise ValueError(
            f"{args.file} must hold a 2D or 3D grid of several rows and columns, but has shape "
            f"{shape}. For a list of values, give --shape."
        )
    if len(grids) not in (1, len(shape)):
        raise ValueError(f"give --name once, or once for each of the {len(shape)} axes.")
    return grids


def _window(shape: tuple[int, ...], crop: list[slice] | None) -> tuple[slice, ...]:
    """Check the ranges of ``--crop``, and return them with both ends filled in."""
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
    """Check that the values can be permeabilities, and return them with zero in place of NaN."""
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
    """Deactivate the pieces that touch neither inlet nor outlet: their pressure is undetermined."""
    along = grid.ndim - 1 - "xyz".index(direction)
    pieces, _ = ndimage.label(grid > 0)  # cells connect through faces, not corners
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
    """Return the number of elements along a cell, and refuse a mesh above ``--max-elements``."""
    refine = args.refine or (3 if dim == 2 else 1)
    limit = args.max_elements or (2e6 if dim == 2 or has_hypre() else 2e5)
    if (count := int(np.count_nonzero(grid)) * refine**dim) > limit:
        example = " ".join(f"0:{min(n, 400 if dim == 2 else 48)}" for n in grid.shape)
        raise ValueError(
            f"the mesh would have {count:,} elements, and --max-elements is {limit:,.0f}. Raise "
            f"that, lower --refine, or take a part, as with --crop {example}"
        )
    return refine


def load(args: argparse.Namespace) -> Sample:
    """Read, crop and refine the grid, and print what it holds. Not collective."""
    grids = _read(args)
    dim = grids.ndim - 1
    names, cell = "xyz"[:dim], args.cell_size or [1] * dim
    if args.direction not in names:
        raise ValueError("the grid is 2D, so --direction must be x or y.")
    if len(cell) != dim:
        raise ValueError(f"a {dim}D grid needs {dim} numbers after --cell-size.")
    window = _window(grids.shape[1:], args.crop)
    grids = np.array([_permeabilities(_relabel(g[window], args.values), window) for g in grids])
    grid = grids[0]
    if ((grids > 0) != (grid > 0)).any():
        raise ValueError(
            "some cells conduct along some axes only. Give them a small permeability along the "
            "others, or 0 along all."
        )
    layers = f"{len(grid)} layers of " * (grid.ndim == 3)
    say(
        f"grid              {layers}{grid.shape[-2]} rows of {grid.shape[-1]}, from "
        f"{grids[grids > 0].min():.6g} to {grids.max():.6g}"
    )
    grid = _drop_islands(grid, window, args.direction)
    grids = np.broadcast_to(grids * (grid > 0), (dim, *grid.shape))
    if args.top_first:
        grids = grids[:, ::-1]

    # Nothing varies across a single layer, so it is a 2D problem.
    counts = grid.shape[::-1]
    thin = [i for i, n in enumerate(counts) if n == 1 and names[i] != args.direction]
    axes = [i for i in range(grid.ndim) if grid.ndim == 2 or i not in thin[-1:]]
    refine = _refinement(grid, len(axes), args)
    kept = grids[axes].reshape(len(axes), *(counts[i] for i in axes[::-1]))
    k = np.kron(kept, np.ones([1] + [refine] * len(axes)))
    names = "".join(names[i] for i in axes)
    size = np.multiply(counts, cell, dtype=float)[axes]
    return Sample(k, size, names, names.index(args.direction), getattr(args, "units", ("", "")))

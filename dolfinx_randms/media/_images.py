"""TIFF images and stacks, through tifffile, and PNG images, through Pillow."""

import importlib
import io
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._esri import blank
from ._request import Request, reals, require_size


def _library(module: str, package: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} needs the extra `images` of dolfinx_randms: run `pip install "
            f"{package}`."
        ) from error


def _grey(pixels: np.ndarray, colours: int) -> Floats:
    """One value for each pixel of (..., channels). A channel after the colours is the opacity."""
    if (pixels[..., :colours] != pixels[..., :1]).any():
        raise ValueError(
            "it is in colour, so a pixel has no single value. Save it in grey or with a palette"
        )
    values = reals(pixels[..., 0])
    if pixels.shape[-1] > colours:
        values[pixels[..., colours] == 0] = np.nan
    return values


def read_png(raw: bytes, request: Request) -> Floats:
    """Read grey levels, or the indices into a coloured palette. Clear pixels are NaN."""
    request.refuse_name("an image")
    width, height, depth, kind = struct.unpack(">IIBB", raw[16:26])
    require_size(width * height)
    if depth == 16 and kind != 0:  # Pillow would keep only the upper eight bits
        raise ValueError("it has several channels of 16 bits. Save it in grey, with no opacity")
    with _library("PIL.Image", "pillow", "PNG").open(io.BytesIO(raw)) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation. Save the frames as a TIFF stack")
        pixels = np.atleast_3d(np.array(image))
        if image.mode == "P":
            shown = np.array(image.convert("RGBA"))
            is_grey = (shown[..., :3] == shown[..., :1]).all()
            pixels = np.dstack([shown[..., 0] if is_grey else pixels, shown[..., 3]])
        elif "transparency" in image.info:
            pixels = np.dstack([pixels, (pixels != image.info["transparency"]).any(axis=2)])
    return request.fit(_grey(pixels, 3 if pixels.shape[2] > 2 else 1))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Raise for the errors that tifffile only logs, as it goes on with the pages that it has."""
    log, handler = logging.getLogger("tifffile"), BufferingHandler(10**6)
    handler.setLevel(logging.ERROR)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        if handler.buffer:
            raise ValueError(f"it is damaged or cut short ({handler.buffer[0].getMessage()})")


def _stack(file: Any) -> tuple[np.ndarray, str]:
    """The pixels of all slices, and tifffile's letters for their axes."""
    series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
    first = series[0]
    # A stack that was written a slice at a time is a series for each.
    if any(s.shape != first.shape for s in series):
        raise ValueError("its images differ in size. Save one stack of equal slices")
    require_size(len(series) * math.prod(first.shape))
    if len(series) == 1:
        return first.asarray(), first.axes
    return np.stack([s.asarray() for s in series]), "Z" + first.axes


def read_tiff(raw: bytes, request: Request) -> Floats:
    """Read the stored values. A GeoTIFF gets its southern row first, and NaN for no data."""
    request.refuse_name("an image")
    tifffile = _library("tifffile", "tifffile imagecodecs", "TIFF")
    with _refusing_damage(), tifffile.TiffFile(io.BytesIO(raw)) as file:
        pixels, axes = _stack(file)
        page = file.pages[0]
        no_data, scale = page.tags.valueof("GDAL_NODATA"), page.tags.valueof("ModelPixelScaleTag")
        # tifffile itself stores any array with three or four layers or columns as colours.
        plain_array = file.is_shaped and pixels.ndim == 3 and axes.startswith("S")
        colours = 3 if page.samplesperpixel > 2 else 1
    if "C" in axes and len(axes) > 3:
        raise ValueError("it has several channels. Save one of them")
    if "S" in axes and not plain_array:
        if page.samplesperpixel > 4 or page.photometric != (2 if colours == 3 else 1):
            raise ValueError(f"it has {page.samplesperpixel} bands. Save one of them")
        grid = _grey(np.moveaxis(pixels, axes.index("S"), -1), colours)
    else:
        grid = reals(pixels)
    if grid.ndim > 3:
        raise ValueError(f"it has the shape {grid.shape}. Save one stack of slices")
    if no_data is not None:
        mark = float(no_data.replace(",", "."))
        with np.errstate(over="ignore"):
            grid = blank(grid, float(pixels.dtype.type(mark)) if pixels.dtype.kind == "f" else mark)
    if scale is not None and scale[1] > 0:
        grid = grid[..., ::-1, :].copy()
    return request.fit(grid)

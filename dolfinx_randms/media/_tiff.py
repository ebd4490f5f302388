"""TIFF images and stacks, through tifffile."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._esri import blank
from ._images import grey
from ._libraries import library
from ._request import Request, reals, require_size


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


def read(raw: bytes, request: Request) -> Floats:
    """Read the stored values. A GeoTIFF gets its southern row first, and NaN for no data."""
    request.refuse_name("an image")
    tifffile = library("tifffile", "tifffile imagecodecs", "TIFF")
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
        grid = grey(np.moveaxis(pixels, axes.index("S"), -1), colours)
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

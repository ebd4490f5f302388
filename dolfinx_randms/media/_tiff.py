"""TIFF images and stacks, through tifffile. Maps and masks go to GDAL, if that is installed."""

import io
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np

from .._backend.types import Floats
from . import _gdal
from ._esri import mask_no_data
from ._images import grey
from ._libraries import GZIP, library
from ._request import Request, reals, require_size

_SCALING = re.compile(r'role="(scale|offset)"[^>]*>([^<]*)<')
_SIDECAR = re.compile(rb"<(Scale|Offset|NoDataValue|GeoTransform|GCPList)\b")


@contextmanager
def _refusing_damage(tifffile: Any) -> Iterator[None]:
    """Raise the errors that tifffile only logs before it continues with the pages it could read."""
    log, handler = logging.getLogger("tifffile"), BufferingHandler(10**6)
    handler.setLevel(logging.ERROR)
    log.addHandler(handler)
    try:
        yield
    except tifffile.TiffFileError as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error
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


def _sidecar(request: Request) -> str | None:
    """The name of a file beside the TIFF from which GDAL would take coordinates, mask or scale."""
    path = request.path
    worlds = [path.with_suffix(end) for end in (".tfw", ".TFW", ".tifw", ".tiffw", ".wld")]
    for other in (*worlds, path.with_name(f"{path.name}.msk")):
        if other.is_file():
            return other.name
    notes = path.with_name(f"{path.name}.aux.xml")
    return notes.name if notes.is_file() and _SIDECAR.search(notes.read_bytes()) else None


def _is_map(page: Any) -> bool:
    tags = ("ModelPixelScaleTag", "ModelTransformationTag", "ModelTiepointTag")
    return any(tag in page.tags for tag in tags)


def _is_array(file: Any) -> bool:
    """Whether tifffile wrote a 3D array with unnamed axes, and so may have marked one as colour."""
    stated = file.shaped_metadata[0] if file.is_shaped else {}
    return len(stated.get("shape", ())) == 3 and "axes" not in stated and not _is_map(file.pages[0])


def _has_bands(page: Any) -> bool:
    """Whether a pixel holds more than a grey level or a colour, and an opacity."""
    colours = {1: 1, 2: 3}.get(page.photometric, 0)
    opacity = tuple(page.extrasamples) in ((1,), (2,))
    return bool(page.samplesperpixel not in (1, colours + opacity))


def _needs_gdal(file: Any, request: Request) -> str | None:
    """Name a feature of the file that only GDAL reads reliably, or return ``None``."""
    page, tags = file.pages[0], file.pages[0].tags
    scale, matrix = tags.valueof("ModelPixelScaleTag"), tags.valueof("ModelTransformationTag")
    if scale is not None:
        if min(scale[:2]) <= 0:
            return "a negative pixel scale"
    elif matrix is not None:
        a, b, _, _, d, e = np.ravel(matrix)[:6]
        if b or d or min(a, e) <= 0:
            return "a transformation matrix"
    elif np.size(tags.valueof("ModelTiepointTag", ())) > 6:
        return "control points"
    if page.compression.name.startswith("LERC") or 0 in page.databytecounts:
        return "compression or blocks that can hide a mask"
    if any(other.is_mask for other in file.pages):
        return "a mask"
    for role, value in _SCALING.findall(tags.valueof("GDAL_METADATA", "")):
        if float(value) != (role == "scale"):
            return "a scale or an offset"
    if _has_bands(page) and not _is_array(file):
        return f"{page.samplesperpixel} bands"
    if request.name is not None and (_is_map(page) or "GDAL_METADATA" in tags):
        return "a named band"
    return None


def _is_volume(pixels: np.ndarray, axes: str, request: Request) -> bool:
    """Whether an array that tifffile stored as colours is a volume of 3 or 4 layers or columns."""
    if axes[0] == "S" or pixels.shape[-1] not in (2, 3, 4):
        return True
    if request.shape is not None:
        return math.prod(request.shape) == pixels.size
    if pixels.dtype.kind != "u":
        return True
    colours = 1 if pixels.shape[-1] == 2 else 3
    opacity = pixels[..., colours:]
    if opacity.size and opacity.max() != np.iinfo(pixels.dtype).max:
        return True
    volume = bool(np.ptp(pixels[..., :colours], axis=-1).any())
    request.warnings.append(
        f"the array of shape {pixels.shape} could be a volume or an image with channels, and is "
        f"read as {'a volume' if volume else 'a grey image'}. Say which with shape="
    )
    return volume


def _upright(grid: Floats, orientation: int) -> Floats:
    """An image with its top row first and its left column first, by TIFF's orientation tag."""
    if orientation in (5, 6, 7, 8):
        grid = grid.swapaxes(-1, -2)
    rows, columns = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return grid[..., :: -1 if rows else 1, :: -1 if columns else 1]


def _stored(file: Any, request: Request) -> Floats:
    """The stored values, with NaN for no data."""
    request.refuse_name("an image")
    page, (pixels, axes) = file.pages[0], _stack(file)
    if "C" in axes and len(axes) > 3:
        raise ValueError("it has several channels. Save one of them")
    array = _is_array(file) and pixels.ndim == 3
    if "S" not in axes or (array and (_has_bands(page) or _is_volume(pixels, axes, request))):
        grid = reals(pixels)
    elif _has_bands(page):
        raise ValueError(f"it has {page.samplesperpixel} bands. Save one of them")
    else:
        grid = grey(np.moveaxis(pixels, axes.index("S"), -1), 3 if page.samplesperpixel > 2 else 1)
    if grid.ndim > 3:
        raise ValueError(f"it has the shape {grid.shape}. Save one stack of slices")
    if (no_data := page.tags.valueof("GDAL_NODATA")) is not None:
        mark = float(no_data.replace(",", "."))
        with np.errstate(over="ignore"):
            grid = mask_no_data(
                grid, float(pixels.dtype.type(mark)) if pixels.dtype.kind == "f" else mark
            )
    return grid


def read(raw: bytes, request: Request) -> Floats:
    """Read an image or a stack with its top row first, or a map with its southern row first."""
    tifffile = library("tifffile", "tifffile imagecodecs", "TIFF", "images")
    with request.path.open("rb") as start:
        sidecar = None if start.read(2) == GZIP else _sidecar(request)
    with _refusing_damage(tifffile), tifffile.TiffFile(io.BytesIO(raw)) as file:
        page = file.pages[0]
        orientation = int(page.tags.valueof("Orientation", 1))
        reason = f"{sidecar} beside it" if sidecar else _needs_gdal(file, request)
        is_stack = sum(not (other.is_mask or other.is_reduced) for other in file.pages) > 1
        if (_is_map(page) or "GDAL_NODATA" in page.tags) and not is_stack and _gdal.is_installed():
            reason = reason or "georeferencing"
        if reason:
            if is_stack:
                raise ValueError(f"it is a stack with {reason}. Save it as bands, or as .npy")
            grid = _gdal.read(None if sidecar else raw, request, reason)
        else:
            grid = _stored(file, request)
            if "ModelPixelScaleTag" in page.tags:
                grid = grid[..., ::-1, :]
        if not (sidecar or _is_map(page)):
            grid = _upright(grid, orientation)
        elif orientation != 1:
            request.warnings.append(
                f"the orientation tag {orientation} is ignored, as GDAL ignores it: the map's "
                "coordinates place the rows. Check that north is where it should be"
            )
    return request.reshape_grid(np.ascontiguousarray(grid))

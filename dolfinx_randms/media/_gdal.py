"""GeoTIFF rasters as GDAL reads them, through rasterio."""

import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._axes import align
from ._libraries import library
from ._request import Request, reals, require_size


def is_installed() -> bool:
    """Whether rasterio is installed."""
    try:
        library("rasterio", "rasterio", "GeoTIFF", "rasters")
    except ImportError:
        return False
    return True


def _band(raster: Any, request: Request) -> Floats:
    """The wanted band in its physical units, with NaN where it is masked or transparent."""
    kinds = {band: kind.name for band, kind in enumerate(raster.colorinterp, 1)}
    bands = [band for band, kind in kinds.items() if kind != "alpha"]
    names = [raster.descriptions[band - 1] or str(band) for band in bands]
    require_size(raster.width * raster.height)
    is_rgb = [kinds[band] for band in bands] == ["red", "green", "blue"]
    if request.name not in names and request.name in [str(band) for band in bands]:
        band = int(str(request.name))
    elif is_rgb and request.name is None and not np.ptp(raster.read(bands), axis=0).any():
        band = bands[0]
    else:
        band = bands[request.choose(names, "band")]
    values = reals(raster.read(band)) * raster.scales[band - 1] + raster.offsets[band - 1]
    values[raster.read_masks(band) == 0] = np.nan
    # GDAL's mask is the first that it finds of a mask, a no-data value and an opacity.
    if raster.nodatavals[band - 1] is not None:
        values[raster.read(band) == raster.nodatavals[band - 1]] = np.nan
    for alpha in kinds.keys() - bands:
        values[raster.read(alpha) == 0] = np.nan
    return values


def read(raw: bytes | None, request: Request, reason: str) -> Floats:
    """Read a band, with the southern row first.

    If ``raw`` is ``None``, GDAL opens the file by its path, and so finds its sidecar files too.
    ``reason`` says why the file needs GDAL, for the error if rasterio is missing.
    """
    rasterio = library("rasterio", "rasterio", f"a TIFF with {reason}", "rasters")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        if raw is None:
            raster = stack.enter_context(rasterio.open(request.path.absolute(), driver="GTiff"))
        else:
            memory = stack.enter_context(rasterio.MemoryFile(raw))
            raster = stack.enter_context(memory.open(driver="GTiff"))
        values, to_map, points = _band(raster, request), raster.transform, raster.gcps[0]
        if points:
            to_map = rasterio.transform.from_gcps(points)
    return align(values, np.array([[to_map.a, to_map.b], [to_map.d, to_map.e]]), request)

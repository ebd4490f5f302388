"""``read_grid``, which recognises a file's format and calls the reader for that format."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import numpy.typing as npt

from .._backend import notices, validate
from .._backend.types import Floats
from . import (
    _columns,
    _eclipse,
    _esri,
    _foreign,
    _gslib,
    _hdf5,
    _images,
    _matlab,
    _modflow,
    _netcdf,
    _npy,
    _raw,
    _segy,
    _table,
    _text,
    _tiff,
    _vtk,
)
from ._libraries import GZIP, library_errors, unpack
from ._request import Request

_NO_DATA = re.compile(r"-99+(\.(9+|25))?|-?1e\+3\d")
_BINARY: dict[tuple[bytes, ...], Callable[[bytes, Request], Floats]] = {
    (b"\x93NUMPY",): _npy.read,
    (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file"): _matlab.read,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff.read,
    (b"\x89PNG",): _images.read_png,
    (b"\x89HDF",): _hdf5.read,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): _netcdf.read,
}
_UNSUPPORTED = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook or an archive. Save the grid as CSV or .npy",
    (b"\xff\xd8\xff",): "a JPEG image, which blurs the values. Save the original as PNG or TIFF",
    (b"\xb2\x11\x17\x5d",): "in SGeMS's binary format. Export the grid as GSLIB",
    (b"DSAA", b"DSBB", b"DSRB"): "a Surfer grid. Export it as an ESRI raster or a GeoTIFF",
    (b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"\x1f\x8b"): (
        "compressed, and not just by one pass of gzip. Unpack it first"
    ),
}


def _check_no_data_values(grid: Floats, request: Request) -> None:
    """Warn if the smallest or largest value, such as -99 or 1e30, may mark missing data."""
    finite = grid[np.isfinite(grid)]
    for extreme in (finite.min(), finite.max()) if finite.size else ():
        if _NO_DATA.fullmatch(mark := f"{extreme:.9g}"):
            request.warnings.append(
                f"{mark} is read as a value, but often marks no data. If it does here, set "
                f"grid[grid == {mark}] = nan, or write nan in the file"
            )


def _read_text(lines: Sequence[str], request: Request) -> Floats:
    if not any(map(str.strip, lines)):
        raise ValueError("it is empty, with no rows of numbers")
    plain = _table if request.name is None else _columns
    # MODFLOW's free format has Eclipse's repeat counts.
    known = (
        (_esri, _gslib) if any(map(_modflow.is_record, lines[:50])) else (_esri, _eclipse, _gslib)
    )
    reader = next((r for r in known if r.matches(lines)), plain)
    grid = np.asarray(reader.read(lines, request))
    _check_no_data_values(grid, request)
    return grid


def _read(raw: bytes, request: Request) -> Floats:
    if raw.startswith(GZIP):
        raw = unpack(raw)
    for marks, read in _BINARY.items():
        if raw.startswith(marks):
            with library_errors():
                return read(raw, request)
    for matches, read in ((_vtk.matches, _vtk.read), (_segy.byte_order, _segy.read)):
        if matches(raw):
            with library_errors():
                return read(raw, request)
    for marks, kind in _UNSUPPORTED.items():
        if raw.startswith(marks):
            raise ValueError(f"it is {kind}")
    try:
        return _read_text(_text.decode(raw), request)
    except ValueError:
        if (cause := _foreign.diagnose(raw)) is None:
            raise
    raise ValueError(cause)


def _request(path: Path, shape: Sequence[int] | None, name: str | None) -> Request:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r}.")
    if shape is None:
        return Request(path, None, name)
    if not isinstance(shape, Sequence | np.ndarray) or isinstance(shape, str):
        raise TypeError(f"shape must be a tuple such as (ny, nx), not {shape!r}.")
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must have one to three entries, such as (ny, nx), not {shape}.")
    return Request(path, tuple(validate.integer("Each entry of shape", n, 1) for n in shape), name)


def _real_type(dtype: npt.DTypeLike) -> np.dtype:
    with suppress(TypeError):
        if np.dtype(dtype).kind in "biuf":
            return np.dtype(dtype)
    raise TypeError(
        f"dtype must be a type of real numbers, such as 'uint8' or '>f4', not {dtype!r}."
    )


def read_grid(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    name: str | None = None,
    *,
    dtype: npt.DTypeLike | None = None,
) -> Floats:
    """Read a 2D or 3D grid of values from a file into a NumPy array.

    Not collective: each rank that calls it reads the file. :func:`from_array` puts the result on a
    mesh.

    The format is recognised from the file's content. It may be a table or list of numbers, named
    columns, an Eclipse deck, a MODFLOW array, GSLIB, an ESRI raster, ``.npy``, ``.mat``, TIFF,
    GeoTIFF, PNG, NetCDF, HDF5, SEG-Y or VTK image data. The file may be compressed with gzip.

    Args:
        path: The file to read.
        shape: ``(ny, nx)`` or ``(nz, ny, nx)``. It is needed if the file only lists the values,
            with x varying fastest.
        name: The keyword, variable, column or band to read, if the file has several.
        dtype: The type of the values in a raw binary volume, such as ``"uint8"`` or ``">f4"``.

    Returns:
        The values in double precision, indexed ``[y, x]`` or ``[z, y, x]``, with NaN in cells that
        have no data. If the file has coordinates, index zero is at the lowest coordinate. Otherwise
        the values keep the file's order.

    Raises:
        ValueError: If the file is malformed or ambiguous, if it would expand to more than ``2**27``
            values, or if gzip would expand it to more than 256 MiB. The message names the cause.
        ImportError: If the format needs an optional package that is not installed. The message
            names the package.

    Warns:
        UserWarning: If the file could also be read as a different grid. The message says how to
            settle which grid is meant.
    """
    request = _request(Path(path), shape, name)
    try:
        if dtype is None:
            grid = _read(request.path.read_bytes(), request)
        else:
            grid = _raw.read(_real_type(dtype), request)
    except ValueError as error:
        raise ValueError(f"Cannot read a grid from {path}: {str(error).rstrip('.')}.") from None
    for warning in request.warnings:
        notices.warn(f"In {path}, {warning}.", stacklevel=2)
    return grid

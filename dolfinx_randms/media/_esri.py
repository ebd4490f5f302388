"""ESRI's ASCII rasters, and those of GRASS, which differ only in the header."""

import re
from collections.abc import Sequence

import numpy as np

from .._backend.types import Floats
from . import _text, _titles
from ._request import Request
from ._text import Line

_ENTRY = re.compile(r"""[\s"']*(?!nan\b|inf\b)([^\W\d]+)[\s"':=,;|]*([^\s"';|]*)""", re.I)
_RASTER_KEYS = {"xllcorner", "xllcenter", "cellsize", "nodata_value", "north"}
_KNOWN = re.compile(
    r"ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value|north|south|east|west|multiplier"
)
_GRASS = {"cols": "ncols", "rows": "nrows", "null": "nodata_value", "nodata": "nodata_value"}


def _header(content: Sequence[Line]) -> tuple[dict[str, Line], int]:
    """The header's values by their ESRI names, and how many lines it takes."""
    header: dict[str, Line] = {}
    for length, (n, line) in enumerate(content):
        if not (entry := _ENTRY.match(line)):
            return header, length
        key = entry[1].lower()
        header[_GRASS.get(key, key)] = n, entry[2].rstrip(",")
    return header, len(content)


def matches(lines: Sequence[str]) -> bool:
    """Whether the text starts with a header that places a raster or marks its missing data."""
    keys = _header(_text.content(lines[:100]))[0].keys()
    return bool(keys & {"ncols", "nrows"}) and bool(keys & _RASTER_KEYS)


def _count(header: dict[str, Line], key: str) -> int:
    if key not in header:
        raise ValueError(f"its raster header has no line for {key}")
    n, value = header[key]
    if not re.fullmatch(r"0*[1-9]\d{0,11}([.,]0*)?", value):
        raise ValueError(f"{key} on line {n} is {value[:40]!r}, not a positive whole number")
    return int(_text.to_float(value))


def mask_no_data(values: Floats, no_data: float) -> Floats:
    """Replace a raster's no-data value by NaN."""
    # The extreme of single precision is a common mark, and is printed to varying digits.
    rtol = 1e-5 if abs(no_data) >= 1e20 else 0
    return np.where(np.isclose(values, no_data, rtol=rtol, atol=0), np.nan, values)


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read a raster, with the southern row first and NaN for no data."""
    request.refuse_name("a raster")
    content = _text.content(lines)
    header, length = _header(content)
    known = {n for key, (n, _) in header.items() if _KNOWN.fullmatch(key)}
    _titles.skip([entry for entry in content[:length] if entry[0] not in known], request)
    shape = _count(header, "nrows"), _count(header, "ncols")
    n, factor = header.get("multiplier", (0, "1"))
    if not _text.is_number(factor) or _text.to_float(factor) != 1:
        raise ValueError(f"line {n} has a multiplier. Remove it, and scale the grid yourself")
    n, mark = header.get("nodata_value", (0, "*" if "north" in header else "-9999"))
    if not mark:
        raise ValueError(f"the no-data value on line {n} is missing")
    rows = _text.split_all(content[length:])
    values = _text.numbers(
        [(n, ["nan" if field == mark else field for field in fields]) for n, fields in rows]
    )
    if values.size != shape[0] * shape[1]:
        raise ValueError(
            f"its header promises {shape[0]} rows of {shape[1]}, but {values.size:,} values "
            "follow. Check that the file is whole"
        )
    if shape[0] != shape[1] and [len(fields) for _, fields in rows] == [shape[0]] * shape[1]:
        request.warnings.append(
            f"its header promises {shape[0]} rows of {shape[1]}, but it has {shape[1]} lines of "
            f"{shape[0]}. Check that ncols and nrows are not swapped"
        )
    if _text.is_number(mark):
        values = mask_no_data(values, _text.to_float(mark))
    elif "north" not in header and not np.isnan(values).any():
        raise ValueError(f"the no-data value on line {n} is {mark[:40]!r}, not a number")
    return request.reshape_grid(values.reshape(shape)[::-1].copy())

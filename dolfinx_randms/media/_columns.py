"""Tables with one cell on each line, and a named column for each quantity."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._backend.types import Floats
from . import _cells, _text, _titles
from ._axes import index_axis, position_axis
from ._cells import Coordinates
from ._request import Request
from ._text import Line, Row

_HEAD = 100  # lines in which to look for the names
_QUANTITY = re.compile(
    r"([ijkxyz]|(k|perm[a-z]*)[ _]?([xyz]{1,2}|[hv])|perm(eability)?|poro(sity)?|phi|facies|value)"
    r"([ _]*[(\[].*|_md|_m2?)?",
    re.IGNORECASE,
)


def _names(line: str, delimiter: str | None) -> list[str]:
    """Split a header into names. It may be a comment, as NumPy and others write it."""
    line = line.lstrip("#%! ")
    if delimiter is None:
        line = re.sub(r'(?<!\S)([^\s"]+ +[(\[][^)\]"]*[)\]])(?!\S)', r'"\1"', line)  # x (m)
    return _text.split(line, delimiter)


def names_cells(preamble: Sequence[str], delimiter: str | None, width: int) -> bool:
    """Whether a header names coordinates and one quantity. Several quantities are refused."""
    for n, line in enumerate(preamble, 1):
        for names in (
            _names(line, delimiter),
            _names(line, None),
            _text.words(line.lstrip("#%! ")),
        ):
            axes = {axis for name in names if (axis := position_axis(name)) is not None}
            axes |= {axis for name in names if (axis := index_axis(name)) is not None}
            known = sum(bool(_QUANTITY.fullmatch(name)) for name in names)
            alphabet = names[:3] in (list("ABC"), list("abc"))
            if len(names) != width or alphabet or (known < 2 and len(axes) < 2):
                continue
            if _single_quantity(names) is not None:
                return True
            raise ValueError(
                f"line {n} names the columns {', '.join(filter(None, names[:20]))}, so each "
                "line is one cell. Choose a column with name="
                + ", and give the grid's shape with shape="
                * (len(axes) < 2)
            )
    return False


def _single_quantity(names: Sequence[str]) -> int | None:
    """The index of the only column that is not a coordinate, if any. In an XYZ raster it is z."""
    axes = [position_axis(name) if index_axis(name) is None else index_axis(name) for name in names]
    others = [i for i, axis in enumerate(axes) if axis is None and names[i]]
    others = others or [i for i, axis in enumerate(axes) if axis == 2]
    return others[0] if len(others) == 1 and len(set(axes) - {None}) > 1 else None


def column(rows: Sequence[Row], index: int) -> Floats:
    """The numbers in one column. The other columns may hold anything."""
    cells = [(n, fields[index : index + 1] or [""]) for n, fields in rows]
    return _text.numbers(cells, first_column=index + 1)


def _finite_column(rows: Sequence[Row], index: int) -> Floats | None:
    with suppress(ValueError):
        if np.isfinite(values := column(rows, index)).all():
            return values
    return None


def _check_unnamed(
    names: Sequence[str], rows: Sequence[Row], index: int, grid: Floats, request: Request
) -> None:
    """Warn if two other columns look like x and y, and would put the cells in another order."""
    pair = [i for i, name in enumerate(names) if i != index and name][:2]
    x, y = (*(_finite_column(rows, i) for i in pair), None, None)[:2]
    if x is None or y is None:
        return
    order = np.arange(len(rows), dtype=float)
    placed = _cells.whole_grid(order, {0: x, 1: y}, stacked=True)
    if placed is None or min(placed.shape[-2:]) < 2:
        return
    if (placed.ravel() != order).any() or placed.shape[-1] != grid.shape[-1]:
        request.warnings.append(
            f"the columns {names[pair[0]]!r} and {names[pair[1]]!r} look like coordinates, but the "
            "cells keep the file's order. Call those columns x and y, to place the cells by them"
        )


def place(
    values: Floats, names: Sequence[str], rows: Sequence[Row], index: int, request: Request
) -> Floats:
    """Put the values of column ``index`` in a grid, by the coordinates or indices in the others."""
    counted = {index_axis(name) for name in names} >= {0, 1}
    positions: Coordinates = {}
    indices: Coordinates = {}
    for i, name in enumerate(names):
        layer = counted and name.lower() == "k"
        for system, axis in (
            (positions, position_axis(name)),
            (indices, 2 if layer else index_axis(name)),
        ):
            if i == index or axis is None or axis in system:
                continue
            # A cell with no x or y has no place, but z may be a quantity with gaps.
            found = _finite_column(rows, i)
            if found is not None:
                system[axis] = found
            elif axis < 2 and any(map(_text.is_number, rows[0][1][i : i + 1])):
                column(rows, i)
                raise ValueError(f"its coordinate {name!r} is not finite on every line. Mend it")
    grid = _cells.place(values, [positions, indices], request)
    if max(len(positions), len(indices)) < 2:
        _check_unnamed(names, rows, index, grid, request)
    return grid


def _below(content: Sequence[Line], header: int) -> list[Line]:
    """The lines after a header, and after the line of units that may follow it."""
    below = [entry for entry in content if entry[0] > header]
    return below[1:] if below and not _has_number(below[0][1]) else below


def _has_number(line: str) -> bool:
    return any(map(_text.is_number, _text.words(line)))


def _delimiter(header: str, below: Sequence[Line]) -> str | None:
    """Find the delimiter of a table, whose text fields may contain other delimiters.

    A character that occurs equally often in the header and in every line is preferred.
    """
    for delimiter in ";|,":
        if {line.count(delimiter) for _, line in below} == {header.count(delimiter)} != {0}:
            return delimiter
    return _text.find_delimiter(below)


def _has_wanted(names: Sequence[str], request: Request) -> bool:
    return (
        _single_quantity(names) is not None if request.name is None else bool(request.find(names))
    )


def _find_header(lines: Sequence[str], request: Request) -> tuple[int, list[str], str | None]:
    """Find the header: the last line near the top that has the wanted name.

    Returns:
        The header's line number, its names and its delimiter.
    """
    content = _text.content(lines[:_HEAD])
    headers = []
    for n, line in enumerate(lines[:_HEAD], 1):
        below = _below(content, n)
        if not below or not _has_number(below[0][1]):
            continue
        delimiter = _delimiter(line, below)
        names, width = _names(line, delimiter), len(_text.split(below[0][1], delimiter))
        for other in (_names(line, None), _text.split(line.lstrip("#%! "), None)):
            names = other if len(names) < width and delimiter in ("\t", None) else names
        if not names or any(map(_text.is_number, names)):
            continue
        if len(names) >= width:
            headers.append((n, names, delimiter))
    if not headers and request.name is None:
        raise ValueError(
            "its header does not separate the names as its lines do the values. Mend it"
        )
    if not headers:
        raise ValueError(
            f"no line above its numbers names each column, so it has no {request.name!r}. Add "
            "one, or leave out name=. An Eclipse keyword's values must end with /"
        )
    named = [header for header in headers if _has_wanted(header[1], request)]
    return named[-1] if named else max(headers, key=lambda header: len(set(header[1])))


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read the column that ``request`` names, or else the only one that is not a coordinate."""
    start, names, delimiter = _find_header(lines, request)
    lone = _single_quantity(names) if request.name is None else None
    index = request.choose(names, "column") if lone is None else lone
    content = _text.content(lines)
    body = _below(content, start)
    _titles.skip([entry for entry in content if entry[0] < start], request)
    rows = [(n, _text.split(line, delimiter)) for n, line in body]
    for (n, fields), (_, line) in zip(rows, body, strict=True):
        # A field that is absent, and not just empty, would shift those after it.
        held = line.count(delimiter) + 1 if delimiter else len(fields)
        if len(fields) > len(names) or held < len(names):
            raise ValueError(
                f"line {n} has {len(fields)} values, but line {start} names {len(names)} columns"
            )
    return place(column(rows, index), names, rows, index, request)

"""Tables with a cell a line, x fastest, and a named column for each quantity."""

import re
from collections.abc import Sequence

import numpy as np

from .._backend.types import Floats
from . import _text
from ._request import Request
from ._text import Line, Row

_HEAD = 100  # lines in which to look for the names
_QUANTITY = re.compile(
    r"([ijkxyz]|(k|perm[a-z]*)[ _]?([xyz]{1,2}|[hv])|perm(eability)?|poro(sity)?|phi|facies|value)"
    r"([ _]*[(\[].*|_md|_m2?)?",
    re.IGNORECASE,
)


def _names(line: str, delimiter: str | None) -> list[str]:
    """The fields of a header, which NumPy and others write as a comment."""
    return _text.split(line.lstrip("#%! "), delimiter)


def refuse_cell_list(preamble: Sequence[str], delimiter: str | None, width: int) -> None:
    """Refuse to take for a grid a table whose header names quantities, such as kx and ky."""
    for n, line in enumerate(preamble, 1):
        for names in (_names(line, delimiter), _text.words(line.lstrip("#%! "))):
            known = sum(bool(_QUANTITY.fullmatch(name)) for name in names)
            alphabet = names[:3] in (list("ABC"), list("abc"))
            if len(names) == width and known > 1 and not alphabet:
                raise ValueError(
                    f"line {n} names the columns {', '.join(filter(None, names[:20]))}, so each "
                    "line is one cell. Choose a column with name=, and give the grid's shape with "
                    "shape="
                )


def column(rows: Sequence[Row], index: int) -> Floats:
    """The numbers in one column. The other columns may hold anything."""
    cells = [(n, fields[index : index + 1] or [""]) for n, fields in rows]
    return _text.numbers(cells, first_column=index + 1)


def check_order(names: Sequence[str], rows: Sequence[Row], shape: tuple[int, ...]) -> None:
    """If a column holds the cells' x, see that the rows of the grid run along it."""
    for index, name in enumerate(names):
        if name.lower() not in ("x", "i", "ix"):
            continue
        x = column(rows, index).reshape(-1, shape[-1])
        steps = np.diff(x[0])
        # Half a cell of play, for rounding and for grids that are a little skew.
        aligned = np.abs(x - x[0]).max() <= np.abs(steps).min(initial=np.inf) / 2
        if np.ptp(x) > 0 and not (aligned and ((steps > 0).all() or (steps < 0).all())):
            raise ValueError(
                f"its column {name!r} does not run along each row of the shape {shape}. Check "
                "shape=, and sort the lines so that x changes fastest"
            )


def _below(content: Sequence[Line], header: int) -> list[Line]:
    """The lines after a header, and after the line of units that may follow it."""
    below = [entry for entry in content if entry[0] > header]
    return below[1:] if below and not _has_number(below[0][1]) else below


def _has_number(line: str) -> bool:
    return any(map(_text.is_number, _text.words(line)))


def _find_header(lines: Sequence[str], request: Request) -> tuple[int, list[str], str | None]:
    """The number of the last line near the top with the wanted name, its names and delimiter."""
    wanted = str(request.name).casefold()
    content = _text.content(lines[:_HEAD])
    headers = []
    for n, line in enumerate(lines[:_HEAD], 1):
        below = _below(content, n)
        if not below or not _has_number(below[0][1]):
            continue
        delimiter = _text.find_delimiter(below)
        names = _names(line, delimiter)
        if not names or any(map(_text.is_number, names)):
            continue
        if len(names) >= len(_text.split(below[0][1], delimiter)):
            headers.append((n, names, delimiter))
    if not headers:
        raise ValueError(
            f"no line above its numbers names each column, so it has no {request.name!r}. Add "
            "one, or leave out name=. An Eclipse keyword's values must end with /"
        )
    named = [header for header in headers if wanted in map(str.casefold, header[1])]
    return named[-1] if named else max(headers, key=lambda header: len(set(header[1])))


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read the column that ``request`` names."""
    start, names, delimiter = _find_header(lines, request)
    index = request.choose(names, "column")
    body = _below(_text.content(lines), start)
    rows = [(n, _text.split(line, delimiter)) for n, line in body]
    for (n, fields), (_, line) in zip(rows, body, strict=True):
        # A field that is absent, and not just empty, would shift those after it.
        held = line.count(delimiter) + 1 if delimiter else len(fields)
        if len(fields) > len(names) or held < len(names):
            raise ValueError(
                f"line {n} has {len(fields)} values, but line {start} names {len(names)} columns"
            )
    grid = request.fold(column(rows, index))
    check_order(names, rows, grid.shape)
    return grid

"""Plain text: a row of the grid a line, or a list of values that is wrapped anywhere."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._backend.types import Floats
from . import _columns, _text
from ._request import Request
from ._text import Line, Row

_WRAP_WIDTH = 12  # most programs that wrap a list put at most this many values on a line
_MODFLOW_FACTOR = re.compile(r"\s*INTERNAL\s+(?:FACTOR\s+)?(\S+)", re.IGNORECASE)


def _is_title(line: str) -> bool:
    """Whether a line is words. A row of numbers with a slip in it must not pass for a title."""
    tokens = _text.words(line)
    numbers = sum(map(_text.is_number, tokens))
    has_word = any(re.search(r"[^\W\d_]", t) and not _text.is_number(t) for t in tokens)
    return (not numbers and not re.match(r"[-+.]?\d", line.strip())) or (
        has_word and 2 * numbers <= len(tokens)
    )


def _check_preamble(preamble: Sequence[str]) -> None:
    """Refuse titles and comments that change what the numbers below them mean."""
    for n, line in enumerate(preamble, 1):
        factor = _MODFLOW_FACTOR.match(line)
        if factor and _text.is_number(factor[1]) and _text.to_float(factor[1]) not in (0, 1):
            raise ValueError(
                f"line {n} has MODFLOW multiply the values by {factor[1]}. Remove that line, and "
                "scale the grid yourself"
            )


def _check_octave(lines: Sequence[str]) -> None:
    marks = [line for line in lines if line.startswith(("# type: ", "# ndims: ", "# nnz: "))]
    if len(marks) > 1:
        raise ValueError("it is Octave's text, with more than a plain matrix. Save it with -v7")


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether names only count the columns, as x1, x2, x3 or A, B, C do."""
    stems = {re.sub(r"[\d.]+", "0", name) for name in names}
    if len(stems) == 1:
        return True
    return names[0] in ("A", "a") and all(
        len(b) > 1 or (len(a) == 1 and ord(b) == ord(a) + 1) for a, b in pairwise(names[:26])
    )


def _check_title(title: Line, delimiter: str | None, rows: Sequence[Row], request: Request) -> None:
    """Look at the line above the numbers, which may be a row or the names of the columns."""
    n, names, width = title[0], _text.split(title[1], delimiter), len(rows[0][1])
    if len(names) == width and any(map(_text.is_number, names)):
        raise ValueError(
            f"line {n} could be a title or a row with a slip. Mend it, or start it with #"
        )
    if len(names) == width and not request.shape and not _are_numbered(names):
        request.doubts.append(
            f"line {n} seems to name the columns, but each line is read as a row of the grid. If "
            "a line is one cell, give name= and shape=. If not, confirm the grid with shape="
        )


def _check_last_column(
    titles: Sequence[Line], body: Sequence[Line], delimiter: str, request: Request
) -> None:
    """Tell an emptied column from a program's habit of ending each line with the delimiter."""
    if not all(re.search(rf"{re.escape(delimiter)}[ \"']*$", line) for _, line in body):
        return
    width = len(_text.split(body[0][1], delimiter))
    n, title = titles[-1] if titles else (0, "")
    names = _text.split(title, delimiter)
    if width < len(names) <= body[0][1].count(delimiter) + 1:
        raise ValueError(
            f"column {width + 1}, {names[width]!r} on line {n}, is empty. Fill it, or remove its "
            "name"
        )
    if len(names) != width or title.count(delimiter) >= width:
        request.doubts.append(
            f"every line ends with {delimiter!r}, so column {width + 1} is empty and is left out. "
            "If it should hold values, export the sheet again. If not, confirm the grid with shape="
        )


def _counts_up(values: Floats) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _as_written(values: Floats, rows: Sequence[Row], request: Request) -> Floats:
    """The grid with a row for each line."""
    width = len(rows[0][1])
    for n, fields in rows:
        if len(fields) != width:
            raise ValueError(
                f"line {n} has {len(fields)} values, but line {rows[0][0]} has {width}. Mend it, "
                f"or give shape= if the file is one list of {values.size:,} values"
            )
    grid = values.reshape(len(rows), width)
    for table, place in (
        (grid, f"line {rows[0][0]} looks like column"),
        (grid.T, "the first column looks like row"),
    ):
        if len(table) > 1 and _counts_up(table[0]) and not _counts_up(table[1]):
            raise ValueError(f"{place} numbers. Remove it, or confirm the grid with shape=")
    if len(rows) > (2 if width <= _WRAP_WIDTH else 10) * width:
        request.doubts.append(
            f"it is read as {len(rows)} rows of {width}, but looks like one list of "
            f"{values.size:,} values, wrapped. Give the grid's shape with shape="
        )
    return grid


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read the numbers below any titles."""
    content = _text.content(lines)
    start = next((i for i, (_, line) in enumerate(content) if not _is_title(line)), len(content))
    titles, body = content[:start], content[start:]
    if not body:
        raise ValueError(
            "it holds no rows of numbers. If only some of its columns do, choose one with name="
        )
    delimiter = _text.find_delimiter(body)
    rows = [(n, _text.split(line, delimiter)) for n, line in body]
    preamble = lines[: body[0][0] - 1]
    _check_preamble(preamble)
    _check_octave(lines)
    _columns.refuse_cell_list(preamble, delimiter, len(rows[0][1]))
    if titles:
        _check_title(titles[-1], delimiter, rows, request)
    values = _text.numbers(rows)
    if request.shape is None:
        if delimiter:
            _check_last_column(titles, body, delimiter, request)
        return _as_written(values, rows, request)
    grid, written = request.fold(values), (len(rows), len(rows[0][1]))
    if written == grid.shape[::-1] != grid.shape and written[1] > _WRAP_WIDTH:
        request.doubts.append(
            f"it has {written[0]} lines of {written[1]} values, which the shape {grid.shape} cuts "
            "into other rows. Check that shape= is (ny, nx), in that order"
        )
    return grid

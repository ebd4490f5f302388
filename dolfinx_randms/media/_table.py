"""Plain text with one row of the grid on each line, or a list with line breaks anywhere."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from .._backend.types import Floats
from . import _cells, _columns, _modflow, _text, _titles
from ._request import Request, stated_shape
from ._text import Line, Row

_WRAP_WIDTH = 12  # most programs that wrap a list put at most this many values on a line
_MODFLOW_WIDTH = 20  # and MODFLOW's usual formats at most this many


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
    """Check the line above the numbers, which may be a mistyped row or the columns' names."""
    n, names, width = title[0], _text.split(title[1], delimiter), len(rows[0][1])
    if len(names) == width and any(map(_text.is_number, names)):
        raise ValueError(
            f"line {n} could be a title or a row with a slip. Mend it, or start it with #"
        )
    if len(names) == width and not request.shape and not _are_numbered(names):
        request.warnings.append(
            f"line {n} seems to name the columns, but each line is read as a row of the grid. If "
            "a line is one cell, give name= and shape=. If not, confirm the grid with shape="
        )


def _check_last_column(
    titles: Sequence[Line], body: Sequence[Line], delimiter: str, request: Request
) -> None:
    """Check whether a delimiter at the end of every line means that the last column is empty."""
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
        request.warnings.append(
            f"every line ends with {delimiter!r}, so column {width + 1} is empty and is left out. "
            "If it should hold values, export the sheet again. If not, confirm the grid with shape="
        )


def _counts_up(values: Floats) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _looks_wrapped(grid: Floats) -> bool:
    """Whether a table looks like one long list with line breaks.

    It does if it has too many lines for its width, or if its lines resemble those a few lines
    further on more than they resemble the next line.
    """
    height, width = grid.shape
    if height > width * (2 if width <= _WRAP_WIDTH else 10):
        return True
    if _WRAP_WIDTH < width <= _MODFLOW_WIDTH and height > width:
        return True
    middle = grid[max(height // 2 - 100, 0) :][:200]
    if middle.size < 100:
        return False
    ranks = np.searchsorted(np.sort(middle, axis=None), middle)
    lags = [lag for lag in range(1, min(height // 2, 50) + 1) if height % lag == 0]
    changes = [np.abs(ranks[lag:] - ranks[:-lag]).mean() for lag in lags]
    return any(change < 0.6 * changes[0] for change in changes)


def _without_labels(rows: list[Row], delimiter: str | None, request: Request) -> list[Row]:
    """Remove the header 0, 1, 2 and the index column that pandas writes, if they are certain."""
    (n, first), below = rows[0], rows[1:]
    indexed = first[:1] == [""]
    labels = first[indexed:]
    if not below or labels != list(map(str, range(len(labels)))):
        return rows
    if indexed:
        counted = [fields[:1] for _, fields in below] == [[str(i)] for i in range(len(below))]
        return [(n, fields[1:]) for n, fields in below] if counted else rows
    fields = [field for _, row in below for field in row]
    if request.shape is not None:
        return below if len(fields) == math.prod(request.shape) else rows
    goes_on = fields == [str(len(labels) + i) for i in range(len(fields))]
    if len(labels) < 2 or goes_on or all(row == labels for _, row in below):
        return rows
    request.warnings.append(
        f"line {n} may be a header, as pandas writes it, but is read as a row. Give the grid's "
        "shape with shape=, or save it with header=False"
    )
    return rows


def _as_points(values: Floats, rows: Sequence[Row], request: Request) -> Floats | None:
    """Read lines of x, y, perhaps z, and a value, with no header. ``None`` if they form no grid."""
    width = len(rows[0][1])
    if width not in (3, 4) or any(len(fields) != width for _, fields in rows):
        return None
    if request.shape and math.prod(request.shape) == values.size:
        return None
    *positions, last = values.reshape(-1, width).T
    if not np.isfinite(positions).all():
        return None
    coordinates = dict(enumerate(positions))
    if request.shape:
        grid = None
        with suppress(ValueError):
            grid = _cells.place(last, [coordinates], request)
        return grid
    # Nothing names the columns, so they must form a grid exactly.
    counts = [len(np.unique(position)) for position in positions]
    if min(counts[:2]) < 2 or math.prod(counts) != len(rows):
        return None
    grid = _cells.whole_grid(last, coordinates)
    if grid is not None and len(rows) <= 2 * width:
        request.warnings.append(
            f"it is read as {len(rows)} rows of {width}, but could list the coordinates and the "
            f"values of a grid of shape {grid.shape}. Say which with shape="
        )
        return None
    return grid


def _as_counted(values: Floats, rows: Sequence[Row], request: Request) -> Floats | None:
    """Read ParFlow's ``.sa``: nx, ny and nz, then a value on each line. ``None`` for other text."""
    counts = rows[0][1]
    if len(counts) != 3 or not all(map(str.isdecimal, counts)):
        return None
    if math.prod(map(int, counts)) != values.size - 3 or {len(f) for _, f in rows[1:]} != {1}:
        return None
    if request.shape and math.prod(request.shape) == values.size:
        return None
    return request.reshape_grid(values[3:].reshape(stated_shape(*map(int, counts))))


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
    if _looks_wrapped(grid):
        request.warnings.append(
            f"it is read as {len(rows)} rows of {width}, but looks like one list of "
            f"{values.size:,} values, wrapped. Give the grid's shape with shape="
        )
    return grid


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read the numbers below any titles."""
    content = _text.content(lines)
    heading = (_titles.is_title(line) or _modflow.is_record(line) for _, line in content)
    start = next((i for i, is_heading in enumerate(heading) if not is_heading), len(content))
    titles, body = content[:start], content[start:]
    if not body:
        _text.refuse_remarks(content)
        raise ValueError(
            "it holds no rows of numbers. If only some of its columns do, choose one with name="
        )
    record, delimiter = _modflow.find(titles), _text.find_delimiter(body)
    rows = (record and _modflow.split(record, body, request)) or [
        (n, _text.split(line, delimiter)) for n, line in body
    ]
    _check_octave(lines)
    if _columns.names_cells(lines[: body[0][0] - 1], delimiter, len(rows[0][1])):
        return _columns.read(lines, request)
    titles = [title for title in titles if not record or title[0] != record.line]
    if titles and not record:
        _check_title(titles[-1], delimiter, rows, request)
    _titles.skip(titles, request)
    if record:
        rows, counts = _text.without_repeats(rows)
        values, times = np.repeat(_text.numbers(rows), counts) * record.factor, iter(counts)
        rows = [(n, [f for field in row for f in [field] * next(times)]) for n, row in rows]
    else:
        rows = _without_labels(rows, delimiter, request)
        try:
            values = _text.numbers(rows)
        except ValueError:
            _text.refuse_remarks(body)
            raise
        for layout in (_as_counted, _as_points):
            if (grid := layout(values, rows, request)) is not None:
                return grid
    if request.shape is None:
        if delimiter:
            _check_last_column(titles, body, delimiter, request)
        return _as_written(values, rows, request)
    grid, written = request.reshape_list(values), (len(rows), len(rows[0][1]))
    if written == grid.shape[::-1] != grid.shape and written[1] > _WRAP_WIDTH:
        request.warnings.append(
            f"it has {written[0]} lines of {written[1]} values, which the shape {grid.shape} cuts "
            "into other rows. Check that shape= is (ny, nx), in that order"
        )
    return grid

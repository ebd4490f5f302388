"""GSLIB and SGeMS files: a title, a count of variables, their names, and a line per cell."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backend.types import Floats
from . import _columns, _text
from ._request import Request, stated_shape
from ._text import Line

_NO_DATA = (-999, -9966699)  # GSLIB's and SGeMS's
_TRIMMING_LIMIT = 1e21
_COUNTS = re.compile(r"(?<![\d.])(?=(\d{1,9})[\s,;x*]+(\d{1,9})[\s,;x*]+(\d{1,9})(?![\d.]))", re.I)


def _header(lines: Sequence[str]) -> tuple[str, list[Line]] | None:
    """The text that may hold the cell counts, and the lines that name the variables."""
    head = [(n, line.strip(" \t,;\"'")) for n, line in enumerate(lines[:1000], 1)]
    head = [(n, line) for n, line in head if line]
    # The title may be blank, or have a comment above it.
    for start, (_, line) in enumerate(head[:5]):
        count = re.fullmatch(r"([1-9]\d{0,2})((?:[\s,;]+[-+.\deE]+)*)(\s+[^\W\d].*)?", line)
        if not count or head[start][0] == 1:
            continue
        end = start + 1 + int(count[1])
        names, data = head[start + 1 : end], _text.words(head[end][1]) if end < len(head) else []
        # Rows of a table with a column of text look like a count with a remark, and like names.
        rows = names and _text.is_number((_text.words(names[0][1]) or [""])[0])
        if rows and not all(map(_text.is_number, data)):
            continue
        if data and _text.is_number(data[0]) and all(map(_is_name, names)):
            return f"{count[2]} / {head[start - 1][1] if start else ''}", names
    return None


def _is_name(line: Line) -> bool:
    return bool(_text.content([line[1]])) and not all(map(_text.is_number, _text.words(line[1])))


def matches(lines: Sequence[str]) -> bool:
    """Whether a count of variables near the top is followed by as many names, and then numbers."""
    return _header(lines) is not None


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read a variable, with NaN for no data. If the file has no coordinates, x varies fastest."""
    title, labels = _header(lines) or ("", [])
    names = [name for _, name in labels]
    index = request.choose(names, "variable")
    rows = _text.split_all([entry for entry in _text.content(lines) if entry[0] > labels[-1][0]])
    if len(names) == 1:
        values = _text.numbers(rows)
    else:
        for n, fields in rows:
            if len(fields) != len(names):
                raise ValueError(
                    f"line {n} has {len(fields)} values, but there are {len(names)} variables"
                )
        values = _columns.column(rows, index)
    values[np.isin(values, _NO_DATA) | (np.abs(values) >= _TRIMMING_LIMIT)] = np.nan

    shapes = [stated_shape(*map(int, counts)) for counts in _COUNTS.findall(title)]
    if fitting := [shape for shape in shapes if math.prod(shape) == values.size]:
        stated = replace(request, shape=fitting[0])
        return request.reshape_grid(_columns.place(values, names, rows, index, stated))
    if shapes and request.shape is None:
        raise ValueError(
            f"its header gives the shape {shapes[0]}, but {values.size:,} values follow. Check "
            "that the file is whole. For several realisations, give shape= with their number first"
        )
    return _columns.place(values, names, rows, index, request)

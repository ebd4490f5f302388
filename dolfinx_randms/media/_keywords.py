"""Plain Eclipse keywords: a name, then values up to a slash, with repeats such as ``24*7.5``.

This reader is for files in which no keyword edits an array. All other decks are read by opm.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._backend.types import Floats
from . import _text
from ._request import Request, stated_shape
from ._text import Row

NOT_PROPERTIES = re.compile(
    r"ACTNUM|COORD|COORDSYS|D[XYZ]V|DEPTHZ|DIMENS|FAULTS|GDORIENT|GRIDFILE|GRIDUNIT|MAPAXES"
    r"|MAPUNITS|MINPV|PINCH|SPECGRID|TITLE|ZCORN"
)
_TOKEN = re.compile(r"--.*|'[^']*'|/|(?:[^\s/'-]|-(?!-))+")
_NAME = re.compile(r"[A-Za-z][\w+-]*")
_VALUE = re.compile(r"[-+.\d]|nan", re.IGNORECASE)


@dataclass
class _Keyword:
    """A keyword and its values. Values before the first keyword get a keyword with no name."""

    name: str
    line: int
    rows: list[Row] = field(default_factory=list)  # up to the slash
    closed: bool = False
    trailing_line: int = 0  # a line with values between its slash and the next keyword

    def __str__(self) -> str:
        return f"{self.name or 'the list'} on line {self.line}"

    def values(self) -> Floats:
        if self.name and not self.closed:
            raise ValueError(f"{self} has no / at its end. Check that the file is whole")
        if self.trailing_line:
            raise ValueError(f"line {self.trailing_line} has values after the / that ends {self}")
        rows, counts = _text.without_repeats(self.rows)
        return np.repeat(_text.numbers(rows), counts)


def _scan(lines: Sequence[str]) -> list[_Keyword]:
    """Split the lines into keywords.

    Text after a slash is a comment, and so are words that follow a keyword on its line.
    """
    keywords = [_Keyword("", 1)]
    for n, line in enumerate(lines, 1):
        if line.lstrip().startswith(("#", "//")):
            continue
        tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
        closed = "/" in tokens
        items = [t.strip("',") for t in (tokens[: tokens.index("/")] if closed else tokens)]
        items = list(filter(None, items))
        if items and _NAME.fullmatch(items[0]) and not _text.is_number(items[0]):
            keywords.append(_Keyword(items.pop(0).upper(), n))
            if items and not _VALUE.match(items[0]):
                continue
        if (last := keywords[-1]).closed:
            last.trailing_line = last.trailing_line or (n if items else 0)
        else:
            last.rows += [(n, items)] if items else []
            last.closed = closed
    return keywords


def _shape(keywords: Sequence[_Keyword]) -> tuple[int, ...] | None:
    for keyword in (k for k in keywords if k.name in ("SPECGRID", "DIMENS")):
        counts: list[int] = []
        for item in [item for _, items in keyword.rows for item in items][:3]:
            if not (match := re.fullmatch(r"(?:([1-4])\*)?([1-9]\d{0,8})", item)):
                break
            counts += [int(match[2])] * int(match[1] or 1)
        if len(counts) < 3:
            raise ValueError(f"{keyword} lacks three cell counts")
        return stated_shape(*counts[:3])
    return None


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read an array, x fastest, with NaN in the cells that ``ACTNUM`` turns off."""
    keywords, wanted = _scan(lines), (request.name or "").upper()
    loose, filled = keywords[0], [keyword for keyword in keywords if keyword.rows]
    arrays = {
        k.name: k
        for k in filled
        if k.name == wanted
        or (_VALUE.match(k.rows[0][1][0]) and not NOT_PROPERTIES.fullmatch(k.name))
    }
    name = [*arrays][request.choose([name or "(no name)" for name in arrays], "keyword")]
    if not name and loose.trailing_line:
        _text.refuse_remarks(_text.content(lines))
    if not name and not loose.closed and len(keywords) > 1:
        raise ValueError(f"{loose} has no / before {keywords[1]}. Check that the file is whole")
    if name and loose.rows:
        request.warnings.append(
            f"the values on line {loose.rows[0][0]} belong to no keyword. If a remark, start it "
            "with --"
        )
    values, stated = arrays[name].values(), _shape(keywords)
    if len(same := [k for k in filled if k.name == name]) > 1 and not stated:
        request.warnings.append(f"{same[-1]} replaces what {same[-2]} gave. Keep one of them")
    if stated and math.prod(stated) != values.size:
        raise ValueError(
            f"it states the shape {stated}, but {name} has {values.size:,} values. Check that the "
            "file is whole"
        )
    for keyword in [k for k in filled if k.name == "ACTNUM" != name][-1:]:
        if (active := keyword.values()).size != values.size:
            raise ValueError(f"{name} has {values.size:,} values, but ACTNUM has {active.size:,}")
        values[active == 0] = np.nan
    return request.reshape_grid(values.reshape(stated)) if stated else request.reshape_list(values)

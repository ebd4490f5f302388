"""Eclipse's keywords: a name, then values up to a slash, with repeat counts such as ``24*7.5``."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._backend.types import Floats
from . import _text
from ._request import Request, require_size, stated_shape
from ._text import Row

_DATA = r"[-+.\d][-+.\d\s,*deDE]*"
_SIGNS = re.compile(
    rf"\s*({_DATA})?/(\s|$|--)"  # values, then a slash
    rf"|\s*[A-Za-z]\w*\s+{_DATA}/\s*($|--)"  # a whole keyword on one line
)
_REPEAT = re.compile(r"(\d+)\*(.*)")
_TOKEN = re.compile(r"--.*|'[^']*'|/|(?:[^\s/'-]|-(?!-))+")
_NAME = re.compile(r"[A-Za-z][\w+-]*")
# Each record of these starts with the name of an array, and an empty record ends them.
_EDITS = re.compile(r"ADD(REG)?|COPY(BOX|REG)?|EQUAL(S|REG)|M(AX|IN)VALUE|MULTI(PLY|REG)|OPERATER?")
_NOT_PROPERTIES = re.compile(
    r"ACTNUM|BOX|COORD|COORDSYS|DIMENS|FAULTS|GDORIENT|GRIDFILE|GRIDUNIT|INCLUDE|MAPAXES|MAPUNITS"
    r"|MINPV|PINCH|SPECGRID|TITLE|ZCORN"
)


@dataclass
class _Keyword:
    name: str
    line: int
    rows: list[Row] = field(default_factory=list)  # up to the slash
    closed: bool = False
    stray: int = 0  # a line with values between its slash and the next keyword
    edited: list[str] = field(default_factory=list)  # the arrays that it changes


def matches(lines: Sequence[str]) -> bool:
    """Whether a slash ends some values, or a line of values has a repeat count."""
    return any(
        ("/" in line and _SIGNS.match(line))
        or ("*" in line and re.search(r"\d\*[-+.\d]", line) and re.fullmatch(rf"\s*{_DATA}", line))
        for line in lines
    )


def _tokens(line: str) -> tuple[list[str], bool]:
    """The items of a line, and whether a slash ends them. What follows a slash is a remark."""
    if line.lstrip().startswith(("#", "//")):
        return [], False
    tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
    closed = "/" in tokens
    items = (token.strip("',") for token in (tokens[: tokens.index("/")] if closed else tokens))
    return list(filter(None, items)), closed


def _scan(lines: Sequence[str]) -> list[_Keyword]:
    """Split the text into keywords. The first has no name, and holds any values before a name."""
    keywords, record = [_Keyword("", 1)], []
    for n, line in enumerate(lines, 1):
        items, closed = _tokens(line)
        last = keywords[-1]
        editing = _EDITS.fullmatch(last.name) and not last.closed
        if items and not editing and _NAME.fullmatch(items[0]) and not _text.is_number(items[0]):
            keywords.append(last := _Keyword(items.pop(0).upper(), n))
        if _EDITS.fullmatch(last.name) and not last.closed:
            record += items
            if closed:
                target = record[1:2] if last.name.startswith("COPY") else record[:1]
                last.edited += [name.strip().upper() for name in target]
                last.closed, record = not record, []
        elif last.closed:
            last.stray = last.stray or (n if items else 0)
        else:
            last.rows += [(n, items)] if items else []
            last.closed = closed
    return keywords


def _expand(rows: Sequence[Row]) -> Floats:
    """The values of the rows, with the repeats written out."""
    counts, plain = [], []
    for n, items in rows:
        repeats = [_REPEAT.fullmatch(item) if "*" in item else None for item in items]
        for repeat in filter(None, repeats):
            if not repeat[2] or not repeat[1].strip("0") or len(repeat[1]) > 30:
                raise ValueError(
                    f"{repeat[0][:40]!r} on line {n} is not a positive count and a value, such as "
                    "24*7.5. Write out what it stands for"
                )
        counts += [int(repeat[1]) if repeat else 1 for repeat in repeats]
        plain.append((n, [r[2] if r else item for r, item in zip(repeats, items, strict=True)]))
    require_size(sum(counts))
    return np.repeat(_text.numbers(plain), np.array(counts, dtype=int))


def _values(keyword: _Keyword, keywords: Sequence[_Keyword]) -> Floats:
    """A keyword's values, unless the file goes on to change them."""
    where = f"{keyword.name or 'the list'} on line {keyword.line}"
    later = [other for other in keywords if other.line > keyword.line]
    if not keyword.closed and (keyword.name or later):
        end = f"before {later[0].name!r} on line {later[0].line}" if later else "of the file"
        raise ValueError(f"{where} has no / at the end {end}. Check that the file is whole")
    if keyword.stray:
        raise ValueError(f"line {keyword.stray} has values after the / that ends {where}")
    for other in later:
        if keyword.name in (other.name, *other.edited):
            raise ValueError(
                f"{other.name} on line {other.line} changes {where}, and such edits are not "
                "applied. Export the final values, or remove the edit"
            )
    return _expand(keyword.rows)


def _shape(keywords: Sequence[_Keyword]) -> tuple[int, ...] | None:
    for keyword in keywords:
        if keyword.name in ("SPECGRID", "DIMENS"):
            items = [item for _, items in keyword.rows for item in items][:3]
            counts: list[int] = []
            for item in items:
                if not (match := re.fullmatch(r"(?:([1-4])\*)?([1-9]\d{0,8})", item)):
                    break
                counts += [int(match[2])] * int(match[1] or 1)
            if len(counts) < 3:
                raise ValueError(f"{keyword.name} on line {keyword.line} lacks three cell counts")
            return stated_shape(*counts[:3])
    return None


def _choose(keywords: Sequence[_Keyword], request: Request) -> _Keyword:
    wanted = (request.name or "").upper()
    arrays: dict[str, _Keyword] = {}
    for keyword in keywords:
        numeric = keyword.rows and re.match(r"[-+.\d]|nan", keyword.rows[0][1][0], re.IGNORECASE)
        is_property = numeric and not _NOT_PROPERTIES.fullmatch(keyword.name)
        if is_property or (keyword.rows and keyword.name == wanted):
            arrays.setdefault(keyword.name or "(no name)", keyword)
    if wanted not in arrays:
        for keyword in keywords:
            if wanted in keyword.edited:
                raise ValueError(
                    f"{keyword.name} on line {keyword.line} makes {wanted}, and such edits are "
                    "not applied. Export the final values"
                )
            if keyword.name == "INCLUDE" and (wanted or not arrays):
                raise ValueError(
                    f"it has no values for {wanted or 'a grid'}, and INCLUDE on line "
                    f"{keyword.line} is not followed. Read the file that holds them"
                )
    return list(arrays.values())[request.choose(list(arrays), "keyword")]


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read a keyword, x fastest, with NaN in the cells that ``ACTNUM`` turns off."""
    keywords = _scan(lines)
    keyword = _choose(keywords, request)
    values = _values(keyword, keywords)
    for other in keywords if keyword.name != "ACTNUM" else ():
        if "ACTNUM" in other.edited:
            raise ValueError(
                f"{other.name} on line {other.line} changes ACTNUM, and such edits are not "
                "applied. Export the final values, or remove the edit"
            )
        if other.name == "ACTNUM":
            active = _values(other, keywords)
            if active.size != values.size:
                raise ValueError(
                    f"{keyword.name} has {values.size:,} values, but ACTNUM has {active.size:,}"
                )
            values[active == 0] = np.nan
    shape = _shape(keywords)
    if shape is None:
        return request.fold(values)
    if math.prod(shape) != values.size:
        raise ValueError(
            f"it states the shape {shape}, but {keyword.name} has {values.size:,} values. Check "
            "that the file is whole"
        )
    return request.fit(values.reshape(shape))

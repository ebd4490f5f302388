"""Eclipse's keywords: a name, then values up to a slash, with repeat counts such as ``24*7.5``."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .._backend.types import Floats
from ._deck import Keyword, expand, scan
from ._request import Request, stated_shape

_DATA = r"[-+.\d][-+.\d\s,*deDE]*"
_SIGNS = re.compile(
    rf"\s*({_DATA})?/(\s|$|--)"  # values, then a slash
    rf"|\s*[A-Za-z]\w*\s+{_DATA}/\s*($|--)"  # a whole keyword on one line
)
_NOT_PROPERTIES = re.compile(
    r"ACTNUM|BOX|COORD|COORDSYS|DIMENS|FAULTS|GDORIENT|GRIDFILE|GRIDUNIT|INCLUDE|MAPAXES|MAPUNITS"
    r"|MINPV|PINCH|SPECGRID|TITLE|ZCORN"
)


def matches(lines: Sequence[str]) -> bool:
    """Whether a slash ends some values, or a line of values has a repeat count."""
    return any(
        ("/" in line and _SIGNS.match(line))
        or ("*" in line and re.search(r"\d\*[-+.\d]", line) and re.fullmatch(rf"\s*{_DATA}", line))
        for line in lines
    )


def _values(keyword: Keyword, keywords: Sequence[Keyword]) -> Floats:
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
    return expand(keyword.rows)


def _shape(keywords: Sequence[Keyword]) -> tuple[int, ...] | None:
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


def _choose(keywords: Sequence[Keyword], request: Request) -> Keyword:
    wanted = (request.name or "").upper()
    arrays: dict[str, Keyword] = {}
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
    keywords = scan(lines)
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

"""Eclipse's keywords: a name, then values up to a slash, with repeat counts such as ``24*7.5``."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend.types import Floats
from . import _deck, _opm, _text
from ._deck import Deck, Keyword
from ._request import Request, stated_shape

_DATA = r"[-+.\d][-+.\d\s,*deDE]*"
_SIGNS = re.compile(
    rf"\s*({_DATA})?/(\s|$|--)"  # values, then a slash
    r"|\s*(INCLUDE\s+)?'[^']+'\s*/\s*($|--)|\s*(INCLUDE\s+)?[\w./]+\.(?i:inc|data|grdecl)\s+/"
    rf"|\s*[A-Za-z]\w*\s+{_DATA}/\s*($|--)"  # a whole keyword on one line
)
_NOT_PROPERTIES = re.compile(
    r"ACTNUM|BOX|COORD|COORDSYS|DIMENS|FAULTS|GDORIENT|GRIDFILE|GRIDUNIT|INCLUDE|MAPAXES|MAPUNITS"
    r"|MINPV|PINCH|SPECGRID|TITLE|ZCORN"
)


def matches(lines: Sequence[str]) -> bool:
    """Whether a slash ends some values or a file's name, or a line of values has a repeat count."""
    return any(
        ("/" in line and _SIGNS.match(line))
        or ("*" in line and re.search(r"\d\*[-+.\d]", line) and re.fullmatch(rf"\s*{_DATA}", line))
        for line in lines
    )


def _shape(keywords: Sequence[Keyword]) -> tuple[int, ...] | None:
    for keyword in keywords:
        if keyword.name in ("SPECGRID", "DIMENS"):
            items = keyword.items[:3]
            counts: list[int] = []
            for item in items:
                if not (match := re.fullmatch(r"(?:([1-4])\*)?([1-9]\d{0,8})", item)):
                    break
                counts += [int(match[2])] * int(match[1] or 1)
            if len(counts) < 3:
                raise ValueError(f"{keyword} lacks three cell counts")
            return stated_shape(*counts[:3])
    return None


def _edited(keyword: Keyword) -> list[str]:
    if not _deck.EDITS.fullmatch(keyword.name):
        return []
    return [_deck.target(keyword, r) for r in (*keyword.records, keyword.items) if r]


def _choose(deck: Deck, request: Request) -> str:
    """The wanted array's name. With none asked for, those that the file itself lists come first."""
    wanted = (request.name or "").upper()
    arrays = [
        keyword
        for keyword in deck.keywords
        if keyword.rows
        and (
            keyword.name == wanted
            or (
                re.match(r"[-+.\d]|nan", keyword.rows[0][1][0], re.IGNORECASE)
                and not _NOT_PROPERTIES.fullmatch(keyword.name)
            )
        )
    ]
    own = [keyword.name for keyword in arrays if not keyword.file]
    edited = [name for keyword in deck.keywords for name in _edited(keyword)]
    others = [keyword.name for keyword in arrays] + [n for n in edited if n != "ACTNUM" or wanted]
    names = list(dict.fromkeys(own if own and not wanted else others))
    if deck.unread and (wanted not in names if wanted else not names):
        raise ValueError(f"it has no values for {wanted or 'a grid'}, and {deck.unread[0]}")
    return names[request.choose([name or "(no name)" for name in names], "keyword")]


def _final(
    name: str, keywords: Sequence[Keyword], shape: tuple[int, ...] | None, request: Request
) -> Floats | None:
    """An array's values at the end of the deck, or ``None`` if it has none."""
    steps, box = [], None
    for keyword in keywords:
        if keyword.name in ("BOX", "ENDBOX", *_deck.SECTIONS):
            box = keyword if keyword.name == "BOX" else None
        elif (keyword.name == name and keyword.rows) or name in _edited(keyword):
            steps.append((keyword, box))
    if not steps:
        return None
    last, box = steps[-1]
    if last.name == name:
        values = _deck.values(last)
        if box is None and len(steps) > 1 and _shape(keywords) is None:
            request.doubts.append(f"{last} replaces what {steps[-2][0]} gave. Keep one of them")
        if box is None or shape is None or values.size == math.prod(shape):
            return values
    cause = box if last.name == name and box else last
    if shape is None:
        raise ValueError(
            f"{cause} changes {name}, and no DIMENS or SPECGRID says what cells there are. Give "
            "shape= as (nz, ny, nx)"
        )
    return _opm.evaluate(name, keywords, shape, request, cause)


def _left_out(deck: Deck, name: str) -> Iterator[str]:
    """What was not understood, and might have changed the array."""
    for reason in deck.unread:
        yield f"{reason}, so any change that it makes to {name} is not applied"
    if name and (rows := deck.keywords[0].rows):
        yield f"the values on line {rows[0][0]} belong to no keyword. If a remark, start it with --"
    for keyword in deck.keywords:
        if keyword.name == "INCLUDE" and keyword.stray:
            yield f"values that follow {keyword} belong to no keyword. Put theirs above them"
        if _edited(keyword) and not keyword.closed:
            yield f"{keyword} has no lone / after its last record, so it runs to the end. Add one"


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read an array's final values, x fastest, with NaN in the cells that ``ACTNUM`` turns off."""
    deck = Deck(request)
    deck.scan(lines)
    keywords, name = deck.keywords, _choose(deck, request)
    loose = keywords[0]
    if not name and loose.stray:
        _text.refuse_remarks(_text.content(lines))
    if not name and not loose.closed and len(keywords) > 1:
        raise ValueError(f"{loose} has no / before {keywords[1]}. Check that the file is whole")
    request.doubts.extend(_left_out(deck, name))
    stated = _shape(keywords)
    values = _final(name, keywords, stated or request.shape, request)
    assert values is not None
    if stated and math.prod(stated) != values.size:
        raise ValueError(
            f"it states the shape {stated}, but {name} has {values.size:,} values. Check that the "
            "file is whole"
        )
    active = (
        None if name == "ACTNUM" else _final("ACTNUM", keywords, stated or request.shape, request)
    )
    if active is not None:
        if active.size != values.size:
            raise ValueError(f"{name} has {values.size:,} values, but ACTNUM has {active.size:,}")
        values[active == 0] = np.nan
    return request.fit(values.reshape(stated)) if stated else request.fold(values)

"""The edits of an Eclipse deck, such as ``MULTIPLY`` and ``BOX``, evaluated by opm.

opm evaluates only a whole deck, and returns only its active cells. So it gets a deck of unit cells,
all active, with just the keywords that lead to the wanted array.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backend.types import Floats
from . import _deck
from ._deck import Keyword
from ._libraries import library
from ._request import Request, require_size

# Zeros in these would turn cells off, so they go by the names of arrays that are of the same type.
_STAND_INS = {"ACTNUM": "ISOLNUM", "PORO": "THCONSF"}
_ONES = re.compile(r"ACTNUM|NTG|MULT([XYZ]-?|PV)")  # arrays that start as ones
_REGIONS = {"MULTNUM", "FLUXNUM", "OPERNUM"}
# A record passes its box on to the next, so one that we do not need must stay. It edits this array.
_SPARE = "HEATCR"


def _arrays_in(record: Sequence[str]) -> set[str]:
    return {item.strip().upper() for item in record if item.strip()[:1].isalpha()}


def _by_region(edit: Keyword) -> bool:
    return edit.name.endswith("REG") or edit.name == "OPERATER"


def _needed(name: str, keywords: Sequence[Keyword]) -> set[str]:
    """The arrays that one depends on, with itself."""
    needed = {name}
    for keyword in reversed(keywords):
        for record in reversed(keyword.records):
            if _deck.target(keyword, record) in needed:
                needed |= _arrays_in(record) | (_REGIONS if _by_region(keyword) else set())
    return needed


def _edit(edit: Keyword, needed: set[str], boxed: bool, request: Request) -> Iterator[str]:
    """An edit's text, if it changes a needed array."""
    wanted = [_deck.target(edit, record) in needed for record in edit.records]
    if not any(wanted) and not (edit.items and _deck.target(edit, edit.items) in needed):
        return
    if not edit.closed:
        raise ValueError(f"{edit} has no lone / after its last record. Add one")
    if edit.name == "COPYBOX":
        raise ValueError(f"opm does not apply {edit}. Export the final values")
    yield edit.name
    for record, is_wanted in zip(edit.records, wanted, strict=True):
        items = [_STAND_INS.get(item.strip().upper(), item.strip().upper()) for item in record]
        if not _by_region(edit):
            box = (items + ["1*"] * 8)[1:7] if edit.name == "OPERATE" else (items + ["1*"] * 8)[2:8]
            if is_wanted and boxed and 0 < box.count("1*") < 6:
                request.doubts.append(
                    f"{edit} gives only a part of a box. The rest is taken from the whole grid, as "
                    "opm does, and not from the box before it. Write out all six limits"
                )
            boxed = boxed or box.count("1*") < 6
        elif not is_wanted:
            continue
        if not is_wanted:
            for position in {"COPY": (0, 1), "OPERATE": (0, 8)}.get(edit.name, (0,)):
                items[position : position + 1] = [_SPARE]
        yield " ".join(items) + " /"
    yield "/"


def _text(
    needed: set[str], keywords: Sequence[Keyword], shape: tuple[int, ...], request: Request
) -> Iterator[str]:
    cells, counts = math.prod(shape), (*shape[::-1], 1, 1)[:3]
    yield "RUNSPEC\nDIMENS\n{} {} {} /".format(*counts)
    yield from (f"GRIDOPTS\n{' '.join(k.items)} /" for k in keywords if k.name == "GRIDOPTS")
    yield "GRID\nDXV\n{}*1 /\nDYV\n{}*1 /\nDZV\n{}*1 /".format(*counts)
    yield f"TOPS\n{counts[0] * counts[1]}*1 /"
    for name in (_SPARE, *filter(_ONES.fullmatch, sorted(needed))):
        yield f"{_STAND_INS.get(name, name)}\n{cells}*1 /"
    boxed = False
    for keyword in keywords:
        if keyword.name in (*_deck.SECTIONS[2:], "ENDBOX"):
            boxed = False
            yield keyword.name
        elif keyword.name == "BOX":
            boxed = True
            yield f"BOX\n{' '.join(keyword.items)} /"
        elif _deck.EDITS.fullmatch(keyword.name):
            yield from _edit(keyword, needed, boxed, request)
        elif keyword.name in needed and keyword.rows:
            numbers = " ".join(map("{:.17g}".format, _deck.values(keyword).tolist()))
            yield f"{_STAND_INS.get(keyword.name, keyword.name)}\n{numbers} /"


def _unit(parser: Any, name: str) -> float:
    """What opm multiplies an array by, to have it in SI units."""
    return float(parser.parse_string(f"{name}\n1 /\n")[name].get_SI_array()[0])


def _check_copies(parser: Any, keywords: Sequence[Keyword], needed: set[str]) -> None:
    """Refuse a copy between units: opm copies in SI, where the deck means the numbers."""
    for edit in keywords:
        for record in edit.records if edit.name in ("COPY", "COPYREG") else ():
            pair = [item.strip().upper() for item in record[:2]]
            reals = [name for name in pair if not name.endswith("NUM")]
            if pair[-1] in needed and len({_unit(parser, name) for name in reals}) > 1:
                raise ValueError(f"{edit} copies {pair[0]} to {pair[1]}, which has another unit")


def _rounded(values: Floats) -> Floats:
    """Values to 15 digits, which hides their trip through SI units."""
    with np.errstate(all="ignore"):
        scale = 10 ** (14 - np.floor(np.log10(np.abs(values))))
        return np.where((scale >= 1) & (scale <= 1e22), np.round(values * scale) / scale, values)


def evaluate(
    name: str, keywords: Sequence[Keyword], shape: tuple[int, ...], request: Request, cause: Keyword
) -> Floats:
    """An array's final values in the deck's own units, x fastest. ``cause`` is one of its edits."""
    require_size(math.prod(shape))
    parser = library("opm.io.parser", "opm", f"an Eclipse deck with {cause}", "decks").Parser()
    states = library("opm.io.ecl_state", "opm", "an Eclipse deck", "decks")
    needed = _needed(name, keywords)
    text = "\n".join(_text(needed, keywords, shape, request)) + "\n"
    alias = _STAND_INS.get(name, name)
    try:
        deck = parser.parse_string(text)
        state = states.EclipseState(deck)
        arrays = state.field_props()
        _check_copies(parser, keywords, needed)
        if alias not in arrays:
            raise ValueError("some cells get no value")
        if alias.endswith("NUM"):
            return np.array(arrays.get_int_array(alias), dtype=float)
        return _rounded(np.array(arrays.get_double_array(alias)) / _unit(parser, alias))
    except (RuntimeError, ValueError, IndexError) as error:
        reason = " ".join(re.sub(r"(In|at:) <memory string>,? line:? \d+", "", str(error)).split())
        for own, stand_in in _STAND_INS.items():
            reason = reason.replace(stand_in, own)
        raise ValueError(
            f"opm cannot work out {name} on a grid of shape {shape}, after {cause}: "
            f"{reason.rstrip('.')}. Mend the deck, or export the final values"
        ) from None

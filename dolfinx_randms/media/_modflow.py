"""A MODFLOW array under its control record, which has a factor and may have a Fortran format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from . import _text
from ._request import Request
from ._text import Line, Row

_FORMAT = r"\((?:FREE|BINARY|[\dP, ]*\(?\d*(?:E[SN]?|[FGDI])\d+[^)]*)\)"
_FIXED = re.compile(rf"\s*(-?\d+)[\s,]*?([-+.\deED]*)[\s,]*(?={_FORMAT})", re.IGNORECASE)
_FIELDS = re.compile(r"\((?:\dP,?)?(\d*)(?:E[SN]?|[FGDI])(\d+)(?:\.(\d+))?\)", re.IGNORECASE)
_NOT_INLINE = re.compile(r"\s*(CONSTANT\s+[-+.\d]|EXTERNAL\s+\d|OPEN/CLOSE\s)", re.IGNORECASE)


@dataclass(frozen=True)
class Record:
    """A control record: its line's number and text, and what it multiplies the values by."""

    line: int
    text: str
    factor: float


def _factor(line: str) -> str | None:
    """The factor as text, if the line is a control record whose values follow it in the file."""
    words = _text.words(line.upper().replace("(", " ("))
    if words[:1] == ["INTERNAL"]:
        if "FACTOR" in words:
            return (*words, "")[words.index("FACTOR") + 1]
        if len(words) == 1 or words[1] == "IPRN":
            return "1"
        return words[1] if re.match(r"[-+.]?\d", words[1]) else None
    if not (fixed := _FIXED.match(line)):
        return None
    # The first two fields are ten columns wide, and may touch.
    if re.fullmatch(r" *-?\d+", line[:10]) and _text.is_number(line[10:20].strip()):
        return line[10:20].strip() if fixed.end() >= 20 else fixed[2]
    return fixed[2] or "1"


def find(head: Sequence[Line]) -> Record | None:
    """The last control record among the lines above the values."""
    for n, line in reversed(head):
        if (factor := _factor(line)) is None:
            continue
        if not _text.is_number(factor):
            raise ValueError(f"MODFLOW's factor on line {n} is {factor[:40]!r}, not a number")
        if "(BINARY)" in line.upper() or re.match(r"\s*(0|-\d+)\s", line):
            raise ValueError(
                f"by MODFLOW's record on line {n}, the array is a constant or in a binary file. "
                "Load the model with FloPy, and save the array as .npy"
            )
        return Record(n, line, _text.to_float(factor) or 1.0)  # to MODFLOW, a factor 0 means 1
    return None


def is_record(line: str) -> bool:
    """Whether a line is a control record of any kind."""
    return _factor(line) is not None or bool(_NOT_INLINE.match(line))


def split(record: Record, body: Sequence[Line], request: Request) -> list[Row] | None:
    """Split lines by the record's Fortran format, in which values need no space between them.

    Returns ``None`` if the record has no such format, or if a line does not follow it.
    """
    if not (fields := _FIELDS.search(record.text)) or not (width := int(fields[2])):
        return None
    rows = []
    for n, line in ((n, line.rstrip()) for n, line in body):
        row = [line[i : i + width].strip() for i in range(0, len(line), width)]
        if (
            len(line) % width
            or len(row) > int(fields[1] or 1)
            or not all(map(_text.is_number, row))
        ):
            return None
        rows.append((n, row))
    whole = ((n, field) for n, row in rows for field in row if re.fullmatch(r"-?0*[1-9]\d*", field))
    if int(fields[3] or 0) and (bare := next(whole, None)):
        request.warnings.append(
            f"{bare[1]} on line {bare[0]} is read as it stands, but under {fields[0]} MODFLOW "
            f"takes its last {fields[3]} digits for decimals. Write a decimal point"
        )
    return rows

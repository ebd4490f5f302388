"""The keywords of an Eclipse deck, in the order in which a simulator meets them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._backend.types import Floats
from . import _text
from ._request import require_size
from ._text import Row

_REPEAT = re.compile(r"(\d+)\*(.*)")
_TOKEN = re.compile(r"--.*|'[^']*'|/|(?:[^\s/'-]|-(?!-))+")
_NAME = re.compile(r"[A-Za-z][\w+-]*")
# Each record of these starts with the name of an array, and an empty record ends them.
_EDITS = re.compile(r"ADD(REG)?|COPY(BOX|REG)?|EQUAL(S|REG)|M(AX|IN)VALUE|MULTI(PLY|REG)|OPERATER?")


@dataclass
class Keyword:
    name: str
    line: int
    rows: list[Row] = field(default_factory=list)  # up to the slash
    closed: bool = False
    stray: int = 0  # a line with values between its slash and the next keyword
    edited: list[str] = field(default_factory=list)  # the arrays that it changes


def _tokens(line: str) -> tuple[list[str], bool]:
    """The items of a line, and whether a slash ends them. What follows a slash is a remark."""
    if line.lstrip().startswith(("#", "//")):
        return [], False
    tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
    closed = "/" in tokens
    items = (token.strip("',") for token in (tokens[: tokens.index("/")] if closed else tokens))
    return list(filter(None, items)), closed


def scan(lines: Sequence[str]) -> list[Keyword]:
    """Split the text into keywords. The first has no name, and holds any values before a name."""
    keywords, record = [Keyword("", 1)], []
    for n, line in enumerate(lines, 1):
        items, closed = _tokens(line)
        last = keywords[-1]
        editing = _EDITS.fullmatch(last.name) and not last.closed
        if items and not editing and _NAME.fullmatch(items[0]) and not _text.is_number(items[0]):
            keywords.append(last := Keyword(items.pop(0).upper(), n))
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


def expand(rows: Sequence[Row]) -> Floats:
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

"""The keywords of an Eclipse deck, in the order in which a simulator meets them.

Includes are followed here and not by opm, so that a loop is refused, and so that arrays that
nothing edits need no library.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .._backend.types import Floats
from . import _text
from ._libraries import GZIP, unpack
from ._request import Request, require_size
from ._text import Row

MAX_INCLUDES = 1000
MAX_DEPTH = 50
MAX_REREAD_BYTES = 2**24  # of files that are included more than once

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION")
# Each record of these starts with the name of an array, and an empty record ends them.
EDITS = re.compile(r"ADD(REG)?|COPY(BOX|REG)?|EQUAL(S|REG)|M(AX|IN)VALUE|MULTI(PLY|REG)|OPERATER?")
_REPEAT = re.compile(r"(\d+)\*(.*)")
_TOKEN = re.compile(r"--.*|'[^']*'|/|(?:[^\s/'-]|-(?!-))+")
_NAME = re.compile(r"[A-Za-z][\w+-]*")
_FILE = re.compile(r"""\s*(?:INCLUDE\s+)?(?:'([^']+)'|"([^"]+)"|(\S*[^\s/]))""", re.IGNORECASE)
_WORDY = re.compile(r"INCLUDE|IMPORT|GDFILE|RPT\w+")  # words up to their slash are no keywords
_LOCAL_GRIDS = ("CARFIN", "RADFIN", "RADFIN4", "REFINE")
# What ends each stretch that is passed over. Like opm, we read a deck as Eclipse 100 does.
_SKIPS = {"SKIP": "ENDSKIP", "SKIP100": "ENDSKIP"} | dict.fromkeys(_LOCAL_GRIDS, "ENDFIN")


@dataclass
class Keyword:
    """A keyword and what follows it. One with no name holds the values before any name."""

    name: str
    line: int
    file: str = ""  # if it is included
    rows: list[Row] = field(default_factory=list)  # up to the slash
    records: list[list[str]] = field(default_factory=list)  # of an edit, with no repeats
    closed: bool = False
    stray: int = 0  # a line with values between its slash and the next keyword

    def __str__(self) -> str:
        return f"{self.name or 'the list'} on line {self.line}" + (self.file and f" of {self.file}")

    @property
    def items(self) -> list[str]:
        """All that comes before the slash."""
        return [item for _, items in self.rows for item in items]

    @property
    def has_records(self) -> bool:
        """Whether an empty record ends it."""
        return self.name == "PATHS" or bool(EDITS.fullmatch(self.name))


def _tokens(line: str) -> tuple[list[str], bool]:
    """The items of a line, and whether a slash ends them. What follows a slash is a remark."""
    if line.lstrip().startswith(("#", "//")):
        return [], False
    tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
    closed = "/" in tokens
    items = (token.strip("',") for token in (tokens[: tokens.index("/")] if closed else tokens))
    return list(filter(None, items)), closed


def _record(items: Sequence[str]) -> list[str]:
    """The items of a record one by one, with ``1*`` for each that is left to its default."""
    record: list[str] = []
    for item in items:
        repeat = re.fullmatch(r"(\d?)\*(.*)", item)
        record += [repeat[2] or "1*"] * int(repeat[1] or 1) if repeat else [item]
    return record


@dataclass
class Deck:
    """The keywords of a file and of those that it includes."""

    request: Request
    keywords: list[Keyword] = field(default_factory=lambda: [Keyword("", 1)])
    unread: list[str] = field(default_factory=list)  # why each part that it names was not read
    _included: list[Path] = field(default_factory=list)
    _reread: int = 0
    _skip_to: str = ""
    _ended: bool = False

    def scan(self, lines: Sequence[str], chain: tuple[Path, ...] = ()) -> None:
        """Add a file's keywords. ``chain`` holds the includes that lead to it, and itself."""
        file, title = chain[-1].name if chain else "", False
        for n, line in enumerate(lines, 1):
            items, closed = _tokens(line)
            if not items and not closed:
                continue
            word, last = items[0].upper() if items else "", self.keywords[-1]
            if self._skip_to or title:
                self._skip_to, title = "" if word == self._skip_to else self._skip_to, False
                continue
            if len(items) == 1 and not closed:
                if word == "ENDINC" or self._ends(word):
                    return
                if word in ("SKIP300", "ENDSKIP", *_SKIPS):
                    self._skip(Keyword(word, n, file))
                    continue
                # A fragment may have a title with no text, straight before its first array.
                title = word == "TITLE" and any(k.name == "RUNSPEC" for k in self.keywords)
            inside = not last.closed and (last.has_records or _WORDY.fullmatch(last.name))
            if not inside and _NAME.fullmatch(word) and not _text.is_number(word):
                self.keywords.append(last := Keyword(word, n, file))
                del items[0]
            if last.name == "INCLUDE" and not last.closed and items:
                last.closed = True
                self._include(line, last, chain)
                if self._ended:
                    return
            elif last.closed:
                last.stray = last.stray or (n if items else 0)
            else:
                last.rows += [(n, items)] if items else []
                last.closed = closed
                if closed and last.has_records and last.rows:
                    last.records.append(_record(last.items))
                    last.rows, last.closed = [], False
                if closed and last.name in ("IMPORT", "GDFILE"):
                    self.unread.append(f"{last} names a binary file, which is not read")

    def _ends(self, word: str) -> bool:
        """Whether no keyword from this one on can change the rock."""
        if word in ("END", "SUMMARY", "SCHEDULE"):
            self._ended = any(k.name and (k.rows or k.records) for k in self.keywords)
        return self._ended

    def _skip(self, keyword: Keyword) -> None:
        self._skip_to = _SKIPS.get(keyword.name, "")
        if keyword.name in _LOCAL_GRIDS:
            self.request.doubts.append(
                f"the local grid of {keyword} is left out, and only the global cells are read"
            )

    def _find(self, name: str, chain: tuple[Path, ...]) -> Path | None:
        """An included file: from the deck's folder, as simulators have it, or from its parent's."""
        aliases = [r for k in self.keywords if k.name == "PATHS" for r in k.records if len(r) > 1]
        for alias, folder, *_ in sorted(aliases, reverse=True):
            name = name.replace(f"${alias}", folder)
        paths = [f.parent / name.replace("\\", "/") for f in (self.request.path, *chain[-1:])]
        return next((path.resolve() for path in paths if path.is_file()), None)

    def _include(self, line: str, keyword: Keyword, chain: tuple[Path, ...]) -> None:
        found = _FILE.match(line)
        name = found[found.lastindex or 0].strip() if found else line.strip()
        if (path := self._find(name, chain)) is None:
            self.unread.append(f"{keyword} names {name!r}, which is missing")
            return
        if path in (self.request.path.resolve(), *chain):
            raise ValueError(f"{keyword} makes a loop: {name!r} includes itself. Remove it")
        self._reread += path.stat().st_size if path in self._included else 0
        self._included.append(path)
        for amount, limit, what in (
            (len(self._included), MAX_INCLUDES, "includes"),
            (len(chain) + 1, MAX_DEPTH, "includes within each other"),
            (self._reread, MAX_REREAD_BYTES, "bytes that are included again"),
        ):
            if amount > limit:
                raise ValueError(
                    f"{keyword} passes the limit of {limit:,} {what}. Export the final values"
                )
        raw = path.read_bytes()
        self.scan(_text.decode(unpack(raw) if raw.startswith(GZIP) else raw), (*chain, path))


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


def values(keyword: Keyword) -> Floats:
    """The values of an array, as they are written."""
    if keyword.name and not keyword.closed:
        raise ValueError(f"{keyword} has no / at its end. Check that the file is whole")
    if keyword.stray:
        raise ValueError(f"line {keyword.stray} has values after the / that ends {keyword}")
    try:
        return _expand(keyword.rows)
    except ValueError as error:
        raise ValueError(f"in {keyword.file}, {error}" if keyword.file else error) from None


def target(edit: Keyword, record: Sequence[str]) -> str:
    """The array that a record of an edit changes."""
    copies = edit.name in ("COPY", "COPYREG") and len(record) > 1
    return record[copies].strip().upper()

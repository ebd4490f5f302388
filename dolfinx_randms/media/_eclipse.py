"""Recognising Eclipse input, choosing its reader, and refusing decks on which opm would hang."""

import re
from collections.abc import Sequence
from pathlib import Path

from .._backend.types import Floats
from . import _keywords, _opm, _text
from ._libraries import GZIP
from ._request import Request, require_size

MAX_INCLUDES = 1000
MAX_DEPTH = 50
MAX_REREAD_BYTES = 2**24  # of files that are included more than once

_START = 1000  # bytes that tell how a file is encoded
_DATA = r"[-+.\d][-+.\d\s,*deDE]*"
_ECLIPSE_SYNTAX = re.compile(
    rf"\s*({_DATA})?/(\s|$|--)"  # values, then a slash
    r"|\s*(INCLUDE\s+)?'[^']+'\s*/\s*($|--)|\s*(INCLUDE\s+)?[\w./]+\.(?i:inc|data?|grdecl)\s+/"
    rf"|\s*[A-Za-z]\w*\s+{_DATA}/\s*($|--)"  # a whole keyword on one line
)
# With any of these, an array's values may be other than the ones that follow its name.
_DECK = re.compile(
    rf"\s*(RUNSPEC|EDIT|INCLUDE|IMPORT|GDFILE|BOX|SKIP\d*|END|CARFIN|RADFIN4?|REFINE|{_opm.EDITS})\b",
    re.IGNORECASE,
)
_RECORD_BESIDE = re.compile(rf"\s*({_opm.EDITS})\s+'?\w+'?\s[^/-]*/", re.IGNORECASE)
_INCLUDE = re.compile(
    r"""^[ \t]*INCLUDE\b\s*(?:'([^'\n]+)'|"([^"\n]+)"|(\S*[^\s/]))""", re.I | re.M
)
_ALIAS = re.compile(r"^[ \t]*'?(\w+)'?[ \t]+'?([^'\s]+)'?[ \t]*/", re.M)


def matches(lines: Sequence[str]) -> bool:
    """Whether a slash ends some values or a file's name, or a line of values has a repeat count."""
    return any(
        ("/" in line and _ECLIPSE_SYNTAX.match(line))
        or ("*" in line and re.search(r"\d\*[-+.\d]", line) and re.fullmatch(rf"\s*{_DATA}", line))
        for line in lines
    )


class _Includes:
    """Follows a deck's includes, only to refuse those that opm would never finish reading."""

    def __init__(self, deck: Path) -> None:
        self._folder, self._seen, self._reread = deck.parent, list[Path](), 0
        self._aliases: dict[str, str] = {}

    def follow(self, lines: Sequence[str], chain: tuple[Path, ...]) -> None:
        """Check a file's includes. ``chain`` lists the files that include it, and then the file."""
        text = re.sub(r"--.*", "", "\n".join(lines))
        require_size(max(map(int, re.findall(r"(?<![\d.])(\d{9,30})\*", text)), default=0))
        for records in re.findall(r"^[ \t]*PATHS\b(.*?)^[ \t]*/", text, re.I | re.M | re.S):
            self._aliases.update(_ALIAS.findall(records))
        for match in _INCLUDE.finditer(text):
            name = match[match.lastindex or 0].strip().replace("\\", "/")
            name = re.sub(r"\$(\w+)", lambda alias: self._aliases.get(alias[1], alias[0]), name)
            if (path := self._folder / name).is_file():
                self._include(path.resolve(), f"{name!r} in {chain[-1].name}", chain)

    def _include(self, path: Path, what: str, chain: tuple[Path, ...]) -> None:
        if path in chain:
            raise ValueError(f"{what} makes a loop, since it includes itself. Remove it")
        self._reread += path.stat().st_size if path in self._seen else 0
        self._seen.append(path)
        for amount, limit, kind in (
            (len(self._seen), MAX_INCLUDES, "includes"),
            (len(chain), MAX_DEPTH, "includes within each other"),
            (self._reread, MAX_REREAD_BYTES, "bytes that are included again"),
        ):
            if amount > limit:
                raise ValueError(
                    f"{what} passes the limit of {limit:,} {kind}. Export the final values"
                )
        if not _is_plain(raw := path.read_bytes()):
            raise ValueError(f"opm cannot read {what}. Unpack it, and save it as ASCII text")
        self.follow(_text.decode(raw), (*chain, path))


def _is_plain(start: bytes) -> bool:
    """Whether a file is uncompressed, with no byte-order mark, UTF-16 or lone carriage return."""
    marked = start.startswith((GZIP, b"\xef\xbb\xbf", b"\xff\xfe"))
    return not marked and not re.search(rb"\x00|\r[^\r\n]", start[:_START])


def read(lines: Sequence[str], request: Request) -> Floats:
    """Read an array's final values, x fastest, with NaN in the cells that ``ACTNUM`` turns off."""
    if not (trigger := next(filter(None, map(_DECK.match, lines)), None)):
        return _keywords.read(lines, request)
    _Includes(request.path).follow(lines, (request.path.resolve(),))
    if record := next(filter(None, map(_RECORD_BESIDE.match, lines)), None):
        raise ValueError(f"the record beside {record[1]} would be taken for a remark. Put it below")
    with request.path.open("rb") as file:
        plain = _is_plain(file.read(_START))
    if not plain and _INCLUDE.search("\n".join(lines)):
        raise ValueError("opm cannot follow its includes. Unpack it, and save it as ASCII text")
    return _opm.read(None if plain else "\n".join(lines) + "\n", request, trigger[1].upper())

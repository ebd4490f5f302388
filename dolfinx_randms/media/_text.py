"""Lines, fields and numbers of text, as people, programs and spreadsheets write them."""

import codecs
import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import dropwhile

import numpy as np

from .._backend.types import Floats, Indices
from ._request import require_size

Line = tuple[int, str]  # with its number in the file, from one
Row = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*(%|!|//|--).*|#(?![A-Z/]+[!?]|N/A|DIV/0).*")  # but not #REF! and such
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_PLAIN = re.compile(r"[-+.0-9eE]*")  # on such text, NumPy accepts the same numbers as is_number
_REPEAT = re.compile(r"(\d+)\*(.*)")
_QUOTED = re.compile(r'"[^"\n]*"')


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:100]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode(raw: bytes) -> list[str]:
    """The lines of a text in any Unicode encoding."""
    # Numbers are ASCII, so a title in some other code page does no harm.
    text = raw.decode(_encoding(raw), errors="replace")
    return text.replace("\u2212", "-").replace("\x1a", "").replace("\ufeff", "").splitlines()


def is_binary(raw: bytes) -> bool:
    """Whether the start of a file cannot be text."""
    start = raw[:4096].decode(_encoding(raw), errors="replace")
    plain = sum(" " <= character <= "~" or character.isspace() for character in start)
    return b"\0" in raw[:4096] and ("\0" in start or 2 * plain < len(start))


def content(lines: Sequence[str]) -> list[Line]:
    """The lines that hold more than comments and separators, without their comments."""
    bare = ((n, _COMMENT.sub("", line)) for n, line in enumerate(lines, 1))
    return [(n, line) for n, line in bare if line.strip(" \t,;|\"'\xa0")]


def is_number(field: str) -> bool:
    """Whether a field is a number, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(field.replace(",", ".")))


def words(line: str) -> list[str]:
    """Split a line at every kind of separator and quote."""
    return re.findall(r"[^\s,;|\"']+", line)


def _has_words_between_tabs(lines: Sequence[Line]) -> bool:
    """Whether tabs separate columns of numbers from columns of text, which may hold spaces."""
    rows = [line.strip().split("\t") for _, line in lines]
    if len(set(map(len, rows))) != 1:
        return False
    columns = list(zip(*rows, strict=True))
    texts = [column for column in columns if not all(map(is_number, column))]
    wordy = (not all(map(is_number, words(field))) for column in texts for field in column)
    return 0 < len(texts) < len(columns) and all(wordy)


def find_delimiter(lines: Sequence[Line]) -> str | None:
    """The character between values, or ``None`` for spaces."""
    text = _QUOTED.sub("0", "\n".join(line.strip() for _, line in lines))
    if not re.search(r"[;|]|,\t", text) and _has_words_between_tabs(lines[:100]):
        return "\t"
    for delimiter in ";|\t":
        if delimiter in text and not (delimiter == "\t" and re.search(r"\d +[-+.\d]|,\t", text)):
            return delimiter
    # Numbers that only spaces separate make any comma a decimal one.
    return "," if "," in text and not re.search(r"\d[ \t]+[-+]?\d", text) else None


def split(line: str, delimiter: str | None) -> list[str]:
    """The fields of a line, without their quotes and without empty ones at the end."""
    if '"' not in line:
        fields = line.split(delimiter)
    elif delimiter is None:
        fields = re.findall(r'"[^"]*"|\S+', line)
    else:
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            fields = line.split(delimiter)
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def split_all(lines: Sequence[Line]) -> list[Row]:
    """The fields of lines that share a delimiter."""
    delimiter = find_delimiter(lines)
    return [(n, split(line, delimiter)) for n, line in lines]


def _check_commas(rows: Sequence[Row]) -> None:
    commas = [(n, f) for n, fields in rows for f in fields if "," in f and re.search(r"\d", f)]
    if commas and (
        any("." in field for _, fields in rows for field in fields)
        or all(_THOUSANDS.fullmatch(field) for _, field in commas)
    ):
        n, field = next((comma for comma in commas if "." in comma[1]), commas[0])
        raise ValueError(
            f"the comma in {field[:40]!r} on line {n} could mark decimals or "
            "thousands. Save the numbers with a decimal point and no thousands separator"
        )


def to_float(field: str) -> float:
    """The value of a field that passes :func:`is_number`."""
    return float(field.replace(",", ".").lower().replace("d", "e"))


def numbers(rows: Sequence[Row], first_column: int = 1) -> Floats:
    """All fields of the rows, in one list. Errors count the fields from ``first_column``."""
    fields = [field for _, row in rows for field in row]
    if _PLAIN.fullmatch("".join(fields)):
        with suppress(ValueError):
            return np.array(fields, dtype=float)
    _check_commas(rows)
    for n, fields in rows:
        for column, field in enumerate(fields, first_column):
            if not is_number(field):
                raise ValueError(
                    f"value {column} on line {n} is {field[:40]!r}, not a number. Mend it, or "
                    "write nan for a cell with no data"
                )
    return np.fromiter((to_float(field) for _, fields in rows for field in fields), float)


def without_repeats(rows: Sequence[Row]) -> tuple[list[Row], Indices]:
    """Replace each field such as ``24*7.5`` by ``7.5``, and return each field's count too."""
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
    return plain, np.array(counts, dtype=int)


def refuse_remarks(lines: Sequence[Line]) -> None:
    """Refuse rows that all end in words, since the words may be comments or a column."""
    rows = [(n, fields) for n, line in lines if (fields := words(line)) and is_number(fields[0])]
    if len(rows) < 2 or any(all(map(is_number, fields)) for _, fields in rows):
        return
    n, fields = rows[0]
    remark = " ".join(dropwhile(is_number, fields))
    if not re.match(r"[-+.]?\d", remark):
        raise ValueError(
            f"each row ends in a remark, such as {remark[:40]!r} on line {n}. Start the remarks "
            "with #. If a line is one cell, name the columns above them and choose one with name="
        )

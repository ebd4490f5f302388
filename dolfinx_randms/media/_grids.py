"""Reading a grid of numbers from a file, as people and spreadsheets save them."""

import codecs
import io
import os
import re
from pathlib import Path

import numpy as np

from .._backend.types import Floats

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*(%|!|//|--).*|#(?![A-Z/]+[!?]|N/A|DIV/0).*")  # but not #REF! and such
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:100]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    # Numbers are ASCII, so a title in some other code page does no harm.
    return raw.decode("utf-8-sig", errors="replace")


def _split(line: str, delimiter: str | None) -> list[str]:
    fields = [field.strip().strip("\"'").strip() for field in line.split(delimiter)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_title(line: str) -> bool:
    """Whether a line is words. A row of numbers with a slip in it must not pass for a title."""
    tokens = [token for token in re.split(r"[\s,;|\"']+", line) if token]
    numbers = sum(bool(_NUMBER.fullmatch(token)) for token in tokens)
    has_word = any(re.search(r"[^\W\d_]", t) and not _NUMBER.fullmatch(t) for t in tokens)
    return (not numbers and not re.match(r"[-+.]?\d", line.strip())) or (
        has_word and 2 * numbers <= len(tokens)
    )


def _delimiter(lines: list[str]) -> str | None:
    """The character between values, or ``None`` for spaces."""
    text = "\n".join(line.strip() for line in lines)
    for delimiter in ";|\t":
        if delimiter in text and not (delimiter == "\t" and re.search(r"\d +[-+.\d]|,\t", text)):
            return delimiter
    # Numbers that only spaces separate make any comma a decimal one.
    return "," if "," in text and not re.search(r"\d[ \t]+[-+]?\d", text) else None


def _counts_up(values: Floats) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _parse(text: str) -> Floats:
    lines = [
        (n, _COMMENT.sub("", line))
        for n, line in enumerate(text.replace("\u2212", "-").splitlines(), 1)
    ]
    lines = [(n, line) for n, line in lines if line.strip(" \t,;|\"'\x1a\xa0\ufeff")]
    titles = []
    while lines and _is_title(lines[0][1]):
        titles.append(lines.pop(0))
    if not lines:
        raise ValueError("it holds no rows of numbers")
    delimiter = _delimiter([line for _, line in lines])
    rows = [(n, _split(line, delimiter)) for n, line in lines]
    width = len(rows[0][1])
    for n, line in titles[-1:]:
        fields = _split(line, delimiter)
        if len(fields) == width and any(_NUMBER.fullmatch(f.replace(",", ".")) for f in fields):
            raise ValueError(
                f"line {n} could be a title or a row with a slip. Mend it, or start it with #"
            )

    commas = [(n, field) for n, fields in rows for field in fields if "," in field]
    points = any("." in field for _, fields in rows for field in fields)
    if commas and (points or all(_THOUSANDS.fullmatch(field) for _, field in commas)):
        raise ValueError(
            f"the comma in {commas[0][1]!r} on line {commas[0][0]} could mark decimals or "
            "thousands. "
            "Save the numbers with a decimal point and no thousands separator"
        )
    grid = np.empty((len(rows), width))
    for row, (n, fields) in zip(grid, rows, strict=True):
        for column, field in enumerate(fields, 1):
            if not _NUMBER.fullmatch(field.replace(",", ".")):
                raise ValueError(f"value {column} on line {n} is {field[:40]!r}, not a number")
        if len(fields) != width:
            raise ValueError(
                f"line {n} has {len(fields)} values, but line {rows[0][0]} has {width}"
            )
        row[:] = [float(field.replace(",", ".").lower().replace("d", "e")) for field in fields]
    for table, place in (
        (grid, f"line {rows[0][0]} looks like column"),
        (grid.T, "the first column looks like row"),
    ):
        if len(table) > 1 and _counts_up(table[0]) and not _counts_up(table[1]):
            raise ValueError(f"{place} numbers. Remove it, or save the grid as .npy")
    return grid


def read_grid(path: str | os.PathLike[str]) -> Floats:
    """Read a grid for :func:`from_array`. Not collective: each rank that calls it reads the file.

    Args:
        path: A NumPy ``.npy`` file, or text with one row of the grid a line. Commas, semicolons,
            tabs or spaces may separate the values. Titles, comments, blank lines, decimal commas
            and the Unicode encodings are understood.

    Raises:
        ValueError: If the file is malformed or ambiguous. The message names the line.
    """
    raw = Path(path).read_bytes()
    try:
        if raw.startswith(b"PK\x03\x04"):
            raise ValueError("it is a workbook or an archive. Save the grid as CSV or .npy")
        if not raw.startswith(np.lib.format.MAGIC_PREFIX):
            return _parse(_decode(raw))
        grid = np.load(io.BytesIO(raw), allow_pickle=False)
        if grid.dtype.kind not in "fiu":
            raise ValueError(f"it holds values of type {grid.dtype}, not real numbers")
        return np.asarray(grid, dtype=float)
    except (ValueError, EOFError) as error:
        raise ValueError(f"Cannot read a grid from {path}: {str(error).rstrip('.')}.") from None

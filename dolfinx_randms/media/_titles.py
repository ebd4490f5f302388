"""The title lines above the values. A title with an unexplained number in it gets a warning."""

import re
from collections.abc import Sequence

from . import _text
from ._request import Request
from ._text import Line

# Numbers that cannot bear on the values: dates, times, and labels such as "layer 3 of 85"
_HARMLESS = re.compile(
    r"\b\d{1,4}([-/.])\d\d?\1\d{1,4}\b|\b\d\d?:\d\d(:\d\d)?\b"
    r"|\b(layer|slice|model|case|run|reali[sz]ation|sample|sheet|table|step)\s*\d+"
    r"(\s*(/|of)\s*\d+)?(?![\d.,]\d)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"(?<![\w.^])(?<!\^-)\.?\d")  # and not the end of a name or a unit: x1, m^2


def is_title(line: str) -> bool:
    """Whether a line is a title. A row of numbers with a typing error must not count as one."""
    tokens = _text.words(line)
    numbers = sum(map(_text.is_number, tokens))
    has_word = any(re.search(r"[^\W\d_]", t) and not _text.is_number(t) for t in tokens)
    return (not numbers and not re.match(r"[-+.]?\d", line.strip())) or (
        has_word and 2 * numbers <= len(tokens)
    )


def skip(titles: Sequence[Line], request: Request) -> None:
    """Skip title lines, and warn if one holds a number that may be a factor or a no-data value."""
    numbered = [(n, line) for n, line in titles if _NUMBER.search(_HARMLESS.sub("", line))]
    if numbered:
        (n, line), more = numbered[0], f" and {len(numbered) - 1} more" * (len(numbered) > 1)
        request.warnings.append(
            f"line {n}, {line.strip()[:60]!r}, holds numbers but is skipped as a title. If they do "
            f"not bear on the values, start that line{more} with #"
        )

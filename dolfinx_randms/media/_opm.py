"""Eclipse decks, through the library opm.

opm parses the files unchanged, and applies all edits. It gives values only for a complete model,
and only in the cells that it considers active. So a few keywords are added to the parsed deck.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._keywords import NOT_PROPERTIES
from ._libraries import library
from ._request import Request, require_size, stated_shape

EDITS = r"ADD(?:REG)?|COPY(?:BOX|REG)?|EQUAL(?:S|REG)|M(?:AX|IN)VALUE|MULTI(?:PLY|REG)|OPERATER?"
_SECTIONS = "RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"
_LOCAL_GRIDS = "CARFIN", "RADFIN", "RADFIN4", "REFINE"
_GEOMETRY = {"DX", "DXV", "COORD", "DR", "DRV"}
_REFUSED = re.compile(r"'(D[XYZ]|TOPS|\w*[a-z]\w*)'")  # array names that opm refuses in an edit
_OPM_ERRORS = RuntimeError, ValueError, IndexError
Sections = dict[str, list[Any]]  # opm's keywords, by the section that they are in


def _reason(error: Exception) -> str:
    text = re.sub(
        r"(In|at:) <memory string>,? line:? \d+|Problem with keyword\s+(?=File)", "", str(error)
    )
    return " ".join(text.split())[:400].rstrip(".")


def _parse(opm: Any, text: str | None, request: Request) -> Any:
    """Parse the deck. If opm has to skip parts of it, add a warning about the first such part."""

    def attempt(action: Any, *sections: Any) -> Any:
        # Left to itself, opm ends the whole program at a missing include.
        context = opm.ParseContext([("PARSE_*", action), ("PARSE_RANDOM_SLASH", opm.action.ignore)])
        context.update("PARSE_MISSING_DIMS_KEYWORD", opm.action.ignore)
        if text is not None:
            return opm.Parser().parse_string(text, context)
        return opm.Parser().parse(str(request.path.absolute()), context, *sections)

    with suppress(*_OPM_ERRORS):  # the schedule is the bulk of a deck, and has no arrays
        return attempt(opm.action.throw, [getattr(opm.eclSectionType, s) for s in _SECTIONS[:-2]])
    try:
        return attempt(opm.action.throw)
    except _OPM_ERRORS as error:
        warning = f"opm passes over a part, which may have changed the array: {_reason(error)}"
    try:
        deck = attempt(opm.action.ignore)
    except _OPM_ERRORS as error:
        raise ValueError(
            f"opm cannot parse it: {_reason(error)}. Each keyword needs a line of its own, each "
            "file name its quotes, and each edit a lone / after its last record"
        ) from None
    request.warnings.append(warning)
    return deck


def _by_section(deck: Any, request: Request) -> Sections:
    """Sort the keywords by section, and leave out local grids and grid files.

    Keywords before the first section go to GRID, unless only RUNSPEC can have them.
    """
    sections: Sections = {name: [] for name in _SECTIONS}
    section, local = "GRID", False
    for keyword in deck:
        if keyword.name in (*_LOCAL_GRIDS, "GDFILE"):
            request.warnings.append(
                f"the local grid or the grid file of {keyword.name} is left out"
            )
        local = keyword.name in _LOCAL_GRIDS or (local and keyword.name not in _SECTIONS)
        if keyword.name in _SECTIONS:
            section = keyword.name
        elif not local and keyword.name != "GDFILE":
            early = keyword.name in ("DIMENS", "GRIDOPTS", "FIELD", "METRIC", "LAB")
            sections["RUNSPEC" if early else section].append(keyword)
        local &= keyword.name != "ENDFIN"
    return sections


def _arrays(keyword: Any) -> Iterator[str]:
    """The arrays that a keyword lists or edits."""
    if re.fullmatch(EDITS, keyword.name):
        place = int(keyword.name in ("COPY", "COPYREG"))
        yield from (record[place].get_str(0).strip().upper() for record in keyword)
    elif len(keyword) == 1 and len(keyword[0]) == 1 and keyword[0][0].name().lower() == "data":
        yield keyword.name


def _counts(sections: Sections, request: Request) -> list[int]:
    """The numbers of cells along x, y and z."""
    for keyword in (*sections["RUNSPEC"], *sections["GRID"]):
        if keyword.name in ("DIMENS", "SPECGRID"):
            return [keyword[0][axis].get_int(0) for axis in range(3)]
    if request.shape is None:
        raise ValueError(
            "no DIMENS or SPECGRID says what cells there are. Give shape= as (nz, ny, nx)"
        )
    return [*request.shape[::-1], 1, 1][:3]


def _model(
    opm: Any, sections: Sections, name: str, counts: list[int], units: str
) -> tuple[Any, str]:
    """Build a deck that opm can evaluate, up to the last section that uses the array ``name``.

    Returns:
        The deck, and the name of an added array that numbers its cells.
    """

    def parsed(text: str) -> list[Any]:
        return list(opm.Parser().parse_string(f"{units}\n{text}\n"))[1:]

    def accepted(keyword: Any) -> Any:
        """Redirect an edit of cell sizes, which opm refuses, to a spare array.

        The edit cannot be dropped, because later records inherit its box.
        """
        if not (re.fullmatch(EDITS, keyword.name) and _REFUSED.search(text := str(keyword))):
            return keyword
        return parsed(re.sub(r"'(D[XYZ]|TOPS)'", "'HEATCR'", text.upper()))[0]

    used = {key: {a for k in keywords for a in _arrays(k)} for key, keywords in sections.items()}
    names, cells = {k.name for keywords in sections.values() for k in keywords}, math.prod(counts)
    tag = next(n for n in ("ISOLNUM", "ROCKNUM", "OPERNUM") if n not in set().union(*used.values()))
    first = [type(parsed("GRID")[0])(opm.Parser()[tag], np.arange(1, cells + 1, dtype=np.int32))]
    first += parsed(f"HEATCR\n{cells}*1 /")
    if not _GEOMETRY & names or not {"TOPS", "ZCORN", "DEPTHZ"} & names:
        sizes = "DXV\n{}*1 /\nDYV\n{}*1 /\nDZV\n{}*1 /\n".format(*counts)
        first += parsed(f"{sizes}TOPS\n{counts[0] * counts[1]}*1 /")
    before = {
        "RUNSPEC": parsed("DIMENS\n{} {} {} /".format(*counts)) * ("DIMENS" not in names),
        "GRID": first,
    }
    # A cell without pore volume would lose its values, though ACTNUM does not turn it off.
    after = {"EDIT": parsed(f"ENDBOX\nPORV\n{cells}*1 /") * (name != "PORV")}
    deck = opm.Parser().parse_string(f"RUNSPEC\n{units}\n")
    last = max(i for i, key in enumerate(_SECTIONS[:-2]) if name in used[key] or key == "EDIT")
    for key in _SECTIONS[: last + 1]:
        head = parsed(key) * (key != "RUNSPEC")
        for keyword in (*head, *before.get(key, ()), *sections[key], *after.get(key, ())):
            deck.add(accepted(keyword))
    return deck, tag


def _in_deck_units(opm: Any, values: Floats, name: str, units: str) -> Floats:
    """Undo opm's conversion to SI units, and round to 15 digits to remove its rounding errors."""
    zero, one = opm.Parser().parse_string(f"{units}\n{name}\n0 1e6 /\n")[name].get_SI_array()
    values = (values - zero) / ((one - zero) / 1e6)
    with np.errstate(all="ignore"):
        scale = 10 ** (14 - np.floor(np.log10(np.abs(values) + abs(zero / (one - zero) * 1e6))))
        return np.where((scale >= 1) & (scale <= 1e22), np.round(values * scale) / scale, values)


def _evaluate(opm: Any, sections: Sections, name: str, counts: list[int], units: str) -> Floats:
    """An array's final values in the deck's units, with NaN in the inactive cells."""
    deck, tag = _model(opm, sections, name, counts, units)
    state = library("opm.io.ecl_state", "opm", "an Eclipse deck", "decks").EclipseState(deck)
    arrays, values = state.field_props(), np.full(math.prod(counts), np.nan)
    active = np.array(arrays.get_int_array(tag)) - 1
    steps = [k for key in _SECTIONS[:-2] for k in sections[key] if name in _arrays(k)]
    if any(keyword.name == "COPYBOX" for keyword in steps):
        raise ValueError("it does not apply COPYBOX")
    listed = [k for k in steps if k.name == name and len(k[0][0]) == len(values)]
    whole = name.endswith("NUM") or name.startswith("FIP")
    written = (
        np.array(listed[-1].get_int_array() if whole else listed[-1].get_raw_array())
        if listed
        else values
    )
    if name == "ACTNUM":
        return np.isin(np.arange(len(values)), active) * 1.0
    if name in arrays and whole:
        values[active] = arrays.get_int_array(name)
    elif name in arrays:
        values[active] = _in_deck_units(opm, np.array(arrays.get_double_array(name)), name, units)
    elif listed and steps[-1] is listed[-1]:  # such as DX
        values[active] = written[active]
    else:
        raise ValueError("some cells get no value")
    return np.where(np.isclose(values, written, rtol=1e-13, atol=0), written, values)


def read(text: str | None, request: Request, trigger: str) -> Floats:
    """Read an array from the deck's file, or from ``text`` if that is given.

    ``trigger`` is the keyword for which the deck needs opm, for the error if opm is missing.
    """
    opm = library("opm.io.parser", "opm", f"an Eclipse deck with {trigger}", "decks")
    deck = _parse(opm, text, request)
    sections, wanted = _by_section(deck, request), (request.name or "").upper()
    found = (a for key in _SECTIONS[1:-2] for keyword in sections[key] for a in _arrays(keyword))
    names = [n for n in dict.fromkeys(found) if n == wanted or not NOT_PROPERTIES.fullmatch(n)]
    if request.warnings and (wanted not in names if wanted else not names):
        raise ValueError(f"it has no values for {wanted or 'a grid'}, and {request.warnings[0]}")
    name, counts = names[request.choose(names, "keyword")], _counts(sections, request)
    require_size(math.prod(counts))
    units = deck.active_unit_system().name.upper()
    try:
        values = _evaluate(opm, sections, name, counts, units)
    except _OPM_ERRORS as error:
        raise ValueError(
            f"opm cannot work out {name} on a grid of shape {stated_shape(*counts)}: "
            f"{'. Then: '.join([*request.warnings, _reason(error)])}. "
            "Mend the deck, or export the final values"
        ) from None
    return request.reshape_grid(values.reshape(stated_shape(*counts)))

"""Recognising the format of a file that could not be read, so that the error can give a remedy."""

import math
import re
import struct

from . import _modflow, _text

_CMG = re.compile(
    r"\s*(\*?(PERM[IJK]|POR|NETGROSS|NULL|D[IJK])\s+(\*?MATRIX\s+|\*?FRACTURE\s+)?"
    r"\*?(ALL|CON|[IJK]VAR|IJK|EQUALSI)\b|\*?GRID\s+\*?(CART|VARI|CORNER|RADIAL)\b"
    r"|RESULTS\s+SIMULATOR\b|\*(PERM[IJK]|POR|ALL|MOD)\b)",
    re.IGNORECASE,
)


def _is_parflow(raw: bytes) -> bool:
    """Whether the file has exactly the size that its header implies for a ParFlow binary file."""
    if len(raw) < 64:
        return False
    *counts, subgrids = struct.unpack(">24x3i24xi", raw[:64])
    return min(counts) > 0 and len(raw) == 64 + 36 * subgrids + 8 * math.prod(counts)


def diagnose(raw: bytes) -> str | None:
    """A message with the file's format and a remedy, or ``None`` if the format is unknown."""
    if _is_parflow(raw):
        return (
            "it is ParFlow's binary format. Read it with read_pfb of the package pftools, and "
            "save the array as .npy"
        )
    if _text.is_binary(raw):
        return (
            "it is neither text nor a binary format that is known. If it is a raw volume, give "
            "shape= and dtype=. If not, save the grid as .npy"
        )
    lines = list(enumerate(_text.decode(raw), 1))
    if cmg := next((n for n, line in lines if _CMG.match(line)), None):
        return (
            f"line {cmg} has keywords of a CMG simulator. Export the property as Eclipse keywords, "
            "or keep just its final values and give shape="
        )
    records = [(n, line) for n, line in lines if _modflow.is_record(line)]
    if len(records) > 1 or (records and not _modflow.find(records)):
        return (
            f"it is MODFLOW's input with more than one array, or with none written out (see line "
            f"{records[-1][0]}). Keep one array and its control record, or load the model with "
            "FloPy and save the array as .npy"
        )
    return None

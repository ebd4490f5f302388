"""SEG-Y models, such as velocities, through segyio."""

import struct

import numpy as np

from .._backend.types import Floats
from ._libraries import library, on_disk
from ._request import Request, reals, require_size


def byte_order(raw: bytes) -> str | None:
    """The byte order of a file with SEG-Y's binary header, or ``None`` for any other file."""
    if len(raw) < 3840 or not (raw[:1] in b"C\xc3 @\0" or raw[:3200].isascii()):
        return None
    for order, mark in (("big", ">"), ("little", "<")):
        samples, _, form = struct.unpack_from(f"{mark}HHH", raw, 3220)
        # Text in UTF-16 has zero bytes too, but not so many in a row.
        if (
            samples
            and form in (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
            and bytes(64) in raw[3200:3600]
        ):
            return order
    return None


def read(raw: bytes, request: Request) -> Floats:
    """Read a section as ``[sample, trace]``, or a cube as ``[sample, inline, crossline]``."""
    request.refuse_name("a SEG-Y file")
    segyio = library("segyio", "segyio", "SEG-Y", "segy")
    with (
        on_disk(raw, request) as path,
        segyio.open(path, strict=False, endian=byte_order(raw)) as f,
    ):
        require_size(f.tracecount * len(f.samples))
        traces = reals(f.trace.raw[:]).reshape(f.tracecount, -1)
        lines = [f.attributes(key)[:] for key in (segyio.su.iline, segyio.su.xline)]
    (rows, row), (columns, column) = (np.unique(line, return_inverse=True) for line in lines)
    if min(len(rows), len(columns)) > 1 and len(rows) < len(traces) > len(columns):
        if len(np.unique(row * len(columns) + column)) < len(traces):
            raise ValueError("several traces share an inline and a crossline. Stack them first")
        require_size(traces.shape[1] * len(rows) * len(columns))
        cube = np.full((traces.shape[1], len(rows), len(columns)), np.nan)
        cube[:, row, column] = traces.T
        return request.reshape_grid(cube)
    if request.shape and request.shape[0] == traces.shape[1]:
        return request.reshape_list(traces.T.ravel())
    return request.reshape_grid(traces.T.copy())

"""NumPy's ``.npy`` files."""

import io
import math

import numpy as np

from .._backend.types import Floats
from ._request import Request, reals


def read(raw: bytes, request: Request) -> Floats:
    """Read an array of booleans, integers or reals."""
    request.refuse_name("a .npy file")
    file, npy = io.BytesIO(raw), np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    # NumPy would allocate whatever the header claims.
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > len(raw) - file.tell():
        raise ValueError(f"it is too short for its shape {shape}. Check that the file is whole")
    return request.reshape_grid(reals(np.load(io.BytesIO(raw), allow_pickle=False)))

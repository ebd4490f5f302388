"""Raw binary volumes: values of one type, x fastest, and nothing else."""

import math

import numpy as np

from .._backend.types import Floats
from ._libraries import GZIP, unpack
from ._request import Request, reals, require_size


def read(dtype: np.dtype, request: Request) -> Floats:
    """Read a file that holds just the values of the wanted shape."""
    request.refuse_name("a raw volume")
    if request.shape is None:
        raise ValueError("a raw volume does not state its shape. Give shape= as (nz, ny, nx)")
    require_size(cells := math.prod(request.shape))
    raw, size = request.path.read_bytes(), cells * dtype.itemsize
    if len(raw) != size and raw.startswith(GZIP):
        raw = unpack(raw)
    if len(raw) != size:
        raise ValueError(
            f"it has {len(raw):,} bytes, but the shape {request.shape} of {dtype} takes {size:,}. "
            "Check shape= and dtype=, and cut off any header. Only raw volumes take dtype="
        )
    return request.fold(reals(np.frombuffer(raw, dtype).copy()))

"""Raw binary volumes: values of one type, x fastest, and nothing else."""

import math

import numpy as np

from .._backend.types import Floats
from ._libraries import GZIP, unpack
from ._request import Request, reals, require_size


def _spread(values: np.ndarray) -> float:
    """The standard deviation of integers, or of the exponents of floating-point numbers.

    The wrong byte order makes it large. Subnormal numbers add a penalty.
    """
    if values.dtype.kind != "f":
        return float(values.astype(float).std())
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        tiny = np.mean(sizes < np.finfo(values.dtype).tiny) if len(sizes) else 0
    return float(np.frexp(sizes)[1].std() + 100 * tiny) if len(sizes) else 0.0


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
    values = np.frombuffer(raw, dtype)
    sample, other = values[:: 1 + cells // 10**5], dtype.newbyteorder()
    if dtype.itemsize > 1 and _spread(sample) > 1 + 8 * _spread(sample.view(other)):
        request.warnings.append(
            f"the values look byte-swapped. They are far smoother with dtype={other.str!r}"
        )
    with np.errstate(invalid="ignore"):
        return request.reshape_list(reals(values.copy()))

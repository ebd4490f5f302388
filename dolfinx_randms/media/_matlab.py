"""MATLAB's ``.mat`` files: through SciPy up to version 7, and through h5py for version 7.3."""

import inspect
import io
import math

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from .._backend.types import Floats
from ._request import Request, reals, require_size

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# SciPy warns unless it is told which kind of sparse array to make, but older ones cannot be told.
_SPARSE = (
    {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}
)
Variable = tuple[str, tuple[int, ...], str]  # name, shape and class


def _choose(variables: list[Variable], request: Request) -> str:
    """The wanted variable's name. Scalars, such as the cell counts, are ignored."""
    grids = [
        (n, shape) for n, shape, kind in variables if kind in _NUMERIC and math.prod(shape) > 1
    ]
    others = [(name, kind) for name, _, kind in variables if kind not in _NUMERIC]
    for name, kind in others:
        if name == request.name or not grids:
            raise ValueError(
                f"its variable {name} is of class {kind}. Save the grid as a full numeric array"
            )
    name, shape = grids[request.choose([name for name, _ in grids], "variable")]
    require_size(math.prod(shape))
    return name


def _describe(name: str, item: h5py.Dataset | h5py.Group) -> Variable:
    kind = np.bytes_(item.attrs.get("MATLAB_class", b"unknown")).decode()
    if isinstance(item, h5py.Group):
        return name, (), "sparse matrix" if kind in _NUMERIC else kind
    return name, () if item.attrs.get("MATLAB_empty") else item.shape, kind


def read(raw: bytes, request: Request) -> Floats:
    """Read a variable, with its indices in the order that MATLAB writes them."""
    if raw.startswith(b"MATLAB 7.3"):
        with h5py.File(io.BytesIO(raw), "r") as file:
            variables = [_describe(name, file[name]) for name in file if not name.startswith("#")]
            array = file[_choose(variables, request)][()].T
    else:
        name = _choose(scipy.io.whosmat(io.BytesIO(raw)), request)
        array = scipy.io.loadmat(io.BytesIO(raw), variable_names=[name], **_SPARSE)[name]
    return request.reshape_grid(reals(array.toarray() if sp.issparse(array) else array))

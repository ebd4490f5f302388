"""HDF5 files, through h5py. A file with NetCDF's named axes is passed to the NetCDF reader."""

import io
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from .._backend.types import Floats
from . import _netcdf
from ._request import Request, reals, require_size


def _unpacked(dataset: h5py.Dataset) -> Floats:
    """The values, after applying the scale, offset and no-data values in the attributes."""
    stored, stated = dataset[()], dataset.attrs
    values, (low, high) = reals(stored).copy(), stated.get("valid_range", (-np.inf, np.inf))
    values[(stored < stated.get("valid_min", low)) | (stored > stated.get("valid_max", high))] = (
        np.nan
    )
    for key in {"_FillValue", "missing_value"} & set(stated):
        marks = np.asarray(stated[key])
        values[
            np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
        ] = np.nan
    return np.asarray(values * stated.get("scale_factor", 1) + stated.get("add_offset", 0))


def read(raw: bytes, request: Request) -> Floats:
    """Read a dataset, with its axes as they are stored."""
    datasets: dict[str, Any] = {}
    request = replace(request, name=request.name and request.name.lstrip("/"))
    with h5py.File(io.BytesIO(raw), "r") as file:
        file.visititems(lambda name, item: datasets.update({name: item}))
        datasets = {name: d for name, d in datasets.items() if isinstance(d, h5py.Dataset)}
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in d.attrs for d in datasets.values()
        )
        if is_netcdf or any(d.is_scale for d in datasets.values()):
            return _netcdf.read(raw, request, default_fill=is_netcdf)
        grids = {n: d for n, d in datasets.items() if (d.size or 0) > 1 and d.dtype.kind in "biuf"}
        if request.name is None:
            grids = {name: grid for name, grid in grids.items() if grid.ndim > 1} or grids
        name, dataset = list(grids.items())[request.choose(list(grids), "variable")]
        require_size(dataset.size)
        if len(lengths := [length for length in dataset.shape if length > 1]) > 3:
            raise ValueError(f"its variable {name} has the shape {dataset.shape}. Save one grid")
        keeps_shape = len(lengths) < 2 <= dataset.ndim <= 3
        return request.reshape_grid(
            _unpacked(dataset).reshape(dataset.shape if keeps_shape else lengths)
        )

"""NetCDF files, and the HDF5 files that its library can open, through netCDF4."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._axes import index_axis, position_axis
from ._libraries import library
from ._request import Request, reals, require_size

_NO_DATA = {"_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"}


def _grids(group: Any) -> Iterator[tuple[str, Any]]:
    """The variables that may be the grid, by their paths. Coordinates and their bounds are not."""
    helpers = set(group.dimensions)
    for variable in group.variables.values():
        for role in ("bounds", "coordinates"):
            helpers.update(str(getattr(variable, role, "")).split())
    for name, variable in group.variables.items():
        if name not in helpers and variable.size > 1 and np.dtype(variable.dtype).kind in "biuf":
            yield f"{group.path}/{name}".lstrip("/"), variable
    for child in group.groups.values():
        yield from _grids(child)


def _coordinate(dimension: Any) -> Any:
    variable = dimension.group().variables.get(dimension.name)
    return variable if variable is not None and variable.ndim == 1 else None


def _axis(dimension: Any) -> int | None:
    """The axis of space, from 0 for x, by the attributes of the CF conventions or by the name."""
    coordinate = _coordinate(dimension)
    names = [str(getattr(coordinate, key, "")) for key in ("axis", "standard_name")]
    axes = [*map(position_axis, [*names, dimension.name]), index_axis(dimension.name)]
    axes.append({"nx": 0, "ny": 1, "nz": 2, "k": 2}.get(dimension.name.lower()))
    return next((axis for axis in axes if axis is not None), None)


def _arrange(values: Floats, dimensions: list[Any], request: Request) -> Floats:
    """Order the axes as z, y and x, each from its lowest coordinate."""
    for position, dimension in enumerate(dimensions):
        coordinate = _coordinate(dimension)
        if coordinate is None or np.dtype(coordinate.dtype).kind not in "iuf":
            continue
        steps = np.diff(np.asarray(coordinate[:], dtype=float))
        if (steps < 0).all():
            values = np.flip(values, position)
        elif not (steps > 0).all():
            request.doubts.append(
                f"the coordinate {dimension.name} neither rises nor falls throughout, so its cells "
                "keep the file's order. Sort the variable by it, if that order is wrong"
            )
    axes = [_axis(dimension) for dimension in dimensions]
    free = sorted(set(range(len(axes) + 1)) - set(axes))[: axes.count(None)]
    filled = [free.pop() if axis is None else axis for axis in axes]
    return values.transpose(np.argsort(np.negative(filled), kind="stable"))


def read(raw: bytes, request: Request) -> Floats:
    """Read a variable, unpacked by its scale and offset, with NaN for no data."""
    netcdf = library("netCDF4", "netCDF4", "NetCDF or HDF5", "netcdf")
    with netcdf.Dataset("grid", memory=raw) as file:
        grids = dict(_grids(file))
        if request.name is None:
            grids = {name: grid for name, grid in grids.items() if grid.ndim > 1} or grids
        name, variable = list(grids.items())[request.choose(list(grids), "variable")]
        require_size(int(variable.size))
        dimensions = [dimension for dimension in variable.get_dims() if len(dimension) > 1]
        if len(dimensions) > 3 or any(d.name.lower() in ("t", "time") for d in dimensions):
            listing = ", ".join(f"{d.name} ({len(d)})" for d in dimensions)
            raise ValueError(
                f"its variable {name} runs along {listing}. Save one grid, with axes of space only"
            )
        # The library would take 255, a common label, for a byte that was never written.
        variable.set_auto_mask(
            variable.dtype.itemsize > 1 or bool(_NO_DATA & {*variable.ncattrs()})
        )
        stored = variable[...]
        values = np.where(np.ma.getmaskarray(stored), np.nan, reals(np.ma.getdata(stored)))
        if len(dimensions) < 2 <= variable.ndim <= 3:
            dimensions = list(variable.get_dims())
        values = _arrange(values.reshape([len(d) for d in dimensions]), dimensions, request)
    return request.fit(values.copy())

"""NetCDF files, through netCDF4."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._axes import index_axis, position_axis
from ._libraries import library, on_disk
from ._request import Request, reals, require_size

_NO_DATA = {"_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"}
_DURATION = re.compile(r"\w+ since |(s|sec|second|min|minute|h|hr|hour|day|month|year|yr)s?$")


def _grids(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield the path and variable of each possible grid, skipping coordinates and their bounds."""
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


def _is_time(dimension: Any) -> bool:
    """Whether an axis is one of time, by the attributes of the CF conventions or by its name."""
    keys = "axis", "standard_name", "units"
    axis, standard, units = (str(getattr(_coordinate(dimension), key, "")).lower() for key in keys)
    named = re.search(r"^t$|time|^(date|day|month|year)s?$", dimension.name.lower())
    return bool(named or axis == "t" or standard == "time" or _DURATION.match(units))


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
        # Coordinates in single precision are rounded by a fraction of their own size.
        slack = 2e-7 * np.abs(coordinate[:]).max() if coordinate.dtype == "f4" else 0
        if (steps < 0).all():
            values = np.flip(values, position)
        if (steps < 0).all() or (steps > 0).all():
            if len(steps) and np.ptp(steps) > 0.01 * np.abs(steps).mean() + slack:
                request.warnings.append(
                    f"the coordinate {dimension.name} is unevenly spaced, in steps from "
                    f"{np.abs(steps).min():g} to {np.abs(steps).max():g}. Give from_array the "
                    "edges of its cells with edges="
                )
        else:
            request.warnings.append(
                f"the coordinate {dimension.name} neither rises nor falls throughout, so its cells "
                "keep the file's order. Sort the variable by it, if that order is wrong"
            )
    axes = [_axis(dimension) for dimension in dimensions]
    for dimension, axis in zip(dimensions, axes, strict=True):
        if axis is None and dimension.isunlimited():
            request.warnings.append(
                f"the unlimited dimension {dimension.name} may be time, but is read as an axis of "
                "space. If it is one, name it x, y or z"
            )
    free = sorted(set(range(len(axes) + 1)) - set(axes))[: axes.count(None)]
    filled = [free.pop() if axis is None else axis for axis in axes]
    return values.transpose(np.argsort(np.negative(filled), kind="stable"))


def _read(path: str, request: Request, default_fill: bool) -> Floats:
    with library("netCDF4", "netCDF4", "NetCDF", "netcdf").Dataset(path) as file:
        grids = dict(_grids(file))
        if request.name is None:
            grids = {name: grid for name, grid in grids.items() if grid.ndim > 1} or grids
        name, variable = list(grids.items())[request.choose(list(grids), "variable")]
        require_size(int(variable.size))
        dimensions = [dimension for dimension in variable.get_dims() if len(dimension) > 1]
        if len(dimensions) > 3 or any(map(_is_time, dimensions)):
            listing = ", ".join(f"{d.name} ({len(d)})" for d in dimensions)
            raise ValueError(
                f"its variable {name} runs along {listing}. Save one grid, with axes of space only"
            )
        # The library would take 255, a common label, for a byte that was never written.
        declared = bool(_NO_DATA & {*variable.ncattrs()})
        variable.set_auto_mask(declared or (default_fill and variable.dtype.itemsize > 1))
        stored = variable[...]
        values = np.where(np.ma.getmaskarray(stored), np.nan, reals(np.ma.getdata(stored)))
        if len(dimensions) < 2 <= variable.ndim <= 3:
            dimensions = [d for d in variable.get_dims() if not _is_time(d)]
        return _arrange(values.reshape([len(d) for d in dimensions]), dimensions, request)


def read(raw: bytes, request: Request, default_fill: bool = True) -> Floats:
    """Read a variable, with its scale and offset applied, and with NaN for no data.

    ``default_fill`` says whether NetCDF's default fill value, which marks entries that were never
    written, counts as no data.
    """
    with on_disk(raw, request) as path:
        values = _read(path, request, default_fill)
    if raw.startswith(b"CDF"):  # the library reads zeros beyond the end of such a file
        with on_disk(raw + b"\x55" * 8 * values.size, request) as path:
            longer = _read(path, replace(request, warnings=[]), default_fill)
        if not np.array_equal(values, longer, equal_nan=True):
            raise ValueError("it is damaged or cut short")
    return request.reshape_grid(values.copy())

"""The permeability, the pressure and the speed. In 3D, a section along the flow."""

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

from .meshing import places
from .sample import Sample


def _on_grid(value: ufl.core.expr.Expr, Q: fem.FunctionSpace, sample: Sample) -> np.ndarray:
    """The value at each element's midpoint, and NaN off the mesh. Collective."""
    midpoints = fem.Function(Q)
    midpoints.interpolate(fem.Expression(value, np.full((1, sample.k.ndim), 0.5)))
    grid = np.full(sample.k.shape, np.nan)
    for index, values in Q.mesh.comm.allgather((places(Q, sample), midpoints.x.array.real)):
        grid[index] = values
    return grid


def _section(sample: Sample) -> tuple[tuple[slice | int, ...], list[int], str]:
    """The index of the filled plane nearest the middle, its axes, and where it lies."""
    if sample.k.ndim == 2:
        return (), [0, 1], ""
    normal = 1 if sample.axis == 2 else 2
    planes = np.moveaxis(sample.k, 2 - normal, 0)
    filled = np.flatnonzero(planes.any(axis=(1, 2)))
    layer = filled[np.abs(filled - len(planes) // 2).argmin()]
    height = (layer + 0.5) / len(planes) * sample.size[normal]
    index = (slice(None),) * (2 - normal) + (layer,)
    return index, [0, 3 - normal], f" at {sample.names[normal]} = {height:.4g}"


def draw(sample: Sample, k: fem.Function, pressure: fem.Function) -> Figure:
    """A figure with the cells that are left out in grey. Collective."""
    flux = k * ufl.grad(pressure)
    permeability, p, speed = (
        _on_grid(value, k.function_space, sample)
        for value in (k, pressure, ufl.sqrt(ufl.inner(flux, flux)))
    )
    fast = np.nanpercentile(speed, 99) or np.nanmax(speed)  # corners would take up the scale
    wide = np.nanmax(permeability) > 10 * np.nanmin(permeability)
    panels = (
        ("Permeability", permeability, "cividis", {"norm": "log"} if wide else {"vmin": 0}),
        ("Pressure", p, "viridis", {"vmin": 0, "vmax": 1}),
        ("Speed of the flow", speed, "magma", {"vmin": 0, "vmax": fast}),
    )
    index, shown, where = _section(sample)
    width, height = sample.size[shown]
    ratio = float(np.clip(height / width, 0.2, 3))
    layout, inches = (3, 1), (8, 2 + 19 * ratio)
    if ratio >= 0.4:
        layout, inches = (1, 3), (12, min(0.9 + 2.6 * ratio, 6))
    figure, axes = plt.subplots(*layout, figsize=inches, layout="compressed")
    for ax, (title, values, colours, scale) in zip(axes, panels, strict=True):
        extent = (0, width, 0, height)
        image = ax.imshow(values[index], colours, origin="lower", extent=extent, **scale)
        ax.set(xlabel=sample.names[shown[0]], ylabel=sample.names[shown[1]], title=title + where)
        ax.set(facecolor="0.85", aspect=ratio * width / height)
        figure.colorbar(image, ax=ax, extend="max" if values is speed else "neither")
    return figure

"""Draw the permeability, the pressure and the speed of the flow. ``volume`` draws 3D samples."""

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

from . import volume
from .meshing import places
from .sample import Sample


def _on_grid(value: ufl.core.expr.Expr, Q: fem.FunctionSpace, sample: Sample) -> np.ndarray:
    """Return the value at each element's midpoint, with NaN for inactive elements. Collective."""
    midpoints = fem.Function(Q)
    midpoints.interpolate(fem.Expression(value, np.full((1, sample.k.ndim), 0.5)))
    grid = np.full(sample.k.shape, np.nan)
    for index, values in Q.mesh.comm.allgather((places(Q, sample), midpoints.x.array.real)):
        grid[index] = values
    return grid


def draw(sample: Sample, flux: ufl.core.expr.Expr, pressure: fem.Function) -> Figure:
    """Draw the sample and its flow. In 2D, inactive cells are grey. Collective."""
    Q = fem.functionspace(pressure.function_space.mesh, ("DG", 0))
    p, *velocity = (_on_grid(value, Q, sample) for value in (pressure, *(-flux)))
    permeability = np.where(sample.k > 0, sample.k, np.nan)
    if sample.k.ndim == 3:
        return volume.draw(sample, permeability, p, np.nan_to_num(velocity))
    speed = np.linalg.norm(velocity, axis=0)
    # The speed peaks at corners, and those few values would take up most of the colour scale.
    fast = np.nanpercentile(speed, 99) or np.nanmax(speed)
    wide = np.nanmax(permeability) > 10 * np.nanmin(permeability)
    panels = (
        ("Permeability", permeability, "cividis", {"norm": "log"} if wide else {"vmin": 0}),
        ("Pressure", p, "viridis", {"vmin": 0, "vmax": 1}),
        ("Speed of the flow", speed, "magma", {"vmin": 0, "vmax": fast}),
    )
    width, height = sample.size
    ratio = float(np.clip(height / width, 0.2, 3))
    layout, inches = (3, 1), (8, 2 + 19 * ratio)
    if ratio >= 0.4:
        layout, inches = (1, 3), (12, min(0.9 + 2.6 * ratio, 6))
    figure, axes = plt.subplots(*layout, figsize=inches, layout="compressed")
    labels = sample.label("k"), "p", sample.label("speed")
    for ax, label, (title, values, colours, scale) in zip(axes, labels, panels, strict=True):
        extent = (0, width, 0, height)
        image = ax.imshow(values, colours, origin="lower", extent=extent, **scale)
        ax.set(
            xlabel=sample.label(sample.names[0]), ylabel=sample.label(sample.names[1]), title=title
        )
        ax.set(facecolor="0.85", aspect=ratio * width / height)
        figure.colorbar(image, ax=ax, label=label, extend="max" if values is speed else "neither")
    return figure

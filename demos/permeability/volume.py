"""A 3D sample as a box: the permeability and the pressure on its sides, and the paths inside."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy.ndimage import map_coordinates

from .sample import Sample

_PATHS = 250


def paths(sample: Sample, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the flow from the inlet, where each path starts with the same share of it.

    Args:
        sample: The box.
        velocity: Its components in each element, x first.

    Returns:
        The positions, (steps, paths, 3), and the speed at each.
    """
    counts, along = np.array(sample.k.shape[::-1]), sample.axis
    cell = sample.size / counts
    inflow = np.take(velocity[along], [0], axis=2 - along).clip(0)
    shares = np.cumsum(inflow) / (inflow.sum() or 1)
    chosen = np.searchsorted(shares, (np.arange(_PATHS) + 0.5) / _PATHS).clip(0, inflow.size - 1)
    x = np.array(np.unravel_index(chosen, inflow.shape)[::-1], dtype=float)  # in cells
    x += np.random.default_rng(0).uniform(-0.4, 0.4, x.shape)

    def at(x: np.ndarray) -> np.ndarray:
        return np.array([map_coordinates(v, x[::-1], order=1, mode="nearest") for v in velocity])

    def heading(x: np.ndarray) -> np.ndarray:
        steps = at(x) / cell[:, None]
        return steps / np.maximum(np.abs(steps).max(axis=0), 1e-300)

    positions, speeds = [], []
    for _ in range(6 * counts.sum()):
        positions.append((x.T + 0.5) * cell)
        speeds.append(np.linalg.norm(at(x), axis=0))
        if not (inside := x[along] < counts[along] - 0.5).any():
            break
        x = np.clip(x + inside * heading(x + heading(x) / 4) / 2, -0.5, counts[:, None] - 0.5)
    return np.array(positions), np.array(speeds)


def _draw_sides(ax: Any, sample: Sample, values: np.ndarray, colours: ScalarMappable) -> None:
    """The three sides that face the viewer: the highest x and z, and the lowest y."""
    edges = [np.linspace(0, s, n + 1) for s, n in zip(sample.size, values.shape[::-1], strict=True)]
    for axis, end in enumerate((-1, 0, -1)):
        corners = np.meshgrid(
            *(e[[end]] if i == axis else e for i, e in enumerate(edges)), indexing="ij"
        )
        ax.plot_surface(
            *(c.take(0, axis) for c in corners),
            facecolors=colours.to_rgba(values.T.take(end, axis)),
            rstride=1,
            cstride=1,
            shade=False,
            antialiased=False,
            linewidth=0,
        )


def draw(
    sample: Sample, permeability: np.ndarray, pressure: np.ndarray, velocity: np.ndarray
) -> Figure:
    """Three views of the box. Cells that are left out are clear. Not collective."""
    figure, axes = plt.subplots(
        1, 3, figsize=(13, 4.6), layout="constrained", subplot_kw={"projection": "3d"}
    )
    positions, speeds = paths(sample, velocity)
    positions, speeds = positions[:: -(-len(positions) // 150)], speeds[:: -(-len(speeds) // 150)]
    low, high = np.percentile(speeds[speeds > 0] if speeds.any() else 1, [5, 99])
    scales = {
        "Permeability along the flow": ScalarMappable(
            LogNorm(np.nanmin(permeability), np.nanmax(permeability)), "cividis"
        ),
        "Pressure": ScalarMappable(Normalize(0, 1), "viridis"),
        "Paths of the flow, and its speed": ScalarMappable(LogNorm(low / 1.01, high), "plasma"),
    }
    for ax, values, colours in zip(axes, (permeability, pressure), scales.values(), strict=False):
        _draw_sides(ax, sample, values, colours)
    segments = np.stack([positions[:-1], positions[1:]], axis=2).reshape(-1, 2, 3)
    colours = [*scales.values()][2].to_rgba(speeds[:-1].ravel())
    axes[2].add_collection(Line3DCollection(segments, colors=colours, linewidths=0.7))
    for ax, (title, scale) in zip(axes, scales.items(), strict=True):
        x, y, z = ((0, size) for size in sample.size)
        ax.set(xlim=x, ylim=y, zlim=z, xlabel="x", ylabel="y", zlabel="z", title=title)
        ax.set_box_aspect(np.maximum(sample.size, sample.size.max() / 3), zoom=0.92)
        ax.view_init(24, -35)
        ax.locator_params(nbins=3)
        figure.colorbar(scale, ax=ax, shrink=0.6, location="bottom", pad=0.02)
    return figure

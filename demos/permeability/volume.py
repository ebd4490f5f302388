"""Draw a 3D sample as a box, with the permeability, the pressure and the streamlines.

The box is projected onto ordinary 2D axes. Matplotlib's 3D axes are always square, which leaves
much of the figure empty around a flat box.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates

from .sample import Sample

_PATHS = 250
# These unit vectors point to the right of the page, up the page, and towards the viewer.
_VIEW = np.array([[0.574, 0.819, 0], [-0.333, 0.233, 0.914], [0.748, -0.524, 0.407]])


def paths(sample: Sample, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Trace streamlines from the inlet, each of which carries an equal share of the inflow.

    Args:
        sample: The box.
        velocity: The velocity in each element, indexed ``[component, z, y, x]`` with x first.

    Returns:
        The positions, (steps, paths, 3), and the speed at each position, (steps, paths).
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


def _stretch(sample: Sample) -> np.ndarray:
    """Return the factor for each axis that draws no side shorter than a third of the longest."""
    return np.maximum(sample.size, sample.size.max() / 3) / sample.size


def _project(sample: Sample, points: np.ndarray) -> np.ndarray:
    """Map points, (..., 3), to their two coordinates on the page and their height above it."""
    return (points * _stretch(sample) / sample.size.max()) @ _VIEW.T


def _draw_sides(ax: Axes, sample: Sample, values: np.ndarray, scale: ScalarMappable) -> None:
    """Colour the three sides that face the viewer: the highest x and z, and the lowest y."""
    edges = [np.linspace(0, s, n + 1) for s, n in zip(sample.size, values.shape[::-1], strict=True)]
    for axis, end in enumerate((-1, 0, -1)):
        corners = np.meshgrid(
            *(e[[end]] if i == axis else e for i, e in enumerate(edges)), indexing="ij"
        )
        right, up, _ = _project(sample, np.stack(corners, axis=-1).take(0, axis)).T
        ax.pcolormesh(right, up, values.T.take(end, axis).T, norm=scale.norm, cmap=scale.cmap)


def _draw_frame(ax: Axes, sample: Sample) -> None:
    """Draw the edges of the box, and write its length and direction along each axis."""
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    for start, end in itertools.combinations(corners, 2):
        if np.abs(end - start).sum() == 1:
            hidden = [0, 1, 0] in (start.tolist(), end.tolist())  # the corner at the back
            right, up, _ = _project(sample, np.array([start, end]) * sample.size).T
            ax.plot(right, up, color="0.3", linewidth=0.6, zorder=0 if hidden else 3)
    route = _project(sample, np.tri(4, 3, -1) * sample.size)[:, :2]  # along x, then y, then z
    for name, size, start, end in zip("xyz", sample.size, route, route[1:], strict=False):
        angle = np.arctan2(*(end - start)[::-1])
        ax.annotate(
            f"{name}: {size:g} {sample.units[0]}".strip() + " \N{RIGHTWARDS ARROW}",
            (start + end) / 2,
            (10 * np.sin(angle), -10 * np.cos(angle)),
            textcoords="offset points",
            rotation=np.degrees(angle),
            ha="center",
            va="center",
        )
    ax.set_aspect("equal")
    ax.set_axis_off()


def draw(
    sample: Sample, permeability: np.ndarray, pressure: np.ndarray, velocity: np.ndarray
) -> Figure:
    """Draw three views of the box. Inactive cells are transparent. Not collective."""
    width, height, _ = np.abs(_VIEW) @ (sample.size * _stretch(sample))
    inches = 11.5, 1.6 + min(3.3 * height / width, 4.5)
    figure, axes = plt.subplots(1, 3, figsize=inches, layout="constrained")
    positions, speeds = paths(sample, velocity)
    positions, speeds = positions[:: -(-len(positions) // 150)], speeds[:: -(-len(speeds) // 150)]
    low, high = np.percentile(speeds[speeds > 0] if speeds.any() else 1, [5, 99])
    scales = (
        ScalarMappable(LogNorm(np.nanmin(permeability), np.nanmax(permeability)), "cividis"),
        ScalarMappable(Normalize(0, 1), "viridis"),
        ScalarMappable(LogNorm(low / 1.01, high), "plasma"),
    )
    _draw_sides(axes[0], sample, permeability, scales[0])
    _draw_sides(axes[1], sample, pressure, scales[1])

    points = _project(sample, positions)
    segments = np.stack([points[:-1], points[1:]], axis=2).reshape(-1, 2, 3)
    order = np.argsort(segments[:, 0, 2])  # the nearest segments are drawn last
    colours = scales[2].to_rgba(speeds[:-1].ravel()[order])
    axes[2].add_collection(LineCollection(segments[order, :, :2], colors=colours, linewidths=0.7))

    along = sample.names[sample.axis]
    titles = f"Permeability along {along}", "Pressure", "Streamlines, coloured by speed"
    labels = sample.label("k"), "p", sample.label("speed")
    for ax, title, label, scale in zip(axes, titles, labels, scales, strict=True):
        _draw_frame(ax, sample)
        ax.use_sticky_edges = False
        ax.set(title=title, xmargin=0.06, ymargin=0.04)  # the margins hold the labels
        bar = figure.colorbar(scale, ax=ax, label=label, shrink=0.8, location="bottom", pad=0.04)
        if scale.norm.vmax > 5 * scale.norm.vmin:
            bar.ax.tick_params(which="minor", labelbottom=False)  # such labels would collide
    factors = zip("xyz", _stretch(sample), strict=True)
    if notes := [f"The {x} axis is stretched {n:.1f} times." for x, n in factors if n > 1.05]:
        figure.supxlabel(" ".join(notes), fontsize="medium", color="0.3")
    return figure

"""Draw solutions, coefficients, patches and convergence curves with Matplotlib.

Each function draws on the axes ``ax`` and returns them. Without ``ax``, it makes a new figure.

The functions that take a ``Function`` or ``Patches`` are collective. They copy the whole field to
every rank, so every rank has the same figure, and only one rank should save it. Fields in 3D cannot
be drawn: write them to a file for ParaView.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Patch
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
    from matplotlib.tri import Triangulation
except ImportError as error:
    raise ImportError(
        "dolfinx_randms.plot needs Matplotlib. Install the extra dolfinx_randms[plot], or run "
        "`pip install matplotlib`."
    ) from error

from ._backend import validate
from ._backend.types import Floats
from ._layout.partition import num_owned_cells
from ._layout.patches import Patches, layout_of
from .analysis import GreensMatrix
from .transport import Ordinates, PlaneProblem, SlabProblem

__all__ = [
    "error_curves",
    "intensity",
    "medium",
    "mode",
    "patches",
    "scalar_flux",
    "singular_values",
    "solution",
]

_OUTLINES = {2: [0, 1], 3: [0, 1, 2], 4: [0, 1, 3, 2]}  # a cell's corners, in order around it


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = plt.subplots(layout="compressed")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _colour_bar(ax: Axes, image: ScalarMappable, label: str = "") -> None:
    """Add a colour bar. A short logarithmic scale is labelled 1, 2, 5, 10, and not in powers."""
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    low, high = bar.ax.get_ylim()
    if isinstance(image.norm, LogNorm) and 5 * low <= high < 300 * low:
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _gather(mesh: Mesh, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(mesh.comm.allgather(rows[: num_owned_cells(mesh)]))


def _corner_space(mesh: Mesh, shape: tuple[int, ...] = ()) -> tuple[fem.FunctionSpace, Any, Floats]:
    """Create the linear DG space, whose nodes are the corners of the cells. Collective.

    Returns:
        The space; its nodes in order around each local cell, (cells, corners); and the corners'
        positions for the cells of all ranks, (cells, corners, axes).
    """
    if mesh.geometry.dim > 2:
        raise NotImplementedError(
            "Only 1D and 2D fields can be drawn. Write an XDMF file for ParaView."
        )
    V = fem.functionspace(mesh, ("DG", 1, shape) if shape else ("DG", 1))
    nodes = V.dofmap.list[:, _OUTLINES[V.dofmap.list.shape[1]]]
    return V, nodes, _gather(mesh, V.tabulate_dof_coordinates()[nodes, : mesh.geometry.dim])


def _corner_values(u: fem.Function) -> tuple[Floats, Floats]:
    """Evaluate a function at the corners of the cells of all ranks. Collective.

    Returns:
        The positions, (cells, corners, axes), and the values, (cells, corners, components).
    """
    mesh = u.function_space.mesh
    V, nodes, corners = _corner_space(mesh, tuple(u.ufl_shape))
    linear = fem.Function(V)
    linear.interpolate(u)
    return corners, _gather(mesh, linear.x.array.reshape(-1, V.dofmap.index_map_bs)[nodes])


def _phase_space(
    ax: Axes | None, x: Floats, v: Floats, values: Floats, label: str, style: Any
) -> Axes:
    ax, order = _axes(ax, "x", "v"), np.argsort(v)
    image = ax.pcolormesh(x, v[order], values.T[order], shading="gouraud", rasterized=True, **style)
    _colour_bar(ax, image, label)
    return ax


def solution(
    u: fem.Function, ax: Axes | None = None, label: str = "u", *, part: str = "real", **style: Any
) -> Axes:
    """Draw a finite element function as a curve in 1D, or as a colour map in 2D.

    Only the values at the cells' corners are used. Collective.

    Args:
        u: The function. If it is a vector field, its length is drawn.
        ax: The axes to draw on. By default a new figure is made.
        label: The label of the vertical axis in 1D, and of the colour bar in 2D.
        part: Which part of complex values to draw: ``"real"``, ``"imag"`` or ``"abs"``.
        **style: Options for Matplotlib's ``plot`` in 1D, and for ``tripcolor`` in 2D.
    """
    validate.choice("part", part, ("real", "imag", "abs"))
    corners, values = _corner_values(u)
    values = getattr(np, part)(values)
    values = np.linalg.norm(values, axis=2) if u.ufl_shape else values[..., 0]
    if corners.shape[2] == 1:
        ax = _axes(ax, "x", label)
        x = corners[..., 0]
        order = np.lexsort((x.ravel(), np.repeat(x.mean(axis=1), 2)))
        ax.plot(x.ravel()[order], values.ravel()[order], **style)
        return ax
    ax = _axes(ax, "x", "y")
    nodes = np.arange(values.size).reshape(values.shape)
    triangles = np.vstack([nodes[:, [0, i, i + 1]] for i in range(1, corners.shape[1] - 1)])
    x, y = corners.reshape(-1, 2).T
    image = ax.tripcolor(
        Triangulation(x, y, triangles), values.ravel(), shading="gouraud", rasterized=True, **style
    )
    _colour_bar(ax, image, label)
    ax.set(aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return ax


def medium(
    coefficient: fem.Function, ax: Axes | None = None, label: str = "coefficient", **style: Any
) -> Axes:
    """Draw a coefficient in 1D or 2D, on a logarithmic scale if it is positive everywhere.

    ``ax``, ``label`` and ``style`` mean the same as in :func:`solution`. Collective.
    """
    mesh = coefficient.function_space.mesh
    positive = all(mesh.comm.allgather(bool((coefficient.x.array.real > 0).all())))
    if mesh.geometry.dim == 2:
        style = {"cmap": "cividis", "norm": "log" if positive else None, **style}
    ax = solution(coefficient, ax, label, **style)
    if positive and mesh.geometry.dim == 1:
        ax.set_yscale("log")
    return ax


def scalar_flux(
    problem: PlaneProblem | SlabProblem,
    uh: fem.Function,
    ax: Axes | None = None,
    label: str = "scalar flux",
    decades: float | None = None,
    **style: Any,
) -> Axes:
    """Draw the scalar flux of a transport problem's solution.

    ``ax``, ``label`` and ``style`` mean the same as in :func:`solution`. Collective.

    If ``decades`` is given, the scale is logarithmic, and its lower end is that many powers of ten
    below the largest value. Smaller values are drawn at the lower end. These include the negative
    values that the DG method can produce in a shadow.
    """
    if not isinstance(problem, (PlaneProblem, SlabProblem)):
        raise TypeError(
            f"problem must be a PlaneProblem or a SlabProblem, not {type(problem).__name__}."
        )
    flux = problem.scalar_flux(uh)
    mesh = flux.function_space.mesh
    if mesh.geometry.dim == 2:
        style = {"cmap": "inferno", **style}
    if decades is None:
        return solution(flux, ax, label, **style)
    peak = max(mesh.comm.allgather(flux.x.array.real.max(initial=0)))
    if not peak:
        raise ValueError("The scalar flux is nowhere positive. Leave out decades.")
    floor = peak * 0.1 ** validate.between("decades", decades, 0, np.inf)
    flux.x.array[:] = np.maximum(flux.x.array.real, floor)
    if mesh.geometry.dim == 2:
        return solution(flux, ax, label, **{"norm": LogNorm(floor, peak), **style})
    ax = solution(flux, ax, label, **style)
    ax.set_yscale("log")
    return ax


def intensity(
    uh: fem.Function,
    ordinates: Ordinates,
    ax: Axes | None = None,
    label: str = "u(x, v)",
    **style: Any,
) -> Axes:
    """Draw the solution of a slab problem as a colour map over position and direction.

    Collective.

    Args:
        uh: The solution of a ``SlabProblem``.
        ordinates: The ordinates of that problem.
        ax: The axes to draw on. By default a new figure is made.
        label: The label of the colour bar.
        **style: Options for Matplotlib's ``pcolormesh``.
    """
    if not isinstance(ordinates, Ordinates):
        raise TypeError(
            f"ordinates must be a slab's, not {type(ordinates).__name__}. For the plane, use "
            "plot.scalar_flux."
        )
    corners, values = map(np.real, _corner_values(uh))
    x = corners[..., 0]
    order = np.lexsort((x.ravel(), np.repeat(x.mean(axis=1), 2)))
    return _phase_space(
        ax, x.ravel()[order], ordinates.cosines, values.reshape(x.size, -1)[order], label, style
    )


def patches(layout: Patches, ax: Axes | None = None, highlight: int | None = None) -> Axes:
    """Draw the outlines of the patches of a 1D or 2D mesh.

    In 1D each patch is drawn as a strip that spans the directions ``v`` of a slab. Collective.

    Args:
        layout: The patches, such as ``problem.patches``.
        ax: The axes to draw on. Pass the result of :func:`medium` to draw over a coefficient.
        highlight: The number of a patch to shade, together with its buffer.
    """
    mesh = layout.mesh
    corners, labels = _corner_space(mesh)[2], _gather(mesh, layout_of(layout).labels)
    ax = _axes(ax, "x", "y" if mesh.geometry.dim == 2 else "v")
    if mesh.geometry.dim == 1:
        x = corners[:, [0, 1, 1, 0], 0]
        corners = np.stack([x, np.broadcast_to([-1, -1, 1, 1], x.shape)], axis=2)
    else:
        ax.set_aspect("equal")
    # An edge is on an outline if it belongs to only one cell of the patch.
    edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 2)
    middles = np.floor(edges.mean(axis=1) / np.ptp(corners, axis=(0, 1)) * 2**30 + 0.382)
    keys = np.column_stack([np.repeat(labels, corners.shape[1]), middles])
    _, first, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
    ax.add_collection(
        LineCollection(list(edges[first[count == 1]]), colors="black", linewidths=0.8)
    )
    if highlight is not None:
        buffered = _gather(
            mesh, np.isin(np.arange(num_owned_cells(mesh)), layout.cells(highlight, True))
        )
        parts = {
            "patch": (labels == highlight, "tab:red"),
            "buffer": (buffered & (labels != highlight), "tab:orange"),
        }
        for cells, colour in parts.values():
            ax.add_collection(
                PolyCollection(
                    list(corners[cells]),
                    facecolors=colour,
                    alpha=0.5,
                    antialiased=False,
                    linewidths=0,
                )
            )
        ax.legend(
            handles=[Patch(color=c, alpha=0.5, label=name) for name, (_, c) in parts.items()],
            loc="upper right",
            framealpha=1,
        )
    ax.margins(0)
    ax.autoscale_view()
    return ax


def mode(
    green: GreensMatrix,
    values: Floats,
    ax: Axes | None = None,
    ordinates: Ordinates | None = None,
    **style: Any,
) -> Axes:
    """Draw the real part of a function on one patch, such as a mode of its Green's matrix.

    Args:
        green: The Green's matrix of the patch, which holds the positions of the dofs.
        values: One value for each row of the matrix, such as ``green.modes[:, 0]``. If they form a
            vector field in 2D, its length is drawn.
        ax: The axes to draw on. By default a new figure is made.
        ordinates: The problem's ordinates. They are needed for a slab, and only for a slab.
        **style: Options for Matplotlib's ``plot`` in 1D, ``tripcolor`` in 2D, and ``pcolormesh``
            for a slab.
    """
    count, values = int(green.components.max()) + 1, np.real(values)
    if ordinates is not None:
        return _phase_space(
            ax, green.points[::count, 0], ordinates.cosines, values.reshape(-1, count), "", style
        )
    if green.points.shape[1] == 3 or (green.points.shape[1] == 1 and count > 1):
        raise ValueError("A mode can be drawn in 1D and 2D, and for a slab with ordinates=.")
    points, node = np.unique(green.points, axis=0, return_inverse=True)
    values = (
        np.bincount(node.ravel(), values)
        if count == 1
        else np.bincount(node.ravel(), values**2) ** 0.5
    )
    if points.shape[1] == 1:
        ax = _axes(ax, "x", "mode")
        ax.plot(points[:, 0], values, **style)
        return ax
    ax = _axes(ax, "x", "y")
    image = ax.tripcolor(
        points[:, 0], points[:, 1], values, shading="gouraud", rasterized=True, **style
    )
    _colour_bar(ax, image)
    ax.margins(0)
    ax.set_aspect("equal")
    return ax


def singular_values(matrices: Mapping[str, GreensMatrix], ax: Axes | None = None) -> Axes:
    """Draw the singular values of each Green's matrix, divided by its largest singular value.

    Args:
        matrices: The matrices. Each key is the label of a curve in the legend.
        ax: The axes to draw on. By default a new figure is made.
    """
    ax = _axes(ax, "index $j$", r"$\sigma_j / \sigma_1$")
    for label, green in matrices.items():
        values = green.singular_values
        ax.semilogy(
            np.arange(1, len(values) + 1), values / values[0], ".-", markersize=3, label=label
        )
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def error_curves(
    samples: Sequence[int],
    errors: Mapping[str, npt.ArrayLike],
    ax: Axes | None = None,
    label: str = "relative error",
) -> Axes:
    """Draw curves of the error against the number of samples per patch.

    Args:
        samples: The numbers of samples.
        errors: For each label in the legend, one error for each entry of ``samples``. An array of
            shape (seeds, samples) is drawn as its median over the seeds, with a band from the 10th
            to the 90th percentile.
        ax: The axes to draw on. By default a new figure is made.
        label: The label of the vertical axis.
    """
    ax = _axes(ax, "samples per patch", label)
    for name, values in errors.items():
        low, median, high = np.percentile(
            np.atleast_2d(np.asarray(values, dtype=float)), [10, 50, 90], axis=0
        )
        (line,) = ax.semilogy(samples, median, ".-", markersize=4, label=name)
        ax.fill_between(samples, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax

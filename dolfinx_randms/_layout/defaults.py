"""The patches that a problem gets when the user gives none."""

import math

import numpy as np

from .._backend import linalg
from .._backend.parallel import reduce_array
from .._backend.types import Floats
from . import partition
from .patches import Patches, cells_across
from .period import periodic_cuts
from .system import System


def _width_and_buffer(dim: int, nodes: float, checked: bool, fields: bool) -> tuple[float, float]:
    """The default width of a patch and of its buffer, both counted in nodes.

    Both are capped, because a larger local factorisation costs more time than it saves.
    """
    if dim == 1:
        return nodes**0.5, math.inf
    if not checked:
        return (min(2 * nodes**0.5, 64), 16) if dim == 2 else (min(2 * nodes**0.5, 16), 3)
    # Bases that are sized for a tolerance have more functions than users usually ask for, and
    # larger bases favour fewer patches.
    width = min(3 * nodes**0.5, max(nodes / 2, 6))
    # A survey needs few functions, so in 3D most of its time goes to factorising the buffered
    # patches. It therefore gets a thinner buffer.
    return (min(width, 64), 16) if dim == 2 else (min(width, 24), 5 if fields else 3)


def _decay_lengths(system: System, boxes: partition.Boxes) -> Floats:
    """How many cells a disturbance travels along each axis, up to a common factor. Collective.

    The second moment of a matrix row along an axis measures the conductivity in that direction. The
    decay length, in cells, is proportional to the square root of this moment. The lengths are
    rounded, so that they do not depend on the partition of the mesh.
    """
    comm, (low, high) = system.V.mesh.comm, partition.bounding_box(system.V.mesh)
    sizes = reduce_array(comm, boxes.sizes.sum(axis=1))
    sums = linalg.multiply(system.A, np.ones((1, len(system.fixed))))[0]
    moments = np.zeros(system.points.shape)
    for axis in np.flatnonzero(sizes > 0):
        x = (system.points[axis] - low[axis]) / ((high - low)[axis] * sizes[axis])
        first, second = linalg.multiply(system.A, np.array([x, x**2]))
        moments[axis] = np.abs(second + x * (x * sums - 2 * first))
    shares = reduce_array(comm, moments @ (~system.fixed / np.maximum(moments.sum(axis=0), 1e-300)))
    steps = np.round(np.log2(np.maximum(shares / (shares.max() or 1), 1e-30)) / 2 * 2) / 2
    return 2.0**steps


def _stretch(system: System, boxes: partition.Boxes, width: float, min_side: float) -> Floats:
    """The length of a patch along each axis, as a multiple of ``width`` cells. Collective.

    The sides are proportional to the decay lengths. No side is shorter than ``min_side`` cells, or
    than ``width`` if that is smaller.
    """
    lengths = _decay_lengths(system, boxes)
    for _ in range(len(lengths)):
        lengths = np.maximum(lengths / np.exp(np.log(lengths).mean()), min(min_side / width, 1))
    return lengths


def default_patches(system: System, checked: bool, fields: bool) -> Patches:
    """Choose patches that suit the medium, and balance local against coarse work. Collective.

    If the coefficient repeats periodically, each patch holds a whole number of periods. Otherwise,
    if there is a tolerance, the patches are longest in the direction in which the matrix couples
    most strongly, so that their buffers damp equally in all directions.

    Args:
        system: The fine system.
        checked: Whether the bases are sized for a tolerance.
        fields: Whether the rounds for whole fields run at once, and not only those for a survey.
    """
    mesh, dim = system.V.mesh, partition.dimension(system.V.mesh)
    cells = cells_across(mesh, 1)
    nodes = cells if dim == 1 else system.V.dofmap.index_map.size_global ** (1 / dim)
    width, buffer = _width_and_buffer(dim, nodes, checked, fields)
    across, boxes = max(1, round(nodes / width)), partition.cell_boxes(mesh)
    cuts = periodic_cuts(system, boxes, cells / across) if across >= 3 else None
    layers = max(1, round(min(width / 2, buffer) * cells / nodes))
    # Several fields add nodes, but the extra nodes add no damping.
    if system.components is not None:
        degree = max(system.V.ufl_element().embedded_superdegree, 1)
        layers = max(1, round(min(width / 2 * cells / nodes, buffer / degree)))
    if cuts:
        return Patches(mesh, partition.by_cuts(mesh, boxes, cuts), layers)
    stretch = None
    if checked and across > 1 and dim == mesh.geometry.dim > 1 and not system.coordinates:
        stretch = _stretch(system, boxes, cells / across, 2 * layers)
    return Patches(mesh, partition.by_count(mesh, across**dim, boxes, stretch), layers)

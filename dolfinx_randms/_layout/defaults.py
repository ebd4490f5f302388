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
    """Both in nodes. Beyond the caps, a local factorisation costs more than it saves."""
    if dim == 1:
        return nodes**0.5, math.inf
    if not checked:
        return (min(2 * nodes**0.5, 64), 16) if dim == 2 else (min(2 * nodes**0.5, 16), 3)
    # A tolerance takes more functions than users name, which favours fewer patches.
    width = min(3 * nodes**0.5, max(nodes / 2, 6))
    # A survey needs few functions, so in 3D its time goes to factorising the buffers.
    return (min(width, 64), 16) if dim == 2 else (min(width, 24), 5 if fields else 3)


def _reach(system: System, boxes: partition.Boxes) -> Floats:
    """How many cells a disturbance travels along each axis, up to a factor. Collective.

    A row's second moment along an axis is its conductivity there. In cells, the reach goes as the
    root of that. It is rounded, so that no partition of the mesh changes it.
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


def _stretch(system: System, boxes: partition.Boxes, width: float, least: float) -> Floats:
    """Each side of a patch over ``width``, in cells: as the reach is, but at least ``least``."""
    reach = _reach(system, boxes)
    for _ in range(len(reach)):
        reach = np.maximum(reach / np.exp(np.log(reach).mean()), min(least / width, 1))
    return reach


def default_patches(system: System, checked: bool, fields: bool) -> Patches:
    """Patches that balance local against coarse work, and suit the medium. Collective.

    They hold whole periods if it has one. Otherwise, with a tolerance, they are longest where the
    couplings are strongest, so that their buffers damp as much in each direction.

    Args:
        system: The fine system.
        checked: Whether the bases are sized for a tolerance.
        fields: Whether the rounds for whole fields run at once.
    """
    mesh, dim = system.V.mesh, partition.dimension(system.V.mesh)
    cells = cells_across(mesh, 1)
    nodes = cells if dim == 1 else system.V.dofmap.index_map.size_global ** (1 / dim)
    width, buffer = _width_and_buffer(dim, nodes, checked, fields)
    across, boxes = max(1, round(nodes / width)), partition.cell_boxes(mesh)
    cuts = periodic_cuts(system, boxes, cells / across) if across >= 3 else None
    layers = max(1, round(min(width / 2, buffer) * cells / nodes))
    if system.components is not None:  # more fields make more nodes, but none that damp more
        degree = max(system.V.ufl_element().embedded_superdegree, 1)
        layers = max(1, round(min(width / 2 * cells / nodes, buffer / degree)))
    if cuts:
        return Patches(mesh, partition.by_cuts(mesh, boxes, cuts), layers)
    stretch = None
    if checked and across > 1 and dim == mesh.geometry.dim > 1 and not system.coordinates:
        stretch = _stretch(system, boxes, cells / across, 2 * layers)
    return Patches(mesh, partition.by_count(mesh, across**dim, boxes, stretch), layers)

"""The patches that a problem gets when the user gives none."""

import math

from . import partition
from .patches import Patches, cells_across
from .period import periodic_cuts
from .system import System


def _width_and_buffer(dim: int, nodes: float, checked: bool) -> tuple[float, float]:
    """Both in nodes. Beyond the caps, a local factorisation costs more than it saves."""
    if dim == 1:
        return nodes**0.5, math.inf
    if not checked:
        return (min(2 * nodes**0.5, 64), 16) if dim == 2 else (min(2 * nodes**0.5, 16), 3)
    # A tolerance takes more functions than users name, which favours fewer patches.
    width = min(3 * nodes**0.5, max(nodes / 2, 6))
    return (min(width, 64), 16) if dim == 2 else (min(width, 24), 5)


def default_patches(system: System, checked: bool) -> Patches:
    """Patches that balance local against coarse work, and follow the medium's period. Collective.

    Args:
        system: The fine system.
        checked: Whether the bases are sized for a tolerance.
    """
    mesh, dim = system.V.mesh, system.V.mesh.topology.dim
    cells = cells_across(mesh, 1)
    nodes = cells if dim == 1 else system.V.dofmap.index_map.size_global ** (1 / dim)
    width, buffer = _width_and_buffer(dim, nodes, checked)
    across, boxes = max(1, round(nodes / width)), partition.cell_boxes(mesh)
    cuts = periodic_cuts(system, boxes, cells / across) if across >= 3 else None
    labels = (
        partition.by_cuts(mesh, boxes, cuts)
        if cuts
        else partition.by_count(mesh, across**dim, boxes)
    )
    return Patches(mesh, labels, max(1, round(min(width / 2, buffer) * cells / nodes)))

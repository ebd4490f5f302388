"""Tiles: small groups of neighbouring parameters, on which many fields need few functions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from .._backend import linalg
from .._backend.halo import Halo
from .._backend.types import Floats, Indices
from .tensors import Tensor

# Larger tiles need more functions, and smaller tiles take more calls from Python.
_MAX_TILE_DOFS = 1024
# The fewest tiles on a rank. On a small mesh, a field could otherwise decay by many orders of
# magnitude within one tile.
_MIN_TILES = 64


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The derivatives of the matrix and of the loads with respect to the parameters.

    They cover this rank's cells. A *strip* is a pair of a parameter and a dof whose row of the
    matrix or of the loads depends on that parameter.

    Attributes:
        parameters: The parameter of each strip. The strips of one parameter are consecutive.
        dofs: The dof of each strip.
        matrix: For each strip, minus the derivative of its dof's row of the matrix, (strips, dofs).
        loads: For each strip, the derivatives of its dof's entries in the sources and in the
            sensors. These are two matrices of shape (strips, loads).
    """

    parameters: Indices
    dofs: Indices
    matrix: sp.csr_matrix
    loads: tuple[sp.csr_matrix, ...]

    def in_units(self, sources: Floats, sensors: Floats) -> "Derivatives":
        """Rescale the derivatives for fields that are divided by a unit at each local dof.

        ``sources`` holds the units of the sources' fields, and ``sensors`` those of the sensors'.
        """
        tested, read = sp.diags(sensors[self.dofs]), sp.diags(sources[self.dofs])
        loads = tested @ self.loads[0], read @ self.loads[1]
        return replace(self, matrix=tested @ self.matrix @ sp.diags(sources), loads=loads)


@dataclass(frozen=True, eq=False)
class Tile:
    """A group of parameters, and what the Jacobian's columns for them need besides the fields.

    Attributes:
        parameters: The positions of the tile's parameters in ``Tiling.parameters``.
        dofs: The positions in ``Tiling.dofs`` of the dofs whose rows depend on those parameters.
        tensor: Minus the derivative of the matrix, in the tile's own numbering.
        loads: The derivatives of the sources and of the sensors, each of shape (strips, loads).
    """

    parameters: Indices
    dofs: Indices
    tensor: Tensor
    loads: tuple[sp.csr_matrix, ...]


@dataclass(frozen=True, eq=False)
class Tiling:
    """This rank's tiles. A parameter or a dof near another rank's cells is in a tile there too.

    Attributes:
        tiles: The tiles.
        parameters: The halo of the owned and ghost parameters, each of which is one real number.
        dofs: The halo of the owned and ghost dofs of the fields.
        dtype: The dtype of the derivatives, in which the fields are stored too.
    """

    tiles: list[Tile]
    parameters: Halo
    dofs: Halo
    dtype: Any


def view_of(V: Any, width: int = 1) -> tuple[Halo, Indices]:
    """Create a halo with ``width`` entries for each local dof of ``V``. Collective.

    Returns:
        The halo, and the position in it of each entry, in DOLFINx's local order.
    """
    nodes, size = V.dofmap.index_map, V.dofmap.index_map_bs * width
    numbers = linalg.unroll(np.append(np.arange(*nodes.local_range), nodes.ghosts), size)
    halo = Halo(V.mesh.comm, nodes.size_local * size, numbers[nodes.size_local * size :])
    return halo, halo.locate(numbers)


def _groups(points: Floats, size: int) -> Iterator[Indices]:
    """Halve a set of points across its longest side, until no part has more than ``size``."""
    pending = [cKDTree(points, size).tree] if len(points) else []
    while pending:
        if (node := pending.pop()).lesser is None:
            yield np.sort(node.indices)
        else:
            pending += node.lesser, node.greater


def create_tiles(
    derivatives: Derivatives, points: Floats, parameter_places: Indices, dof_places: Indices
) -> list[Tile]:
    """Cut the derivatives into tiles. Not collective.

    Args:
        derivatives: The derivatives, in the local numbering of parameters and dofs.
        points: The coordinates of each local dof, with shape (dofs, 3).
        parameter_places: The position of each local parameter in the halo of the parameters.
        dof_places: The position of each local dof in the halo of the dofs.
    """
    firsts = np.flatnonzero(np.diff(derivatives.parameters, prepend=-1))
    counts = np.diff(firsts, append=len(derivatives.parameters))
    centres = np.add.reduceat(points[derivatives.dofs], firsts) / counts[:, None]
    reached = int(np.count_nonzero(np.bincount(derivatives.dofs)))
    tiles, positions = [], np.zeros(len(points), np.int32)
    size = math.ceil(len(firsts) / max(reached / _MAX_TILE_DOFS, _MIN_TILES))
    for group in _groups(centres, size):
        strips = linalg.spans(firsts[group], counts[group])
        dofs, part = linalg.distinct(derivatives.dofs[strips]), derivatives.matrix[strips]
        positions[dofs] = np.arange(len(dofs))
        tensor = Tensor(
            np.append(0, np.cumsum(counts[group])).astype(np.int32),
            positions[derivatives.dofs[strips]],
            part.indptr.astype(np.int32),
            positions[part.indices],
            part.data,
        )
        parameters = parameter_places[derivatives.parameters[firsts[group]]]
        loads = tuple(each[strips].tocsc() for each in derivatives.loads)
        tiles.append(Tile(parameters, dof_places[dofs], tensor, loads))
    return tiles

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

_DOFS = 1024  # of a tile, at most. More need more functions, and fewer take more calls from Python.
_FEWEST = 64  # tiles on a rank, so that on a small mesh no field fades by many orders within one


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The derivatives of the matrix and of the loads by some parameters, on this rank's cells.

    A *strip* is a parameter together with one of the dofs that it reaches.

    Attributes:
        parameters: The parameter of each strip. Those of one parameter follow each other.
        dofs: The dof of each strip.
        matrix: Minus the derivative of the dof's row of the matrix, (strips, dofs).
        loads: The derivatives of the dof's entries of the sources and of the sensors, each
            (strips, loads).
    """

    parameters: Indices
    dofs: Indices
    matrix: sp.csr_matrix
    loads: tuple[sp.csr_matrix, ...]

    def in_units(self, sources: Floats, sensors: Floats) -> "Derivatives":
        """The same for fields that have been divided by a unit at each dof."""
        tested, read = sp.diags(sensors[self.dofs]), sp.diags(sources[self.dofs])
        loads = tested @ self.loads[0], read @ self.loads[1]
        return replace(self, matrix=tested @ self.matrix @ sp.diags(sources), loads=loads)


@dataclass(frozen=True, eq=False)
class Tile:
    """Some parameters, and all that a row of the Jacobian needs there besides the fields.

    Attributes:
        parameters: Their places in the view of the parameters.
        dofs: The places of the dofs that they reach in the view of the fields.
        tensor: Minus the derivative of the matrix, in the tile's own numbering.
        loads: The derivatives of the sources and of the sensors, each (strips, loads).
    """

    parameters: Indices
    dofs: Indices
    tensor: Tensor
    loads: tuple[sp.csr_matrix, ...]


@dataclass(frozen=True, eq=False)
class Tiling:
    """This rank's tiles. Parameters and dofs near other ranks' cells are in tiles there too.

    Attributes:
        tiles: The tiles.
        parameters: The view of the parameters, which are real numbers.
        dofs: The view of the fields.
        dtype: The type of the derivatives, which the fields get too.
    """

    tiles: list[Tile]
    parameters: Halo
    dofs: Halo
    dtype: Any


def view_of(V: Any, width: int = 1) -> tuple[Halo, Indices]:
    """A view with ``width`` entries for each local dof of a space, and their places. Collective."""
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
        derivatives: The derivatives, for local parameters and dofs.
        points: The position of each local dof, (dofs, 3).
        parameter_places: The place of each local parameter in their view.
        dof_places: The same for the dofs.
    """
    firsts = np.flatnonzero(np.diff(derivatives.parameters, prepend=-1))
    counts = np.diff(firsts, append=len(derivatives.parameters))
    centres = np.add.reduceat(points[derivatives.dofs], firsts) / counts[:, None]
    reached = int(np.count_nonzero(np.bincount(derivatives.dofs)))
    tiles, positions = [], np.zeros(len(points), np.int32)
    size = math.ceil(len(firsts) / max(reached / _DOFS, _FEWEST))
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

"""Finding the cells around a few nodes, without a pass over the whole mesh."""

import numpy as np

from .._backend.types import Indices, Mask

_RUN = 256  # the consecutive cells in one run


class Incidence:
    """Finds the cells of a dofmap that contain given nodes.

    DOLFINx gives nearby cells close numbers, and nearby nodes too. So this class stores only the
    lowest and the highest node in each run of consecutive cells. These two numbers rule out most
    runs, and take far less memory than the inverse of the dofmap.
    """

    def __init__(self, cell_nodes: Indices) -> None:
        """Take the local nodes of each local cell, with shape (cells, nodes per cell)."""
        self._cell_nodes = cell_nodes
        starts = np.arange(0, len(cell_nodes), _RUN) * cell_nodes.shape[1]
        self._lowest = np.minimum.reduceat(cell_nodes.ravel(), starts)
        self._highest = np.maximum.reduceat(cell_nodes.ravel(), starts)

    def cells(self, nodes: Mask) -> Mask:
        """A mask of the local cells that contain any of the marked local nodes."""
        marked = np.flatnonzero(nodes)
        runs = marked.searchsorted(self._lowest) < marked.searchsorted(self._highest, "right")
        found = np.repeat(runs, _RUN)[: len(self._cell_nodes)]
        candidates = np.flatnonzero(found)
        table = self._cell_nodes.take(candidates, axis=0)
        found[candidates] = np.logical_or.reduce([nodes[column] for column in table.T])
        return found

"""The coarse space: the numbering of the basis functions."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..._backend.parallel import reduce_array
from ..._backend.products import Blocks
from ..._backend.types import Floats
from ..._layout.window import Window
from .interface import Links


class CoarseSpace:
    """The functions of all bases, numbered by rank, then patch.

    Attributes:
        sizes: The number of functions on each patch of the mesh.
        starts: The global number of each patch's first.
        own: The part of an owned coarse vector for each of this rank's patches.
    """

    def __init__(self, window: Window, links: Links, traces: Mapping[int, Floats]) -> None:
        """Number the functions, given as (functions, skin) for each own patch. Collective."""
        self.window, self.comm, self.links, self._traces = window, window.comm, links, traces
        ranks = window.layout.ranks
        mine = np.zeros(len(ranks), dtype=np.int64)
        mine[list(traces)] = [len(trace) for trace in traces.values()]
        self.sizes = reduce_array(self.comm, mine)
        self.size, self.num_owned = int(self.sizes.sum()), int(mine.sum())
        order = np.argsort(ranks, kind="stable")
        self.starts = np.empty_like(mine)
        self.starts[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        ends = np.cumsum(mine).tolist()
        self.own = {p: slice(ends[p] - int(mine[p]), ends[p]) for p in traces}

    @cached_property
    def traces(self) -> Blocks:
        """The map from owned coefficients to owned skin vectors."""
        skins, owned = self.links.own, self.links.halo.owned
        blocks = ((self._traces[p], part.start, skins[p].start) for p, part in self.own.items())
        return Blocks(blocks, (self.num_owned, owned.stop - owned.start))

    def centres(self) -> Floats:
        """The middle of each owned function's patch, (axes, functions)."""
        window = self.window
        points = np.zeros((window.dim, self.num_owned))
        for patch, part in self.own.items():
            points[:, part] = np.reshape(window.centres.get(patch, 0), (-1, 1))
        return points

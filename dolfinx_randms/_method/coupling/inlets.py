"""From boundary data straight to coarse right-hand sides, without a pass over the skins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import scipy.sparse as sp

from ..._backend.parallel import anywhere
from ..._backend.types import Floats, Indices
from ..offline.bases import Bases
from .blocks import Affected, BlockRows
from .coarse import CoarseSpace
from .interface import Links
from .products import Pair, Side, products


class Defects:
    """What particular solutions leave of the interface conditions.

    Attributes:
        inlets: The owned loads at the inlets, (count, inlets), if stored responses to them are all.
    """

    def __init__(self, compute: Callable[[], Floats], inlets: Floats | None = None) -> None:
        self._compute, self.inlets = compute, inlets

    @cached_property
    def rows(self) -> Floats:
        """The defects themselves, (count, rows). Collective."""
        return self._compute()


@dataclass(frozen=True, eq=False)
class Inlets:
    """The inlets of patches that all have stored responses.

    Attributes:
        space: Their numbering, with the responses for functions.
        hosted: For each own patch, the flux rows that it hosts at inlets, and which inlets those
            are. Such a row has the load for its right-hand side.
        scales: For each own patch, its matrix over the one that its response is for.
    """

    space: CoarseSpace
    hosted: dict[int, tuple[Indices, Indices]]
    scales: dict[int, float]

    def blocks(
        self,
        links: Links,
        left: Side,
        rows: sp.csc_matrix,
        weights: sp.spmatrix,
        affected: Affected,
    ) -> dict[Pair, Floats]:
        """This rank's part of ``left^T weights`` times the defects for a unit load at each inlet.

        ``rows`` are the conditions times those weights. Not collective.
        """
        offsets, weights = {}, weights.tocsc()
        for patch in self.hosted.keys() & affected.responses.keys():
            flux_rows, inlets = self.hosted[patch]
            columns = weights[:, flux_rows].tocoo()
            offsets[patch] = columns.row, inlets[columns.col], -self.scales[patch] * columns.data
        pairs = [(m, n) for m, n in affected.pairs if n in affected.responses]
        blocks = products(links, left, Side(rows, affected.responses, offsets), pairs)
        return {pair: -block for pair, block in blocks.items()}

    def operator(self, blocks: BlockRows, space: CoarseSpace) -> Callable[[Floats], Floats]:
        """The map that such blocks make, from owned loads to a space's owned rows. Collective."""
        halo, matrix = blocks.as_operator(space, self.space)
        return lambda loads: matrix.project(halo.gather(loads))


def find_inlets(bases: Bases, links: Links, at_edge: Indices) -> Inlets | None:
    """The inlets, if their responses answer all loads in the flux rows ``at_edge``. Collective."""
    window, hosted, responses = bases.window, {}, {}
    complete = True
    for patch, space in bases.spaces.items():
        response, rows = space.basis.response, at_edge[links.hosts[at_edge] == patch]
        responses[patch] = response.skin if response else space.basis.traces[:0]
        with window.numbering(space.patch.inlets) as position:
            hosted[patch] = rows, position[links.flux_dofs[rows]]
        complete &= (
            len(responses[patch]) == len(space.patch.inlet_rows) and (hosted[patch][1] >= 0).all()
        )
    if anywhere(window.comm, not complete):
        return None
    scales = {patch: space.scale for patch, space in bases.spaces.items()}
    inlets = Inlets(CoarseSpace(window, links, responses), hosted, scales)
    return inlets if inlets.space.size else None

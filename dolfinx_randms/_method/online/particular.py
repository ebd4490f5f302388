"""Particular solutions: from the stored responses, or from a solve on the buffered patch."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._backend.products import Blocks
from ..._backend.types import Floats, Indices
from ..coupling.interface import Links
from ..offline.bases import Bases, LocalSpace
from ..offline.solutions import Stored
from .expansion import Functions, Layer


class Responses:
    """The stored responses of all patches. The coefficients are the loads, then the bands'.

    Attributes:
        skins: The map from the loads to owned skin vectors.
    """

    def __init__(self, links: Links, bases: Bases) -> None:
        stored = [space for space in bases.spaces.values() if space.basis.response]
        inlets = [space.patch.inlets for space in stored]
        self._inlets = np.concatenate([np.arange(0), *inlets])
        self._scales = np.repeat([space.scale for space in stored], [len(i) for i in inlets])
        start, size = 0, len(self._inlets)
        skins, lefts, parts = [], [], dict[int, list[tuple[Stored, int, int, int]]]()
        for patch, space in bases.spaces.items():
            parts[patch] = []
            if not (response := space.basis.response):
                continue
            skins.append((response.skin, start, links.own[patch].start))
            for band in response.bands:
                rank = len(band.right.values)
                parts[patch].append(
                    (band.right, rank, start if band.left is None else size, band.start)
                )
                if band.left is not None:
                    lefts.append((band.left, start, size))
                    size += rank
            start += len(response.skin)
        self._functions = Functions.of([parts[s.patch.number] for s in bases.by_family()], size)
        self._lefts = Blocks(lefts, (start, size))
        self.skins = Blocks(skins, (start, links.halo.owned.stop - links.halo.owned.start))

    def loads(self, view: Floats) -> Floats:
        """The loads at the inlets, by ascending patch, of right-hand sides in window numbering."""
        return view.take(self._inlets, axis=1) / self._scales

    def layer(self, loads: Floats) -> Layer:
        """The responses to those."""
        coefficients = self._lefts.combine(loads)
        coefficients[:, : loads.shape[1]] = loads
        return Layer(self._functions, coefficients)


def unanswered(
    space: LocalSpace, view: Floats, in_bulk: bool
) -> tuple[Floats, Indices | None] | None:
    """The loads on a patch that its stored response leaves, with their rows if not all. Or none."""
    patch = space.patch
    if in_bulk:
        loads, rows = view.take(patch.unknowns, axis=1), None
        if space.basis.response:
            loads[:, patch.inlet_rows] = 0
    elif space.basis.response:
        return None
    else:
        loads, rows = view.take(patch.inlets, axis=1), patch.inlet_rows
    return (loads, rows) if loads.any() else None


def add_solved(
    links: Links, spaces: Sequence[LocalSpace], solved: Mapping[int, Floats], skins: Floats
) -> Layer:
    """Take solutions on some patches, (count, the patch's dofs), and add them to ``skins``."""
    count, parts = len(skins), list[list[tuple[Stored, int, int, int]]]()
    exact = np.zeros(count)
    for space in spaces:
        values = solved.get(space.patch.number)
        parts.append([] if values is None else [(Stored(values, exact, exact), count, 0, 0)])
        if values is not None:
            skins[:, links.own[space.patch.number]] += values.take(
                space.patch.skin.positions, axis=1
            )
    return Layer(Functions.of(parts, count), np.eye(count))

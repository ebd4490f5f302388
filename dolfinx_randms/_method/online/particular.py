"""Particular solutions: from the stored responses, or from a solve on the buffered patch.

Each function here adds its solutions on the skins to owned skin vectors, and returns a layer.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._backend.products import Blocks
from ..._backend.types import Floats, Indices
from ..coupling.interface import Links
from ..offline.bases import LocalSpace
from ..offline.precision import Stored
from .expansion import Functions, Layer


class Responses:
    """The stored responses of all patches. The coefficients are the loads, then the bands'."""

    def __init__(self, links: Links, spaces: Sequence[LocalSpace]) -> None:
        stored = [space for space in spaces if space.basis.response]
        inlets = [space.patch.inlets for space in stored]
        self._inlets = np.concatenate([np.arange(0), *inlets])
        self._scales = np.repeat([space.scale for space in stored], [len(i) for i in inlets])
        start, size = 0, len(self._inlets)
        skins, lefts, parts = [], [], []
        for space in spaces:
            parts.append(patch_parts := list[tuple[Stored, int, int, int]]())
            if not (response := space.basis.response):
                continue
            skins.append((response.skin, start, links.own[space.patch.number].start))
            for band in response.bands:
                rank = len(band.right.values)
                patch_parts.append(
                    (band.right, rank, start if band.left is None else size, band.start)
                )
                if band.left is not None:
                    lefts.append((band.left, start, size))
                    size += rank
            start += len(response.skin)
        self._functions = Functions.of(parts, size)
        self._lefts = Blocks(lefts, (start, size))
        self._skins = Blocks(skins, (start, links.halo.owned.stop - links.halo.owned.start))

    def __call__(self, view: Floats, skins: Floats) -> Layer:
        """Answer the loads at the inlets, of right-hand sides in window numbering."""
        loads = view.take(self._inlets, axis=1) / self._scales
        self._skins.combine(loads, skins)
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
    """Take solutions on some patches, (count, the patch's dofs)."""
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

"""Particular solutions on a patch, and the stored response that gives them without a solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrt
from scipy.spatial import KDTree

from ..._backend.types import Floats, Indices

_BANDS = (0.25, 0.5)  # their edges, as fractions of the largest distance from the inlets
_CUTOFF = 1e-10


@dataclass(frozen=True)
class Particular:
    """A block of particular solutions on one patch.

    Attributes:
        skin: Their values on the skin, (count, skin dofs).
        parts: Their values on consecutive ranges of the patch's own dofs. Each is ``left`` or,
            if there is a ``right``, the product ``left @ right``, formed only when it is added.
    """

    skin: Floats
    parts: Sequence[tuple[slice, Floats, Floats | None]]

    def add_to(self, values: Floats, wanted: slice) -> None:
        """Add the solutions on a range of the patch's own dofs to (count, that range)."""
        for part, left, right in self.parts:
            start, stop = max(part.start, wanted.start), min(part.stop, wanted.stop)
            if start < stop:
                cut = slice(start - part.start, stop - part.start)
                term = left[:, cut] if right is None else left @ right[:, cut]
                values[:, start - wanted.start : stop - wanted.start] += term


def sort_into_bands(points: Floats, inlets: Floats) -> tuple[Indices, list[slice]]:
    """Order points, (count, 3), in a few bands of distance from the inlets.

    Returns:
        The order, which is stable within each band, and each band's range in it.
    """
    distance = KDTree(inlets).query(points, eps=0.2)[0]
    band = np.searchsorted(np.multiply(_BANDS, distance.max(initial=0)), distance)
    ends = np.cumsum([0, *np.bincount(band)]).tolist()
    return np.argsort(band, kind="stable"), [slice(*ends[i : i + 2]) for i in range(len(ends) - 1)]


class Response:
    """The solution on a patch for a unit load at each inlet.

    Detail in the data fades with distance, so the far bands are stored in factored low-rank form.
    The online stage is bound by reading this matrix and the bases.
    """

    def __init__(self, solutions: Floats, skin: Indices, bands: Sequence[slice]) -> None:
        """Take the solutions, (inlets, the patch's dofs)."""
        self._skin = solutions[:, skin]
        self._bands: list[tuple[slice, Floats | None, Floats]] = []
        sizes = np.abs(solutions).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        for band in bands:
            block = solutions[:, band]
            if band.start and band.stop - band.start > 4 * len(block):
                # For a tall matrix, this QR is three times faster than NumPy's.
                triangle = np.triu(dgeqrt(min(32, len(block)), (block / sizes).T)[0][: len(block)])
                directions, singular, _ = np.linalg.svd(triangle.T)
                directions = directions[:, singular > _CUTOFF]
                self._bands.append((band, sizes * directions, directions.T @ (block / sizes)))
            else:
                self._bands.append((band, None, block.copy()))

    def __call__(self, data: Floats) -> Particular:
        """The solutions for loads of (count, inlets)."""
        parts = [
            (band, data if left is None else data @ left, right)
            for band, left, right in self._bands
        ]
        return Particular(data @ self._skin, parts)

"""The stored response of a patch to boundary data, which saves the solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dgeqrt
from scipy.spatial import KDTree

from ..._backend.products import contiguous
from ..._backend.types import Floats, Indices
from .solutions import EPSILON, SINGLE_ERROR, Stored, row_norms

_BANDS = 0.05, 0.12, 0.25, 0.5  # their edges, as fractions of the largest distance from the inlets
_SMALLEST_BAND = 200  # dofs


def sort_into_bands(points: Floats, inlets: Floats) -> tuple[Indices, list[slice]]:
    """Order points, (count, axes), in a few bands of distance from the inlets.

    Returns:
        The order, which is stable within each band, and each band's range in it.
    """
    distance = KDTree(inlets, leafsize=32).query(points)[0]
    # The odd factor keeps the points of a grid off the edges.
    band = np.searchsorted(np.multiply(_BANDS, 1.00382 * distance.max(initial=0)), distance)
    ends = [0]
    for end in np.cumsum(np.bincount(band)).tolist():
        if min(end - ends[-1], len(points) - end) >= _SMALLEST_BAND:
            ends.append(end)
    ends.append(len(points))
    band = np.searchsorted(np.cumsum(np.bincount(band)), ends[1:]).searchsorted(band)
    return np.argsort(band, kind="stable"), [slice(*ends[i : i + 2]) for i in range(len(ends) - 1)]


def _rank(sizes: Floats, negligible: float) -> int:
    """How many rows with these sizes to keep from the start, so that the others are negligible."""
    return int(np.flatnonzero(sizes > negligible).max(initial=-1)) + 1


@dataclass(frozen=True, eq=False)
class Band:
    """The response on a range of a patch's dofs: ``(loads @ left) @ right``.

    Attributes:
        start: The first of those dofs.
        left: From the loads to coefficients, (inlets, rank). ``None`` stands for the identity.
        right: From those to the values, the largest first.
    """

    start: int
    left: Floats | None
    right: Stored

    def in_single(self) -> "Band":
        """The same in single precision, without what is below its rounding error."""
        if self.left is None:
            return Band(self.start, None, self.right.in_single())
        rank = _rank(row_norms(self.right.values), SINGLE_ERROR / 3)
        kept = Stored(self.right.values[:rank], self.right.errors[:rank], self.right.defects[:rank])
        return Band(self.start, self.left[:, :rank].copy(), kept.in_single())


@dataclass(frozen=True, eq=False)
class Response:
    """The solution on a patch for a unit load at each inlet.

    Detail in the data fades with distance, so the far bands have low rank.

    Attributes:
        skin: The solutions on the skin, (inlets, skin dofs).
        bands: The solutions on all dofs.
    """

    skin: Floats
    bands: list[Band]

    def in_single(self) -> "Response":
        """The same with the bands in single precision."""
        return Response(self.skin, [band.in_single() for band in self.bands])


def compress(solutions: Floats, skin: Indices, bands: Sequence[slice]) -> Response:
    """Store the solutions, (inlets, the patch's dofs), given the bands of its own dofs."""
    sizes = row_norms(solutions)
    scale = np.where(sizes > 0, sizes, 1)[:, None]
    parts = []
    for band in [*bands, slice(bands[-1].stop, solutions.shape[1])]:
        block = solutions[:, band]
        if band.start and block.shape[1] > 2 * len(block):
            block = block / scale
            # For a tall matrix, this QR is three times faster than NumPy's.
            triangle = np.triu(dgeqrt(min(32, len(block)), block.T)[0][: len(block)])
            directions, rest, _ = qr(triangle.T, pivoting=True, check_finite=False)
            directions = directions[:, : _rank(row_norms(rest), 4 * EPSILON)]
            parts.append(
                Band(
                    band.start, contiguous(scale * directions), Stored.solved(directions.T @ block)
                )
            )
        elif block.size:
            parts.append(Band(band.start, None, Stored.solved(block.copy())))
    return Response(np.take(solutions, skin, axis=1), parts)

"""Random right-hand sides of the user's kind, which do not depend on the partition."""

from mpi4py import MPI

import numpy as np

from ..._backend import native
from ..._backend.linalg import in_parts
from ..._backend.parallel import anywhere, norms, ratio, reduce_array, reduce_number
from ..._backend.types import Floats, Indices
from ..._layout.window import Window
from ..accuracy.probes import random_signs

_WAVES = 3  # in a random field
_RUN = 2**14  # dofs at a time, so that their positions stay in the cache


class RandomData:
    """Smooth boundary values of the size of the user's, with its source times a smooth field.

    All is collective. Vectors are on the owned dofs.

    Args:
        window: The matrix.
        b: The user's right-hand side.
        seed: Selects the data.
        thorough: Whether a small source is spread with all its detail in 3D too. That takes several
            times as many functions there, which a source that stays in its place never needs.

    Attributes:
        given: The user's right-hand side, (1, dofs), scaled so that its solution is far from the
            ends of the range of doubles.
        has_source: Whether that has more than boundary data.
    """

    def __init__(self, window: Window, b: Floats, seed: int, thorough: bool = False) -> None:
        self._window, self._rng = window, np.random.default_rng([seed, 1])
        system, comm, diagonal = window.system, window.comm, window.diagonal[window.halo.owned]
        # A real matrix trains on a mix of both parts. A plain sum would cancel in (1 - 1j) * f.
        parts = in_parts(comm, b, window.dtype)
        b = sum((np.euler_gamma**i * part for i, (_, part) in enumerate(parts)), np.zeros(b.shape))
        unit = reduce_number(comm, np.abs(b[0] / diagonal).max(initial=0), MPI.MAX)
        self.given = b = b / (unit or 1)
        carriers = system.fixed | system.inlets
        self._carriers = np.flatnonzero(carriers)
        ones = system.lift(carriers[None].astype(window.dtype))
        size, one = norms(comm, np.vstack([b, ones])[:, self._carriers])
        self._size = (size if unit else one) / (one or 1)
        source = b - system.lift(b * system.fixed) if anywhere(comm, system.fixed.any()) else b
        if not unit and not one:
            source = diagonal[None]
        # Where boundary values enter, they leave rounding errors there, even if they cancel in b.
        largest = reduce_number(comm, np.abs(b[0, system.fixed]).max(initial=0), MPI.MAX)
        inside = (np.abs(source) > 1e-9 * np.abs(b) + 1e-13 * largest * abs(ones)) & ~system.inlets
        self._loaded = np.flatnonzero(source[0] * anywhere(comm, inside.any()) != 0)
        self.has_source = anywhere(comm, (inside & ~np.asarray(system.natural)).any())
        self._source = source[0, self._loaded]
        # Boundary data in the load gets free values too. Its multiples all vanish where it does.
        self._natural = self._loaded[np.broadcast_to(system.natural, b[0].shape)[self._loaded]]
        sums = [np.sum(np.abs(source[0, self._natural]) ** 2), len(self._natural)]
        self._natural_size = float(np.sqrt(ratio(*reduce_array(comm, np.array(sums)))))
        # The next source may be anywhere. So one that fills a small share of the mesh is also
        # spread over all of it, with as much energy and as fine a detail.
        shares = np.abs(self._source) ** 2 / diagonal[self._loaded]
        total, spread = reduce_array(comm, np.array([shares.sum(), shares @ shares]))
        dofs = system.A.getSize()[0]
        self._share = total**2 / (spread * dofs) if spread else 1.0
        self._energy = total / dofs
        self._detail = self._share ** (-1 / window.dim) if thorough or window.dim < 3 else 1.0

    def _places(self, dofs: Indices) -> Floats:
        """The positions and directions of some dofs in a unit box, and a row of ones."""
        window, (low, high) = self._window, self._window.box
        dofs, extent = dofs + window.halo.owned.start, np.where(high > low, high - low, 1)
        points = (window.points.take(dofs, axis=1) - low[:, None]) / extent[:, None]
        directions = window.system.directions.take(window.components(dofs), axis=1)
        return np.vstack([points, directions, np.ones(len(dofs))])

    def _add_fields(self, b: Floats, dofs: Indices, weights: Floats, waves: Floats) -> None:
        """Add weights times a field to each vector. Its waves are (vectors, terms, axes)."""
        assert b.flags.c_contiguous
        waves, parts = np.ascontiguousarray(waves), b.itemsize // 8
        for first in range(0, len(dofs), _RUN):
            run = slice(first, first + _RUN)
            some, factors = dofs[run], (weights[run] * (2 / _WAVES) ** 0.5).astype(b.dtype)
            places = len(some), self._places(some), some, factors, parts
            native.call("add_waves", *waves.shape, waves, *places, b, b.shape[1] * parts)

    def _waves(self, *counts: int) -> Floats:
        """Random waves with up to one period across, whose sums have a mean square near one."""
        axes = self._window.dim + len(self._window.system.directions) + 1
        return self._rng.uniform(-1, 1, (*counts, _WAVES, axes))

    def _add_spread(self, b: Floats) -> None:
        window, system = self._window, self._window.system
        spread = np.sqrt(self._energy * window.diagonal[window.halo.owned]) * ~system.fixed
        # For waves, a source smaller than a patch radiates in all directions, as only noise does.
        if window.oscillates and self._share * len(window.layout.ranks) < 1:
            signs = random_signs(window, window.owned, int(self._rng.integers(2**31)), len(b))
            for vector, noise in zip(b, signs, strict=True):
                vector += spread * noise
        else:
            self._add_fields(b, np.arange(len(spread)), spread, self._detail * self._waves(len(b)))

    def draw(self, b: Floats, with_source: bool = True) -> Floats:
        """Fill a block of zeros with the user's right-hand side and then random ones."""
        system, waves = self._window.system, self._waves(len(b) - 1, 1 + with_source)
        frames = np.ones((1, len(system.fixed))) if system.frames is None else system.frames
        for row, frame in enumerate(frames[:, self._carriers] * (self._size if with_source else 1)):
            these = self._waves(len(b) - 1) if row else waves[:, 0]
            self._add_fields(b[1:], self._carriers, frame, these)
        system.lift(b[1:])
        if with_source:
            self._add_fields(b[1:], self._loaded, self._source, waves[:, 1])
        for frame in frames[:, self._natural] if with_source and self._natural_size else ():
            self._add_fields(
                b[1:], self._natural, frame * self._natural_size, self._waves(len(b) - 1)
            )
        if with_source and self.has_source and self._share < 1 / 4:
            self._add_spread(b)
        b[0] = self.given[0]
        if system.singular:
            b[:] = system.project(b)
        return b

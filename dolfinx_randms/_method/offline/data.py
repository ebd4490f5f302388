"""Random right-hand sides of the user's kind, which do not depend on the partition."""

from mpi4py import MPI

import numpy as np

from ..._backend.linalg import in_parts
from ..._backend.parallel import anywhere, norms, reduce_array, reduce_number
from ..._backend.types import Floats, Indices
from ..._layout.window import Window
from ..accuracy.probes import random_signs

_WAVES = 3  # in a random field


class RandomData:
    """Smooth boundary values of the size of the user's, with its source times a smooth field.

    All is collective. Vectors are on the owned dofs.

    Attributes:
        given: The user's right-hand side, (1, dofs), scaled so that its solution is far from the
            ends of the range of doubles.
        has_source: Whether that has more than boundary data.
    """

    def __init__(self, window: Window, b: Floats, seed: int) -> None:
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
        # Where the boundary values enter, they leave rounding errors in that difference.
        inside = (np.abs(source) > 1e-9 * np.abs(b)) & ~system.inlets
        self._loaded = np.flatnonzero(source[0] * anywhere(comm, inside.any()) != 0)
        self.has_source = anywhere(comm, len(self._loaded))
        self._source = source[0, self._loaded]
        # The next source may be anywhere. So one that fills a small share of the mesh is also
        # spread over all of it, with as much energy and as fine a detail.
        shares = np.abs(self._source) ** 2 / diagonal[self._loaded]
        total, spread = reduce_array(comm, np.array([shares.sum(), shares @ shares]))
        dofs = system.A.getSize()[0]
        self._share = total**2 / (spread * dofs) if spread else 1.0
        self._spread = np.sqrt(total / dofs * diagonal) * ~system.fixed

    def _places(self, dofs: Indices) -> Floats:
        """The positions and directions of some dofs in a unit box, and a row of ones."""
        window, (low, high) = self._window, self._window.box
        dofs, extent = dofs + window.halo.owned.start, np.where(high > low, high - low, 1)
        points = (window.points[:, dofs] - low[:, None]) / extent[:, None]
        directions = window.system.directions[:, window.components(dofs)]
        return np.vstack([points, directions, np.ones(len(dofs))])

    def _field(self, places: np.ndarray, periods: float = 1) -> np.ndarray:
        """Random waves with up to so many periods across, and a mean square of about one."""
        waves = periods * self._rng.uniform(-2 * np.pi, 2 * np.pi, (_WAVES, len(places)))
        return np.cos(waves.astype(places.dtype) @ places).sum(axis=0) * (2 / _WAVES) ** 0.5

    def _add_spread(self, b: Floats) -> None:
        window, owned = self._window, np.arange(len(self._spread))
        # For waves, a source smaller than a patch radiates in all directions, as only noise does.
        if window.oscillates and self._share * len(window.layout.ranks) < 1:
            seed = int(self._rng.integers(2**31))
            b += self._spread * random_signs(window, owned + window.halo.owned.start, seed, len(b))
            return
        places = self._places(owned)
        for vector in b:
            vector += self._spread * self._field(places, self._share ** (-1 / window.dim))

    def draw(self, b: Floats, with_source: bool = True) -> Floats:
        """Fill a block of zeros with the user's right-hand side and then random ones."""
        system = self._window.system
        size, edge = self._size if with_source else 1, self._places(self._carriers)
        inside = self._places(self._loaded[: None if with_source else 0])
        for vector in b[1:, None]:
            vector[:, self._carriers] = size * self._field(edge)
            vector[:] = system.lift(vector)
            if with_source:
                vector[:, self._loaded] += self._source * self._field(inside)
        if with_source and self._share < 1 / 4:
            self._add_spread(b)
        b[0] = self.given[0]
        if system.singular:
            b[:] = system.project(b)
        return b

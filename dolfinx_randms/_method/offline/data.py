"""Random right-hand sides that resemble the user's, and that do not depend on the partition."""

from mpi4py import MPI

import numpy as np

from ..._backend import native
from ..._backend.linalg import in_parts
from ..._backend.parallel import anywhere, norms, ratio, reduce_array, reduce_number
from ..._backend.types import Floats, Indices
from ..._layout.window import Window
from ..accuracy.probes import random_signs

# The number of waves that are summed in a smooth random field.
_WAVES = 3
# Fields are evaluated at this many dofs at a time, so that the positions stay in the processor's
# cache.
_CHUNK_SIZE = 2**14


class RandomData:
    """A generator of the random right-hand sides for the rounds.

    Each right-hand side has smooth random boundary values, about as large as the user's, and the
    user's source times a smooth random field. Vectors are on the owned dofs. All methods are
    collective.

    Args:
        window: This rank's window on the matrix.
        b: The user's right-hand side, with shape (1, owned dofs).
        seed: The seed of the random numbers.
        fine_detail: A small source is also spread over the whole mesh. This says whether the spread
            source has as fine a detail as the small one in 3D too, as it always has in 1D and 2D.
            That takes several times as many basis functions, which a source that stays in its place
            does not need.

    Attributes:
        given: The user's right-hand side, with shape (1, owned dofs), scaled so that its solution
            is far from overflow and underflow.
        has_source: Whether the user's right-hand side has a source besides its boundary data.
    """

    def __init__(self, window: Window, b: Floats, seed: int, fine_detail: bool = False) -> None:
        self._window, self._rng = window, np.random.default_rng([seed, 1])
        system, comm, diagonal = window.system, window.comm, window.diagonal[window.halo.owned]
        # For a real matrix, the real and imaginary parts are mixed with an arbitrary weight. Their
        # plain sum would cancel for data such as (1 - 1j) * f.
        parts = in_parts(comm, b, window.dtype)
        b = sum((np.euler_gamma**i * part for i, (_, part) in enumerate(parts)), np.zeros(b.shape))
        unit = reduce_number(comm, np.abs(b[0] / diagonal).max(initial=0), MPI.MAX)
        self.given = b = b / (unit or 1)
        boundary_dofs = system.fixed | system.inlets
        self._boundary_dofs = np.flatnonzero(boundary_dofs)
        ones = system.lift(boundary_dofs[None].astype(window.dtype))
        size, one = norms(comm, np.vstack([b, ones])[:, self._boundary_dofs])
        self._size = (size if unit else one) / (one or 1)
        source = b - system.lift(b * system.fixed) if anywhere(comm, system.fixed.any()) else b
        if not unit and not one:
            source = diagonal[None]
        # Dirichlet values leave rounding errors in the rows that they enter, even if their terms
        # cancel in b. Such errors must not count as a source.
        largest = reduce_number(comm, np.abs(b[0, system.fixed]).max(initial=0), MPI.MAX)
        inside = (np.abs(source) > 1e-9 * np.abs(b) + 1e-13 * largest * abs(ones)) & ~system.inlets
        self._loaded = np.flatnonzero(source[0] * anywhere(comm, inside.any()) != 0)
        self.has_source = anywhere(comm, (inside & ~np.asarray(system.natural)).any())
        self._source = source[0, self._loaded]
        # Boundary terms of the load also get random values of their own. Multiples of the user's
        # terms would not be enough, since they all vanish wherever the user's terms do.
        self._natural = self._loaded[np.broadcast_to(system.natural, b[0].shape)[self._loaded]]
        sums = [np.sum(np.abs(source[0, self._natural]) ** 2), len(self._natural)]
        self._natural_size = float(np.sqrt(ratio(*reduce_array(comm, np.array(sums)))))
        # The next source may be anywhere. So a source that fills a small share of the mesh is also
        # spread over the whole mesh, with the same energy and equally fine detail.
        shares = np.abs(self._source) ** 2 / diagonal[self._loaded]
        total, spread = reduce_array(comm, np.array([shares.sum(), shares @ shares]))
        dofs = system.A.getSize()[0]
        self._share = total**2 / (spread * dofs) if spread else 1.0
        self._energy = total / dofs
        self._detail = self._share ** (-1 / window.dim) if fine_detail or window.dim < 3 else 1.0

    def _places(self, dofs: Indices) -> Floats:
        """Return the arguments of the random fields at some owned dofs, with a column for each dof.

        The rows hold the position in a unit box, the direction of the dof's component, and a one
        for the phase.
        """
        window, (low, high) = self._window, self._window.box
        dofs, extent = dofs + window.halo.owned.start, np.where(high > low, high - low, 1)
        points = (window.points.take(dofs, axis=1) - low[:, None]) / extent[:, None]
        directions = window.system.directions.take(window.components(dofs), axis=1)
        return np.vstack([points, directions, np.ones(len(dofs))])

    def _add_fields(self, b: Floats, dofs: Indices, weights: Floats, waves: Floats) -> None:
        """Add ``weights`` times a smooth field to each vector of ``b``, at the given dofs.

        Each field is a sum of ``waves``, which have the shape (vectors, terms, axes).
        """
        assert b.flags.c_contiguous
        waves, parts = np.ascontiguousarray(waves), b.itemsize // 8
        for first in range(0, len(dofs), _CHUNK_SIZE):
            run = slice(first, first + _CHUNK_SIZE)
            some, factors = dofs[run], (weights[run] * (2 / _WAVES) ** 0.5).astype(b.dtype)
            places = len(some), self._places(some), some, factors, parts
            native.call("add_waves", *waves.shape, waves, *places, b, b.shape[1] * parts)

    def _waves(self, *counts: int) -> Floats:
        """Draw random waves with at most one period across the mesh along each axis.

        The fields that :meth:`_add_fields` makes of them have a mean square near one.
        """
        axes = self._window.dim + len(self._window.system.directions) + 1
        return self._rng.uniform(-1, 1, (*counts, _WAVES, axes))

    def _add_spread(self, b: Floats) -> None:
        window, system = self._window, self._window.system
        spread = np.sqrt(self._energy * window.diagonal[window.halo.owned]) * ~system.fixed
        # In a wave problem, a source smaller than a patch radiates in all directions. White noise
        # does that too, but a smooth field does not.
        if window.oscillates and self._share * len(window.layout.ranks) < 1:
            signs = random_signs(window, window.owned, int(self._rng.integers(2**31)), len(b))
            for vector, noise in zip(b, signs, strict=True):
                vector += spread * noise
        else:
            self._add_fields(b, np.arange(len(spread)), spread, self._detail * self._waves(len(b)))

    def draw(self, b: Floats, with_source: bool = True) -> Floats:
        """Fill a block of zeros with the user's right-hand side, followed by random ones.

        Without ``with_source``, the random right-hand sides have boundary values only.
        """
        system, waves = self._window.system, self._waves(len(b) - 1, 1 + with_source)
        frames = np.ones((1, len(system.fixed))) if system.frames is None else system.frames
        for row, frame in enumerate(
            frames[:, self._boundary_dofs] * (self._size if with_source else 1)
        ):
            these = self._waves(len(b) - 1) if row else waves[:, 0]
            self._add_fields(b[1:], self._boundary_dofs, frame, these)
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

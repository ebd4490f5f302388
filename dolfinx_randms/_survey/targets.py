"""How accurate the fields must be for each row of a Jacobian, or for one weighted sum of rows.

On a tile, a field has a *sensitivity* and an *error*. The sensitivity is the norm of the tile's
tensor times the field. The error is the largest at any dof of the tile. A row is the product of a
source's field and a sensor's field, so on that tile its error is at most about each field's error
times the other field's sensitivity.

Arrays of sensitivities and of errors have the shape (fields, this rank's tiles). They are passed in
twos: first the sources' array, and then the sensors' array.
"""

from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._backend.parallel import norms, ratio, reduce_array
from .._backend.types import Floats, Indices
from .pairing import Pairing

# The random vectors that estimate a row's norm. SAFETY_FACTOR allows for an estimate that is 2.5
# times too high, and eight vectors exceed that once in 20 million times.
_PROBES = 8


class Target(Protocol):
    """Vectors that are computed from the rows, and must be accurate. Every method is collective."""

    def sizes(self, pairing: Pairing) -> Floats:
        """The norm of each vector."""

    def bounds(self, sensitivities: Sequence[Floats], errors: Sequence[Floats]) -> Floats:
        """A bound on the norm of each vector's error."""

    def error_weights(self, sensitivities: Sequence[Floats], allowed: Floats) -> list[Floats]:
        """Weights for the errors of the sources' fields and of the sensors' fields on each tile.

        If each field's weighted errors have a norm of at most one over all tiles, then the error of
        each vector is within its entry of ``allowed``.
        """


def _products(comm: MPI.Comm, pairs: Indices, sources: Floats, sensors: Floats) -> Floats:
    """For each pair, the norm over all tiles of its source's entry times its sensor's entry."""
    return np.sqrt(reduce_array(comm, (sources**2 @ sensors.T**2)[pairs[0], pairs[1]]))


def _table(pairs: Indices, values: Floats, sensitivities: Sequence[Floats]) -> sp.csr_matrix:
    return sp.csr_matrix((values, tuple(pairs)), [len(each) for each in sensitivities])


class EachRow:
    """The :class:`Target` of a Jacobian, whose vectors are the rows themselves."""

    def __init__(self, comm: MPI.Comm, pairs: Indices, seed: int) -> None:
        self._comm, self._pairs, self._seed = comm, pairs, [seed, 9, comm.rank]

    def sizes(self, pairing: Pairing) -> Floats:
        """Estimate each row's norm as the root mean square of its products with random signs."""
        owned, rng = pairing.tiling.parameters.owned, np.random.default_rng(self._seed)
        signs = (rng.choice([-1.0, 1.0], owned.stop - owned.start) for _ in range(_PROBES))
        return np.hypot.reduce([np.abs(pairing.multiply(each)) for each in signs]) / _PROBES**0.5

    def bounds(self, sensitivities: Sequence[Floats], errors: Sequence[Floats]) -> Floats:
        """Add the tiles' errors in squares, since no two tiles of a rank share a parameter."""
        comm, pairs = self._comm, self._pairs
        return _products(comm, pairs, errors[0], sensitivities[1]) + _products(
            comm, pairs, sensitivities[0], errors[1]
        )

    def error_weights(self, sensitivities: Sequence[Floats], allowed: Floats) -> list[Floats]:
        """Give each of a row's two fields half of the row's allowed error."""
        table = _table(self._pairs, (2 / allowed) ** 2, sensitivities)
        return [np.sqrt(table @ sensitivities[1] ** 2), np.sqrt(table.T @ sensitivities[0] ** 2)]


class WeightedSum:
    """The :class:`Target` of a gradient, which is the real part of a sum of the rows."""

    def __init__(self, comm: MPI.Comm, pairs: Indices, weights: Floats) -> None:
        self._comm, self._pairs, self._weights = comm, pairs, weights

    def sizes(self, pairing: Pairing) -> Floats:
        """The norm of the sum itself."""
        return norms(self._comm, pairing.combine(self._weights).real[None])

    def _partners(self, sensitivities: Sequence[Floats]) -> list[Floats]:
        """For each field, the weighted sum of the sensitivities of the fields paired with it."""
        table = _table(self._pairs, np.abs(self._weights), sensitivities)
        return [table @ sensitivities[1], table.T @ sensitivities[0]]

    def bounds(self, sensitivities: Sequence[Floats], errors: Sequence[Floats]) -> Floats:
        """Bound the sum's error, assuming that on each tile the errors of all fields add up."""
        terms = (
            each * error for each, error in zip(self._partners(sensitivities), errors, strict=True)
        )
        return norms(self._comm, np.vstack([*terms]).sum(axis=0, keepdims=True))

    def error_weights(self, sensitivities: Sequence[Floats], allowed: Floats) -> list[Floats]:
        """Give each field an equal share of the allowed error."""
        share = allowed[0] / (sum(map(len, sensitivities)) or 1)
        return [ratio(each, share) for each in self._partners(sensitivities)]

"""What the fields of a pairing must be good for: each of its rows, or one sum of them.

On a tile, a field has a *gain* and an *error*, which is its largest at any dof. The part of a row
on that tile is off by up to about each field's error times the other's gain. Arrays of gains and of
errors are (fields, this rank's tiles), and come in twos: for the sources and for the sensors.
"""

from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._backend.parallel import norms, ratio, reduce_array
from .._backend.types import Floats, Indices
from .pairing import Pairing

# Eight put a norm 2.5 times too high, which SAFETY_FACTOR allows for, once in 20 million times.
_PROBES = 8


class Target(Protocol):
    """Some vectors that are made of the rows. All is collective."""

    def sizes(self, pairing: Pairing) -> Floats:
        """The norm of each."""

    def bounds(self, gains: Sequence[Floats], errors: Sequence[Floats]) -> Floats:
        """A bound on the norm of each one's error."""

    def importances(self, gains: Sequence[Floats], allowed: Floats) -> list[Floats]:
        """Weights for the errors, for the bounds that are ``allowed``.

        Those are met if each field's weighted errors have a norm of at most one over all tiles.
        """


def _products(comm: MPI.Comm, pairs: Indices, sources: Floats, sensors: Floats) -> Floats:
    """For each pair, the norm over all tiles of the product of its two fields' numbers."""
    return np.sqrt(reduce_array(comm, (sources**2 @ sensors.T**2)[pairs[0], pairs[1]]))


def _table(pairs: Indices, values: Floats, gains: Sequence[Floats]) -> sp.csr_matrix:
    return sp.csr_matrix((values, tuple(pairs)), [len(each) for each in gains])


class EachRow:
    """The :class:`Target` of a Jacobian."""

    def __init__(self, comm: MPI.Comm, pairs: Indices, seed: int) -> None:
        self._comm, self._pairs, self._seed = comm, pairs, [seed, 9, comm.rank]

    def sizes(self, pairing: Pairing) -> Floats:
        """The mean square of a row's products with random signs is its squared norm."""
        owned, rng = pairing.tiling.parameters.owned, np.random.default_rng(self._seed)
        signs = (rng.choice([-1.0, 1.0], owned.stop - owned.start) for _ in range(_PROBES))
        return np.hypot.reduce([np.abs(pairing.multiply(each)) for each in signs]) / _PROBES**0.5

    def bounds(self, gains: Sequence[Floats], errors: Sequence[Floats]) -> Floats:
        """No two tiles of a rank share a parameter, and so their squares add up."""
        comm, pairs = self._comm, self._pairs
        return _products(comm, pairs, errors[0], gains[1]) + _products(
            comm, pairs, gains[0], errors[1]
        )

    def importances(self, gains: Sequence[Floats], allowed: Floats) -> list[Floats]:
        """Each of a row's two fields may spend half of what the row is allowed."""
        table = _table(self._pairs, (2 / allowed) ** 2, gains)
        return [np.sqrt(table @ gains[1] ** 2), np.sqrt(table.T @ gains[0] ** 2)]


class WeightedSum:
    """The :class:`Target` of a gradient, which is the real part of a sum of the rows."""

    def __init__(self, comm: MPI.Comm, pairs: Indices, weights: Floats) -> None:
        self._comm, self._pairs, self._weights = comm, pairs, weights

    def sizes(self, pairing: Pairing) -> Floats:
        """The norm of the sum itself."""
        return norms(self._comm, pairing.combine(self._weights).real[None])

    def _partners(self, gains: Sequence[Floats]) -> list[Floats]:
        """The gains of all that each field is paired with."""
        table = _table(self._pairs, np.abs(self._weights), gains)
        return [table @ gains[1], table.T @ gains[0]]

    def bounds(self, gains: Sequence[Floats], errors: Sequence[Floats]) -> Floats:
        """On each tile, the errors of all fields are taken to add up."""
        terms = (each * error for each, error in zip(self._partners(gains), errors, strict=True))
        return norms(self._comm, np.vstack([*terms]).sum(axis=0, keepdims=True))

    def importances(self, gains: Sequence[Floats], allowed: Floats) -> list[Floats]:
        """Each field may spend an equal share."""
        share = allowed[0] / (sum(map(len, gains)) or 1)
        return [ratio(each, share) for each in self._partners(gains)]

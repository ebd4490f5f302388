"""Sweeping over the fields of a pairing until it meets its target.

A first sweep takes one step for each field, and compresses it roughly. That tells the sizes of the
target, and so how accurate each field must be on each tile. The next sweep iterates each field
until it is. The sizes are then measured again, and a field that falls short is solved for anew.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import norm

from .._backend.parallel import ratio
from .._backend.types import Floats, Indices
from .._method.offline.solutions import EPSILON
from .pairing import Pairing
from .sweeps import HUGE, Sweeper
from .targets import Target
from .tiles import Tiling

_SWEEPS = 8  # a size that is far too large falls by about the tolerance in each


class Accuracy(NamedTuple):
    """How the vectors of a target have come out.

    Attributes:
        errors: A bound on the relative error of each.
        place: Where the matrix has lost its digits, if that is why some are too large.
    """

    errors: Floats
    place: list[float] | None


def pair_fields(
    sweepers: Sequence[Sweeper], tiling: Tiling, pairs: Indices, target: Target, aim: float
) -> tuple[Pairing, Accuracy]:
    """Solve for the fields of some pairs until a target is met. Collective.

    Args:
        sweepers: That of the sources and that of the sensors, or one for both.
        tiling: The tiles.
        pairs: As in :class:`Pairing`.
        target: What the fields must be good for.
        aim: The relative error that each vector of the target may have.
    """
    sides = sources, sensors = sweepers[0], sweepers[-1]
    strengths = np.array([tile.tensor.norm for tile in tiling.tiles])
    of_loads = [np.zeros(each.gains.shape) for each in sides]
    for t, tile in enumerate(tiling.tiles):
        for found, loads in zip(of_loads, tile.loads, strict=True):
            found[:, t] = norm(loads, axis=0) if loads.nnz else 0

    def measure() -> tuple[Pairing, Floats, list[Floats]]:
        fields = list(zip(sources.compressed, sensors.compressed, strict=True))
        gains = [each.gains + more for each, more in zip(sides, of_loads, strict=True)]
        return (pairing := Pairing(tiling, fields, pairs)), target.sizes(pairing), gains

    for sweeper in sweepers:
        sweeper.first_sweep()
    sizes, gains = measure()[1:]
    for sweeper in sweepers:
        sweeper.forget()
    for sweep in range(_SWEEPS):
        importances = target.importances(gains, np.maximum(aim * sizes, 1 / HUGE))
        importances = [np.maximum(*importances)] if len(sweepers) == 1 else importances
        solved = 0
        for sweeper, weights in zip(sweepers, importances, strict=True):
            short = ~(sweeper.excesses(weights, sweeper.errors) <= 1) & ~sweeper.exhausted
            # Sizes that have been too large may still be so, and one more sweep should be the last.
            sweeper.sweep(chosen := np.flatnonzero(short | (not sweep)), weights * 4**sweep)
            solved += len(chosen)
            if not sweep:
                sweeper.trim()
        if sweep and not solved:
            break
        (pairing, sizes, gains), errors = measure(), [each.errors for each in sides]
        # The true fields may have larger gains than these, by those of their errors.
        gains = [
            np.minimum(g + strengths * e, HUGE**0.5) for g, e in zip(gains, errors, strict=True)
        ]
        bounds = target.bounds(gains, errors)
        found = np.where(bounds < HUGE**0.5, np.minimum(ratio(bounds, sizes), 1 / EPSILON), np.inf)
        if (found <= aim).all():
            break
    return pairing, Accuracy(found, sources.place or sensors.place)

"""Solving for the fields of a Jacobian or of a gradient until the result is accurate enough.

A *sweep* is one pass over the fields. The first sweep takes one step of the iteration for each
field, and compresses the field coarsely. That gives the norms of the target's vectors, which are
the Jacobian's rows or the gradient. The norms tell how accurate each field must be on each tile.
The next sweep iterates each field to that accuracy. The norms are then measured again, and any
field that is not accurate enough for the new norms is solved for again.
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

_MAX_SWEEPS = 8  # each sweep lowers an overestimated norm by a factor of about the tolerance


class Accuracy(NamedTuple):
    """The accuracy that the vectors of a target have reached.

    Attributes:
        errors: A bound on the relative error of each vector.
        place: The point where rounding in the matrix does most harm, if that is why some errors are
            too large.
    """

    errors: Floats
    place: list[float] | None


def pair_fields(
    sweepers: Sequence[Sweeper], tiling: Tiling, pairs: Indices, target: Target, aim: float
) -> tuple[Pairing, Accuracy]:
    """Solve for the fields of source-sensor pairs until ``target`` is accurate enough. Collective.

    Args:
        sweepers: The sweeper of the sources and the sweeper of the sensors, or one for both.
        tiling: The tiles.
        pairs: The source and the sensor of each row, with shape (2, rows).
        target: The vectors that will be computed from the fields.
        aim: The relative error that each vector of the target may have.
    """
    sides = sources, sensors = sweepers[0], sweepers[-1]
    tensor_norms = np.array([tile.tensor.norm for tile in tiling.tiles])
    of_loads = [np.zeros(each.sensitivities.shape) for each in sides]
    for t, tile in enumerate(tiling.tiles):
        for found, loads in zip(of_loads, tile.loads, strict=True):
            found[:, t] = norm(loads, axis=0) if loads.nnz else 0

    def measure() -> tuple[Pairing, Floats, list[Floats]]:
        fields = list(zip(sources.compressed, sensors.compressed, strict=True))
        sensitivities = [
            each.sensitivities + more for each, more in zip(sides, of_loads, strict=True)
        ]
        return (pairing := Pairing(tiling, fields, pairs)), target.sizes(pairing), sensitivities

    for sweeper in sweepers:
        sweeper.first_sweep()
    sizes, sensitivities = measure()[1:]
    for sweeper in sweepers:
        sweeper.forget()
    for sweep in range(_MAX_SWEEPS):
        error_weights = target.error_weights(sensitivities, np.maximum(aim * sizes, 1 / HUGE))
        error_weights = [np.maximum(*error_weights)] if len(sweepers) == 1 else error_weights
        solved = 0
        for sweeper, weights in zip(sweepers, error_weights, strict=True):
            short = ~(sweeper.excesses(weights, sweeper.errors) <= 1) & ~sweeper.stalled
            # The norms may still be overestimates. Aim lower each time, to avoid another sweep.
            sweeper.sweep(chosen := np.flatnonzero(short | (not sweep)), weights * 4**sweep)
            solved += len(chosen)
            if not sweep:
                sweeper.trim()
        if sweep and not solved:
            break
        (pairing, sizes, sensitivities), errors = measure(), [each.errors for each in sides]
        # A true field's sensitivity may exceed the computed one by the sensitivity of the error.
        sensitivities = [
            np.minimum(g + tensor_norms * e, HUGE**0.5)
            for g, e in zip(sensitivities, errors, strict=True)
        ]
        bounds = target.bounds(sensitivities, errors)
        found = np.where(bounds < HUGE**0.5, np.minimum(ratio(bounds, sizes), 1 / EPSILON), np.inf)
        if (found <= aim).all():
            break
    return pairing, Accuracy(found, sources.place or sensors.place)

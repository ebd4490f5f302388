"""Storing functions in single precision where solutions can spare the digits, and going back."""

from dataclasses import replace

import numpy as np

from ..._backend.parallel import anywhere, collective, ratio, reduce_array
from ..._backend.types import Floats
from ..constants import NOISE_MARGIN, SINGLE
from .bases import Bases
from .responses import respond
from .solutions import SINGLE_ERROR, Solutions, is_single, row_norms


def in_single(
    bases: Bases, coefficients: dict[int, Floats], roughness: dict[int, float], allowed: Floats
) -> Bases:
    """The bases in single precision, on as many patches as some solutions allow. Collective.

    Args:
        bases: The bases.
        coefficients: Those of each patch's functions in the solutions.
        roughness: The squared flux of white noise of unit norm on each patch.
        allowed: The errors in values and flux that the tolerances allow, (solutions, 2).
    """
    classes = bases.likeness.classes
    noise = np.zeros(len(classes))
    for patch, space in bases.spaces.items():
        parts = row_norms(coefficients[patch] * row_norms(space.basis.functions.values))
        gains = NOISE_MARGIN * SINGLE_ERROR * np.sqrt([1, roughness[patch]])
        errors = ratio(np.outer(parts, gains), allowed)
        noise[classes[patch]] += np.nan_to_num(errors.max(), nan=np.inf) ** 2
    # The quietest go first, until their errors add up to what they may.
    noise = reduce_array(bases.window.comm, noise)
    order = np.argsort(noise, kind="stable")
    fits = order[np.cumsum(noise[order]) <= SINGLE**2]
    chosen = [first.basis for first, *_ in bases.families if classes[first.patch.number] in fits]
    return bases.with_bases(
        replace(
            b, functions=b.functions.in_single(), responses=b.responses and b.responses.in_single()
        )
        for b in chosen
    )


def in_double(bases: Bases) -> Bases | None:
    """The functions and responses solved for again, or ``None`` if none is single. Collective."""
    changed = []
    with collective(bases.window.comm):
        for space, *_ in bases.families:
            old, skin = space.basis.functions, space.patch.skin.positions
            if not is_single(old.values):
                continue
            values = bases.solver(space).extend(old.data)
            # The traces were never rounded, so they tell how well that went.
            gaps = (
                row_norms(values[:, skin] - old.traces) ** 2 * values.shape[1] / max(len(skin), 1)
            )
            noise = np.repeat((old.noise[:, 1] + gaps)[:, None], 2, axis=1)
            worse = ~(noise[:, 0] < old.noise[:, 0])
            values[worse], noise[worse] = old.values[worse], old.noise[worse]
            values[:, skin] = old.traces
            functions = Solutions(old.data, np.ascontiguousarray(values), old.traces, noise)
            if responses := space.basis.responses:
                responses = respond(bases, space, responses.data, space.patch.load_rows(True)[0])
            changed.append(replace(space.basis, functions=functions, responses=responses))
    return bases.with_bases(changed) if anywhere(bases.window.comm, changed) else None

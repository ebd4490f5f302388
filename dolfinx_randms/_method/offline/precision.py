"""Going back to double precision where the solutions cannot spare the digits."""

from collections.abc import Set
from dataclasses import replace

import numpy as np

from ..._backend.parallel import anywhere, collective, ratio, reduce_array
from ..._backend.types import Floats
from ..constants import NOISE_MARGIN, SINGLE_PRECISION_SHARE
from .bases import Bases
from .responses import respond
from .solutions import SINGLE_ERROR, Solutions, is_single, row_norms


def single_precision_patches(
    bases: Bases, coefficients: dict[int, Floats], roughness: list[float], allowed: Floats
) -> set[int]:
    """As many own patches as some solutions allow to be in single precision. Collective.

    Args:
        bases: The bases.
        coefficients: Those of each patch's leading functions in the solutions.
        roughness: The squared flux of white noise of unit norm on each patch.
        allowed: The errors that the tolerances allow, (solutions, kinds).
    """
    classes = bases.equivalence.classes
    noise = np.zeros(len(classes))
    for (patch, space), flux in zip(bases.spaces.items(), roughness, strict=True):
        parts = row_norms(
            coefficients[patch]
            * row_norms(space.basis.functions.values)[: coefficients[patch].shape[1]]
        )
        gains = NOISE_MARGIN * SINGLE_ERROR * np.sqrt([1, *[flux] * (allowed.shape[1] - 1)])
        errors = ratio(np.outer(parts, gains), allowed)
        noise[classes[patch]] += np.nan_to_num(errors.max(), nan=np.inf) ** 2
    # The quietest go first, until their errors add up to what they may.
    noise = reduce_array(bases.window.comm, noise)
    order = np.argsort(noise, kind="stable")
    fits = set(order[np.cumsum(noise[order]) <= SINGLE_PRECISION_SHARE**2].tolist())
    return {patch for patch in bases.spaces if classes[patch] in fits}


def in_double(bases: Bases, factors: bool = False, but: Set[int] = frozenset()) -> Bases | None:
    """The functions and responses solved for again, in double precision. Collective.

    Args:
        bases: The bases.
        factors: Whether the factors go back to double precision too, and not the values alone.
        but: Patches to leave as they are.

    Returns:
        The new bases, or ``None`` if all that was in double precision already.
    """
    solvers, changed = bases.solvers.in_double() if factors else None, []
    bases = replace(bases, solvers=solvers or bases.solvers)
    with collective(bases.window.comm):
        for space, *_ in bases.families:
            old, responses = space.basis.functions, space.basis.responses
            if space.patch.number in but or not (solvers or is_single(old.values)):
                continue
            solver, data = bases.solver(space), old.data.astype(old.traces.dtype)
            new = Solutions.solved(data, solver.extend(data), space.patch.skin.positions)
            new = new.with_residuals(solver.residuals(new.values))
            for array, kept in zip(new.arrays, old.arrays, strict=True):
                array[~data.any(axis=1)] = kept[~data.any(axis=1)]  # early files have no data
            if responses:
                responses = respond(bases, space, responses.data, space.patch.load_rows(True)[0])
            changed.append(replace(space.basis, functions=new, responses=responses))
    return bases.with_bases(changed) if anywhere(bases.window.comm, changed) else None

"""The return to double precision, where single precision would miss the tolerances."""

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
    """Return the own patches whose functions may stay in single precision. Collective.

    As many patches are chosen as the tolerances allow for some given solutions.

    Args:
        bases: The bases.
        coefficients: For each own patch, the coefficients of its leading functions in the
            solutions, with shape (solutions, functions).
        roughness: For each own patch, the squared norm of the flux of unit white noise.
        allowed: The absolute errors that the tolerances allow, with shape (solutions, kinds).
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
    # Take the patches with the smallest rounding errors first, until these errors add up to their
    # share of the tolerances.
    noise = reduce_array(bases.window.comm, noise)
    order = np.argsort(noise, kind="stable")
    fits = set(order[np.cumsum(noise[order]) <= SINGLE_PRECISION_SHARE**2].tolist())
    return {patch for patch in bases.spaces if classes[patch] in fits}


def in_double(bases: Bases, factors: bool = False, skip: Set[int] = frozenset()) -> Bases | None:
    """Solve for the basis functions and the responses again, in double precision. Collective.

    Args:
        bases: The bases.
        factors: Whether the factors go back to double precision too, and not only the stored
            values.
        skip: The numbers of the patches to leave as they are.

    Returns:
        The new bases, or ``None`` if everything concerned was in double precision already.
    """
    solvers, changed = bases.solvers.in_double() if factors else None, []
    bases = replace(bases, solvers=solvers or bases.solvers)
    with collective(bases.window.comm):
        for space, *_ in bases.families:
            old, responses = space.basis.functions, space.basis.responses
            if space.patch.number in skip or not (solvers or is_single(old.values)):
                continue
            solver, data = bases.solver(space), old.data.astype(old.traces.dtype)
            new = Solutions.solved(data, solver.extend(data), space.patch.skin.positions)
            new = new.with_residuals(solver.residuals(new.values))
            for array, kept in zip(new.arrays, old.arrays, strict=True):
                # Functions from early versions of the file format have no boundary data to solve
                # for, and so keep their values.
                array[~data.any(axis=1)] = kept[~data.any(axis=1)]
            if responses:
                responses = respond(bases, space, responses.data, space.patch.load_rows(True)[0])
            changed.append(replace(space.basis, functions=new, responses=responses))
    return bases.with_bases(changed) if anywhere(bases.window.comm, changed) else None

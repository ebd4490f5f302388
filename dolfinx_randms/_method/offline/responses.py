"""The responses of a patch: its stored local solutions for orthonormal loads.

The offline stage stores responses to physical boundary data. The caches of the online stage add
more responses with the same functions.
"""

from dataclasses import replace

import numpy as np

from ..._backend import linalg
from ..._backend.parallel import collective
from ..._backend.types import Floats, Indices
from ..._layout import twins
from ..constants import LINEAR_CACHE_ERROR, MAX_RESPONSES
from .bases import Bases, LocalSpace
from .sampling import left_singular
from .solutions import Solutions, row_norms, units_of


def respond(bases: Bases, space: LocalSpace, loads: np.ndarray, rows: np.ndarray) -> Solutions:
    """Solve on a patch for loads in the unknowns ``rows``.

    ``loads`` has the shape (count, rows). Like all stored loads, they have been divided by the
    matrix's diagonal, so they do not depend on the units of the matrix.
    """
    diagonal = bases.window.diagonal[space.patch.unknowns[rows]] / space.scale
    solver, given = bases.solver(space), loads * diagonal
    values = solver.solve(given, rows)
    found = Solutions.solved(loads, values, space.patch.skin.positions)
    return found.with_residuals(solver.residuals(values, given, rows))


def remember(
    bases: Bases, space: LocalSpace, old: Solutions, rest: Floats, rows: Indices, extra_rows: int
) -> Solutions:
    """Return the responses ``old``, followed by responses to the remainders of some loads.

    The new loads are orthonormal directions of the remainders, with the largest direction first.

    Args:
        bases: The bases.
        space: The patch's local space.
        old: The patch's responses so far.
        rest: The remainders of loads of unit norm after projection on the loads of ``old``, with
            shape (count, rows).
        rows: The positions of the loaded rows among the patch's unknowns.
        extra_rows: The number of further responses to reserve storage for.
    """
    known, (directions, sizes) = old.data, left_singular(rest.T)
    directions = directions[:, sizes > LINEAR_CACHE_ERROR / 10][:, : len(rows) - len(known)].astype(
        known.dtype
    )
    # Orthogonalise twice. A remainder near the size of rounding lies largely in the span of the
    # known loads, and one pass would not remove that part.
    for _ in range(2):
        directions = np.linalg.qr(directions - known.T @ (known @ directions.conj()).conj())[0]
    directions = directions.T
    return (
        old.extended(respond(bases, space, directions, rows), extra_rows)
        if len(directions)
        else old
    )


def completed(bases: Bases, space: LocalSpace, old: Solutions, rows: Indices) -> Solutions:
    """Return the responses ``old``, followed by enough others to span all loads in ``rows``."""
    others = np.linalg.qr(old.data.T, "complete")[0].T[len(old) :]
    return old.extended(respond(bases, space, others, rows)) if len(others) else old


def no_responses(space: LocalSpace, count: int, dtype: np.dtype) -> Solutions:
    """Return an empty set of responses, in the precision of the patch's basis.

    Its loads have ``count`` entries of the type ``dtype``.
    """
    values, traces, noise = (array[:0].copy() for array in space.basis.functions.arrays[1:])
    return Solutions(np.empty((0, count), dtype), values, traces, noise)


def store_responses(
    bases: Bases, b: Floats, seed: list[int], complete: bool = False, allowed: float = 0
) -> Bases:
    """Add responses until the patches can reproduce the boundary data in ``b``. Collective.

    Args:
        bases: The bases.
        b: The right-hand sides, with shape (count, owned dofs).
        seed: The seed for the random mixtures with which twins pool their loads.
        complete: If true, only the patches with at most ``MAX_RESPONSES`` inlets add responses, and
            they add enough for any boundary data. If false, all patches add responses unless they
            have reached their limit.
        allowed: A patch adds no responses if its present ones leave at most this fraction of each
            load.
    """
    window, spaces = bases.window, missing_responses(bases, complete)
    view, loads, changed = window.halo.gather(b), {}, []
    for patch in (space.patch for space in spaces):
        dofs = patch.unknowns[patch.load_rows(True)[0]]
        part = linalg.take(view, dofs) / window.diagonal[dofs]
        loads[patch.number] = part / units_of(part)
    loads = twins.pool(window, bases.equivalence, loads, 2 * len(b), seed)
    with collective(window.comm):
        for space in {space.basis.family: space for space in spaces}.values():
            rows, rest = space.patch.load_rows(True)[0], loads[space.patch.number]
            old = space.basis.responses or no_responses(space, len(rows), window.dtype)
            rest = rest - rest @ old.data.conj().T @ old.data
            if allowed and row_norms(rest).max() <= allowed:
                continue
            new = remember(bases, space, old, rest, rows, MAX_RESPONSES // 2)
            new = completed(bases, space, new, rows) if complete else new
            if len(new) > len(old):
                changed.append(replace(space.basis, responses=new))
    return bases.with_bases(changed)


def missing_responses(bases: Bases, complete: bool) -> list[LocalSpace]:
    """Return the local spaces to which :func:`store_responses` may add responses."""
    frames = bases.window.system.frames
    max_responses = MAX_RESPONSES // 2 * (1 if frames is None else len(frames))

    def limit(inlets: int) -> int:
        return inlets * (inlets <= MAX_RESPONSES) if complete else min(inlets, max_responses)

    spaces = bases.spaces.values()
    return [s for s in spaces if len(s.basis.responses or ()) < limit(len(s.patch.inlet_rows))]

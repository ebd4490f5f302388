"""The one store of local solutions: orthonormal loads with a patch's responses to them.

The offline stage fills it for boundary data. The caches of the online stage add to it.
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
    """Solve for loads in some rows. Stored loads are divided by the diagonal, and have no units."""
    diagonal = bases.window.diagonal[space.patch.unknowns[rows]] / space.scale
    solver, given = bases.solver(space), loads * diagonal
    values = solver.solve(given, rows)
    found = Solutions.solved(loads, values, space.patch.skin.positions)
    return found.with_residuals(solver.residuals(values, given, rows))


def remember(
    bases: Bases, space: LocalSpace, old: Solutions, rest: Floats, rows: Indices, extra_rows: int
) -> Solutions:
    """Solve for what some responses leave of some loads, and add that, the largest part first.

    Args:
        bases: The bases.
        space: The patch.
        old: Its responses so far.
        rest: What they leave of loads of unit size, (count, rows).
        rows: The unknowns that they are for.
        extra_rows: For how many more responses to leave room.
    """
    known, (directions, sizes) = old.data, left_singular(rest.T)
    directions = directions[:, sizes > LINEAR_CACHE_ERROR / 10][:, : len(rows) - len(known)].astype(
        known.dtype
    )
    # A remainder near rounding lies largely among the known loads, and one pass would leave it so.
    for _ in range(2):
        directions = np.linalg.qr(directions - known.T @ (known @ directions.conj()).conj())[0]
    directions = directions.T
    return (
        old.extended(respond(bases, space, directions, rows), extra_rows)
        if len(directions)
        else old
    )


def completed(bases: Bases, space: LocalSpace, old: Solutions, rows: Indices) -> Solutions:
    """Some responses, and after them enough others to answer any load in their rows."""
    others = np.linalg.qr(old.data.T, "complete")[0].T[len(old) :]
    return old.extended(respond(bases, space, others, rows)) if len(others) else old


def no_responses(space: LocalSpace, count: int, dtype: np.dtype) -> Solutions:
    """An empty store for loads of some type in so many rows, in the precision of the basis."""
    values, traces, noise = (array[:0].copy() for array in space.basis.functions.arrays[1:])
    return Solutions(np.empty((0, count), dtype), values, traces, noise)


def store_responses(
    bases: Bases, b: Floats, seed: list[int], complete: bool = False, allowed: float = 0
) -> Bases:
    """Add to the responses to boundary data until they answer some right-hand sides. Collective.

    Args:
        bases: The bases.
        b: The right-hand sides.
        seed: Selects how twins pool their loads.
        complete: Whether this is for the patches with few inlets alone, which then go on until they
            answer any boundary data. Otherwise it is for all patches that have room.
        allowed: A patch adds none if its responses leave no more than this fraction of the loads.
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
    """The patches that :func:`store_responses` would add to."""
    frames = bases.window.system.frames
    room = MAX_RESPONSES // 2 * (1 if frames is None else len(frames))

    def most(inlets: int) -> int:
        return inlets * (inlets <= MAX_RESPONSES) if complete else min(inlets, room)

    spaces = bases.spaces.values()
    return [s for s in spaces if len(s.basis.responses or ()) < most(len(s.patch.inlet_rows))]

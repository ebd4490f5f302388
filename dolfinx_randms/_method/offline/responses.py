"""The one store of local solutions: orthonormal loads with a patch's responses to them.

The offline stage fills it for boundary data. The caches of the online stage add to it.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backend.parallel import collective
from ..._backend.types import Floats, Indices
from ..._layout import twins
from ..constants import COMPLETE, LINEAR
from .bases import Bases, LocalSpace
from .sampling import left_singular
from .solutions import Solutions, units_of


def respond(bases: Bases, space: LocalSpace, loads: np.ndarray, rows: np.ndarray) -> Solutions:
    """Solve for loads in some rows. Stored loads are divided by the diagonal, and have no units."""
    diagonal = bases.window.diagonal[space.patch.unknowns[rows]] / space.scale
    solver, given = bases.solver(space), loads * diagonal
    values = solver.solve(given, rows)
    found = Solutions.solved(loads, values, space.patch.skin.positions)
    return found.with_residuals(solver.residuals(values, given, rows))


def remember(
    bases: Bases, space: LocalSpace, old: Solutions, rest: Floats, rows: Indices, spare: int
) -> Solutions:
    """Solve for what some responses leave of some loads, and add that, the largest part first.

    Args:
        bases: The bases.
        space: The patch.
        old: Its responses so far.
        rest: What they leave of loads of unit size, (count, rows).
        rows: The unknowns that they are for.
        spare: For how many more responses to leave room. If it is negative, add all there are.
    """
    known, (directions, sizes) = old.data, left_singular(rest.T)
    directions = directions[:, sizes > LINEAR / 10].astype(known.dtype)
    directions -= known.T @ (known @ directions.conj()).conj()
    mode: Any = "complete" if spare < 0 else "reduced"
    directions = np.linalg.qr(directions, mode)[0].T[: len(rows) - len(known)]
    if not len(directions):
        return old
    return old.extended(respond(bases, space, directions, rows), max(spare, 0))


def no_responses(space: LocalSpace, count: int, dtype: np.dtype) -> Solutions:
    """An empty store for loads of some type in so many rows, in the precision of the basis."""
    values, traces, noise = (array[:0].copy() for array in space.basis.functions.arrays[1:])
    return Solutions(np.empty((0, count), dtype), values, traces, noise)


def store_responses(bases: Bases, patches: Iterable[int], b: Floats, seed: list[int]) -> Bases:
    """Add to some patches' responses until they answer some right-hand sides. Collective.

    Those that the data needs most come first. A patch with few inlets then gets one for each.
    """
    window, spaces = bases.window, [bases.spaces[patch] for patch in patches]
    view, loads, changed = window.halo.gather(b), {}, []
    for patch in (space.patch for space in spaces):
        dofs = patch.unknowns[patch.load_rows(True)[0]]
        part = view.take(dofs, axis=1) / window.diagonal[dofs]
        loads[patch.number] = part / units_of(part)
    loads = twins.pool(window, bases.likeness, loads, 2 * len(b), seed)
    with collective(window.comm):
        for space in {space.basis.family: space for space in spaces}.values():
            rows = space.patch.load_rows(True)[0]
            old = space.basis.responses or no_responses(space, len(rows), window.dtype)
            spare = -1 if len(rows) <= COMPLETE else COMPLETE // 2
            rest = loads[space.patch.number]
            rest = rest - rest @ old.data.conj().T @ old.data
            if new := remember(bases, space, old, rest, rows, spare):
                changed.append(replace(space.basis, responses=new))
    return bases.with_bases(changed)


def with_few_inlets(bases: Bases) -> list[int]:
    """The patches that store all their responses at once, and have yet to."""
    lacking = (space.patch for space in bases.spaces.values() if not space.basis.responses)
    return [patch.number for patch in lacking if 0 < len(patch.inlet_rows) <= COMPLETE]


def with_many_inlets(bases: Bases) -> list[int]:
    """The patches that store only the responses that the rounds ask for, and have room for more."""
    return [
        patch
        for patch, space in bases.spaces.items()
        if len(space.patch.inlet_rows) > COMPLETE
        and len(space.basis.responses or ()) < COMPLETE / 2
    ]

"""The responses of patches to boundary data, stored offline so that queries need not solve."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backend.parallel import collective
from ..._backend.types import Floats
from ..._layout import twins
from ..constants import COMPLETE, LINEAR
from .bases import Bases, LocalSpace
from .sampling import left_singular
from .solutions import Solutions, is_single, row_norms


def respond(bases: Bases, space: LocalSpace, loads: np.ndarray, rows: np.ndarray) -> Solutions:
    """Solve for loads in some rows. Stored loads are divided by the diagonal, and have no units."""
    diagonal = bases.window.diagonal[space.patch.unknowns[rows]] / space.scale
    solver, given = bases.solver(space), loads * diagonal
    values = solver.solve(given, rows)
    found = Solutions.solved(loads, values, space.patch.skin.positions)
    return found.with_residuals(solver.residuals(values, given, rows))


def store_responses(bases: Bases, patches: Iterable[int], b: Floats, seed: list[int]) -> Bases:
    """Add to some patches' responses until they answer some right-hand sides. Collective.

    Those that the data needs most come first. A patch with few inlets then gets one for each.
    """
    window, spaces = bases.window, [bases.spaces[patch] for patch in patches]
    view, loads, changed = window.halo.gather(b), {}, []
    for patch in (space.patch for space in spaces):
        dofs = patch.unknowns[patch.load_rows(True)[0]]
        part = view.take(dofs, axis=1) / window.diagonal[dofs]
        loads[patch.number] = part / np.maximum(row_norms(part), 1e-300)[:, None]
    loads = twins.pool(window, bases.likeness, loads, 2 * len(b), seed)
    with collective(window.comm):
        for space in {space.basis.family: space for space in spaces}.values():
            rows, old = space.patch.load_rows(True)[0], space.basis.responses
            rest = loads[space.patch.number]
            known = old.data if old else rest[:0]
            directions, sizes = left_singular((rest - rest @ known.conj().T @ known).T)
            directions = directions[:, sizes > LINEAR / 10]
            for _ in range(2):
                directions = directions - known.T @ (known.conj() @ directions)
            mode: Any = "complete" if len(rows) <= COMPLETE else "reduced"
            if len(directions := np.linalg.qr(directions, mode)[0].T[: len(rows) - len(known)]):
                more = respond(bases, space, directions, rows)
                more = more.in_single() if is_single(space.basis.functions.values) else more
                more = old.extended(more, spare=len(old)) if old else more
                changed.append(replace(space.basis, responses=more))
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

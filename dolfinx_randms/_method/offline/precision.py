"""Bringing bases back to double precision, when later data cannot spare the digits."""

from dataclasses import replace

import numpy as np

from ..._backend.parallel import anywhere, collective
from .bases import Bases
from .solutions import Solutions, is_single, row_norms


def in_double(bases: Bases) -> Bases | None:
    """The functions extended again from their data, or ``None`` if none is single. Collective."""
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
            changed.append(replace(space.basis, functions=functions))
    return bases.with_bases(changed) if anywhere(bases.window.comm, changed) else None

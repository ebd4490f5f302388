"""The random functionals that measure errors, and their adjoint solutions on each patch.

For a random ``w`` with independent signs, the mean of ``(w . e)^2`` is the squared norm of ``e``.
The flux has such functionals too. ``accuracy/estimate.py`` tells how they are used.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._backend import hashing, native
from ..._backend.types import Floats, Indices
from ..._layout.window import Window
from ..settings import Settings
from .local import LocalSolver, Patch
from .solutions import row_norms

PROBES = 16  # of each kind


def num_probes(settings: Settings) -> int:
    """How many functionals there are: those for values, then those for the flux if it counts."""
    return PROBES * int(np.isfinite(settings.tolerances).sum())


def mean_squares(sketches: Floats) -> Floats:
    """Turn the functionals' values, (..., probes), into squared norms of values and flux."""
    values, fluxes = np.split(sketches**2, [PROBES], axis=-1)
    return np.stack([values.sum(axis=-1), fluxes.sum(axis=-1)], axis=-1) / PROBES


class Probes:
    """The functionals on some patches' buffered dofs. They do not depend on the partition."""

    def __init__(self, window: Window, settings: Settings, patches: Iterable[int]) -> None:
        """Assemble those of the flux. Collective."""
        self._window, self._offset = window, hashing.seeded(np.zeros(1, np.uint64), settings.seed)
        self._flux: Floats = np.empty((window.size, 0))
        if window.system.flux and num_probes(settings) > PROBES:
            needed = np.zeros(window.size, dtype=bool)
            for sets in map(window.patch_dofs.__getitem__, patches):
                needed[sets.buffered] = needed[sets.dofs] = True
            needed = window.halo.reduce(needed, np.logical_or)
            owned = window.system.flux.probes(PROBES, settings.seed, needed)
            self._flux = np.ascontiguousarray(window.halo.gather(owned.T).T)

    def on(self, dofs: Indices) -> Floats:
        """Their entries at some dofs of the window, (probes, dofs)."""
        window = self._window
        keys = hashing.position_keys(window.points.take(dofs, axis=1), *window.box)
        keys = keys + window.components(dofs).astype(np.uint64) + self._offset
        entries = np.empty((len(dofs), PROBES + self._flux.shape[1]))
        fluxes = self._flux, self._flux.shape[1], np.ascontiguousarray(dofs, dtype=np.int32)
        native.call("signs_and_rows", keys, len(keys), PROBES, *fluxes, entries)
        return entries.T


@dataclass(frozen=True, eq=False)
class Duals:
    """What one patch knows of the functionals.

    Attributes:
        skin: Their adjoint solutions on the buffered patch, on the skin, (probes, skin dofs).
        own: What they see of each basis function at the patch's own dofs, (probes, functions).
        shared: Their entries at the shared dofs, (probes, shared dofs).
        roughness: The squared norm of the flux of white noise whose own norm is one.
    """

    skin: Floats
    own: Floats
    shared: Floats
    roughness: float


def solve_duals(
    patch: Patch, solver: LocalSolver, scale: float, functions: np.ndarray, probes: Probes
) -> Duals:
    """Solve the adjoint equations on a patch whose matrix is ``scale`` times the solver's."""
    loads = probes.on(patch.unknowns)
    skin = solver.solve(loads, None, patch.skin.positions, transpose=True) / scale
    inside = (patch.restriction < len(patch.unknowns)).all()
    entries = loads.T.take(patch.restriction, axis=0).T if inside else probes.on(patch.dofs)
    own = entries[:, : patch.num_own] @ functions[:, : patch.num_own].T
    roughness = np.sum(row_norms(entries[PROBES:]) ** 2) / PROBES / max(len(patch.dofs), 1)
    return Duals(skin, own, entries[:, patch.num_own :].copy(), float(roughness))

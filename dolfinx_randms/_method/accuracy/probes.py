"""The random functionals that measure errors.

For a vector ``w`` of independent random signs, the mean of ``|w . e|^2`` is the squared norm of
``e``. The flux has such functionals too. They do not depend on the partition.
"""

from functools import cached_property

import numpy as np

from ..._backend import hashing
from ..._backend.parallel import norms, reduce_array, reduce_number
from ..._backend.types import Floats, Indices, Mask
from ..._layout.system import System
from ..._layout.window import Window
from ..constants import PROBES
from ..offline.solutions import row_norms
from ..settings import Settings


def root_mean_squares(sketches: Floats) -> Floats:
    """Turn the functionals' values, (..., probes), into the norms of values and flux, (..., 2)."""
    values, fluxes = np.split(np.abs(sketches) ** 2, [PROBES], axis=-1)
    return np.sqrt(np.stack([values.sum(axis=-1), fluxes.sum(axis=-1)], axis=-1) / PROBES)


def solution_norms(system: System, settings: Settings, x: Floats, quick: bool = True) -> Floats:
    """The norms of the values and of the flux of owned vectors, (count, 2). Collective."""
    x = system.project(x)
    fluxes = system.flux.norms(x, quick) if system.flux and settings.kinds > 1 else np.zeros(len(x))
    return np.column_stack([norms(system.V.mesh.comm, x), fluxes])


def random_signs(window: Window, dofs: Indices, seed: int, count: int) -> np.ndarray:
    """Up to 64 vectors of signs at some dofs of the window, zero at fixed ones, (count, dofs)."""
    keys = hashing.position_keys(window.points.take(dofs, axis=1), *window.box)
    keys = hashing.seeded(keys + window.components(dofs).astype(np.uint64), seed)
    return hashing.signs(keys, count) * ~window.fixed[dofs]


class Probes:
    """The functionals of one matrix. All is collective, unless it says otherwise."""

    def __init__(self, window: Window, settings: Settings) -> None:
        self._window, self._settings = window, settings

    def _assemble(self, dofs: Indices | None = None) -> Floats:
        """Those of the flux at some owned dofs or at all, (dofs, probes)."""
        system = self._window.system
        assert system.flux
        table = system.flux.probes(PROBES, self._settings.seed, dofs, self._window.dtype)
        table[system.fixed if dofs is None else system.fixed[dofs]] = 0
        return table

    @cached_property
    def _flux(self) -> Floats:
        return self._assemble()

    def release(self) -> None:
        """Free those of the flux, until they are needed again. Not collective."""
        vars(self).pop("_flux", None)

    def moved_to(self, window: Window, changed: Mask) -> "Probes":
        """Those for a matrix that differs in some rows of the window. This one is used up."""
        result = Probes(window, self._settings)
        if "_flux" in vars(self):
            new = result._assemble(rows := np.flatnonzero(changed[window.halo.owned]))
            result._flux = vars(self).pop("_flux")
            result._flux[rows] = new
        return result

    def block(self, kind: int) -> np.ndarray:
        """Those of the values (0) or the flux (1), (probes, owned dofs), in the leanest type."""
        window = self._window
        if kind:
            return self._flux.T
        return random_signs(window, window.owned, self._settings.seed, PROBES)

    def at(self, wanted: list[Indices]) -> list[Floats]:
        """All of them at each list of dofs of the window, (probes, dofs)."""
        window, seed = self._window, self._settings.seed
        parts = [[random_signs(window, dofs, seed, PROBES)] for dofs in wanted]
        if self._settings.kinds > 1:
            view = window.halo.gather(self._flux.T).T
            for part, dofs in zip(parts, wanted, strict=True):
                part.append(view[dofs].T)
        return [np.vstack(part, dtype=window.dtype) for part in parts]

    def roughness(self, wanted: list[Indices]) -> list[float]:
        """The squared norm of the flux of white noise of unit norm, on each list of dofs."""
        if self._settings.kinds < 2:
            return [0.0] * len(wanted)
        squares = self._window.halo.gather(row_norms(self._flux) ** 2) / PROBES
        return [float(squares.take(dofs).sum()) / max(len(dofs), 1) for dofs in wanted]

    @cached_property
    def white(self) -> Floats:
        """The norms of the values and of the flux of white noise of unit norm."""
        squares = self.roughness([self._window.owned])[0] * len(self._window.owned)
        squares = reduce_number(self._window.comm, squares)
        return np.sqrt([1, squares / self._window.system.A.getSize()[0]])

    def sizes(self, x: Floats) -> Floats:
        """The norms of solutions, as :func:`solution_norms`."""
        return solution_norms(self._window.system, self._settings, x)

    def norms(self, errors: Floats) -> Floats:
        """The norms of owned vectors, (count, 2): exact for values, sketched for the flux."""
        comm, fluxes = self._window.comm, np.zeros(len(errors))
        if self._settings.kinds > 1 and len(errors):
            fluxes = root_mean_squares(reduce_array(comm, errors @ self._flux))[:, 0]
        return np.column_stack([norms(comm, errors), fluxes])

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
from ..constants import NEARLY_ZERO, NUM_PROBES
from ..offline.solutions import row_norms
from ..settings import DEFAULT_TOL, Settings


def root_mean_squares(sketches: Floats) -> Floats:
    """Turn the functionals' values, (..., probes), into the norms of each kind, (..., kinds)."""
    firsts = range(0, max(sketches.shape[-1], 2 * NUM_PROBES), NUM_PROBES)
    squares = np.abs(sketches) ** 2
    return np.sqrt(
        np.stack([squares[..., i : i + NUM_PROBES].sum(-1) for i in firsts], -1) / NUM_PROBES
    )


def _field_norms(system: System, settings: Settings, x: Floats) -> Floats:
    parts = (x[:, system.fields == field] for field in range(settings.fields))
    return np.column_stack([norms(system.V.mesh.comm, part) for part in parts])


def solution_norms(system: System, settings: Settings, x: Floats, quick: bool = True) -> Floats:
    """The norm of each kind for some owned vectors, (count, kinds). Collective."""
    x = system.project(x)
    if settings.fields > 1:
        return _field_norms(system, settings, x)
    fluxes = system.flux.norms(x, quick) if system.flux and settings.kinds > 1 else np.zeros(len(x))
    return np.column_stack([norms(system.V.mesh.comm, x), fluxes])


def solution_sizes(system: System, settings: Settings, x: Floats, lenient: bool = False) -> Floats:
    """What the errors of some solutions are relative to, which is nearly always their norms.

    Collective. A field that counts as zero must only be known to be that small. ``lenient`` asks no
    more of a field that is a little larger.
    """
    sizes = solution_norms(system, settings, x)
    if system.links is None:
        return sizes
    zero = NEARLY_ZERO * sizes @ system.links().T
    substitutes = zero / (settings.tol or DEFAULT_TOL)
    return np.where(sizes <= (substitutes if lenient else zero), substitutes, sizes)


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
        table = system.flux.probes(NUM_PROBES, self._settings.seed, dofs, self._window.dtype)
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

    def _of_field(self, field: int, dofs: Indices) -> np.ndarray:
        window = self._window
        signs = random_signs(window, dofs, self._settings.seed, NUM_PROBES)
        return signs if window.fields is None else signs * (window.fields[dofs] == field)

    def block(self, kind: int) -> np.ndarray:
        """Those of one kind, (probes, owned dofs), in the leanest type."""
        if kind < self._settings.fields:
            return self._of_field(kind, self._window.owned)
        return self._flux.T

    def at(self, wanted: list[Indices]) -> list[Floats]:
        """All of them at each list of dofs of the window, (probes, dofs)."""
        window, fields = self._window, range(self._settings.fields)
        parts = [[self._of_field(field, dofs) for field in fields] for dofs in wanted]
        if self._settings.checks_flux:
            view = window.halo.gather(self._flux.T).T
            for part, dofs in zip(parts, wanted, strict=True):
                part.append(view[dofs].T)
        return [np.vstack(part, dtype=window.dtype) for part in parts]

    def roughness(self, wanted: list[Indices]) -> list[float]:
        """The squared norm of the flux of white noise of unit norm, on each list of dofs.

        With several fields it is one, which is the most that any of them can have.
        """
        if not self._settings.checks_flux:
            return [float(self._settings.fields > 1)] * len(wanted)
        squares = self._window.halo.gather(row_norms(self._flux) ** 2) / NUM_PROBES
        return [float(squares.take(dofs).sum()) / max(len(dofs), 1) for dofs in wanted]

    @cached_property
    def white(self) -> Floats:
        """The norms of each kind for white noise of unit norm."""
        if self._settings.fields > 1:
            return np.ones(self._settings.fields)
        squares = self.roughness([self._window.owned])[0] * len(self._window.owned)
        squares = reduce_number(self._window.comm, squares)
        return np.sqrt([1, squares / self._window.system.A.getSize()[0]])

    def sizes(self, x: Floats) -> Floats:
        """The norms of solutions, as the rounds need them."""
        return solution_sizes(self._window.system, self._settings, x, lenient=True)

    def norms(self, errors: Floats) -> Floats:
        """The norms of owned vectors, (count, kinds): exact for values, sketched for the flux."""
        if self._settings.fields > 1:
            return _field_norms(self._window.system, self._settings, errors)
        comm, fluxes = self._window.comm, np.zeros(len(errors))
        if self._settings.kinds > 1 and len(errors):
            fluxes = root_mean_squares(reduce_array(comm, errors @ self._flux))[:, 0]
        return np.column_stack([norms(comm, errors), fluxes])

"""The probes: random functionals that measure errors.

For a vector ``w`` of independent random signs, the mean of ``|w . e|^2`` is the squared norm of
``e``. Similar functionals measure the norm of the flux. No functional depends on how the mesh is
partitioned.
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
    """Turn the probes' values, of shape (..., probes), into estimated norms, (..., kinds)."""
    firsts = range(0, max(sketches.shape[-1], 2 * NUM_PROBES), NUM_PROBES)
    squares = np.abs(sketches) ** 2
    return np.sqrt(
        np.stack([squares[..., i : i + NUM_PROBES].sum(-1) for i in firsts], -1) / NUM_PROBES
    )


def _field_norms(system: System, settings: Settings, x: Floats) -> Floats:
    parts = (x[:, system.fields == field] for field in range(settings.fields))
    return np.column_stack([norms(system.V.mesh.comm, part) for part in parts])


def solution_norms(system: System, settings: Settings, x: Floats, quick: bool = True) -> Floats:
    """Return the norm of each kind for a block of owned vectors, as (count, kinds). Collective.

    With ``quick``, the norm of the flux is cheaper to compute, but may be too low.
    """
    x = system.project(x)
    if settings.fields > 1:
        return _field_norms(system, settings, x)
    fluxes = system.flux.norms(x, quick) if system.flux and settings.kinds > 1 else np.zeros(len(x))
    return np.column_stack([norms(system.V.mesh.comm, x), fluxes])


def solution_sizes(system: System, settings: Settings, x: Floats, lenient: bool = False) -> Floats:
    """Return the sizes that the solutions' errors are relative to, as (count, kinds). Collective.

    A size is nearly always the solution's norm. The exception is a field that counts as zero (see
    ``NEARLY_ZERO``). It gets a substitute size, with which the tolerance asks only that its error
    be below the threshold for zero. With ``lenient``, every field that is smaller than its
    substitute size gets that size.
    """
    sizes = solution_norms(system, settings, x)
    if system.links is None:
        return sizes
    zero = NEARLY_ZERO * sizes @ system.links().T
    substitutes = zero / (settings.tol or DEFAULT_TOL)
    return np.where(sizes <= (substitutes if lenient else zero), substitutes, sizes)


def _keys(window: Window, dofs: Indices, seed: int) -> Indices:
    keys = hashing.position_keys(window.points.take(dofs, axis=1), *window.box)
    return hashing.seeded(keys + window.components(dofs).astype(np.uint64), seed)


def random_signs(window: Window, dofs: Indices, seed: int, count: int) -> np.ndarray:
    """Return up to 64 vectors of random signs at some dofs of the window, as (count, dofs).

    The entries at Dirichlet dofs are zero.
    """
    return hashing.signs(_keys(window, dofs, seed), count) * ~window.fixed[dofs]


def random_errors(window: Window, seed: int, count: int) -> Floats:
    """Return vectors that contain some of every error that a cycle may hide, (count, owned dofs).

    Random signs would not do, because they often cancel exactly. A hidden error may be the mean
    over some equal nodes, and the sum of 200 signs is zero once in 18 times.
    """
    return hashing.uniform(_keys(window, window.owned, seed), count) * ~window.fixed[window.owned]


class Probes:
    """The random functionals for one matrix. Methods are collective unless they say otherwise."""

    def __init__(self, window: Window, settings: Settings) -> None:
        self._window, self._settings = window, settings

    def _assemble(self, dofs: Indices | None = None) -> Floats:
        """Assemble the flux's probes at the given owned dofs, or at all, as (dofs, probes)."""
        system = self._window.system
        assert system.flux
        table = system.flux.probes(NUM_PROBES, self._settings.seed, dofs, self._window.dtype)
        table[system.fixed if dofs is None else system.fixed[dofs]] = 0
        return table

    @cached_property
    def _flux(self) -> Floats:
        return self._assemble()

    def release(self) -> None:
        """Free the flux's probes. They are assembled again when needed. Not collective."""
        vars(self).pop("_flux", None)

    def moved_to(self, window: Window, changed: Mask) -> "Probes":
        """Return the probes for a matrix that differs in the ``changed`` rows of the window.

        The new object takes over this object's array of the flux's probes.
        """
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
        """Return the probes of one kind, as (probes, owned dofs), in the smallest data type."""
        if kind < self._settings.fields:
            return self._of_field(kind, self._window.owned)
        return self._flux.T

    def at(self, wanted: list[Indices]) -> list[Floats]:
        """Return the probes of all kinds at each list of the window's dofs, as (probes, dofs)."""
        window, fields = self._window, range(self._settings.fields)
        parts = [[self._of_field(field, dofs) for field in fields] for dofs in wanted]
        if self._settings.checks_flux:
            view = window.halo.gather(self._flux.T).T
            for part, dofs in zip(parts, wanted, strict=True):
                part.append(view[dofs].T)
        return [np.vstack(part, dtype=window.dtype) for part in parts]

    def roughness(self, wanted: list[Indices]) -> list[float]:
        """Return the squared norm of the flux of unit white noise, for each list of dofs.

        With several fields, the other kinds are fields and not a flux. The result is then one,
        which is the largest squared norm that any field of such noise can have.
        """
        if not self._settings.checks_flux:
            return [float(self._settings.fields > 1)] * len(wanted)
        squares = self._window.halo.gather(row_norms(self._flux) ** 2) / NUM_PROBES
        return [float(squares.take(dofs).sum()) / max(len(dofs), 1) for dofs in wanted]

    @cached_property
    def white(self) -> Floats:
        """The norm of each kind for white noise of unit norm on the whole mesh."""
        if self._settings.fields > 1:
            return np.ones(self._settings.fields)
        squares = self.roughness([self._window.owned])[0] * len(self._window.owned)
        squares = reduce_number(self._window.comm, squares)
        return np.sqrt([1, squares / self._window.system.A.getSize()[0]])

    def sizes(self, x: Floats) -> Floats:
        """Return the sizes that the rounds measure errors against. See :func:`solution_sizes`."""
        return solution_sizes(self._window.system, self._settings, x, lenient=True)

    def norms(self, errors: Floats) -> Floats:
        """Return the norms of owned vectors, with shape (count, kinds).

        The norms of the values are exact. The norms of the flux are estimated with the probes.
        """
        if self._settings.fields > 1:
            return _field_norms(self._window.system, self._settings, errors)
        comm, fluxes = self._window.comm, np.zeros(len(errors))
        if self._settings.kinds > 1 and len(errors):
            fluxes = root_mean_squares(reduce_array(comm, errors @ self._flux))[:, 0]
        return np.column_stack([norms(comm, errors), fluxes])

"""The expansion, which turns coefficients of functions on the patches into global vectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._backend.products import Blocks, Scatter
from ..._backend.types import Floats
from ..._layout.local import Patch
from ..coupling.interface import Interface
from ..offline.solutions import Solutions


class Functions:
    """The stored solutions of a rank's patches, numbered so that each has one coefficient.

    The patches are listed in the same order as in the :class:`Expansion`.

    Attributes:
        values: The map from the coefficients to the values on each patch.
        noise: The squared rounding errors of each coefficient's function, as in
            ``Solutions.noise``, with shape (coefficients, 2).
        places: For each coefficient, the index of its patch in the list of patches.
    """

    def __init__(self, parts: Sequence[Solutions], ranges: Sequence[slice], size: int) -> None:
        """Take each patch's solutions, and its reserved range among the ``size`` coefficients."""
        self._ranges = ranges
        blocks = ((part.values, r.start, 0) for part, r in zip(parts, ranges, strict=True))
        self.values = Blocks(blocks, (size, 0))
        self.noise, self.places = np.zeros((size, 2)), np.zeros(size, dtype=np.intp)
        for place, (part, taken) in enumerate(zip(parts, ranges, strict=True)):
            self.noise[taken][: len(part)], self.places[taken] = part.noise, place

    def replace(self, place: int, part: Solutions) -> None:
        """Replace the solutions of the patch with the index ``place``."""
        self.noise[self._ranges[place]][: len(part)] = part.noise
        self.values.replace(place, part.values)


@dataclass(frozen=True, eq=False)
class Layer:
    """One term of a block of vectors on the patches: functions times coefficients.

    Attributes:
        values: The values of the functions on each patch. If ``stored`` is ``None``, these are the
            values of the vectors themselves.
        coefficients: The coefficients, with shape (count, functions). They have no columns if
            ``stored`` is ``None``.
        stored: The stored functions that are combined, if any.
    """

    values: Blocks
    coefficients: Floats
    stored: Functions | None = None

    @classmethod
    def of(cls, functions: Functions, coefficients: Floats) -> "Layer":
        """Make a layer of linear combinations of stored functions."""
        return cls(functions.values, coefficients, functions)

    @classmethod
    def solved(cls, parts: Sequence[Floats | None], count: int) -> "Layer":
        """Make a layer from the vectors' values on each patch, where ``None`` stands for zeros."""
        blocks = ((np.empty((0, 0)) if part is None else part, 0, 0) for part in parts)
        return cls(Blocks(blocks, (0, 0)), np.empty((count, 0)))

    def noise(self, gains: Floats) -> Floats:
        """Return each vector's squared errors from rounding, with shape (2, count, kinds).

        The first entry is for the rounding in the stored values, and the second for the rounding in
        their equations. ``gains`` holds the squared errors that unit noise of either sort causes on
        each patch, with shape (2, patches, kinds).
        """
        if not (stored := self.stored):
            return np.zeros((2, len(self.coefficients), gains.shape[-1]))
        return np.abs(self.coefficients) ** 2 * stored.noise.T[:, None] @ gains[:, stored.places]


class Expansion:
    """The map that sums layers on each patch, and averages the sums at shared dofs."""

    def __init__(self, interface: Interface, patches: Sequence[Patch]) -> None:
        """Take the patches in the order that all layers use. Twins should be listed together."""
        self._halo = interface.window.halo
        self._shares = {
            p.number: interface.shares_of(p.number, len(p.dofs) - p.num_own) for p in patches
        }
        self._scatter = Scatter(
            ((*patch.ascending, self._shares[patch.number]) for patch in patches),
            self._halo.size,
            interface.window.dtype,
        )

    def view_for(self, x: Floats) -> Floats:
        """Return an array in window numbering in which to sum the block ``x``.

        On one rank this is ``x`` itself, if ``x`` is contiguous. Otherwise it is a new array of
        zeros.
        """
        in_place = self._halo.comm.size == 1 and x.flags.c_contiguous
        return x if in_place else np.zeros((len(x), self._halo.size), x.dtype)

    def __call__(self, layers: Sequence[Layer], x: Floats) -> None:
        """Fill ``x``, of shape (count, owned dofs), except at its Dirichlet dofs. Collective."""
        terms = [(each.values, each.coefficients if each.stored else None) for each in layers]
        self._scatter(terms, view := self.view_for(x))
        if view is not x:
            x[:] = self._halo.reduce(view)

    def transposed(self, patch: Patch, values: Floats) -> Floats:
        """Apply the transposed average: weight the values at a patch's shared dofs, in place."""
        values[:, patch.num_own :] *= self._shares[patch.number]
        return values

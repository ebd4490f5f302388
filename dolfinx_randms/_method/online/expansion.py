"""From coefficients of functions on the patches to global vectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._backend.products import Blocks, Scatter
from ..._backend.types import Floats
from ..._layout.local import Patch
from ..coupling.interface import Interface
from ..offline.solutions import Solutions


class Functions:
    """Stored solutions on each patch, in the order of the expansion, with a coefficient each.

    Attributes:
        values: The map from the coefficients to the values on each patch.
        noise: The squared rounding errors of each coefficient's function, (coefficients, 2).
        places: The place in that order of each coefficient's patch.
    """

    def __init__(self, parts: Sequence[Solutions], ranges: Sequence[slice], size: int) -> None:
        """Take each patch's solutions, and the coefficients that are set aside for them."""
        self._ranges = ranges
        blocks = ((part.values, r.start, 0) for part, r in zip(parts, ranges, strict=True))
        self.values = Blocks(blocks, (size, 0))
        self.noise, self.places = np.zeros((size, 2)), np.zeros(size, dtype=np.intp)
        for place, (part, taken) in enumerate(zip(parts, ranges, strict=True)):
            self.noise[taken][: len(part)], self.places[taken] = part.noise, place

    def replace(self, place: int, part: Solutions) -> None:
        """Give one patch other solutions."""
        self.noise[self._ranges[place]][: len(part)] = part.noise
        self.values.replace(place, part.values)


@dataclass(frozen=True, eq=False)
class Layer:
    """One term of a block of vectors on the patches: functions times (count, coefficients).

    Without stored functions it holds the vectors themselves, and has no coefficients.
    """

    values: Blocks
    coefficients: Floats
    stored: Functions | None = None

    @classmethod
    def of(cls, functions: Functions, coefficients: Floats) -> "Layer":
        """Combinations of stored functions."""
        return cls(functions.values, coefficients, functions)

    @classmethod
    def solved(cls, parts: Sequence[Floats | None], count: int) -> "Layer":
        """The vectors themselves on each patch, or ``None`` where they are zero."""
        blocks = ((np.empty((0, 0)) if part is None else part, 0, 0) for part in parts)
        return cls(Blocks(blocks, (0, 0)), np.empty((count, 0)))

    def noise(self, gains: Floats) -> Floats:
        """Each vector's squared errors, (2, count, kinds), from noise in values and in equations.

        ``gains`` has the squared errors for unit noise in both on each patch, (2, patches, kinds).
        """
        if not (stored := self.stored):
            return np.zeros((2, len(self.coefficients), gains.shape[-1]))
        return np.abs(self.coefficients) ** 2 * stored.noise.T[:, None] @ gains[:, stored.places]


class Expansion:
    """Sums layers on each patch, and averages the sums at shared dofs."""

    def __init__(self, interface: Interface, patches: Sequence[Patch]) -> None:
        """Take the patches in the order that all layers keep. Twins should follow one another."""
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
        """Where to sum owned vectors on the window: in ``x`` if that will do, or else in zeros."""
        in_place = self._halo.comm.size == 1 and x.flags.c_contiguous
        return x if in_place else np.zeros((len(x), self._halo.size), x.dtype)

    def __call__(self, layers: Sequence[Layer], x: Floats) -> None:
        """Fill ``x``, (count, owned dofs), but for its fixed dofs. Collective."""
        terms = [(each.values, each.coefficients if each.stored else None) for each in layers]
        self._scatter(terms, view := self.view_for(x))
        if view is not x:
            x[:] = self._halo.reduce(view)

    def transposed(self, patch: Patch, values: Floats) -> Floats:
        """Turn vectors' values on a patch into its part in the transposed average, in place."""
        values[:, patch.num_own :] *= self._shares[patch.number]
        return values

"""From coefficients of functions on patches to one global vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._backend import native, products
from ..._backend.types import Floats, Indices
from ..coupling.interface import Interface
from ..offline.bases import LocalSpace
from ..offline.solutions import Stored

_TALL = 16  # as in the kernel


@dataclass(frozen=True, eq=False)
class Functions:
    """Functions on the patches, in the expansion's order of patches, for one coefficient each.

    Attributes:
        blocks: A row of ``products.describe`` for each block. Targets count from the patch's start.
        starts: Where each patch's blocks start among those.
        patches: The place in that order of each coefficient's patch.
        noise: The squared errors and defects of each coefficient's function, (2, coefficients).
        owner: What keeps the blocks alive.
    """

    blocks: Indices
    starts: Indices
    patches: Indices
    noise: Floats
    owner: object

    @classmethod
    def of(cls, parts: Sequence[Sequence[tuple[Stored, int, int, int]]], size: int) -> "Functions":
        """Take each patch's blocks as (functions, how many, first coefficient, first dof)."""
        blocks, patches, noise = [], np.zeros(size, dtype=np.intp), np.zeros((2, size))
        for place, patch_parts in enumerate(parts):
            for stored, count, source, target in patch_parts:
                blocks.append(products.describe(stored.values[:count], source, target))
                patches[source : source + count] = place
                noise[:, source : source + count] = stored.noise[:, :count]
        starts = np.cumsum([0, *map(len, parts)], dtype=np.int64)
        return cls(products.table(blocks), starts, patches, noise, parts)


@dataclass(frozen=True, eq=False)
class Layer:
    """One term of the solution on the patches: functions times (count, coefficients)."""

    functions: Functions
    coefficients: Floats

    def noise(self) -> Floats:
        """The squared rounding errors and defects of the first vector, (2, patches)."""
        functions, squares = self.functions, self.coefficients[0] ** 2
        count = len(functions.starts) - 1
        return np.array(
            [np.bincount(functions.patches, squares * n, count) for n in functions.noise]
        )


class Expansion:
    """Sums layers on each patch while it is in the cache, and averages the sums at shared dofs."""

    def __init__(self, interface: Interface, spaces: Sequence[LocalSpace]) -> None:
        """Take the spaces in the order that all layers keep. Twins should follow one another."""
        self._halo, self._shares, self._spaces = interface.window.halo, interface.shares, spaces
        targets, written, self._room = [], np.zeros(self._halo.size, dtype=bool), 0
        self._later = []
        for space in spaces:
            patch, shared = space.patch, space.patch.dofs[space.patch.num_own :]
            shares = self._shares[interface.links.slices[patch.number].stop - len(shared) :]
            self._later.append(written.take(shared))
            written[shared] = True
            arrays = map(native.address, (*patch.ascending, shares, self._later[-1]))
            targets.append((len(patch.dofs), patch.num_own, *arrays))
            self._room = max(self._room, len(patch.dofs) + 16, len(space.basis.traces))
        self._targets = products.table(targets)
        self._scratch = np.empty(2 * _TALL * self._room + 8)

    def __call__(self, layers: Sequence[Layer], x: Floats) -> None:
        """Fill ``x``, (count, owned dofs), but for its fixed dofs. Collective.

        The first layer has one block on every patch.
        """
        in_place = self._halo.comm.size == 1 and x.flags.c_contiguous
        view = x if in_place else np.zeros((len(x), self._halo.size))
        coefficients = [products.contiguous(layer.coefficients) for layer in layers]
        table = products.table(
            (*map(native.address, (layer.functions.blocks, layer.functions.starts, z)), z.shape[1])
            for layer, z in zip(layers, coefficients, strict=True)
        )
        work = (self._targets, len(self._targets), table, len(table), len(x))
        native.call("expand", *work, view, view.shape[1], self._scratch, self._room)
        if not in_place:
            x[:] = self._halo.reduce(view)

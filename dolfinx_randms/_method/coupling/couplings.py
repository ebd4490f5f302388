"""All that couples one set of bases."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from ..._backend.parallel import anywhere
from ..._backend.types import Indices
from ..offline.bases import Bases
from ..settings import Settings
from . import Coupling
from .blocks import find_affected
from .coarse import CoarseSpace
from .galerkin import Galerkin, GalerkinBlocks, project
from .inlets import Inlets, find_inlets
from .interface import Interface, Links
from .least_squares import LeastSquares, Misfit


def _edge_rows(bases: Bases) -> Indices:
    bulk = np.zeros(bases.window.size, dtype=bool)
    for space in bases.spaces.values():
        bulk[space.patch.unknowns] = True
    for space in bases.spaces.values():
        bulk[space.patch.inlets] = False
    return np.flatnonzero(~bulk)


class Couplings:
    """The interface conditions and their blocks, from which couplings of any size are cut.

    Every method is collective.

    Attributes:
        interface: The conditions.
        space: The coarse space of the whole bases.
        edge: The rows of the window that are inlets, or that no patch solves for.
        edge_fluxes: The flux rows among the conditions that belong to those.
        inlets: The inlets, if stored responses answer all loads in the edge rows.
        blocks: The Galerkin blocks, if ``with_galerkin`` or the settings call for them.
    """

    def __init__(
        self,
        bases: Bases,
        settings: Settings,
        old: "Couplings | None" = None,
        changed: Iterable[int] = (),
        with_galerkin: bool = False,
    ) -> None:
        """Take from ``old`` whatever the ``changed`` own patches leave as it was."""
        window, self._settings = bases.window, settings
        self._skins = skins = {p: space.patch.skin for p, space in bases.spaces.items()}
        with_galerkin |= bool(
            settings.tol or settings.coupling == "galerkin" or (old and old.blocks)
        )
        if old and anywhere(
            window.comm,
            any(not np.array_equal(skins[p].numbers, old._skins[p].numbers) for p in changed),
        ):
            old = None
        links = old.interface.links if old else Links(window, skins)
        self.interface: Interface = Interface(window, links, skins)
        traces = {patch: space.basis.traces for patch, space in bases.spaces.items()}
        self.space = CoarseSpace(window, links, traces)
        self.edge = _edge_rows(bases)
        self.edge_fluxes = np.flatnonzero(np.isin(links.flux_dofs, self.edge))
        self.inlets: Inlets | None = find_inlets(bases, links, self.edge_fluxes)
        if old and ((with_galerkin and not old.blocks) or bool(old.inlets) != bool(self.inlets)):
            old = None
        affected = find_affected(bases, links, changed if old else bases.spaces)
        self.blocks: GalerkinBlocks | None = None
        self._misfit: Misfit | None = None
        if with_galerkin:
            self.blocks = project(
                self.interface, self.space, self.inlets, affected, old.blocks if old else None
            )
        if settings.coupling != "galerkin":
            plain = settings.coupling == "paper"
            self._misfit = Misfit(
                self.interface,
                self.space,
                plain,
                self.inlets,
                affected,
                old._misfit if old else None,
            )

    @cached_property
    def whole(self) -> Galerkin:
        """The Galerkin coupling of the whole bases, which is the best that they can do."""
        assert self.blocks
        return Galerkin(self.interface, self.space, self.blocks, self._settings)

    def galerkin(self, sizes: Mapping[int, int]) -> Galerkin:
        """The Galerkin coupling of the first so many functions of each own patch."""
        assert self.blocks
        space = self.space.leading(sizes)
        if space.size == self.space.size:
            return self.whole
        return Galerkin(self.interface, space, self.blocks, self._settings)

    def leading(self, sizes: Mapping[int, int]) -> Coupling:
        """The user's coupling of the same."""
        if self._misfit:
            return LeastSquares(self._misfit, self.space.leading(sizes), self._settings)
        return self.galerkin(sizes)

"""One cycle of the method: the linear map ``M`` that approximates the fine matrix's inverse."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._backend import linalg
from .._backend.parallel import anywhere, collective, reduce_array
from .._backend.products import contiguous, count_nonzero
from .._backend.types import Floats, Indices
from .coupling import Coupling
from .coupling.couplings import Couplings
from .coupling.interface import Interface, Links
from .offline.bases import Bases
from .offline.solutions import Solutions
from .online.caches import Cache
from .online.expansion import Expansion, Functions, Layer
from .settings import Settings

# A large block is solved this many vectors at a time, which keeps the skin vectors small.
_BATCH_SIZE = 32

Learned = Mapping[bool, Mapping[int, Solutions]]
"""The loads and solutions in the caches, as ``learned[at_inlets][patch number]``. ``at_inlets`` is
``True`` for loads in a patch's inlets, and ``False`` for loads in its other rows."""


@dataclass(frozen=True, eq=False)
class Loads:
    """A block of right-hand sides that have been checked to be finite.

    Attributes:
        view: The right-hand sides in window numbering, with shape (count, window dofs).
        prescribed: Their values at the owned Dirichlet dofs, with shape (count, fixed dofs).
        in_bulk: Whether they are nonzero, on any rank, at a patch's unknown that is not an inlet.
            This is false for pure boundary data.
        largest: The largest absolute entry on any rank.
    """

    view: Floats
    prescribed: Floats
    in_bulk: bool
    largest: float


@dataclass(frozen=True, eq=False)
class Local:
    """The local solutions ``p``, which satisfy the equations inside each patch.

    Attributes:
        layers: The terms whose sum gives their values on the patches.
        skins: Their values on the skins, with shape (count, owned skin entries).
        defects: Their residuals in the interface conditions, with shape (count, conditions).
    """

    layers: list[Layer]
    skins: Floats
    defects: Floats


def _edge_rows(bases: Bases) -> Indices:
    """Return the window's rows outside the bulk: the inlets, and rows that no patch solves for."""
    bulk = np.zeros(bases.window.size, dtype=bool)
    for space in bases.ordered:
        bulk[space.patch.unknowns] = True
    for space in bases.ordered:
        bulk[space.patch.unknowns[space.patch.inlet_rows]] = False
    return np.flatnonzero(~bulk)


class Cycle:
    """The map ``M`` for one set of bases.

    Blocks of vectors have the shape (count, owned dofs). Methods are collective unless they say
    otherwise.
    """

    def __init__(
        self,
        bases: Bases,
        settings: Settings,
        old: "Cycle | None" = None,
        learned: Learned | None = None,
    ) -> None:
        """Set up the interface conditions and the coarse space for ``bases``.

        Args:
            bases: The bases of this rank's patches.
            settings: The user's settings.
            old: An earlier cycle. Its links, coarse blocks and caches are reused where the patches
                have not changed.
            learned: The initial contents of the caches, if no earlier cycle is reused.
        """
        self.window, self.comm, self.settings = bases.window, bases.window.comm, settings
        skins = {patch: space.patch.skin for patch, space in bases.spaces.items()}
        if old and anywhere(self.comm, not old._has_same_skins(bases)):
            old = None
        self.links: Links = old.links if old else Links(self.window, skins)
        self.interface = Interface(self.window, self.links, skins)
        self.expansion = Expansion(self.interface, [space.patch for space in bases.ordered])
        self._fixed = np.flatnonzero(self.window.system.fixed)
        self._edge: Indices = old._edge if old else _edge_rows(bases)
        self._edge_fluxes: Indices = (
            old._edge_fluxes if old else np.flatnonzero(np.isin(self.links.flux_dofs, self._edge))
        )
        self._caches: dict[bool, Cache] = {}
        self._responses: Cache | None = None
        self._learned: Learned = old.learned(bases) if old else learned or {}
        self._set_bases(
            bases, Couplings(bases, self.interface, settings, old.couplings if old else None)
        )

    def _has_same_skins(self, bases: Bases) -> bool:
        pairs = ((s.patch, self.bases.spaces[p].patch) for p, s in bases.spaces.items())
        return all(a is b or np.array_equal(a.skin.numbers, b.skin.numbers) for a, b in pairs)

    def _set_bases(self, bases: Bases, couplings: Couplings) -> None:
        self.bases: Bases = bases
        self.couplings: Couplings = couplings
        space, spaces = self.couplings.space, bases.ordered
        ranges = [space.own[each.patch.number] for each in spaces]
        self._functions = Functions([s.basis.functions for s in spaces], ranges, space.num_owned)

    def with_bases(self, bases: Bases) -> "Cycle":
        """Return a cycle for the same patches with other basis functions or responses."""
        result = copy(self)
        pairs = [(s.basis, self.bases.spaces[p].basis) for p, s in bases.spaces.items()]
        if anywhere(self.comm, any(new.responses is not old.responses for new, old in pairs)):
            result._caches, result._learned = {}, self.learned(bases)
            result._responses = None
        if anywhere(self.comm, any(new.functions is not old.functions for new, old in pairs)):
            result._set_bases(bases, self.couplings.with_bases(bases))
        result.bases = bases
        return result

    def __call__(
        self,
        b: Floats,
        coupling: Coupling,
        x: Floats | None = None,
        together: bool = True,
        low_precision: bool = False,
    ) -> Floats:
        """Return ``M b``.

        Args:
            b: The right-hand sides.
            coupling: The coupling that chooses the coefficients of the basis functions.
            x: An array for the result, which may be ``b`` itself.
            together: Whether the coupling may solve for all vectors at once. See
                :meth:`LeastSquares.solve`.
            low_precision: Whether the local solves may substitute in single precision. The map is
                then linear only to that precision.
        """
        x = np.empty(b.shape, b.dtype) if x is None else x
        parts = [slice(first, first + _BATCH_SIZE) for first in range(0, len(b), _BATCH_SIZE)]
        # All batches are read first, so that bad data is refused before ``x`` overwrites ``b``.
        for part, loads in zip(parts, [self.read(b[part]) for part in parts], strict=True):
            local = self.solve_locally(loads, low_precision)  # p: each patch solves on its buffer
            c = coupling.solve(local.defects, together)  # the coefficients that couple p + G c
            self.expand(self.layers(c, local), loads.prescribed, x[part])
        return x

    def galerkin(
        self,
        b: Floats,
        transpose: bool = False,
        x: Floats | None = None,
        low_precision: bool = False,
    ) -> Floats:
        """Return ``M b``, or ``M^T b`` if ``transpose`` is set, with the Galerkin coupling."""
        if transpose:
            return self.transposed(b, x, low_precision)
        return self(b, self.couplings.galerkin, x, low_precision=low_precision)

    def transposed(self, s: Floats, x: Floats | None = None, low_precision: bool = False) -> Floats:
        """Return ``M^T s`` for the Galerkin coupling, by the transposed steps in reverse order."""
        bases, halo, space = self.bases, self.window.halo, self.couplings.space
        view, prescribed = halo.gather(s), s[:, self._fixed]
        parts, loads = {}, np.zeros((len(s), space.num_owned), s.dtype)
        for number, each in bases.spaces.items():
            part = self.expansion.transposed(each.patch, linalg.take(view, each.patch.dofs))
            parts[number], loads[:, space.own[number]] = part, part @ each.basis.functions.values.T
        weights = self.couplings.galerkin.transposed(loads)
        skins = self.interface.pull_back(weights)
        x = np.empty(s.shape, s.dtype) if x is None else x
        view = self.expansion.view_for(x)
        view[:] = 0
        view[:, self.links.flux_dofs] = weights[:, : len(self.links.flux_dofs)]
        with collective(self.comm):
            for each in bases.ordered:
                patch, part = each.patch, parts.pop(each.patch.number)
                part[:, patch.skin.positions] += skins[:, self.links.own[patch.number]]
                part = part if each.scale == 1 else part / each.scale
                linalg.add_at(
                    view, patch.unknowns, bases.solver(each).transposed(part, low_precision)
                )
        if view is not x:
            x[:] = halo.reduce(view)
        x[:, self._fixed] = prescribed
        return x

    def read(self, b: Floats) -> Loads:
        """Gather right-hand sides on the window, and check that they are finite.

        Pure boundary data takes only one pass over the whole block, because its largest entry is
        then looked for outside the bulk alone.
        """
        view = contiguous(self.window.halo.gather(b))
        edge = view.take(self._edge, axis=1)
        in_bulk = count_nonzero(view) > count_nonzero(edge)
        data = (view if in_bulk else edge).view(float)
        largest = np.maximum(data.max(initial=0), -data.min(initial=0))
        found = np.array([in_bulk, np.inf if np.isnan(largest) else largest])
        in_bulk, largest = reduce_array(self.comm, found, MPI.MAX)
        if largest == np.inf:
            raise ValueError(
                "The right-hand side (the source or the boundary data) has NaN or infinite values."
            )
        return Loads(view, b.take(self._fixed, axis=1), bool(in_bulk), largest)

    def cache(self, at_inlets: bool) -> Cache:
        """Return the patches' cache for loads in their inlets, or for loads in their other rows."""
        if at_inlets not in self._caches:
            known = self._learned.get(at_inlets, {})
            self._caches[at_inlets] = Cache(self.bases, self.links, at_inlets, known)
        return self._caches[at_inlets]

    def learned(self, bases: Bases) -> Learned:
        """Return what queries have added to the caches, where it is still valid for ``bases``.

        Not collective.
        """

        def is_usable(at_inlets: bool, number: int, pairs: Solutions) -> bool:
            space = bases.spaces[number]
            stored = len(space.basis.responses or ()) * at_inlets
            return space.patch is self.bases.spaces[number].patch and len(pairs) > stored

        contents = {
            **self._learned,
            **{at_inlets: c.learned() for at_inlets, c in self._caches.items()},
        }
        return {
            at_inlets: {p: pairs for p, pairs in known.items() if is_usable(at_inlets, p, pairs)}
            for at_inlets, known in contents.items()
        }

    def new_skins(self, count: int) -> Floats:
        """Return a block of zeros with shape (count, owned skin entries)."""
        return np.zeros((count, self.couplings.space.traces.shape[1]), self.window.dtype)

    def solve_locally(self, loads: Loads, low_precision: bool = False) -> Local:
        """Compute the local solutions ``p``.

        For pure boundary data, a patch combines its stored responses if they reproduce its loads to
        rounding. In all other cases, each loaded patch solves with its factorisation.
        """
        bases, skins, layers = self.bases, self.new_skins(len(loads.view)), []
        places: Sequence[int] = range(len(bases.ordered))
        if not loads.in_bulk:
            # Use only the responses from the offline stage. With the ones that queries have added,
            # the map would depend on the earlier queries.
            cache = self._responses = self._responses or Cache(bases, self.links, True, {})
            recalled = cache.recall(loads.view)
            places = cache.take_misses(recalled).tolist()
            layers.append(cache.layer(recalled, skins))
        solved: list[Floats | None] = [None] * len(bases.ordered)
        loaded = loads.view[:, : None if loads.in_bulk else 0].any(axis=0)
        with collective(self.comm):
            for place in places:
                space = bases.ordered[place]
                rows: np.ndarray | None = space.patch.inlet_rows
                # Given the loaded rows, the solver skips the other branches of its elimination
                # tree.
                if loads.in_bulk:
                    rows = np.flatnonzero(loaded.take(space.patch.unknowns))
                    rows = None if 2 * len(rows) > len(space.patch.unknowns) else rows
                dofs = space.patch.unknowns if rows is None else space.patch.unknowns[rows]
                if (part := linalg.take(loads.view, dofs)).any():
                    part = part if space.scale == 1 else part / space.scale
                    solved[place] = found = bases.solver(space).solve(
                        part, rows, low_precision=low_precision
                    )
                    skins[:, self.links.own[space.patch.number]] += space.patch.on_skin(found)
        if places:
            layers.append(Layer.solved(solved, len(skins)))
        return Local(layers, skins, self.defects(skins, loads))

    def defects(self, skins: Floats, loads: Loads) -> Floats:
        """Return the residuals of the interface conditions for local solutions with these skins."""
        found, dofs = self.interface.defects(skins), self.links.flux_dofs
        rows = slice(len(dofs)) if loads.in_bulk else self._edge_fluxes
        found[:, rows] += linalg.take(loads.view, dofs[rows])
        return found

    def layers(self, coefficients: Floats, local: Local | None = None) -> list[Layer]:
        """Return the terms of ``p + G c``, with the term ``G c`` first. Not collective."""
        return [Layer.of(self._functions, coefficients), *(local.layers if local else ())]

    def expand(
        self, layers: Sequence[Layer], prescribed: Floats | float = 0, x: Floats | None = None
    ) -> Floats:
        """Sum the layers on each patch, and average the sums into global vectors.

        The Dirichlet dofs get the values ``prescribed``. The result is written to ``x`` if given.
        """
        if x is None:
            shape = len(layers[0].coefficients), len(self.window.system.fixed)
            x = np.empty(shape, self.window.dtype)
        self.expansion(layers, x)
        x[:, self._fixed] = prescribed
        return x

    def multiply(self, x: Floats, transpose: bool = False) -> Floats:
        """Return the product of the fine matrix, or of its transpose, with a block of vectors."""
        return linalg.as_type(linalg.multiply(self.window.system.A, x, transpose), x.dtype)

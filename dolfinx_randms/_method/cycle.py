"""The online stage: particular solutions, their coupling, and the expansion to the mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from .._backend import linalg
from .._backend.parallel import anywhere, collective
from .._backend.products import contiguous, count_nonzero
from .._backend.types import Floats
from .coupling import Coupling
from .coupling.coarse import CoarseSpace
from .coupling.couplings import Couplings
from .coupling.inlets import Defects
from .offline.bases import Bases
from .online.expansion import Expansion, Functions, Layer
from .online.particular import Responses, add_solved, unanswered
from .online.solvers import Solvers

_COLUMNS = 32  # of a batch at a time, which keeps the skin vectors small


@dataclass(frozen=True, eq=False)
class Loads:
    """A block of right-hand sides, known to be finite.

    Attributes:
        view: They, in window numbering.
        prescribed: Their values at the owned fixed dofs.
        in_bulk: Whether on any rank they load an unknown that is not an inlet.
    """

    view: Floats
    prescribed: Floats
    in_bulk: bool


@dataclass(frozen=True, eq=False)
class Particular:
    """Solutions of the equations inside each patch.

    Attributes:
        loads: Their right-hand sides.
        layers: Their values.
        defects: What they leave of the interface conditions.
    """

    loads: Loads
    layers: list[Layer]
    defects: Defects


class Online:
    """Solves the fine system with one set of bases. Every method is collective.

    Attributes:
        spaces: The local spaces, in the order that layers keep.
        unstored: Those with inlets but no stored response.
        coupling: The user's coupling, of the functions in use.
    """

    def __init__(
        self, bases: Bases, couplings: Couplings, coupling: Coupling, solvers: Solvers
    ) -> None:
        self.bases, self.couplings, self.coupling = bases, couplings, coupling
        self.solvers = solvers
        self.window, self.comm = bases.window, bases.window.comm
        self.spaces, self.links = bases.by_family(), couplings.interface.links
        self._responses = Responses(self.links, bases)
        self._expansion = Expansion(couplings.interface, self.spaces)
        self._functions: WeakKeyDictionary[CoarseSpace, Functions] = WeakKeyDictionary()
        self._fixed, self._edge = np.flatnonzero(self.window.system.fixed), couplings.edge
        self._edge_fluxes = couplings.edge_fluxes
        self.unstored = [s for s in self.spaces if len(s.patch.inlet_rows) and not s.basis.response]

    def read(self, b: Floats) -> Loads:
        """Look at right-hand sides, (count, owned dofs). Boundary data takes one pass."""
        view = contiguous(self.window.halo.gather(b))
        edge = view.take(self._edge, axis=1)
        in_bulk = anywhere(self.comm, count_nonzero(view) > count_nonzero(edge))
        with collective(self.comm):
            if not np.isfinite(view if in_bulk else edge).all():
                raise ValueError(
                    "The right-hand side (the source or the boundary data) has NaN or infinite "
                    "values."
                )
        return Loads(view, b.take(self._fixed, axis=1), in_bulk)

    def solve_locally(self, loads: Loads, keep: bool = True) -> dict[int, Floats]:
        """Solve on each patch for what its response leaves. ``keep`` keeps the factors."""
        solved = {}
        with collective(self.comm):
            for space in self.spaces if loads.in_bulk else self.unstored:
                if rest := unanswered(space, loads.view, loads.in_bulk):
                    solved[space.patch.number] = self.solvers.solve(space, *rest, keep=keep)
        return solved

    def new_skins(self, count: int) -> Floats:
        """Owned skin vectors of zeros."""
        return np.zeros((count, self.couplings.space.traces.shape[1]))

    def particular(self, loads: Loads, solved: Mapping[int, Floats]) -> Particular:
        """Join the stored responses with local solutions for the rest."""
        if not solved:
            return self.complete(loads, [], None)
        skins = self.new_skins(len(loads.view))
        return self.complete(loads, [add_solved(self.links, self.spaces, solved, skins)], skins)

    def complete(self, loads: Loads, layers: Sequence[Layer], skins: Floats | None) -> Particular:
        """Add the stored responses to layers that answer all other loads, and have these skins."""
        inlets = self._responses.loads(loads.view)

        def defects() -> Floats:
            sums = self._responses.skins.combine(inlets, skins)
            found, dofs = self.couplings.interface.defects(sums), self.links.flux_dofs
            rows = slice(len(dofs)) if loads.in_bulk else self._edge_fluxes
            found[:, rows] += loads.view.take(dofs[rows], axis=1)
            return found

        only = inlets if self.couplings.inlets and not loads.in_bulk else None
        return Particular(loads, [self._responses.layer(inlets), *layers], Defects(defects, only))

    def layers(
        self, particular: Particular, space: CoarseSpace, coefficients: Floats
    ) -> list[Layer]:
        """All terms of the solutions with some coefficients of the basis functions."""
        if space not in self._functions:
            ranges = ((s.basis.functions, space.own[s.patch.number]) for s in self.spaces)
            parts = [[(stored, part.stop - part.start, part.start, 0)] for stored, part in ranges]
            self._functions[space] = Functions.of(parts, space.num_owned)
        return [Layer(self._functions[space], coefficients), *particular.layers]

    def expand(self, loads: Loads, layers: Sequence[Layer], x: Floats | None = None) -> Floats:
        """The solutions on the owned dofs, in ``x`` if given."""
        if x is None:
            x = np.empty((len(loads.view), len(self.window.system.fixed)))
        self._expansion(layers, x)
        x[:, self._fixed] = loads.prescribed
        return x

    def solve(
        self,
        b: Floats,
        x: Floats | None = None,
        coupling: Coupling | None = None,
        keep: bool = True,
    ) -> Floats:
        """Run the whole stage, which is a linear map.

        Args:
            b: Right-hand sides, (count, owned dofs).
            x: Where to put the solutions. It may be ``b``.
            coupling: The coupling to use, if not the user's.
            keep: Whether to keep the factorisations that this data needs.
        """
        coupling, x = coupling or self.coupling, np.empty(b.shape) if x is None else x
        parts = [slice(first, first + _COLUMNS) for first in range(0, len(b), _COLUMNS)]
        # Bad data must be refused before any of it is overwritten.
        for part, loads in zip(parts, [self.read(b[part]) for part in parts], strict=True):
            particular = self.particular(loads, self.solve_locally(loads, keep))
            coefficients = coupling.solve(particular.defects)
            self.expand(loads, self.layers(particular, coupling.space, coefficients), x[part])
        return x

    def residual(self, b: Floats, x: Floats) -> Floats:
        """``b - A x`` for blocks of owned vectors."""
        return b - linalg.multiply(self.window.system.A, x).real

"""Coupling by Galerkin projection on the bases, joined by the averaging weights."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._backend.types import Floats
from ..settings import Settings
from .blocks import Affected, BlockRows
from .coarse import CoarseSpace
from .inlets import Defects, Inlets
from .interface import Interface
from .matrix import CoarseFactor
from .options import coarse_options
from .products import Pair, Side, entries_of, products

_PREFIX = "randms_galerkin_"


@dataclass(frozen=True, eq=False)
class GalerkinBlocks:
    """The products ``v . A z`` of the averaged functions, for the whole bases.

    Attributes:
        matrix: With basis functions for ``v``.
        duals: With the duals' local solutions for ``v``, transposed, in the diagonal blocks.
        inlets: Where responses answer all boundary data, the inlets.
        loads: The right-hand sides for a unit load at each of those.
        seen: The same with the duals' local solutions for ``v``, transposed.
    """

    matrix: BlockRows
    duals: BlockRows
    inlets: Inlets | None
    loads: BlockRows
    seen: BlockRows


def _test_with_duals(interface: Interface, affected: Affected) -> dict[Pair, Floats]:
    """This rank's part of those products for each affected patch, (functions, probes)."""
    if not affected.duals:
        return {}
    links, traces = interface.links, affected.traces
    tests = interface.tests[:, entries_of(links, affected.duals)]
    rows = tests @ np.concatenate([duals.T for duals in affected.duals.values()])
    skins = interface.conditions[:, entries_of(links, traces)].T @ rows
    parts = np.split(skins, np.cumsum([trace.shape[1] for trace in traces.values()])[:-1])
    return {(p, p): traces[p] @ part for p, part in zip(traces, parts, strict=True)}


def _test_responses(
    interface: Interface, inlets: Inlets | None, affected: Affected
) -> tuple[dict[Pair, Floats], dict[Pair, Floats]]:
    """This rank's blocks of ``loads`` and of ``seen``."""
    if not inlets or not affected.responses:
        return {}, {}
    links, traces = interface.links, affected.traces
    near = {m for n in affected.responses for m in links.neighbours[n]} & traces.keys()
    tests = {m: np.vstack([traces[m], affected.duals.get(m, traces[m][:0])]) for m in near}
    left, weights = Side(interface.tests, tests), sp.identity(links.shape[0])
    blocks = inlets.blocks(links, left, interface.conditions, weights, affected).items()
    return (
        {(m, n): block[: len(traces[m])] for (m, n), block in blocks},
        {(n, m): block[len(traces[m]) :].T for (m, n), block in blocks},
    )


def project(
    interface: Interface,
    whole: CoarseSpace,
    inlets: Inlets | None,
    affected: Affected,
    old: GalerkinBlocks | None,
) -> GalerkinBlocks:
    """Compute the affected blocks, and keep the other old ones. Collective."""
    left, right = (Side(rows, affected.traces) for rows in (interface.tests, interface.conditions))
    blocks = products(interface.links, left, right, affected.pairs)
    loads, seen = _test_responses(interface, inlets, affected)
    none = BlockRows({})
    old = old or GalerkinBlocks(none, none, None, none, none)
    return GalerkinBlocks(
        old.matrix.replacing(whole, blocks),
        old.duals.replacing(whole, _test_with_duals(interface, affected)),
        inlets,
        old.loads.replacing(whole, loads),
        old.seen.replacing(whole, seen),
    )


class Galerkin:
    """Solves ``Z^T A Z c = Z^T r``, where ``Z`` maps coefficients to the averaged solution.

    Large bases make the columns of ``Z`` dependent. A small shift keeps the factorisation
    regular, and a step of refinement takes the shift out of the answer. All is collective.
    """

    iterations = 0

    def __init__(
        self, interface: Interface, space: CoarseSpace, blocks: GalerkinBlocks, settings: Settings
    ) -> None:
        self.space, self._interface = space, interface
        self._from_inlets = blocks.inlets and blocks.inlets.operator(blocks.loads, space)
        if not space.size:
            return
        rows = blocks.matrix.assemble(space)
        options = coarse_options(settings, least_squares=False)
        self._halo, self._blocks = blocks.matrix.as_operator(space, space)
        # Rounding leaves the matrix a little unsymmetric, which counts where it is nearly singular.
        for symmetric in (True, False) if interface.window.symmetric else (False,):
            try:
                self._factor = CoarseFactor(rows, space, symmetric, 1e-14, _PREFIX, options)
            except np.linalg.LinAlgError:
                if symmetric:
                    continue
                message = "The Galerkin coarse matrix is singular. Use more samples."
                raise RuntimeError(message) from None
            steps = self._factor.steps_to_reach(2e-9, self.multiply)
            if steps in (1, 2):
                break
        self._refine = steps != 1

    def multiply(self, coefficients: Floats, transpose: bool = False) -> Floats:
        """The product of the coarse matrix with a block of owned vectors."""
        if not self.space.size:
            return coefficients
        if transpose:
            return self._halo.reduce(self._blocks.combine(coefficients))
        return self._blocks.project(self._halo.gather(coefficients))

    def invert(self, loads: Floats, transpose: bool = False) -> Floats:
        """Solve with the coarse matrix for a block of owned vectors."""
        if not self.space.size:
            return loads
        c = self._factor.solve(loads, transpose)
        if self._refine:
            c += self._factor.solve(loads - self.multiply(c, transpose), transpose)
        return c

    def loads(self, defects: Defects) -> tuple[Floats, Floats | None]:
        """The owned right-hand sides, and the skin vectors behind them if those were needed."""
        if self._from_inlets and defects.inlets is not None:
            return self._from_inlets(defects.inlets), None
        skins = self._interface.test(defects.rows)
        return self.space.traces.project(skins), skins

    def solve(self, defects: Defects) -> Floats:
        """Map defects of the conditions to owned coefficients."""
        return self.invert(self.loads(defects)[0])

"""Coupling by Galerkin projection on the bases, joined by the averaging weights."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._backend.halo import Halo
from ..._backend.linalg import spans
from ..._backend.types import Floats
from ..settings import Settings
from .blocks import Affected, BlockRows, Side, products
from .coarse import CoarseSpace
from .interface import Interface
from .matrix import CoarseFactor
from .options import coarse_options


@dataclass(frozen=True, eq=False)
class GalerkinBlocks:
    """The products ``v . A z`` of the averaged functions, for the whole bases.

    Attributes:
        matrix: With basis functions for ``v``.
        duals: With the duals' local solutions for ``v``, transposed.
    """

    matrix: BlockRows
    duals: BlockRows


def project(
    interface: Interface, whole: CoarseSpace, affected: Affected, old: GalerkinBlocks | None
) -> GalerkinBlocks:
    """Compute the affected blocks, and keep the other old ones. Collective."""
    links, symmetric = interface.links, interface.window.symmetric
    pairs, traces = affected.pairs, affected.traces
    tests = {patch: np.vstack([trace, affected.duals[patch]]) for patch, trace in traces.items()}
    sides = Side(interface.tests, tests), Side(interface.conditions, traces)
    blocks, duals = {}, {}
    for (m, n), block in products(links, *sides, pairs):
        blocks[m, n], duals[n, m] = block[: len(traces[m])], block[len(traces[m]) :].T.copy()
    for m, n in pairs:
        if symmetric and m <= n:
            blocks[m, n] = (blocks[m, n] + blocks[n, m].T) / 2
            blocks[n, m] = blocks[m, n].T
    old = old or GalerkinBlocks(BlockRows({}), BlockRows({}))
    return GalerkinBlocks(old.matrix.replacing(whole, blocks), old.duals.replacing(whole, duals))


class Galerkin:
    """Solves ``Z^T A Z c = Z^T r``, where ``Z`` maps coefficients to the averaged solution.

    Large bases make the columns of ``Z`` dependent. A small shift keeps the factorisation
    regular, and a step of refinement takes the shift out of the answer. All is collective.
    """

    iterations = 0

    def __init__(
        self, interface: Interface, space: CoarseSpace, blocks: BlockRows, settings: Settings
    ) -> None:
        self.space, self._interface = space, interface
        if not space.size:
            return
        rows = blocks.assemble(space)
        options = coarse_options(settings, least_squares=False)
        try:
            self._factor = CoarseFactor(
                rows, space, interface.window.symmetric, 1e-14, "randms_galerkin_", options
            )
        except np.linalg.LinAlgError:
            raise RuntimeError(
                "The Galerkin coarse matrix is singular. Use more samples."
            ) from None
        near = np.array(list({n for terms in blocks.terms.values() for n, _ in terms}), dtype=int)
        self._halo = Halo(space.comm, space.num_owned, spans(space.starts[near], space.sizes[near]))
        entries = (rows.data, self._halo.locate(rows.indices), rows.indptr)
        self._rows = sp.csr_matrix(entries, (space.num_owned, self._halo.size))
        self._refine = self._factor.steps_to_reach(2e-9, self.multiply) != 1

    def multiply(self, coefficients: Floats, transpose: bool = False) -> Floats:
        """The product of the coarse matrix with a block of owned vectors."""
        if not self.space.size:
            return coefficients
        if transpose:
            return self._halo.reduce((self._rows.T @ coefficients.T).T)
        return np.asarray((self._rows @ self._halo.gather(coefficients).T).T)

    def invert(self, loads: Floats, transpose: bool = False) -> Floats:
        """Solve with the coarse matrix for a block of owned vectors."""
        if not self.space.size:
            return loads
        c = self._factor.solve(loads, transpose)
        if self._refine:
            c += self._factor.solve(loads - self.multiply(c, transpose), transpose)
        return c

    def solve(self, defects: Floats) -> Floats:
        """Map defects of the conditions, (count, rows), to owned coefficients."""
        return self.invert(self.space.traces.project(self._interface.test(defects)))

"""Coupling by Galerkin projection on the bases, joined by the averaging weights."""

from collections.abc import Set

from petsc4py import PETSc

import numpy as np

from ..._backend import linalg
from ..._backend.types import Floats
from .coarse import CoarseSpace, shifted


class Galerkin:
    """Solves ``Z^T A Z c = Z^T r``, where ``Z`` maps coefficients to the averaged solution.

    Large bases make the columns of ``Z`` dependent. A small shift keeps the factorisation
    regular, and a step of refinement takes the shift out of the answer.
    """

    iterations = 0

    def __init__(self) -> None:
        self._blocks: dict[int, Floats] = {}

    def update(self, space: CoarseSpace, changed: Set[int]) -> None:
        """Take new bases. Only the patches in ``changed`` differ from the last call."""
        self._space, interface = space, space.interface
        tests = space.blocks(interface.tests, changed)
        for i, block in space.blocks(interface.conditions, changed).items():
            self._blocks[i] = tests.pop(i).T @ block
        if space.size:
            self._matrix = space.assemble(
                (g, self._blocks[i]) for i, g in enumerate(interface.groups)
            )
            self._pc = PETSc.PC().create(space.comm)
            self._pc.setOperators(shifted(self._matrix, 1e-13))
            linalg.use_mumps(self._pc, symmetric=False)
            self._pc.setUp()
            if self._pc.getFailedReason():
                raise RuntimeError("The Galerkin coarse matrix is singular. Use more samples.")

    def solve(self, defects: Floats) -> Floats:
        """Map defects of the conditions, (rows, count), to owned coefficients, (count, size)."""
        space, interface = self._space, self._space.interface
        if not space.size:
            return np.empty((defects.shape[1], 0))
        loads = interface.tests.T @ defects
        view = np.zeros((space.halo.size, defects.shape[1]))
        for patch, trace in space.traces.items():
            view[space.halo.locate(space.numbers([patch]))] = trace @ loads[interface.slices[patch]]
        rhs = space.halo.reduce(view.T)
        c = linalg.solve_block(self._pc, rhs)
        return c + linalg.solve_block(self._pc, rhs - linalg.multiply(self._matrix, c).real)

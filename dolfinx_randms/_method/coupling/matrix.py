"""A coarse matrix and its factorisation."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ..._backend import direct, linalg
from ..._backend.factor import Factor
from ..._backend.parallel import norms
from ..._backend.types import Floats, Indices
from .coarse import CoarseSpace

_DISSECT_FROM = 20_000  # unknowns; for fewer, that ordering takes longer than it saves


def _diagonal_places(rows: sp.csr_matrix, space: CoarseSpace) -> Indices:
    """Where each row's diagonal entry is stored. The rows of one patch have the same columns."""
    places = np.arange(space.num_owned)
    for patch, part in space.own.items():
        if part.stop > part.start:
            columns = rows.indices[slice(*rows.indptr[part.start : part.start + 2])]
            places[part] += np.searchsorted(columns, space.starts[patch]) - part.start
    return places + rows.indptr[:-1]


class CoarseFactor:
    """Solves with a coarse matrix whose diagonal is larger by a fraction. All is collective.

    One rank alone uses the kernel that factorises the patches. With several ranks, or with
    ``options``, PETSc does the work.

    Raises:
        numpy.linalg.LinAlgError: If the factorisation breaks down.
    """

    def __init__(
        self,
        rows: sp.csr_matrix,
        space: CoarseSpace,
        symmetric: bool,
        shift: float,
        prefix: str,
        options: Mapping[str, Any],
    ) -> None:
        self._comm, self._size, self._symmetric = space.comm, space.num_owned, symmetric
        self._factor: Factor | None = None
        places = _diagonal_places(rows, space)
        diagonal = rows.data[places]
        rows.data[places] = np.where(diagonal == 0, 1, diagonal * (1 + shift))
        try:
            if space.comm.size == 1 and not options:
                self._factor = Factor(rows, space.centres(), symmetric, accuracy=1e-9)
            else:
                A = linalg.to_petsc(space.comm, rows, space.num_owned)
                A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
                self._pc = direct.factorise(
                    A, symmetric, space.size > _DISSECT_FROM, prefix, options
                )
        finally:
            rows.data[places] = diagonal

    def solve(self, loads: Floats, transpose: bool = False) -> Floats:
        """Solve for a block of owned vectors."""
        if self._factor:
            return self._factor.solve(loads, transpose=transpose)
        return direct.solve_block(self._pc, loads, transpose and not self._symmetric)

    def steps_to_reach(self, accuracy: float, product: Callable[[Floats], Floats]) -> int:
        """How many steps of refinement with the true ``product`` reach an accuracy. Zero if none.

        Two power steps find by how much a solve reduces the error at worst.
        """
        error = np.random.default_rng(self._comm.rank).standard_normal((1, self._size))
        for _ in range(2):
            error -= self.solve(product(error))
            rate = max(norms(self._comm, error)[0], 1e-16)
            error /= rate
        return math.ceil(math.log(accuracy) / math.log(rate)) if rate < 0.1 else 0

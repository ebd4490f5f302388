"""The factorisation of a coarse matrix."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ..._backend import direct, linalg
from ..._backend.factor import Factor
from ..._backend.halo import Halo
from ..._backend.parallel import collective, every_nth, exchange, norms, sum_before
from ..._backend.types import Floats
from .coarse import CoarseMatrix, CoarseSpace
from .options import REDUCTION

# Up to this many coarse unknowns, a nested dissection ordering costs MUMPS more time than it saves.
# MUMPS's solves on several ranks are then also slower than our kernel's solves on one rank.
_LARGE_COARSE_SIZE = 20_000

# A function ``solve(loads, transpose=False)`` for a block of owned coarse vectors.
Solve = Callable[..., Floats]
# The relative shift of the diagonal. It is a little larger than the rounding in a coarse matrix.
SHIFT = 1e-14


class Refinement(NamedTuple):
    """The test of a factorisation: iterative refinement must reach an accuracy soon enough.

    Attributes:
        product: The product with the true, unshifted matrix.
        accuracy: The relative error to reach.
        max_steps: The largest number of steps allowed, including the first solve.
    """

    product: Callable[[Floats], Floats]
    accuracy: float
    max_steps: float = math.inf


def _factorise(
    comm: MPI.Comm,
    rows: sp.csr_matrix,
    points: Floats,
    kind: str,
    prefix: str,
    options: Mapping[str, Any],
) -> Solve:
    """Factorise a coarse matrix, and return the function that solves with it.

    On one rank and without PETSc options, this uses the kernel that factorises the patches.
    Otherwise it uses PETSc.
    """
    if not rows.shape[1]:
        return lambda loads, transpose=False: loads
    symmetric = kind == "symmetric" or (kind == "hermitian" and rows.dtype.kind != "c")
    if comm.size == 1 and not options:
        # The matrix is symmetric only up to the rounding in its weakest functions, and pivoting
        # cannot repair that. So a loose accuracy is accepted here. The caller measures the
        # remaining error, and refines.
        accuracy = 1e-3 if kind == "symmetric" else 1e-9
        factor = Factor(rows, points, symmetric, accuracy, hermitian=kind == "hermitian")
        return lambda loads, transpose=False: factor.solve(loads, transpose=transpose)
    A = linalg.to_petsc(comm, rows, rows.shape[0])
    A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    pc = direct.factorise(A, symmetric, rows.shape[1] > _LARGE_COARSE_SIZE, prefix, options)
    return lambda b, transpose=False: direct.solve_block(pc, b, transpose and not symmetric)


def _on_fewer_ranks(
    comm: MPI.Intracomm, step: int, rows: sp.csr_matrix, points: Floats, *settings: Any
) -> Solve:
    """Factorise on every ``step``-th rank, which takes over the rows of the ranks after it."""
    parts = exchange(comm, {comm.rank - comm.rank % step: (rows, points)}).values()
    size, workers = sum(part.shape[0] for part, _ in parts), every_nth(comm, step)
    halo = Halo(comm, rows.shape[0], sum_before(comm, rows.shape[0]) + np.arange(size))
    with collective(comm):
        if parts:
            PETSc.garbage_cleanup(workers)
            matrices, places = zip(*parts, strict=True)
            inner = _factorise(workers, sp.vstack(matrices, "csr"), np.hstack(places), *settings)

    def solve(loads: Floats, transpose: bool = False) -> Floats:
        view = halo.gather(loads)
        return halo.reduce(inner(view, transpose) if parts else np.zeros_like(view))

    return solve


class CoarseFactor:
    """A factorisation of a coarse matrix. All methods are collective.

    The attempts are tried in order. The first that passes the test is kept, or the last if none
    does.

    Args:
        matrix: The coarse matrix.
        space: The numbering of its rows and columns.
        attempts: Pairs of the kind of matrix to assume (``"symmetric"``, ``"hermitian"`` or
            ``"general"``) and the fraction by which to enlarge the diagonal.
        test: What a factorisation must achieve. With ``None``, any factorisation passes.
        prefix: The prefix of the PETSc options.
        options: The PETSc options for the factorisation.

    Attributes:
        solve: The function ``solve(loads, transpose=False)`` for a block of owned coarse vectors.
        kind: The kind of matrix that the kept attempt assumed.
        steps: The number of refinement steps needed to pass the test, including the first solve. It
            is zero if the test failed or there was no test.

    Raises:
        numpy.linalg.LinAlgError: If the last attempt breaks down.
    """

    def __init__(
        self,
        matrix: CoarseMatrix,
        space: CoarseSpace,
        attempts: Sequence[tuple[str, float]],
        test: Refinement | None,
        prefix: str,
        options: Mapping[str, Any],
    ) -> None:
        options, comm, rows, places = dict(options), space.comm, matrix.as_sparse(), matrix.diagonal
        default = 1 if options or space.size > _LARGE_COARSE_SIZE else comm.size
        step, diagonal = min(int(options.pop(REDUCTION, default)), comm.size), rows.data[places]
        factorise = partial(_on_fewer_ranks, comm, step) if step > 1 else partial(_factorise, comm)
        for kind, shift in attempts:
            try:
                rows.data[places] = np.where(diagonal == 0, 1, diagonal * (1 + shift))
                self.solve: Solve = factorise(rows, space.centres(), kind, prefix, options)
            except np.linalg.LinAlgError:
                if (kind, shift) == attempts[-1]:
                    raise
                continue
            finally:
                rows.data[places] = diagonal
            self.kind, self.steps = kind, self._count_steps(space, test) if test else 0
            if self.steps or not test:
                break

    def _count_steps(self, space: CoarseSpace, test: Refinement) -> int:
        """Return the number of refinement steps that pass the test, or zero if it fails.

        Two steps of the power method estimate the worst factor by which a solve reduces the error.
        """
        error = np.random.default_rng(space.comm.rank).standard_normal((1, space.num_owned))
        error = error.astype(space.window.dtype)
        for _ in range(2):
            error -= self.solve(test.product(error))
            rate = max(norms(space.comm, error)[0], 1e-16)
            error /= rate
        steps = math.ceil(math.log(test.accuracy) / math.log(rate)) if rate < 0.1 else 0
        return steps if steps <= test.max_steps else 0

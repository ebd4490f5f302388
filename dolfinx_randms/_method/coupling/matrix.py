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

# Below so many unknowns, nested dissection takes MUMPS longer than it saves, and its solves on
# several ranks take longer than our kernel's on one.
_LARGE = 20_000

Solve = Callable[..., Floats]  # for a block of owned vectors, transposed or not
SHIFT = 1e-14  # on the diagonal, a little above the rounding in a coarse matrix


class Refinement(NamedTuple):
    """Refining with the true product must reach an accuracy, in at most so many steps."""

    product: Callable[[Floats], Floats]
    accuracy: float
    most: float = math.inf


def _factorise(
    comm: MPI.Comm,
    rows: sp.csr_matrix,
    points: Floats,
    kind: str,
    prefix: str,
    options: Mapping[str, Any],
) -> Solve:
    """One rank alone uses the kernel that factorises the patches. Otherwise PETSc does the work."""
    if not rows.shape[1]:
        return lambda loads, transpose=False: loads
    symmetric = kind == "symmetric" or (kind == "hermitian" and rows.dtype.kind != "c")
    if comm.size == 1 and not options:
        # A symmetric matrix is so only up to the rounding in its weakest functions, which pivots
        # cannot mend. Its caller measures what is left, and refines.
        accuracy = 1e-3 if kind == "symmetric" else 1e-9
        factor = Factor(rows, points, symmetric, accuracy, hermitian=kind == "hermitian")
        return lambda loads, transpose=False: factor.solve(loads, transpose=transpose)
    A = linalg.to_petsc(comm, rows, rows.shape[0])
    A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    pc = direct.factorise(A, symmetric, rows.shape[1] > _LARGE, prefix, options)
    return lambda b, transpose=False: direct.solve_block(pc, b, transpose and not symmetric)


def _on_fewer_ranks(
    comm: MPI.Intracomm, step: int, rows: sp.csr_matrix, points: Floats, *settings: Any
) -> Solve:
    """Factorise on one rank in ``step``, which takes over the rows of those after it."""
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
    """The first factorisation of a coarse matrix that serves, or else the last. All is collective.

    Args:
        matrix: The matrix.
        space: Its numbering.
        attempts: For each, the kind of matrix that it assumes, which is ``"symmetric"``,
            ``"hermitian"`` or ``"general"``, and the fraction by which it enlarges the diagonal.
        test: What a factorisation must achieve. Without it, any serves.
        prefix: That of PETSc's options.
        options: Those options.

    Attributes:
        solve: Solves for a block of owned vectors, with the transpose if that is asked for too.
        kind: The kind that it has assumed.
        steps: How many steps of refinement pass the test, the first solve included. Zero if none.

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
        default = 1 if options or space.size > _LARGE else comm.size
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
        """Two power steps find by how much a solve reduces the error at worst."""
        error = np.random.default_rng(space.comm.rank).standard_normal((1, space.num_owned))
        error = error.astype(space.window.dtype)
        for _ in range(2):
            error -= self.solve(test.product(error))
            rate = max(norms(space.comm, error)[0], 1e-16)
            error /= rate
        steps = math.ceil(math.log(test.accuracy) / math.log(rate)) if rate < 0.1 else 0
        return steps if steps <= test.most else 0

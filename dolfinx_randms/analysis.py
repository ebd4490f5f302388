"""Is an equation low rank on a patch, and how many samples does it need?

Matrices here have one row for each dof of the patch that is not a Dirichlet dof, ordered by x, y, z
and component, and one column for each function. Every rank gets the whole result.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ._backend import validate
from ._backend.types import Floats, Indices
from ._layout.local import LocalProblem
from ._layout.solver import LocalSolver
from ._method.offline.sampling import Sampler
from ._problem.base import Problem
from ._problem.inspection import as_columns, deltas, model_of, on_patch

__all__ = ["GreensMatrix", "greens_matrix", "projection_error", "sampled_basis"]


@dataclass(frozen=True, eq=False)
class GreensMatrix:
    """The map from data on a patch's boundary, or its buffer's, to the solution on the patch.

    Attributes:
        matrix: One column for each delta on that boundary.
        points: The position of each row's dof, (rows, axes). Those of a discontinuous space lie a
            little inside their cell.
        components: The component of each row's dof: for a slab, the number of its ordinate.
    """

    matrix: Floats
    points: Floats
    components: Indices

    @cached_property
    def _svd(self) -> tuple[Floats, Floats]:
        modes, values, _ = np.linalg.svd(self.matrix, full_matrices=False)
        sums = modes.T @ np.linspace(1, 2, len(modes))
        signs = np.divide(np.abs(sums), sums, out=np.ones_like(sums), where=sums != 0)
        return modes * signs, values  # the same on every machine

    @property
    def modes(self) -> Floats:
        """The left singular vectors, as columns. The first ``n`` are the best ``n`` functions."""
        return self._svd[0]

    @property
    def singular_values(self) -> Floats:
        """The singular values, largest first."""
        return self._svd[1]

    def numerical_rank(self, tol: float, relative: bool = True) -> int:
        """The lowest rank of a matrix within ``tol`` of this one in the spectral norm.

        Args:
            tol: The distance allowed.
            relative: Whether ``tol`` is a fraction of the largest singular value.
        """
        scale = self.kolmogorov_width(0) if relative else 1
        return int(
            np.count_nonzero(self.singular_values > validate.between("tol", tol, 0, np.inf) * scale)
        )

    def kolmogorov_width(self, n: int) -> float:
        """The error of the best space of dimension ``n`` for the worst data of unit norm."""
        return float(self.singular_values[validate.integer("n", n, 0) :].max(initial=0))


def greens_matrix(problem: Problem, patch: int, buffered: bool = True) -> GreensMatrix:
    """Solve on a patch for every delta on the artificial boundary. Collective.

    Args:
        problem: An elliptic or transport problem. Its physical boundary data is taken as zero.
        patch: The number of the patch, from zero.
        buffered: Whether the deltas sit on the buffer's boundary rather than the patch's.
    """

    def compute(local: LocalProblem) -> GreensMatrix:
        window = local.window
        dofs = local.patch.dofs[window.canonical_order(local.patch.dofs)]
        points = window.points[: problem.patches.mesh.geometry.dim, dofs].T
        return GreensMatrix(
            as_columns(local, LocalSolver(local).extend(deltas(local))),
            points,
            window.components(dofs),
        )

    return on_patch(problem, patch, buffered, compute)


def sampled_basis(
    problem: Problem, patch: int, samples: int, sampler: str = "smooth", seed: int = 0
) -> Floats:
    """The samples that the solver would draw on a buffered patch, in order. Collective.

    They are not orthogonalised, so the first ``k`` columns span the basis for ``samples=k``.

    Args:
        problem: An elliptic or transport problem. Its own settings do not matter.
        patch: The number of the patch, from zero.
        samples: How many to draw.
        sampler: ``"smooth"`` or ``"white"``.
        seed: Selects the random data.
    """
    validate.integer("samples", samples, 1)
    validate.choice("sampler", sampler, ("smooth", "white"))
    validate.integer("seed", seed, 0)
    equivalence = model_of(problem).cycle.bases.equivalence

    def compute(local: LocalProblem) -> Floats:
        if not len(local.boundary):
            raise ValueError(
                f"The buffer of patch {patch} covers the domain: there is no boundary to sample."
            )
        stream = Sampler(local, sampler, seed, equivalence.key(patch))
        return as_columns(local, LocalSolver(local).extend(stream.data(0, samples)))

    return on_patch(problem, patch, True, compute)


def projection_error(target: GreensMatrix | Floats, basis: Floats) -> float:
    """``|T - Q Q^T T| / |T|`` in the spectral norm, with ``Q`` orthonormal on the span of a basis.

    Args:
        target: ``T``: a Green's matrix, some of its modes, or one of them.
        basis: Functions on the same patch, as columns. They may be dependent.
    """
    if isinstance(target, GreensMatrix):
        target = target.modes * target.singular_values
    target = np.reshape(target, (len(target), -1))
    if np.ndim(basis) != 2 or len(basis) != len(target):
        raise ValueError(
            f"basis must have {len(target)} rows and a column a function, not shape "
            f"{np.shape(basis)}."
        )
    Q = scipy.linalg.orth(basis, rcond=1e-14)
    rest = target - Q @ (Q.conj().T @ target)
    largest = [np.linalg.eigvalsh(M.conj().T @ M).max(initial=0) for M in (rest, target)]
    return float(np.sqrt(largest[0] / largest[1])) if largest[1] else 0.0

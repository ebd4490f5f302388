"""Tools that measure the rank of an equation's solutions on a patch, and the samples it needs.

A matrix in this module has one column for each function. It has one row for each dof of the patch
that is not a Dirichlet dof, ordered by x, y, z and component. Every rank gets the whole result.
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
    """The matrix that maps boundary data to the solution on a patch.

    The data lies on the boundary of the patch or of its buffer. :func:`greens_matrix` computes it.

    Attributes:
        matrix: The solutions on the patch, with shape (patch dofs, boundary dofs). Column ``j`` is
            the solution for data that is one at boundary dof ``j`` and zero at the others.
        points: The position of each row's dof, with shape (rows, axes). The dofs of a discontinuous
            space are placed slightly inside their cell.
        components: The component of each row's dof. In a transport problem, this is the index of
            its ordinate.
    """

    matrix: Floats
    points: Floats
    components: Indices

    @cached_property
    def _svd(self) -> tuple[Floats, Floats]:
        modes, values, _ = np.linalg.svd(self.matrix, full_matrices=False)
        sums = modes.T @ np.linspace(1, 2, len(modes))
        signs = np.divide(np.abs(sums), sums, out=np.ones_like(sums), where=sums != 0)
        return modes * signs, values  # fixed signs make the modes the same on every machine

    @property
    def modes(self) -> Floats:
        """The left singular vectors of the matrix, as columns.

        The first ``n`` columns are the best basis of ``n`` functions.
        """
        return self._svd[0]

    @property
    def singular_values(self) -> Floats:
        """The singular values of the matrix, largest first."""
        return self._svd[1]

    def numerical_rank(self, tol: float, relative: bool = True) -> int:
        """Return the lowest rank that approximates the matrix to ``tol`` in the spectral norm.

        Args:
            tol: The largest error that the approximation may have.
            relative: Whether ``tol`` is a fraction of the largest singular value, and not an
                absolute error.
        """
        scale = self.kolmogorov_width(0) if relative else 1
        return int(
            np.count_nonzero(self.singular_values > validate.between("tol", tol, 0, np.inf) * scale)
        )

    def kolmogorov_width(self, n: int) -> float:
        """Return the error of the best basis of ``n`` functions, for the worst data of unit norm.

        This is ``singular_values[n]``, or zero if there are at most ``n`` singular values.
        """
        return float(self.singular_values[validate.integer("n", n, 0) :].max(initial=0))


def greens_matrix(problem: Problem, patch: int, buffered: bool = True) -> GreensMatrix:
    """Compute the matrix that maps boundary data to the solution on one patch. Collective.

    It takes one local solve for each dof on the artificial boundary, which is the part of the local
    boundary that lies inside the domain.

    Args:
        problem: An elliptic or transport problem. Its data on the domain's boundary is taken as
            zero.
        patch: The index of the patch, counted from zero.
        buffered: Whether the data lies on the boundary of the buffer, and not of the patch itself.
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
    """Return the random local solutions that the solver would draw for one patch. Collective.

    Each sample solves the equation on the patch and its buffer, for random boundary data.

    Args:
        problem: An elliptic or transport problem. Its own ``samples``, ``sampler`` and ``seed`` are
            not used.
        patch: The index of the patch, counted from zero.
        samples: The number of samples to draw.
        sampler: The kind of random boundary data, ``"smooth"`` or ``"white"``.
        seed: The seed of the random data.

    Returns:
        The samples in the order that they are drawn, with shape (patch dofs, samples). They are not
        orthogonalised, so the first ``k`` columns span the basis for ``samples=k``.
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
    """Return the relative error of projecting a Green's matrix or some functions onto a basis.

    The error is ``|T - Q Q^H T| / |T|`` in the spectral norm. ``T`` is the target, and the columns
    of ``Q`` are orthonormal and span the same space as the basis.

    Args:
        target: A :class:`GreensMatrix`, an array with functions as columns, such as some of its
            ``modes``, or a single function.
        basis: Functions on the same patch, as columns. They may be linearly dependent.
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

"""The online stage as a two-level Schwarz preconditioner, and the errors that it can measure."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from ..._backend.linalg import multiply
from ..._backend.operators import Action
from ..._backend.parallel import norms, ratio
from ..._backend.types import Floats
from ..cycle import Online

# By this factor a preconditioned residual may understate the error.
_HIDDEN = 100


def schwarz(online: Online, r: Floats, keep: bool = True) -> Floats:
    """Local solves on the buffered patches, then a Galerkin correction from the whole bases."""
    return online.solve(r, coupling=online.couplings.whole, keep=keep)


def gmres(online: Online, r: Floats, rtol: float, side: str) -> tuple[Floats, int, bool]:
    """Solve ``A e = r`` for a block of one owned vector. Collective.

    Returns:
        The solution, the number of iterations, and whether they converged.
    """
    A, size = online.window.system.A, norms(online.comm, r)[0]
    if size == 0:
        return np.zeros_like(r), 0, True
    ksp = PETSc.KSP().create(online.comm)
    ksp.setOperators(A)
    ksp.setType("gmres" if side == "left" else "fgmres")
    ksp.setGMRESRestart(100)
    ksp.setTolerances(rtol=rtol, atol=0, max_it=300)
    Action(lambda v: schwarz(online, v)).as_preconditioner(ksp.getPC())
    x, b = A.createVecs()
    try:
        b.array_w[:] = r[0] / size
        ksp.solve(b, x)
        return x.array_r.real[None] * size, ksp.getIterationNumber(), ksp.getConvergedReason() > 0
    finally:
        for item in (ksp, x, b):
            item.destroy()


@dataclass(frozen=True, eq=False)
class Measured:
    """The fine solution minus an approximation, to a few digits.

    Attributes:
        error: That difference, (1, owned dofs).
        inexact: The fraction by which it may be off, in each norm that was watched.
        steps: How many rounds of local solves it took.
        converged: Whether they converged.
    """

    error: Floats
    inexact: Floats
    steps: int
    converged: bool


def measure(
    online: Online, b: Floats, x: Floats, sizes: Callable[[Floats], Floats], keep: bool = True
) -> Measured:
    """Solve the error equation of one vector. Collective.

    Two Schwarz steps do if the second is much smaller than the first. With poor bases it is not,
    and GMRES takes over.

    Args:
        online: The preconditioner.
        b: The right-hand side.
        x: The approximation.
        sizes: Gives the norms to watch, (count, norms), of a block. The first is the Euclidean one.
        keep: Whether the two steps keep their factorisations for the next call.
    """
    residual = online.residual(b, x)
    first = schwarz(online, residual, keep)
    second = schwarz(online, online.residual(residual, first), keep)
    one, two = sizes(np.vstack([first, second]))
    rates = ratio(two, one)
    if (rates <= 0.01).all():
        return Measured(first + second, rates, 2, True)
    error, steps, converged = gmres(online, residual, 1e-6, "left")
    inexact = np.ones(len(rates))
    inexact[0] = 1e-6 * _HIDDEN if converged else 1
    return Measured(error, inexact, 2 + steps, converged)


def reduce_residual(online: Online, b: Floats, x: Floats, rtol: float) -> tuple[int, float]:
    """Improve ``x``, (1, owned dofs), until its relative residual is below ``rtol``. Collective.

    Dirichlet rows are left out of the norm of ``b``: their units are not those of the others, and
    they would swamp them when the coefficient is small.

    Returns:
        The number of iterations, and the relative residual reached.
    """
    window = online.window
    free = ~window.system.fixed
    # Rows with a penalty can swamp the others too, so the residual must also be small row by row.
    weights = np.array([np.ones(len(free)), 1 / window.scale[window.halo.owned]])
    sizes = norms(online.comm, b * free * weights)
    iterations, previous = 0, np.inf
    while True:
        r = online.residual(b, x)
        singular = window.system.singular
        left = r if singular is None else b - multiply(singular, x).real
        reached = norms(online.comm, left * weights) / np.where(sizes > 0, sizes, 1)
        worst = reached.max()
        if worst <= rtol or not worst < previous / 2:
            return iterations, float(reached[0])
        e, count, _ = gmres(online, r, max(rtol / worst / 2, 1e-12), "right")
        x += e
        iterations, previous = iterations + count, worst

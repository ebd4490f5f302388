"""The online stage as a two-level Schwarz preconditioner, and the errors that it can measure."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..._backend.parallel import norms
from ..._backend.types import Floats
from ..online.solver import Solver


class Preconditioner:
    """The context of a PETSc ``python`` preconditioner that applies a map of owned vectors."""

    def __init__(self, action: Callable[[Floats], Floats]) -> None:
        self._action = action

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Set ``z`` to the map of ``r``. A complex vector is two real ones."""
        if np.iscomplexobj(r.array_r):
            parts = self._action(np.array([r.array_r.real, r.array_r.imag]))
            z.array_w[:] = parts[0] + 1j * parts[1]
        else:
            z.array_w[:] = self._action(r.array_r[None])[0]


def schwarz(solver: Solver, r: Floats, recurring: bool) -> Floats:
    """Local solves on the buffered patches, then a Galerkin correction from the bases."""
    return solver.solve(r, coupling="galerkin", recurring=recurring).x


def gmres(
    solver: Solver, r: Floats, rtol: float, side: str, recurring: bool
) -> tuple[Floats, int, bool]:
    """Solve ``A e = r`` for one owned vector. Collective.

    Returns:
        The solution, the number of iterations, and whether they converged.
    """
    A = solver.system.A
    size = norms(solver.comm, r[None])[0]
    if size == 0:
        return np.zeros_like(r), 0, True
    ksp = PETSc.KSP().create(solver.comm)
    ksp.setOperators(A)
    ksp.setType("gmres" if side == "left" else "fgmres")
    ksp.setGMRESRestart(100)
    ksp.setTolerances(rtol=rtol, atol=0, max_it=300)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Preconditioner(lambda v: schwarz(solver, v, recurring)))
    x, b = A.createVecs()
    try:
        b.array_w[:] = r / size
        ksp.solve(b, x)
        return x.array_r.real * size, ksp.getIterationNumber(), ksp.getConvergedReason() > 0
    finally:
        for item in (ksp, x, b):
            item.destroy()


def errors(solver: Solver, b: Floats, x: Floats, recurring: bool) -> tuple[Floats, bool]:
    """The fine solutions minus ``x``, to a few digits. Collective.

    Two Schwarz steps do if the second is much smaller than the first. With poor bases it is not,
    and GMRES takes over. With ``recurring``, the factorisations are kept for the next call.

    Returns:
        The errors, and whether the iteration converged.
    """
    first = schwarz(solver, solver.residual(b, x), recurring)
    second = schwarz(solver, solver.residual(b, x + first), recurring)
    sizes = [norms(solver.comm, block) for block in (x, first, second)]
    result, converged = first + second, True
    slow = (sizes[2] > 0.01 * sizes[1]) & (sizes[1] + sizes[2] > 1e-12 * sizes[0])
    with solver.holding_factors():
        for i in np.flatnonzero(slow):
            r = solver.residual(b[i : i + 1], x[i : i + 1])[0]
            result[i], _, done = gmres(solver, r, 1e-6, "left", recurring=False)
            converged &= done
    return result, converged


def correct(solver: Solver, b: Floats, x: Floats, rtol: float) -> tuple[int, float]:
    """Improve ``x``, (1, owned dofs), until its relative residual is below ``rtol``. Collective.

    Dirichlet rows are left out of the norm of ``b``: their units are not those of the others, and
    they would swamp them when the coefficient is small.

    Returns:
        The number of iterations, and the relative residual reached.
    """
    free = ~solver.system.fixed
    # Rows with a penalty can swamp the others too, so the residual must also be small row by row.
    weights = np.array([np.ones(len(free)), 1 / solver.window.scale[solver.window.halo.owned]])
    sizes = norms(solver.comm, b * free * weights)
    iterations, previous = 0, np.inf
    while True:
        r = solver.residual(b, x)
        reached = norms(solver.comm, r * weights) / np.where(sizes > 0, sizes, 1)
        worst = reached.max()
        if worst <= rtol or not worst < previous / 2:
            return iterations, float(reached[0])
        e, count, _ = gmres(solver, r[0], max(rtol / worst / 2, 1e-12), "right", recurring=True)
        x += e
        iterations, previous = iterations + count, worst

"""Coupling by least squares, which minimises ``|P c - d|`` with LSQR.

``P`` maps the coefficients ``c`` to the weighted interface conditions, and ``d`` holds the weighted
defects of the local solutions.
"""

import weakref

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from ..._backend import direct
from ..._backend.linalg import as_type
from ..._backend.operators import Action
from ..._backend.parallel import norms
from ..._backend.products import Sparse
from ..._backend.types import Floats
from ..settings import Settings
from .coarse import CoarseMatrix, CoarseSpace
from .interface import Interface
from .matrix import SHIFT, CoarseFactor, Refinement
from .options import affects_lsqr, user_options

_Reason = PETSc.KSP.ConvergedReason
# In a checked solve, LSQR stops after this many iterations, because corrections are then cheaper.
_MAX_CHECKED_ITERATIONS = 20
# The extra weight on the net flux between two patches.
_NET_FLUX_WEIGHT = 10


def _row_weights(interface: Interface, plain: bool) -> Floats:
    """Return the weight of each condition.

    The weights give the squares of the value rows and of the flux rows the units of energy. With
    ``plain``, they give the paper's unweighted conditions instead.
    """
    window, links = interface.window, interface.links
    fluxes = window.scale[links.flux_dofs]
    values = window.scale[links.entry_dofs[links.value_entries]]
    shares = interface.shares[links.value_entries]
    if plain and window.system.row_scale is not None:
        return 1 / np.append(fluxes, values)
    if plain:
        # With these weights, the squares of two patches' value rows add up to the squared jump.
        return np.append(np.ones(len(fluxes)), np.maximum(1 - shares, 1e-16) ** -0.5)
    # A flux error that varies over an eighth of a patch changes the solution by this factor more
    # than an error that varies from cell to cell.
    amplification = max(window.layout.width / 8, 1)
    return np.append(amplification / np.sqrt(fluxes), np.sqrt(values * shares))


def _net_fluxes(interface: Interface, weights: Floats) -> sp.csr_matrix:
    """Return extra rows that sum the flux rows between two patches, for each conserved quantity.

    A net imbalance acts as a source on the whole domain, whereas the effect of other misfits decays
    nearby. Each host sums only its own rows, since two hosts may be on different ranks.
    """
    window, links = interface.window, interface.links
    rows = np.flatnonzero(links.partners >= 0)
    labels = (
        links.hosts[rows] * len(window.layout.ranks) + links.partners[rows]
    ) * window.num_components
    if window.system.row_scale is None:
        labels += window.components(links.flux_dofs[rows])
    names, sums = np.unique(labels, return_inverse=True)
    sizes = _NET_FLUX_WEIGHT / np.sqrt(np.bincount(sums, weights[rows] ** -2))
    return sp.csr_matrix((sizes[sums], (sums, rows)), (len(names), len(weights)))


class Misfit:
    """The weighted conditions, with any rows for net fluxes. All methods are collective.

    Attributes:
        weigh: The map from defects to the rows of the misfit.
        rows: The map from views of skin vectors to the rows of the misfit.
    """

    def __init__(self, interface: Interface, plain: bool) -> None:
        weights = _row_weights(interface, plain)
        weighting, dtype = sp.diags(weights, format="csc"), interface.window.dtype
        if not plain:
            weighting = sp.vstack([weighting, _net_fluxes(interface, weights)], format="csc")
        self.weigh = Sparse(weighting, dtype)
        self.rows = Sparse(weighting @ interface.conditions, dtype)


class LeastSquares:
    """The coupling by PETSc's LSQR, preconditioned with a Cholesky factor of ``P^H P``.

    With a good factor, the first step of LSQR solves the normal equations, and each further step
    refines that solution. The number of steps needed is measured when the factor is made. So a
    block of vectors can take these steps directly, for all its vectors at once. All methods are
    collective.

    Attributes:
        iterations: The number of iterations in the last solve.
    """

    def __init__(
        self, misfit: Misfit, space: CoarseSpace, matrix: CoarseMatrix, settings: Settings
    ) -> None:
        self.space, self._misfit, self._settings = space, misfit, settings
        self.iterations, self._halo, self._options = 0, space.links.halo, user_options(settings)
        self._solvers: dict[int, tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]] = {}
        customised = any(map(affects_lsqr, self._options))
        # With a tolerance, the check of the solve decides whether the result is good enough. LSQR
        # then need not converge, unless the user's options control it.
        self._is_checked = bool(settings.tol) and not customised
        # How close the coefficients must come to the exact minimiser.
        accuracy = 1e-11 if settings.sampler == "full" else (settings.tol or 2e-7) / 100
        # Rounding can leave P^H P indefinite, and LSQR needs a definite preconditioner.
        attempts = [("hermitian", 0.0)] * (not customised) + [("hermitian", SHIFT)]
        test = None if customised else Refinement(self._normal, accuracy)
        prefix = settings.petsc_options_prefix
        options = {key: value for key, value in self._options.items() if not key.startswith("ksp_")}
        try:
            self._factor = CoarseFactor(matrix, space, attempts, test, prefix, options)
        except np.linalg.LinAlgError as error:
            raise RuntimeError(f"LSQR has no preconditioner. {error}") from None
        except PETSc.Error as error:
            raise ValueError(f"PETSc rejected petsc_options={self._options}:\n{error}") from None

    def _forward(self, coefficients: Floats) -> Floats:
        return self._misfit.rows(self._halo.gather(self.space.traces.combine(coefficients)))

    def _transposed(self, rows: Floats) -> Floats:
        return self.space.traces.project(self._halo.reduce(self._misfit.rows.transposed(rows)))

    def _adjoint(self, rows: Floats) -> Floats:
        return self._transposed(rows.conj()).conj()

    def _normal(self, coefficients: Floats) -> Floats:
        return self._adjoint(self._forward(coefficients))

    def solve(self, defects: Floats, together: bool = True) -> Floats:
        """Return the owned coefficients for a block of defects.

        With ``together``, all vectors take the same fixed number of refinement steps at once, which
        keeps the map exactly linear. Without it, or if that number is unknown, LSQR solves for each
        vector in turn.
        """
        self.iterations = 0
        if not self.space.size:
            return np.empty((len(defects), 0), defects.dtype)
        d = self._misfit.weigh(defects)
        if together and self._factor.steps:
            return self._refined(d)
        max_iterations = _MAX_CHECKED_ITERATIONS if self._is_checked and not together else 1000
        return np.array([self._lsqr(column, max_iterations) for column in d])

    def _refined(self, d: Floats) -> Floats:
        """Solve the normal equations, with as many steps of refinement as the factor needs."""
        c = self._factor.solve(self._adjoint(d))
        for _ in range(self._factor.steps - 1):
            c += self._factor.solve(self._adjoint(d - self._forward(c)))
        self.iterations = max(self.iterations, self._factor.steps, 1)
        return c

    def _lsqr(self, d: Floats, max_iterations: int) -> Floats:
        comm, size = self.space.comm, self.space.num_owned
        # LSQR's stopping tests depend on the scale of the data.
        scale = norms(comm, d[None])[0]
        if scale == 0:
            return np.zeros(size, d.dtype)
        # An interrupted KSP leaves its vectors locked, so a KSP is put back only after its solve.
        kept = self._solvers.pop(max_iterations, None)
        ksp, c, rhs = kept or self._solver(len(d), max_iterations)
        rhs.array_w[:] = d / scale
        ksp.solve(rhs, c)
        self._solvers[max_iterations] = ksp, c, rhs
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self.iterations = max(self.iterations, count)
        if reason > 0 or (self._is_checked and reason == _Reason.DIVERGED_MAX_IT):
            return as_type(c.array_r, d.dtype) * scale
        # LSQR reports a breakdown when it reaches the exact solution, and divides by zero if that
        # solution is zero.
        if reason in (_Reason.DIVERGED_BREAKDOWN, _Reason.DIVERGED_NANORINF):
            result = self._refined(d[None])
            left, given = norms(comm, self._adjoint(np.vstack([d - self._forward(result), d])))
            if self._factor.steps or self._is_checked or left <= 1e-12 * given:
                return result[0]
        names = {v: n for n, v in vars(_Reason).items() if "DIVERGED" in n}
        raise RuntimeError(
            f"LSQR did not converge: {names.get(reason, reason)} after {count} iterations. "
            "Remove petsc_options that limit it, or use coupling='galerkin'."
        )

    def _solver(self, rows: int, max_iterations: int) -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
        """Create a KSP for LSQR, with vectors for its solution and its right-hand side.

        The callbacks use a weak reference, so that PETSc does not keep this object alive.
        """
        me, dtype = weakref.proxy(self), self.space.window.dtype
        comm, size, ksp = self.space.comm, self.space.num_owned, PETSc.KSP()
        P = Action(lambda c: me._forward(c), dtype, lambda d: me._transposed(d))
        matrix = P.as_matrix(comm, rows, size)
        normal = Action(lambda c: me._normal(c), dtype).as_matrix(comm, size, size)
        ksp.create(comm).setOperators(matrix, normal)
        ksp.setOptionsPrefix(self._settings.petsc_options_prefix)
        ksp.setType("lsqr")
        ksp.setTolerances(rtol=1e-15, atol=1e-15, max_it=max_iterations)
        if steps := self._factor.steps:
            ksp.setConvergenceTest(lambda _, count, __: _Reason.CONVERGED_ITS * (count >= steps))
        options = {key: value for key, value in self._options.items() if key.startswith("ksp_")}
        with direct.database(ksp.getOptionsPrefix(), options, {"pc_type": "none"}):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc rejected petsc_options={options}:\n{error}") from None
        Action(self._factor.solve, dtype).as_preconditioner(ksp.getPC())
        return ksp, *matrix.createVecs()

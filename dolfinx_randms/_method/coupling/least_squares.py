"""Coupling by least squares: minimise ``|P c - d|`` over the weighted conditions with LSQR."""

import math
from collections.abc import Iterable, Set

from petsc4py import PETSc

import numpy as np

from ..._backend import linalg, validate
from ..._backend.parallel import anywhere, norms
from ..._backend.types import Floats
from ..._layout.system import Settings
from .coarse import CoarseSpace, shifted
from .interface import Group, Interface

# Those that read the normal matrix alone. Others, such as multigrid, would crash on P itself.
_PRECONDITIONERS = ("cholesky", "lu", "icc", "ilu", "bjacobi", "sor", "jacobi", "none")
_BALANCE = 10  # the extra weight on the net flux between two patches


def _row_weights(interface: Interface, plain: bool) -> Floats:
    """Weights that give values and fluxes the units of energy, or the paper's plain rows."""
    window = interface.window
    scale = window.scale[interface.dofs]
    if plain:
        if window.system.row_scale is not None:
            return 1 / scale
        # For two patches, these value rows add up to the square of the jump between them.
        return np.where(interface.is_flux, 1, np.maximum(1 - interface.row_shares, 1e-16) ** -0.5)
    # A flux error that varies over an eighth of a patch moves the solution this much more.
    reach = max(interface.width / 8, 1)
    return np.where(
        interface.is_flux, reach / np.sqrt(scale), np.sqrt(scale * interface.row_shares)
    )


def _net_fluxes(interface: Interface, group: Group, weights: Floats) -> Floats:
    """Extra rows that sum the flux rows between two patches, for each conserved quantity.

    A net imbalance is a source that the whole domain feels, where other misfits die out nearby.
    """
    if len(group.patches) != 2:
        return np.empty((0, len(weights)))
    window, is_flux = interface.window, interface.is_flux[group.rows]
    # Each host sums its own rows, since the rows of two hosts may lie on two ranks.
    labels = interface.hosts[group.rows] * window.block_size
    if window.system.row_scale is None:
        labels = labels + window.components(interface.dofs[group.rows])
    members = (labels == np.unique(labels[is_flux])[:, None]) & is_flux
    return np.asarray(_BALANCE * members / np.sqrt(members @ weights**-2)[:, None])


def _configure(ksp: PETSc.KSP, settings: Settings) -> bool:
    """Set up LSQR, and return whether the user's options or PETSc's command line changed it."""
    prefix, options = settings.petsc_options_prefix, PETSc.Options(settings.petsc_options_prefix)
    ksp.setOptionsPrefix(prefix)
    ksp.setType("lsqr")
    ksp.setTolerances(rtol=1e-15, atol=1e-15, max_it=1000)
    added = [key for key in settings.petsc_options if key not in options]
    for key in added:
        options[key] = settings.petsc_options[key]
    try:
        kind = options.getString("pc_type", "cholesky")
        validate.choice("pc_type in petsc_options", kind, _PRECONDITIONERS)
        ksp.getPC().setType(kind)
        if kind in ("cholesky", "lu") and "pc_factor_mat_solver_type" not in options:
            linalg.use_mumps(ksp.getPC(), symmetric=kind == "cholesky")
        ksp.setFromOptions()
        ksp.setUp()
        return any(
            key.startswith((f"{prefix}ksp_", f"{prefix}pc_")) for key in PETSc.Options().getAll()
        )
    except PETSc.Error as error:
        raise ValueError(
            f"PETSc rejected petsc_options={dict(settings.petsc_options)}:\n{error}"
        ) from None
    finally:
        for key in added:
            del options[key]


class LeastSquares:
    """KSPLSQR, preconditioned with a Cholesky factor of ``P^T P``.

    Each group of rows is first reduced to a triangle by QR. That keeps the minimiser, and leaves
    ``P`` about as many rows as it has columns.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.iterations = 0
        # How close the coefficients must come to the exact minimiser.
        self._accuracy = (
            1e-11 if settings.sampler == "full" else min(2e-9, (settings.tol or 1) / 100)
        )
        self._steps = 0  # how many solves with the factor reach that; zero if none are known to
        self._reducers: dict[int, Floats] = {}  # by group, from its defects to its reduced rows
        self._triangles: dict[int, Floats] = {}  # by group, its rows of P

    def update(self, space: CoarseSpace, changed: Set[int]) -> None:
        """Take new bases. Only the patches in ``changed`` differ from the last call."""
        interface = space.interface
        plain = self._settings.coupling == "paper"
        weights = _row_weights(interface, plain)
        for i, block in space.blocks(interface.conditions, changed).items():
            group = interface.groups[i]
            weight = weights[group.rows]
            sums = np.empty((0, len(weight))) if plain else _net_fluxes(interface, group, weight)
            Q, self._triangles[i] = np.linalg.qr(np.vstack([block * weight[:, None], sums @ block]))
            self._reducers[i] = Q[: len(weight)].T * weight + Q[len(weight) :].T @ sums
        self._space, groups = space, interface.groups
        triangles = [self._triangles[i] for i in range(len(groups))]
        numbers = [space.numbers(group.patches) for group in groups]
        self._columns = [space.halo.locate(n) for n in numbers]
        self._starts = np.cumsum([0, *map(len, triangles)])
        self._first_rows = np.array([group.rows.start for group in groups], dtype=np.intp)
        if space.size:
            P = space.stack(zip(numbers, triangles, strict=True))
            normal = space.assemble((g, R.T @ R) for g, R in zip(groups, triangles, strict=True))
            self._create_solver(P, normal)
            if not self._steps:
                # Rounding can leave P^T P indefinite, and LSQR needs a definite preconditioner.
                self._create_solver(P, shifted(normal, 2e-15))

    def _create_solver(self, P: PETSc.Mat, normal: PETSc.Mat) -> None:
        comm = self._space.comm
        self._ksp, self._steps = PETSc.KSP().create(comm), 0
        self._ksp.setOperators(P, normal)
        self._c, self._d = P.createVecs()
        if _configure(self._ksp, self._settings) or anywhere(
            comm, self._ksp.getPC().getFailedReason()
        ):
            return
        # Two power steps find by how much a solve with the factor reduces the error at worst.
        error = np.random.default_rng(comm.rank).standard_normal((1, self._space.num_owned))
        for _ in range(2):
            error -= linalg.solve_block(self._ksp.getPC(), self._transpose(self._forward(error)))
            rate = max(norms(comm, error)[0], 1e-16)
            error /= rate
        if rate < 0.1:
            self._steps = math.ceil(math.log(self._accuracy) / math.log(rate))
        if self._steps == 1:
            # LSQR's own test would spend a second iteration to confirm the first.
            self._ksp.setTolerances(atol=self._accuracy)

    def _forward(self, coefficients: Floats) -> Floats:
        """``P c`` as (reduced rows, count)."""
        view = self._space.halo.gather(coefficients).T
        products = (self._triangles[i] @ view[columns] for i, columns in enumerate(self._columns))
        return np.concatenate([np.empty((0, len(coefficients))), *products])

    def _transpose(self, rows: Floats, groups: Iterable[int] | None = None) -> Floats:
        """``P^T r`` as (count, owned coefficients). Outside ``groups``, if given, ``r`` is zero."""
        view = np.zeros((self._space.halo.size, rows.shape[1]))
        for i in range(len(self._columns)) if groups is None else groups:
            part = rows[self._starts[i] : self._starts[i + 1]]
            view[self._columns[i]] += self._triangles[i].T @ part
        return self._space.halo.reduce(view.T)

    def solve(self, defects: Floats) -> Floats:
        """Map defects of the conditions, (rows, count), to owned coefficients, (count, size)."""
        count, groups = defects.shape[1], self._space.interface.groups
        self.iterations = 0
        if not self._space.size:
            return np.empty((count, 0))
        d = np.zeros((self._starts[-1], count))
        loaded = np.logical_or.reduceat((defects != 0).ravel(), count * self._first_rows)
        active = np.flatnonzero(loaded).tolist()
        for i in active:
            d[self._starts[i] : self._starts[i + 1]] = self._reducers[i] @ defects[groups[i].rows]
        if count > 1 and self._steps:
            return self._refine(d, active)
        return np.array([self._lsqr(column) for column in d.T])

    def _refine(self, d: Floats, groups: Iterable[int] | None = None) -> Floats:
        """Solve for many columns at once by the corrected seminormal equations."""
        pc = self._ksp.getPC()
        c = linalg.solve_block(pc, self._transpose(d, groups))
        for _ in range(self._steps - 1):
            c += linalg.solve_block(pc, self._transpose(d - self._forward(c)))
        self.iterations = self._steps
        return c

    def _lsqr(self, d: Floats) -> Floats:
        comm, ksp = self._space.comm, self._ksp
        # LSQR's stopping tests depend on the scale of the data.
        size = norms(comm, d[None])[0]
        if size == 0:
            return np.zeros(self._space.num_owned)
        self._d.array_w[:] = d / size
        try:
            ksp.solve(self._d, self._c)
        except PETSc.Error:
            if ksp.getConvergedReason() >= 0:
                raise
        self.iterations = max(self.iterations, ksp.getIterationNumber())
        reason = ksp.getConvergedReason()
        if reason > 0:
            return self._c.array_r.real * size
        # LSQR takes an exact solution for a breakdown, such as zero when P^T d = 0.
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN:
            if self._steps:
                return self._refine(d[:, None])[0]
            if not anywhere(comm, self._transpose(d[:, None]).any()):
                return np.zeros(self._space.num_owned)
        names = {
            value: name
            for name, value in vars(PETSc.KSP.ConvergedReason).items()
            if name.startswith("DIVERGED")
        }
        raise RuntimeError(
            f"LSQR did not converge: {names.get(reason, reason)} after {ksp.getIterationNumber()} "
            "iterations. Remove petsc_options that limit it, or use coupling='galerkin'."
        )

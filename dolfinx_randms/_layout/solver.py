"""The direct solver for one buffered patch. Nothing here is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backend import linalg
from .._backend.sequential import SequentialSolver
from .._backend.types import Floats, Indices
from .local import LocalProblem, Patch
from .waves import resonates

_MAX_SAMPLED_ROWS = 256  # the most rows of a patch at which residuals are measured
MAY_BE_SINGULAR = (
    "The matrix may be singular, as it is for an unstable pair of elements, or for a null space "
    "that nullspace= does not declare."
)


class LocalSolver:
    """The KSP of a buffered patch. All patches that equal this patch can share it.

    Attributes:
        nbytes: The memory that the solver holds, in bytes.
        error: The solver's backward error, or zero if the error is known to be mere rounding.
        single: Whether the factor is stored in single precision.
    """

    def __init__(
        self,
        local: LocalProblem,
        patch: Patch | None = None,
        prefix: str = "randms_local_",
        options: Mapping[str, Any] | None = None,
        accuracy: float = 1e-13,
        allowed_error: float = 0,
    ) -> None:
        """Factorise the local matrix. Solutions will come in the order of ``patch.dofs``.

        The factor is stored in single precision if a test solve then has a relative error of at
        most ``allowed_error``.
        """
        patch = patch or local.patch
        window, self._size, self.nbytes, self.error = local.window, len(patch.unknowns), 0, 0.0
        self._restriction, self._edge, self._dtype = patch.restriction, local.edge, window.dtype
        # The patch's dofs that are not unknowns.
        self._on_boundary = np.flatnonzero(patch.restriction >= self._size)
        self._wanted = np.minimum(patch.restriction, self._size - 1).astype(np.int32)
        self.single = False
        if not self._size:
            return
        points = np.take(window.points, patch.unknowns, axis=1)
        given = local.matrix, points, window.symmetric, prefix, options or {}, accuracy
        sizes = window.diagonal[patch.unknowns] if window.system.sizes else None
        try:
            self._ksp = SequentialSolver(*given, bool(allowed_error), sizes)
            if self._ksp.single and not self._forward_error(local, points) <= allowed_error:
                self._ksp = SequentialSolver(*given, False, sizes)
        except np.linalg.LinAlgError:
            where = np.round(window.in_space(patch.dofs).mean(axis=0), 12).tolist()
            raise np.linalg.LinAlgError(
                f"The operator is singular to double precision on patch {patch.number}, near "
                f"{where}. Look for a coefficient that vanishes there or has a contrast of 1e16, "
                "or a part that no boundary condition holds."
                + " Or else the frequency is a resonance." * window.oscillates
                + f" {MAY_BE_SINGULAR}" * (window.system.components is not None)
            ) from None
        self.nbytes, self.error, self.single = self._ksp.nbytes, self._ksp.error, self._ksp.single
        if self.single:
            self._sample_rows(local, patch)

    def _forward_error(self, local: LocalProblem, points: Floats) -> float:
        """The relative error of a test solve whose exact solution is a ramp in each component."""
        known = np.zeros(local.matrix.shape[1])
        known[: self._size] = (points[0] - points[0].min()) / (np.ptp(points[0]) or 1)
        known[: self._size] += 1 + local.window.components(local.unknowns)
        found = self._ksp.solve((local.matrix @ known)[None])[0]
        return float(np.linalg.norm(found - known[: self._size]) / np.linalg.norm(known))

    def _sample_rows(self, local: LocalProblem, patch: Patch) -> None:
        """Keep a sample of the rows next to the interface, where a residual matters most."""
        rows = patch.restriction[patch.skin.positions[~patch.skin.interface]]
        self._sampled = rows = np.sort(
            np.random.default_rng(0).permutation(rows)[:_MAX_SAMPLED_ROWS]
        )
        places = np.zeros(local.matrix.shape[1], dtype=np.int32)
        places[patch.restriction] = np.arange(len(patch.dofs))
        part, sizes = local.matrix[rows], local.window.diagonal[patch.unknowns[rows]]
        self._columns, columns = np.unique(places[part.indices], return_inverse=True)
        self._rows = sp.csr_matrix(
            (part.data, columns, part.indptr), (len(rows), len(self._columns))
        )
        # A factor that twins share may come from a matrix that was divided by its scale.
        sizes = np.minimum(sizes, linalg.row_sizes(part))
        self._unit = np.sqrt(len(patch.dofs)) / (np.hypot.reduce(sizes, initial=0) or 1)

    def residuals(
        self, values: np.ndarray, loads: Floats | None = None, rows: Indices | None = None
    ) -> Floats:
        """Estimate the residual that a single-precision factor leaves in each solution.

        The norm of the residual is measured on the sampled rows, divided by the size of these rows,
        and scaled up to the whole patch. It is zero for a factor in double precision.

        Args:
            values: The solutions on the patch's dofs, with shape (count, dofs).
            loads: Their right-hand sides, as in :meth:`solve`. ``None`` stands for zero.
            rows: The unknowns at which ``loads`` is given.
        """
        if not self.single:
            return np.zeros(len(values))
        residual = self._rows @ values.take(self._columns, axis=1).T
        if loads is not None and rows is not None:
            places = np.full(self._size, -1)
            places[rows] = np.arange(len(rows))
            there = places[self._sampled]
            residual[there >= 0] -= loads[:, there[there >= 0]].T
        return np.asarray(np.linalg.norm(self._unit * residual, axis=0))

    def resonates(self, local: LocalProblem) -> bool:
        """Whether ``local``, the problem that was factorised, is close to a resonance."""
        return resonates(local.waves, linalg.row_sizes(local.matrix), self._ksp.solve)

    def solve(
        self,
        loads: Floats,
        rows: Indices | None = None,
        adjoint: bool = False,
        low_precision: bool = False,
    ) -> Floats:
        """Solve with zero data on the boundary, and return the values on the patch's dofs.

        Args:
            loads: The right-hand sides, or only their entries in ``rows``.
            rows: The indices of the unknowns at which the right-hand sides may be nonzero.
            adjoint: Whether to solve with the transposed matrix.
            low_precision: Whether six correct digits are enough. The error beyond these digits is
                not a linear function of the loads.
        """
        if not self._size:
            return np.zeros((len(loads), len(self._wanted)), self._dtype)
        values = self._ksp.solve(loads, rows, self._wanted, adjoint, low_precision)
        values[:, self._on_boundary] = 0
        return values

    def transposed(self, loads: Floats, low_precision: bool = False) -> Floats:
        """Apply the transpose of :meth:`solve`, from loads on the patch's dofs to all unknowns."""
        if not self._size:
            return loads[:, :0]
        rows = np.delete(self._wanted, self._on_boundary)
        loads = np.delete(loads, self._on_boundary, axis=1) if len(self._on_boundary) else loads
        return self._ksp.solve(loads, rows, None, True, low_precision)

    def extend(self, data: Floats, low_precision: bool = False) -> Floats:
        """Solve the homogeneous equations for a block of data on the boundary."""
        rows, edge = self._edge
        values = self.solve(-(edge @ data.T).T, rows, low_precision=low_precision)
        values[:, self._on_boundary] = data[:, self._restriction[self._on_boundary] - self._size]
        return values

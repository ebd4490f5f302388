"""The compatibility condition of a singular operator: data must be orthogonal to its null space."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend.parallel import ratio, reduce_array, reduce_number
from .._backend.types import Floats
from .._layout.partition import bounding_box, num_owned_cells
from .nullspace import NullSpace

# An imbalance is the weighted 1-norm of the data's part in the null space, over that of the data.
_ROUNDING = 1e-14
_LARGEST = 0.05  # a larger imbalance is never accepted as an error of the discretisation


class Balance:
    """Removes small components in the null space from right-hand sides, and refuses large ones.

    An instance is valid until the mesh moves. Every method is collective.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        nullspace: NullSpace,
        quadrature_error: Callable[[], float],
        units: Floats | None = None,
    ) -> None:
        """Choose the weights of the norm in which imbalances are measured.

        Args:
            V: The space of the solution.
            nullspace: The null space of the operator.
            quadrature_error: Returns the relative quadrature error of the load, in the 1-norm.
            units: With several fields, a factor for each owned dof that makes the loads of
                different fields comparable.
        """
        self._mesh, self._nullspace, self._quadrature_error = V.mesh, nullspace, quadrature_error
        # Large data where the null vectors are zero, such as Dirichlet values, must not make an
        # imbalance look small. So each dof is weighted by the size of the null vectors there.
        self._weights = np.linalg.norm(nullspace.basis, axis=0)
        if units is not None:
            # But one field's data may be only rounding errors from the data of the other fields, so
            # those fields get a small weight too.
            most = ratio(self._weights * (units > 0), units).max(initial=0)
            self._weights += 1e-9 * reduce_number(V.mesh.comm, most, MPI.MAX) * units

    @cached_property
    def _interpolation_error(self) -> float:
        """The imbalance that interpolated data or a polygonal boundary may cause.

        It is taken as ``2 h^2``, where ``h`` is the largest cell size relative to the domain.
        """
        mesh, dim = self._mesh, self._mesh.topology.dim
        widths = mesh.h(dim, np.arange(num_owned_cells(mesh), dtype=np.int32))
        low, high = bounding_box(mesh)
        extent = np.prod(np.sort(high - low)[-dim:]) ** (1 / dim)
        return float(2 * (reduce_number(mesh.comm, widths.max(initial=0), MPI.MAX) / extent) ** 2)

    def __call__(self, b: Floats, strict: bool) -> Floats:
        """Return ``b``, (vectors, owned dofs), without its component in the null space.

        If ``strict``, raise if that component is too large to be an error of the discretisation.
        """
        excess = self._nullspace.part(b)
        with np.errstate(invalid="ignore"):
            sums = np.array([np.abs(excess) @ self._weights, np.abs(b) @ self._weights])
        imbalances = ratio(*reduce_array(self._mesh.comm, sums))
        if not np.isfinite(imbalances).all():
            return b  # the caller refuses values that are not finite
        if strict and imbalances.max(initial=0) > _ROUNDING:
            self._require_small(imbalances)
        # Removing an imbalance of rounding size would put a load on every dof, and so cost a local
        # solve on every patch.
        excess[imbalances <= _ROUNDING] = 0
        return b - excess

    def of_columns(self, columns: sp.csr_matrix, strict: bool) -> sp.csr_matrix:
        """Remove the component in the null space from sparse columns, (owned dofs, loads).

        A column that is already compatible, such as a dipole, stays sparse. ``strict`` is as in
        :meth:`__call__`.
        """
        comm, basis = self._mesh.comm, self._nullspace.basis
        parts = reduce_array(comm, columns.T @ basis.T)
        sizes = reduce_array(comm, abs(columns).T @ self._weights)
        unbalanced = np.flatnonzero(np.abs(parts).max(axis=1) > 100 * _ROUNDING * sizes)
        if not len(unbalanced):
            return columns
        excess = parts[unbalanced] @ basis
        if strict:
            imbalances = np.zeros(len(parts))
            imbalances[unbalanced] = reduce_array(comm, np.abs(excess) @ self._weights)
            self._require_small(ratio(imbalances, sizes), "sources")
        spread = sp.csr_matrix(excess.T) @ sp.identity(len(parts), format="csr")[unbalanced]
        return columns - spread

    def _require_small(self, imbalances: Floats, name: str = "b") -> None:
        worst, allowed = imbalances.max(), self._interpolation_error
        if allowed < worst <= _LARGEST:
            allowed += 3 * self._quadrature_error()
        if worst > min(allowed, _LARGEST):
            which = f"Column {imbalances.argmax()} of {name}" if len(imbalances) > 1 else "The data"
            raise ValueError(
                f"{which} is incompatible with the null space, so there is no solution: "
                f"{100 * worst:.2g}% of it is out of balance, more than quadrature on this mesh "
                "explains. Sources and boundary fluxes must add up to zero, as must the forces and "
                "moments on a free body. Subtract the mean from the source, or call "
                "nullspace.remove(b) on an assembled vector."
            )

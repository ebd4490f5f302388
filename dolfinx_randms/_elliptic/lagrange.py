"""The system for one field of Lagrange elements, which the core solves almost as assembled."""

from collections.abc import Callable
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import linalg
from .._backend.types import Floats, Indices, Mask
from .._layout.partition import dimension
from .._layout.system import Flux, System
from .._method.settings import Settings
from .assembly import Assembler
from .balance import Balance
from .nullspace import NullSpace
from .regularity import RegularityCheck
from .smoothing import centred_motions, graph_smoother
from .springs import Springs


class LagrangeSystem:
    """Describes the assembled system of one Lagrange field to the core.

    It has the same interface as :class:`StandIn`. Every method is collective.
    """

    fields = 1

    def __init__(
        self, V: fem.FunctionSpace, nullspace: NullSpace | None, assembler: Assembler
    ) -> None:
        self._V, self._nullspace, self._assembler = V, nullspace, assembler
        self._regularity = RegularityCheck(V, nullspace)
        self._unlifted: PETSc.Mat | None = None  # the core's matrix for coupling="paper"

    def describe(
        self,
        A: PETSc.Mat,
        dirichlet: Mask,
        settings: Settings,
        lift: Callable[[Floats], Floats],
        flux: Flux | None,
    ) -> System:
        """Return the system for a newly assembled matrix. See :meth:`StandIn.describe`."""
        V, mesh, self.A, self._dirichlet = self._V, self._V.mesh, A, dirichlet
        self._changed_rows: Indices | None = None
        nowhere = np.zeros_like(dirichlet)
        as_rows = settings.coupling == "paper"
        singular: dict[str, Any] = {}
        if self._nullspace is not None:
            if as_rows:
                raise NotImplementedError("nullspace= needs coupling='lsqr' or 'galerkin'.")
            self._nullspace.attach(A)
            self._springs = Springs(V, self._nullspace.basis, A)
            self._balance = Balance(V, self._nullspace, self._assembler.quadrature_error)
            A, singular = self._springs.A, {"singular": A, "project": self._nullspace.project}
        if as_rows:
            self._unlifted = A = self._assembler.unlifted_matrix(dirichlet, self._unlifted)
        bs = V.dofmap.index_map_bs
        return System(
            V,
            A,
            fixed=nowhere if as_rows else dirichlet,
            exposed=dirichlet if as_rows else nowhere,
            inlets=nowhere,
            modes=partial(centred_motions, block_size=bs, dim=mesh.geometry.dim),
            smoother=partial(graph_smoother, block_size=bs, dim=dimension(mesh)),
            lift=lift,
            directions=np.eye(bs),
            flux=flux,
            **singular,
        )

    def follow(self, changed: Indices | None) -> System | None:
        """Update the system after the ``changed`` owned rows, or if ``None`` any, have changed.

        The system object stays valid, so this always returns ``None``.
        """
        self._changed_rows = changed
        if self._unlifted is not None:
            self._assembler.unlifted_matrix(self._dirichlet, self._unlifted)
        if self._nullspace is not None:
            held = self._springs.follow()
            if changed is not None:
                self._changed_rows = np.union1d(changed, held)
        return None

    def check(self) -> None:
        """Raise on every rank if the matrix is singular or not finite."""
        if self._nullspace is None:
            self._regularity(self.A, self._changed_rows)
        else:
            self._regularity(self._springs.A, self._changed_rows, singular=self.A)

    def constrained(self, b: Floats) -> Floats:
        """The right-hand sides as they are, since there are no constraints."""
        return b

    def load(self, b: Floats, strict: bool, transpose: bool) -> Floats:
        """Turn the user's right-hand sides into the core's.

        If ``strict``, refuse a right-hand side that is incompatible with the null space.
        """
        if self._nullspace is not None:
            return self._balance(b, strict)
        if self._unlifted is None:
            return b
        return b + linalg.multiply(self._unlifted, b * self._dirichlet) * ~self._dirichlet

    def columns(self, columns: sp.csr_matrix, sources: bool) -> sp.csr_matrix:
        """Do as :meth:`load` for the sparse columns of a survey's sources, or of its sensors."""
        columns = sp.diags(1.0 - self._dirichlet) @ columns
        return columns if self._nullspace is None else self._balance.of_columns(columns, sources)

"""The multiscale counterpart of ``dolfinx.fem.petsc.LinearProblem``."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._backend import linalg
from .._backend.parallel import anywhere, collective
from .._backend.types import Floats, Indices, Mask
from .._layout.patches import Patches
from .._layout.system import System
from .._method.settings import Settings
from .._problem.base import Problem
from .._problem.settings import shared_arguments
from .._problem.tracking import Tracker, require_ghosts
from . import forms
from .assembly import Assembler
from .flux import find_flux
from .regularity import RegularityCheck
from .smoothing import centred_motions, graph_smoother


class MultiscaleProblem(Problem):
    """Solves ``a(u, v) = L(v)`` for a linear elliptic form by random sampling on patches.

    Construction runs the offline stage and is collective. Each :meth:`solve` is an online stage.

    Args:
        a: The bilinear UFL form, on a scalar or vector Lagrange space, continuous or not.
        L: The linear UFL form.
        bcs: The Dirichlet conditions.
        patches: From :func:`create_patches`. By default they are chosen from the size of the space.
        samples: At most this many basis functions a patch. The error is then not checked.
        tol: The relative error to stay below, against the fine solution's dofs. It is ``1e-4``
            unless ``samples`` is given or the sampler is ``"full"``.
        flux_tol: The same for the L2 norm of the flux or stress, which is what multiplies the test
            function's gradient in ``a``. It is ``10 * tol`` by default, and ``inf`` turns it off.
        sampler: The boundary data: ``"smooth"`` (the default), ``"white"`` for independent
            Gaussians, or ``"full"`` for every delta with no buffer, which is exact.
        coupling: ``"lsqr"`` (the default), ``"galerkin"``, or ``"paper"`` for least squares with
            unweighted rows and the boundary conditions among them, which needs ``samples`` and
            offers no error control.
        seed: Selects the random data, zero by default. The number of ranks does not matter.
        basis: A file from :meth:`save`. It replaces the sampling and supplies the settings above.
        u: The function to put the solution in. By default a new one.
        petsc_options: Options for the least-squares KSP of the coupling.
        petsc_options_prefix: That KSP's prefix, ``"randms_"`` by default.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        progress: Whether to show a progress bar when on a terminal.

    Attributes:
        bcs: The Dirichlet conditions. New ones on the same dofs cost an online stage, and on other
            dofs a new offline stage.
    """

    _assignable = ("bcs",)

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        patches: Patches | None = None,
        samples: int | None = None,
        tol: float | None = None,
        flux_tol: float | None = None,
        sampler: str | None = None,
        coupling: str | None = None,
        seed: int | None = None,
        basis: str | os.PathLike[str] | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        progress: bool = True,
    ) -> None:
        options = shared_arguments(locals())
        V = forms.function_space(a, L)
        self.bcs = [] if bcs is None else bcs
        with collective(V.mesh.comm):
            forms.check_conditions(V, self.bcs)
        self._conditions = list(self.bcs)  # as last seen
        integrals = (*a.integrals(), *(() if forms.is_zero(L) else L.integrals()))
        if any(integral.integral_type() == "interior_facet" for integral in integrals):
            require_ghosts(V.mesh, "A form with dS")
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._assembler = Assembler(a, L, V, **compiling)
        self._find_flux = partial(find_flux, a, V, **compiling)
        self._tracker = Tracker(a, V.mesh)
        self._regularity = RegularityCheck(V)
        self._A: PETSc.Mat | None = None
        self._unlifted: PETSc.Mat | None = None  # the core's matrix in the paper's formulation
        self._start(V, u, options)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix, as last assembled, with the identity in Dirichlet rows and columns."""
        return self._A

    def _assemble_system(self, settings: Settings) -> System:
        V, mesh = self._V, self._V.mesh
        self._dirichlet = dirichlet = self._assembler.dirichlet_dofs(self.bcs)
        self._A = A = self._assembler.matrix(self.bcs, self._A)
        self._changed_rows: Indices | None = None
        nowhere = np.zeros_like(dirichlet)
        as_rows = settings.coupling == "paper"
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
            smoother=partial(graph_smoother, block_size=bs, dim=mesh.topology.dim),
            flux=self._find_flux() if math.isfinite(settings.flux_tol) else None,
        )

    def _constraints_changed(self) -> bool:
        with collective(self._comm):
            forms.check_conditions(self._V, self.bcs)
        if not anywhere(self._comm, list(self.bcs) != self._conditions):
            return False
        dirichlet = self._assembler.dirichlet_dofs(self.bcs)
        self._conditions = list(self.bcs)
        return anywhere(self._comm, (dirichlet != self._dirichlet).any())

    def _reassemble(self, cells: Mask) -> None:
        self._changed_rows = self._assembler.update(self.bcs, self.A, cells)
        if self._unlifted is not None:
            self._assembler.unlifted_matrix(self._dirichlet, self._unlifted)

    def _check_matrix(self) -> None:
        self._regularity(self.A, self._changed_rows)

    def _assemble_vector(self) -> np.ndarray:
        return self._assembler.vector(self.bcs).copy()

    def _to_core(self, b: Floats) -> Floats:
        if self._unlifted is None:
            return b
        return b + linalg.multiply(self._unlifted, b * self._dirichlet).real * ~self._dirichlet

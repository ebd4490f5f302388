"""The multiscale counterpart of ``dolfinx.fem.petsc.LinearProblem``."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem

from .._backend import linalg
from .._backend.parallel import anywhere, collective
from .._backend.types import Floats, Indices, Mask
from .._layout.partition import dimension
from .._layout.patches import Patches
from .._layout.system import System
from .._method.settings import Settings
from .._problem import surveys
from .._problem.base import Problem
from .._problem.queries import Answer
from .._problem.settings import shared_arguments
from .._problem.tracking import Tracker, require_ghosts_for
from .._survey.jacobian import Jacobian
from .._survey.loads import Loads
from . import forms, gradients
from .assembly import Assembler
from .balance import Balance
from .derivatives import fill
from .flux import find_flux
from .jacobians import SurveyDerivative
from .nullspace import NullSpace
from .regularity import RegularityCheck
from .smoothing import centred_motions, graph_smoother
from .springs import Springs


class MultiscaleProblem(Problem):
    """Solves ``a(u, v) = L(v)`` for a linear elliptic form by random sampling on patches.

    Construction runs the offline stage and is collective. Each :meth:`solve` is an online stage.

    Args:
        a: The bilinear UFL form, on a scalar or vector Lagrange space, continuous or not.
        L: The linear UFL form, or zero.
        bcs: The Dirichlet conditions.
        u: The function to put the solution in. By default a new one.
        nullspace: The null space of a singular operator, as of a pure-Neumann problem or a free
            body. Solutions are orthogonal to it, and data must be too, up to quadrature error.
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
        petsc_options: Options for the least-squares KSP of the coupling. Those that start with
            ``local_`` are for each patch's KSP.
        petsc_options_prefix: The prefix of both in PETSc's database, ``"randms_"`` by default.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``, for coefficients on other meshes.
        kind: As in ``LinearProblem``, but only for an AIJ matrix, which is the default.
        P: Must be ``None``: the method is its own preconditioner.
        progress: Whether to show a progress bar when on a terminal.
        lazy: Whether to put off the rounds. Checked solves then iterate, and the rounds run once
            those iterations have cost as much as the rounds would, or when plain :meth:`apply` or
            the preconditioner is first used. It suits a few solves in each of many media.

    Attributes:
        bcs: The Dirichlet conditions. New ones on the same dofs cost an online stage, and on other
            dofs a new offline stage.
    """

    _assignable = ("bcs",)

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        *,
        nullspace: PETSc.NullSpace | None = None,
        patches: Patches | None = None,
        samples: int | None = None,
        tol: float | None = None,
        flux_tol: float | None = None,
        sampler: str | None = None,
        coupling: str | None = None,
        seed: int | None = None,
        basis: str | os.PathLike[str] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
        kind: str | None = None,
        P: None = None,
        progress: bool = True,
        lazy: bool = False,
    ) -> None:
        options = shared_arguments(locals())
        V = forms.function_space(a, L)
        forms.check_script_arguments(P, kind)
        used = [a] if forms.is_zero(L) else [a, L]
        forms.check_meshes(used, V, entity_maps)
        self._forms = used
        self.bcs = [] if bcs is None else bcs
        with collective(V.mesh.comm):
            forms.check_conditions(V, self.bcs)
        self._conditions = list(self.bcs)  # as last seen
        for form in used:
            require_ghosts_for(form, V.mesh)
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._assembler = Assembler(a, L, V, entity_maps, **compiling)
        self._find_flux = partial(find_flux, a, V, entity_maps, **compiling)
        self._tracker = Tracker(a, V.mesh)
        self._nullspace = None if nullspace is None else NullSpace(nullspace, V)
        self._regularity = RegularityCheck(V, self._nullspace)
        self._A: PETSc.Mat | None = None
        self._unlifted: PETSc.Mat | None = None  # the core's matrix in the paper's formulation
        self._start(V, u, options)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix, as last assembled, with the identity in Dirichlet rows and columns."""
        return self._A

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._assembler.a

    @property
    def L(self) -> fem.Form:
        """The compiled linear form. For a zero ``L``, the first use is collective."""
        return self._assembler.L

    @property
    def b(self) -> PETSc.Vec:
        """The lifted right-hand side of the last :meth:`solve`. The first use is collective."""
        return self._record.vector("load")

    @property
    def x(self) -> PETSc.Vec:
        """The solution of the last :meth:`solve`, with ghosts. The first use is collective."""
        return self._record.vector("solution")

    @property
    def solver(self) -> PETSc.KSP:
        """GMRES for :attr:`A`, with this method as its preconditioner. The first use is collective.

        :meth:`solve` does not run it, but leaves its own outcome there. The converged reason is
        negative if it warned or raised, and the iteration number is one plus its corrections.
        """
        return self._record.solver()

    def gradient(
        self, J: ufl.Form, k: fem.Function, complex_valued: bool | None = None
    ) -> fem.Function:
        """The total derivative of a functional by the dofs of a Function. Collective.

        It solves the problem as it stands, unless that has been done, and then its adjoint. It
        improves that and :attr:`u` until the gradient's relative error is below ``10 * tol``.

        Args:
            J: A functional of :attr:`u` and of anything else. If it is complex, its real part is
                meant.
            k: A Function that ``a``, ``L`` or ``J`` holds, or that gives the values of some
                Dirichlet conditions, or both.
            complex_valued: Whether the imaginary part of ``k`` is a parameter too, which needs a
                complex build. By default it is one unless it is zero everywhere.

        Returns:
            A new Function in the space of ``k``, with the derivative by each dof as that dof. If
            ``k`` is complex-valued, the derivatives by its imaginary parts are the imaginary parts.

        Raises:
            ValueError: If the derivative of a form has NaN or infinite values.

        Warns:
            ToleranceWarning: If the gradient or a solve cannot meet its tolerance.
        """
        self._state.require_error_control("gradient")
        with collective(self._comm):
            forms.check_conditions(self._V, self.bcs)
        in_conditions = any(gradients.conditions_with(k, self.bcs, self._comm))
        with collective(self._comm):
            gradients.check_functional(J, k, self.u, self._forms, in_conditions)
        complex_valued = gradients.is_complex_valued(k, complex_valued, self._comm)
        if not self._is_solved():
            self._record.begin()
            self._solve()
        with self._online():
            gradient = gradients.FunctionalGradient(
                J, k, self.u, self._forms, self.bcs, self._compile_form, complex_valued
            )
            values = self._settle_gradient(gradient.adjoint_load, gradient)
        self._answer.warn(stacklevel=2)
        return fill(fem.Function(k.function_space, name="gradient"), values)

    def transfer_gradient(
        self,
        sources: Loads,
        sensors: Loads,
        weights: npt.ArrayLike,
        k: fem.Function,
        complex_valued: bool | None = None,
    ) -> fem.Function:
        """The derivative of ``sum(weights * transfer(sources, sensors))`` by ``k``. Collective.

        It solves for one field for each source, or for each sensor if those are fewer, and for as
        many adjoint ones unless the two sets are the same and the problem is symmetric. The
        gradient is within ``10 * tol`` of its own norm. For several sets of weights in one medium,
        :meth:`jacobian` is far cheaper.

        Args:
            sources: As for :meth:`transfer`.
            sensors: As for :meth:`transfer`.
            weights: An array, (sensors, sources). If the sum is complex, its real part is meant.
                For a misfit ``|T - data|^2 / 2``, they are the conjugate of ``T - data``.
                Masked entries count as zero.
            k: A Function that ``a`` or some forms among the sources and sensors hold.
            complex_valued: As for :meth:`gradient`.

        Returns:
            As :meth:`gradient`.

        Raises:
            ValueError: If the derivative of a form has NaN or infinite values.

        Warns:
            ToleranceWarning: If the gradient cannot meet that tolerance.
        """
        with self._online():
            columns, derivative = self._differentiate(sources, sensors, k, complex_valued)
            shape = columns[1].shape[1], columns[0].shape[1]
            values, complaints = derivative.gradient(
                gradients.as_weights(weights, shape, self._comm)
            )
        Answer(complaints=complaints).warn(stacklevel=2)
        return fill(fem.Function(k.function_space, name="gradient"), values)

    def jacobian(
        self,
        sources: Loads,
        sensors: Loads,
        k: fem.Function,
        pairs: npt.ArrayLike | None = None,
        atol: float = 0,
        complex_valued: bool | None = None,
    ) -> Jacobian:
        """The readings of a survey, and their derivatives by the dofs of ``k``. Collective.

        It solves for the fields a block at a time, and keeps them only in a compressed form. Each
        row is within ``10 * tol`` of its own norm. After a change of ``k``, the next call starts
        from the bases that this one has left.

        Args:
            sources: As for :meth:`transfer`.
            sensors: As for :meth:`transfer`.
            k: A Function that ``a`` or some forms among the sources and sensors hold.
            pairs: As for :meth:`transfer`.
            atol: As for :meth:`transfer`. It is for the readings, and not for the rows.
            complex_valued: As for :meth:`gradient`.

        Returns:
            A linear operator from the owned dofs of ``k`` to the readings, which it holds too.

        Raises:
            ValueError: If the derivative of a form has NaN or infinite values.

        Warns:
            ToleranceWarning: If some readings or some rows cannot be held to their bounds.
        """
        with self._online():
            columns, derivative = self._differentiate(sources, sensors, k, complex_valued)
            shape = columns[1].shape[1], columns[0].shape[1]
            request = surveys.check_request(self._comm, pairs, atol, shape)
            jacobian, self._answer = derivative.jacobian(*request)
        self._answer.warn(stacklevel=2)
        return jacobian

    def _differentiate(
        self, sources: Loads, sensors: Loads, k: fem.Function, complex_valued: bool | None
    ) -> tuple[tuple[sp.csr_matrix, ...], SurveyDerivative]:
        """Check a survey and its parameter. Give its columns and the derivatives of its forms."""
        with collective(self._comm):
            holders = [self._forms[0], *gradients.forms_in(sources), *gradients.forms_in(sensors)]
            gradients.check_parameter(k, holders, "a, the sources and the sensors")
        complex_valued = gradients.is_complex_valued(k, complex_valued, self._comm)
        columns, loads = self._survey(sources, sensors), (sources, sensors)
        return columns, SurveyDerivative(
            self._state, self._forms[0], k, loads, columns, self._compile_form, complex_valued
        )

    def _compile_form(self, form: ufl.Form) -> fem.Form:
        require_ghosts_for(form, self._V.mesh)
        return self._assembler.compile(form)

    def _columns_to_core(self, columns: sp.csr_matrix, strict: bool) -> sp.csr_matrix:
        columns = super()._columns_to_core(columns, strict)
        return columns if self._nullspace is None else self._balance.of_columns(columns, strict)

    def _assemble_system(self, settings: Settings) -> System:
        V, mesh = self._V, self._V.mesh
        self._dirichlet = dirichlet = self._assembler.dirichlet_dofs(self.bcs)
        self._conditions = list(self.bcs)
        self._A = A = self._assembler.matrix(self.bcs, self._A)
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
            lift=partial(self._assembler.lift, list(self.bcs)),
            directions=np.eye(bs),
            flux=self._find_flux() if math.isfinite(settings.flux_tol) else None,
            **singular,
        )

    def _constraints_changed(self) -> bool:
        with collective(self._comm):
            forms.check_conditions(self._V, self.bcs)
        if not anywhere(self._comm, list(self.bcs) != self._conditions):
            return False
        dirichlet = self._assembler.dirichlet_dofs(self.bcs)
        if anywhere(self._comm, (dirichlet != self._dirichlet).any()):
            return True  # and so again, until the system has been assembled for them
        self._conditions = list(self.bcs)
        return False

    def _reassemble(self, cells: Mask) -> None:
        self._changed_rows = self._assembler.update(self.bcs, self.A, cells)
        if self._unlifted is not None:
            self._assembler.unlifted_matrix(self._dirichlet, self._unlifted)
        if self._nullspace is not None:
            held = self._springs.follow()
            if self._changed_rows is not None:
                self._changed_rows = np.union1d(self._changed_rows, held)

    def _check_matrix(self) -> None:
        if self._nullspace is None:
            self._regularity(self.A, self._changed_rows)
        else:
            self._regularity(self._springs.A, self._changed_rows, singular=self.A)

    def _assemble_vector(self) -> np.ndarray:
        return self._assembler.vector(self.bcs).copy()

    def _solve_directly(self, A: PETSc.Mat, b: Floats) -> Floats:
        if self._nullspace is None:
            return super()._solve_directly(A, b)
        return self._nullspace.project(super()._solve_directly(self._springs.A, self._to_core(b)))

    def _to_core(self, b: Floats, strict: bool = True) -> Floats:
        if self._nullspace is not None:
            return self._balance(b, strict)
        if self._unlifted is None:
            return b
        return b + linalg.multiply(self._unlifted, b * self._dirichlet) * ~self._dirichlet

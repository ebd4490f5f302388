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

from .._backend.parallel import anywhere, collective
from .._backend.types import Floats, Mask
from .._layout.dofs import is_lagrange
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
from .constraints import Constraint
from .derivatives import fill
from .flux import find_flux
from .jacobians import SurveyDerivative
from .lagrange import LagrangeSystem
from .nested import Blocks, is_nested
from .nullspace import NullSpace
from .standin import StandIn


class MultiscaleProblem(Problem):
    """Solves ``a(u, v) = L(v)`` for a linear problem by random sampling on patches.

    Construction runs the offline stage and is collective. Each :meth:`solve` is an online stage.

    Args:
        a: The bilinear UFL form. Its space may be mixed, and may have edge or face elements. For a
            block system it is a list of lists of forms, with ``None`` for an empty block.
        L: The linear UFL form, or zero. For a block system it is a list.
        bcs: The Dirichlet conditions.
        u: The Function to put the solution in, or for a block system a list with one for each
            block. By default new ones.
        mpc: A finalised ``dolfinx_mpc.MultiPointConstraint``, as for periodic conditions. The
            solution then lives in its function space, with the slaves filled in.
        nullspace: The null space of a singular operator, as of a pure-Neumann problem or a free
            body. Solutions are orthogonal to it, and data must be too, up to quadrature error.
        patches: From :func:`create_patches`. By default they are chosen from the size of the space.
        samples: At most this many basis functions a patch. The error is then not checked.
        tol: The relative error to stay below, against the fine solution's dofs. It is ``1e-4``
            unless ``samples`` is given or the sampler is ``"full"``. It holds for each field of a
            mixed space by itself.
        flux_tol: The same for the L2 norm of the flux or stress, which is what multiplies the test
            function's gradient in ``a``. It is ``10 * tol`` by default, and ``inf`` turns it off.
            Only one field of Lagrange elements has such a flux.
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
        a: ufl.Form | Sequence[Sequence[ufl.Form | None]],
        L: ufl.Form | Sequence[ufl.Form | None],
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        *,
        mpc: Any = None,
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
        self._blocks = blocks = Blocks(a, L, u) if is_nested(a) else None
        if blocks and mpc is not None:
            raise NotImplementedError("mpc= needs one space. Write the forms on a mixed element.")
        used: list[Any]
        used, solution = ([blocks.a, blocks.L], blocks.whole) if blocks else ([a, L], u)
        self._V = V = forms.function_space(*used)
        forms.check_script_arguments(P, kind)
        self._forms: list[ufl.Form] = used[: 1 if forms.is_zero(used[1]) else 2]
        forms.check_meshes(self._forms, V, entity_maps)
        self.bcs = [] if bcs is None else bcs
        self._conditions = self._read_conditions()  # as last seen
        for form in self._forms:
            require_ghosts_for(form, V.mesh)
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._assembler = Assembler(used[0], used[1], V, entity_maps, **compiling)
        self._find_flux = partial(find_flux, used[0], V, entity_maps, **compiling)
        self._tracker = Tracker(used[0], V.mesh)
        self._constraint = None if mpc is None else Constraint(mpc, V)
        null = None if nullspace is None else NullSpace.read(nullspace, V)
        natural = any(form.integrals_by_type("exterior_facet") for form in self._forms[1:])
        self._presenter: LagrangeSystem | StandIn = (
            LagrangeSystem(V, null, self._assembler)
            if is_lagrange(V) and mpc is None
            else StandIn(V, null, self._constraint, self._assembler.quadrature_error, natural)
        )
        self._fields = self._presenter.fields
        self._assembled: PETSc.Mat | None = None
        self._start(V, solution, options)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix, as last assembled, with the identity in Dirichlet rows and columns.

        With ``mpc``, it is the constrained matrix, which has the identity for the slaves too. A
        block system has one matrix, in the layout of ``LinearProblem``'s with ``kind="mpi"``.
        """
        return self._presenter.A

    @property
    def u(self) -> Any:
        """The Function that :meth:`solve` writes to. A block system has a list of them."""
        return self._blocks.u if self._blocks else self._u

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
        bcs, blocks = self._read_conditions(), self._blocks
        in_conditions = any(gradients.conditions_with(k, bcs, self._comm))
        with collective(self._comm):
            for u in blocks.u if blocks else [self._u]:
                gradients.check_functional(J, k, u, self._forms, in_conditions)
        J = blocks.in_whole(J) if blocks else J
        complex_valued = gradients.is_complex_valued(k, complex_valued, self._comm)
        if not self._is_solved():
            self._record.begin()
            self._solve()
        if in_conditions and self._constraint and self._constraint.has_fixed_masters:
            raise NotImplementedError(
                "The gradient by Dirichlet values is not offered where they fix masters of mpc."
            )
        with self._online():
            gradient = gradients.FunctionalGradient(
                J, k, self._u, self._forms, bcs, self._compile_form, complex_valued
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
            values, warning_texts = derivative.gradient(
                gradients.as_weights(weights, shape, self._comm)
            )
        Answer(warning_texts=warning_texts).warn(stacklevel=2)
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
        sources, sensors = self._rewritten(sources, sensors)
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

    def _rewritten(self, sources: Loads, sensors: Loads) -> tuple[Loads, Loads]:
        """The loads of a survey, with any forms on the problem's one space."""

        def rewritten(loads: Loads) -> Loads:
            if not (self._blocks and isinstance(loads, list | tuple)):
                return loads
            return [self._blocks.rewrite(form) for form in loads]

        return (first := rewritten(sources)), first if sensors is sources else rewritten(sensors)

    def _survey(self, sources: Loads, sensors: Loads) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        return super()._survey(*self._rewritten(sources, sensors))

    def _read_conditions(self) -> list[Any]:
        """The user's conditions as they stand, checked, on the problem's one space."""
        if self._blocks:
            return self._blocks.conditions(self.bcs)
        with collective(self._V.mesh.comm):
            forms.check_conditions([self._V], self.bcs)
        return list(self.bcs)

    def _assemble_system(self, settings: Settings) -> System:
        bcs, assembler = self._read_conditions(), self._assembler
        self._dirichlet, self._conditions = assembler.dirichlet_dofs(bcs), bcs
        self._assembled = A = assembler.matrix(bcs, self._assembled)
        has_flux = math.isfinite(settings.flux_tol) and is_lagrange(self._V)
        flux, lift = self._find_flux() if has_flux else None, partial(assembler.lift, bcs)
        return self._presenter.describe(A, self._dirichlet, settings, lift, flux)

    def _constraints_changed(self) -> bool:
        if not anywhere(self._comm, (bcs := self._read_conditions()) != self._conditions):
            return False
        if anywhere(self._comm, (self._assembler.dirichlet_dofs(bcs) != self._dirichlet).any()):
            return True  # and so again, until the system has been assembled for them
        self._conditions = bcs
        return False

    def _reassemble(self, cells: Mask) -> System | None:
        changed = self._assembler.update(self._conditions, self._assembled, cells)
        return self._presenter.follow(changed)

    def _check_matrix(self) -> None:
        self._presenter.check()

    def _assemble_vector(self) -> np.ndarray:
        return self._assembler.vector(self._conditions).copy()

    def _solve_directly(self, A: PETSc.Mat, b: Floats) -> Floats:
        system = self._state.system
        if system.singular is None and system.coordinates is None:
            return super()._solve_directly(A, b)
        return system.solution(super()._solve_directly(system.A, self._to_core(b)))

    def _dirichlet_dofs(self) -> Mask:
        return self._dirichlet

    def _solution_space(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        return self._constraint.space if self._constraint else V

    def _shown(self, solution: fem.Function) -> Any:
        return self._blocks.split(solution) if self._blocks else solution

    def _constrained(self, b: Floats) -> Floats:
        return self._presenter.constrained(b)

    def _to_core(self, b: Floats, strict: bool = True, transpose: bool = False) -> Floats:
        return self._presenter.load(b, strict, transpose)

    def _columns_to_core(self, columns: sp.csr_matrix, sources: bool) -> sp.csr_matrix:
        return self._presenter.columns(columns, sources)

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
    """Solves the linear problem ``a(u, v) = L(v)`` by random sampling on patches of the mesh.

    Use it as you would use ``dolfinx.fem.petsc.LinearProblem``. The constructor is collective, and
    runs the slow *offline stage*. It cuts the mesh into *patches*, and builds a small basis of
    local solutions on each patch from random boundary data. It then grows the bases in *rounds*:
    each round solves some random problems, and adds the functions that the bases lacked.

    Each :meth:`solve` is a fast *online stage*, which combines the basis functions. Its error is
    measured against the *fine solution*, which is what a direct solver gives on the same mesh.

    For a nonlinear problem or an eigenproblem, use :class:`Preconditioner` inside SNES or SLEPc.

    Args:
        a: The bilinear UFL form. Its space may be mixed, and may have edge or face elements. For a
            block system, pass a list of lists of forms, with ``None`` for an empty block.
        L: The linear UFL form, or zero. For a block system, pass a list of forms.
        bcs: The Dirichlet conditions.
        u: The Function to put the solution in. For a block system, pass a list with a Function for
            each block. By default the problem creates its own.
        mpc: A finalised ``dolfinx_mpc.MultiPointConstraint``, for example for periodic boundary
            conditions. The solution is then in ``mpc.function_space``, with the values of the slave
            dofs filled in.
        nullspace: The null space of a singular operator, such as the constants of a pure-Neumann
            problem or the rigid motions of a free body. The solution is orthogonal to the null
            space. The right-hand side must be orthogonal to it too, up to quadrature error.
        patches: The patches, from :func:`create_patches`. By default they are chosen from the size
            of the space.
        samples: A fixed number of random samples, so that each patch has at most this many basis
            functions. The error is then not checked. Give ``samples`` or ``tol``, but not both.
        tol: The largest relative error of a solution: the Euclidean norm of its difference from the
            fine solution's dofs, over the norm of those dofs. In a mixed space, each field must
            meet ``tol`` by itself. The default is ``1e-4``, unless ``samples`` is given or the
            sampler is ``"full"``.
        flux_tol: The largest relative error of the flux or stress, in the L2 norm. The flux is what
            multiplies the test function's gradient in ``a``, such as ``k * grad(u)``. The default
            is ``10 * tol``, and ``inf`` turns the check off. Only a problem with a single field of
            Lagrange elements has such a flux. This tolerance does not ensure local conservation,
            which needs ``solve(rtol=...)``.
        sampler: The boundary data from which a patch's basis is sampled. ``"smooth"``, the default,
            is smooth random data. ``"white"`` is an independent Gaussian at each dof. ``"full"``
            takes every unit vector on the boundary of the patch itself, with no buffer of cells
            around it, and so gives the fine solution.
        coupling: How the coarse problem joins the patches' functions into one solution. ``"lsqr"``,
            the default, minimises their mismatch on the interfaces by weighted least squares.
            ``"galerkin"`` is a Galerkin projection. ``"paper"`` is least squares with unweighted
            rows, which include the boundary conditions. It has no error control, and so needs
            ``samples`` or ``sampler="full"``.
        seed: The seed of the random data, zero by default. The data does not depend on the number
            of ranks.
        basis: The path of a file from :meth:`save`. The bases are read from the file instead of
            being sampled. The file also supplies ``patches``, ``samples``, ``tol``, ``flux_tol``,
            ``sampler``, ``coupling`` and ``seed``.
        petsc_options: Options for the KSP that solves the coarse least-squares problem. Options
            that start with ``local_`` go to the KSP of each patch. Options that were written for
            the fine system, such as ``"ksp_type": "preonly"``, are ignored with a warning.
        petsc_options_prefix: The prefix of these options in PETSc's database, ``"randms_"`` by
            default.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``, for coefficients on other meshes.
        kind: The type of the matrix, as in ``LinearProblem``. It must be ``None``, ``"mpi"`` or an
            AIJ type, which all give one AIJ matrix.
        P: Must be ``None``, because the method builds its own preconditioner from ``a``.
        progress: Whether to show progress bars when the output goes to a terminal.
        lazy: Whether to postpone the rounds, which suits a few solves for each of many
            coefficients. The constructor is then faster, and each solve iterates to meet the same
            tolerances. The rounds run once those iterations have cost as much as the rounds would,
            or at the first use of :meth:`apply` without ``check``, of the preconditioner or of
            :meth:`save`.

    Attributes:
        bcs: The Dirichlet conditions, which you may replace between solves. New conditions on the
            same dofs cost only an online stage. Conditions on other dofs cost a new offline stage.

    Example:
        >>> problem = rms.MultiscaleProblem(a, L, bcs=bcs, tol=1e-4)
        >>> uh = problem.solve()
        >>> g.x.array[:] *= 2  # change a Function of the forms or of the conditions in place
        >>> uh = problem.solve()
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
        self._conditions = self._read_conditions()  # kept to notice a change of bcs
        for form in self._forms:
            require_ghosts_for(form, V.mesh)
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._assembler = Assembler(used[0], used[1], V, entity_maps, **compiling)
        self._find_flux = partial(find_flux, used[0], V, entity_maps, **compiling)
        self._tracker = Tracker(used[0], V.mesh)
        self._constraint = None if mpc is None else Constraint(mpc, V)
        null = None if nullspace is None else NullSpace.read(nullspace, V)
        natural = any(form.integrals_by_type("exterior_facet") for form in self._forms[1:])
        self._adapter: LagrangeSystem | StandIn = (
            LagrangeSystem(V, null, self._assembler)
            if is_lagrange(V) and mpc is None
            else StandIn(V, null, self._constraint, self._assembler.quadrature_error, natural)
        )
        self._num_fields = self._adapter.fields
        self._assembled: PETSc.Mat | None = None
        self._gradients = gradients.RecentGradients(V.mesh.comm)
        self._start(V, solution, options)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix as last assembled, with the identity in Dirichlet rows and columns.

        With ``mpc``, this is the constrained matrix, which has the identity for the slave dofs too.
        A block system has a single matrix, laid out as by ``LinearProblem`` with ``kind="mpi"``.
        """
        return self._adapter.A

    @property
    def u(self) -> Any:
        """The Function that :meth:`solve` writes to, or a list of Functions for a block system."""
        return self._blocks.u if self._blocks else self._u

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._assembler.a

    @property
    def L(self) -> fem.Form:
        """The compiled linear form.

        If ``L`` is zero, the first use of this property is collective.
        """
        return self._assembler.L

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side of the last :meth:`solve`, with the Dirichlet conditions applied.

        The first use of this property is collective.
        """
        return self._record.vector("load")

    @property
    def x(self) -> PETSc.Vec:
        """The solution of the last :meth:`solve`, as a PETSc vector with ghosts.

        The first use of this property is collective.
        """
        return self._record.vector("solution")

    @property
    def solver(self) -> PETSc.KSP:
        """A GMRES solver for :attr:`A`, with the multiscale method as its preconditioner.

        :meth:`solve` does not run this solver, so the solver's settings have no effect there. But
        :meth:`solve` records its outcome in the solver, for scripts that were written for
        ``LinearProblem``. ``getConvergedReason()`` is negative if the last solve missed a tolerance
        or raised an exception, and ``getIterationNumber()`` is one plus ``report.corrections``.

        The first use of this property is collective.
        """
        return self._record.solver()

    def gradient(
        self, J: ufl.Form, k: fem.Function, complex_valued: bool | None = None
    ) -> fem.Function:
        """Compute the gradient of the functional ``J`` with respect to ``k``. Collective.

        The gradient is the total derivative: it includes the change of the solution with ``k``. The
        call solves the current problem, unless :attr:`u` already holds its solution, and then
        solves the adjoint problem. It refines both solutions until the gradient's relative error is
        below ``10 * tol``, so :attr:`u` may end up more accurate than it was.

        Args:
            J: A UFL functional, which may contain :attr:`u` and any other Functions. If its value
                is complex, the real part is differentiated.
            k: The parameter. It is a Function that appears in ``a``, ``L`` or ``J``, or that gives
                the values of some Dirichlet conditions, or both.
            complex_valued: Whether to differentiate with respect to the imaginary part of ``k``
                too, which needs a complex build of PETSc. By default this is done unless the
                imaginary part is zero everywhere.

        Returns:
            A new Function in the space of ``k``. Each of its dofs is the derivative of ``J`` with
            respect to the same dof of ``k``. If ``k`` is complex-valued, the imaginary part of the
            result holds the derivatives with respect to the imaginary part of ``k``.

        Raises:
            ValueError: If the derivative of a form has NaN or infinite values.

        Warns:
            ToleranceWarning: If the gradient or a solve cannot meet its tolerance.

        Example:
            >>> J = ufl.inner(problem.u, problem.u) * ufl.dx
            >>> dJ_dk = problem.gradient(J, k)
        """
        self._state.require_error_control("gradient")
        bcs, blocks = self._read_conditions(), self._blocks
        in_conditions = any(gradients.conditions_with(k, bcs, self._comm))
        with collective(self._comm):
            for u in blocks.u if blocks else [self._u]:
                gradients.check_functional(J, k, u, self._forms, in_conditions)
        complex_valued = gradients.is_complex_valued(k, complex_valued, self._comm)
        if not self._is_solved():
            self._record.begin()
            self._solve()
        if in_conditions and self._constraint and self._constraint.has_fixed_masters:
            raise NotImplementedError(
                "The gradient by Dirichlet values is not offered where they fix masters of mpc."
            )

        def compile_gradient() -> gradients.FunctionalGradient:
            whole = blocks.in_whole(J) if blocks else J
            return gradients.FunctionalGradient(
                whole, k, self._u, self._forms, bcs, self._compile_form, complex_valued
            )

        with self._online():
            gradient = self._gradients.find((J, k, complex_valued, *self.bcs), compile_gradient)
            values = self._refine_gradient(gradient.adjoint_load, gradient)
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
        """Compute the gradient of a weighted sum of readings with respect to ``k``. Collective.

        The sum is ``sum(weights * T)``, where ``T = transfer(sources, sensors)``. The gradient's
        relative error, in the Euclidean norm of its dofs, is at most ``10 * tol``.

        The call solves on the whole mesh once for each source, or once for each sensor if the
        sensors are fewer. It needs as many adjoint solves, unless the sources are the sensors and
        the problem is symmetric. For several sets of weights with the same coefficients,
        :meth:`jacobian` is far cheaper.

        Args:
            sources: The sources, as for :meth:`transfer`.
            sensors: The sensors, as for :meth:`transfer`.
            weights: The weight of each reading, with shape (sensors, sources). If the sum is
                complex, its real part is differentiated. To get the gradient of the misfit
                ``|T - data|^2 / 2``, pass the conjugate of ``T - data``. Masked entries count as
                zero.
            k: The parameter. It is a Function that appears in ``a``, or in a form among the sources
                and sensors.
            complex_valued: Whether the imaginary part of ``k`` varies too, as for :meth:`gradient`.

        Returns:
            A new Function in the space of ``k``, with the derivative with respect to each dof, as
            for :meth:`gradient`.

        Raises:
            ValueError: If the derivative of a form has NaN or infinite values.

        Warns:
            ToleranceWarning: If the gradient's relative error cannot be brought below ``10 * tol``.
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
        """Compute the sensors' readings and their Jacobian with respect to ``k``. Collective.

        Use it where many products with one Jacobian are needed, as in Gauss-Newton. The call solves
        on the whole mesh for each source and each sensor, a block at a time, and keeps the
        solutions only in a compressed form. Each row of the Jacobian has a relative error of at
        most ``10 * tol``, in its own norm. After a change of ``k``, the next call starts from the
        bases that this call has grown.

        Args:
            sources: The sources, as for :meth:`transfer`.
            sensors: The sensors, as for :meth:`transfer`.
            k: The parameter. It is a Function that appears in ``a``, or in a form among the sources
                and sensors.
            pairs: The sensor and the source of each wanted reading, as for :meth:`transfer`.
            atol: An absolute error that each reading may have, as for :meth:`transfer`. It does not
                apply to the rows of the Jacobian.
            complex_valued: Whether the imaginary part of ``k`` varies too, as for :meth:`gradient`.

        Returns:
            A :class:`Jacobian`, which is a linear operator from changes of the owned dofs of ``k``
            to changes of the readings. Its attribute ``readings`` holds the readings themselves.

        Raises:
            ValueError: If the derivative of a form has NaN or infinite values.

        Warns:
            ToleranceWarning: If some readings or some rows cannot meet their tolerances.

        Example:
            >>> J = problem.jacobian(sources, sensors, k)
            >>> predicted = J.readings.ravel() + J @ dk  # the readings for k + dk, to first order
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
        """Check a survey and ``k``, and return its loads as columns and its forms' derivatives."""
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
        """Rewrite a block system's source and sensor forms on the space that merges its blocks."""

        def rewritten(loads: Loads) -> Loads:
            if not (self._blocks and isinstance(loads, list | tuple)):
                return loads
            return [self._blocks.rewrite(form) for form in loads]

        return (first := rewritten(sources)), first if sensors is sources else rewritten(sensors)

    def _survey(self, sources: Loads, sensors: Loads) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        return super()._survey(*self._rewritten(sources, sensors))

    def _read_conditions(self) -> list[Any]:
        """Check the current ``bcs``, and return them on the space that merges any blocks."""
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
        return self._adapter.describe(A, self._dirichlet, settings, lift, flux)

    def _constraints_changed(self) -> bool:
        if not anywhere(self._comm, (bcs := self._read_conditions()) != self._conditions):
            return False
        if anywhere(self._comm, (self._assembler.dirichlet_dofs(bcs) != self._dirichlet).any()):
            return True  # and stays true until the system is assembled for the new conditions
        self._conditions = bcs
        return False

    def _reassemble(self, cells: Mask) -> System | None:
        changed = self._assembler.update(self._conditions, self._assembled, cells)
        return self._adapter.follow(changed)

    def _check_matrix(self) -> None:
        self._adapter.check()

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

    def _user_solution(self, solution: fem.Function) -> Any:
        return self._blocks.split(solution) if self._blocks else solution

    def _constrained(self, b: Floats) -> Floats:
        return self._adapter.constrained(b)

    def _to_core(self, b: Floats, strict: bool = True, transpose: bool = False) -> Floats:
        return self._adapter.load(b, strict, transpose)

    def _columns_to_core(self, columns: sp.csr_matrix, sources: bool) -> sp.csr_matrix:
        return self._adapter.columns(columns, sources)

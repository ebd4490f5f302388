"""The base class of all problems, with the public methods that every equation shares."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, ClassVar

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem

from .._backend import direct, notices, resources, validate
from .._backend.compat import unmerged
from .._backend.parallel import anywhere, collective, require_same
from .._backend.types import Floats, Mask
from .._layout.defaults import default_patches
from .._layout.patches import Patches, layout_of
from .._layout.system import System
from .._layout.window import Window
from .._method import model as method
from .._method.model import Model
from .._method.settings import Settings
from .._storage import reading, writing
from .._survey.loads import Loads, read_load, read_loads
from . import adjoints, queries, surveys
from . import settings as arguments
from .record import Record, Solved, make_preconditioner
from .report import Report, ToleranceWarning, create_report
from .state import Inputs, State
from .tracking import Tracker


class Problem(ABC):
    """A linear problem solved by random sampling. Each front supplies the abstract methods."""

    _tracker: Tracker  # notices changes in the inputs of the matrix
    _extra: Floats | None = None  # the load that the last solve was given, on the owned dofs
    _num_fields = 1  # help() lists every private member of a class that has a "_fields"
    _assignable: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        # Assigning, say, a new form would otherwise be accepted and have no effect.
        ours = type(self).__module__.startswith("dolfinx_randms.")
        if ours and not name.startswith("_") and name not in self._assignable:
            raise AttributeError(
                f"{name} cannot be assigned, only {' and '.join(self._assignable)}. Change the "
                "values of a Function or Constant in place, or build a new problem."
            )
        super().__setattr__(name, value)

    def _start(
        self, V: fem.FunctionSpace, u: fem.Function | None, options: Mapping[str, Any]
    ) -> None:
        """Run the offline stage. ``options`` holds the arguments that all equations take."""
        self._V, self._comm, home = V, V.mesh.comm, self._solution_space(V)
        timings: dict[str, float] = {}
        resources.register_problem(self, V.mesh)
        with resources.stage("offline", timings), resources.one_thread(), ExitStack() as stack:
            patches, saved = options["patches"], None
            if options["basis"] is not None:
                saved = stack.enter_context(reading.open_basis(options["basis"], V))
            with collective(self._comm):
                settings = arguments.resolve(
                    options, saved.header if saved else None, self._comm.size
                )
                settings = replace(settings, fields=self._num_fields)
                check_patches(V, patches)
                if u is not None and not (isinstance(u, fem.Function) and u.function_space == home):
                    raise ValueError(
                        "u must be a Function in the space of the form's trial function, or in "
                        "mpc.function_space if there is one."
                    )
            require_same(self._comm, "The settings", replace(settings, progress=True))
            self._u = fem.Function(home, name="u") if u is None else u
            with resources.stage("assembly", timings):
                system = self._assemble_system(settings)
                self._check_matrix()
                b = self._core_vector()
            # If the right-hand side is zero, the user may want only a survey, which needs smaller
            # bases. So the rounds wait.
            eager = anywhere(self._comm, b.any()) and not options["lazy"]
            if system.flux is None:
                arguments.refuse_flux_tol(options["flux_tol"])
                settings = replace(settings, flux_tol=np.inf)
            with resources.stage("layout", timings):
                patches = saved.patches(patches) if saved else patches
                patches = patches or default_patches(system, bool(settings.tol), eager)
                window = Window(system, layout_of(patches))
            start = saved.bases(window, settings) if saved else None
            self._state = State(method.build(window, settings, timings, start), patches, timings)
            if eager or self._state.model.estimator or not settings.tol:
                # A loaded problem has no factors yet. With all responses stored, it needs none for
                # new boundary data.
                prepare = self._state.plain if saved or not settings.tol else self._state.learn
                prepare(lambda: b)
        self._record = Record(V, self.A, self._state)
        self._answer = queries.Answer()
        arguments.warn_if_below_epsilon(settings)

    @abstractmethod
    def _assemble_system(self, settings: Settings) -> System:
        """Assemble the matrix and describe it to the core."""

    @abstractmethod
    def _reassemble(self, cells: Mask) -> System | None:
        """Update the matrix after its inputs have changed on the marked local cells.

        Returns:
            A new system if the old system does not describe the updated matrix, or else ``None``.
        """

    @abstractmethod
    def _check_matrix(self) -> None:
        """Raise on every rank if the method cannot solve with the assembled matrix."""

    @abstractmethod
    def _assemble_vector(self) -> np.ndarray:
        """The lifted right-hand side on the owned dofs, as a new array."""

    @property
    @abstractmethod
    def A(self) -> PETSc.Mat:
        """The fine matrix, as last assembled."""

    def _constraints_changed(self) -> bool:
        """Whether the set of Dirichlet dofs has changed since the system was last assembled."""
        return False

    def _dirichlet_dofs(self) -> Mask:
        """A mask of the owned dofs whose values are prescribed."""
        return self._state.system.fixed | self._state.system.exposed

    def _solution_space(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        """The space of the solution, which has the same owned dofs as the forms' space ``V``."""
        return V

    def _user_solution(self, solution: fem.Function) -> Any:
        """Convert a solution to what the user gets, such as a list for a block system."""
        return solution

    def _constrained(self, b: Floats) -> Floats:
        """Apply any multi-point constraints to right-hand sides that DOLFINx has assembled."""
        return b

    def _to_core(self, b: Floats, strict: bool = True, transpose: bool = False) -> Floats:
        """Convert right-hand sides of ``A`` to right-hand sides of the matrix that the core solves.

        With ``strict``, a right-hand side for which no solution exists is refused.
        """
        return b

    def _columns_to_core(self, columns: sp.csr_matrix, sources: bool) -> sp.csr_matrix:
        """Convert sparse sources or sensors as :meth:`_to_core` does, with zero Dirichlet data."""
        return sp.diags(1.0 - self._state.system.fixed) @ columns

    def _compile_form(self, form: ufl.Form) -> fem.Form:
        return fem.form(unmerged(form), dtype=PETSc.ScalarType)

    def _core_vector(self) -> Floats:
        # Not strict: this vector only guides the bases, and the user's data may be incomplete.
        return self._to_core(self._right_hand_side(), strict=False)

    def _solve_directly(self, A: PETSc.Mat, b: Floats) -> Floats:
        return direct.solve_direct(A, b, dissect=layout_of(self.patches).dim == 3)

    def _right_hand_side(self, check: bool = True) -> Floats:
        b, name = self._assemble_vector(), "The right-hand side (the source or the boundary data)"
        if self._extra is not None:
            b += self._extra * ~self._dirichlet_dofs()
        with collective(self._comm):
            b = validate.finite(name, b, b.dtype) if check else b
        return self._constrained(b[None])

    def _inputs(self) -> Inputs:
        return Inputs(
            self._tracker,
            self._constraints_changed,
            lambda: self._assemble_system(self._state.model.settings),
            self._reassemble,
            self._check_matrix,
        )

    def _follow(self, geometry: bool = True) -> State:
        """Update the matrix if its inputs have changed, and return the state."""
        self._state.follow_matrix(self._inputs(), geometry)
        return self._state

    @contextmanager
    def _online(self) -> Iterator[None]:
        self._state.timings.pop("online", None)
        with resources.stage("online", self._state.timings), resources.one_thread():
            yield

    @property
    def u(self) -> fem.Function:
        """The Function that :meth:`solve` writes the solution to."""
        return self._u

    @property
    def patches(self) -> Patches:
        """The patches in use, whether you gave them, the problem chose them or a file held them."""
        return self._state.patches

    @property
    def report(self) -> Report:
        """A :class:`Report` of the current sizes, estimated errors and timings. Not collective."""
        state, answer = self._state, self._answer
        return create_report(
            state.model,
            answer.iterations,
            answer.corrections,
            answer.history,
            state.timings,
            answer.errors,
        )

    def solve(
        self, rtol: float | None = None, *, load: PETSc.Vec | np.ndarray | None = None
    ) -> Any:
        """Solve the problem for the current values of its coefficients and data. Collective.

        Change Functions and Constants in place, and call this method again. New sources or boundary
        data cost one online stage. After a change of a coefficient, the patches that the change
        touches are rebuilt first.

        If the problem has a ``tol``, the solution's error is estimated, and the solution is
        corrected until it meets ``tol`` and ``flux_tol``. The bases then grow by the functions that
        they lacked, so that the same data needs no correction the next time.

        Args:
            rtol: If given, the solution is also corrected until the relative residual of the fine
                system is below ``rtol``. This applies in addition to ``tol`` and ``flux_tol``.
            load: An assembled load to add to the problem's own right-hand side, such as the point
                loads of some wells. It is a ``PETSc.Vec``, or an array with an entry for each owned
                dof. Its entries at Dirichlet dofs are ignored. The load stays part of the problem
                until the next call of this method, so :meth:`solve_fine` and gradients include it.

        Returns:
            The solution, which is :attr:`u`. The next call overwrites it.

        Warns:
            ToleranceWarning: If ``tol``, ``flux_tol`` or ``rtol`` cannot be met.
        """
        self._record.begin()
        with collective(self._comm):
            if rtol is not None:
                validate.between("rtol", rtol, 0, 1)
            extra = None if load is None else read_load(load, self._V)
        self._extra = extra
        return self._solve(rtol)

    def _solve(self, rtol: float | None = None) -> Any:
        """Do the work of :meth:`solve`, with the ``load`` that its last call was given."""
        with self._online():
            state = self._follow()
            if rtol is not None:
                state.require_error_control("solve(rtol=...)")
            # The online stage looks for NaN itself, in the rows that have data.
            rhs = self._right_hand_side(check=False)
            b, x = self._to_core(rhs), np.empty_like(rhs)
            outcome = state.solve(b, x, rtol)
            self._answer = queries.answer_of(state.model, outcome, rtol)
            solution = state.system.solution(x)
            shown = self._user_solution(_assign(self._u, solution[0]))
            solved = Solved(rhs, solution, b, x, self._state.revision, rtol, self._answer)
            self._record.finish(solved)
        self._answer.warn(stacklevel=3)
        return shown

    def _is_solved(self) -> bool:
        """Whether :attr:`u` holds the solution for the current coefficients and data."""
        self._follow()
        last, load = self._record.last, self._right_hand_side()
        return not anywhere(
            self._comm,
            last is None
            or last.revision != self._state.revision
            or not np.array_equal(last.load, load)
            or not np.array_equal(last.solution[0], self._u.x.array[: load.shape[1]]),
        )

    def _refine_gradient(
        self, load: Callable[[], Floats], evaluate: Callable[[Floats], Floats]
    ) -> Floats:
        """Solve the adjoint problem, and refine it and :attr:`u` until the gradient converges.

        Args:
            load: Returns the adjoint problem's right-hand side for the current :attr:`u`.
            evaluate: Takes an adjoint solution, and returns the gradient for the current :attr:`u`.
        """
        state, last = self._state, self._record.last
        assert last
        x, y, system = last.x.copy(), np.empty_like(last.x), state.system

        def present_load() -> Floats:
            _assign(self._u, system.solution(x)[0])
            return system.load(load(), transpose=True) * ~system.fixed

        def gradient() -> Floats:
            _assign(self._u, system.solution(x)[0])
            return evaluate(system.solution(y, transpose=True))

        if not state.model.settings.tol:
            cycle = state.plain(self._core_vector)
            self._answer = queries.apply_unchecked(cycle, present_load(), y, transpose=True)
            return gradient()
        outcome = state.solve(present_load(), y, transpose=True)
        forward = state.iteration().refinements(lambda: last.b, x)
        adjoint = state.iteration(transpose=True).refinements(present_load, y)

        def perturbed() -> Floats:
            settled, before = x.copy(), y.copy()
            x[:] += adjoints.noise(state.iteration(), x)
            # Let the adjoint respond to that noise. Its change is scaled up by the factor by which
            # the error of this step may exceed the change.
            factor = min(next(adjoint).factor, 1 / np.finfo(float).eps)
            y[:] = before + factor * (y - before)
            y[:] += adjoints.noise(state.iteration(transpose=True), y)
            values, x[:] = gradient(), settled
            return values

        aim, steps = adjoints.gradient_target(state.model), [forward, adjoint]
        values, error = adjoints.refine_gradient(self._comm, gradient, steps, aim, perturbed)
        self._user_solution(_assign(self._u, (solution := system.solution(x))[0]))
        self._record.finish(replace(last, solution=solution, x=x))
        answer = queries.answer_of(state.model, outcome)
        warning_texts = (
            *(f"In the adjoint solve, {text}" for text in answer.warning_texts),
            *adjoints.warning_texts(state.model, error, outcome.place),
        )
        self._answer = replace(answer, warning_texts=warning_texts)
        return values

    def solve_fine(self) -> Any:
        """Solve the problem on the whole mesh with a direct solver, for comparison. Collective.

        The solver is MUMPS, if PETSc has it. The result is the *fine solution*, against which
        ``tol`` is measured.

        Returns:
            The fine solution, as a new Function. :attr:`u` is left as it is.
        """
        with resources.one_thread():
            self._follow()
            x = self._solve_directly(self.A, self._right_hand_side())
        return self._user_solution(
            _assign(fem.Function(self._u.function_space, name="u_fine"), x[0])
        )

    def estimate_error(self) -> float:
        """Estimate the relative error of the last :meth:`solve`, without a fine solve. Collective.

        The call solves approximately for the error, which costs two or more local solves on each
        patch. It is most useful with ``samples=``, where :meth:`solve` checks nothing. With a
        ``tol``, ``report.estimated_error`` already holds an estimate, at no cost.

        Returns:
            The estimated error relative to the fine solution, in the Euclidean norm of the dofs.
            For a space with several fields, it is the largest error of any field.

        Raises:
            RuntimeError: If there has been no solve since the matrix was last assembled.

        Warns:
            ToleranceWarning: If the bases are so poor that the estimate does not converge.
        """
        with resources.one_thread(), resources.stage("check", self._state.timings):
            self._state.require_error_control("estimate_error")
            last = self._record.last
            if last is None or last.revision != self._state.revision:
                raise RuntimeError(
                    "The problem as it stands has not been solved. Call solve() first."
                )
            error, converged = queries.measure_error(self._state.iteration(), last.b, last.x)
        if not converged:
            message = "The error estimate did not converge and may be too low. Use more samples."
            notices.warn(message, ToleranceWarning, stacklevel=2)
        return error

    def apply(
        self,
        b: PETSc.Vec | PETSc.Mat,
        x: PETSc.Vec | PETSc.Mat,
        check: bool = False,
        transpose: bool = False,
    ) -> None:
        """Solve ``A x = b`` approximately, for right-hand sides that you assemble. Collective.

        This is the online stage without the assembly. Without ``check``, the error is not
        estimated, and ``x`` is a linear function of ``b`` that does not depend on earlier solves.
        The call notices changed coefficients and Dirichlet conditions. It looks for a moved mesh
        only with ``check``, so after moving the mesh use ``check`` or call :meth:`solve`.

        Args:
            b: The right-hand side as DOLFINx assembles it: lifted, and with its Dirichlet values
                set. It is a vector, or a dense matrix with a right-hand side in each column.
                Without ``check``, one call with a matrix is much faster than a loop over vectors.
            x: Receives the solution. It is a vector or a dense matrix of the same size as ``b``.
                Its ghost entries are not updated.
            check: Whether to correct each solution until it meets ``tol`` and ``flux_tol``, as
                :meth:`solve` does.
            transpose: Whether to solve with the transpose of ``A``, without complex conjugation.
                The bases are built for ``A``. So if ``A`` is not symmetric, a transposed solve
                needs ``check`` to be as accurate as a solve with ``A``.

        Warns:
            ToleranceWarning: If ``check`` is set, and ``tol`` or ``flux_tol`` cannot be met.
        """
        with self._online():
            with collective(self._comm):
                source, target = (
                    queries.as_block(self.A, item, name) for name, item in (("b", b), ("x", x))
                )
                if source.shape != target.shape:
                    raise ValueError(f"b has {len(source)} columns, but x has {len(target)}.")
                if check and not self._state.model.settings.tol:
                    raise ValueError(
                        "check=True needs a tolerance. Build the problem with tol=, not samples=."
                    )
            if transpose:
                self._state.require_error_control("apply(transpose=True)")
            state = self._follow(geometry=check)
            loads = self._to_core(source, transpose=transpose)
            if check:
                answer = queries.apply_checked(state, loads, target, transpose)
            else:
                cycle = state.plain(self._core_vector)
                answer = queries.apply_unchecked(cycle, loads, target, transpose)
            if (solutions := state.system.solution(target, transpose)) is not target:
                target[:] = solutions
            x.stateIncrease()  # PETSc caches norms until it hears of a change
        self._answer = answer if check else replace(self._answer, iterations=answer.iterations)
        answer.warn(stacklevel=2)

    def transfer(
        self,
        sources: Loads,
        sensors: Loads,
        pairs: npt.ArrayLike | None = None,
        atol: float = 0,
    ) -> np.ndarray:
        """Compute what each sensor reads for each source: ``sensors^T A^-1 sources``. Collective.

        A set of sources and sensors is called a *survey*. The Dirichlet data is taken as zero.

        The bases grow only as far as the readings need, which is less than a solution on the whole
        mesh needs. So if you want only readings, build the problem with a zero ``L`` and zero
        Dirichlet data, or with ``lazy=True``. The constructor then does not grow the bases.

        Each reading has a tolerance of its own. With ``pairs``, its error is at most
        ``tol * abs(reading) + atol``. A whole table has readings that pass through zero, so there
        the bound is ``tol * max(abs(reading), 1e-4 * m) + atol``. Here ``m`` is the geometric mean
        of the largest magnitude in the reading's row and the largest in its column. After the call,
        ``report.reading_errors`` holds the estimated errors.

        Args:
            sources: A ``PETSc.Mat`` with a load in each column, as from :func:`point_loads`, or a
                list of linear forms.
            sensors: A matrix or a list of forms, like ``sources``. A sensor's reading is the dot
                product of its column with the solution, without complex conjugation.
            pairs: The readings to compute, as integers of shape (n, 2). Each row holds the number
                of a sensor and then the number of a source. By default all readings are computed.
            atol: An absolute error that each reading may have in addition to its relative error.

        Returns:
            The readings, on every rank. They are a table of shape (sensors, sources), or with
            ``pairs`` a vector of length n.

        Warns:
            ToleranceWarning: If some readings cannot meet their tolerances.
        """
        with self._online():
            loads = self._survey(sources, sensors)
            shape = loads[1].shape[1], loads[0].shape[1]
            request = surveys.check_request(self._comm, pairs, atol, shape)
            readings, self._answer = surveys.transfer(self._state, loads, *request)
        self._answer.warn(stacklevel=2)
        return readings

    def _survey(self, sources: Loads, sensors: Loads) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Update the model, and return the sources and sensors as columns for the core's matrix."""
        self._state.require_error_control("A survey")
        given = read_loads("sources", sources, self._V, self._compile_form)
        same = sensors is sources
        read = given if same else read_loads("sensors", sensors, self._V, self._compile_form)
        self._follow().current()
        return self._columns_to_core(given, True), self._columns_to_core(read, False)

    def as_preconditioner(self, pc: PETSc.PC) -> None:
        """Make ``pc`` apply the multiscale method as a two-level Schwarz method. Collective.

        The preconditioner is linear but not symmetric: use GMRES, FGMRES or BiCGStab, and not CG or
        MINRES. Its transpose is available too, so ``solveTranspose`` and BiCG work.

        Args:
            pc: The preconditioner of a KSP, from ``ksp.getPC()``. The KSP's operator should be
                :attr:`A`, or a matrix close to :attr:`A`.
        """
        with resources.one_thread():
            self._state.require_error_control("as_preconditioner")
            self._follow().plain(self._core_vector).couplings.galerkin  # noqa: B018
        if not isinstance(pc, PETSc.PC):
            raise TypeError(f"pc must be a PETSc.PC, such as ksp.getPC(), not {type(pc).__name__}.")
        make_preconditioner(self._state, pc, "as_preconditioner")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result of the offline stage to one HDF5 file. Collective.

        To reuse the file, build the same problem with ``basis=path``, on any number of ranks.

        Args:
            path: The file to write. An existing file is replaced only once the new one is complete.
        """
        with resources.one_thread():
            state = self._follow()
            if not state.surveyed:  # after a survey, save the survey's smaller bases as they are
                state.plain(self._core_vector)
            writing.save(path, state.current(), self.patches)


def current_model(problem: Problem) -> Model:
    """Update a problem's model and return it, for the package's own studies. Collective."""
    return problem._follow().current()


def resample(problem: Problem, **changes: Any) -> None:
    """Give a problem with fixed samples another ``seed``, ``sampler`` or number of ``samples``."""
    with resources.one_thread():
        model = method.resample(current_model(problem), **changes)
        problem._state.adopt(model)
        problem._state.plain(problem._core_vector)


def check_patches(V: fem.FunctionSpace, patches: Patches | None) -> None:
    """Refuse patches that were not created on the mesh of ``V``. Not collective."""
    if patches is not None and not isinstance(patches, Patches):
        raise TypeError(f"patches must come from create_patches(mesh, ...), not be {patches!r}.")
    if patches is not None and patches.mesh._cpp_object is not V.mesh._cpp_object:
        raise ValueError("The patches belong to another mesh. Create them on the problem's own.")


def _assign(u: fem.Function, owned: Floats) -> fem.Function:
    u.x.array[: len(owned)] = owned
    u.x.scatter_forward()
    return u

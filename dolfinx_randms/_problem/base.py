"""What the problems of all equations share: the calls that users make."""

import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, ClassVar

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._backend import linalg, resources, validate
from .._backend.parallel import collective, require_same
from .._backend.types import Floats, Mask
from .._layout.patches import Patches, default_patches
from .._layout.system import Settings, System
from .._method.accuracy import krylov
from .._method.accuracy.tolerance import ErrorControl, relative
from .._method.online.solver import Solver
from .._storage import files
from . import settings as arguments
from .report import Report, ToleranceWarning
from .tracking import Tracker


class Problem(ABC):
    """A linear problem solved by random sampling. An equation supplies the abstract methods."""

    _tracker: Tracker  # of the inputs of the matrix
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
        self._V, self._comm = V, V.mesh.comm
        self._timings: dict[str, float] = {}
        self._last: tuple[Floats, Floats] | None = None  # right-hand side and solution
        self._iterations = self._corrections = 0
        self._outdated = False  # whether the matrix has changed since the bases were built
        self._torn = False  # whether an interruption may have left a change out of the matrix
        resources.adopt(self, V.mesh)
        with (
            resources.stage("offline", self._timings),
            resources.one_thread(),
            ExitStack() as stack,
        ):
            patches, saved = options["patches"], None
            if options["basis"] is not None:
                saved = files.SavedBasis(options["basis"], V)
                stack.callback(saved.close)
            with collective(self._comm):
                settings = arguments.resolve(options, saved.header if saved else None)
                _check_arguments(V, u, patches)
            require_same(self._comm, "The settings", replace(settings, progress=True))
            self._u = fem.Function(V, name="u") if u is None else u
            with resources.stage("assembly", self._timings):
                self._system = self._assemble_system(settings)
                self._check_matrix()
            with resources.stage("layout", self._timings):
                patches = saved.patches(patches) if saved else patches or default_patches(V)
            self._build(patches, settings, saved)

    def _build(
        self,
        patches: Patches,
        settings: Settings,
        saved: files.SavedBasis | None = None,
    ) -> None:
        b = self._to_core(self._right_hand_side())
        solver = Solver(self._system, patches, settings, self._timings)
        control = ErrorControl(solver, settings.tol) if settings.tol else None
        if saved:
            saved.check_dirichlet(solver)
            solver.level = float(saved.header["level"])
        solver.build(b, saved.basis if saved else None)
        if control:
            if saved and (saved.header["tol"], saved.header["coupling"]) == (
                settings.tol,
                settings.coupling,
            ):
                control.gain = float(saved.header["gain"])
            else:
                control.fit(b, shrink=not saved)
                _warn_if_missed(control)
        self._solver, self._control = solver, control

    @abstractmethod
    def _assemble_system(self, settings: Settings) -> System:
        """Assemble the matrix and describe it to the core."""

    @abstractmethod
    def _reassemble(self, cells: Mask) -> None:
        """Bring the matrix up to date after its inputs have changed on some local cells."""

    @abstractmethod
    def _check_matrix(self) -> None:
        """Raise on every rank if the assembled matrix cannot be solved with."""

    @abstractmethod
    def _assemble_vector(self) -> np.ndarray:
        """The lifted right-hand side on the owned dofs."""

    @property
    @abstractmethod
    def A(self) -> PETSc.Mat:
        """The fine matrix, as last assembled."""

    def _constraints_changed(self) -> bool:
        """Whether other dofs are fixed than when the system was last assembled."""
        return False

    def _to_core(self, b: Floats) -> Floats:
        """Turn right-hand sides of ``A`` into those of the core's matrix."""
        return b

    def _right_hand_side(self) -> Floats:
        b = self._assemble_vector()
        with collective(self._comm):
            b = validate.finite("The right-hand side (the source or the boundary data)", b)
        return b[None]

    def _update_matrix(self, geometry: bool = True) -> None:
        """Follow changes of the operator, and with ``geometry`` of the mesh's coordinates too."""
        with resources.stage("assembly", self._timings):
            anew = self._constraints_changed() | self._torn
            self._torn = True
            cells = self._tracker.changed_cells()
            if geometry or anew or cells is not None:
                anew |= self._tracker.moved()
            if anew or cells is not None:
                self._outdated, self._last = True, None
            if anew:
                self._system = self._assemble_system(self._solver.settings)
            elif cells is not None:
                self._reassemble(cells)
            self._torn = False
            if self._outdated:
                self._check_matrix()

    def _refresh(self, geometry: bool = True) -> None:
        """Bring the bases up to date too. After an error here, the next call tries again."""
        self._update_matrix(geometry)
        if self._system is not self._solver.system:
            self._build(self._solver.patches, self._solver.settings)
        elif self._outdated:
            self._solver.update()
        self._outdated = False

    def _require_corrector(self, what: str) -> None:
        if self._solver.settings.coupling == "paper":
            raise NotImplementedError(f"{what} needs coupling='lsqr' or 'galerkin', not 'paper'.")

    @contextmanager
    def _online(self) -> Iterator[None]:
        self._timings.pop("online", None)
        with resources.stage("online", self._timings), resources.one_thread():
            yield
        self._iterations = self._solver.coupling(self._solver.settings.coupling).iterations

    @property
    def u(self) -> fem.Function:
        """The function that :meth:`solve` writes to."""
        return self._u

    @property
    def patches(self) -> Patches:
        """The patches in use, whether given, chosen or loaded."""
        return self._solver.patches

    @property
    def report(self) -> Report:
        """Sizes, iterations and timings as they stand. Not collective."""
        solver, control = self._solver, self._control
        return Report(
            num_dofs=self.A.getSize()[0],
            num_coarse_dofs=solver.space.size,
            basis_sizes=tuple(solver.space.sizes.tolist()),
            num_resampled=solver.resampled,
            iterations=self._iterations,
            corrections=self._corrections,
            estimated_error=control.error if control else None,
            timings=dict(self._timings),
        )

    def solve(self, rtol: float | None = None) -> fem.Function:
        """Solve the problem as it now stands. Collective.

        New data costs one online stage. A changed coefficient rebuilds the patches that it touches.
        With ``tol``, the bases grow if a quick check finds that they no longer meet it.

        Args:
            rtol: If given, correct the solution by GMRES until the fine system's relative residual
                is below this.

        Returns:
            The solution, in :attr:`u`. The next call overwrites it.

        Warns:
            ToleranceWarning: If ``tol`` or ``rtol`` is out of reach.
        """
        with collective(self._comm):
            if rtol is not None:
                validate.between("rtol", rtol, 0, 1)
                self._require_corrector("solve(rtol=...)")
        with self._online():
            self._refresh()
            b, corrections = self._to_core(self._right_hand_side()), 0
            x = (self._control or self._solver).solve(b).x
            if rtol is not None:
                corrections, reached = krylov.correct(self._solver, b, x, rtol)
            self._last, self._corrections = (b, x), corrections
            _assign(self._u, x[0])
        if self._control and (rtol is None or rtol > self._control.tol):
            _warn_if_missed(self._control, stacklevel=3)
        if rtol is not None and not reached <= rtol:
            message = f"The relative residual stalled at {reached:.1e}, above rtol={rtol:g}."
            warnings.warn(message, ToleranceWarning, stacklevel=2)
        return self._u

    def solve_fine(self) -> fem.Function:
        """Solve on the whole mesh with MUMPS, for comparison. Collective.

        Returns:
            The fine solution, as a new function.
        """
        with resources.one_thread():
            self._update_matrix()
            b = self._right_hand_side()
            x = linalg.solve_direct(self.A, b, dissect=self._V.mesh.topology.dim == 3)
        return _assign(fem.Function(self._V, name="u_fine"), x[0])

    def estimate_error(self) -> float:
        """The relative error of the last :meth:`solve`, without a fine solve. Collective.

        It solves the error equation roughly, at the cost of two or more local solves a patch.

        Warns:
            ToleranceWarning: If the bases are too poor even for that.
        """
        self._require_corrector("estimate_error")
        if self._last is None:
            raise RuntimeError("The problem as it stands has not been solved. Call solve() first.")
        b, x = self._last
        with resources.one_thread(), resources.stage("check", self._timings):
            error, converged = krylov.errors(self._solver, b, x, recurring=False)
        if not converged:
            message = "The error estimate did not converge and may be too low. Use more samples."
            warnings.warn(message, ToleranceWarning, stacklevel=2)
        return float(relative(self._comm, error, x + error)[0])

    def apply(self, b: PETSc.Vec | PETSc.Mat, x: PETSc.Vec | PETSc.Mat) -> None:
        """Run the online stage on an assembled system: set ``x`` close to ``A^-1 b``. Collective.

        This is a linear map. It follows changed coefficients and conditions, but does not check
        ``tol``, and leaves it to :meth:`solve` to notice a moved mesh.

        Args:
            b: The right-hand side, lifted and with Dirichlet values set, as DOLFINx assembles it.
                A dense matrix holds one in each column, and is much faster than a loop.
            x: The solution, of the same kind and size. Ghost entries are not updated.
        """
        with self._online():
            with collective(self._comm):
                source, target = (
                    _as_block(self.A, item, name) for name, item in (("b", b), ("x", x))
                )
                if source.shape != target.shape:
                    raise ValueError(f"b has {len(source)} columns, but x has {len(target)}.")
                source = validate.real("b", source)
            self._refresh(geometry=False)
            if np.iscomplexobj(target):
                target[:] = self._solver.solve(self._to_core(source)).x
            elif len(source):
                self._solver.solve(self._to_core(source), target)
            x.stateIncrease()  # PETSc caches norms until it hears of a change

    def as_preconditioner(self, pc: PETSc.PC) -> None:
        """Make ``pc`` apply this method as a two-level Schwarz preconditioner. Collective.

        It is linear but not symmetric: use GMRES, FGMRES or BiCGStab, and not CG or MINRES.

        Args:
            pc: The preconditioner of a KSP whose operator is :attr:`A` or close to it.
        """
        self._require_corrector("as_preconditioner")
        if not isinstance(pc, PETSc.PC):
            raise TypeError(f"pc must be a PETSc.PC, such as ksp.getPC(), not {type(pc).__name__}.")

        def action(r: Floats) -> Floats:
            with resources.one_thread():
                return krylov.schwarz(self._solver, r, recurring=True)

        with resources.one_thread():
            self._refresh()
        pc.setType("python")
        pc.setPythonContext(krylov.Preconditioner(action))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline work to one HDF5 file, for ``basis=`` to read. Collective.

        An existing file is replaced only once the new one is complete.
        """
        with resources.one_thread():
            self._refresh()
        files.save(path, self._solver, self._control.gain if self._control else math.inf)


def _check_arguments(V: fem.FunctionSpace, u: fem.Function | None, patches: Patches | None) -> None:
    if patches is not None and not isinstance(patches, Patches):
        raise TypeError(f"patches must come from create_patches(mesh, ...), not be {patches!r}.")
    if patches is not None and patches.mesh._cpp_object is not V.mesh._cpp_object:
        raise ValueError("The patches belong to another mesh. Create them on the problem's own.")
    if u is not None and not (isinstance(u, fem.Function) and u.function_space == V):
        raise ValueError("u must be a Function in the space of the form's trial function.")


def _assign(u: fem.Function, owned: Floats) -> fem.Function:
    u.x.array[: len(owned)] = owned
    u.x.scatter_forward()
    return u


def _as_block(A: PETSc.Mat, item: Any, name: str) -> np.ndarray:
    """A view of a vector or of a dense matrix's columns, as (count, owned dofs)."""
    if isinstance(item, PETSc.Vec):
        block = item.getArray(readonly=name == "b")[None]
    elif isinstance(item, PETSc.Mat) and "dense" in item.getType():
        block = item.getDenseArray(readonly=name == "b").T
    else:
        raise TypeError(f"{name} must be a PETSc Vec or a dense PETSc Mat, not {item!r}.")
    if block.shape[1] != A.getLocalSize()[0]:
        raise ValueError(
            f"{name} has {block.shape[1]} rows on a rank where A has {A.getLocalSize()[0]}."
        )
    return np.asarray(block)


def _warn_if_missed(control: ErrorControl, stacklevel: int = 5) -> None:
    if control.error is not None and not control.error <= control.tol:
        warnings.warn(
            f"tol={control.tol:g} cannot be met: the largest bases leave a relative error of about "
            f"{control.error:.1e}. Try coupling='galerkin' or solve(rtol=...).",
            ToleranceWarning,
            stacklevel=stacklevel,
        )

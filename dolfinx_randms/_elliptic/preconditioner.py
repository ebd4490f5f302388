"""The method as a PETSc preconditioner, built from an assembled matrix and its function space."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import linalg, native, resources
from .._backend.parallel import anywhere, collective
from .._backend.products import checksum
from .._backend.types import Floats, Mask
from .._layout.defaults import default_patches
from .._layout.merged import whole_space
from .._layout.patches import Patches, layout_of
from .._layout.window import Window
from .._method import model as method
from .._method.settings import Settings
from .._problem.base import check_patches
from .._problem.record import precondition
from .._problem.state import State
from . import forms
from .nullspace import NullSpace
from .standin import StandIn

# The tolerance of the rounds. A cycle then gains about three digits.
# The Krylov method gains the rest.
_TOL = 1e-3


def _symmetric_pattern(P: PETSc.Mat) -> sp.csr_matrix:
    """The owned rows of a matrix with the nonzeros of ``P``, of its transpose and a diagonal."""
    transposed = P.transpose(PETSc.Mat())
    one, other = (linalg.to_scipy(each, PETSc.ScalarType) for each in (P, transposed))
    transposed.destroy()
    one.data[:] = other.data[:] = 1
    return (one + other + sp.eye(*one.shape, P.getOwnershipRange()[0])).tocsr().sorted_indices()


def _uncoupled(A: PETSc.Mat) -> Mask:
    """The dofs whose row and column have only a diagonal entry, as Dirichlet dofs have."""
    x = np.random.default_rng(A.comm.rank).uniform(1, 2, (1, A.getLocalSize()[0]))
    alone = linalg.diagonal(A) * x
    images = np.vstack([linalg.multiply(A, x, transpose) for transpose in (False, True)])
    return np.asarray((images == alone).all(axis=0) & (alone[0] != 0))


class Preconditioner:
    """The multiscale method as a PETSc preconditioner for any matrix assembled on a space.

    Use it inside another solver, such as Newton's method (SNES), SLEPc's shift-and-invert, or one
    block of a field split. It is the context of a ``PC`` of type ``python``, and needs no forms.
    PETSc calls its methods, which are all collective. You do not call them yourself.

    When PETSc sets up the PC, the preconditioner factorises each patch of the PC's matrix and
    samples a first basis there. It updates itself when that matrix changes. Larger bases save
    iterations but take time to build. So it grows the bases only once the solves with one matrix
    have cost as much as the growth would, and never in the middle of a Krylov solve.

    The preconditioner is linear but not symmetric: use GMRES, FGMRES or BiCGStab, and not CG or
    MINRES. The Krylov method's own tolerance sets the accuracy. If a null space is set on the
    matrix, the preconditioner takes it into account.

    Args:
        V: The function space whose dofs are the rows of the matrix, in the same order. For one
            block of a field split, pass that block's space. For a whole block matrix, pass the list
            of spaces.
        patches: The patches, from :func:`create_patches`. By default they are chosen from the size
            of the space.

    Example:
        >>> ksp.setType("gmres")
        >>> pc = ksp.getPC()
        >>> pc.setType("python")
        >>> pc.setPythonContext(rms.Preconditioner(V))
    """

    def __init__(self, V: fem.FunctionSpace, *, patches: Patches | None = None) -> None:
        self._V = V = whole_space(V)
        forms.check_element(V)
        check_patches(V, patches)
        native.load(V.mesh.comm)
        resources.register_problem(self, V.mesh)
        self._patches, self._cycles = patches, 0
        self._state: State | None = None
        self._checksums: list[int] = []  # of the matrix's pattern and of its null space

    def setUp(self, pc: PETSc.PC) -> None:
        """Build or update the preconditioner when PETSc gives it a new or changed matrix."""
        given = pc.getOperators()[1]
        self._check(given)
        P = given if given.getType() in ("seqaij", "mpiaij") else given.convert("aij", PETSc.Mat())
        state, self._state = self._state, None  # so that after an error the next call starts anew
        with resources.one_thread():
            self._state = self._follow(state, P, given.getNullSpace())
            self._prepare(None)

    def _check(self, P: PETSc.Mat) -> None:
        dofmap = self._V.dofmap
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        with collective(self._V.mesh.comm):
            if not P.getType().endswith(("aij", "nest")):
                raise TypeError(
                    f"Preconditioner needs an assembled matrix, not one of type {P.getType()!r}."
                )
            if P.getLocalSize() != (owned, owned):
                raise ValueError(
                    f"The matrix has the size {P.getLocalSize()} on a rank that owns {owned} dofs "
                    "of V. Give Preconditioner the space that the matrix was assembled on."
                )

    def _follow(self, state: State | None, P: PETSc.Mat, declared: PETSc.NullSpace) -> State:
        V, comm, links = self._V, self._V.mesh.comm, _symmetric_pattern(P)
        nullspace = NullSpace.read(declared, V) if declared else None
        arrays = links.indptr, links.indices, *(nullspace.basis if nullspace else ())
        checksums = [checksum(array) for array in arrays]
        if anywhere(comm, state is None or checksums != self._checksums):
            state, self._checksums, self._stand_in = None, checksums, StandIn(V, nullspace)
            self._A = linalg.to_petsc(comm, links, links.shape[0])
        self._A.zeroEntries()
        self._A.axpy(1, P, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        fields, fixed = self._stand_in.fields, _uncoupled(self._A)
        settings = Settings(None, _TOL, "smooth", "galerkin", 0, progress=False, fields=fields)
        if state is None or anywhere(comm, (fixed != state.system.fixed).any()):
            system = self._stand_in.describe(self._A, fixed, settings, lambda values: values, None)
        else:
            system = self._stand_in.follow() or state.system
        self._stand_in.check("declare the whole null space with the matrix's setNullSpace method.")
        if state:
            state.follow_system(system)
            return state
        patches = self._patches or default_patches(system, checked=True, fields=False)
        return State(method.build(Window(system, layout_of(patches)), settings, {}), patches, {})

    def _prepare(self, b: Floats | None) -> None:
        """Do any set-up that has become worth its cost. The rounds run only if ``b`` is given."""
        assert self._state
        cycles, self._cycles = self._cycles, 0
        self._cycle = self._state.between_solves(cycles, b)

    def preSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, __: PETSc.Vec) -> None:
        """Improve the preconditioner before a Krylov solve, if that has become worth its cost.

        Nothing changes if the KSP has the type ``preonly``. Such a KSP may run inside another
        Krylov solve, during which the preconditioner must stay the same.
        """
        if self._state and ksp.getType() != "preonly":
            with resources.one_thread():
                self._prepare(self._state.system.load(b.array_r[None]))

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        assert self._state
        self._cycles += 1
        with resources.one_thread():
            x.array_w[:] = precondition(self._cycle, self._state.system, b.array_r[None], transpose)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the preconditioner to ``b``, and write the result to ``x``.

        That is one cycle of the method: a local solve on each patch, and then a coarse solve.
        """
        self._apply(b, x, False)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of the preconditioner to ``b``, and write the result to ``x``."""
        self._apply(b, x, True)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Print the numbers of basis functions, patches and rounds, for ``-ksp_view``."""
        if self._state and viewer.getType() == "ascii":
            model, count = self._state.model, self._state.patches.num_patches
            size, rounds = model.cycle.couplings.space.size, len(model.rounds)
            viewer.printfASCII(
                f"{size} basis functions on {count} patches, after {rounds} rounds\n"
            )

"""Assembling the fine matrix, whole or on changed cells only, and the right-hand side."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

from .._backend.compat import unmerged
from .._backend.linalg import as_type, global_rows, unroll
from .._backend.parallel import collective, reduce_number
from .._backend.types import Indices, Mask
from .._layout.dofs import node_points
from .._layout.partition import num_owned_cells
from .._problem.incidence import Incidence
from .domains import Domains, cells_of
from .forms import is_zero
from .lifting import Lifting
from .load import Load


class Assembler:
    """Assembles the same matrix and right-hand side as ``LinearProblem``.

    Every method is collective. Before calling :meth:`vector`, the caller must call :meth:`update`
    or :meth:`matrix` if an input of ``a`` has changed, and :meth:`matrix` if the mesh has moved.
    Changes to the inputs of ``L`` and to the Dirichlet conditions are detected here.

    Attributes:
        a: The compiled bilinear form.
        compile: Compiles another form with the user's options.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        V: fem.FunctionSpace,
        entity_maps: Any = None,
        **options: dict[str, Any] | None,
    ) -> None:
        def compile_form(form: ufl.Form) -> Any:
            copies: Any = {name: dict(value or {}) for name, value in options.items()}
            return fem.form(
                unmerged(form), dtype=PETSc.ScalarType, entity_maps=entity_maps, **copies
            )

        self._ufl, self._V, self.compile = a, V, compile_form
        self.a = compile_form(a)
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._b = fem.Function(V).x
        # The matrix's own local-to-global maps, while `update` has replaced them.
        self._maps: Any = None
        self._domains, self._incidence = Domains(a, V.mesh), Incidence(V.dofmap.list)
        self._load = None if is_zero(L) else Load(L, V, compile_form)
        self._lifting = Lifting(V, self.a, self._domains, self._incidence, compile_form)

    @cached_property
    def L(self) -> Any:
        """The compiled linear form.

        DOLFINx cannot compile a form that UFL simplifies to zero, so a zero ``Constant`` times the
        test function takes its place.
        """
        if self._load is not None:
            return self._load.compiled
        v = ufl.TestFunction(self._V)
        zero = fem.Constant(self._V.mesh, np.zeros(v.ufl_shape, dtype=PETSc.ScalarType))
        return self.compile(ufl.inner(zero, v) * ufl.dx)

    def quadrature_error(self) -> float:
        """The relative error that quadrature leaves in the vector of ``L``, in the 1-norm."""
        return 0.0 if self._load is None else self._load.quadrature_error()

    def dirichlet_dofs(self, bcs: Sequence[fem.DirichletBC]) -> Mask:
        """Return a mask of the owned dofs that the Dirichlet conditions fix.

        Ranks that share a dof must agree on its condition, or DOLFINx assembles a wrong system.
        """
        V, bs = self._V, self._V.dofmap.index_map_bs
        setters, owners = self._setters(bcs), la.vector(V.dofmap.index_map, bs)
        owners.array[:] = setters
        owners.scatter_forward()
        disputed = (owners.array != setters).reshape(-1, bs).any(axis=1)
        across = any(i.integral_type() == "interior_facet" for i in self._ufl.integrals())
        used = V.dofmap.list[: None if across else num_owned_cells(V.mesh)]
        nodes = used[disputed[used]] if disputed.any() else []
        with collective(V.mesh.comm):
            if len(nodes):
                where = node_points(V)[nodes[0]].round(12).tolist()
                raise ValueError(
                    f"The ranks disagree on which DirichletBC holds at {where}. A marker such as "
                    "x[0] < 0.5 needs a margin for rounding if nodes lie on its edge, and a list "
                    "of dofs must include the ghosts."
                )
        return setters[: self._owned] > 0

    def _setters(self, bcs: Sequence[fem.DirichletBC]) -> Indices:
        """For each local dof, the number (from one) of the last condition that fixes it, or 0."""
        setters = np.zeros(len(self._b.array), dtype=np.min_scalar_type(len(bcs)))
        for number, bc in enumerate(bcs, 1):
            setters[bc._cpp_object.dof_indices()[0]] = number
        return setters

    def vector(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """Return the right-hand side on the owned dofs, with the Dirichlet values lifted and set.

        The result is a view of a buffer that the next call overwrites. The caller may write to it.
        """
        b = self._b.array
        rows, lifted = self._lifting.product(bcs, scratch=b)
        b[:] = 0 if self._load is None else self._load.vector()
        with np.errstate(all="ignore"):  # the caller refuses what is not finite, on every rank
            b[rows] -= lifted
        self._b.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            bc.set(b)
        return b[: self._owned]

    def lift(self, bcs: Sequence[fem.DirichletBC], values: np.ndarray) -> np.ndarray:
        """Turn Dirichlet values into the right-hand sides that they cause, in place.

        Args:
            bcs: The conditions, which say only which dofs are fixed.
            values: The Dirichlet values, (vectors, owned dofs), with zeros at the free dofs.
        """
        vector, array, owned = self._b, self._b.array, self._owned
        block = self._lifting.columns(bcs, len(array))
        array[:], array[block.rows] = 0, 1
        vector.scatter_reverse(la.InsertMode.add)
        setters = self._setters(bcs)[:owned]
        fixed, reached = np.flatnonzero(setters), np.flatnonzero(array[:owned] != 0)
        free = reached[setters[reached] == 0]
        # Each vector touches only the dofs near the boundary, and the ghosts.
        for b in values:
            array[reached], array[fixed] = 0, b[fixed]
            vector.scatter_forward()
            lifted = block.matrix @ array[block.columns]
            array[owned:] = 0
            array[block.rows] -= lifted
            vector.scatter_reverse(la.InsertMode.add)
            b[free] = as_type(array[free], b.dtype)
        return values

    def matrix(self, bcs: Sequence[fem.DirichletBC], A: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble the whole matrix, into ``A`` if given. The mesh may have moved."""
        if self._load is not None:
            self._load.forget()
        self._lifting.forget()
        return self._assemble(bcs, A)

    def _assemble(self, bcs: Sequence[fem.DirichletBC], A: PETSc.Mat | None) -> PETSc.Mat:
        if A is None:
            A = dolfinx.fem.petsc.create_matrix(self.a)
            A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        else:
            self._complete(A)
            A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, self.a, bcs=list(bcs))
        A.assemble()
        return A

    def unlifted_matrix(self, fixed: Mask, A: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble the matrix with identity rows at the ``fixed`` dofs, but keep their columns."""
        A = self._assemble([], A)
        A.zeroRows(global_rows(A, np.flatnonzero(fixed)), diag=1)
        return A

    def update(self, bcs: Sequence[fem.DirichletBC], A: PETSc.Mat, changed: Mask) -> Indices | None:
        """Reassemble the rows of ``A`` that the ``changed`` local cells contribute to.

        Returns:
            The reassembled rows that this rank owns, or ``None`` if the whole matrix was assembled.
        """
        comm, bs = self._V.mesh.comm, self._V.dofmap.index_map_bs
        self._lifting.notice(changed)
        widespread = reduce_number(comm, 4 * np.count_nonzero(changed) - len(changed)) > 0
        if widespread or not self._domains.separable:
            self._assemble(bcs, A)
            return None
        nodes = self._nodes_reached(changed)
        part = self.compile(self._domains.cut(self._incidence.cells(nodes)))

        # The cells around the marked rows also add to other rows. PETSc drops rows mapped to -1.
        rows = unroll(np.flatnonzero(nodes[: self._owned // bs]), bs)
        A.zeroRows(global_rows(A, rows), diag=0)
        self._maps = A.getLGMap()
        indices = np.full(len(nodes), -1, dtype=PETSc.IntType)
        marked = np.flatnonzero(nodes)
        indices[marked] = self._V.dofmap.index_map.local_to_global(marked.astype(np.int32))
        narrow_map = PETSc.LGMap().create(indices, bs, comm=comm)
        A.setLGMap(narrow_map, self._maps[1])
        narrow_map.destroy()
        dolfinx.fem.petsc.assemble_matrix(A, part, bcs=list(bcs))
        self._complete(A)
        return rows

    def _complete(self, A: PETSc.Mat) -> None:
        """Finish an assembly, even a half-done one, and restore the local-to-global maps."""
        A.assemble()
        if self._maps:
            A.setLGMap(*self._maps)
            self._maps = None

    def _nodes_reached(self, changed: Mask) -> Mask:
        """The local nodes whose rows depend on the ``changed`` cells of any rank."""
        dofmap = self._V.dofmap
        marks = la.vector(dofmap.index_map, dtype=np.float32)
        for entities in self._domains.entities(changed).values():
            marks.array[dofmap.list[cells_of(entities)]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return np.asarray(marks.array > 0)

"""Assembly of the user's forms: whole, or only the rows that a change has touched."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import exterior_facet_indices

from .._backend.compat import facet_entities
from .._backend.parallel import anywhere, collective
from .._backend.types import Indices, Mask
from .._layout.partition import num_owned_cells
from .forms import is_zero

_KINDS = ("cell", "exterior_facet", "interior_facet")
_MANY_CELLS = 100_000


class Assembler:
    """The matrix and right-hand side, as ``LinearProblem`` makes them. All is collective."""

    def __init__(
        self, a: ufl.Form, L: ufl.Form, V: fem.FunctionSpace, **options: dict[str, Any] | None
    ) -> None:
        self._ufl, self._V, self._options = a, V, options
        self._a = self._compile(a)
        self._L = None if is_zero(L) else self._compile(L)
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._b = fem.Function(V).x
        self._inputs = ((), ()) if is_zero(L) else (L.coefficients(), L.constants())
        self._load: tuple[list[np.ndarray], np.ndarray] | None = None  # L's inputs, and its vector
        self._lifting: tuple[Mask, Any] | None = None  # Dirichlet nodes, and a on their cells
        self._separable = all(i.integral_type() in _KINDS for i in a.integrals())

    def _compile(self, form: ufl.Form) -> Any:
        options: Any = {name: dict(value or {}) for name, value in self._options.items()}
        return fem.form(form, dtype=PETSc.ScalarType, **options)

    def dirichlet_dofs(self, bcs: Sequence[fem.DirichletBC]) -> Mask:
        """Which owned dofs the conditions fix.

        Ranks that share a dof must agree on its condition, or DOLFINx assembles a wrong system.
        """
        V, bs = self._V, self._V.dofmap.index_map_bs
        setters, owners = self._setters(bcs), la.vector(V.dofmap.index_map, bs)
        owners.array[:] = setters
        owners.scatter_forward()
        disputed = (owners.array != setters).reshape(-1, bs).any(axis=1)
        across = any(i.integral_type() == "interior_facet" for i in self._ufl.integrals())
        used = V.dofmap.list[: None if across else num_owned_cells(V.mesh)]
        nodes = used[disputed[used]]
        with collective(V.mesh.comm):
            if len(nodes):
                where = V.tabulate_dof_coordinates()[nodes[0]].round(12).tolist()
                raise ValueError(
                    f"The ranks disagree on which DirichletBC holds at {where}. A marker such as "
                    "x[0] < 0.5 needs a margin for rounding if nodes lie on its edge, and a list "
                    "of dofs must include the ghosts."
                )
        return setters[: self._owned] > 0

    def _setters(self, bcs: Sequence[fem.DirichletBC]) -> Indices:
        """For each local dof, the last condition that fixes it, counted from one, or zero."""
        setters = np.zeros(len(self._b.array), dtype=np.min_scalar_type(len(bcs)))
        for number, bc in enumerate(bcs, 1):
            setters[bc._cpp_object.dof_indices()[0]] = number
        return setters

    def vector(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """The lifted right-hand side on the owned dofs."""
        b = self._b
        b.array[:] = 0 if self._L is None else self._current_load()
        fem.apply_lifting(b.array, [self._lifting_form(bcs)], [list(bcs)])
        b.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            bc.set(b.array)
        return b.array[: self._owned].copy()

    def _current_load(self) -> np.ndarray:
        """This rank's cells' part of ``L``, assembled again only if its inputs have changed."""
        functions, constants = self._inputs
        values = [f.x.array for f in functions] + [c.value for c in constants]
        if self._load is None or not all(map(np.array_equal, values, self._load[0])):
            vector = np.zeros_like(self._b.array)
            fem.assemble_vector(vector, self._L)
            self._load = [np.copy(v) for v in values], vector
        return self._load[1]

    def _lifting_form(self, bcs: Sequence[fem.DirichletBC]) -> Any:
        """``a`` on the cells that Dirichlet values enter, where that repays a compilation."""
        V, topology = self._V, self._V.mesh.topology
        if not self._separable or topology.index_map(topology.dim).size_global < _MANY_CELLS:
            return self._a
        fixed = self._setters(bcs) > 0
        if anywhere(V.mesh.comm, self._lifting is None or (fixed != self._lifting[0]).any()):
            self._lifting = fixed, self._around(fixed.reshape(-1, V.dofmap.index_map_bs).any(1))
        assert self._lifting is not None
        return self._lifting[1]

    def matrix(self, bcs: Sequence[fem.DirichletBC], A: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble the whole matrix, into ``A`` if given."""
        self._load = None  # the mesh may have moved
        if A is None:
            A = dolfinx.fem.petsc.create_matrix(self._a)
            A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        else:
            A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, self._a, bcs=list(bcs))
        A.assemble()
        return A

    def unlifted_matrix(self, fixed: Mask, A: PETSc.Mat | None = None) -> PETSc.Mat:
        """The matrix with Dirichlet rows of the identity, but with their columns left in."""
        A = self.matrix([], A)
        A.zeroRows((A.getOwnershipRange()[0] + np.flatnonzero(fixed)).astype(PETSc.IntType), diag=1)
        return A

    def update(self, bcs: Sequence[fem.DirichletBC], A: PETSc.Mat, changed: Mask) -> Indices | None:
        """Assemble afresh the rows of ``A`` that the ``changed`` local cells contribute to.

        Returns:
            Those of them that this rank owns, or ``None`` if the whole matrix was assembled.
        """
        V, comm = self._V, self._V.mesh.comm
        widespread = 4 * comm.allreduce(np.count_nonzero(changed)) > comm.allreduce(len(changed))
        if widespread or not self._separable:
            self.matrix(bcs, A)
            return None
        marks = la.vector(V.dofmap.index_map)
        for entities in self._entities.values():
            cells = entities[:, ::2]
            marks.array[V.dofmap.list[cells[changed[cells].any(axis=1)]]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        nodes = marks.array > 0
        part = self._around(nodes)

        # The cells around the marked rows also add to other rows. PETSc drops rows mapped to -1.
        rows = np.flatnonzero(np.repeat(nodes, V.dofmap.index_map_bs)[: self._owned])
        A.zeroRows((A.getOwnershipRange()[0] + rows).astype(PETSc.IntType), diag=0)
        row_map, column_map = A.getLGMap()
        indices = np.where(nodes, row_map.block_indices, -1).astype(PETSc.IntType)
        A.setLGMap(PETSc.LGMap().create(indices, row_map.getBlockSize(), comm=comm), column_map)
        try:
            dolfinx.fem.petsc.assemble_matrix(A, part, bcs=list(bcs))
            A.assemble()
        finally:
            A.setLGMap(row_map, column_map)
        return rows

    def _around(self, nodes: Mask) -> Any:
        """``a`` compiled for only the cells and facets that touch some local nodes."""
        touching = np.logical_or.reduce([nodes[column] for column in self._V.dofmap.list.T])
        domains: dict[str, list[tuple[int, Indices]]] = {kind: [] for kind in _KINDS}
        for (kind, tag), entities in self._entities.items():
            domains[kind].append((tag, entities[touching[entities[:, ::2]].any(axis=1)].ravel()))
        return self._compile(
            ufl.Form(
                [
                    integral.reconstruct(
                        subdomain_id=self._tags(integral),
                        subdomain_data=domains[integral.integral_type()],
                    )
                    for integral in self._ufl.integrals()
                ]
            )
        )

    def _tags(self, integral: ufl.Integral) -> tuple[int, ...]:
        """An integral's subdomains. "Everywhere" gets its own tag, so that it can be cut down."""
        tags = integral.subdomain_id()
        return (
            (self._everywhere,) if isinstance(tags, str) else tuple(map(int, np.atleast_1d(tags)))
        )

    @cached_property
    def _everywhere(self) -> int:
        tags = [
            i.subdomain_id() for i in self._ufl.integrals() if not isinstance(i.subdomain_id(), str)
        ]
        return 1 + max((int(np.max(tag)) for tag in tags), default=0)

    @cached_property
    def _entities(self) -> dict[tuple[str, int], Indices]:
        """For each kind of integral and tag, rows of (cell) or of (cell, local facet) pairs."""
        (data,) = self._ufl.subdomain_data().values()
        keys = {(i.integral_type(), tag) for i in self._ufl.integrals() for tag in self._tags(i)}
        return {
            (kind, tag): self._find_entities(kind, tag, data[kind][0]) for kind, tag in sorted(keys)
        }

    def _find_entities(self, kind: str, tag: int, data: Any) -> Indices:
        mesh, topology = self._V.mesh, self._V.mesh.topology
        width = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}[kind]
        if tag != self._everywhere and not hasattr(data, "find"):
            return np.array(dict(data or []).get(tag, []), dtype=np.int32).reshape(-1, width)
        if kind == "cell":
            cells = np.arange(num_owned_cells(mesh)) if tag == self._everywhere else data.find(tag)
            return cells[cells < num_owned_cells(mesh), None].astype(np.int32)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        if kind == "exterior_facet":
            facets = exterior_facet_indices(topology)
        else:
            facets = np.arange(topology.index_map(topology.dim - 1).size_local)
        if tag != self._everywhere:
            facets = np.intersect1d(facets, data.find(tag))
        return facet_entities(mesh, kind, facets)

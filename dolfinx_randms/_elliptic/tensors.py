"""The derivatives of the matrix and of the loads with respect to every dof of a Function.

One assembly for each parameter would be far too slow, so the parameters are coloured. A parameter
*reaches* the rows that depend on it, and parameters of one colour reach no common row. One assembly
gives the derivative in the direction of all parameters of a colour, and each of its rows belongs to
just one of those parameters.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from .._backend import linalg, native
from .._backend.parallel import reduce_number
from .._backend.types import Floats, Indices
from .._survey.tiles import Derivatives
from .derivatives import Compiler, in_direction, require_finite
from .domains import Domains


def _num_nodes(V: fem.FunctionSpace) -> int:
    return int(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)


def _reach(form: ufl.Form, k: fem.Function, compile_form: Compiler) -> sp.csr_matrix:
    """Mark the test nodes that each node of ``k`` may reach in a form. Collective.

    The result has the shape (local nodes of ``k``, local nodes of the test space). It is the
    sparsity pattern of any bilinear form on the two spaces that has the same measures.
    """
    V, K = form.arguments()[0].ufl_function_space(), k.function_space
    u, w = (f[(0,) * len(f.ufl_shape)] for f in (ufl.TrialFunction(V), ufl.TestFunction(K)))
    integrals = []
    for integral in form.integrals():
        across = integral.integral_type() == "interior_facet"
        integrals.append(
            integral.reconstruct(ufl.inner(*(f("+") if across else f for f in (u, w))))
        )
    pattern = fem.create_sparsity_pattern(compile_form(ufl.Form(integrals)))
    pattern.finalize()
    columns, starts = pattern.graph
    shape = _num_nodes(K), max(_num_nodes(V), columns.max(initial=0) + 1)
    reach = sp.csr_matrix((np.ones(len(columns), bool), columns, starts), shape)
    return reach[:, : _num_nodes(V)]  # further columns come from other ranks' cells


def _colours(reach: sp.csr_matrix, comm: MPI.Comm) -> Iterator[Indices]:
    """Yield the nodes of each colour, without those that reach nothing. Collective.

    Every rank yields the same number of colours.
    """
    taken, colours = (np.full(size, -1, np.int32) for size in reach.shape[::-1])
    count = native.call("colour_rows", len(colours), *linalg.pattern(reach), taken, colours)
    for colour in range(int(reduce_number(comm, count, MPI.MAX))):
        yield np.flatnonzero((colours == colour) & (np.diff(reach.indptr) > 0))


class _MatrixDerivative:
    """Assembles the derivative of a bilinear form in a direction that is zero on most cells.

    Every method is collective.
    """

    def __init__(self, form: ufl.Form, compile_form: Compiler) -> None:
        self._form, self._compile = form, compile_form
        self._V = V = form.arguments()[0].ufl_function_space()
        self._domains = Domains(form, V.mesh)
        everywhere = np.ones(len(V.dofmap.list), bool)
        self._matrix = fem.create_matrix(self._on(everywhere))

    def _on(self, cells: np.ndarray) -> fem.Form:
        return self._compile(self._domains.cut(cells) if self._domains.separable else self._form)

    def rows(self, reach: sp.csr_matrix) -> sp.csr_matrix:
        """Assemble minus the derivative on this rank's cells, and return the rows that it reaches.

        ``reach`` has the rows of :func:`_reach` for the nodes at which the direction is not zero.
        """
        V, bs = self._V, self._V.dofmap.index_map_bs
        owners = np.full(_num_nodes(V), -1, np.int32)
        owners[nodes := reach.indices] = np.repeat(np.arange(reach.shape[0]), np.diff(reach.indptr))
        first, *others = (owners[column] for column in V.dofmap.list.T)
        cells = np.logical_and.reduce([first >= 0, *(other == first for other in others)])
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._on(cells))
        rows = self._matrix.to_scipy(ghosted=True).tocsr()[linalg.unroll(nodes, bs)]
        rows.eliminate_zeros()
        entries = -rows.data, rows.indices.copy(), rows.indptr
        return sp.csr_matrix(entries, (rows.shape[0], bs * _num_nodes(V)))


def differentiate(
    a: ufl.Form,
    loads: Sequence[Sequence[ufl.Form | None]],
    k: fem.Function,
    complex_valued: bool,
    compile_form: Compiler,
) -> Derivatives:
    """Differentiate the matrix and the loads with respect to the dofs of ``k``. Collective.

    Args:
        a: The bilinear form.
        loads: The list of sources and the list of sensors. A load that is not a form is ``None``.
        k: The Function whose local dofs are the parameters.
        complex_valued: Whether each dof's imaginary part is a parameter too. It is then numbered
            directly after the real part.
        compile_form: Compiles a form with the user's options.
    """
    V, K = a.arguments()[0].ufl_function_space(), k.function_space
    comm, bs, width = V.mesh.comm, V.dofmap.index_map_bs, K.dofmap.index_map_bs
    direction, units = fem.Function(K), (1, 1j) if complex_valued else (1,)
    reach = sp.csr_matrix((_num_nodes(K), _num_nodes(V)), dtype=bool)
    matrix, vectors = None, [dict[int, fem.Form]() for _ in loads]
    if (form := in_direction(a, k, direction)).integrals():
        matrix, reach = _MatrixDerivative(form, compile_form), _reach(form, k, compile_form)
    for found, forms in zip(vectors, loads, strict=True):
        for i, load in enumerate(forms):
            if load and (form := in_direction(load, k, direction)).integrals():
                found[i], reach = compile_form(form), reach + _reach(form, k, compile_form)

    parameters, dofs = [np.arange(0)], [np.arange(0)]
    sizes = bs * _num_nodes(V), *map(len, loads)
    blocks = [[sp.csr_matrix((0, size), dtype=PETSc.ScalarType)] for size in sizes]
    for nodes in _colours(reach, comm):
        reached = reach[nodes]
        for component, (part, unit) in product(range(width), enumerate(units)):
            direction.x.array[:] = 0
            direction.x.array[changed := nodes * width + component] = unit
            parameters.append(np.repeat(changed * len(units) + part, bs * np.diff(reached.indptr)))
            dofs.append(rows := linalg.unroll(reached.indices, bs))
            empty = sp.csr_matrix((len(rows), sizes[0]), dtype=PETSc.ScalarType)
            blocks[0].append(matrix.rows(reached) if matrix else empty)
            require_finite(comm, blocks[0][-1].data, "a")
            for side, name in enumerate(("sources", "sensors")):
                blocks[1 + side].append(_entries(vectors[side], rows, sizes[1 + side], name, comm))
    whole, *of_loads = (sp.vstack(parts, format="csr") for parts in blocks)
    return Derivatives(np.concatenate(parameters), np.concatenate(dofs), whole, tuple(of_loads))


def _entries(
    forms: Mapping[int, fem.Form], rows: Indices, count: int, name: str, comm: MPI.Comm
) -> sp.csr_matrix:
    """Assemble some loads on this rank's cells, and return some of their rows, (rows, count).

    ``forms`` maps the number of a load to its form. The other loads are zero.
    """
    values: Floats = np.zeros((len(forms), len(rows)), PETSc.ScalarType)
    for found, (i, form) in zip(values, forms.items(), strict=True):
        found[:] = fem.assemble_vector(form).array[rows]
        require_finite(comm, found, f"{name}[{i}]")
    return sp.csr_matrix(values.T) @ sp.identity(count, format="csr")[list(forms)]

"""The part of a flux that lies in the cells, at quadrature points."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    extract_coefficients,
)

from ..._backend import hashing, native
from ..._backend.linalg import as_type, unroll
from ..._backend.parallel import nth_largest, reduce_array
from ..._backend.types import Floats, Indices
from ..._layout.partition import cell_keys, num_owned_cells
from ..._problem.incidence import Incidence
from ..submeshes import Copies

_CHUNK = 2**19  # the number of entries of cell matrices that are evaluated at a time
_SAMPLE = 2**18, 2**11  # a quick norm samples this many entries, but at least this many cells
_OUTLIERS = 16  # the number of largest sampled values that are capped for the extrapolation


def restricted(
    value: Any, integral: ufl.Integral, data: Any, V: fem.FunctionSpace, masks: dict[Any, Any]
) -> Any:
    """Return ``value`` on the cells that an integral covers, and zero on all other cells.

    A conditional is used, because ``value`` need not be finite on the other cells. ``data`` is the
    form's tags or lists of cells. ``masks`` caches the indicator functions between calls.
    """
    tags = integral.subdomain_id()
    if isinstance(tags, str):
        return value
    if tags not in masks:
        masks[tags] = inside = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        for tag in np.atleast_1d(tags).tolist():
            cells = data.find(tag) if hasattr(data, "find") else dict(data or []).get(tag, [])
            inside.x.array[inside.function_space.dofmap.list[np.array(cells, dtype=int)]] += 1
    return ufl.conditional(ufl.gt(ufl.real(masks[tags]), 0.5), masks[tags] * value, 0)


def own_rule(term: Any) -> tuple[Floats, Floats] | None:
    """The points and weights of a quadrature element among a term's coefficients, if any."""
    elements = (function.ufl_element() for function in extract_coefficients(term))
    return next((e.custom_quadrature() for e in elements if e.has_custom_quadrature), None)


def _quadrature(flux: Any, V: fem.FunctionSpace) -> tuple[Floats, Floats]:
    """Points and weights to integrate the square of the flux.

    The degree is lowered only on simplices, since only there does a gradient have a lower degree
    than the element.
    """
    if rule := own_rule(flux):
        return rule[0], np.abs(rule[1])
    degree = V.ufl_element().degree
    if V.mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron"):
        degree = min(estimate_total_polynomial_degree(flux), degree)
    points, weights = basix.make_quadrature(V.mesh.basix_cell(), 2 * degree)
    return np.asarray(points), np.abs(weights)


def _in_pairs(dofs: Indices) -> Indices:
    """The indices of the real and imaginary parts of some entries, in a real view of the array."""
    return unroll(dofs, 2).astype(np.int32)


class CellFlux:
    """The flux in the cells, as a small matrix for each cell.

    Each matrix maps the cell's dofs to weighted values of the flux at quadrature points, so the
    squared norm is a sum of squares. One assembled matrix for the squared norm would square the
    contrast, and the flux in stiff regions would be lost to rounding. Every method is collective.
    """

    def __init__(self, copies: Copies, V: fem.FunctionSpace, options: dict[str, Any]) -> None:
        self._copies, flux = copies, copies.expression
        self._V, self._comm, self._flux, self._options = V, V.mesh.comm, flux, options
        points, weights = _quadrature(flux, V)
        self._points, self._roots = points, np.repeat(np.sqrt(weights), flux.ufl_shape[0])
        self._bs = V.dofmap.index_map_bs
        self._shape = len(self._roots), V.dofmap.list.shape[1] * self._bs
        self._incidence = Incidence(V.dofmap.list)
        self._sampled: dict[np.dtype, tuple[Floats, Indices]] = {}

    @cached_property
    def _expression(self) -> fem.Expression:
        mesh = self._V.mesh
        scaled = self._flux * ufl.sqrt(abs(ufl.JacobianDeterminant(mesh)))
        options = {name: dict(value or {}) for name, value in self._options.items()}
        return fem.Expression(
            scaled, self._points, comm=mesh.comm, dtype=PETSc.ScalarType, **options
        )

    @cached_property
    def _keys(self) -> Indices:
        return cell_keys(self._V.mesh)

    @cached_property
    def _sample(self) -> tuple[float, Indices]:
        """The fraction of all cells that a quick norm samples, and this rank's sampled cells."""
        topology = self._V.mesh.topology
        wanted = max(_SAMPLE[0] / np.prod(self._shape), _SAMPLE[1])
        fraction = min(1.0, wanted / topology.index_map(topology.dim).size_global)
        return fraction, np.flatnonzero(self._keys <= fraction * 2.0**64)

    def forget(self) -> None:
        """Drop the cached matrices, because a coefficient has changed."""
        self._sampled = {}
        self._copies.refresh()

    def _matrices(self, cells: Indices, dtype: np.dtype) -> tuple[Floats, Indices]:
        """The cells' matrices without weights, (cells, values, dofs), and their unrolled dofs."""
        nodes, expression = self._V.dofmap.list.take(cells, axis=0), self._expression
        dofs = nodes if self._bs == 1 else unroll(nodes, self._bs).astype(np.int32)
        values = expression.eval(self._V.mesh, cells.astype(np.int32)) if len(cells) else dofs
        values = np.ascontiguousarray(as_type(values, dtype), dtype)
        return values.reshape(len(cells), *self._shape), dofs

    def _chunks(self, cells: Indices) -> Iterator[Indices]:
        self._expression  # noqa: B018  (compiling is collective, and some ranks have no cells)
        step = max(1, _CHUNK // int(np.prod(self._shape)))
        return (cells[first : first + step] for first in range(0, len(cells), step))

    def _with_ghosts(self, x: np.ndarray) -> Floats:
        if self._comm.size == 1:
            return x
        vector, rows = la.vector(self._V.dofmap.index_map, self._bs, np.result_type(x, float)), []
        for owned in x:
            vector.array[: len(owned)] = owned
            vector.scatter_forward()
            rows.append(vector.array.copy())
        return np.array(rows)

    def _real_matrices(self, cells: Indices, dtype: np.dtype) -> tuple[Floats, Indices]:
        """As :meth:`_matrices`, but in real numbers, with real and imaginary parts separated."""
        matrices, dofs = self._matrices(cells, dtype)
        if dtype.kind != "c":
            return matrices, dofs
        return np.hstack([matrices.conj(), 1j * matrices.conj()]).view(float), _in_pairs(dofs)

    def _squares(self, x: Floats, matrices: Floats, dofs: Indices) -> Floats:
        """The integral of the squared flux on each cell, (count, cells)."""
        squares = np.empty((len(x), len(dofs)))
        given = matrices, np.resize(self._roots, matrices.shape[1]), dofs, *matrices.shape
        for vector, row in zip(np.ascontiguousarray(x), squares, strict=True):
            native.call("squared_products", *given, vector, row)
        return squares

    def norms(self, x: Floats, quick: bool) -> Floats:
        """The L2 norm of the flux of each owned vector.

        On a large mesh, a ``quick`` norm is extrapolated from a random sample of the cells. The few
        largest values in the sample are capped for the extrapolation, so the result tends to be too
        low.
        """
        x, (fraction, cells) = self._with_ghosts(x), self._sample
        if fraction < 1 and not quick:
            chunks = self._chunks(np.arange(num_owned_cells(self._V.mesh)))
            sums = (self._squares(x, *self._real_matrices(c, x.dtype)).sum(axis=1) for c in chunks)
            return np.sqrt(reduce_array(self._comm, sum(sums, np.zeros(len(x)))))
        if x.dtype not in self._sampled:
            self._sampled[x.dtype] = self._real_matrices(cells, x.dtype)
        squares = self._squares(x, *self._sampled[x.dtype])
        capped = np.minimum(squares, nth_largest(self._comm, squares, _OUTLIERS)[:, None])
        return np.sqrt(
            reduce_array(self._comm, (squares + (1 / fraction - 1) * capped).sum(axis=1))
        )

    def probes(self, count: int, seed: int, dofs: Indices | None, dtype: np.dtype) -> Floats:
        """Random functionals of the flux, (dofs, count), at some owned ``dofs`` or at all.

        Each functional is a sum of the rows of the cell matrices, with random signs.
        """
        assert count % 16 == 0 and count <= 64  # as the kernel needs
        V, keys = self._V, self._keys
        nodes, cells = V.dofmap.index_map, np.arange(len(keys))
        size = (nodes.size_local + nodes.num_ghosts) * self._bs
        kept = np.arange(size, dtype=np.int32)
        if dofs is not None:
            marks = np.zeros(nodes.size_local * self._bs, dtype=bool)
            marks[dofs] = True
            kept = np.flatnonzero(self._with_ghosts(marks[None])[0])
            marks = np.zeros(size // self._bs, dtype=bool)
            marks[kept // self._bs] = True
            cells = np.flatnonzero(self._incidence.cells(marks)[: len(keys)])
        places = np.full(size, len(kept), dtype=np.int32)  # the last row takes what is not wanted
        places[kept] = np.arange(len(kept))
        parts = dtype.itemsize // 8
        sums, signs = np.zeros((len(kept) + 1, parts, count)), np.empty((self._shape[0], count))
        for chunk in self._chunks(cells):
            matrices, columns = self._matrices(chunk, dtype)
            matrices, columns = matrices.view(float), places.take(columns)
            columns = _in_pairs(columns) if parts > 1 else columns
            arrays = matrices, self._roots, hashing.seeded(keys[chunk], seed), columns
            native.call("add_random_sums", *arrays, *matrices.shape, count, sums, signs)
        sums = sums[:, 0] + 1j * sums[:, 1] if parts > 1 else sums[:, 0]
        if self._comm.size > 1:
            vector = la.vector(nodes, self._bs * count, dtype)
            table = vector.array.reshape(-1, count)
            table[kept] = sums[:-1]
            vector.scatter_reverse(la.InsertMode.add)
            sums[:-1] = table[kept]
        return sums[: nodes.size_local * self._bs if dofs is None else len(dofs)]

"""The part of a flux that lies on facets, represented by its mean over each facet."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

from ..._backend import hashing, linalg
from ..._backend.compat import unmerged
from ..._backend.parallel import norms
from ..._backend.types import Floats, Indices
from ..._layout.dofs import node_points
from ..._layout.partition import bounding_box, cell_keys
from ..domains import subdomain_data
from ..factors import Factor


def _facet_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """A space with one basis function for each facet.

    The function's trace, or normal trace, is constant on its own facet and zero on all others.
    """
    return fem.functionspace(V.mesh, ("Lagrange" if V.mesh.topology.dim == 1 else "RT", 1))


class FacetFlux:
    """The flux on facets, as one sparse matrix for each of its components.

    Each matrix maps the dofs to weighted means over the facets. Every method is collective.
    """

    @staticmethod
    def takes(V: fem.FunctionSpace, kinds: set[str]) -> bool:
        """Whether the cells of ``V`` and the integral types in ``kinds`` are supported."""
        regular = V.mesh.topology.cell_name() not in ("prism", "pyramid")
        return regular and kinds <= {"interior_facet", "exterior_facet"}

    def __init__(
        self,
        a: ufl.Form,
        V: fem.FunctionSpace,
        terms: list[tuple[ufl.Integral, Factor]],
        lowest: int,
        entity_maps: Any,
        options: dict[str, Any],
    ) -> None:
        """Compile a form for the facet ``terms``, in the units of derivative order ``lowest``."""
        self._V, self._W, mesh = V, _facet_space(V), V.mesh
        components = list(dict.fromkeys((f.order, f.index, f.signs) for _, f in terms))
        self._chosen = fem.Constant(mesh, np.zeros(len(components), dtype=PETSc.ScalarType))
        w, dim = ufl.TestFunction(self._W), mesh.topology.dim
        trace = w if dim == 1 else ufl.dot(w, ufl.FacetNormal(mesh))
        volume = abs(ufl.JacobianDeterminant(mesh)) * basix.cell.volume(mesh.basix_cell())
        sums: dict[ufl.Integral, Any] = {}
        for integral, factor in terms:
            power = 1 / 2 + (lowest - 1 - factor.order) / dim
            weight = ufl.avg(volume) ** power / 2 if factor.signs else volume**power
            chosen = self._chosen[components.index((factor.order, factor.index, factor.signs))]
            sums[integral] = sums.get(integral, 0) + chosen * weight * factor.value
        integrals = [
            integral.reconstruct(
                integrand=ufl.inner(
                    value, trace("+") if integral.integral_type() == "interior_facet" else trace
                ),
                subdomain_data=subdomain_data(a, integral.integral_type()),
            )
            for integral, value in sums.items()
        ]
        copies: Any = {name: dict(value or {}) for name, value in options.items()}
        self._form = fem.form(
            unmerged(ufl.Form(integrals)), dtype=PETSc.ScalarType, entity_maps=entity_maps, **copies
        )

    def forget(self) -> None:
        """Drop the cached matrices, because a coefficient has changed."""
        for matrix in vars(self).pop("_matrices", ()):
            matrix.destroy()

    @cached_property
    def _matrices(self) -> list[PETSc.Mat]:
        comm, found = self._V.mesh.comm, []
        whole = dolfinx.fem.petsc.create_matrix(self._form)
        for unit in np.eye(len(self._chosen.value)):
            self._chosen.value[:] = unit
            whole.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(whole, self._form)
            whole.assemble()
            rows = linalg.to_scipy(whole, PETSc.ScalarType)
            # A trace that is zero leaves rounding errors, which would fill most of the matrix.
            sizes = np.repeat(linalg.row_sizes(rows), np.diff(rows.indptr))
            rows.data[np.abs(rows.data) < 1e-14 * sizes] = 0
            rows.eliminate_zeros()
            found.append(linalg.to_petsc(comm, rows, whole.getLocalSize()[1]))
        whole.destroy()
        return found

    def norms(self, x: Floats, quick: bool) -> Floats:
        """The norm of this part, for each owned vector."""
        parts = [norms(self._V.mesh.comm, linalg.multiply(B, x)) for B in self._matrices]
        return np.asarray(np.hypot.reduce(parts))

    @cached_property
    def _keys(self) -> Indices:
        """For each owned facet, a hash of the cells that it belongs to."""
        dofmap, keys = self._W.dofmap, cell_keys(self._V.mesh) >> np.uint64(16)
        sums = la.vector(dofmap.index_map)
        np.add.at(sums.array, dofmap.list[: len(keys)], keys.astype(float)[:, None])
        sums.scatter_reverse(la.InsertMode.add)
        return sums.array[: dofmap.index_map.size_local].astype(np.uint64)

    def probes(self, count: int, seed: int, dofs: Indices | None, dtype: np.dtype) -> Floats:
        """Random functionals of the flux, (dofs, count), at some owned ``dofs`` or at all.

        Each functional is a sum of the rows of the matrices, with random signs.
        """
        V, bs = self._V, self._V.dofmap.index_map_bs
        points = node_points(V)[: V.dofmap.index_map.size_local].T
        keys = hashing.position_keys(points, *bounding_box(V.mesh))
        noise = hashing.mix(keys[:, None] + np.arange(bs, dtype=np.uint64)).reshape(1, -1) / 2**64
        sums = np.zeros((count, noise.size), dtype)
        for i, B in enumerate(self._matrices):
            # The orientation of a facet depends on the partition. Multiplying each row by the sign
            # of its product with a fixed vector removes that dependence.
            facing = np.where(linalg.multiply(B, noise).real < 0, -1, 1)
            keys = hashing.seeded(hashing.mix(self._keys + np.uint64(i)), seed)
            sums += linalg.as_type(
                linalg.multiply(B, hashing.signs(keys, count) * facing, transpose=True), dtype
            )
        return np.ascontiguousarray(sums.T if dofs is None else sums.T[dofs])

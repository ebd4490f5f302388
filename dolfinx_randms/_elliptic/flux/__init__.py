"""The flux of a bilinear form: what multiplies the derivatives of its test function.

In cells, this is the flux, the stress or the bending moments. On interior facets the factor of the
test function itself counts too, and gives the numerical flux. Each part is multiplied by a power of
the cell size, so that all have the units of the factor of the lowest derivative in the cells. See
"The flux" in ``docs/method.md``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from ..._backend.types import Floats, Indices
from ..._layout.system import Flux
from ..domains import subdomain_data
from ..factors import Factor, derivatives_of, factors, has_shape_derivative
from ..submeshes import Copies
from .cells import CellFlux, own_rule, restricted
from .facets import FacetFlux

_Terms = list[tuple[ufl.Integral, Factor]]


class _Parts:
    """A flux with several parts, such as one in cells and one on facets.

    The squared error of the flux is the sum of the squared errors of its parts.
    """

    def __init__(self, leading: list[Flux], others: list[Flux]) -> None:
        """The flux's norm is that of the ``leading`` parts or, if that is zero, of the others."""
        self._leading, self._others = leading, others

    def norms(self, x: Floats, quick: bool) -> Floats:
        sizes = np.zeros(len(x))
        for parts in (self._leading, self._others):
            if parts and not sizes.all():
                found = np.hypot.reduce([part.norms(x, quick) for part in parts])
                sizes = np.where(sizes == 0, found, sizes)
        return sizes

    def probes(self, count: int, seed: int, dofs: Indices | None, dtype: np.dtype) -> Floats:
        first, *rest = *self._leading, *self._others
        table = first.probes(count, seed, dofs, dtype)
        for i, part in enumerate(rest, 1):
            table += part.probes(count, seed + i, dofs, dtype)
        return table

    def forget(self) -> None:
        for part in (*self._leading, *self._others):
            part.forget()


def _terms(a: ufl.Form, V: fem.FunctionSpace) -> Iterator[tuple[ufl.Integral, Factor]]:
    """Yield the factors that belong to the flux, each with its integral.

    A boundary term belongs only if it has derivatives of both the test and the trial function.
    Other boundary terms impose boundary conditions, and mean nothing without the boundary data.
    """
    (v, u), element = a.arguments(), V.ufl_element()
    affine = V.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    for integral in a.integrals():
        inside = integral.integral_type() in ("cell", "interior_facet")
        for factor in factors(integral, v):
            value, no_jump = factor.value, not element.discontinuous and factor.order == 0
            if not inside:
                kept = {each: each for each in derivatives_of(value, u)}
                value = ufl.replace(value, kept | {u: ufl.zero(*u.ufl_shape)})
            vanishes = (affine and factor.order > element.degree) or (
                no_jump and factor.signs == (1, -1)
            )
            if (inside or factor.order) and not vanishes and extract_arguments(value):
                yield integral, Factor(factor.order, factor.index, factor.signs, value)


def _in_cells(a: ufl.Form, V: fem.FunctionSpace, terms: _Terms, lowest: int) -> list[Any]:
    """Collect the cell terms into UFL vectors, one for each set of quadrature points.

    A term with a coefficient in a quadrature element can be evaluated only at that element's
    points.
    """
    size = abs(ufl.JacobianDeterminant(V.mesh)) ** (1 / V.mesh.topology.dim)
    groups: dict[bytes, list[tuple[ufl.Integral, Factor]]] = {}
    for integral, factor in terms:
        rule = own_rule(integral.integrand())
        groups.setdefault(rule[0].tobytes() if rule else b"", []).append((integral, factor))
    if len(groups) > 1 and b"" in groups:
        plain = groups.pop(b"")
        groups[next(iter(groups))] += plain
    vectors, masks = [], dict[Any, Any]()
    for group in groups.values():
        sums: dict[Any, Any] = {}
        for integral, factor in group:
            value = factor.value * size ** (lowest - factor.order)
            value = restricted(value, integral, subdomain_data(a, "cell"), V, masks)
            sums[factor.order, factor.index] = sums.get((factor.order, factor.index), 0) + value
        vectors.append(ufl.as_vector(list(sums.values())))
    return vectors


def find_flux(
    a: ufl.Form, V: fem.FunctionSpace, entity_maps: Any = None, **options: Any
) -> Flux | None:
    """The flux of a bilinear form, or ``None`` if it cannot be defined. Collective."""
    if has_shape_derivative(a):
        return None
    kinds: dict[str, _Terms] = {"cell": []}
    for integral, factor in _terms(a, V):
        kinds.setdefault(integral.integral_type(), []).append((integral, factor))
    cells = kinds.pop("cell")
    if kinds and not FacetFlux.takes(V, set(kinds)):
        return None
    differentiated = [term for term in cells if term[1].order]
    lowest = min((factor.order for _, factor in differentiated), default=1)
    leading: list[Flux] = [
        CellFlux(Copies(vector, V.mesh, entity_maps), V, options)
        for vector in _in_cells(a, V, differentiated or cells, lowest)
    ]
    facets = [term for terms in kinds.values() for term in terms]
    others: list[Flux] = [FacetFlux(a, V, facets, lowest, entity_maps, options)] if facets else []
    if not differentiated:
        leading, others = leading + others, []
    return _Parts(leading, others) if leading else None

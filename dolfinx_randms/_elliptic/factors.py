"""An integrand that is linear in a test function, as the factors of that one's derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import CoordinateDerivative, Grad, Restricted, Zero
from ufl.corealg.traversal import unique_pre_traversal


def has_shape_derivative(form: ufl.Form) -> bool:
    """Whether a form is differentiated by the mesh's coordinates.

    That takes effect only on the reference cell, so no part of it means what it seems to.
    """
    nodes = (node for i in form.integrals() for node in unique_pre_traversal(i.integrand()))
    return any(isinstance(node, CoordinateDerivative) for node in nodes)


def derivatives_of(integrand: Any, argument: Any) -> list[Any]:
    """An argument and its gradients, up to the highest in an expanded integrand."""
    found = [argument]
    nodes = [node for node in unique_pre_traversal(integrand) if isinstance(node, Grad)]
    while higher := [node for node in nodes if node.ufl_operands[0] == found[-1]]:
        found.append(higher[0])
    return found


@dataclass(frozen=True, eq=False)
class Factor:
    """What multiplies one component of one derivative of the test function.

    Attributes:
        order: That of the derivative.
        index: The component.
        signs: Its weights on the two sides of an interior facet, or ``None`` for other integrals.
        value: The factor.
    """

    order: int
    index: tuple[int, ...]
    signs: tuple[int, int] | None
    value: Any


def _substitute(integrand: Any, values: dict[Any, Any], signs: tuple[int, int] | None) -> Any:
    if signs is None:
        return ufl.replace(integrand, values)
    sides = {}
    for node in unique_pre_traversal(integrand):
        if isinstance(node, Restricted):
            sign, inside = signs[node.side() == "-"], node.ufl_operands[0]
            inside = ufl.replace(inside, {key: sign * value for key, value in values.items()})
            sides[node] = inside if isinstance(inside, Zero) else inside(node.side())
    return ufl.replace(integrand, sides)


def factors(integral: ufl.Integral, v: Any, unit: complex = 1) -> Iterator[Factor]:
    """Those that are not plainly zero. On interior facets they are for the mean and the jump.

    Args:
        integral: The integral, which must have no shape derivative.
        v: The test function.
        unit: What takes the component's place.
    """
    integrand = expand_derivatives(integral.integrand())
    derivatives = derivatives_of(integrand, v)
    zeros = {each: ufl.zero(*each.ufl_shape) for each in derivatives}
    sides = [(1, 1), (1, -1)] if integral.integral_type() == "interior_facet" else [None]
    for order, derivative in enumerate(derivatives):
        for index, signs in product(np.ndindex(derivative.ufl_shape), sides):
            entries = np.zeros(derivative.ufl_shape, type(unit))
            entries[index] = unit
            given = ufl.as_tensor(entries.tolist()) if index else ufl.as_ufl(unit)
            value = _substitute(integrand, zeros | {derivative: given}, signs)
            if not isinstance(value, Zero):
                yield Factor(order, index, signs, value)

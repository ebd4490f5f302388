"""Splitting an integrand into the factors of its test function and of that function's gradients."""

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
    """Whether a form contains a derivative with respect to the mesh's coordinates.

    UFL applies such a derivative only after mapping to the reference cell. Until then the integrand
    is that of the undifferentiated form, so it cannot be split or analysed.
    """
    nodes = (node for i in form.integrals() for node in unique_pre_traversal(i.integrand()))
    return any(isinstance(node, CoordinateDerivative) for node in nodes)


def derivatives_of(integrand: Any, argument: Any) -> list[Any]:
    """The list ``[argument, grad(argument), ...]``, up to the highest order in the integrand.

    The integrand's derivatives must have been expanded.
    """
    found = [argument]
    nodes = [node for node in unique_pre_traversal(integrand) if isinstance(node, Grad)]
    while higher := [node for node in nodes if node.ufl_operands[0] == found[-1]]:
        found.append(higher[0])
    return found


@dataclass(frozen=True, eq=False)
class Factor:
    """The expression that multiplies one component of one derivative of the test function.

    Attributes:
        order: The order of the derivative. Zero is the test function itself.
        index: The component of the derivative.
        signs: On an interior facet, the weights of the test function on the two sides: (1, 1) for
            the mean and (1, -1) for the jump. ``None`` for other integrals.
        value: The UFL expression.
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
    """Yield the factors of an integral, except those that UFL simplifies to zero.

    On an interior facet, the mean and the jump of the test function each have their own factors.

    Args:
        integral: The integral, which must have no shape derivative.
        v: The test function.
        unit: The number that is substituted for the component, such as 1 or 1j.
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

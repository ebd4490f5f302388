"""Derivatives of forms by the dofs of a Function, as vectors.

Every form keeps the quadrature that it is assembled with, so these are the derivatives of the
discrete problem. Of a complex value, the real part is differentiated.
"""

from collections.abc import Callable, Iterator
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Abs, Argument, Grad, Power, Restricted, Zero

from .._backend.parallel import anywhere
from .._backend.types import Floats
from .factors import derivatives_of, factors, has_shape_derivative
from .terms import with_quadrature

Compiler = Callable[[ufl.Form], Any]
_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


def _rewritten(node: Any, rule: Callable[[Any], Any]) -> Any:
    """An expression with each outermost node that ``rule`` has a result for replaced by that."""
    known: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in known:
            if (result := rule(node)) is None and not node._ufl_is_terminal_:
                result = node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))
            known[id(node)] = node if result is None else result
        return known[id(node)]

    return visit(node)


def _without_abs(node: Any) -> Any:
    """UFL differentiates an absolute value as if its argument were real.

    At zero the slope is taken as zero, as UFL takes it for real numbers.
    """
    squared = isinstance(node, Power) and node.ufl_operands[1] == 2
    base = node.ufl_operands[0] if squared else node
    if not (isinstance(base, Abs) and extract_coefficients(base)):
        return None
    inside = _rewritten(base.ufl_operands[0], _without_abs)
    square = ufl.real(inside * ufl.conj(inside))
    return square if squared else ufl.conditional(ufl.eq(square, 0), 0, ufl.sqrt(square))


def _on_one_side(node: Any) -> Any:
    """A continuous coefficient may go without a side on a facet, but a test function may not."""
    if isinstance(node, Restricted):
        return node
    return node("+") if isinstance(node, Argument | Grad) else None


def _of_real_part(integral: ufl.Integral, w: Any) -> Any:
    """An integrand for ``d Re / d Re + i d Re / d Im``, from one that is real-linear in ``w``."""
    tests, total = derivatives_of(integral.integrand(), w), Zero()
    for unit in (1, 1j):
        for factor in factors(integral, w, unit):
            test = tests[factor.order][factor.index]
            if factor.signs:
                test = (test("+") + factor.signs[1] * test("-")) / 2
            total += unit * ufl.real(factor.value) * ufl.conj(test)
    return total


def pinned(form: ufl.Form, values: dict[Any, Any] | None = None) -> ufl.Form:
    """A form with its quadrature spelt out, and with Functions for its arguments.

    One in the place of a test function acts by its conjugate.
    """
    if has_shape_derivative(form):
        raise NotImplementedError("A form that is a shape derivative cannot be differentiated.")
    integrals = list(with_quadrature(form))
    return ufl.Form([i.reconstruct(ufl.replace(i.integrand(), values or {})) for i in integrals])


def _derivatives(form: ufl.Form, f: fem.Function, direction: Any) -> Iterator[ufl.Integral]:
    """The integrals of the derivative by ``f`` in a direction, of a form that has been pinned."""
    for integral in form.integrals():
        if f in extract_coefficients(integrand := integral.integrand()):
            integrand = _rewritten(integrand, _without_abs) if _COMPLEX else integrand
            one = ufl.Form([integral.reconstruct(integrand)])
            yield from expand_derivatives(ufl.derivative(one, f, direction)).integrals()


def in_direction(form: ufl.Form, f: fem.Function, direction: fem.Function) -> ufl.Form:
    """The derivative of a form along another Function. It has no integrals if it is zero."""
    integrals = _derivatives(pinned(form), f, direction) if f in form.coefficients() else ()
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), Zero)])


class Derivative:
    """That of a functional's real part by a Function, for the values that the inputs have then.

    A complex entry holds the derivatives by the real and by the imaginary part of a dof. All is
    collective.
    """

    def __init__(self, functional: ufl.Form, f: fem.Function, compile_form: Compiler) -> None:
        w, integrals = ufl.TestFunction(f.function_space), []
        for part in _derivatives(functional, f, w):
            if part.integral_type() == "interior_facet":
                part = part.reconstruct(_rewritten(part.integrand(), _on_one_side))
            integrals.append(part.reconstruct(_of_real_part(part, w)) if _COMPLEX else part)
        integrals = [i for i in integrals if not isinstance(i.integrand(), Zero)]
        self._form = compile_form(ufl.Form(integrals)) if integrals else None

    def add_to(self, total: fem.Function) -> None:
        """Add this rank's cells' part to a function. :func:`finish` makes that whole."""
        if self._form:
            fem.assemble_vector(total.x.array, self._form)


def finish(total: fem.Function) -> Floats:
    """Add up the ranks' parts, and return a view of the owned entries."""
    total.x.scatter_reverse(la.InsertMode.add)
    total.x.scatter_forward()
    return total.x.array[: total.x.index_map.size_local * total.x.block_size]


def fill(f: fem.Function, owned: Floats) -> fem.Function:
    """Give a function its owned values, and its ghosts theirs."""
    f.x.array[: len(owned)] = owned
    f.x.scatter_forward()
    return f


def require_finite(comm: Any, values: Floats, name: str, by: str = "k") -> None:
    """Refuse values that the derivative of the form with this name has spoilt. Collective."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise ValueError(
            f"The derivative of {name} by {by} has NaN or infinite values. Look in {name} for a "
            "root, a power, a logarithm or a quotient whose argument reaches zero, and keep it "
            "away from there, as in sqrt(s + 1e-12)."
        )

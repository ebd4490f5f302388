"""Derivatives of forms with respect to the dofs of a Function, assembled as vectors.

A derivative uses the same quadrature rule as the form itself, so it is the exact derivative of the
discrete problem. If a value is complex, its real part is differentiated.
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
    """Rewrite an expression from the top down, replacing each node by ``rule(node)``.

    Where the rule returns ``None``, the node stays and its operands are rewritten.
    """
    known: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in known:
            if (result := rule(node)) is None and not node._ufl_is_terminal_:
                result = node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))
            known[id(node)] = node if result is None else result
        return known[id(node)]

    return visit(node)


def _without_abs(node: Any) -> Any:
    """A rule for :func:`_rewritten` that replaces ``abs(z)`` by ``sqrt(z * conj(z))``.

    UFL differentiates ``abs`` as if its argument were real. The replacement has a slope of zero at
    zero, as UFL's ``abs`` has for real numbers.
    """
    squared = isinstance(node, Power) and node.ufl_operands[1] == 2
    base = node.ufl_operands[0] if squared else node
    if not (isinstance(base, Abs) and extract_coefficients(base)):
        return None
    inside = _rewritten(base.ufl_operands[0], _without_abs)
    square = ufl.real(inside * ufl.conj(inside))
    return square if squared else ufl.conditional(ufl.eq(square, 0), 0, ufl.sqrt(square))


def _on_one_side(node: Any) -> Any:
    """A rule for :func:`_rewritten` that restricts arguments and gradients to the "+" side.

    On an interior facet a continuous coefficient needs no restriction, but the test function that
    replaces it in a derivative does.
    """
    if isinstance(node, Restricted):
        return node
    return node("+") if isinstance(node, Argument | Grad) else None


def _of_real_part(integral: ufl.Integral, w: Any) -> Any:
    """An integrand whose vector is ``d Re J / d Re f + i d Re J / d Im f``.

    ``integral`` is the derivative of ``J`` with respect to ``f`` in the direction of the test
    function ``w``. It need be linear in ``w`` only over the real numbers.
    """
    tests, total = derivatives_of(integral.integrand(), w), Zero()
    for unit in (1, 1j):
        for factor in factors(integral, w, unit):
            test = tests[factor.order][factor.index]
            if factor.signs:
                test = (test("+") + factor.signs[1] * test("-")) / 2
            total += unit * ufl.real(factor.value) * ufl.conj(test)
    return total


def with_fixed_rules(form: ufl.Form, values: dict[Any, Any] | None = None) -> ufl.Form:
    """Return the form with explicit quadrature rules, so that its derivatives use the same rules.

    ``values`` maps the form's arguments to Functions that replace them. A Function that replaces
    the test function enters as its complex conjugate.
    """
    if has_shape_derivative(form):
        raise NotImplementedError("A form that is a shape derivative cannot be differentiated.")
    integrals = list(with_quadrature(form))
    return ufl.Form([i.reconstruct(ufl.replace(i.integrand(), values or {})) for i in integrals])


def _derivatives(form: ufl.Form, f: fem.Function, direction: Any) -> Iterator[ufl.Integral]:
    """The integrals of a form's derivative with respect to ``f``, in a direction.

    The form must come from :func:`with_fixed_rules`.
    """
    for integral in form.integrals():
        if f in extract_coefficients(integrand := integral.integrand()):
            integrand = _rewritten(integrand, _without_abs) if _COMPLEX else integrand
            one = ufl.Form([integral.reconstruct(integrand)])
            yield from expand_derivatives(ufl.derivative(one, f, direction)).integrals()


def in_direction(form: ufl.Form, f: fem.Function, direction: fem.Function) -> ufl.Form:
    """The derivative of a form with respect to ``f``, in the direction of another Function.

    If the derivative is zero, the result has no integrals.
    """
    integrals = (
        _derivatives(with_fixed_rules(form), f, direction) if f in form.coefficients() else ()
    )
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), Zero)])


class Derivative:
    """The derivative of a functional's real part with respect to the dofs of a Function.

    The form is compiled once, and each evaluation uses the present values of its inputs. A complex
    entry holds the derivatives with respect to the real and the imaginary part of a dof. Every
    method is collective.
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
        """Add the contribution of this rank's cells to ``total``. Call :func:`finish` after it."""
        if self._form:
            fem.assemble_vector(total.x.array, self._form)


def finish(total: fem.Function) -> Floats:
    """Sum the contributions of all ranks in ``total``, and return a view of its owned entries."""
    total.x.scatter_reverse(la.InsertMode.add)
    total.x.scatter_forward()
    return total.x.array[: total.x.index_map.size_local * total.x.block_size]


def fill(f: fem.Function, owned: Floats) -> fem.Function:
    """Set the owned values of a Function, update its ghosts, and return it."""
    f.x.array[: len(owned)] = owned
    f.x.scatter_forward()
    return f


def require_finite(comm: Any, values: Floats, name: str, by: str = "k") -> None:
    """Raise if the derivative of the form ``name`` has values that are not finite. Collective."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise ValueError(
            f"The derivative of {name} by {by} has NaN or infinite values. Look in {name} for a "
            "root, a power, a logarithm or a quotient whose argument reaches zero, and keep it "
            "away from there, as in sqrt(s + 1e-12)."
        )

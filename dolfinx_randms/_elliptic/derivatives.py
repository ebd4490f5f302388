"""Derivatives of forms by the dofs of a Function, as vectors.

Every form keeps the quadrature that it is assembled with, so these are the derivatives of the
discrete problem. Of a complex value, the real part is differentiated.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Abs, Argument, Grad, Power, Restricted, Zero

from .._backend.linalg import unroll
from .._backend.types import Floats
from .._layout.partition import num_owned_cells
from .factors import derivatives_of, factors, has_shape_derivative
from .terms import with_quadrature

Compiler = Callable[[ufl.Form], Any]
_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
_ENTRIES = 2**21  # of the cells' values at a time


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


class Derivative:
    """That of a functional's real part by a Function, for the values that the inputs have then.

    A complex entry holds the derivatives by the real and by the imaginary part of a dof. All is
    collective.
    """

    def __init__(self, functional: ufl.Form, f: fem.Function, compile_form: Compiler) -> None:
        w, integrals = ufl.TestFunction(f.function_space), []
        for integral in functional.integrals():
            if f not in extract_coefficients(integrand := integral.integrand()):
                continue
            integrand = _rewritten(integrand, _without_abs) if _COMPLEX else integrand
            one = expand_derivatives(
                ufl.derivative(ufl.Form([integral.reconstruct(integrand)]), f, w)
            )
            for part in one.integrals():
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


class PairSum:
    """The derivative by ``k`` of the sum of ``y . A x`` over many pairs. All is collective.

    A cell sees the pairs only through the sum of their outer products on its dofs. That matrix has
    few rows, so for many pairs it stands in for them, in a discontinuous space.
    """

    def __init__(self, a: ufl.Form, k: fem.Function, count: int, compile_form: Compiler) -> None:
        (v, u), self._total = a.arguments(), fem.Function(k.function_space)
        self._V = V = v.ufl_function_space()
        self._width, cells = V.dofmap.list.shape[1] * V.dofmap.index_map_bs, num_owned_cells(V.mesh)
        # Other integrals see several cells, or take no discontinuous functions.
        cellwise = all(
            i.integral_type() in ("cell", "exterior_facet")
            for i in a.integrals()
            if k in extract_coefficients(i)
        )
        self._sums: Floats | None = None
        if count > self._width and cellwise:
            self._sums, V = (
                np.zeros((cells, self._width, self._width), PETSc.ScalarType),
                _broken(V),
            )
        self._x, self._y = fem.Function(V), fem.Function(V)
        self._derivative = Derivative(pinned(a, {v: self._y, u: self._x}), k, compile_form)

    def clear(self) -> None:
        """Forget the pairs so far. An earlier result stays as it is."""
        self._total = fem.Function(self._total.function_space)
        if self._sums is not None:
            self._sums[:] = 0

    def add(self, x: Floats, y: Floats) -> None:
        """Take some pairs, as two blocks of owned vectors."""
        if self._sums is None:
            for one, other in zip(x, y, strict=True):
                fill(self._x, one), fill(self._y, other.conj())
                self._derivative.add_to(self._total)
            return
        dofmap, step = self._V.dofmap, max(_ENTRIES // (self._width * len(x)), 1)
        x, y = (self._by_dof(block) for block in (x, y))
        for first in range(0, len(self._sums), step):
            sums = self._sums[first : first + step]
            dofs = unroll(dofmap.list[first : first + len(sums)], dofmap.index_map_bs)
            sums += x[dofs] @ y[dofs].swapaxes(1, 2)

    def _by_dof(self, block: Floats) -> Floats:
        """A block of owned vectors as (local dofs, count)."""
        nodes, bs = self._V.dofmap.index_map, self._V.dofmap.index_map_bs
        vector = la.vector(nodes, bs * len(block), block.dtype)
        table = vector.array.reshape(-1, len(block))
        table[: block.shape[1]] = block.T
        vector.scatter_forward()
        return np.asarray(table)

    def result(self) -> fem.Function:
        """This rank's cells' part, for :func:`finish`."""
        if self._sums is not None:
            dofmap = self._x.function_space.dofmap
            dofs = unroll(dofmap.list[: len(self._sums)], dofmap.index_map_bs)
            for i in range(self._width):
                self._x.x.array[dofs] = np.eye(self._width)[i]
                self._y.x.array[dofs] = self._sums[:, i].conj()
                self._derivative.add_to(self._total)
        return self._total


def _broken(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space with the same functions on each cell, and no continuity."""
    own = V.element.basix_element
    scalar = basix.create_element(
        own.family,
        own.cell_type,
        own.degree,
        own.lagrange_variant,
        discontinuous=True,
        dof_ordering=list(own.dof_ordering),
    )
    element: Any = basix.ufl.wrap_element(scalar)
    if shape := V.ufl_element().reference_value_shape:
        element = basix.ufl.blocked_element(element, shape, V.ufl_element().is_symmetric or None)
    return fem.functionspace(V.mesh, element)

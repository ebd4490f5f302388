"""Splitting a linear form into terms, according to how they depend on the inputs that vary."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import compute_form_data, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import traverse_unique_terminals

from .domains import subdomain_data

_MAX_PARTS = 16  # a product that would multiply out to more is left whole
_FINER = 6  # by how much `with_finer_quadrature` raises the degree
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Grad,
    classes.Restricted,
    classes.Conj,
)


@dataclass(frozen=True)
class Dependence:
    """How a term depends on the varying inputs.

    Attributes:
        factors: Pairs of a scalar ``Constant`` and its power. These factors are removed from the
            term's form, and multiply its assembled vector.
        linear: The Functions in each of which the term is linear.
        nonlinear: The other varying inputs in the term.
    """

    factors: frozenset[tuple[Any, int]] = frozenset()
    linear: frozenset[Any] = frozenset()
    nonlinear: frozenset[Any] = frozenset()

    def __mul__(self, other: "Dependence") -> "Dependence":
        powers = Counter(dict(self.factors))
        powers.update(dict(other.factors))
        nonlinear = self.nonlinear | other.nonlinear | (self.linear & other.linear)
        linear = (self.linear | other.linear) - nonlinear
        return Dependence(frozenset(powers.items()), linear, nonlinear)


# An expression, as the sum of these parts times the factors in their keys.
_Parts = dict[Dependence, Any]


def split(L: ufl.Form, varying: Collection[Any]) -> dict[Dependence, ufl.Form]:
    """Split ``L`` into one form for each way of depending on the ``varying`` inputs.

    ``L`` is the sum of the forms, each multiplied by the ``factors`` of its key. The forms keep the
    quadrature rules of ``L``, and come in the same order on every rank.
    """
    splitter, terms = _Splitter(frozenset(varying)), dict[Dependence, list[ufl.Integral]]()
    for integral in with_quadrature(L):
        for dependence, part in splitter.parts(integral.integrand(), False).items():
            terms.setdefault(dependence, []).append(integral.reconstruct(integrand=part))
    return {dependence: ufl.Form(integrals) for dependence, integrals in terms.items()}


def with_finer_quadrature(L: ufl.Form) -> ufl.Form:
    """Raise the degree of a form's quadrature rules, except where an element fixes the points."""
    integrals = []
    for integral in with_quadrature(L):
        rule = integral.metadata()
        if rule.get("quadrature_rule") != "custom":
            rule = {"quadrature_degree": rule["quadrature_degree"] + _FINER}
        integrals.append(integral.reconstruct(metadata=rule))
    return ufl.Form(integrals)


def with_quadrature(L: ufl.Form) -> Iterator[ufl.Integral]:
    """Yield the integrals in index notation, each with FFCx's quadrature rule made explicit.

    FFCx adds up the integrands on a subdomain before it chooses a rule. Without an explicit rule, a
    part that is compiled on its own could get a different rule from the whole.
    """
    data = compute_form_data(
        L,
        do_apply_default_restrictions=False,
        do_apply_restrictions=False,
        do_append_everywhere_integrals=False,
        complex_mode=np.issubdtype(PETSc.ScalarType, np.complexfloating),
    )
    for group in data.integral_data:
        for integral in group.integrals:
            rule = dict(integral.metadata())
            # On cells that are not affine, the Jacobian's determinant adds to the degree.
            degrees = (
                rule.pop("estimated_polynomial_degree"),
                compute_integrand_scaling_factor(integral)[1],
            )
            estimate = int(np.max(np.add(*degrees)))
            if rule.get("quadrature_degree", -1) < 0:
                rule["quadrature_degree"] = estimate
            for element in extract_elements(integral):
                if element.has_custom_quadrature:
                    rule["quadrature_rule"] = "custom"
                    rule["quadrature_points"], rule["quadrature_weights"] = (
                        element.custom_quadrature()
                    )
            for tag in group.subdomain_id:
                yield integral.reconstruct(
                    subdomain_id="everywhere" if tag == "otherwise" else tag,
                    subdomain_data=subdomain_data(L, group.integral_type),
                    metadata=rule,
                )


def _can_be_trial(f: Any) -> bool:
    """Whether replacing ``f`` by a trial function gives a matrix that reproduces the vector.

    It does not for a macro element, whose trial function changes the quadrature rule. Nor does it
    for a mixed element whose dofs need transformations, such as one with an H(curl) part: there
    DOLFINx's matrix and vector disagree.
    """
    element = f.ufl_element()
    if element.is_mixed and f.function_space.element.needs_dof_transformations:
        return False
    return bool(element.has_custom_quadrature or element.polyset_type == basix.PolysetType.standard)


def _add(parts: Iterable[tuple[Dependence, Any]]) -> _Parts:
    total: _Parts = {}
    for dependence, part in parts:
        if not isinstance(part, classes.Zero):
            total[dependence] = total[dependence] + part if dependence in total else part
    return total


def _zero_like(e: Any) -> Any:
    return classes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)


class _Splitter:
    """Multiplies out expressions in index notation, but only where they contain varying inputs."""

    def __init__(self, varying: frozenset[Any]) -> None:
        self._varying = varying
        self._done: dict[tuple[Any, bool], _Parts] = {}

    def parts(self, e: Any, conjugated: bool) -> _Parts:
        """Split ``e`` into parts by their dependence on the varying inputs.

        ``conjugated`` says whether ``e`` is inside an odd number of complex conjugations.
        """
        if (e, conjugated) not in self._done:
            inputs = self._inputs(e)
            parts = self._expand(e, conjugated) if inputs else None
            whole = [(Dependence(nonlinear=inputs), e)]
            self._done[e, conjugated] = _add(whole if parts is None else parts)
        return self._done[e, conjugated]

    def _inputs(self, e: Any) -> frozenset[Any]:
        return self._varying.intersection(traverse_unique_terminals(e))

    def _expand(self, e: Any, conjugated: bool) -> list[tuple[Dependence, Any]] | None:
        """The parts of an expression with varying inputs, or ``None`` if it must stay whole."""
        operands, rebuild = e.ufl_operands, e._ufl_expr_reconstruct_

        def of(operand: Any) -> _Parts:
            return self.parts(operand, conjugated != isinstance(e, classes.Conj))

        if isinstance(e, ufl.Coefficient) and not conjugated and _can_be_trial(e):
            return [(Dependence(linear=frozenset([e])), e)]
        if isinstance(e, ufl.Constant) and not conjugated and not e.ufl_shape:
            return [(Dependence(factors=frozenset([(e, 1)])), ufl.as_ufl(1.0))]
        if isinstance(e, classes.Variable):
            return list(of(operands[0]).items())
        if isinstance(e, _LINEAR):
            return [(d, rebuild(part, *operands[1:])) for d, part in of(operands[0]).items()]
        if isinstance(e, classes.Sum):
            return [*of(operands[0]).items(), *of(operands[1]).items()]
        if isinstance(e, classes.ListTensor):
            return _side_by_side(rebuild, operands, of)
        if isinstance(e, classes.Conditional) and not self._inputs(operands[0]):
            return _side_by_side(lambda *pair: rebuild(operands[0], *pair), operands[1:], of)
        if isinstance(e, classes.Product | classes.Division):
            left, right = map(of, operands)
            if isinstance(e, classes.Division):
                right = self._divisor(operands[1], right)
            if len(left) * len(right) <= _MAX_PARTS:
                return [(c * d, rebuild(p, q)) for c, p in left.items() for d, q in right.items()]
        return None

    def _divisor(self, e: Any, parts: _Parts) -> _Parts:
        """A denominator as one part, with the dependence of its reciprocal."""
        if len(parts) == 1:
            ((dependence, part),) = parts.items()
            factors = frozenset((constant, -power) for constant, power in dependence.factors)
            return {Dependence(factors, nonlinear=dependence.linear | dependence.nonlinear): part}
        return {Dependence(nonlinear=self._inputs(e)): e}


def _side_by_side(
    rebuild: Callable[..., Any], operands: tuple[Any, ...], of: Callable[[Any], _Parts]
) -> list[tuple[Dependence, Any]]:
    """The parts of an operator that is linear in all its operands together."""
    dependences = dict.fromkeys(d for operand in operands for d in of(operand))
    return [
        (d, rebuild(*(of(operand).get(d, _zero_like(operand)) for operand in operands)))
        for d in dependences
    ]

"""Checks that the method supports the user's forms, space and boundary conditions."""

import numbers
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import compute_form_data, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import Zero

from .._layout.dofs import leaf_fields
from .._problem.tracking import lives_on


def is_zero(L: Any) -> bool:
    """Whether a linear form is the number zero, or UFL simplifies it to nothing."""
    if isinstance(L, ufl.Form):
        integrals = expand_derivatives(L).integrals()
        return all(isinstance(integral.integrand(), Zero) for integral in integrals)
    return isinstance(L, ufl.ZeroBaseForm | Zero) or (isinstance(L, numbers.Number) and L == 0)


def function_space(a: Any, L: Any) -> fem.FunctionSpace:
    """Check that ``a`` and ``L`` form a supported problem, and return its space. Not collective."""
    forms = {"a": a} if is_zero(L) else {"a": a, "L": L}
    for name, form in forms.items():
        check_type(name, form)
        try:
            compute_form_data(
                form, complex_mode=np.issubdtype(PETSc.ScalarType, np.complexfloating)
            )
        except ArityMismatch as error:
            raise ValueError(
                f"{name} is nonlinear in its trial or test function, or mixes terms of a and L. "
                f"UFL says: {error}"
            ) from None
    ranks = (len(a.arguments()), len(L.arguments()) if "L" in forms else 1)
    if ranks == (1, 2):
        raise ValueError("a and L are swapped: the bilinear form comes first.")
    if ranks[0] != 2:
        raise ValueError(
            "a must be bilinear, but has no trial function. Nonlinear forms are not supported."
        )
    if ranks[1] != 1:
        raise ValueError(
            f"L must be a linear form with one test function, but has {ranks[1]} arguments."
        )
    V, *others = (v.ufl_function_space() for form in forms.values() for v in form.arguments())
    check_element(V)
    if any(W._cpp_object is not V._cpp_object for W in others):
        raise ValueError(
            "The trial and test functions of a and L must all come from one function space object."
        )
    for name, form in forms.items():
        if any(i.ufl_domain() != V.mesh.ufl_domain() for i in form.integrals()):
            raise NotImplementedError(
                f"{name} integrates over another mesh than that of its test function. Only "
                "coefficients may live on other meshes: use a measure with domain=V.mesh."
            )
    return V


def check_type(name: str, form: Any) -> None:
    """Refuse what is not a UFL form. Not collective."""
    if isinstance(form, fem.Form):
        raise TypeError(
            f"{name} must be a UFL form, not a compiled one, because parts of it are compiled on "
            "their own. Pass what you gave to fem.form."
        )
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.")


def check_script_arguments(P: Any, kind: Any) -> None:
    """Refuse values of ``LinearProblem``'s ``P`` and ``kind`` that do not apply. Not collective."""
    if P is not None:
        raise NotImplementedError(
            "P= is not supported: the method builds its own preconditioner from a. Leave it out."
        )
    if kind not in (None, "mpi", "aij", "seqaij", "mpiaij"):
        raise NotImplementedError(
            f"kind={kind!r} is not supported: the matrix is one AIJ matrix. Leave it out."
        )


def check_meshes(forms: Sequence[ufl.Form], V: fem.FunctionSpace, entity_maps: Any) -> None:
    """Refuse coefficients on other meshes if no maps are given. Not collective."""
    for function in (f for form in forms for f in form.coefficients()):
        if not entity_maps and not lives_on(function, V.mesh):
            raise ValueError(
                f"The Function {function.name!r} lives on another mesh than the solution. For a "
                "submesh, pass entity_maps= as to LinearProblem. Otherwise interpolate it."
            )


def check_element(V: fem.FunctionSpace) -> None:
    """Refuse a space that cannot be cut into patches. Not collective."""
    if len(V.component()):
        raise NotImplementedError(
            "Only whole spaces are supported, and this is a part of one. Use V.collapse()."
        )
    for field, _ in leaf_fields(V):
        element = field.ufl_element()
        if element.is_quadrature or element.family_name.lower() == "real":
            raise NotImplementedError(
                f"A field of the solution has the element {element}. Quadrature elements are not "
                "supported, and nor are real ones, which link all patches. In place of a "
                "multiplier for a mean value, pass nullspace=."
            )


def check_conditions(spaces: Sequence[fem.FunctionSpace], bcs: Sequence[Any]) -> list[int]:
    """Refuse the Dirichlet conditions that DOLFINx would silently ignore. Not collective.

    Returns:
        For each condition, the index in ``spaces`` of the space that it is on.
    """
    if not isinstance(bcs, Sequence):
        raise TypeError(f"bcs must be a list, as in bcs=[bc], not {type(bcs).__name__}.")
    blocks = []
    for i, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs[{i}] must be a DirichletBC, not {type(bc).__name__}.")
        own = getattr(bc.function_space, "_cpp_object", bc.function_space)
        blocks += [block for block, V in enumerate(spaces) if V._cpp_object.contains(own)][:1]
        if len(blocks) <= i:
            raise ValueError(
                f"The DirichletBC bcs[{i}] is on another function space than the form, so DOLFINx "
                "would ignore it. Create it with the form's own space object, even if the two "
                "are alike."
            )
    return blocks

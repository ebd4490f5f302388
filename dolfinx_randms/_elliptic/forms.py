"""Which forms and boundary conditions the method takes."""

import numbers
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import compute_form_data, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import Zero

from .._problem.tracking import lives_on

_ONE_FIELD = "The method solves for one scalar or vector field, in a Lagrange space."


def is_zero(L: Any) -> bool:
    """Whether a linear form is the number zero, or UFL simplifies it to nothing."""
    if isinstance(L, ufl.Form):
        integrals = expand_derivatives(L).integrals()
        return all(isinstance(integral.integrand(), Zero) for integral in integrals)
    return isinstance(L, ufl.ZeroBaseForm | Zero) or (isinstance(L, numbers.Number) and L == 0)


def function_space(a: Any, L: Any) -> fem.FunctionSpace:
    """The space of a linear problem that the method can solve. Not collective."""
    forms = {"a": a} if is_zero(L) else {"a": a, "L": L}
    for name, form in forms.items():
        _check_type(name, form)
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
    _check_element(V)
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


def _check_type(name: str, form: Any) -> None:
    if isinstance(form, list | tuple | np.ndarray):
        raise NotImplementedError(
            f"{name} is a list of forms. Block systems, such as mixed saddle-point problems, are "
            f"not supported. {_ONE_FIELD}"
        )
    if isinstance(form, fem.Form):
        raise TypeError(
            f"{name} must be a UFL form, not a compiled one, because parts of it are compiled on "
            "their own. Pass what you gave to fem.form."
        )
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.")
    if any(argument.part() is not None for argument in form.arguments()):
        raise NotImplementedError(
            f"Mixed spaces, such as the MixedFunctionSpace of {name}, are not supported. "
            + _ONE_FIELD
        )


def check_script_arguments(P: Any, kind: Any) -> None:
    """Refuse the values of ``LinearProblem``'s arguments that mean nothing here. Not collective."""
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


def _check_element(V: fem.FunctionSpace) -> None:
    element = V.ufl_element()
    if element.is_mixed:
        raise NotImplementedError(
            f"Mixed spaces, as for saddle-point problems, are not supported. {_ONE_FIELD}"
        )
    if element.map_type != basix.MapType.identity:
        raise NotImplementedError(
            f"H(curl) and H(div) elements are not supported, and this is {element.family_name}."
        )
    if V.component() or element.family_name != "P" or not V.element.interpolation_ident:
        raise NotImplementedError(
            "Only whole spaces of nodal Lagrange elements, continuous or not, are supported, not "
            f"{element}."
        )


def check_conditions(V: fem.FunctionSpace, bcs: Sequence[Any]) -> None:
    """Refuse the Dirichlet conditions that DOLFINx would silently ignore. Not collective."""
    if not isinstance(bcs, Sequence):
        raise TypeError(f"bcs must be a list, as in bcs=[bc], not {type(bcs).__name__}.")
    for i, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs[{i}] must be a DirichletBC, not {type(bc).__name__}.")
        if not V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            raise ValueError(
                f"The DirichletBC bcs[{i}] is on another function space than the form, so DOLFINx "
                "would ignore it. Create it with the form's own space object, even if the two "
                "are alike."
            )

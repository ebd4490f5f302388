"""Gradients by adjoints: of a functional of the solution, and of a survey's weighted responses."""

from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._backend import validate
from .._backend.linalg import has_imaginary_part
from .._backend.parallel import anywhere, collective, require_same
from .._backend.types import Floats
from .._problem.surveys import Pairs
from .._survey.loads import Loads
from .derivatives import Compiler, Derivative, PairSum, fill, finish, pinned


def forms_in(loads: Loads) -> list[ufl.Form]:
    """The forms among a survey's sources or sensors."""
    return (
        [form for form in loads if isinstance(form, ufl.Form)]
        if isinstance(loads, list | tuple)
        else []
    )


def _is_part_of(f: fem.Function, whole: fem.Function) -> bool:
    return f is not whole and np.may_share_memory(f.x.array, whole.x.array)


def check_parameter(k: Any, forms: Sequence[ufl.Form], names: str) -> None:
    """Refuse a ``k`` that some forms cannot be differentiated by. Not collective."""
    if not isinstance(k, fem.Function):
        raise TypeError(
            f"k must be a Function, not {type(k).__name__}. For one number, give a DG0 Function "
            "that value, and add up its gradient."
        )
    held = {f for form in forms for f in form.coefficients()}
    if len(k.function_space.component()) or any(_is_part_of(f, k) for f in held):
        raise ValueError(
            "k shares its values with another Function, as one from sub() does. Pass the whole "
            "Function, and write its parts in the forms with ufl.split or an index."
        )
    if k not in held:
        raise ValueError(
            f"k, the Function {k.name!r}, is in none of {names}. Pass the very Function that they "
            "were written with, and not a copy."
        )


def check_functional(
    J: Any, k: Any, u: fem.Function, forms: Sequence[ufl.Form], bcs: Sequence[fem.DirichletBC]
) -> None:
    """Refuse what ``gradient`` would get wrong. Not collective."""
    if not isinstance(J, ufl.Form):
        raise TypeError(f"J must be a UFL form, such as inner(u, u) * dx, not {type(J).__name__}.")
    if J.arguments():
        raise ValueError(
            "J must be a functional, but has a test function. Write it with problem.u."
        )
    check_parameter(k, [*forms, J], "a, L and J")
    if k is u or any(f is u or _is_part_of(f, u) for form in forms for f in form.coefficients()):
        raise ValueError(
            "problem.u is k, or a or L holds it, so each solve would change the problem. Keep the "
            "old solution in another Function."
        )
    if any(_is_part_of(f, u) for f in J.coefficients()):
        raise ValueError("J holds a part of problem.u from sub(). Index problem.u instead.")
    if any(getattr(bc.g, "_cpp_object", bc.g) is k._cpp_object for bc in bcs):
        raise NotImplementedError(
            "k is also the value of a DirichletBC, which is not differentiated. Give the condition "
            "a Function of its own."
        )


def as_weights(weights: Any, shape: tuple[int, int], comm: Any) -> Floats:
    """The weights of a survey's responses, checked. Collective."""
    with collective(comm):
        given = validate.unmasked("weights", weights, 0)
        if given.dtype.kind not in "biufc" or given.shape != shape:
            raise ValueError(
                f"weights must be numbers of shape {shape}, which is (sensors, sources), not "
                f"{given.dtype} of shape {given.shape}."
            )
        given = validate.finite("weights", given.astype(np.result_type(given, float)), given.dtype)
    require_same(comm, "The weights", given.tobytes())
    return given if np.dtype(PETSc.ScalarType).kind == "c" else given.real


def _finished(total: fem.Function, k: fem.Function) -> fem.Function:
    """The gradient by a real ``k`` is real, also in a complex problem."""
    finish(total)
    if np.iscomplexobj(k.x.array) and not anywhere(
        k.function_space.mesh.comm, has_imaginary_part(k.x.array)
    ):
        total.x.array.imag[:] = 0
    total.name = "gradient"
    return total


def of_functional(
    J: ufl.Form,
    k: fem.Function,
    u: fem.Function,
    forms: Sequence[ufl.Form],
    solve_transposed: Callable[[Floats], Floats],
    compile_form: Compiler,
) -> fem.Function:
    """The derivative of ``J + y . (b - A u)``, where ``A^T y`` is that of ``J`` by ``u``.

    ``forms`` are ``a`` and, unless it is zero, ``L``. Collective.
    """
    J, y, total = pinned(J), fem.Function(u.function_space), fem.Function(k.function_space)
    Derivative(J, u, compile_form).add_to(y)
    fill(y, solve_transposed(finish(y).conj()[None])[0].conj())
    Derivative(J, k, compile_form).add_to(total)
    for form, sign in zip(forms, (-1, 1), strict=False):
        if k in form.coefficients():
            values = dict(zip(form.arguments(), (y, u), strict=False))
            Derivative(sign * pinned(form, values), k, compile_form).add_to(total)
    return _finished(total, k)


def of_survey(
    a: ufl.Form,
    k: fem.Function,
    pairs: Pairs,
    sources: Loads,
    sensors: Loads,
    compile_form: Compiler,
) -> fem.Function:
    """That of ``-y . A x`` over the pairs, and of each load times its field. Collective."""
    V, holds = a.arguments()[0].ufl_function_space(), k in a.coefficients()
    sums = PairSum(a, k, len(pairs.sources), compile_form) if holds else None
    # A source meets the sensors' fields, and a sensor those of the sources.
    loads = [
        (form, side, mixing[:, i], fem.Function(V))
        for side, given, mixing in ((1, sources, pairs.sources), (0, sensors, pairs.sensors))
        for i, form in enumerate(forms_in(given))
        if k in form.coefficients()
    ]
    for part, *fields in pairs:
        if sums:
            sums.add(fields[0], -fields[1])
        for _, side, weights, field in loads:
            field.x.array[: fields[side].shape[1]] += (weights[part] @ fields[side]).conj()
    total = sums.result() if sums else fem.Function(k.function_space)
    for form, _, _, field in loads:
        field.x.scatter_forward()
        Derivative(pinned(form, {form.arguments()[0]: field}), k, compile_form).add_to(total)
    return _finished(total, k)

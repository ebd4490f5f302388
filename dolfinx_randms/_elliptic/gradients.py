"""The gradient of a functional by the adjoint method, and checks of the arguments of gradients."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._backend import validate
from .._backend.linalg import has_imaginary_part
from .._backend.parallel import anywhere, collective, require_same
from .._backend.types import Floats, Indices
from .._survey.loads import Loads
from .derivatives import Compiler, Derivative, fill, finish, require_finite, with_fixed_rules
from .trial_values import with_values

# A loop seldom takes more different gradients than this. Each one that is kept holds a vector.
_KEPT_GRADIENTS = 4


def forms_in(loads: Loads) -> list[ufl.Form]:
    """The forms among a survey's sources or sensors."""
    return (
        [form for form in loads if isinstance(form, ufl.Form)]
        if isinstance(loads, list | tuple)
        else []
    )


def _is_part_of(f: fem.Function, whole: fem.Function) -> bool:
    return f is not whole and np.may_share_memory(f.x.array, whole.x.array)


def conditions_with(k: Any, bcs: Sequence[fem.DirichletBC], comm: Any) -> list[bool]:
    """Whether each condition takes its values from ``k`` or from a part of it. Collective."""
    values = [getattr(bc.g, "x", None) if isinstance(k, fem.Function) else None for bc in bcs]
    return [
        anywhere(comm, x is not None and np.may_share_memory(x.array, k.x.array)) for x in values
    ]


def check_parameter(k: Any, forms: Sequence[ufl.Form], names: str, elsewhere: bool = False) -> None:
    """Refuse a ``k`` that the forms cannot be differentiated with respect to. Not collective.

    Args:
        k: What the user gave as the parameter.
        forms: The forms, of which at least one must contain ``k``.
        names: The names of the forms, for the error message.
        elsewhere: Whether ``k`` enters the problem in another way, so that no form need contain it.
    """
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
    if k not in held and not elsewhere:
        raise ValueError(
            f"k, the Function {k.name!r}, is in none of {names}. Pass the very Function that they "
            "were written with, and not a copy."
        )


def check_functional(
    J: Any, k: Any, u: fem.Function, forms: Sequence[ufl.Form], in_conditions: bool
) -> None:
    """Refuse a ``J`` or a ``k`` for which ``gradient`` would be wrong. Not collective."""
    if not isinstance(J, ufl.Form):
        raise TypeError(f"J must be a UFL form, such as inner(u, u) * dx, not {type(J).__name__}.")
    if J.arguments():
        raise ValueError(
            "J must be a functional, but has a test function. Write it with problem.u."
        )
    check_parameter(k, [*forms, J], "a, L, J and bcs", in_conditions)
    if k is u or any(f is u or _is_part_of(f, u) for form in forms for f in form.coefficients()):
        raise ValueError(
            "problem.u is k, or a or L holds it, so each solve would change the problem. Keep the "
            "old solution in another Function."
        )
    if any(_is_part_of(f, u) for f in J.coefficients()):
        raise ValueError("J holds a part of problem.u from sub(). Index problem.u instead.")


def as_weights(weights: Any, shape: tuple[int, int], comm: Any) -> Floats:
    """Check the user's weights for a survey's readings, and return them as an array. Collective."""
    with collective(comm):
        given = validate.unmasked("weights", weights, 0)
        if given.dtype.kind not in "biufc" or given.shape != shape:
            raise ValueError(
                f"weights must be numbers of shape {shape}, which is (sensors, sources), not "
                f"{given.dtype} of shape {given.shape}. For readings from pairs=, start from "
                "zeros and call numpy.add.at(weights, tuple(pairs.T), their_weights)."
            )
        given = validate.finite("weights", given.astype(np.result_type(given, float)), given.dtype)
    require_same(comm, "The weights", given.tobytes())
    return given if np.dtype(PETSc.ScalarType).kind == "c" else given.real


def is_complex_valued(k: fem.Function, given: Any, comm: Any) -> bool:
    """Whether the imaginary part of ``k`` is a parameter too. Collective.

    ``given`` is the user's ``complex_valued``. If it is ``None``, the answer is whether ``k`` has
    an imaginary part.
    """
    with collective(comm):
        if not (given is None or isinstance(given, bool | np.bool_)):
            raise TypeError(f"complex_valued must be True, False or None, not {given!r}.")
        if given and not np.iscomplexobj(k.x.array):
            raise ValueError(
                "complex_valued=True needs a complex build of DOLFINx and PETSc. In this one, k "
                "has no imaginary part to differentiate by."
            )
    require_same(comm, "The values of complex_valued", given)
    return anywhere(comm, has_imaginary_part(k.x.array)) if given is None else bool(given)


def _finished(total: fem.Function, complex_valued: bool) -> Floats:
    """Sum a gradient over the ranks, and return its owned entries.

    The gradient with respect to a real parameter is real, even in a complex problem.
    """
    values = finish(total)
    return values if complex_valued else values.real


def _add_up(total: fem.Function, parts: Mapping[str, Derivative], by: str = "k") -> fem.Function:
    """Add this rank's contributions to some derivatives to ``total``. Collective.

    The keys of ``parts`` and ``by`` name the forms and the variable in error messages.
    """
    for name, part in parts.items():
        part.add_to(total)
        require_finite(total.function_space.mesh.comm, total.x.array, name, by)
    return total


def _controlled_dofs(
    V: fem.FunctionSpace, k: fem.Function, bcs: Sequence[fem.DirichletBC], with_k: Sequence[bool]
) -> tuple[Indices, Indices]:
    """The owned dofs of ``V`` whose Dirichlet values come from ``k``, and their local dofs in it.

    DOLFINx does not tell which dof of its Function a condition reads. To find out, each dof of
    ``k`` is set to its own number, and the conditions are applied in their order.
    """
    numbers = fem.Function(V).x.array

    def apply_conditions() -> None:
        for bc, reads_k in zip(bcs, with_k, strict=True):
            if reads_k:
                bc.set(numbers)
            else:
                numbers[bc._cpp_object.dof_indices()[0]] = 0

    with_values([k.x.array], [1 + np.arange(len(k.x.array))], apply_conditions)
    dofs = np.flatnonzero(numbers[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs])
    return dofs, numbers[dofs].real.astype(np.int64) - 1


class FunctionalGradient:
    """The gradient of a functional ``J`` with respect to ``k``, by the adjoint method.

    The gradient is the partial derivative of the Lagrangian ``J + y . (b - A u)``, where the
    adjoint solution ``y`` solves ``A^T y = dJ/du``. Here ``A`` is the matrix without Dirichlet
    conditions, and ``y`` is zero at the Dirichlet dofs. The derivative with respect to a Dirichlet
    value is then the Lagrangian's derivative with respect to ``u`` at that dof.

    The constructor compiles the forms. The methods evaluate them for the present values of ``u``,
    and may be called repeatedly. Every method is collective.
    """

    def __init__(
        self,
        J: ufl.Form,
        k: fem.Function,
        u: fem.Function,
        forms: Sequence[ufl.Form],
        bcs: Sequence[fem.DirichletBC],
        compile_form: Compiler,
        complex_valued: bool,
    ) -> None:
        """``forms`` are ``a`` and, unless it is zero, ``L``."""
        self._complex_valued = complex_valued
        self._k, self._y, J = k, fem.Function(u.function_space), with_fixed_rules(J)
        self._by_u = {"J": Derivative(J, u, compile_form)}
        self._by_k = {"J": Derivative(J, k, compile_form)}
        for name, sign, form in zip("aL", (-1, 1), forms, strict=False):
            if k in form.coefficients():
                values = dict(zip(form.arguments(), (self._y, u), strict=False))
                self._by_k[name] = Derivative(
                    sign * with_fixed_rules(form, values), k, compile_form
                )
        self._reactions: dict[str, Derivative] = {}
        V = u.function_space
        if any(with_k := conditions_with(k, bcs, V.mesh.comm)):
            self._controlled = _controlled_dofs(V, k, bcs, with_k)
            values = dict(zip(forms[0].arguments(), (self._y, u), strict=True))
            self._reactions = self._by_u | {
                "a": Derivative(-with_fixed_rules(forms[0], values), u, compile_form)
            }

    def adjoint_load(self) -> Floats:
        """The right-hand side of the adjoint problem, (1, owned dofs).

        It is for the transpose of ``A``, and not for the conjugate transpose.
        """
        load = _add_up(fem.Function(self._y.function_space), self._by_u, "problem.u")
        return finish(load).conj()[None]

    def __call__(self, adjoint: Floats) -> Floats:
        """Return the gradient on the owned dofs of ``k``.

        Args:
            adjoint: The solution for :meth:`adjoint_load` with zero Dirichlet values, (1, owned
                dofs).
        """
        fill(self._y, adjoint[0].conj())
        total = _add_up(fem.Function(self._k.function_space), self._by_k)
        if self._reactions:
            by_u = _add_up(fem.Function(self._y.function_space), self._reactions, "problem.u")
            dofs, controls = self._controlled
            np.add.at(total.x.array, controls, finish(by_u)[dofs])
        return _finished(total, self._complex_valued)


class RecentGradients:
    """Keeps the last few gradients' compiled forms, since UFL is slow to derive them again."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._kept = deque[tuple[Sequence[Any], FunctionalGradient]](maxlen=_KEPT_GRADIENTS)

    def find(
        self, inputs: Sequence[Any], create: Callable[[], FunctionalGradient]
    ) -> FunctionalGradient:
        """The gradient that was made from the very same objects, or else a new one. Collective."""
        for known, gradient in self._kept:
            if not anywhere(self._comm, [*map(id, known)] != [*map(id, inputs)]):
                return gradient
        self._kept.append((inputs, create()))
        return self._kept[-1][1]

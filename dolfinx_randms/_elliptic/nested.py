"""The nested lists of forms that ``LinearProblem`` takes, rewritten on one mixed space."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._backend.parallel import collective
from .._backend.types import Indices
from .._layout.merged import merge_spaces
from . import forms


def is_nested(a: Any) -> bool:
    """Whether ``a`` is a list of lists, or a form on a ``MixedFunctionSpace``."""
    if isinstance(a, ufl.Form):
        return any(argument.part() is not None for argument in a.arguments())
    return isinstance(a, list | tuple | np.ndarray)


def _is_absent(form: Any) -> bool:
    return form is None or forms.is_zero(form)


def _as_lists(a: Any, L: Any) -> tuple[list[list[Any]], list[Any]]:
    a = ufl.extract_blocks(a) if isinstance(a, ufl.Form) else a
    if not (len(a) and all(is_nested(row) and len(row) == len(a) for row in a)):
        raise ValueError("a must be a square list of lists of forms, with None for empty blocks.")
    if isinstance(L, ufl.Form) and is_nested(L):
        L = [*ufl.extract_blocks(L), *[None] * len(a)][: len(a)]
    L = [None] * len(a) if not is_nested(L) and forms.is_zero(L) else L
    if not is_nested(L) or len(L) != len(a):
        raise ValueError(
            f"L must be zero, or a list with a form or None for each of {len(a)} rows."
        )
    return [list(row) for row in a], list(L)


def _spaces(a: list[list[Any]], L: list[Any]) -> list[fem.FunctionSpace]:
    """The test space of each block row, which must also be the trial space of that block column."""
    named = [(f"a[{i}][{j}]", f, (i, j)) for i, row in enumerate(a) for j, f in enumerate(row)]
    spaces: dict[int, Any] = {}
    for name, form, blocks in [*named, *((f"L[{i}]", f, (i,)) for i, f in enumerate(L))]:
        if _is_absent(form):
            continue
        forms.check_type(name, form)
        if len(form.arguments()) != len(blocks):
            raise ValueError(f"{name} must have {len(blocks)} arguments: test and trial functions.")
        for block, argument in zip(blocks, form.arguments(), strict=True):
            V = argument.ufl_function_space()
            if spaces.setdefault(block, V)._cpp_object is not V._cpp_object:
                raise ValueError(
                    f"{name} has another space for block {block} than the forms before it. Row i "
                    "and column i must have the same one."
                )
    if len(spaces) < len(a):
        raise ValueError("A row of a and its column are both empty, so the matrix is singular.")
    if len({id(V._cpp_object) for V in spaces.values()}) < len(a):
        raise ValueError("Two blocks have the same space object. Give one of them V.clone().")
    return [spaces[block] for block in range(len(a))]


class _Condition:
    """A Dirichlet condition on one block, which acts as a ``DirichletBC`` on the mixed space.

    It reads the user's condition at each use, and so follows changes of its values.
    """

    def __init__(self, bc: fem.DirichletBC, places: Indices, zero: fem.Function) -> None:
        self._bc, self._dofs, self._size = bc, bc._cpp_object.dof_indices()[0], len(places)
        self._targets = places[self._dofs].astype(np.int32)
        self._cpp_object = fem.dirichletbc(zero, np.sort(self._targets))._cpp_object

    @property
    def g(self) -> Any:
        return self._bc.g

    def set(self, x: np.ndarray) -> None:
        self._bc.set(values := np.empty(self._size, PETSc.ScalarType))
        x[self._targets] = values[self._dofs]


class Blocks:
    """A block system, rewritten as a single system on a mixed space.

    Attributes:
        V: The mixed space.
        a: The bilinear form on it.
        L: The linear form on it, or zero.
        u: The user's solution, with a Function for each block.
        whole: The solution on the mixed space.
    """

    def __init__(self, a: Any, L: Any, u: Any) -> None:
        """Check the blocks, and build the mixed space and the forms on it. Collective."""
        a, L = _as_lists(a, L)
        self._spaces = spaces = _spaces(a, L)
        self.V, self._places = merge_spaces(spaces)
        self.a = sum(self.rewrite(form) for row in a for form in row if not _is_absent(form))
        self.L = sum(self.rewrite(form) for form in L if not _is_absent(form))
        self.whole, self._zero = fem.Function(self.V, name="u"), fem.Function(self.V)
        self.u = self._functions() if u is None else u
        fits = isinstance(self.u, Sequence) and len(self.u) == len(spaces)
        pairs = zip(self.u if fits else (), spaces, strict=False)
        if not (
            fits and all(isinstance(f, fem.Function) and f.function_space == V for f, V in pairs)
        ):
            raise ValueError("u must be a list with a Function in the space of each block.")
        self._known: list[tuple[Any, _Condition]] = []

    def _functions(self) -> list[fem.Function]:
        return [fem.Function(V, name=f"u{i}") for i, V in enumerate(self._spaces)]

    def rewrite(self, form: Any) -> Any:
        """Move a form's test and trial functions to the mixed space. Return a non-form as it is."""
        if not isinstance(form, ufl.Form):
            return form
        parts = ufl.TestFunctions(self.V), ufl.TrialFunctions(self.V)
        mapping = {
            argument: parts[argument.number()][block]
            for argument in form.arguments()
            for block, V in enumerate(self._spaces)
            if argument.ufl_function_space()._cpp_object is V._cpp_object
        }
        return ufl.replace(form, mapping)

    def in_whole(self, functional: ufl.Form) -> ufl.Form:
        """Rewrite a functional of :attr:`u` as a functional of :attr:`whole`."""
        return ufl.replace(functional, dict(zip(self.u, ufl.split(self.whole), strict=True)))

    def split(self, whole: fem.Function) -> Sequence[fem.Function]:
        """Copy a Function on the mixed space into one Function for each block.

        :attr:`whole` is copied into :attr:`u`, and any other Function into new Functions.
        """
        parts = self.u if whole is self.whole else self._functions()
        for part, places in zip(parts, self._places, strict=True):
            part.x.array[:] = whole.x.array[places]
        return parts

    def conditions(self, bcs: Any) -> list[Any]:
        """Return the user's Dirichlet conditions as conditions on the mixed space. Collective.

        A condition that was also in the last call gives the same object as it did then.
        """
        with collective(self.V.mesh.comm):
            blocks = forms.check_conditions(self._spaces, bcs)
        known = {id(bc): condition for bc, condition in self._known}
        self._known = [
            (bc, known.get(id(bc)) or _Condition(bc, self._places[block], self._zero))
            for bc, block in zip(bcs, blocks, strict=True)
        ]
        return [condition for _, condition in self._known]

"""The transport equation in space: scalar upwind forms, and the cross sections in them."""

import numbers
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from .._backend import validate
from .._backend.parallel import collective
from .._layout.partition import num_owned_cells


class Field:
    """A scalar input that may vary in space.

    Attributes:
        value: The input as a UFL expression.
    """

    def __init__(self, name: str, value: Any, mesh: Mesh) -> None:
        """Take a number, Constant, Function or UFL expression. Collective."""
        if isinstance(value, ufl.classes.ConstantValue) and not value.ufl_shape:
            value = value.evaluate(None, None, (), None)
        if isinstance(value, numbers.Complex):
            value = fem.Constant(
                mesh, PETSc.ScalarType(validate.real(name, np.array(value)).item())
            )
        if not isinstance(value, ufl.classes.Expr) or value.ufl_shape:
            raise TypeError(
                f"{name} must be a number, or a scalar Constant, Function or UFL expression, not "
                f"{value!r}."
            )
        if any(domain is not mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
            raise ValueError(f"{name} is defined on another mesh.")
        self._name, self._mesh, self.value = name, mesh, value
        points = (np.polynomial.legendre.leggauss(6)[0][:, None] + 1) / 2
        self._expression = fem.Expression(value, points, comm=mesh.comm, dtype=PETSc.ScalarType)

    def require_positive(self, or_zero: bool) -> None:
        """Refuse values that are not finite or have the wrong sign. Collective."""
        cells = np.arange(num_owned_cells(self._mesh), dtype=np.int32)
        with collective(self._mesh.comm):
            values = validate.finite(self._name, self._expression.eval(self._mesh, cells))
            lowest = values.min(initial=np.inf)
            if lowest < 0 or (lowest == 0 and not or_zero):
                wanted = "must not be negative" if or_zero else "must be positive"
                raise ValueError(f"{self._name} {wanted}, but has the value {lowest:g}.")


def _leaving(Q: fem.FunctionSpace, sign: int) -> Any:
    """One on the facets where the direction ``sign`` leaves a cell, and zero on the others."""
    return (1 + sign * ufl.FacetNormal(Q.mesh)[0]) / 2


def streaming(Q: fem.FunctionSpace, sign: int) -> ufl.Form:
    """The upwind form of ``sign * u_x``, with zero inflow."""
    u, v, out = ufl.TrialFunction(Q), ufl.TestFunction(Q), _leaving(Q, sign)
    form = ufl.inner(ufl.jump(out * u), ufl.jump(v)) * ufl.dS + ufl.inner(out * u, v) * ufl.ds
    return form - ufl.inner(sign * u, v.dx(0)) * ufl.dx if Q.ufl_element().degree else form


def mass(Q: fem.FunctionSpace, weight: Any) -> ufl.Form:
    """The form of ``weight * u``."""
    return ufl.inner(weight * ufl.TrialFunction(Q), ufl.TestFunction(Q)) * ufl.dx


def load(Q: fem.FunctionSpace, density: Any) -> ufl.Form:
    """The form of a source."""
    return ufl.inner(density, ufl.TestFunction(Q)) * ufl.dx


def end_value(Q: fem.FunctionSpace, sign: int) -> np.ndarray:
    """The owned vector that evaluates a function at the left (-1) or right (1) end. Collective."""
    values = vector(fem.form(ufl.inner(_leaving(Q, sign), ufl.TestFunction(Q)) * ufl.ds), Q).real
    return np.where(np.abs(values) < 1e-12, 0, values)


def vector(form: fem.Form, Q: fem.FunctionSpace) -> np.ndarray:
    """Assemble a linear form on the owned dofs. Collective."""
    b = fem.assemble_vector(form)
    b.scatter_reverse(la.InsertMode.add)
    return np.array(b.array[: Q.dofmap.index_map.size_local])


def matrix(form: fem.Form) -> PETSc.Mat:
    """Assemble a bilinear form. Collective."""
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()
    return A

"""The transport equation in space: scalar upwind forms, and the cross sections in them."""

import numbers
from typing import Any

from petsc4py import PETSc

import basix
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from .._backend import linalg, validate
from .._backend.parallel import collective
from .._backend.types import Floats
from .._layout.partition import num_owned_cells
from ._facets import facet_degree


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
        self._expression = None
        if not isinstance(value, fem.Constant):
            points = basix.make_quadrature(mesh.basix_cell(), 11 if mesh.topology.dim == 1 else 4)
            self._expression = fem.Expression(
                value, points[0], comm=mesh.comm, dtype=PETSc.ScalarType
            )

    def values(self) -> Floats:
        """Evaluate the input at quadrature points of the owned cells. Not collective.

        Values that are not finite are refused.
        """
        if self._expression is None:
            return validate.finite(self._name, np.atleast_1d(self.value.value))
        cells = np.arange(num_owned_cells(self._mesh), dtype=np.int32)
        return validate.finite(self._name, self._expression.eval(self._mesh, cells))

    def require_positive(self, or_zero: bool) -> None:
        """Refuse values that are not finite or have the wrong sign. Collective."""
        with collective(self._mesh.comm):
            lowest = self.values().min(initial=np.inf)
            if lowest < 0 or (lowest == 0 and not or_zero):
                wanted = "must not be negative" if or_zero else "must be positive"
                raise ValueError(f"{self._name} {wanted}, but has the value {lowest:g}.")


def direction(mesh: Mesh) -> fem.Constant:
    """A Constant for the direction of flight, so that one compiled form serves all directions."""
    return fem.Constant(mesh, np.ones(mesh.geometry.dim, dtype=PETSc.ScalarType))


def streaming(Q: fem.FunctionSpace, omega: fem.Constant) -> ufl.Form:
    """The upwind form of ``omega . grad u``, with zero inflow."""
    u, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    speed = ufl.dot(omega, ufl.FacetNormal(Q.mesh))
    outflow = (speed + abs(speed)) / 2 * u
    dS, ds = (measure(degree=facet_degree(Q)) for measure in (ufl.dS, ufl.ds))
    form = ufl.inner(ufl.jump(outflow), ufl.jump(v)) * dS + ufl.inner(outflow, v) * ds
    return form - ufl.inner(omega * u, ufl.grad(v)) * ufl.dx if Q.ufl_element().degree else form


def mass(Q: fem.FunctionSpace, weight: Any) -> ufl.Form:
    """The form of ``weight * u``."""
    return ufl.inner(weight * ufl.TrialFunction(Q), ufl.TestFunction(Q)) * ufl.dx


def load(Q: fem.FunctionSpace, density: Any) -> ufl.Form:
    """The form of a source."""
    return ufl.inner(density, ufl.TestFunction(Q)) * ufl.dx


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


def rows(form: fem.Form) -> sp.csr_matrix:
    """Assemble a bilinear form, as (owned dofs, global dofs) with its stored zeros. Collective."""
    A = matrix(form)
    result = linalg.to_scipy(A)
    A.destroy()
    return result

"""The description of a linear system that a front passes to the core."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend.types import Floats, Indices, Mask
from .dofs import node_points


class Flux(Protocol):
    """The flux or stress, as a linear function of a solution's dofs. All methods are collective."""

    def norms(self, x: Floats, quick: bool) -> Floats:
        """The L2 norm of the flux of each owned vector. With ``quick``, it may be too low."""

    def probes(self, count: int, seed: int, dofs: Indices | None, dtype: np.dtype) -> Floats:
        """Random functionals whose values have the flux's squared norm as their mean square.

        The result has shape (dofs, count). It covers the given owned ``dofs``, or all owned dofs if
        ``dofs`` is ``None``.
        """

    def forget(self) -> None:
        """Discard what was computed from the coefficients, because one of them has changed."""


class Coordinates(Protocol):
    """The maps between the user's system and its stand-in. All methods are collective.

    Both methods take a block of owned vectors, and a flag that says whether the vectors belong to
    the transposed system.

    Attributes:
        mirrored: Whether the transposed system has the same maps.
        units: The size of the user's value that corresponds to a value of one in the stand-in, with
            shape (2, dofs). The first row is for solutions of the system, and the second for
            solutions of its transpose.
    """

    @property
    def mirrored(self) -> bool: ...

    @property
    def units(self) -> Floats: ...

    def load(self, b: Floats, transpose: bool) -> Floats:
        """Convert the user's right-hand sides to right-hand sides of the stand-in."""

    def solution(self, x: Floats, transpose: bool) -> Floats:
        """Convert solutions of the stand-in to solutions of the user's system."""


@dataclass(frozen=True)
class Boundary:
    """The dofs that carry a buffered patch's boundary data, in canonical order.

    Attributes:
        points: The positions of the dofs, with shape (dofs, 3).
        components: The component of each dof in the blocked space.
        graph: Returns a symmetric matrix, (dofs, dofs), that says how strongly the fine matrix
            links dofs of the same component. Each row starts with a stored zero on the diagonal.
    """

    points: Floats
    components: Indices
    graph: Callable[[], sp.csr_matrix]


@dataclass(frozen=True)
class System:
    """A fine linear system. Each mask has one entry for each owned dof.

    Attributes:
        V: The space of the solution.
        A: The assembled matrix. Its values may change, but not its pattern.
        fixed: Marks the dofs whose row and column are those of the identity. These dofs belong to
            no patch.
        exposed: Marks the dofs whose row is a boundary condition that the coupling must impose.
        inlets: Marks the rows that boundary data enters. Rows next to fixed dofs are inlets too,
            and need not be marked.
        modes: Maps points and components to the operator's near-null space, (modes, dofs).
        smoother: Takes a patch's boundary, and returns the linear map that turns white noise on
            this boundary into smooth data.
        lift: Turns a block of boundary values, given at the fixed dofs or the inlets, into the
            matching right-hand sides. It works in place on the owned dofs, and returns the block.
            Collective.
        directions: Coordinates for each component, with shape (axes, components). They are scaled
            so that data varies about as much between the components as it does across the mesh.
        row_scale: For each component, the factor that multiplies a jump of the solution in an
            interface row. With ``None``, the matrix's diagonal is used.
        full_at_inlets: Whether patches with inlets get the full basis.
        flux: The flux whose error ``flux_tol`` bounds, if the equation has a flux.
        singular: The original singular matrix, if springs were added to ``A`` to make it regular.
        project: Removes the null space of ``singular`` from a block of owned vectors. Collective.
        coordinates: The maps to and from the user's system, if ``A`` is a stand-in for it. Each dof
            then belongs to one patch, and buffers grow along the matrix's links.
        components: The component of each dof, unless ``V`` has Lagrange elements.
        fields: The field of each dof, if ``V`` has several.
        frames: Weights with shape (rows, dofs). Smooth boundary data is a sum of these rows, each
            multiplied by a smooth function. ``None`` stands for one row of ones.
        natural: Marks the rows that boundary data enters through the load. ``lift`` does not change
            these rows.
        links: Returns a matrix that says how strongly several fields are coupled. Entry ``(i, j)``
            estimates the change in field ``i`` that the terms of field ``j`` in its equations
            cause, as a ratio of the two fields' norms. The diagonal is zero.
        sizes: Returns the current size of each row, for matrices whose diagonal may not show it.
    """

    V: fem.FunctionSpace
    A: PETSc.Mat
    fixed: Mask
    exposed: Mask
    inlets: Mask
    modes: Callable[[Floats, Indices], Floats]
    smoother: Callable[[Boundary], Callable[[Floats], Floats]]
    lift: Callable[[Floats], Floats]
    directions: Floats
    row_scale: Floats | None = None
    full_at_inlets: bool = False
    flux: Flux | None = None
    singular: PETSc.Mat | None = None
    project: Callable[[Floats], Floats] = lambda vectors: vectors
    coordinates: Coordinates | None = None
    components: Indices | None = None
    fields: Indices | None = None
    frames: Floats | None = None
    natural: Mask | bool = False
    links: Callable[[], Floats] | None = None
    sizes: Callable[[], Floats] | None = None

    def load(self, b: Floats, transpose: bool = False) -> Floats:
        """Map the user's right-hand sides to ``A``, and keep the solvable part. Collective."""
        return self.project(self.coordinates.load(b, transpose) if self.coordinates else b)

    def scaled_solution(self, x: Floats, transpose: bool) -> Floats:
        """As :meth:`solution`, but with each field divided by its unit. Collective."""
        x = self.solution(x, transpose)
        return x / self.coordinates.units[int(transpose)] if self.coordinates else x

    def solution(self, x: Floats, transpose: bool = False) -> Floats:
        """Convert solutions of ``A``, or of its transpose, to the user's solutions. Collective."""
        return self.coordinates.solution(x, transpose) if self.coordinates else self.project(x)

    @cached_property
    def points(self) -> Floats:
        """The position of each owned dof, (axes, dofs). If the mesh moves, make a new system."""
        V = self.V
        points = node_points(V)[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
        return np.repeat(points.T, V.dofmap.index_map_bs, axis=1)

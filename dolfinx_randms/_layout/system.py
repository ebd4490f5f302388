"""What an equation tells the core."""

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
    """The flux or stress of a solution, a linear function of its dofs. All is collective."""

    def norms(self, x: Floats, quick: bool) -> Floats:
        """The L2 norm of the flux of each owned vector. A ``quick`` one may be too low."""

    def probes(self, count: int, seed: int, dofs: Indices | None, dtype: np.dtype) -> Floats:
        """Random functionals whose mean square is the flux's squared norm, (dofs, count).

        They are given at some owned ``dofs``, or at all.
        """

    def forget(self) -> None:
        """Take note that a coefficient has changed."""


class Coordinates(Protocol):
    """How the unknowns and equations of a stand-in relate to the user's. All is collective.

    Both methods take a block of owned vectors, and whether they are for the transposed system.

    Attributes:
        mirrored: Whether the maps are the same for the transposed system.
        units: The size of the user's value for a one at each dof, in solutions of the system and in
            those of its transpose, (2, dofs).
    """

    @property
    def mirrored(self) -> bool: ...

    @property
    def units(self) -> Floats: ...

    def load(self, b: Floats, transpose: bool) -> Floats:
        """The stand-in's right-hand sides for the user's."""

    def solution(self, x: Floats, transpose: bool) -> Floats:
        """The user's solutions for the stand-in's."""


@dataclass(frozen=True)
class Boundary:
    """The dofs that carry a buffered patch's data, in an order that no partition changes.

    Attributes:
        points: Their positions, (dofs, 3).
        components: Their components in the blocked space.
        graph: Gives the symmetric strengths with which the matrix links those of one component,
            (dofs, dofs). Each row starts with a zero on the diagonal.
    """

    points: Floats
    components: Indices
    graph: Callable[[], sp.csr_matrix]


@dataclass(frozen=True)
class System:
    """A fine linear system. Masks run over the owned dofs.

    Attributes:
        V: The space of the solution.
        A: The assembled matrix. Its values may change, but not its pattern.
        fixed: Dofs whose row and column are those of the identity. They join no patch.
        exposed: Dofs whose row is a boundary condition for the coupling to impose.
        inlets: Rows that boundary data enters, besides those next to fixed dofs.
        modes: Maps points and components to the operator's near-null space, (modes, dofs).
        smoother: Gives the linear map from white to smooth data on a boundary.
        lift: Turns a block of values at the fixed dofs or the inlets into the right-hand sides for
            them, in place, and returns it. Both are on the owned dofs. Collective.
        directions: Where each component lies, (axes, components), on a scale over which data
            changes about as much as it does across the mesh.
        row_scale: For each component, what multiplies a jump of the solution in an interface row.
            ``None`` means that the matrix diagonal serves.
        full_at_inlets: Whether patches with inlets get the full basis.
        flux: What ``flux_tol`` measures, if the equation has such a thing.
        singular: The matrix without its springs, if ``A`` has some to make it regular.
        project: Takes that matrix's null space out of a block of owned vectors. Collective.
        coordinates: The maps to and from the user's system, if ``A`` is a stand-in for it. Each dof
            then belongs to one patch, and buffers grow along the matrix's links.
        components: The component of each dof, unless ``V`` has Lagrange elements.
        fields: The field of each dof, if ``V`` has several.
        frames: Weights, (rows, dofs), such that smooth boundary data is a sum of the rows, each
            times a smooth function. ``None`` stands for one row of ones.
        natural: Rows that boundary data enters through the load, and that ``lift`` leaves alone.
        links: With several fields, gives by how much the terms of each field in the equations of
            each other one would move that one, (moved fields, moving fields), as a ratio of norms.
        sizes: Gives the present size of each row, if the diagonal need not tell it.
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
        """The part of the user's right-hand sides that has a solution, for ``A``. Collective."""
        return self.project(self.coordinates.load(b, transpose) if self.coordinates else b)

    def in_like_units(self, x: Floats, transpose: bool) -> Floats:
        """As :meth:`solution`, but with each field divided by its unit. Collective."""
        x = self.solution(x, transpose)
        return x / self.coordinates.units[int(transpose)] if self.coordinates else x

    def solution(self, x: Floats, transpose: bool = False) -> Floats:
        """The user's solutions, for some of ``A`` or of its transpose. Collective."""
        return self.coordinates.solution(x, transpose) if self.coordinates else self.project(x)

    @cached_property
    def points(self) -> Floats:
        """The position of each owned dof, (axes, dofs). A mesh that moves gets a new system."""
        V = self.V
        points = node_points(V)[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
        return np.repeat(points.T, V.dofmap.index_map_bs, axis=1)

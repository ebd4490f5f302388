"""The stand-in: an equivalent system that the core solves for any problem but a plain Lagrange one.

The stand-in has the same dofs as the user's system. Its slaves are eliminated, its fields are
scaled, and the signs of its dofs on edges and faces do not depend on the partition. If there is a
null space, springs make it regular. All this is read from the matrix, so no equation needs code of
its own here. ``docs/method.md`` has the steps, under "Several fields and constraints".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from .._backend import hashing, linalg
from .._backend.parallel import anywhere, collective, ratio, reduce_array
from .._backend.types import Floats, Indices, Mask
from .._layout.dofs import Labels, is_lagrange, label_dofs, node_points, on_boundary
from .._layout.partition import bounding_box, dimension
from .._layout.solver import MAY_BE_SINGULAR
from .._layout.system import Flux, System
from .._method.settings import Settings
from .balance import Balance
from .constraints import Constraint
from .nullspace import NullSpace, how_to_declare
from .scaling import Scaling, find_scaling
from .smoothing import centred_motions, graph_smoother
from .springs import Springs

# A load has cancelled if less than this fraction is left. Rounding in the cell sizes leaves less,
# even on a fine mesh.
_CANCELLED = 1e-11
# An entry of A times a constant counts as zero below this fraction of its row's size.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """Converts loads and solutions between the user's system and the stand-in.

    It implements the core's :class:`Coordinates`. ``rows`` and ``columns`` hold the factor of each
    owned equation and of each owned unknown.
    """

    rows: Floats
    columns: Floats
    units: Floats
    mirrored: bool
    constraint: Constraint | None
    nullspace: NullSpace | None

    def load(self, b: Floats, transpose: bool) -> Floats:
        b = self.nullspace.project(b) if self.nullspace else b
        return self.scaled(b, transpose)

    def scaled(self, b: Floats, transpose: bool) -> Floats:
        b = self.constraint.gather(b, transpose) if self.constraint else b
        return b * (self.columns if transpose else self.rows)

    def solution(self, x: Floats, transpose: bool) -> Floats:
        x = x * (self.rows if transpose else self.columns)
        x = self.constraint.spread(x, transpose) if self.constraint else x
        return self.nullspace.project(x) if self.nullspace else x


class _ConstrainedFlux:
    """The :class:`Flux` of the user's solution, as a function of the stand-in's solution."""

    def __init__(self, flux: Flux, coordinates: _Coordinates) -> None:
        self._flux, self._coordinates, self.forget = flux, coordinates, flux.forget

    def norms(self, x: Floats, quick: bool) -> Floats:
        return self._flux.norms(self._coordinates.solution(x, False), quick)

    def probes(self, count: int, seed: int, dofs: Indices | None, dtype: np.dtype) -> Floats:
        table = self._coordinates.scaled(self._flux.probes(count, seed, None, dtype).T, True).T
        return np.ascontiguousarray(table if dofs is None else table[dofs])


def _modes(labels: Labels, dim: int, points: Floats, components: Indices) -> Floats:
    """The constants of each field, and its rotations if it is a vector of point values."""
    return np.vstack(
        [
            centred_motions(points, components - field.first, field.width, dim * field.nodal)
            for field in labels.fields
        ]
    )


class StandIn:
    """Builds the stand-in for one space, and keeps it up to date. Every method is collective.

    Args:
        V: The space.
        nullspace: The null space of the user's matrix, if it has one.
        constraint: Any multi-point constraints.
        quadrature_error: Measures the relative quadrature error of the load.
        natural: Whether the load has boundary terms, such as a prescribed pressure in mixed Darcy
            flow.

    Attributes:
        A: The user's matrix, with any constraints applied.
        fields: The number of fields in the space.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        nullspace: NullSpace | None = None,
        constraint: Constraint | None = None,
        quadrature_error: Callable[[], float] = float,
        natural: bool = False,
    ) -> None:
        self._V, self._comm, self._labels = V, V.mesh.comm, label_dofs(V)
        self._constraint, self._quadrature_error = constraint, quadrature_error
        self._nullspace, self.fields = nullspace, len(self._labels.fields)
        if nullspace and constraint:
            self._nullspace = NullSpace(constraint.spread(nullspace.basis).real, V)
        self._springs: Springs | None = None
        self._natural = on_boundary(V) if natural else None

    def _points(self) -> Floats:
        V = self._V
        return np.repeat(node_points(V)[: V.dofmap.index_map.size_local], V.dofmap.index_map_bs, 0)

    def describe(
        self,
        A: PETSc.Mat,
        dirichlet: Mask,
        settings: Settings,
        lift: Callable[[Floats], Floats],
        flux: Flux | None,
    ) -> System:
        """Make the stand-in for a matrix that has been assembled anew.

        Args:
            A: The matrix, without any constraints.
            dirichlet: The dofs whose row and column have only a diagonal entry.
            settings: The user's choices.
            lift: As :attr:`System.lift`, for ``A``.
            flux: The flux of the user's solutions, if it is to be checked.
        """
        if settings.coupling == "paper" or settings.sampler == "full":
            raise NotImplementedError(
                "coupling='paper' and sampler='full' need one field of Lagrange elements, and no "
                "mpc=. Leave them out."
            )
        self._assembled, self._lift, self._flux = A, lift, flux
        self._dirichlet = self._fixed = dirichlet
        if self._constraint:
            self._constraint.fix(dirichlet)
            self._fixed = dirichlet | self._constraint.slaves
        keys = hashing.position_keys(self._points().T, *bounding_box(self._V.mesh))
        keys += self._labels.components.astype(np.uint64)
        self._probe = hashing.signs(keys, 1)[0] * self._labels.signs
        return self._system(self._read())

    def follow(self, _: Indices | None = None) -> System | None:
        """Update the stand-in from the present values of the user's matrix.

        Returns:
            A new system if the scaling factors have changed, or ``None`` if the old one is valid.
        """
        if not (scaling := self._read()).has_factors_of(self._scaling):
            return self._system(scaling)
        self._scale(scaling)
        if self._springs:
            self._springs.follow()
        return None

    def _read(self) -> Scaling:
        """Apply the constraints, refuse rows that are zero or not finite, and find the scaling."""
        constraint, labels = self._constraint, self._labels
        self.A = A = constraint.follow(self._assembled) if constraint else self._assembled
        sums, sizes = linalg.multiply(A, self._probe[None])[0], linalg.row_scales(A)
        faults = (
            (~np.isfinite(sums), "A coefficient of the form a is NaN or infinite near {}."),
            (
                sizes == 0,
                "The matrix has a row of zeros near {}, so a coefficient may vanish there. ",
            ),
        )
        with collective(self._comm):
            for (bad, message), more in zip(faults, ("", MAY_BE_SINGULAR), strict=True):
                if bad.any():
                    raise ValueError(message.format(self._points()[bad.argmax()].round(12)) + more)
        return find_scaling(A, labels.field_of, self.fields, ~self._fixed, self._probe)

    def _scale(self, scaling: Scaling) -> None:
        """Copy the user's matrix and scale the copy. Fixed dofs get ones on the diagonal."""
        rows, columns = self._coordinates.rows, self._coordinates.columns
        rows[self._fixed] = (
            1 / linalg.as_type(columns * linalg.diagonal(self.A), rows.dtype)[self._fixed]
        )
        self.A.copy(self._scaled, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        right, left = self.A.createVecs()
        left.array[:], right.array[:] = rows, columns
        self._scaled.diagonalScale(left, right)
        left.destroy()
        right.destroy()
        self._present["sizes"] = scaling.sizes
        if self.fields > 1:
            members = (self._labels.field_of == np.arange(self.fields)[:, None]) & ~self._fixed
            moves = linalg.multiply(self._scaled, self._probe * self._labels.signs * members)
            squares = members @ np.abs(moves.T / scaling.sizes[:, None]) ** 2
            sums = reduce_array(self._comm, np.vstack([squares, members.sum(axis=1)]))
            self._present["links"] = np.sqrt(ratio(sums[:-1], sums[-1])) * (1 - np.eye(self.fields))

    def _system(self, scaling: Scaling) -> System:
        V, labels, lagrange = self._V, self._labels, is_lagrange(self._V)
        rows, columns = (f[labels.field_of] * labels.signs for f in (scaling.rows, scaling.columns))
        mirrored = np.array_equal(scaling.rows, scaling.columns)
        mirrored &= not (self._constraint and self._constraint.is_complex)
        maps = rows, columns, np.abs([columns, rows])
        coordinates = _Coordinates(*maps, mirrored, self._constraint, self._nullspace)
        self._coordinates, self._scaling, self._scaled = coordinates, scaling, self.A.duplicate()
        present = self._present = dict[str, Floats]()  # arrays that change with the matrix's values
        self._scale(scaling)
        singular = self._add_springs() if self._nullspace else {}
        return System(
            V,
            self._springs.A if self._springs else self._scaled,
            fixed=self._fixed,
            exposed=np.zeros_like(self._fixed),
            inlets=np.zeros_like(self._fixed),
            modes=partial(_modes, labels, V.mesh.geometry.dim),
            smoother=partial(
                graph_smoother, block_size=labels.num_components, dim=dimension(V.mesh)
            ),
            lift=partial(_lift, self._lift, self._dirichlet, coordinates),
            directions=np.eye(labels.num_components),
            flux=self._flux and _ConstrainedFlux(self._flux, coordinates),
            coordinates=coordinates,
            components=None if lagrange else labels.components,
            fields=labels.field_of if self.fields > 1 else None,
            frames=labels.frames,
            natural=self._natural is not None and self._natural & ~self._fixed,
            links=partial(present.__getitem__, "links") if self.fields > 1 else None,
            sizes=None if lagrange else partial(present.__getitem__, "sizes"),
            **singular,
        )

    def _add_springs(self) -> dict[str, Any]:
        """Add the springs, and return the extra arguments that a singular ``System`` needs."""
        assert self._nullspace
        V, basis, coordinates = self._V, self._nullspace.basis, self._coordinates
        basis = basis * ~self._constraint.slaves if self._constraint else basis
        NullSpace(basis, V).attach(self.A)
        self._scaled_nullspace = scaled = NullSpace(basis / coordinates.columns, V)
        self._springs = Springs(V, scaled.basis, self._scaled, self._labels.components)
        units = np.abs(coordinates.rows) * ~self._fixed if self.fields > 1 else None
        self._balance = Balance(V, self._nullspace, self._quadrature_error, units)
        return {"singular": self._scaled, "project": scaled.project}

    def check(self, remedy: str | None = None) -> None:
        """Raise on every rank if the null space is wrong, or lacks the constant of some field.

        ``remedy`` replaces the advice to pass ``nullspace=``, for callers without that argument.
        """
        if self._springs:
            self._scaled_nullspace.verify(self._scaled)
        A, labels = self._springs.A if self._springs else self._scaled, self._labels
        limits = _ROUNDING * linalg.row_scales(A)
        for number, field in enumerate(labels.fields):
            for component in range(field.first, field.first + field.width * field.nodal):
                constant = ((labels.components == component) & ~self._fixed)[None] * 1.0
                forced = (np.abs(linalg.multiply(A, constant)) > limits).any()
                if anywhere(self._comm, constant.any()) and not anywhere(self._comm, forced):
                    raise self._singular(number, component - field.first, remedy)

    def _singular(self, field: int, component: int, remedy: str | None) -> ValueError:
        places = [f"component {component}"] * (self._labels.fields[field].width > 1)
        places += [f"field {field}"] * (self.fields > 1)
        where = f" in {' of '.join(places)}" if places else ""
        return ValueError(
            f"The operator is singular: it maps a constant{where} to zero. Add a Dirichlet "
            f"condition, or {remedy or self._how_to_declare()}"
        )

    def _how_to_declare(self) -> str:
        remedy = "add it to nullspace=" if self._springs else "declare the null space"
        advice = how_to_declare(self._V)
        if self._constraint and self._V.dofmap.index_map_bs > 1:
            advice = (
                "Pass nullspace=PETSc.NullSpace().create(vectors=[...]), with a vector for each "
                "translation. A periodic cell cannot rotate."
            )
        return f"{remedy}. {advice}"

    def constrained(self, b: Floats) -> Floats:
        """Turn an assembled right-hand side, (1, owned dofs), into that of :attr:`A`."""
        if self._natural is not None:
            self._drop_rounding(b[0], self._natural)
        if not self._constraint:
            return b
        # In a laminate the loads on opposite sides cancel. The rounding errors that remain would be
        # refused as incompatible with the null space.
        before, b = self._largest(b[0], ~self._dirichlet), self._constraint.constrain(b)
        cancelled = self._largest(b[0], ~self._fixed) < _CANCELLED * before
        return np.where(cancelled[self._labels.field_of] & ~self._fixed, 0, b)

    def _largest(self, b: Floats, where: Mask) -> Floats:
        """The largest magnitude of each field among some dofs, or NaN if any is not finite."""
        sizes = np.nan_to_num(np.abs(b[where]), nan=np.inf, posinf=np.inf)
        largest = np.zeros(self.fields)
        np.maximum.at(largest, self._labels.field_of[where], sizes)
        largest = reduce_array(self._comm, largest, MPI.MAX)
        return np.where(largest < np.inf, largest, np.nan)

    def _drop_rounding(self, b: Floats, natural: Mask) -> None:
        """Zero the rounding errors that a boundary term leaves at the interior dofs of its cells.

        The core would otherwise treat them as sources.
        """
        limits = _ROUNDING / 10 * self._largest(b, natural & ~self._fixed)
        dofs = np.flatnonzero((b != 0) & ~(self._fixed | natural))
        b[dofs[np.abs(b[dofs]) < limits[self._labels.field_of[dofs]]]] = 0

    def load(self, b: Floats, strict: bool, transpose: bool) -> Floats:
        """Turn the user's right-hand sides into the stand-in's.

        If ``strict``, refuse a right-hand side that is incompatible with the null space.
        """
        return self._coordinates.scaled(self._balance(b, strict) if self._springs else b, transpose)

    def columns(self, columns: sp.csr_matrix, sources: bool) -> sp.csr_matrix:
        """Do as :meth:`load` for the sparse columns of a survey's sources, or of its sensors."""
        coordinates, columns = self._coordinates, sp.diags(1.0 - self._dirichlet) @ columns
        columns = self._balance.of_columns(columns, sources) if self._springs else columns
        if self._constraint:
            columns = self._constraint.gather_columns(columns, not sources)
        factors = coordinates.rows if sources else coordinates.columns
        return sp.diags(factors * ~self._fixed) @ columns


def _lift(
    lift: Callable[[Floats], Floats], dirichlet: Mask, coordinates: _Coordinates, values: Floats
) -> Floats:
    b, constraint = lift(values * (coordinates.columns * dirichlet)), coordinates.constraint
    values[:] = (constraint.constrain(b) if constraint else b) * coordinates.rows
    return values

"""What the slab and the plane share: cross sections, the matrix, the boundary and the moments."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend import validate
from .._backend.parallel import anywhere, collective, require_same
from .._backend.types import Floats, Indices, Mask
from .._layout.system import System
from .._method.settings import Settings
from .._problem.base import Problem
from .._problem.tracking import Tracker
from . import _forms, _moments
from ._facets import Surface, find_surface
from ._operator import Operator, require_memory_for_ordinates
from ._smoothing import Smoother
from ._walls import BoundaryFluxes, check_walls


def scalar_space(mesh: Mesh, degree: int, count: int) -> fem.FunctionSpace:
    """Create one ordinate's DG space, if ``count`` ordinates fit in memory. Collective."""
    with collective(mesh.comm):
        if validate.integer("degree", degree, 0) > 2:
            raise ValueError(f"degree must be 0, 1 or 2, not {degree}.")
    require_same(mesh.comm, "The degree or the ordinates", (degree, count))
    Q = fem.functionspace(mesh, ("DG", degree))
    require_memory_for_ordinates(Q, count)
    return Q


def inflow_values(inflow: Any, x: Floats, direction: Floats) -> Floats:
    """Evaluate the user's inflow at pairs of a position and a direction, and check the result."""
    if isinstance(inflow, fem.Constant):
        inflow = inflow.value
    wrong = isinstance(inflow, ufl.classes.Expr)
    if not wrong:
        given = inflow(x.copy(), direction.copy()) if callable(inflow) else inflow
        values = validate.unmasked("inflow", given)
    if wrong or values.dtype.kind not in "biufc":
        raise TypeError(
            "inflow must be a function of arrays of positions and directions that returns numbers, "
            f"a number or a Constant, or a dict of those, not {inflow!r}."
        )
    count = x.shape[-1]
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"inflow must give one value for each of {count} directions, not shape {values.shape}."
        )
    return np.broadcast_to(validate.finite("inflow", values), count).astype(float)


class TransportProblem(Problem):
    """The base class of the slab and plane problems. Construction is collective.

    Args:
        Q: The scalar DG space of one ordinate.
        velocities: The ordinates' components along the mesh's axes, with shape (axes, ordinates).
        weights: The ordinates' quadrature weights.
        rates: For each kernel, the matrix of scattering rates between the ordinates.
        kernel_ids: For each owned cell, the index of its kernel in ``rates``.
        given: The user's cross sections, source, inflow and walls, by their arguments' names.
    """

    _assignable = ("inflow",)
    _full_at_inlets: ClassVar[bool]

    def __init__(
        self,
        Q: fem.FunctionSpace,
        velocities: Floats,
        weights: Floats,
        rates: Sequence[Floats],
        kernel_ids: Indices,
        given: Mapping[str, Any],
    ) -> None:
        mesh = Q.mesh
        self._Q, self._velocities, self._weights = Q, velocities, weights
        self._kernel_ids = kernel_ids
        self.inflow = given["inflow"]
        with collective(mesh.comm):
            self._walls = check_walls(given["walls"])
            self._require_parts("walls", self._walls)
        require_same(mesh.comm, "The walls", self._walls)
        self._scattering = _forms.Field("scattering", given["scattering"], mesh)
        self._absorption = _forms.Field("absorption", given["absorption"], mesh)
        self._knudsen = _forms.Field("knudsen, the Knudsen number,", given["knudsen"], mesh)
        self._check_cross_sections()
        self._cross_sections = self._scattering.value / self._knudsen.value, self._absorption.value
        self._source, self._emission = None, None
        if given["source"] is not None:
            self._source = _forms.Field("source", given["source"], mesh)
            self._emission = fem.form(_forms.load(Q, self._source.value))
        self._operator = Operator(Q, velocities, weights, rates, kernel_ids, self._cross_sections)
        # Raising this number tells the tracker that the operator's rates were replaced.
        self._revision = fem.Constant(mesh, PETSc.ScalarType(1))
        self._tracker = Tracker(_forms.mass(Q, self._revision * sum(self._cross_sections)), mesh)
        self._space = fem.functionspace(mesh, ("DG", Q.ufl_element().degree, (len(weights),)))

    @abstractmethod
    def _require_parts(self, what: str, names: Mapping[Any, Any]) -> None:
        """Refuse keys that do not name a part of the boundary. Not collective."""

    @abstractmethod
    def _find_parts(self, surface: Surface) -> dict[Any, Mask]:
        """A mask of the surface's points for each named part of the boundary. Not collective."""

    @abstractmethod
    def _smoother(self) -> Smoother:
        """The function that smooths random boundary data. It must not keep the problem alive."""

    @abstractmethod
    def _row_scale(self) -> Floats:
        """For each ordinate, the factor of its jump across a facet in the matrix. Collective."""

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix as last assembled, with each row multiplied by its ordinate's weight."""
        return self._operator.A

    def _assemble_system(self, settings: Settings) -> System:
        self._chosen, surface = settings, find_surface(self._Q)
        with collective(self._Q.mesh.comm):
            self._parts = self._find_parts(surface)
            self._boundary = BoundaryFluxes(
                surface, self._velocities, self._weights, self._walls, self._parts
            )
        self._operator.assemble(self._boundary.matrix())
        inlets = (abs(surface.trace).T @ self._boundary.inward).ravel() != 0
        return System(
            self._space,
            self.A,
            fixed=np.zeros_like(inlets),
            exposed=inlets & (settings.coupling == "paper"),
            inlets=inlets,
            modes=lambda points, _: np.ones((1, len(points))),
            smoother=self._smoother(),
            lift=self._boundary.lift,
            directions=self._velocities / len(self._velocities) ** 2,
            row_scale=self._row_scale(),
            full_at_inlets=self._full_at_inlets,
        )

    def _reassemble(self, cells: Mask) -> None:
        self._operator.update(cells)

    def _check_cross_sections(self) -> None:
        self._knudsen.require_positive(or_zero=False)
        self._scattering.require_positive(or_zero=True)
        self._absorption.require_positive(or_zero=True)

    def _check_matrix(self) -> None:
        self._check_cross_sections()
        loses = (self._boundary.albedo < 1).any() or self._operator.absorption.data.any()
        if not anywhere(self._Q.mesh.comm, loses):
            raise ValueError(
                "Nothing absorbs and every wall returns all that reaches it, so there is no one "
                "steady state. Add absorption, open a side, or lower a wall's albedo."
            )

    def _load(self, entering: Floats) -> Floats:
        """Assemble the right-hand side of the source and of an entering flux. Collective.

        The result has the shape (owned nodes, ordinates).
        """
        b = self._boundary.load(entering)
        self._emitted = np.zeros(len(b))
        if self._emission is not None:
            emitted = _forms.vector(self._emission, self._Q)
            with collective(self._Q.mesh.comm):
                self._emitted = validate.finite("source", emitted)
            b += np.outer(self._emitted, self._weights)
        self._entering = entering
        return b

    def _intensity(self, uh: fem.Function) -> Floats:
        """The values of a solution as (local nodes, ordinates)."""
        space = getattr(uh, "function_space", None)
        if (
            space is None
            or space.mesh is not self._Q.mesh
            or space.ufl_element() != self._space.ufl_element()
        ):
            raise ValueError("uh must be a solution of this problem, from solve() or solve_fine().")
        return np.asarray(uh.x.array.real.reshape(-1, len(self._weights)))

    def _lights(self, uh: fem.Function) -> list[_moments.Light]:
        return [_moments.Light(self._Q, self._intensity(uh), self._velocities, self._weights)]

    def _all_entering(self, uh: fem.Function) -> Floats:
        """The flux that comes in at each point of the boundary, reflections included."""
        returned = self._boundary.reflected(self._boundary.leaving(self._intensity(uh)))
        return np.asarray((self._entering + returned).sum(axis=1))

    def scalar_flux(self, uh: fem.Function) -> fem.Function:
        """Return the integral of the intensity over all directions, as a DG function. Collective.

        In a slab, it includes the direct beam.
        """
        return _moments.scalar_flux(self._Q, self._lights(uh))

    def current(self, uh: fem.Function) -> fem.Function:
        """Return the net flux, the integral of intensity times direction. Collective.

        The result is a DG function. It is a scalar in a slab, where it includes the direct beam,
        and a vector in the plane. It is fitted to the upwind fluxes through the facets, which the
        scheme conserves, so it is accurate in optically thick cells too. At the boundary it uses
        the inflow of the latest solve.
        """
        return _moments.current(
            self._Q, self._lights(uh), self._boundary.surface, self._all_entering(uh)
        )

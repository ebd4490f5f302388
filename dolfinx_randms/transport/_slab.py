"""The front for radiative transfer in a slab."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend import validate
from .._backend.parallel import collective, reduce_array
from .._backend.types import Floats, Mask
from .._layout.partition import bounding_box
from .._layout.patches import Patches
from .._layout.system import System
from .._method.settings import Settings
from .._problem.base import Problem
from .._problem.settings import shared_arguments
from .._problem.tracking import Tracker, require_ghosts
from . import _forms, _kernels
from ._operator import Operator
from ._ordinates import Ordinates, chebyshev_smoother, gauss_ordinates
from ._rays import Beam

_SIDES = {"left": -1, "right": 1}


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a DOLFINx interval mesh, not {type(mesh).__name__}.")
    if (mesh.topology.dim, mesh.geometry.dim) != (1, 1):
        raise ValueError(
            f"A slab needs an interval mesh on a line, not one of {mesh.topology.cell_name()} "
            f"cells in {mesh.geometry.dim}D."
        )
    if mesh.topology.index_map(0).size_global != mesh.topology.index_map(1).size_global + 1:
        raise ValueError("A slab needs an interval mesh in one piece. Fill gaps with void cells.")
    require_ghosts(mesh, "A slab")


class SlabProblem(Problem):
    """Solves ``v u_x + absorption u = (scattering / knudsen) S u + source`` by random sampling.

    Here ``S u(v) = int k(v, v') u(v') dv' - u(v) int k(v', v) dv'``, over [-1, 1]. The solution is
    a blocked DG function with one component an ordinate. Construction is collective.

    Args:
        mesh: An interval mesh, uniform or graded.
        ordinates: The directions. By default, 32 double-Gauss ordinates.
        kernel: ``k(v, v')``, a function of two NumPy arrays. By default isotropic.
        scattering: A number, Constant, Function or UFL expression, as are the next three.
        absorption: The absorption cross section.
        source: The emission, the same in every direction.
        knudsen: The Knudsen number.
        inflow: The intensity that enters, a function of arrays ``x`` and ``v``, or a constant.
        beam: The cosine, in (0, 1], of a collimated beam of unit flux that enters on the left.
            The solution then holds the scattered light alone.
        degree: The degree in space: 0, 1 or 2. Degree 0 loses the diffusion limit on thick cells.

    The other arguments are those of :class:`~dolfinx_randms.MultiscaleProblem`. The two end patches
    always get the full basis.

    Attributes:
        inflow: The inflow. Each solve reads it anew.
    """

    _assignable = ("inflow",)

    def __init__(
        self,
        mesh: Mesh,
        *,
        ordinates: Ordinates | None = None,
        kernel: _kernels.Kernel | None = None,
        scattering: Any = 1.0,
        absorption: Any = 0.0,
        source: Any = None,
        knudsen: Any = 1.0,
        inflow: Callable[[Floats, Floats], Any] | float | None = None,
        beam: float | None = None,
        degree: int = 1,
        patches: Patches | None = None,
        samples: int | None = None,
        tol: float | None = None,
        sampler: str | None = None,
        coupling: str | None = None,
        seed: int | None = None,
        basis: str | os.PathLike[str] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        progress: bool = True,
    ) -> None:
        options = shared_arguments(locals())
        _check_mesh(mesh)
        self._ordinates = ordinates = gauss_ordinates(32) if ordinates is None else ordinates
        self.inflow = inflow
        with collective(mesh.comm):
            if not isinstance(ordinates, Ordinates):
                raise TypeError(
                    f"ordinates must be Ordinates, such as gauss_ordinates(32), not {ordinates!r}."
                )
            if validate.integer("degree", degree, 0) > 2:
                raise ValueError(f"degree must be 0, 1 or 2, not {degree}.")
            if beam is not None and validate.between("beam", beam, 0, np.inf) > 1:
                raise ValueError(f"beam is a cosine, in (0, 1], not {beam}.")
            directions = np.append(ordinates.cosines, [] if beam is None else beam)
            rates = _kernels.tabulate(
                _kernels.isotropic() if kernel is None else kernel, ordinates, directions
            )
        self._scattering = _forms.Field("scattering", scattering, mesh)
        self._absorption = _forms.Field("absorption", absorption, mesh)
        self._knudsen = _forms.Field("knudsen, the Knudsen number,", knudsen, mesh)
        self._check_matrix()
        sections = self._scattering.value / self._knudsen.value, self._absorption.value

        self._Q = Q = fem.functionspace(mesh, ("DG", degree))
        self._operator = Operator(Q, ordinates, rates[:, : len(ordinates)], *sections)
        self._beam = None if beam is None else Beam(Q, beam, rates[:, -1], *sections)
        self._source = (
            None
            if source is None
            else fem.form(_forms.load(Q, _forms.Field("source", source, mesh).value))
        )
        self._tracker = Tracker(_forms.mass(Q, sum(sections)), mesh)
        self._ends = {sign: _forms.end_value(Q, sign) for sign in _SIDES.values()}
        self._flux_weights = ordinates.weights * np.abs(ordinates.cosines)
        self._start(fem.functionspace(mesh, ("DG", degree, (len(ordinates),))), None, options)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix, as last assembled. Each row is multiplied by its ordinate's weight."""
        return self._operator.A

    @property
    def ordinates(self) -> Ordinates:
        """The directions."""
        return self._ordinates

    def _entering(self, values: Floats) -> Floats:
        """Put a value for each ordinate at the node where it enters: (owned nodes, ordinates)."""
        forward = self.ordinates.cosines > 0
        return np.outer(self._ends[-1], values * forward) + np.outer(
            self._ends[1], values * ~forward
        )

    def _assemble_system(self, settings: Settings) -> System:
        self._operator.assemble()
        inlets = self._entering(np.ones(len(self.ordinates))).ravel() != 0
        return System(
            self._V,
            self.A,
            fixed=np.zeros_like(inlets),
            exposed=inlets & (settings.coupling == "paper"),
            inlets=inlets,
            modes=lambda points, _: np.ones((1, len(points))),
            smoother=partial(chebyshev_smoother, cosines=self.ordinates.cosines),
            row_scale=self._flux_weights,
            full_at_inlets=True,
        )

    def _reassemble(self, cells: Mask) -> None:
        self._operator.assemble()

    def _check_matrix(self) -> None:
        self._knudsen.require_positive(or_zero=False)
        self._scattering.require_positive(or_zero=True)
        self._absorption.require_positive(or_zero=True)

    def _assemble_vector(self) -> np.ndarray:
        v = self.ordinates.cosines
        (left,), (right,) = bounding_box(self._Q.mesh)
        with collective(self._comm):
            inflow: Any = 0.0 if self.inflow is None else self.inflow
            if isinstance(inflow, fem.Constant):
                inflow = inflow.value
            if isinstance(inflow, ufl.classes.Expr):
                raise TypeError(
                    "inflow must be a function of arrays x and v, a number or a Constant."
                )
            values = np.asarray(
                inflow(np.where(v > 0, left, right), v.copy()) if callable(inflow) else inflow
            )
            if values.shape not in ((), v.shape):
                raise ValueError(
                    f"inflow must give one value for each of {len(v)} ordinates, not shape "
                    f"{values.shape}."
                )
            flux = validate.finite("inflow", values) * self._flux_weights
        self._incoming = {-1: flux[v > 0].sum() + (self._beam is not None), 1: flux[v < 0].sum()}
        b = self._entering(flux)
        if self._source is not None:
            b = b + np.outer(_forms.vector(self._source, self._Q), self.ordinates.weights)
        if self._beam is not None:
            b = b + self._beam.source()
        return b.ravel()

    def _intensity(self, uh: fem.Function) -> Floats:
        """The values of a solution as (local nodes, ordinates)."""
        space = getattr(uh, "function_space", None)
        if (
            space is None
            or space.mesh is not self._V.mesh
            or space.ufl_element() != self._V.ufl_element()
        ):
            raise ValueError("uh must be a solution of this slab, from solve() or solve_fine().")
        return np.asarray(uh.x.array.real.reshape(-1, len(self.ordinates)))

    def _moment(self, uh: fem.Function, power: int, name: str) -> fem.Function:
        result = fem.Function(self._Q, name=name)
        if self._beam is not None:
            result.interpolate(self._beam.density)
            result.x.array[:] *= self._beam.cosine**power
        result.x.array[:] += self._intensity(uh) @ (
            self.ordinates.weights * self.ordinates.cosines**power
        )
        return result

    def scalar_flux(self, uh: fem.Function) -> fem.Function:
        """``int u dv`` over [-1, 1], with the direct beam, as a DG function. Collective."""
        return self._moment(uh, 0, "scalar_flux")

    def current(self, uh: fem.Function) -> fem.Function:
        """``int v u dv`` over [-1, 1], with the direct beam, as a DG function. Collective."""
        return self._moment(uh, 1, "current")

    def outgoing_intensity(self, uh: fem.Function, side: str) -> tuple[Floats, Floats]:
        """The light leaving on the ``"left"`` or ``"right"``, less the direct beam. Collective.

        Returns:
            The cosines of the ordinates that leave there, and the intensity in each.
        """
        sign = _SIDES[validate.choice("side", side, list(_SIDES))]
        end, leaving = self._ends[sign], sign * self.ordinates.cosines > 0
        values = reduce_array(self._comm, end @ self._intensity(uh)[: len(end)])
        return self.ordinates.cosines[leaving], values[leaving]

    def _escaping(self, uh: fem.Function, lit_side: bool) -> float:
        if not sum(self._incoming.values()):
            raise ValueError(
                "No flux enters the slab, so it has no reflectance or transmittance. Give an "
                "inflow or a beam."
            )
        side = "left" if lit_side == bool(self._incoming[-1]) else "right"
        weights = self._flux_weights[_SIDES[side] * self.ordinates.cosines > 0]
        flux = weights @ self.outgoing_intensity(uh, side)[1]
        if side == "right" and self._beam is not None:
            flux += self._beam.transmitted
        return float(flux / sum(self._incoming.values()))

    def reflectance(self, uh: fem.Function) -> float:
        """The flux that leaves on the lit side, over all that enters. Collective.

        The lit side is the left, unless light enters on the right alone. The data is that of the
        latest solve.
        """
        return self._escaping(uh, lit_side=True)

    def transmittance(self, uh: fem.Function) -> float:
        """Like :meth:`reflectance`, for the other side. The direct beam counts. Collective."""
        return self._escaping(uh, lit_side=False)

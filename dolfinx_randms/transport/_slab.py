"""The front for radiative transfer in a slab."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._backend import notices, validate
from .._backend.parallel import anywhere, collective, reduce_array, reduce_number, require_same
from .._backend.types import Floats, Mask
from .._layout.patches import Patches
from .._method.settings import DEFAULT_TOL
from .._problem.settings import shared_arguments
from .._problem.tracking import require_ghosts
from . import _collisions, _resolution, _tags
from ._base import TransportProblem, scalar_space
from ._facets import Surface
from ._kernels import Kernel, isotropic
from ._lighting import SIDES, Lighting, require_sides
from ._moments import Light
from ._ordinates import Ordinates, gauss_ordinates
from ._rays import Beam, Ray
from ._sight import LineOfSight, leaving_cosines
from ._smoothing import Smoother, chebyshev_smoother
from ._walls import Wall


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


class SlabProblem(TransportProblem):
    """The steady radiative transfer equation in a slab, solved by random sampling on patches.

    The equation is ``v u_x + absorption u = (scattering / knudsen) S u + source``, for the
    direction cosine ``v`` in [-1, 1]. The scattering operator is
    ``S u(v) = int k(v, v') u(v') dv' - u(v) int k(v', v) dv'``. The solution is a blocked DG
    function with one component for each ordinate. Construction is collective.

    Args:
        mesh: A connected interval mesh, uniform or graded.
        ordinates: The discrete directions. The default is ``gauss_ordinates(32)``.
        kernel: The scattering kernel ``k(v, v')``, as a function of two NumPy arrays, or a dict
            with a kernel for each cell tag. The default is ``isotropic()``.
        scattering: The scattering cross section. This and the next three arguments may each be a
            number, a Constant, a Function or a UFL expression.
        absorption: The absorption cross section.
        source: The emission, which is the same in every direction.
        knudsen: The Knudsen number.
        inflow: The intensity that enters, as a dict by side, such as ``{"left": 1.0}``. Each value
            is a number, a Constant, or a function of the arrays ``x`` and ``v``. A value without a
            dict lights every face that is not a wall.
        beam: The direction cosine, in (0, 1], of a collimated beam of unit flux that enters on the
            left. With a beam, the solution holds only the scattered light.
        walls: A dict with a ``mirror()`` or ``lambertian(albedo)`` for ``"left"``, ``"right"`` or
            both.
        cell_tags: The tags that the keys of ``kernel`` refer to.
        degree: The degree of the DG space: 0, 1 or 2. Degree 0 gives a wrong diffusion limit on
            optically thick cells.

    The other arguments are those of :class:`~dolfinx_randms.MultiscaleProblem`. The two end patches
    always get the full basis, which spans all local solutions.

    Attributes:
        inflow: The intensity that enters. Assign to it to change the inflow of the next solve.
    """

    _full_at_inlets = True

    def __init__(
        self,
        mesh: Mesh,
        *,
        ordinates: Ordinates | None = None,
        kernel: Kernel | Mapping[int, Kernel] | None = None,
        scattering: Any = 1.0,
        absorption: Any = 0.0,
        source: Any = None,
        knudsen: Any = 1.0,
        inflow: Any = None,
        beam: float | None = None,
        walls: Mapping[str, Wall] | None = None,
        cell_tags: MeshTags | None = None,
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
        lazy: bool = False,
    ) -> None:
        given = dict(locals())
        _check_mesh(mesh)
        self._ordinates = ordinates = gauss_ordinates(32) if ordinates is None else ordinates
        with collective(mesh.comm):
            if not isinstance(ordinates, Ordinates):
                raise TypeError(
                    f"ordinates must be Ordinates, such as gauss_ordinates(32), not {ordinates!r}."
                )
            if beam is not None and validate.between("beam", beam, 0, np.inf) > 1:
                raise ValueError(f"beam is a cosine, in (0, 1], not {beam}.")
        require_same(mesh.comm, "The beams", beam)
        Q = scalar_space(mesh, degree, len(ordinates))
        self._kernels, kernel_ids = _tags.kernels_by_cell(
            mesh, isotropic() if kernel is None else kernel, cell_tags
        )
        with collective(mesh.comm):
            rates = [_collisions.between_ordinates(each, ordinates) for each in self._kernels]
        super().__init__(Q, ordinates.cosines[None], ordinates.weights, rates, kernel_ids, given)
        self._flux_weights = ordinates.weights * np.abs(ordinates.cosines)
        self._node_kernel_ids = np.empty(Q.dofmap.index_map.size_local, dtype=int)
        self._node_kernel_ids[Q.dofmap.list[: len(kernel_ids)]] = kernel_ids[:, None]
        self._beams = [] if beam is None else self._create_beams(beam)
        self._start_or_convert(shared_arguments(given))

    def _create_beams(self, cosine: float) -> list[Beam]:
        """Create the beam, and its reflection if the right face is a mirror."""
        if "left" in self._walls:
            raise ValueError(
                "The beam enters on the left, so that side cannot be a wall. Put the wall on the "
                "right."
            )
        mirrored = "right" in self._walls and self._walls["right"].specular
        beams = []
        for v in [cosine, -cosine] if mirrored else [cosine]:
            with collective(self._Q.mesh.comm):
                rates = [_collisions.from_cosine(k, self.ordinates, v) for k in self._kernels]
            beams.append(Beam(self._Q, v, np.array(rates), self._kernel_ids, self._cross_sections))
        return beams

    def _start_or_convert(self, options: Mapping[str, Any]) -> None:
        """Run the offline stage, and convert a basis file that was saved for other rates.

        The file may have been saved for a peaked kernel's values at the ordinates, where this
        problem uses the kernel's moments. It is then loaded with those values, and updated.
        """
        try:
            self._start(self._space, None, options)
        except ValueError as error:
            rates, v = self._operator.rates, self.ordinates.cosines
            sampled = [_collisions.sampled(kernel, self.ordinates, v) for kernel in self._kernels]
            if options["basis"] is None or np.array_equal(rates, sampled):
                raise
            self._operator.rates = sampled
            try:
                self._start(self._space, None, options)
            except ValueError:
                raise error from None
            self._operator.rates = rates
            self._revision.value += 1
            self.solve()
            notices.warn(
                f"The basis file {options['basis']} was saved with a less accurate treatment of "
                "this peaked kernel, so its patches were sampled anew. Save it again to skip that.",
                stacklevel=3,
            )

    @property
    def ordinates(self) -> Ordinates:
        """The problem's discrete directions and their weights."""
        return self._ordinates

    def _require_parts(self, what: str, names: Mapping[Any, Any]) -> None:
        require_sides(what, names)

    def _find_parts(self, surface: Surface) -> dict[Any, Mask]:
        return {side: sign * surface.areas[:, 0] > 0 for side, sign in SIDES.items()}

    def _smoother(self) -> Smoother:
        return partial(chebyshev_smoother, cosines=self.ordinates.cosines)

    def _row_scale(self) -> Floats:
        return self._flux_weights

    def _assemble_vector(self) -> np.ndarray:
        mesh = self._Q.mesh
        self._lighting = Lighting(mesh, self.ordinates, self.inflow, self._walls, self._beams)
        self._b = self._load(self._boundary.inward * self._lighting.intensity)
        for beam in self._beams:
            self._b += beam.collisions[:, None] * beam.rates[self._node_kernel_ids]
        return self._b.flatten()

    def _lights(self, uh: fem.Function) -> list[Light]:
        return super()._lights(uh) + [beam.light() for beam in self._beams]

    def _all_entering(self, uh: fem.Function) -> Floats:
        flux = super()._all_entering(uh)
        for side, beam in zip(SIDES, self._beams, strict=False):
            flux[self._parts[side]] += beam.entered
        return flux

    def _arriving(self, uh: fem.Function, side: str) -> tuple[Floats, float]:
        """Return the light that reaches a face. Collective.

        Returns:
            The intensity of each ordinate that points out of the face, and the total flux, which
            includes the direct beam.
        """
        trace = self._boundary.surface.trace[self._parts[side]]
        values = (trace @ self._intensity(uh)[: trace.shape[1]]).sum(axis=0)
        leaving = SIDES[side] * self.ordinates.cosines > 0
        values = reduce_array(self._Q.mesh.comm, values)[leaving]
        return values, float(self._flux_weights[leaving] @ values + self._lighting.direct(side))

    @cached_property
    def _ray(self) -> Ray:
        return Ray(self._Q, self._kernel_ids, self._cross_sections)

    def _sight(self, uh: fem.Function) -> LineOfSight:
        return LineOfSight(
            self._Q.mesh.comm,
            self._ray,
            self.ordinates,
            self._kernels,
            self._node_kernel_ids,
            self._lighting,
            {side: self._arriving(uh, side)[1] for side in SIDES},
            self._operator.scattering @ self._intensity(uh)[: len(self._node_kernel_ids)],
            self._emitted,
        )

    def _face_errors(
        self, uh: fem.Function, side: str, total: float | None
    ) -> _resolution.FaceErrors:
        """Estimate the errors of the light that reaches a face. Collective.

        They are errors of the flux divided by ``total``, or of the intensity if that is ``None``.
        """
        comm, lighting, settings = self._Q.mesh.comm, self._lighting, self._chosen
        slab = self._Q, self._operator
        far = "left" if side == "right" else "right"
        brightest = reduce_number(comm, np.abs(self._intensity(uh)).max(initial=0), MPI.MAX)
        noise = brightest * (settings.tol or (1e-9 if settings.sampler == "full" else DEFAULT_TOL))
        crossed = bool(lighting.incoming[far]) and not lighting.incoming[side]
        beams = [b for b in self._beams if total and b.cosine * SIDES[side] > 0]
        has_light = (
            self._operator.scattering.data.any() or self._emitted.any() or far in self._walls
        )
        sinks = self._source is not None and (self._source.values() < 0).any()
        return _resolution.FaceErrors(
            relative=_resolution.decay_error(*slab) if crossed else 0.0,
            absolute=sum(_resolution.beam_error(*slab, b) for b in beams) / abs(total or 1),
            noise=noise / abs(2 * total) if total else noise,
            dark=not anywhere(
                comm, has_light or lighting.incoming[far] or not lighting.is_positive
            ),
            positive=lighting.is_positive and not anywhere(comm, sinks),
            exact=partial(_resolution.is_exact, self._operator, self._intensity(uh), self._b),
        )

    def outgoing_intensity(
        self, uh: fem.Function, side: str, cosines: Sequence[float] | Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the intensity that reaches one face of the slab, by direction. Collective.

        The direct beam is not included.

        Args:
            uh: A solution of this problem.
            side: The face, ``"left"`` or ``"right"``.
            cosines: The directions, as cosines in (0, 1] to the face's outward normal. The
                scattered light is integrated along each of them. The default is the ordinates that
                point out of the face.

        Returns:
            The directions' cosines ``v`` to the x axis, which are negative on the left, and the
            intensity in each direction.

        Warns:
            ToleranceWarning: If the cells are too thick, or the tolerance too loose, to resolve the
                intensity.
        """
        comm = self._Q.mesh.comm
        with collective(comm):
            sign = SIDES[validate.choice("side", side, list(SIDES))]
            v = None if cosines is None else leaving_cosines(cosines, sign)
        require_same(comm, "The side or the cosines", (side, v is None or v.tolist()))
        if v is None:
            v = self.ordinates.cosines[sign * self.ordinates.cosines > 0]
            values = self._arriving(uh, side)[0]
        else:
            values = np.array(list(map(self._sight(uh).intensity, v)))
        return v, self._face_errors(uh, side, None).check("intensity", values, stacklevel=3)

    def _escaping(self, uh: fem.Function, name: str, lit_side: bool) -> float:
        total = float(sum(self._lighting.incoming.values()))
        if not total:
            raise ValueError(
                "No flux enters the slab, so it has no reflectance or transmittance. Give an "
                "inflow or a beam."
            )
        side = "left" if lit_side == bool(self._lighting.incoming["left"]) else "right"
        share = np.array([self._arriving(uh, side)[1] / total])
        return float(self._face_errors(uh, side, total).check(name, share, stacklevel=4)[0])

    def reflectance(self, uh: fem.Function) -> float:
        """Return the fraction of the entering flux that leaves on the lit side. Collective.

        The lit side is the left, unless light enters only on the right. The entering flux is that
        of the latest solve.

        Warns:
            ToleranceWarning: If the cells are too thick, or the tolerance too loose, to resolve the
                value.
        """
        return self._escaping(uh, "reflectance", lit_side=True)

    def transmittance(self, uh: fem.Function) -> float:
        """Return the fraction of the entering flux that reaches the far side. Collective.

        The far side is the right, unless light enters only on the right. The direct beam is
        included. If the far side is a wall, the light that it reflects is not subtracted. The
        entering flux is that of the latest solve.

        Warns:
            ToleranceWarning: If the cells are too thick, or the tolerance too loose, to resolve the
                value.
        """
        return self._escaping(uh, "transmittance", lit_side=False)

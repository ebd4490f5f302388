"""The front for radiative transfer in the plane."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._backend.parallel import collective, reduce_array
from .._backend.types import Floats, Mask
from .._layout.patches import Patches, create_patches
from .._problem.settings import shared_arguments
from .._problem.tracking import require_ghosts
from . import _collisions, _tags
from ._base import TransportProblem, inflow_values, scalar_space
from ._facets import Surface, find_surface
from ._kernels import Kernel, PhaseFunction, isotropic
from ._ordinates import PlaneOrdinates, level_symmetric_ordinates
from ._smoothing import Smoother, plane_smoother
from ._walls import Wall


@dataclass(frozen=True)
class Balance:
    """The particles that a plane problem gains and loses, per unit length in z.

    ``produced + entered`` equals ``absorbed`` plus the sum of ``leaked``, up to the solver's error.

    Attributes:
        produced: The particles that the source emits.
        entered: The particles that the inflow brings in.
        absorbed: The particles that the medium absorbs.
        leaked: For each facet tag, the particles that leave through its facets. At a wall, only
            particles that are not reflected count. Facets without a tag have the key ``None``.
    """

    produced: float
    entered: float
    absorbed: float
    leaked: dict[int | None, float]


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a DOLFINx mesh, not {type(mesh).__name__}.")
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        raise ValueError(
            "A plane problem needs triangles or quadrilaterals in 2D, not "
            f"{mesh.topology.cell_name()} cells in {mesh.geometry.dim}D. Read a Gmsh mesh with "
            "gdim=2, and use SlabProblem on an interval."
        )
    require_ghosts(mesh, "A plane problem")


def _default_patches(mesh: Mesh, checked: bool) -> Patches:
    """Create the default patches. ``checked`` says whether a tolerance must be met. Collective.

    The patches are small, because a cell has many unknowns, so that a local factorisation grows
    fast with the patch.

    Even in thick cells, a buffer of two cells leaves errors near the default tolerance, and more
    random samples hardly reduce them. So a fixed number of samples gets a buffer of three. With a
    tolerance, the rounds do reduce these errors. Wider patches with a buffer of two then take less
    time and memory.
    """
    squares = mesh.topology.index_map(2).size_global
    side = (squares / 2 if mesh.topology.cell_name() == "triangle" else squares) ** 0.5
    across = max(1, round(side / 8))
    if not checked:
        return create_patches(mesh, across**2, buffer=3)
    return create_patches(mesh, max(min(across, 5), round(side / 13)) ** 2, buffer=2)


class PlaneProblem(TransportProblem):
    """The steady radiative transfer equation in 2D, solved by random sampling on patches.

    The equation is ``omega . grad u + absorption u = (scattering / knudsen) S u +
    source``. The direction ``omega`` covers the unit sphere, and nothing varies in z. ``S u`` is
    what the kernel scatters into a direction, minus what it scatters out. ``u`` and ``source`` are
    per steradian. The solution is a blocked DG function with one component for each ordinate.
    Construction is collective.

    Args:
        mesh: A 2D mesh of triangles or quadrilaterals. In parallel it needs
            ``GhostMode.shared_facet``.
        ordinates: The discrete directions. The default is ``level_symmetric_ordinates(8)``.
        kernel: The scattering kernel: ``isotropic()``, which is the default,
            ``henyey_greenstein(g)`` or ``legendre_kernel(moments)``. It may also be a dict with a
            kernel for each cell tag.
        scattering: The scattering cross section. This and the next three arguments may each be a
            number, a Constant, a Function or a UFL expression.
        absorption: The absorption cross section.
        source: The emission, which is the same in every direction.
        knudsen: The Knudsen number.
        inflow: The intensity that enters wherever there is no wall: a number, a Constant, or a
            function of the arrays ``x`` and ``omega``, each of shape (3, n). It may also be a dict
            from facet tags to such values. A wall whose tag is in the dict emits that intensity.
        walls: A dict from facet tags to ``mirror()`` or ``lambertian(albedo)``. Light leaves freely
            through all other boundary facets.
        facet_tags: The tags that ``inflow``, ``walls`` and :meth:`balance` refer to.
        cell_tags: The tags that the keys of ``kernel`` refer to.
        degree: The degree of the DG space: 0, 1 or 2. Degree 0 gives a wrong diffusion limit on
            optically thick cells.

    The other arguments are those of :class:`~dolfinx_randms.MultiscaleProblem`.

    Attributes:
        inflow: The intensity that enters. Assign to it to change the inflow of the next solve.
    """

    _full_at_inlets = False

    def __init__(
        self,
        mesh: Mesh,
        *,
        ordinates: PlaneOrdinates | None = None,
        kernel: Kernel | Mapping[int, Kernel] | None = None,
        scattering: Any = 1.0,
        absorption: Any = 0.0,
        source: Any = None,
        knudsen: Any = 1.0,
        inflow: Any = None,
        walls: Mapping[int, Wall] | None = None,
        facet_tags: MeshTags | None = None,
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
        options = shared_arguments(given)
        _check_mesh(mesh)
        self._ordinates = level_symmetric_ordinates(8) if ordinates is None else ordinates
        kernels, kernel_ids = _tags.kernels_by_cell(
            mesh, isotropic() if kernel is None else kernel, cell_tags
        )
        with collective(mesh.comm):
            if not isinstance(self._ordinates, PlaneOrdinates):
                raise TypeError(
                    "ordinates must come from level_symmetric_ordinates(order) or "
                    f"product_ordinates(polar, azimuthal), not be {ordinates!r}."
                )
            if not all(isinstance(each, PhaseFunction) for each in kernels):
                raise TypeError(
                    "In the plane a kernel must be isotropic(), henyey_greenstein(g) or "
                    f"legendre_kernel(moments), not {kernel!r}."
                )
        velocities, weights = self._ordinates.directions[:2], self._ordinates.weights
        Q = scalar_space(mesh, degree, len(weights))
        self._tags = _tags.FacetTags(mesh, facet_tags, find_surface(Q).facets)
        rates = [_collisions.spectral(each, velocities, weights) for each in kernels]
        super().__init__(Q, velocities, weights, rates, kernel_ids, given)
        if patches is None and basis is None:
            options["patches"] = _default_patches(mesh, samples is None and sampler != "full")
        self._start(self._space, None, options)

    @property
    def ordinates(self) -> PlaneOrdinates:
        """The problem's discrete directions and their weights."""
        return self._ordinates

    def _require_parts(self, what: str, names: Mapping[Any, Any]) -> None:
        self._tags.require(what, names)

    def _find_parts(self, surface: Surface) -> dict[Any, Mask]:
        return self._tags.parts(surface.facets)

    def _smoother(self) -> Smoother:
        return partial(plane_smoother, directions=self.ordinates.directions)

    def _row_scale(self) -> Floats:
        lengths = np.linalg.norm(self._boundary.surface.areas, axis=1)
        nodes = len(self._boundary.surface.sides) * (self._Q.ufl_element().degree + 1)
        length, nodes = reduce_array(self._Q.mesh.comm, np.array([lengths.sum(), nodes]))
        return np.asarray(self._weights * np.linalg.norm(self._velocities, axis=0) * length / nodes)

    def _outside(self, tags: Mapping[int, Any]) -> Mask:
        """A mask of the boundary's points that have none of the given tags."""
        result = np.ones(len(self._boundary.inward), dtype=bool)
        for tag in tags:
            result &= ~self._parts[tag]
        return result

    def _inflow_flux(self) -> Floats:
        """The flux that the inflow brings in, with shape (points, ordinates). Not collective."""
        inward, inflow = self._boundary.inward, self.inflow
        if isinstance(inflow, Mapping):
            self._require_parts("inflow", inflow)
            lit = [(self._parts[tag], data) for tag, data in inflow.items()]
        else:
            lit = [(self._outside(self._walls), inflow)]
        flux = np.zeros_like(inward)
        for part, data in lit:
            pairs = np.nonzero((inward > 0) & part[:, None])
            if data is not None and len(pairs[0]):
                x = self._boundary.surface.points.T[:, pairs[0]]
                above = self.ordinates.directions[:, pairs[1]]
                # An ordinate stands for two directions, and carries their mean.
                values = (inflow_values(data, x, above * [[1], [1], [z]]) for z in (1, -1))
                flux[pairs] = inward[pairs] * sum(values) / 2
        return flux

    def _assemble_vector(self) -> np.ndarray:
        with collective(self._Q.mesh.comm):
            flux = self._inflow_flux()
        return self._load(flux).ravel()

    def balance(self, uh: fem.Function) -> Balance:
        """Count the particles that are produced, enter, are absorbed and leak out. Collective.

        The source and the inflow are those of the latest solve.
        """
        intensity, boundary = self._intensity(uh), self._boundary
        lost = boundary.leaving(intensity).sum(axis=1) * (1 - boundary.albedo)
        parts: dict[int | None, Mask] = {**self._parts, None: self._outside(self._parts)}
        absorption, comm = self._operator.absorption, self._Q.mesh.comm
        totals = [
            self._emitted.sum() * self._weights.sum(),
            self._entering.sum(),
            (absorption @ (intensity[: absorption.shape[1]] @ self._weights)).sum(),
            parts[None].sum(),
            *(lost[part].sum() for part in parts.values()),
        ]
        produced, entered, absorbed, untagged, *leaks = reduce_array(
            comm, np.array(totals)
        ).tolist()
        leaked = dict(zip(parts, leaks, strict=True))
        if not untagged:
            del leaked[None]
        return Balance(produced, entered, absorbed, leaked)

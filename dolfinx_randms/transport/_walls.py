"""Reflecting walls, and the fluxes of each ordinate through the boundary."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .._backend.types import Floats, Indices, Mask
from ._facets import Surface


@dataclass(frozen=True)
class Wall:
    """A reflecting boundary.

    Attributes:
        albedo: The fraction of the arriving flux that the wall reflects.
        specular: Whether the wall is a mirror. Otherwise it reflects with the same intensity in all
            directions.
    """

    albedo: float
    specular: bool


def _albedo(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"A wall's albedo must be a real number, not {value!r}.")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"A wall's albedo must lie in [0, 1], not {value}.")
    return float(value)


def mirror(albedo: float = 1.0) -> Wall:
    """Return a wall that reflects the fraction ``albedo`` of the light, as a mirror does.

    With ``albedo=1`` the wall is a plane of symmetry.
    """
    return Wall(_albedo(albedo), specular=True)


def lambertian(albedo: float) -> Wall:
    """Return a matt wall, which reflects the fraction ``albedo`` of the light diffusely.

    The reflected light has the same intensity in all directions.
    """
    return Wall(_albedo(albedo), specular=False)


def check_walls(walls: Any) -> dict[Any, Wall]:
    """Check that the user's ``walls`` is a dict of walls or ``None``, and return a new dict."""
    walls = {} if walls is None else walls
    if not isinstance(walls, Mapping) or not all(isinstance(w, Wall) for w in walls.values()):
        raise TypeError(
            f"walls must be a dict whose values are mirror() or lambertian(albedo), not {walls!r}."
        )
    return dict(walls)


def _images(name: Hashable, areas: Floats, velocities: Floats, weights: Floats) -> Indices:
    """The index of each ordinate's mirror image at each point, with shape (points, ordinates)."""
    normals = (areas / np.linalg.norm(areas, axis=1, keepdims=True))[:, None]
    reflected = velocities.T - 2 * (normals * velocities.T).sum(axis=2, keepdims=True) * normals
    gaps, images = KDTree(velocities.T).query(reflected)
    missing = (gaps > 1e-6) | ~np.isclose(weights[images], weights, rtol=1e-6, atol=0)
    if missing.any():
        point, ordinate = np.argwhere(missing)[0]
        normal, before, after = (
            (vector.round(4) + 0.0).tolist()
            for vector in (normals[point, 0], velocities[:, ordinate], reflected[point, ordinate])
        )
        advice = "Use ordinates that are symmetric about zero."
        if len(velocities) == 2:
            advice = (
                "Level-symmetric sets allow straight mirrors at multiples of 45 degrees, and "
                "product_ordinates(polar, azimuthal) at multiples of 180 / azimuthal."
            )
        raise ValueError(
            f"The mirror {name!r}, where its normal is {normal}, reflects the direction {before} "
            f"into {after}, which is not an ordinate of the same weight. {advice} A lambertian "
            "wall has no such limit."
        )
    return np.asarray(images)


class BoundaryFluxes:
    """The fluxes through this rank's part of the boundary. No method is collective.

    A flux is an array of shape (points, ordinates). It includes the quadrature weights of both the
    points and the ordinates.

    Attributes:
        surface: The quadrature points on the boundary.
        inward: The flux that enters if the intensity is one. It is zero for ordinates that leave.
        outward: The flux that leaves if the intensity is one. It is zero for ordinates that enter.
        albedo: The fraction that is reflected at each point. It is zero where there is no wall.
    """

    def __init__(
        self,
        surface: Surface,
        velocities: Floats,
        weights: Floats,
        walls: Mapping[Any, Wall],
        parts: Mapping[Any, Mask],
    ) -> None:
        """Build the map from the flux that leaves to the flux that the walls reflect.

        ``velocities`` has the shape (axes, ordinates). ``parts`` has a mask of the boundary's
        points for each key of ``walls``.
        """
        self.surface = surface
        speeds = surface.areas @ velocities
        speeds[np.abs(speeds) < 1e-12 * np.linalg.norm(surface.areas, axis=1, keepdims=True)] = 0
        self.inward, self.outward = (np.maximum(sign * speeds, 0) * weights for sign in (-1, 1))
        self.albedo = np.zeros(len(speeds))
        count, shape = len(weights), (speeds.size, speeds.size)
        self._reflection = sp.csr_matrix(shape)  # maps the leaving flux to the reflected flux
        for name, wall in walls.items():
            self.albedo[parts[name]] = wall.albedo
            if wall.specular:
                images = _images(name, surface.areas[parts[name]], velocities, weights)
                point, source = np.nonzero(self.outward[parts[name]])
                into, shares = images[point, source], np.ones(len(point))
            else:
                enters, leaves = self.inward[parts[name]], self.outward[parts[name]]
                point, into, source = np.nonzero((enters > 0)[:, :, None] & (leaves > 0)[:, None])
                shares = enters[point, into] / enters.sum(axis=1)[point]
            first = np.flatnonzero(parts[name])[point] * count
            entries = (wall.albedo * shares, (first + into, first + source))
            self._reflection += sp.csr_matrix(entries, shape)

    def leaving(self, intensity: Floats) -> Floats:
        """The flux that reaches the boundary, for an intensity of (local nodes, ordinates)."""
        trace = self.surface.trace
        return np.asarray(self.outward * (trace @ intensity[: trace.shape[1]]))

    def reflected(self, leaving: Floats) -> Floats:
        """The flux that the walls reflect, given the flux that reaches the boundary."""
        return np.asarray(self._reflection @ leaving.ravel()).reshape(leaving.shape)

    def load(self, entering: Floats) -> Floats:
        """The right-hand side of a flux that enters, (owned nodes, ordinates)."""
        return np.asarray(self.surface.trace.T @ entering)

    def lift(self, intensities: Floats) -> Floats:
        """Turn inflow intensities into right-hand sides, in place.

        Each row of ``intensities`` has values on the owned dofs. They enter wherever there is no
        wall.
        """
        inward, trace = self.inward * (self.albedo == 0)[:, None], self.surface.trace
        for u in intensities:
            u[:] = np.ravel(self.load(inward * (trace @ u.reshape(-1, inward.shape[1]))))
        return intensities

    def matrix(self) -> sp.csr_matrix:
        """The matrix from the intensity to the load of its reflected light, on the owned dofs."""
        trace = sp.kron(self.surface.trace, sp.identity(self.inward.shape[1]), "csr")
        return sp.csr_matrix(trace.T @ (self._reflection @ sp.diags(self.outward.ravel()) @ trace))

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
        albedo: The share of the arriving flux that it returns.
        specular: Whether it is a mirror. Otherwise it returns the same intensity in all directions.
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
    """A wall that reflects the share ``albedo`` specularly. At one it is a plane of symmetry."""
    return Wall(_albedo(albedo), specular=True)


def lambertian(albedo: float) -> Wall:
    """A matt wall, which returns the share ``albedo`` with one intensity in all directions."""
    return Wall(_albedo(albedo), specular=False)


def check_walls(walls: Any) -> dict[Any, Wall]:
    """Return a copy of the user's walls, if that is what they are."""
    walls = {} if walls is None else walls
    if not isinstance(walls, Mapping) or not all(isinstance(w, Wall) for w in walls.values()):
        raise TypeError(
            f"walls must be a dict whose values are mirror() or lambertian(albedo), not {walls!r}."
        )
    return dict(walls)


def _images(name: Hashable, areas: Floats, velocities: Floats, weights: Floats) -> Indices:
    """The ordinate that a mirror turns each one into, (points, ordinates)."""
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
    """What crosses this rank's part of the boundary. Never collective.

    A flux is an array of (points, ordinates), with the weights of both quadratures in it.

    Attributes:
        surface: The points.
        inward: The flux that enters at unit intensity. It is zero for ordinates that leave.
        outward: The flux that leaves at unit intensity.
        albedo: The share that each point returns.
    """

    def __init__(
        self,
        surface: Surface,
        velocities: Floats,
        weights: Floats,
        walls: Mapping[Any, Wall],
        parts: Mapping[Any, Mask],
    ) -> None:
        """``parts`` has the points of each wall, and ``velocities`` is (axes, ordinates)."""
        self.surface = surface
        speeds = surface.areas @ velocities
        speeds[np.abs(speeds) < 1e-12 * np.linalg.norm(surface.areas, axis=1, keepdims=True)] = 0
        self.inward, self.outward = (np.maximum(sign * speeds, 0) * weights for sign in (-1, 1))
        self.albedo = np.zeros(len(speeds))
        count, shape = len(weights), (speeds.size, speeds.size)
        self._reflection = sp.csr_matrix(shape)  # from the flux that leaves to that which returns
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
        """The flux that the walls return of it."""
        return np.asarray(self._reflection @ leaving.ravel()).reshape(leaving.shape)

    def load(self, entering: Floats) -> Floats:
        """The right-hand side of a flux that enters, (owned nodes, ordinates)."""
        return np.asarray(self.surface.trace.T @ entering)

    def lift(self, intensities: Floats) -> Floats:
        """Overwrite owned intensities, which enter wherever there is no wall, with their loads."""
        inward, trace = self.inward * (self.albedo == 0)[:, None], self.surface.trace
        for u in intensities:
            u[:] = np.ravel(self.load(inward * (trace @ u.reshape(-1, inward.shape[1]))))
        return intensities

    def matrix(self) -> sp.csr_matrix:
        """The load that the walls return, as a map of the owned dofs."""
        trace = sp.kron(self.surface.trace, sp.identity(self.inward.shape[1]), "csr")
        return sp.csr_matrix(trace.T @ (self._reflection @ sp.diags(self.outward.ravel()) @ trace))

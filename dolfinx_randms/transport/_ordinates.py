"""Quadratures over directions: the cosine in a slab, and the unit sphere for the plane."""

from dataclasses import dataclass

import numpy as np

from .._backend import validate
from .._backend.types import Floats

# The standard LQn sets: the smallest cosine, and a weight for each family of directions whose
# levels on the three axes are permutations of each other, in the order of the sorted levels.
_LEVEL_SYMMETRIC = {
    2: (3**-0.5, [1.0]),
    4: (0.3500212, [1.0]),
    6: (0.2666355, [0.1761263, 0.1572071]),
    8: (0.2182179, [0.1209877, 0.0907407, 0.0925926]),
    10: (0.1893213, [0.0893031, 0.0725292, 0.0450438, 0.0539281]),
    12: (0.1672126, [0.0707626, 0.0558811, 0.0373377, 0.0502819, 0.0258513]),
    14: (0.1519859, [0.0579970, 0.0489008, 0.0221497, 0.0407009, 0.0393867, 0.0245518, 0.0121325]),
    16: (
        0.1389568,
        [0.0489872, 0.0413296, 0.0212326, 0.0256207, 0.0360486, 0.0144589, 0.0344958, 0.0085179],
    ),
}


def _freeze(rule: object, *names: str) -> None:
    for name in names:
        label = f"The array of the ordinates' {name}"
        values = validate.unmasked(label, getattr(rule, name)).astype(float)
        validate.finite(label, values).flags.writeable = False
        object.__setattr__(rule, name, values)


@dataclass(frozen=True, eq=False)
class Ordinates:
    """The directions of a slab problem, as a quadrature rule for the cosine on [-1, 1].

    Attributes:
        cosines: The cosine of each direction to the x axis. Both signs must occur, and no cosine
            may be zero.
        weights: The quadrature weights, which are positive and sum to two.
    """

    cosines: Floats
    weights: Floats

    def __post_init__(self) -> None:
        _freeze(self, "cosines", "weights")
        v, w = self.cosines, self.weights
        if v.ndim != 1 or v.shape != w.shape:
            raise ValueError(
                f"cosines and weights must be lists of one length, not {v.shape} and {w.shape}."
            )
        if (np.abs(v) < 1e-14).any():
            raise ValueError(
                "An ordinate is zero, and never crosses the slab. Use an even number of them."
            )
        if (np.abs(v) > 1).any() or not ((v > 0).any() and (v < 0).any()):
            raise ValueError("The cosines must lie in [-1, 1] and include both signs.")
        if (w <= 0).any() or abs(w.sum() - 2) > 1e-5:
            raise ValueError(
                f"The weights must be positive and sum to 2. Their sum is {w.sum():g}."
            )

    def __len__(self) -> int:
        return len(self.cosines)


@dataclass(frozen=True, eq=False)
class PlaneOrdinates:
    """The directions of a plane problem, as a quadrature rule on the upper half of the unit sphere.

    The intensity is even in z, so each direction also stands for its mirror image below the plane.

    Attributes:
        directions: Unit vectors with ``z >= 0``, with shape (3, ordinates).
        weights: The quadrature weights, which are positive and sum to ``4 pi``.
    """

    directions: Floats
    weights: Floats

    def __post_init__(self) -> None:
        _freeze(self, "directions", "weights")
        omega, w = self.directions, self.weights
        if w.ndim != 1 or omega.shape != (3, len(w)):
            raise ValueError(
                f"directions and weights must have the shapes (3, n) and (n,), not {omega.shape} "
                f"and {w.shape}."
            )
        if (w <= 0).any() or abs(w.sum() / (4 * np.pi) - 1) > 1e-5:
            raise ValueError(
                f"The weights must be positive and sum to 4 pi. Their sum is {w.sum():g}."
            )
        wrong = (np.abs(np.linalg.norm(omega, axis=0) - 1) > 1e-5) | (omega[2] < 0)
        wrong |= np.linalg.norm(omega[:2], axis=0) < 1e-10
        if wrong.any():
            raise ValueError(
                "Each direction must be a unit vector with z >= 0 that is not the z axis, unlike "
                f"{omega[:, wrong.argmax()].tolist()}."
            )
        drift = omega[:2] @ w / w.sum()
        if np.abs(drift).max() > 1e-5:
            raise ValueError(
                f"The directions' mean in the plane is {drift.tolist()}, so even light would carry "
                "a current. Give each direction its opposite."
            )

    def __len__(self) -> int:
        return len(self.weights)


def midpoint_ordinates(count: int) -> Ordinates:
    """Return a slab's ordinates at the midpoints of ``count`` equal parts of [-1, 1].

    The paper uses this rule. ``count`` must be even.
    """
    count = validate.integer("The number of ordinates", count, 1)
    return Ordinates((2 * np.arange(count) + 1 - count) / count, np.full(count, 2 / count))


def gauss_ordinates(count: int) -> Ordinates:
    """Return a slab's ordinates with ``count / 2`` Gauss-Legendre points on each half of [-1, 1].

    This is the double-Gauss rule. ``count`` must be even.
    """
    if validate.integer("The number of ordinates", count, 2) % 2:
        raise ValueError(
            f"The number of ordinates must be even, not {count}, so that none is zero."
        )
    x, w = np.polynomial.legendre.leggauss(count // 2)
    return Ordinates(np.concatenate([x - 1, x + 1]) / 2, np.concatenate([w, w]) / 2)


def level_symmetric_ordinates(order: int) -> PlaneOrdinates:
    """Return the level-symmetric ordinates of an even order up to 16, for a plane problem.

    The set has ``order (order + 2) / 2`` directions. Reflection in the x axis, in the y axis or in
    a diagonal between them maps the set to itself.
    """
    if validate.integer("The order", order, 2) not in _LEVEL_SYMMETRIC:
        raise ValueError(
            f"A level-symmetric set has an even order from 2 to 16, not {order}. For more "
            "directions use product_ordinates(polar, azimuthal)."
        )
    (first, weights), count = _LEVEL_SYMMETRIC[order], order // 2
    cosines = np.sqrt(np.linspace(first**2, 1 - 2 * first**2, count))
    levels = np.array([(i, j, count - 1 - i - j) for i in range(count) for j in range(count - i)])
    family = np.unique(np.sort(levels), axis=0, return_inverse=True)[1].ravel()
    signs = np.array([(1, 1, 1), (-1, 1, 1), (-1, -1, 1), (1, -1, 1)])
    shares = np.tile(np.take(weights, family), 4)
    return PlaneOrdinates(
        (signs[:, None] * cosines[levels]).reshape(-1, 3).T, 4 * np.pi * shares / shares.sum()
    )


def product_ordinates(polar: int, azimuthal: int) -> PlaneOrdinates:
    """Return ``polar * azimuthal`` ordinates for a plane problem, from a product rule.

    The cosines to the z axis are Gauss-Legendre points, and the angles in the plane are evenly
    spaced.

    Args:
        polar: The number of cosines above the plane.
        azimuthal: The number of angles in a full turn, which must be even and at least 4. The
            angles start half a step from the x axis. A mirror may be tilted by any multiple of
            ``180 / azimuthal`` degrees.
    """
    polar = validate.integer("polar", polar, 1)
    if validate.integer("azimuthal", azimuthal, 4) % 2:
        raise ValueError(
            f"azimuthal must be even, not {azimuthal}, so that each direction has its opposite."
        )
    z, weights = (values[polar:] for values in np.polynomial.legendre.leggauss(2 * polar))
    angle, z = np.meshgrid(2 * np.pi * (np.arange(azimuthal) + 0.5) / azimuthal, z)
    radius = np.sqrt(1 - z**2)
    return PlaneOrdinates(
        np.reshape([radius * np.cos(angle), radius * np.sin(angle), z], (3, -1)),
        np.repeat(4 * np.pi * weights / azimuthal, azimuthal),
    )

"""The light that enters a slab in one solve: the inflow, the beam and the beam's reflection."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend import validate
from .._backend.parallel import collective
from .._backend.types import Floats
from .._layout.partition import bounding_box
from ._base import inflow_values
from ._ordinates import Ordinates
from ._rays import Beam
from ._walls import Wall

SIDES = {"left": -1, "right": 1}


def require_sides(what: str, names: Mapping[Any, Any]) -> None:
    """Refuse keys other than ``"left"`` and ``"right"``."""
    for name in names:
        validate.choice(f"side in {what}:", name, list(SIDES))


def _snapshot(inflow: Any) -> Any:
    if isinstance(inflow, Mapping):
        require_sides("inflow", inflow)
        return {side: _snapshot(data) for side, data in inflow.items()}
    return inflow.value.copy() if isinstance(inflow, fem.Constant) else inflow


class Lighting:
    """A snapshot of a slab's boundary data. Construction is collective, and propagates the beams.

    Attributes:
        walls: The walls, by side.
        beams: The direct beam, if there is one, followed by its reflection if it meets a mirror.
        incoming: The flux that comes from outside, by side.
        is_positive: Whether the inflow is nowhere negative.
        intensity: For each ordinate, the entering intensity that does not depend on the solution.
            It is the inflow, plus the direct beam's reflection from a matt wall.
    """

    def __init__(
        self,
        mesh: Mesh,
        ordinates: Ordinates,
        inflow: Any,
        walls: Mapping[str, Wall],
        beams: Sequence[Beam],
    ) -> None:
        self.walls, self.beams, self._faces = walls, beams, bounding_box(mesh)
        v = ordinates.cosines
        with collective(mesh.comm):
            self._inflow = _snapshot(inflow)
            self.intensity = self.inflow(v)
        carried = {side: ordinates.weights * np.maximum(-s * v, 0) for side, s in SIDES.items()}
        self._openings = {side: weights.sum() for side, weights in carried.items()}
        self.incoming = {side: weights @ self.intensity for side, weights in carried.items()}
        if beams:
            self.incoming["left"] += 1
            beams[0].propagate(1.0)
            for image in beams[1:]:
                image.propagate(walls["right"].albedo * beams[0].transmitted)
        self.is_positive = bool((self.intensity >= 0).all())
        self.intensity += (v < 0) * self.diffused("right", self.direct("right"))

    def inflow(self, v: Floats) -> Floats:
        """Evaluate the inflow for some cosines, each at the face where that direction enters."""
        x, values = np.where(v > 0, *self._faces), np.zeros(len(v))
        enters = {side: sign * v < 0 for side, sign in SIDES.items()}
        if isinstance(self._inflow, Mapping):
            for side, data in self._inflow.items():
                if data is not None and enters[side].any():
                    values[enters[side]] = inflow_values(data, x[enters[side]], v[enters[side]])
        elif self._inflow is not None:
            values = inflow_values(self._inflow, x, v)
            for side in self.walls:
                values[enters[side]] = 0
        return values

    def direct(self, side: str) -> float:
        """The flux of the beams that reaches a face without a collision."""
        return sum(beam.transmitted for beam in self.beams if beam.cosine * SIDES[side] > 0)

    def diffused(self, side: str, flux: float) -> float:
        """The intensity that a matt wall reflects for an arriving flux. Other sides give zero."""
        wall = self.walls.get(side)
        return 0.0 if wall is None or wall.specular else wall.albedo * flux / self._openings[side]

    def mirrored(self, side: str) -> float:
        """The albedo of the mirror on a side, or zero if the side is not a mirror."""
        wall = self.walls.get(side)
        return wall.albedo if wall is not None and wall.specular else 0.0

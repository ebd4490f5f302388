"""The error of a solution from its interface defects and the duals, without a local solve."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from ..._backend.parallel import reduce_array
from ..._backend.types import Floats, Indices
from ..constants import NOISE_MARGIN
from ..cycle import Cycle
from ..offline.bases import LocalSpace
from ..offline.solutions import EPSILON, row_norms
from ..online.expansion import Layer
from .duals import Duals, effects_of, skins_of
from .probes import root_mean_squares

CAUSES = "bases", "values", "factors"
"""What the bases lack, the rounding of their stored values, and that of the local solves."""


def _sensitivity(duals: Floats, diagonal: Floats) -> Floats:
    """As :attr:`Dual.sensitivity`, from the duals at some dofs."""
    return root_mean_squares(row_norms(duals * diagonal)) ** 2 / max(len(diagonal), 1)


class Estimator:
    """Estimates the errors of each kind, along the last axis. All is collective.

    Attributes:
        duals: The duals.
        effects: What they see of each owned basis function, (probes, functions).
        floor: The errors that double precision may leave in a solution of unit norm.
    """

    def __init__(
        self,
        cycle: Cycle,
        duals: Duals,
        skins: Floats | None = None,
        effects: Floats | None = None,
    ) -> None:
        """Take the duals, with their skins and their effects if those are at hand."""
        self.duals, self._cycle, self._comm = duals, cycle, cycle.comm
        skins = skins_of(cycle, duals) if skins is None else skins
        weights = cycle.interface.weights(skins)
        self.effects = effects_of(cycle, weights) if effects is None else effects
        self._weights = np.ascontiguousarray(weights.T)
        # The squared errors for unit white noise in each patch's values, and in its equations.
        kinds, diagonal = len(cycle.settings.tolerances), cycle.window.diagonal
        self._gains = np.ones((2, len(duals), kinds))
        for place, space in enumerate(cycle.bases.ordered):
            patch, start = space.patch, cycle.links.own[space.patch.number].start
            # Dependent functions leave the values at shared dofs open, but for their average.
            inner = patch.dofs[patch.skin.positions[patch.skin.positions < patch.num_own]]
            squares = _sensitivity(skins[:, start : start + len(inner)], diagonal[inner])
            # That follows each change of the medium, but misses what is stiff inside the patch.
            if not (dual := duals[patch.number]).sensitivity:
                values = (
                    dual.at(space, np.arange(patch.num_own))
                    if dual.coefficients.size
                    else dual.values[:, : patch.num_own]
                )
                dual.sensitivity[:] = _sensitivity(values, diagonal[patch.dofs[: patch.num_own]])
            squares = np.maximum(squares, dual.sensitivity)
            self._gains[0, place, 1:] = dual.roughness
            self._gains[1, place] = squares * (1 + (space.mismatch / EPSILON) ** 2)
        sums = reduce_array(self._comm, self._gains.sum(axis=(0, 1)))
        self.floor: Floats = EPSILON * np.sqrt(sums / len(cycle.couplings.space.sizes))

    def duals_at(self, space: LocalSpace, positions: Indices) -> Floats:
        """The duals at some of a patch's dofs. Not collective."""
        return self.duals[space.patch.number].at(space, positions)

    def for_cycle(self, cycle: Cycle) -> "Estimator":
        """The same for bases that have grown, or have been solved for again."""
        if cycle.couplings.space is self._cycle.couplings.space:
            return self
        if cycle.interface is not self._cycle.interface:
            return Estimator(cycle, self.duals)
        result = copy(self)
        result._cycle, result.effects = cycle, effects_of(cycle, self._weights.T)
        return result

    def causes(
        self, defects: Floats, layers: Sequence[Layer], dropped: Floats | None = None
    ) -> Floats:
        """The errors from each of the :data:`CAUSES`, (causes, vectors, kinds).

        Args:
            defects: What the vectors' local solutions leave of the interface conditions.
            layers: Their terms, led by the basis functions.
            dropped: What the duals see of the loads that this rank's patches did not solve for. If
                it is given, the errors of the bases and those loads together follow as a fourth.
        """
        used = np.flatnonzero(defects.any(axis=0))  # boundary data leaves few
        rows = slice(None) if 2 * len(used) > defects.shape[1] else used
        left = defects[:, rows] @ self._weights[rows] - layers[0].coefficients @ self.effects.T
        sketches = np.array([left] if dropped is None else [left, left + dropped])
        noise = np.sum([layer.noise(self._gains) for layer in layers], axis=0)
        sums = reduce_array(self._comm, np.append(sketches, noise))
        lacking = root_mean_squares(sums[: sketches.size].reshape(sketches.shape))
        noise = NOISE_MARGIN * np.sqrt(sums[sketches.size :].real).reshape(noise.shape)
        return np.concatenate([lacking[:1], noise, lacking[1:]])

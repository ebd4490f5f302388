"""The error estimate, which needs a solution's defects and the duals, but no local solve."""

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
"""The three causes of error: functions that the bases lack, the rounding of the stored values, and
the rounding in the local factorisations and solves."""


def _sensitivity(duals: Floats, diagonal: Floats) -> Floats:
    """Compute :attr:`Dual.sensitivity` from the duals and the matrix's diagonal at some dofs."""
    return root_mean_squares(row_norms(duals * diagonal)) ** 2 / max(len(diagonal), 1)


class Estimator:
    """The estimator of a solution's errors. Methods are collective unless they say otherwise.

    Arrays of errors have one entry for each kind along their last axis.

    Attributes:
        duals: The duals of each own patch.
        effects: The product ``y . A z`` of each dual ``y`` with each averaged basis function ``z``,
            with shape (probes, owned functions).
        floor: The error of each kind that double precision may leave in a solution of unit norm.
    """

    def __init__(
        self,
        cycle: Cycle,
        duals: Duals,
        skins: Floats | None = None,
        effects: Floats | None = None,
    ) -> None:
        """Set up from the duals. Their ``skins`` and ``effects`` are computed unless given."""
        self.duals, self._cycle, self._comm = duals, cycle, cycle.comm
        skins = skins_of(cycle, duals) if skins is None else skins
        weights = cycle.interface.weights(skins)
        self.effects = effects_of(cycle, weights) if effects is None else effects
        self._weights = np.ascontiguousarray(weights.T)
        # ``_gains[0]`` holds the squared errors caused by unit white noise in each patch's values,
        # and ``_gains[1]`` the squared errors caused by such noise in its equations.
        kinds, diagonal = len(cycle.settings.tolerances), cycle.window.diagonal
        self._gains = np.ones((2, len(duals), kinds))
        for place, space in enumerate(cycle.bases.ordered):
            patch, start = space.patch, cycle.links.own[space.patch.number].start
            # Leave out the shared dofs. If the basis functions are linearly dependent, only the
            # average of the patches' values is determined there.
            inner = patch.dofs[patch.skin.positions[patch.skin.positions < patch.num_own]]
            squares = _sensitivity(skins[:, start : start + len(inner)], diagonal[inner])
            # The sensitivity on the skin follows every change of the medium, but misses stiff
            # regions inside the patch. So the sensitivity on the whole patch counts too.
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
        """Return the duals at some positions among a patch's dofs. Not collective."""
        return self.duals[space.patch.number].at(space, positions)

    def for_cycle(self, cycle: Cycle) -> "Estimator":
        """Return an estimator with the same duals, for bases that grew or were solved for again."""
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
        """Return the absolute error from each of the :data:`CAUSES`, as (causes, count, kinds).

        Args:
            defects: The defects of the local solutions, with shape (count, conditions).
            layers: The terms of the solutions, with the term of the basis functions first.
            dropped: The product of each dual with the loads that this rank's caches dropped. If it
                is given, the result has a fourth entry, for the error of the bases and of the
                dropped loads together.
        """
        # Boundary data leaves defects in only a few conditions.
        used = np.flatnonzero(defects.any(axis=0))
        rows = slice(None) if 2 * len(used) > defects.shape[1] else used
        left = defects[:, rows] @ self._weights[rows] - layers[0].coefficients @ self.effects.T
        sketches = np.array([left] if dropped is None else [left, left + dropped])
        noise = np.sum([layer.noise(self._gains) for layer in layers], axis=0)
        sums = reduce_array(self._comm, np.append(sketches, noise))
        basis_errors = root_mean_squares(sums[: sketches.size].reshape(sketches.shape))
        noise = NOISE_MARGIN * np.sqrt(sums[sketches.size :].real).reshape(noise.shape)
        return np.concatenate([basis_errors[:1], noise, basis_errors[1:]])

"""The error of a solution from its interface defects and the duals, without a local solve."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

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
    """Estimates errors of values and of flux, as pairs along the last axis. All is collective.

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
        self.duals, self._comm = duals, cycle.comm
        skins = skins_of(cycle, duals) if skins is None else skins
        weights = cycle.interface.weights(skins)
        self.effects = effects_of(cycle, weights) if effects is None else effects
        self._weights = np.ascontiguousarray(weights.T)
        # The squared errors for unit white noise in each patch's values, and in its equations.
        self._gains, diagonal = np.zeros((2, len(duals), 2)), cycle.window.diagonal
        for place, space in enumerate(cycle.bases.ordered):
            patch, start = space.patch, cycle.links.own[space.patch.number].start
            # Dependent functions leave the values at shared dofs open, but for their average.
            inner = patch.dofs[patch.skin.positions[patch.skin.positions < patch.num_own]]
            squares = _sensitivity(skins[:, start : start + len(inner)], diagonal[inner])
            # That follows each change of the medium, but misses what is stiff inside the patch.
            if np.isnan((dual := duals[patch.number]).sensitivity[0]):
                values = (
                    dual.at(space, np.arange(patch.num_own))
                    if dual.coefficients.size
                    else dual.values[:, : patch.num_own]
                )
                dual.sensitivity[:] = _sensitivity(values, diagonal[patch.dofs[: patch.num_own]])
            squares = np.maximum(squares, dual.sensitivity)
            self._gains[0, place] = 1, duals[patch.number].roughness
            self._gains[1, place] = squares * (1 + (space.mismatch / EPSILON) ** 2)
        sums = reduce_array(self._comm, self._gains.sum(axis=(0, 1)))
        self.floor: Floats = EPSILON * np.sqrt(sums / len(cycle.couplings.space.sizes))

    def duals_at(self, space: LocalSpace, positions: Indices) -> Floats:
        """The duals at some of a patch's dofs. Not collective."""
        return self.duals[space.patch.number].at(space, positions)

    def errors(
        self, defects: Floats, layers: Sequence[Layer], dropped: Floats
    ) -> tuple[Floats, Floats]:
        """The errors of one vector: from each of the :data:`CAUSES`, and in all.

        Args:
            defects: What its local solutions leave of the interface conditions, (1, rows).
            layers: Its terms, led by the basis functions.
            dropped: What the duals see of the loads that this rank's patches did not solve for.
        """
        rows = np.flatnonzero(defects[0])
        given = sp.csr_matrix((defects[0, rows], rows, [0, len(rows)]), defects.shape)
        left = (given @ self._weights)[0] - self.effects @ layers[0].coefficients[0]
        noise = sum(layer.noise(len(self.duals)) for layer in layers)
        sums = np.concatenate([left, dropped, np.einsum("kp,kpe->ke", noise, self._gains).ravel()])
        left, dropped, noise = np.split(reduce_array(self._comm, sums), [len(left), -4])
        lacking, both = root_mean_squares(np.array([left, left + dropped]))
        noise = NOISE_MARGIN * np.sqrt(noise.real).reshape(2, 2)
        return np.array([lacking, *noise]), np.hypot.reduce([both, *noise])

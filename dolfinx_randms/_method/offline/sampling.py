"""Random boundary data, and the local basis that its extensions span.

The adaptive loop is the range finder of Halko, Martinsson and Tropp (SIAM Review 53, 2011), which
Buhr and Smetana apply to local solution spaces (SIAM J. Sci. Comput. 40, 2018).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._backend.types import Floats
from .local import LocalProblem
from .solutions import Stored, row_norms

# Below this fraction of the largest singular value, a direction is mostly rounding error.
_CUTOFF = 1e-10
# Such directions still help, and do no harm, once the misfit between patches is as small as they.
LOWEST_LEVEL = 1e-13
_SPARE = 4  # samples that must turn out not to be needed

Span = tuple[Stored, Floats]
"""Solutions on one patch, orthonormal on its interface, and how much of each a typical sample
holds. That importance falls from first to last, and is infinite for those always kept."""


@dataclass(frozen=True)
class Depth:
    """How far to sample for a tolerance.

    Attributes:
        level: The importance to reach.
        first: How many samples to draw before looking at their importance.
        most: How many to allow on a small patch. Beyond that, corrections are cheaper.
    """

    level: float
    first: int
    most: int

    def limit(self, num_dofs: int) -> int:
        """How many samples to allow on a patch with so many dofs."""
        return max(self.most, int(3 * num_dofs**0.5))


def _left_singular(matrix: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and the singular values of a wide matrix."""
    if not matrix.size:
        return np.empty((len(matrix), 0)), np.empty(0)
    triangle = np.linalg.qr(matrix.T, mode="r").T
    try:
        return scipy.linalg.svd(triangle, full_matrices=False, check_finite=False)[:2]
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")[:2]


class Sampler:
    """The stream of boundary data for one patch, and bases built from it. Never collective.

    The stream depends on the seed, a key and the positions of the dofs, and on nothing else.
    """

    def __init__(self, local: LocalProblem, kind: str, seed: int, key: int) -> None:
        self._local, self._seed = local, [seed, key]
        self._size = len(local.boundary)
        skin = local.patch.skin
        # A solution on the patch is known from its interface values, so these can stand for it.
        self._interface = skin.positions[skin.interface]
        strength = skin.strength[skin.interface]
        self._weights = np.sqrt(strength)
        self._unit = np.sqrt(strength.sum())  # the norm of the constant one
        self._modes: Floats = np.empty((0, self._size))
        self._smooth: Callable[[Floats], Floats] | None = None
        if kind == "smooth" and self._size:
            boundary = local.describe_boundary()
            modes = local.window.system.modes(boundary.points, boundary.components)
            self._modes = modes[modes.any(axis=1)]
            self._smooth = local.window.system.smoother(boundary)

    def data(self, start: int, stop: int) -> Floats:
        """Members of the stream: the near-null modes, then noise. Each has unit mean square."""
        skip = len(self._modes)
        rng = np.random.default_rng(self._seed)
        noise = rng.standard_normal((max(stop - skip, 0), self._size))[max(start - skip, 0) :]
        if self._smooth is not None and len(noise):
            noise = self._smooth(noise)
        data = np.concatenate([self._modes[start:stop], noise])
        return data / np.sqrt(np.mean(data**2, axis=1, keepdims=True))

    def _trace(self, samples: Floats) -> Floats:
        return np.take(samples, self._interface, axis=1) * self._weights

    def _combinations(
        self, trace: Floats, num_modes: int, fraction: float
    ) -> tuple[Floats, Floats]:
        """Orthonormalise traces by singular values, keeping the span of the leading modes in front.

        Returns:
            The weights of the samples in each function, and the functions' importance. As
            combinations of samples, they solve the equations as those do.
        """
        cutoff = max(fraction * row_norms(trace).max(), 1e-100 * self._unit)
        combinations, values = np.empty((0, len(trace))), []
        for rows in np.split(np.eye(len(trace)), [num_modes]):
            known = combinations @ trace
            for _ in range(2):
                rows = rows - rows @ (trace @ known.T) @ combinations
            left, singular = _left_singular(rows @ trace)
            keep = singular > cutoff
            combinations = np.vstack([combinations, (left[:, keep] / singular[keep]).T @ rows])
            values.append(singular[keep])
        importance = values[1] / (self._unit * np.sqrt(len(trace)))
        return combinations, np.concatenate([np.full(len(values[0]), np.inf), importance])

    @staticmethod
    def _span(samples: Floats, combinations: Floats, importance: Floats) -> Span:
        sizes = row_norms(combinations * row_norms(samples))
        return Stored.solved(combinations @ samples, sizes), importance

    def fixed(self, count: int | None) -> Span:
        """The span of ``count`` samples, or of every delta if ``count`` is ``None``."""
        if not self._size or not len(self._interface):
            return Stored.solved(np.empty((0, len(self._local.patch.dofs)))), np.empty(0)
        if count is None or count >= self._size:
            samples, num_modes = self._local.extend(np.eye(self._size)), self._size
        else:
            samples, num_modes = self._local.extend(self.data(0, count)), len(self._modes)
        return self._span(samples, *self._combinations(self._trace(samples), num_modes, _CUTOFF))

    def adaptive(self, depth: Depth, known: Floats | None = None) -> Span:
        """Draw until some samples add nothing above the depth's level, or until it allows no more.

        Functions that are ``known`` lead the basis.
        """
        if not self._size or not len(self._interface):
            return self.fixed(None)
        level, limit = depth.level, depth.limit(len(self._local.patch.dofs))
        blocks = [] if known is None else [known]
        drawn = 0 if known is None else len(known)
        num_modes = len(self._modes) if known is None else drawn
        wanted = drawn + min(depth.first, limit, self._size + _SPARE)
        while True:
            # The stream's first members are those that gave the known functions.
            blocks.append(self._local.extend(self.data(drawn, wanted)))
            trace, drawn = np.vstack([*map(self._trace, blocks)]), wanted
            combinations, importance = self._combinations(
                trace, num_modes, min(_CUTOFF, level / 10)
            )
            found = int(np.count_nonzero(importance > level))
            if found + _SPARE <= drawn or drawn >= limit:
                keep = slice(found + _SPARE // 2)
                samples = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
                return self._span(samples, combinations[keep], importance[keep])
            wanted = min(_extrapolate(importance, level, drawn), limit)


def _extrapolate(importance: Floats, level: float, drawn: int) -> int:
    """How many samples reach down to ``level``, if the importance goes on falling as it has."""
    logs = np.log(importance[np.isfinite(importance)] / level)
    if len(logs) < 8:
        return drawn + 8
    early, late = len(logs) // 3, len(logs) - _SPARE - 1  # the last few are always too low
    rate = max((logs[early] - logs[late]) / (late - early), 1e-3)
    return drawn + 8 * int(np.clip(np.ceil(logs[late] / rate / 8), 1, max(drawn // 8, 1)))

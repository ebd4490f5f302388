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

# Below this fraction of the largest singular value, a direction is mostly rounding error.
_CUTOFF = 1e-10
# Such directions still help, and do no harm, once the misfit between patches is as small as they.
LOWEST_LEVEL = 1e-13
_PROBES = 6


@dataclass(frozen=True)
class Basis:
    """Solutions on one patch, orthonormal on its interface, the most important first.

    Attributes:
        functions: Their values, (functions, the patch's dofs).
        importance: How much of each a typical sample holds. Infinite for those always kept.
        drawn: The number of samples behind them.
        resolved: The size of what fresh probes found outside their span. Zero if nothing can be.
    """

    functions: Floats
    importance: Floats
    drawn: int
    resolved: float

    @classmethod
    def given(cls, functions: Floats, resolved: float) -> "Basis":
        """A basis that is used whole, and whose samples are gone."""
        return cls(functions, np.full(len(functions), np.inf), 0, resolved)

    def above(self, level: float) -> Floats:
        """The functions that are more important than ``level``."""
        return self.functions[: np.count_nonzero(self.importance > level)]


class Sampler:
    """The stream of boundary data for one patch, and bases built from it. Never collective.

    The stream depends on the seed, the patch and the positions of the dofs, and on nothing else.
    """

    def __init__(self, local: LocalProblem, kind: str, seed: int) -> None:
        self._local, self._kind, self._seed = local, kind, seed
        self._size = len(local.boundary)
        skin = local.skin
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
        rng = np.random.default_rng([self._seed, self._local.patch])
        noise = rng.standard_normal((max(stop - skip, 0), self._size))[max(start - skip, 0) :]
        if self._smooth is not None and len(noise):
            noise = self._smooth(noise)
        data = np.concatenate([self._modes[start:stop], noise])
        return data / np.sqrt(np.mean(data**2, axis=1, keepdims=True))

    def _trace(self, functions: Floats) -> Floats:
        return functions[:, self._interface] * self._weights

    def _compress(
        self,
        samples: Floats,
        num_modes: int,
        drawn: int,
        resolved: float,
        fraction: float = _CUTOFF,
    ) -> Basis:
        """Orthonormalise by singular values, keeping the span of the leading modes in front.

        Each function is a combination of the samples, and so solves the equations as they do.
        """
        trace = self._trace(samples)
        cutoff = max(fraction * np.linalg.norm(trace, axis=1).max(), 1e-100 * self._unit)
        combinations = np.empty((0, len(samples)))
        values = []
        for rows in np.split(np.eye(len(samples)), [num_modes]):
            for _ in range(2):
                rows = rows - (rows @ trace) @ (combinations @ trace).T @ combinations
            left, singular = np.empty((0, 0)), np.empty(0)
            if len(rows):
                left, singular, _ = scipy.linalg.svd(
                    rows @ trace, full_matrices=False, lapack_driver="gesvd"
                )
            keep = singular > cutoff
            combinations = np.vstack([combinations, (left[:, keep] / singular[keep]).T @ rows])
            values.append(singular[keep])
        importance = values[1] / (self._unit * np.sqrt(drawn))
        importance = np.concatenate([np.full(len(values[0]), np.inf), importance])
        return Basis(combinations @ samples, importance, drawn, resolved)

    def fixed(self, count: int | None) -> Basis:
        """The span of ``count`` samples, or of every delta if ``count`` is ``None``."""
        if not self._size or not len(self._interface):
            return Basis.given(np.empty((0, len(self._local.dofs))), 0.0)
        if count is None or count >= self._size:
            samples = self._local.extend(np.eye(self._size))
            return self._compress(samples, self._size, self._size, 0.0)
        samples = self._local.extend(self.data(0, count))
        return self._compress(samples, min(count, len(self._modes)), count, np.inf)

    def adaptive(self, level: float, basis: Basis | None = None) -> Basis:
        """Add blocks of samples to ``basis`` until a fresh block holds nothing above ``level``."""
        if not self._size or not len(self._interface):
            return self.fixed(None)
        if basis is None or not basis.drawn:
            count = len(self._modes) + 2 * _PROBES
            samples = self._local.extend(self.data(0, count))
            num_modes, drawn = len(self._modes), count
        else:
            # Functions scaled by their singular values stand for the samples behind them.
            always = np.isinf(basis.importance)
            scale = np.where(always, 1, basis.importance * np.sqrt(basis.drawn)) * self._unit
            samples = basis.functions * scale[:, None]
            num_modes, drawn = int(always.sum()), basis.drawn
        while True:
            span = np.linalg.qr(self._trace(samples).T)[0]
            probes = self._local.extend(self.data(drawn, drawn + max(_PROBES, drawn // 4)))
            trace = self._trace(probes)
            missed = np.linalg.norm(trace - trace @ span @ span.T, axis=1).max() / self._unit
            samples, drawn = np.vstack([samples, probes]), drawn + len(probes)
            # The probes join the basis, which gains about this factor.
            resolved = float(missed) / 10
            if resolved <= level:
                fraction = min(_CUTOFF, level / 10)
                return self._compress(samples, num_modes, drawn, max(resolved, fraction), fraction)

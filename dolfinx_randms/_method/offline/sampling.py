"""Random boundary data for one patch, and the first basis, which spans the solutions for it."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._backend.types import Floats
from ..._layout.local import LocalProblem, Patch
from ..._layout.solver import LocalSolver
from .solutions import Solutions, row_norms

# Below this fraction of the largest singular value, a direction is mostly rounding error.
_CUTOFF = 1e-10


def left_singular(matrix: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and the singular values of a wide matrix."""
    if not matrix.size:
        return np.empty((len(matrix), 0)), np.empty(0)
    triangle = np.linalg.qr(matrix.T, mode="r").T
    try:
        return scipy.linalg.svd(triangle, full_matrices=False, check_finite=False)[:2]
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")[:2]


def orthonormal(patch: Patch, data: Floats, samples: Floats, leading: int) -> Solutions:
    """Return an orthonormal basis of a patch's samples, found from their singular values.

    A solution on the patch is determined by its values on the interface, so the inner product uses
    only these values. Each basis function is a linear combination of samples, and so solves the
    equations as the samples do.

    Args:
        patch: The patch.
        data: The boundary data of the samples, with shape (count, boundary dofs).
        samples: The solutions for that data, with shape (count, patch dofs).
        leading: The number of leading samples whose span the first basis functions must cover.
    """
    skin = patch.skin
    strength = skin.strength[skin.interface]
    trace = np.take(samples, skin.positions[skin.interface], axis=1) * np.sqrt(strength)
    cutoff = max(_CUTOFF * row_norms(trace).max(initial=0), 1e-100 * np.sqrt(strength.sum()))
    combinations = np.empty((0, len(trace)), samples.dtype)
    for rows in np.split(np.eye(len(trace)), [leading]):
        known = combinations @ trace
        for _ in range(2):
            rows = rows - rows @ (trace @ known.conj().T) @ combinations
        left, singular = left_singular(rows @ trace)
        keep = singular > cutoff
        combinations = np.vstack([combinations, (left[:, keep] / singular[keep]).conj().T @ rows])
    sizes = row_norms(combinations * row_norms(samples))
    return Solutions.solved(combinations @ data, combinations @ samples, skin.positions, sizes)


class Sampler:
    """A reproducible sequence of boundary data for one patch. Never collective.

    The random numbers depend only on the seed, the key and the positions of the dofs.
    """

    def __init__(self, local: LocalProblem, kind: str, seed: int, key: int) -> None:
        self._local, self._seed = local, [seed, key]
        self._size = len(local.boundary)
        self._modes: Floats = np.empty((0, self._size))
        self._smooth: Callable[[Floats], Floats] | None = None
        if kind == "smooth" and self._size:
            boundary = local.describe_boundary()
            modes = local.window.system.modes(boundary.points, boundary.components)
            self._modes = modes[modes.any(axis=1)]
            self._smooth = local.window.system.smoother(boundary)
        self.num_waves = local.num_waves if self._smooth else 0

    def data(self, start: int, stop: int) -> Floats:
        """Return the members ``start`` to ``stop`` of the sequence, as (count, boundary dofs).

        A smooth sequence has the near-null modes first, then any plane waves, and then smoothed
        noise. Any other sequence is white noise. Each member has a mean square of one.
        """
        skip = len(self._modes)
        rng = np.random.default_rng(self._seed)
        noise = rng.standard_normal((max(stop - skip, 0), self._size))[max(start - skip, 0) :]
        if self._smooth is not None and len(noise):
            noise = self._smooth(noise)
        if count := self.num_waves:
            rng, wavy = np.random.default_rng([*self._seed, 1]), slice(max(start - skip, 0), None)
            waves = self._local.plane_waves(count, rng)[wavy][: len(noise)]
            noise[: len(waves)] = waves
        data = np.concatenate([self._modes[start:stop], noise])
        return data / np.sqrt(np.mean(data**2, axis=1, keepdims=True))

    def sample(self, solver: LocalSolver, count: int | None) -> Solutions:
        """Return an orthonormal basis of the solutions for the first ``count`` members.

        If ``count`` is ``None``, or at least the number of boundary dofs, the data is a unit vector
        for each boundary dof instead.
        """
        if count is None or count >= self._size:
            data, leading = np.eye(self._size), self._size
        else:
            data, leading = self.data(0, count), len(self._modes)
        return orthonormal(self._local.patch, data, solver.extend(data), leading)

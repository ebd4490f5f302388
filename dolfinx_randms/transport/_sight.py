"""A slab's intensity at any cosine, by integrating the scattered light along the line of sight."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np

from .._backend import validate
from .._backend.parallel import collective, reduce_array
from .._backend.types import Floats, Indices
from . import _collisions
from ._kernels import Kernel, PhaseFunction
from ._lighting import Lighting
from ._ordinates import Ordinates
from ._rays import Ray


def leaving_cosines(cosines: object, sign: int) -> Floats:
    """Check the user's cosines, and give them the sign of the left (-1) or right (1) face."""
    v = np.array(validate.unmasked("cosines", cosines), dtype=float, ndmin=1)
    if v.ndim != 1 or not ((v != 0) & (np.abs(v) <= 1) & ((v > 0) | (sign < 0))).all():
        raise ValueError(
            f"cosines must list values in (0, 1], against the face's outward normal, not {cosines}."
        )
    return sign * np.abs(v)


class LineOfSight:
    """Computes one solution's outgoing intensity at any cosine. Every method is collective.

    Args:
        comm: The mesh's communicator.
        ray: The solver along one cosine, in the space of one ordinate.
        ordinates: The problem's ordinates.
        kernels: The problem's kernels.
        kernel_ids: For each owned node, the index of its kernel in ``kernels``.
        lighting: The boundary data.
        arriving: The total flux that reaches each side.
        collisions: The load vectors of each ordinate's intensity times the scattering cross
            section, with shape (owned nodes, ordinates).
        emitted: The load vector of the source.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        ray: Ray,
        ordinates: Ordinates,
        kernels: Sequence[Kernel],
        kernel_ids: Indices,
        lighting: Lighting,
        arriving: Mapping[str, float],
        collisions: Floats,
        emitted: Floats,
    ) -> None:
        self._comm, self._ray, self._ordinates, self._kernels = comm, ray, ordinates, kernels
        self._kernel_ids, self._lighting, self._arriving = kernel_ids, lighting, arriving
        self._collisions = np.column_stack([collisions, *(b.collisions for b in lighting.beams)])
        self._emitted = emitted

    def _rates(self, kernel: Kernel, v: float) -> Floats:
        """The rates into ``v`` from each ordinate and beam, followed by the rate out of ``v``."""
        ordinates = self._ordinates
        losses = _collisions.from_cosine(kernel, ordinates, v)
        sources = np.append(ordinates.cosines, [beam.cosine for beam in self._lighting.beams])
        rates = np.append(_collisions.evaluate(kernel, np.array([v]), sources), losses.sum())
        if isinstance(kernel, PhaseFunction):
            rates[: len(ordinates)] = losses  # the kernel is symmetric, and these allow for a peak
        else:
            rates[: len(ordinates)] *= ordinates.weights
        return rates

    def _cross(self, v: float) -> Floats:
        """The intensity that the medium emits along ``v``, and the fraction that it transmits."""
        with collective(self._comm):
            rates = np.array([self._rates(kernel, v) for kernel in self._kernels])
        load = self._emitted + (self._collisions * rates[self._kernel_ids, :-1]).sum(axis=1)
        entry, end = (self._ray.ends[sign * int(np.sign(v))] for sign in (-1, 1))
        solutions = self._ray.solve(v, rates[:, -1], np.array([load, abs(v) * entry]))
        return reduce_array(self._comm, solutions @ end)

    def intensity(self, v: float) -> float:
        """The intensity that reaches a face along a cosine."""
        # A mirror feeds this cosine from the opposite one, which another mirror may feed in turn.
        lighting, system, known = self._lighting, np.eye(2), np.zeros(2)
        for i, cosine in enumerate((v, -v)):
            start = "left" if cosine > 0 else "right"
            with collective(self._comm):
                entering = lighting.inflow(np.array([cosine]))[0]
            sent, through = self._cross(cosine)
            known[i] = sent + through * (entering + lighting.diffused(start, self._arriving[start]))
            system[i, 1 - i] = -through * lighting.mirrored(start)
            if not lighting.mirrored(start):
                break
        return float(np.linalg.solve(system, known)[0])

"""Improving the fields behind a gradient until the gradient itself stands still."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._backend.linalg import has_imaginary_part
from .._backend.parallel import anywhere, norms, ratio, reduce_number
from .._backend.types import Floats
from .._method.accuracy.control import stiffest_place
from .._method.accuracy.iteration import Iteration, Refinement
from .._method.constants import BLOCK, LIMIT
from .._method.model import Model
from .._survey.fields import Fields
from .._survey.readings import Side
from .queries import advice_for_waves, lost_digits
from .state import State
from .surveys import are_equal

_LOOSER = 10  # a gradient's tolerance, over that of a solution
_NEAR_ROUNDING = 1e-11  # a relative change of a field


class Settled(NamedTuple):
    """A gradient on the owned dofs, the norm of its estimated error, and its own norm."""

    values: Floats
    error: float
    size: float


def aim_of(model: Model) -> float:
    """The largest relative change of a gradient that passes."""
    return LIMIT * _LOOSER * (model.settings.tol or np.inf)


def noise(iteration: Iteration, x: Floats) -> Floats:
    """The largest of some samples of the error that rounding leaves in one field. Collective."""
    samples = iteration.error_bound(iteration.rounding(x))
    return samples[None, norms(iteration.cycle.comm, samples).argmax()]


def settle(
    comm: MPI.Comm,
    evaluate: Callable[[], Floats],
    refinements: Iterable[Iterator[Refinement]],
    aim: float,
    perturbed: Callable[[float], Floats | None],
    first: Floats | None = None,
) -> Settled:
    """Refine some fields in step, until the gradient changes by less than ``aim``. Collective.

    Args:
        comm: The communicator.
        evaluate: Gives the gradient for the fields as they stand.
        refinements: Those of each block of fields.
        aim: The relative change that passes.
        perturbed: Gives the gradient for fields with as much noise as rounding leaves in them,
            unless that cannot matter. It takes the smallest relative change that a field has had.
            Such noise may stand still from step to step, and so not show in the changes.
        first: The gradient before the first refinement, unless the fields start from zero.
    """
    values, error, size, factor, finest = first, np.inf, 0.0, 1.0, 1.0
    # A field that has stalled goes on with the others, since only its changes show its error.
    for steps in zip(*refinements, strict=True):
        finest = min(finest, *(step.moved.min() for step in steps))
        before, values, factor = values, evaluate(), max(factor, *(step.factor for step in steps))
        change, size = norms(comm, np.array([values - (0 if before is None else before), values]))
        error = np.inf if before is None or factor == np.inf else factor * change
        if np.inf in (aim, factor) or error <= aim * size or all(step.stalled for step in steps):
            break
    assert values is not None
    if aim < np.inf and error <= aim * size and (other := perturbed(finest)) is not None:
        error = max(error, norms(comm, (other - values)[None])[0])
    return Settled(values, error, size)


def complaints(model: Model, found: Settled, place: list[float] | None = None) -> tuple[str, ...]:
    """Why a gradient has missed its tolerance, if it has. Collective."""
    if not model.settings.tol or (error := ratio(found.error, found.size)) <= aim_of(model):
        return ()
    advice = (
        "A gradient that is tiny beside its fields, as at an optimum or far from the source in an "
        "absorbing medium, is lost to rounding in double precision."
        if error < np.inf
        else "The iteration did not converge. Give create_patches a wider buffer."
    )
    if place or error == np.inf:
        advice = advice_for_waves(model) or (lost_digits(place) if place else advice)
    return (
        f"The gradient cannot be held to {_LOOSER} * tol = {_LOOSER * model.settings.tol:g}: its "
        f"relative error is {f'about {error:.1e}' if error < np.inf else 'unknown'}. {advice}",
    )


class Pairs:
    """Fields ``x`` and ``y`` whose products ``y . B x`` add up to ``sum(weights * Y^T B X)``.

    There, ``B`` is any matrix, ``X`` holds the fields of the sources, and ``Y`` those of the
    sensors for the transposed matrix. Each ``x`` is for one source, or each ``y`` for one sensor.
    Mixing both sides would lose the far readings in the rounding of the near ones.

    Attributes:
        sources: The combination of the sources that each ``x`` is for, (pairs, sources).
        sensors: The same for each ``y``.
    """

    def __init__(self, state: State, weights: Floats, given: tuple[sp.csr_matrix, ...]) -> None:
        """Choose the pairs, and solve for none yet. Collective."""
        self._state, window = state, state.current().window
        self._sides = [Side.of(window, columns) for columns in given]
        sources, sensors = (weights.any(axis=axis) for axis in (0, 1))
        budget = reduce_number(window.comm, state.model.cycle.bases.solvers.budget, MPI.MIN)
        room = budget * window.comm.size / window.system.A.getSize()[0] / weights.itemsize
        fewer = min(sources.sum(), sensors.sum())
        # The fields of a symmetric problem serve both sides, if that saves work and they all fit.
        same = window.symmetric and are_equal(window.comm, *given)
        self._shared = bool(same and (sources | sensors).sum() < min(2 * fewer, room))
        if self._shared or sources.sum() == fewer:
            self._chosen = np.flatnonzero(sources | sensors if self._shared else sources)
            self.sources, self.sensors = np.eye(len(sources))[self._chosen], weights.T[self._chosen]
        else:
            self.sources, self.sensors = weights[sensors], np.eye(len(sensors))[sensors]
        self._group = len(self.sources) if self._shared else max(int(room / 2), BLOCK)
        self._blocks: list[tuple[slice, list[tuple[Fields, Floats]]]] = []

    def _fields(self, side: int, rows: Floats) -> tuple[Fields, Floats]:
        """The fields of some combinations of one side's loads, and the scale of each."""
        loads = self._sides[side]
        mixing = np.hstack([unit * loads.sizes * rows for unit in loads.units])
        scales = np.abs(mixing).max(axis=1, keepdims=True)
        mixing = ratio(mixing, scales)
        mixing = (
            mixing
            if anywhere(self._state.model.cycle.comm, has_imaginary_part(mixing))
            else mixing.real
        )
        return Fields(self._state.iteration(transpose=bool(side)), loads.columns, mixing), scales

    def __iter__(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some rows of ``sources`` and ``sensors``, with their fields as they stand."""
        project = self._state.system.project
        for part, sides in self._blocks:
            x, *y = (project(fields.x) * scales for fields, scales in sides)
            if self._shared:
                mixing = self.sensors[part][:, self._chosen]
                terms = (mixing[:, p] * scales.T @ f.x for p, ((f, scales),) in self._blocks)
                y = [project(sum(terms, np.zeros_like(x, mixing.dtype)))]
            yield part, x, y[0]

    def settle(self, evaluate: Callable[[], Floats]) -> tuple[Floats, tuple[str, ...]]:
        """The sum of a gradient over as many pairs at a time as fit, and its complaints."""
        model, aim = self._state.model, aim_of(self._state.model)
        if not len(self.sources):
            return evaluate(), ()
        for _ in range(2):
            groups = [
                self._settle(i, evaluate, aim) for i in range(0, len(self.sources), self._group)
            ]
            values, error, sizes = (np.sum(column, axis=0) for column in zip(*groups, strict=True))
            size = norms(model.cycle.comm, values[None])[0]
            if not (size < sizes and aim_of(model) * size < error <= aim * sizes):
                break
            aim *= size / sizes / 2  # the groups cancel each other, and so each must be better
        fields, place = self._blocks[0][1][0][0], None
        if model.settings.tol and (noise := fields.noise()) > aim_of(model):
            error, place = max(error, noise * size), stiffest_place(model.window, fields.x)
        return values, complaints(model, Settled(values, float(error), size), place)

    def _settle(self, first: int, evaluate: Callable[[], Floats], aim: float) -> Settled:
        self._blocks, stop = [], min(first + self._group, len(self.sources))
        sides = [self.sources] if self._shared else [self.sources, self.sensors]
        for part in (slice(i, min(i + BLOCK, stop)) for i in range(first, stop, BLOCK)):
            self._blocks.append((part, [self._fields(i, s[part]) for i, s in enumerate(sides)]))
        refinements = [fields.refinements for _, sides in self._blocks for fields, _ in sides]

        def perturbed(finest: float) -> Floats | None:
            if finest > _NEAR_ROUNDING:  # the changes are still far larger than any noise
                return None
            for _, pair in self._blocks:
                for fields, _ in pair:
                    fields.perturb()
            return evaluate()

        return settle(self._state.model.cycle.comm, evaluate, refinements, aim, perturbed)

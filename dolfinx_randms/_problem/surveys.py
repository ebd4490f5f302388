"""Computing a survey's readings with a model, and wording the warning for a missed tolerance."""

from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from numbers import Real
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .._backend import validate
from .._backend.parallel import anywhere, collective, require_same
from .._backend.types import Floats, Indices
from .._method.accuracy.control import stiffest_place
from .._method.constants import MAX_CONTRACTION, ROUND_VECTORS, SAFETY_FACTOR
from .._method.rounds import learn
from .._survey.fields import read_fields
from .._survey.readings import FLOOR, Readings, Side
from .._survey.responses import Survey
from .._survey.rounds import MIXTURES, SurveyGoal
from .queries import Answer, advice_for_rounding, advice_for_waves
from .state import State


def check_request(
    comm: MPI.Comm, pairs: Any, atol: Any, shape: tuple[int, int]
) -> tuple[Indices | None, float]:
    """Check ``pairs`` and ``atol`` for a table of ``shape`` (sensors, sources). Collective."""
    with collective(comm):
        if isinstance(atol, Real) and not 0 <= float(atol) < np.inf:
            raise ValueError(f"atol must be zero or positive, and finite, not {atol}.")
        atol = validate.between("atol", atol, -1, np.inf)
        if pairs is not None:
            if not isinstance(pairs, np.ndarray) and isinstance(pairs, Iterable):
                if isinstance(pairs, Set):
                    raise TypeError("pairs must be in an order, as in a list, and not a set.")
                pairs = list(pairs)
                if any(np.shape(pair) != (2,) for pair in pairs):
                    raise ValueError(
                        "pairs must have shape (n, 2): a sensor and a source in each row."
                    )
            pairs = validate.unmasked("pairs", pairs)
            pairs = np.zeros((0, 2), int) if pairs.shape in ((0,), (0, 2)) else pairs
            if pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,):
                raise ValueError(
                    "pairs must be integers of shape (n, 2), with a sensor and a source in each "
                    f"row, not {pairs.dtype} of shape {pairs.shape}."
                )
            if len(bad := np.flatnonzero(((pairs < 0) | (pairs >= shape)).any(axis=1))):
                raise ValueError(
                    f"pairs[{bad[0]}] is {pairs[bad[0]].tolist()}, but there are {shape[0]} "
                    f"sensors and {shape[1]} sources, each numbered from zero."
                )
            pairs = pairs.astype(np.int64)
    require_same(comm, "The pairs or atol", (pairs is None or pairs.tobytes(), atol))
    return pairs, float(atol)


def are_equal(comm: MPI.Comm, one: sp.csr_matrix, other: sp.csr_matrix) -> bool:
    """Whether two sets of loads are the same. Collective."""
    return not anywhere(comm, one.shape != other.shape or (one != other).nnz)


def transfer(
    state: State, given: tuple[sp.csr_matrix, ...], pairs: Indices | None = None, atol: float = 0
) -> tuple[Floats, Answer]:
    """Compute the readings for ``given``, the sparse sources and sensors. Collective."""
    shape = (given[1].shape[1], given[0].shape[1]) if pairs is None else (len(pairs),)
    model, tol = state.current(), state.model.settings.tol
    if not all(shape):
        return np.zeros(shape, PETSc.ScalarType), Answer(errors=np.zeros(shape) if tol else None)
    sides = [Side.of(model.window, columns) for columns in given]
    loads = sides[0].columns, sides[1].columns
    readings = Readings(sides[0], sides[1], tol or 1, pairs, atol)
    if tol:
        return complete(state, loads, readings, *grow_bases(state, loads, readings))
    chosen, state.surveyed = np.flatnonzero(readings.column_excesses()), True
    survey = Survey(model.cycle, *loads, are_equal(model.cycle.comm, *loads))
    readings.values[:, chosen] = survey.responses(model.cycle, chosen)
    return np.ascontiguousarray(readings.result()[0], PETSc.ScalarType), Answer()


def grow_bases(
    state: State, loads: tuple[sp.csr_matrix, sp.csr_matrix], readings: Readings
) -> tuple[Indices, list[float]]:
    """Run rounds until all but a few sources have readings within their bounds. Collective.

    Returns:
        The sources whose readings have not converged, and the worst estimated error in each round.
    """
    model, chosen, state.surveyed = state.model, np.flatnonzero(readings.column_excesses()), True
    if len(chosen) <= MIXTURES:
        return chosen, []
    survey = Survey(model.cycle, *loads, are_equal(model.cycle.comm, *loads))
    rate = model.rounds[-1].contraction if model.contracts and model.rounds else MAX_CONTRACTION
    goal = SurveyGoal(survey, readings, chosen, model.settings.seed, min(rate, MAX_CONTRACTION))
    cycle, rounds, _, met = learn(model.cycle, model.probes, goal, model.contracts)
    if len(rounds) > 1:
        model = replace(model.with_cycle(cycle), rounds=rounds)
        state.model = replace(model, contracts=met or model.contracts)
    return goal.unconverged, [each.estimated_error for each in rounds]


def complete(
    state: State,
    loads: Sequence[sp.csr_matrix],
    readings: Readings,
    chosen: Indices,
    steps: list[float],
) -> tuple[Floats, Answer]:
    """Solve on the whole mesh for the sources that the rounds have left unconverged. Collective.

    Args:
        state: The state of the problem.
        loads: The columns of all sources, and of all sensors.
        readings: The readings so far, which are updated in place.
        chosen: The numbers of the unconverged sources.
        steps: The worst estimated error in each round so far, for the history.

    Returns:
        The readings that the user asked for, and the statistics and warnings of the survey.
    """
    place, tol = _read_one_by_one(state, loads, readings, chosen), state.model.settings.tol or 0
    values, errors = readings.result()
    excesses = readings.wanted(readings.excesses())
    history = np.array(
        [*steps[: None if len(chosen) else -1], SAFETY_FACTOR * tol * excesses.max()]
    )
    warning_texts = _warning_texts(state, excesses > 1, errors, place)
    answer = Answer(0, len(history) - 1, tuple(history[:, None]), warning_texts, errors)
    return np.ascontiguousarray(values, PETSc.ScalarType), answer


def _read_one_by_one(
    state: State, loads: Sequence[sp.csr_matrix], readings: Readings, chosen: Indices
) -> list[float] | None:
    """Solve on the whole mesh for the ``chosen`` sources, and enter their readings.

    Returns:
        The point where rounding in the matrix does most harm, if that made a reading miss its
        bound.
    """
    if loads[0].shape[1] <= 2 * ROUND_VECTORS:
        # With so few sources, whole fields cost about as much as rounds. So drop the floor, and
        # compute even the smallest readings to the relative tolerance.
        readings.floor = 0
        chosen = np.union1d(chosen, np.flatnonzero(readings.column_excesses() > 1))
    place, tol = None, state.model.settings.tol or 0
    for block in np.array_split(chosen, -(-len(chosen) // ROUND_VECTORS)) if len(chosen) else ():
        fields = read_fields(state.iteration(), loads, readings, block)
        if not place and readings.column_excesses()[block].max() > 1 and fields.noise() > tol / 1e3:
            place = stiffest_place(state.model.window, fields.x)
    readings.floor = FLOOR
    return place


def _warning_texts(state: State, missed: Any, errors: Floats, place: Any) -> tuple[str, ...]:
    if not missed.any():
        return ()
    worst = errors[missed].max()
    advice = (
        "Readings that are tiny beside their fields are lost to rounding in double precision. "
        "If you need these readings, try a direct solver. Otherwise leave them out of pairs, or "
        f"pass atol={10 ** np.ceil(np.log10(4 * worst)):g} to accept such errors."
    )
    size = f"are up to about {worst:.1e}" if worst < np.inf else "are unknown"
    if worst == np.inf:
        advice = "The iteration did not converge. Give create_patches a wider buffer."
    if place or worst == np.inf:
        advice = advice_for_waves(state.model) or (advice_for_rounding(place) if place else advice)
    return (
        f"tol={state.model.settings.tol:g} cannot be met for {np.count_nonzero(missed)} of the "
        f"{missed.size} readings, whose errors {size}. "
        f"report.reading_errors tells which. {advice}",
    )

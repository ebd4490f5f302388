"""Answering a survey with a model, and telling the user if that fell short."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from .._backend.linalg import in_parts
from .._backend.parallel import anywhere, reduce_number
from .._backend.types import Floats
from .._layout.window import Window
from .._method.constants import BLOCK, LIMIT
from .._survey.fields import Fields
from .._survey.responses import Survey
from .._survey.rounds import learn
from .queries import Answer, advice_for_waves
from .state import State


@dataclass(frozen=True, eq=False)
class _Side:
    """Sources or sensors in the matrix's type, and far from the ends of the range of doubles.

    Attributes:
        columns: Those. For a real matrix, any imaginary parts follow as further columns.
        mixing: The user's columns are ``columns @ mixing``.
    """

    columns: sp.csr_matrix
    mixing: sp.csr_matrix

    @classmethod
    def of(cls, window: Window, given: sp.csr_matrix) -> "_Side":
        size = reduce_number(window.comm, np.abs(given.data).max(initial=0), MPI.MAX) or 1
        units, values = zip(*in_parts(window.comm, given.data / size, window.dtype), strict=True)
        parts = [sp.csr_matrix((data, given.indices, given.indptr), given.shape) for data in values]
        columns = sp.hstack(parts, format="csr")
        columns.sum_duplicates()
        columns.eliminate_zeros()
        return cls(
            columns, sp.vstack([size * u * sp.identity(given.shape[1]) for u in units], "csr")
        )


def _sides(state: State, *given: sp.csr_matrix) -> tuple[_Side, _Side, bool]:
    """Sources and sensors, and whether they are the same."""
    window = state.model.window
    sources, sensors = (_Side.of(window, columns) for columns in given)
    differ = (
        sources.columns.shape != sensors.columns.shape or (sources.columns != sensors.columns).nnz
    )
    return sources, sensors, not anywhere(window.comm, differ)


def transfer(state: State, *given: sp.csr_matrix) -> tuple[Floats, Answer]:
    """The responses for sparse columns of sources and of sensors. Collective."""
    if not all(columns.shape[1] for columns in given):
        return np.zeros((given[1].shape[1], given[0].shape[1]), PETSc.ScalarType), Answer()
    sources, sensors, same = _sides(state, *given)
    survey = Survey(state.model.cycle, sources.columns, sensors.columns, same)
    state.surveyed, answer = True, Answer()
    if tol := state.model.settings.tol:
        state.model, responses, errors = learn(state.model, survey)
        answer = Answer(
            0,
            len(errors) - 1,
            tuple(np.array(errors)[:, None]),
            _complaints(state, tol, errors[-1]),
        )
    else:
        responses = survey.responses(state.model.cycle)
    return np.ascontiguousarray(
        sensors.mixing.T @ responses @ sources.mixing, PETSc.ScalarType
    ), answer


def _complaints(state: State, tol: float, error: float) -> tuple[str, ...]:
    if error <= LIMIT * tol and state.model.contracts:
        return ()
    advice = advice_for_waves(state.model) or (
        "Responses that are tiny beside their fields are lost to rounding, and the bases may lack "
        "memory. Ask for less, or give create_patches a wider buffer."
    )
    return (
        f"tol={tol:g} cannot be met: the rounds stalled, and left a relative error of {error:.1e} "
        f"or more in the responses. {advice}",
    )


class Pairs:
    """Fields ``x`` and ``y`` whose products ``y . B x`` add up to ``sum(weights * Y^T B X)``.

    There, ``B`` is any matrix, ``X`` holds the fields of the sources, and ``Y`` those of the
    sensors for the transposed matrix. All is collective.

    Attributes:
        sources: The combination of the sources that each ``x`` is for, (pairs, sources).
        sensors: The same for each ``y``.
    """

    def __init__(self, state: State, weights: Floats, *given: sp.csr_matrix) -> None:
        self._model = model = state.model
        *self._sides, same = _sides(state, *given)
        left, sizes, right = model.window.comm.bcast(np.linalg.svd(weights, full_matrices=False))
        rank = np.count_nonzero(sizes > 1e-14 * sizes.max(initial=0))
        # The fields of a symmetric problem serve both sides, if that saves work and they all fit.
        count, dofs = weights.shape[1], model.window.system.A.getSize()[0] / model.window.comm.size
        fits = 16 * count * dofs < reduce_number(
            model.window.comm, model.cycle.bases.solvers.budget, MPI.MIN
        )
        self._shared = same and model.window.symmetric and 2 * rank > count and fits
        # A random rotation makes all pairs alike.
        size = count if self._shared else rank
        turn = np.linalg.qr(
            np.random.default_rng(model.settings.seed).standard_normal((size, size))
        )[0]
        if self._shared:
            self.sources, self.sensors = turn, turn @ weights.T
        else:
            roots = turn * np.sqrt(sizes[:rank])
            self.sources, self.sensors = roots @ right[:rank], roots @ left[:, :rank].T
        self._fields = [Fields(model, side.columns, bool(i)) for i, side in enumerate(self._sides)]

    def _blocks(self, side: int, rows: Floats) -> Iterator[Floats]:
        mixing, fields = (self._sides[side].mixing @ rows.T).T, self._fields[side]
        if self._model.window.dtype.kind == "c" or not mixing.imag.any():
            return fields.blocks(mixing if self._model.window.dtype.kind == "c" else mixing.real)
        return (
            x + 1j * y for x, y in zip(*map(fields.blocks, (mixing.real, mixing.imag)), strict=True)
        )

    def __iter__(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some rows of ``sources`` and ``sensors``, with their fields on the owned dofs."""
        if self._shared:
            x = np.vstack(list(self._blocks(0, self.sources)))
            # The sensors are the sources, up to the factor that each side was scaled by.
            factor = self._sides[1].mixing[0, 0] / self._sides[0].mixing[0, 0]
            mixing = factor * self.sensors @ self.sources.T
            for part in (slice(i, i + 4 * BLOCK) for i in range(0, len(x), 4 * BLOCK)):
                yield part, x[part], mixing[part] @ x
            return
        blocks = zip(self._blocks(0, self.sources), self._blocks(1, self.sensors), strict=True)
        for i, (x, y) in enumerate(blocks):
            yield slice(i * BLOCK, (i + 1) * BLOCK), x, y

    @property
    def answer(self) -> Answer:
        """How it went, once all have been taken."""
        if all(fields.converged for fields in self._fields):
            return Answer()
        advice = advice_for_waves(self._model) or "Ask for less, or use a wider buffer."
        return Answer(complaints=(f"The fields of the gradient did not converge. {advice}",))

"""Fields on the whole mesh, refined until the quantities computed from them converge."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._backend.parallel import norms, ratio, reduce_array
from .._backend.types import Floats, Indices, Mask
from .._method.accuracy.iteration import Iteration, Refinement
from .readings import Readings


def mixtures(columns: sp.csr_matrix, mixing: Floats, b: Floats) -> Floats:
    """Add to each vector of ``b`` the combination of ``columns`` given by a row of ``mixing``."""
    rows = np.flatnonzero(np.diff(columns.indptr))
    b[:, rows] += (columns[rows] @ mixing.T).T
    return b


def read(comm: MPI.Comm, sensors: sp.csr_matrix, x: Floats) -> Floats:
    """What the sensors read of a block of fields, (sensors, count), on every rank. Collective."""
    rows = np.flatnonzero(np.diff(sensors.indptr))
    return reduce_array(comm, sensors[rows].T @ x[:, rows].T)


class Fields:
    """The fields for a block of linear combinations of loads. Every method is collective.

    Attributes:
        x: The current fields, with shape (combinations, owned dofs). They start from zero, unless
            ``start`` is given.
        refinements: An iterator whose every step improves ``x``. See :meth:`Iteration.refinements`.
    """

    def __init__(
        self,
        iteration: Iteration,
        columns: sp.csr_matrix,
        mixing: Floats,
        start: Floats | None = None,
    ) -> None:
        self._iteration, shape = iteration, (len(mixing), columns.shape[0])
        dtype = np.result_type(columns.dtype, mixing)
        self.x = np.zeros(shape, dtype) if start is None else start
        self.refinements = iteration.refinements(
            lambda: mixtures(columns, mixing, np.zeros(shape, dtype)), self.x
        )

    def noise(self) -> float:
        """Estimate the largest relative error that rounding leaves in the first four fields."""
        comm, some = self._iteration.cycle.comm, self.x[:4]
        sizes = norms(comm, self._iteration.rounding(some))[: len(some)]
        return float(ratio(sizes, norms(comm, some)).max())


class ReadingMonitor:
    """Records the readings of fields while they are refined, and estimates the readings' errors.

    Every method is collective.

    Args:
        comm: The communicator.
        sensors: The columns of all sensors.
        readings: Receives the readings and their errors.
    """

    def __init__(self, comm: MPI.Comm, sensors: sp.csr_matrix, readings: Readings) -> None:
        self._comm, self._sensors, self._readings = comm, sensors, readings
        self._changes = np.zeros(readings.errors.shape)
        self._moved = np.zeros(self._changes.shape[-1])

    def note(self, chosen: Indices, x: Floats, step: Refinement, first: bool = False) -> Mask:
        """Record the readings of the ``chosen`` sources from their fields ``x``, after a step.

        Returns:
            A mask of the chosen sources whose readings still have too large an error.
        """
        readings, values = self._readings, read(self._comm, self._sensors, x)
        changes = np.abs(values if first else values - readings.values[:, chosen])
        errors = np.full(changes.shape, np.inf)
        if not first:
            # A reading may change little by chance, so its previous change counts as well.
            rates = np.minimum(ratio(step.moved, self._moved[chosen]), 1)
            found = np.maximum(changes, self._changes[:, chosen] * rates)
            errors = np.where(found == 0, 0, step.factor) * found
        readings.values[:, chosen], readings.errors[:, chosen] = values, errors
        self._changes[:, chosen], self._moved[chosen] = changes, step.moved
        return np.ones(len(chosen), bool) if first else readings.column_excesses(chosen) > 1

    def add_noise(self, chosen: Indices, samples: Floats, factors: Floats) -> None:
        """Raise the ``chosen`` sources' errors to at least what the sensors read of some noise.

        The noise in a source's field is taken as the vectors ``samples`` times that source's entry
        in ``factors``.
        """
        most = np.abs(read(self._comm, self._sensors, samples)).max(axis=1, keepdims=True)
        errors = self._readings.errors
        errors[:, chosen] = np.maximum(errors[:, chosen], most * factors)


def read_fields(
    iteration: Iteration, loads: Sequence[sp.csr_matrix], readings: Readings, chosen: Indices
) -> Fields:
    """Solve for a block of sources until their readings are within their bounds. Collective.

    Args:
        iteration: The iteration that solves for the fields.
        loads: The columns of all sources, and of all sensors.
        readings: Receives the readings and their errors.
        chosen: The numbers of the sources to solve for.
    """
    (sources, sensors), errors = loads, readings.errors
    fields = Fields(iteration, sources[:, chosen], np.eye(len(chosen)))
    monitor = ReadingMonitor(iteration.cycle.comm, sensors, readings)
    for number, step in enumerate(fields.refinements):
        if not monitor.note(chosen, fields.x, step, first=not number).any() or step.stalled:
            break
    if iteration.gain < np.inf:
        noise = np.abs(read(iteration.cycle.comm, sensors, iteration.rounding(fields.x)))
        for i, each in enumerate(noise.T):
            column = errors[:, chosen[i % len(chosen)]]
            np.maximum(column, iteration.error_bound(each), out=column)
    return fields

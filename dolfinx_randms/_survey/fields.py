"""The whole fields of some loads, improved until what is computed from them stands still."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .._backend.parallel import norms, ratio, reduce_array
from .._backend.types import Floats, Indices
from .._method.accuracy.iteration import Iteration
from .readings import Readings


def mixtures(columns: sp.csr_matrix, mixing: Floats, b: Floats) -> Floats:
    """Add combinations of some columns, one for each row of ``mixing``, to a block."""
    rows = np.flatnonzero(np.diff(columns.indptr))
    b[:, rows] += (columns[rows] @ mixing.T).T
    return b


def read(comm: MPI.Comm, sensors: sp.csr_matrix, x: Floats) -> Floats:
    """What the sensors read of a block of fields, (sensors, count), on every rank. Collective."""
    rows = np.flatnonzero(np.diff(sensors.indptr))
    return reduce_array(comm, sensors[rows].T @ x[:, rows].T)


class Fields:
    """The fields of a block of mixtures of loads. All is collective.

    Attributes:
        x: The fields so far, (mixtures, owned dofs), which start from zero.
        refinements: Improves them, as :meth:`Iteration.refinements`.
    """

    def __init__(self, iteration: Iteration, columns: sp.csr_matrix, mixing: Floats) -> None:
        self._iteration, shape = iteration, (len(mixing), columns.shape[0])
        self.x = np.zeros(shape, dtype := np.result_type(columns.dtype, mixing))
        self.refinements = iteration.refinements(
            lambda: mixtures(columns, mixing, np.zeros(shape, dtype)), self.x
        )

    def perturb(self) -> None:
        """Add as much noise as rounding leaves in them."""
        self.x += self._iteration.error_bound(self._iteration.rounding(self.x)[: len(self.x)])

    def noise(self) -> float:
        """The relative error that rounding leaves in the first few."""
        comm, some = self._iteration.cycle.comm, self.x[:4]
        sizes = norms(comm, self._iteration.rounding(some))[: len(some)]
        return float(ratio(sizes, norms(comm, some)).max())


def read_fields(
    iteration: Iteration, loads: tuple[sp.csr_matrix, ...], readings: Readings, chosen: Indices
) -> Fields:
    """Solve for a block of sources until their readings are within their bounds. Collective.

    Args:
        iteration: The iteration.
        loads: The columns of all sources, and of all sensors.
        readings: Gets the readings and their errors.
        chosen: The sources.
    """
    (sources, sensors), errors = loads, readings.errors
    fields = Fields(iteration, sources[:, chosen], np.eye(len(chosen)))
    last: tuple[Floats, Floats, Floats] | None = None
    errors[:, chosen] = np.inf
    for moved, factor, stalled in fields.refinements:
        values = readings.values[:, chosen] = read(iteration.cycle.comm, sensors, fields.x)
        changes = np.abs(values - last[0]) if last else np.abs(values)
        if last:
            # One reading may stand still by chance, and so the change before counts as well.
            found = np.maximum(changes, last[1] * np.minimum(ratio(moved, last[2]), 1))
            errors[:, chosen] = np.where(found == 0, 0, factor) * found
            if readings.column_excesses()[chosen].max() <= 1:
                break
        if stalled:
            break
        last = values, changes, moved
    if iteration.gain < np.inf:
        noise = np.abs(read(iteration.cycle.comm, sensors, iteration.rounding(fields.x)))
        for i, each in enumerate(noise.T):
            column = errors[:, chosen[i % len(chosen)]]
            np.maximum(column, iteration.error_bound(each), out=column)
    return fields

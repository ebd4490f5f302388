"""The responses of sensors to sources, from local solutions that stay sparse.

Let ``x`` be a source's solution after one cycle, and ``y`` the average of a sensor's local
solutions of the transposed equations. A sensor ``s`` reads ``s . x + y . (b - A x)``. With the
Galerkin coupling, adding basis functions to ``y`` would change nothing, so this is off by the
product of the errors of source and sensor (Pierce and Giles, SIAM Review 42, 2000). The residual
lies on the interfaces, so no field is ever formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._backend.linalg import spans
from .._backend.parallel import collective, reduce_array
from .._backend.types import Floats, Indices
from .._method.coupling.galerkin import conjugates
from .._method.cycle import Cycle
from .._method.offline.bases import LocalSpace
from .fields import read

_ENTRIES = 2**22  # of a dense block at a time


def _rows_of(matrix: sp.csr_matrix, rows: Indices) -> tuple[Indices, Floats]:
    """The columns that have entries in some rows, and those entries, (columns, rows)."""
    starts, counts = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    entries = spans(starts, counts)
    used = np.bincount(listed := matrix.indices[entries], minlength=matrix.shape[1]) > 0
    block = np.zeros((np.count_nonzero(used), len(rows)), matrix.dtype)
    block[(np.cumsum(used) - 1)[listed], np.repeat(np.arange(len(rows)), counts)] = matrix.data[
        entries
    ]
    return np.flatnonzero(used), block


@dataclass(frozen=True, eq=False)
class _Reader:
    """What the sensors read of a function on one patch, in the average.

    Attributes:
        sensors: Those that reach the patch.
        positions: The dofs of the patch that they reach.
        weights: (sensors, positions).
    """

    sensors: Indices
    positions: Indices
    weights: Floats

    def __call__(self, values: np.ndarray) -> Floats:
        return np.asarray(self.weights @ values.take(self.positions, axis=1).T)


class Survey:
    """Sources and sensors on one matrix. It holds while the bases grow. All is collective.

    Attributes:
        sources: Their columns, (owned dofs, sources).
        sensors: Theirs.
        shared: Whether they are the same, and the matrix is symmetric.
    """

    def __init__(
        self, cycle: Cycle, sources: sp.csr_matrix, sensors: sp.csr_matrix, same: bool
    ) -> None:
        self.sources, self.sensors, self.shared = sources, sensors, same and cycle.window.symmetric
        self._same, self._solvers = same, cycle.bases.solvers
        halo, links, interface = cycle.window.halo, cycle.links, cycle.interface
        loads = halo.gather_rows(sources)
        readings = loads if same else halo.gather_rows(sensors)
        self._readers = {
            s.patch.number: self._reader(cycle, s, readings) for s in cycle.bases.ordered
        }
        self._local = np.zeros((sensors.shape[1], sources.shape[1]), cycle.window.dtype)
        skins = self._solve_locally(cycle, loads, adjoint=False)
        duals = skins if self.shared else self._solve_locally(cycle, readings, adjoint=True)
        tests, conditions = interface.tests.tocsr(), interface.conditions.tocsr()

        def defects_of(loads: sp.csr_matrix, skins: sp.csr_matrix) -> sp.csr_matrix:
            given = loads[links.flux_dofs]
            given.resize(links.shape[0], given.shape[1])
            return given - conditions @ skins

        def on_patches(skins: sp.spmatrix) -> dict[int, tuple[Indices, Floats]]:
            owned = links.halo.reduce_rows(skins.tocsr())
            return {p: _rows_of(owned, np.arange(s.start, s.stop)) for p, s in links.own.items()}

        defects, self._weights = defects_of(loads, skins), (tests @ duals).T.tocsr()
        self._local += (self._weights @ defects).toarray()
        # These two meet the basis functions' traces: as loads, and as readings.
        self._tested = self._seen = on_patches(tests.T @ defects)
        if not cycle.window.symmetric:
            self._seen = on_patches(-conditions.T @ self._weights.T)
            return
        # A sensor then reads of a function what the function reads of the sensor's residual. That
        # takes only traces, which are in double precision.
        self._readers = {}
        if not same:
            self._seen = on_patches(tests.T @ defects_of(readings, duals))

    def for_cycle(self, cycle: Cycle) -> "Survey":
        """The same for a cycle, whose factors may have gone back to double precision."""
        if cycle.bases.solvers is self._solvers:
            return self
        return Survey(cycle, self.sources, self.sensors, self._same)

    @staticmethod
    def _reader(cycle: Cycle, space: LocalSpace, readings: sp.csr_matrix) -> _Reader:
        dofs = space.patch.dofs
        positions = np.flatnonzero(readings.indptr[dofs + 1] - readings.indptr[dofs])
        sensors, weights = _rows_of(readings, dofs[positions])
        shares = cycle.expansion.transposed(space.patch, np.ones((1, len(dofs))))
        return _Reader(sensors, positions, weights * shares[:, positions])

    def _solutions(
        self, cycle: Cycle, loads: sp.csr_matrix, adjoint: bool
    ) -> Iterator[tuple[LocalSpace, Indices, Floats]]:
        """Some columns that load a buffered patch, and their solutions on it, for each patch."""
        loaded = np.diff(loads.indptr) > 0
        for space in cycle.bases.ordered:
            unknowns = space.patch.unknowns
            if len(rows := np.flatnonzero(loaded[unknowns])):
                columns, part = _rows_of(loads, unknowns[rows])
                solver, step = cycle.bases.solver(space), max(_ENTRIES // len(unknowns), 1)
                for some in (slice(i, i + step) for i in range(0, len(columns), step)):
                    yield (
                        space,
                        columns[some],
                        solver.solve(part[some] / space.scale, rows, adjoint),
                    )

    def _solve_locally(self, cycle: Cycle, loads: sp.csr_matrix, adjoint: bool) -> sp.csr_matrix:
        """The skins of all local solutions, in the view. The sensors read those of the sources."""
        entries = [(np.empty(0, loads.dtype), np.arange(0), np.arange(0))]
        with collective(cycle.comm):
            for space, columns, values in self._solutions(cycle, loads, adjoint):
                patch, reader = space.patch, self._readers[space.patch.number]
                if not adjoint:
                    self._local[np.ix_(reader.sensors, columns)] += reader(values)
                own = cycle.links.own[patch.number]
                rows = np.repeat(np.arange(own.start, own.stop), len(columns))
                traces = values.T[patch.skin.positions]
                entries.append((traces.ravel(), rows, np.tile(columns, len(traces))))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        shape = cycle.couplings.space.traces.shape[1], loads.shape[1]
        return cycle.links.halo.gather_rows(sp.csr_matrix((data, tuple(places)), shape))

    def responses(self, cycle: Cycle, chosen: Indices, low_precision: bool = False) -> Floats:
        """The responses that some bases give for some ascending sources, on every rank.

        ``low_precision`` takes a third of the time, and is for responses that will be checked.
        """
        space, dtype, result = cycle.couplings.space, cycle.window.dtype, self._local[:, chosen]
        loads, readings, places = [], [], np.full(self.sources.shape[1], -1)
        places[chosen] = np.arange(len(chosen))
        for patch, own in space.own.items():
            functions, (sources, tested) = (
                cycle.bases.spaces[patch].basis.functions,
                self._tested[patch],
            )
            traces, (sensors, seen), used = (
                functions.traces.T,
                self._seen[patch],
                places[sources] >= 0,
            )
            readings.append((sensors, own, seen @ traces))
            tested = tested[used] @ (traces.conj() if conjugates(cycle.window) else traces)
            loads.append((places[sources[used]], own, tested))
            if reader := self._readers.get(patch):
                readings.append((reader.sensors, own, reader(functions.values)))
        step = max(_ENTRIES * cycle.comm.size // max(space.size, 1), 1)
        for first in range(0, result.shape[1], step):
            part = result[:, first : first + step]
            c = np.zeros((part.shape[1], space.num_owned), dtype)
            for sources, own, block in loads:
                some = slice(*np.searchsorted(sources, [first, first + step]))
                c[sources[some] - first, own] = block[some]
            c = cycle.couplings.galerkin.invert(c, low_precision=low_precision)
            for sensors, own, block in readings:
                part[sensors] += block @ c[:, own].T
        return reduce_array(cycle.comm, result)

    def read(self, cycle: Cycle, x: Floats, defects: Floats | None = None) -> Floats:
        """What the sensors read of some owned vectors, (sensors, count), on every rank.

        Args:
            cycle: The cycle.
            x: The vectors.
            defects: If given, ``y`` times the residual is added. The vectors must then be averages
                of local solutions that leave these defects of the interface conditions.
        """
        found = read(cycle.comm, self.sensors, x)
        if defects is None:
            return found
        return found + reduce_array(cycle.comm, self._weights @ defects.T)

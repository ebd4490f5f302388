"""A survey's readings, computed from sparse local solutions without forming any field.

Let ``x`` be the solution for a source ``b`` after one cycle, and let ``y`` be the average of a
sensor's local solutions of the transposed equations. The reading of the sensor ``s`` is taken as
``s . x + y . (b - A x)``. With the Galerkin coupling, adding basis functions to ``y`` would change
nothing. So the error of this reading is the product of the source's error and the sensor's error
(Pierce and Giles, SIAM Review 42, 2000). The residual is nonzero only on the interfaces, which is
why no field is needed.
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

_ENTRIES = 2**22  # the number of entries in one dense block


def _rows_of(matrix: sp.csr_matrix, rows: Indices) -> tuple[Indices, Floats]:
    """The columns with nonzeros in ``rows``, and their dense block, of shape (columns, rows)."""
    starts, counts = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    entries = spans(starts, counts)
    used = np.bincount(listed := matrix.indices[entries], minlength=matrix.shape[1]) > 0
    block = np.zeros((np.count_nonzero(used), len(rows)), matrix.dtype)
    block[(np.cumsum(used) - 1)[listed], np.repeat(np.arange(len(rows)), counts)] = matrix.data[
        entries
    ]
    return np.flatnonzero(used), block


@dataclass(frozen=True, eq=False)
class _PatchSensors:
    """Computes what a function on one patch adds to the readings, once the patches are averaged.

    Attributes:
        sensors: The numbers of the sensors that have entries on the patch.
        positions: The positions of those entries among the patch's dofs.
        weights: The entries times the patch's weight in the average, (sensors, positions).
    """

    sensors: Indices
    positions: Indices
    weights: Floats

    def __call__(self, values: np.ndarray) -> Floats:
        return np.asarray(self.weights @ values.take(self.positions, axis=1).T)


class Survey:
    """The local solutions of a survey's sources and sensors, for one matrix.

    They stay valid while the bases grow. Every method is collective.

    Attributes:
        sources: The sources as columns, with shape (owned dofs, sources).
        sensors: The sensors as columns, with shape (owned dofs, sensors).
        shared: Whether the sources are the sensors and the matrix is symmetric, so that one set of
            local solutions serves both.
    """

    def __init__(
        self, cycle: Cycle, sources: sp.csr_matrix, sensors: sp.csr_matrix, same: bool
    ) -> None:
        self.sources, self.sensors, self.shared = sources, sensors, same and cycle.window.symmetric
        self._same, self._solvers = same, cycle.bases.solvers
        halo, links, interface = cycle.window.halo, cycle.links, cycle.interface
        loads = halo.gather_rows(sources)
        readings = loads if same else halo.gather_rows(sensors)
        self._patch_sensors = {
            s.patch.number: self._sensors_on(cycle, s, readings) for s in cycle.bases.ordered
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
        # Multiplied by the basis functions' traces, the source terms give the coarse right-hand
        # sides, and the sensor terms give what the sensors read of the basis functions.
        self._source_terms = self._sensor_terms = on_patches(tests.T @ defects)
        if not cycle.window.symmetric:
            self._sensor_terms = on_patches(-conditions.T @ self._weights.T)
            return
        # By symmetry, a sensor's reading of a basis function equals that function's product with
        # the sensor's residual. This needs only traces, which are stored in double precision.
        self._patch_sensors = {}
        if not same:
            self._sensor_terms = on_patches(tests.T @ defects_of(readings, duals))

    def for_cycle(self, cycle: Cycle) -> "Survey":
        """This survey, or a new one if ``cycle`` has other factors, as in double precision."""
        if cycle.bases.solvers is self._solvers:
            return self
        return Survey(cycle, self.sources, self.sensors, self._same)

    @staticmethod
    def _sensors_on(cycle: Cycle, space: LocalSpace, readings: sp.csr_matrix) -> _PatchSensors:
        dofs = space.patch.dofs
        positions = np.flatnonzero(readings.indptr[dofs + 1] - readings.indptr[dofs])
        sensors, weights = _rows_of(readings, dofs[positions])
        shares = cycle.expansion.transposed(space.patch, np.ones((1, len(dofs))))
        return _PatchSensors(sensors, positions, weights * shares[:, positions])

    def _solutions(
        self, cycle: Cycle, loads: sp.csr_matrix, adjoint: bool
    ) -> Iterator[tuple[LocalSpace, Indices, Floats]]:
        """Solve on each buffered patch for the columns of ``loads`` that are nonzero there.

        Yields:
            A patch's space, the numbers of a batch of columns, and their solutions on the patch.
        """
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
        """Solve locally for all loads, and return the solutions' traces, with a column per load.

        For the sources, the call also adds what the sensors read of these solutions to ``_local``.
        """
        entries = [(np.empty(0, loads.dtype), np.arange(0), np.arange(0))]
        with collective(cycle.comm):
            for space, columns, values in self._solutions(cycle, loads, adjoint):
                patch, reader = space.patch, self._patch_sensors[space.patch.number]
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
        """The readings that the bases of ``cycle`` give, (sensors, chosen), on every rank.

        ``chosen`` holds the numbers of the sources, in ascending order. ``low_precision`` takes a
        third of the time, and is meant for readings that will be checked.
        """
        space, dtype, result = cycle.couplings.space, cycle.window.dtype, self._local[:, chosen]
        loads, readings, places = [], [], np.full(self.sources.shape[1], -1)
        places[chosen] = np.arange(len(chosen))
        for patch, own in space.own.items():
            functions, (sources, tested) = (
                cycle.bases.spaces[patch].basis.functions,
                self._source_terms[patch],
            )
            traces, (sensors, seen), used = (
                functions.traces.T,
                self._sensor_terms[patch],
                places[sources] >= 0,
            )
            readings.append((sensors, own, seen @ traces))
            tested = tested[used] @ (traces.conj() if conjugates(cycle.window) else traces)
            loads.append((places[sources[used]], own, tested))
            if reader := self._patch_sensors.get(patch):
                readings.append((reader.sensors, own, reader(functions.values)))
        step = max(_ENTRIES * cycle.comm.size // max(space.size, 1), 1)
        for first in range(0, result.shape[1], step):
            part = result[:, first : first + step]
            c = np.zeros((part.shape[1], space.num_owned), dtype)
            for sources, own, block in loads:
                some = slice(*np.searchsorted(sources, [first, first + step]))
                c[sources[some] - first, own] = block[some]
            c = cycle.couplings.galerkin.invert(c, refine=not low_precision)
            for sensors, own, block in readings:
                part[sensors] += block @ c[:, own].T
        return reduce_array(cycle.comm, result)

    def read(self, cycle: Cycle, x: Floats, defects: Floats | None = None) -> Floats:
        """What the sensors read of a block of vectors, with shape (sensors, count), on every rank.

        Args:
            cycle: The cycle.
            x: The vectors, with shape (count, owned dofs).
            defects: If given, the correction ``y . (b - A x)`` is added to the readings. The
                vectors must then be averages of local solutions, and these must be their defects.
        """
        found = read(cycle.comm, self.sensors, x)
        if defects is None:
            return found
        return found + reduce_array(cycle.comm, self._weights @ defects.T)

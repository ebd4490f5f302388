"""The Jacobian of a survey's readings with respect to a Function, and weighted sums of its rows."""

from collections.abc import Sequence
from dataclasses import replace

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from .._backend.types import Floats, Indices
from .._layout.dofs import node_points
from .._problem import surveys
from .._problem.adjoints import gradient_target, missed_tolerance_texts, warning_texts
from .._problem.queries import Answer
from .._problem.state import State
from .._survey.control import Accuracy, pair_fields
from .._survey.fields import ReadingMonitor
from .._survey.jacobian import Jacobian
from .._survey.loads import Loads
from .._survey.pairing import Pairing
from .._survey.readings import Readings, Side
from .._survey.rounds import MIXTURES
from .._survey.sweeps import Sweeper
from .._survey.targets import EachRow, Target, WeightedSum
from .._survey.tiles import Tiling, create_tiles, view_of
from .derivatives import Compiler
from .gradients import forms_in
from .tensors import differentiate

_UNCHECKED = 1e-9  # the error that compression may add if the problem has no tolerance
_ROUND_READINGS = 64  # the number of readings that the rounds are run for


def _choice(count: int, chosen: Indices) -> sp.csr_matrix:
    """The sparse matrix, (count, chosen), that selects the ``chosen`` columns of another."""
    return sp.identity(count, format="csc")[:, chosen].tocsr()


class SurveyDerivative:
    """Differentiates one survey, for the problem's present coefficients.

    A *field* is the solution for a source, or the adjoint solution for a sensor. Each row of the
    Jacobian comes from one pair of fields. Every method is collective.
    """

    def __init__(
        self,
        state: State,
        a: ufl.Form,
        k: fem.Function,
        loads: Sequence[Loads],
        columns: tuple[sp.csr_matrix, ...],
        compile_form: Compiler,
        complex_valued: bool,
    ) -> None:
        """Assemble the derivatives of the matrix and of the loads, and divide them into tiles.

        ``loads`` holds the sources and the sensors as the user gave them. ``columns`` holds the
        same two as sparse matrices, (owned dofs, loads).
        """
        self._state, self._columns, self._parts = state, columns, 1 + complex_valued
        self._comm, self._tol = state.system.V.mesh.comm, state.model.settings.tol
        self._same = state.current().window.symmetric and surveys.are_equal(self._comm, *columns)
        coordinates = state.system.coordinates
        self._same &= not coordinates or coordinates.mirrored
        forms = [
            forms_in(each) or [None] * c.shape[1] for each, c in zip(loads, columns, strict=True)
        ]
        V, derivatives = state.system.V, differentiate(a, forms, k, complex_valued, compile_form)
        (parameters, places), (dofs, more) = view_of(k.function_space, self._parts), view_of(V)
        if coordinates:
            derivatives = derivatives.in_units(*dofs.gather(coordinates.units)[:, more])
        points = np.repeat(node_points(V), V.dofmap.index_map_bs, axis=0)
        tiles = create_tiles(derivatives, points, places, more)
        self._tiling = Tiling(tiles, parameters, dofs, PETSc.ScalarType)

    def _of_pairs(self, pairs: Indices) -> tuple[list[sp.csr_matrix], Indices]:
        """Select the loads that some pairs need, and renumber the pairs among those loads.

        Args:
            pairs: One row (sensor, source) for each reading.

        Returns:
            The matrices that select the sources and the sensors, and the renumbered pairs, (2,
            readings), with the sources in the first row.
        """
        sensors, sources = pairs.T
        used = [np.unique(pairs)] * 2 if self._same else [np.unique(sources), np.unique(sensors)]
        mixings = [_choice(c.shape[1], each) for c, each in zip(self._columns, used, strict=True)]
        return mixings, np.array([used[0].searchsorted(sources), used[1].searchsorted(sensors)])

    def _sides(self, mixings: Sequence[sp.csr_matrix]) -> list[Side]:
        """Combine the sources, and the sensors, each with a matrix (loads, combinations)."""
        mixed = ((c @ mixing).tocsr() for c, mixing in zip(self._columns, mixings, strict=True))
        return [Side.of(self._state.model.window, columns) for columns in mixed]

    def _grow_bases(self, pairs: Indices) -> list[float]:
        """Run rounds for a random few of the readings, so that all fields converge faster."""
        rng = np.random.default_rng([self._state.model.settings.seed, 10])
        mixings, some = self._of_pairs(pairs[rng.permutation(len(pairs))[:_ROUND_READINGS]])
        sources, sensors = self._sides(mixings)
        readings = Readings(sources, sensors, self._tol or 1, some[::-1].T, 0)
        return surveys.grow_bases(self._state, (sources.columns, sensors.columns), readings)[1]

    def _pair(
        self,
        mixings: Sequence[sp.csr_matrix],
        sides: Sequence[Side],
        shared: bool,
        pairs: Indices,
        target: Target,
        monitor: ReadingMonitor | None = None,
    ) -> tuple[Pairing, Accuracy]:
        """Solve for the fields of the combined loads and compress them, to meet ``target``.

        If ``shared``, the fields of the sources also serve as those of the sensors.
        """
        scaled = [
            mixing @ sp.diags(1 / np.where(side.sizes > 0, side.sizes, 1))
            for mixing, side in zip(mixings, sides, strict=True)
        ]
        tiles = [
            replace(t, loads=tuple((d @ m).tocsc() for d, m in zip(t.loads, scaled, strict=True)))
            for t in self._tiling.tiles
        ]
        tiling, state = replace(self._tiling, tiles=tiles), self._state
        sources, sensors = (side.whole().columns for side in sides)
        sweepers = [Sweeper(state.iteration(), sources, tiling, (0, 1)[: 1 + shared], monitor)]
        if not shared:
            sweepers.append(Sweeper(state.iteration(transpose=True), sensors, tiling, (1,)))
        aim = gradient_target(state.model) if self._tol else _UNCHECKED
        return pair_fields(sweepers, tiling, pairs, target, aim)

    def jacobian(self, pairs: Indices | None, atol: float) -> tuple[Jacobian, Answer]:
        """Return the Jacobian of the readings in ``pairs``, or of all, and the solve's outcome."""
        state, shape = self._state, (self._columns[1].shape[1], self._columns[0].shape[1])
        listed = np.argwhere(np.ones(shape)) if pairs is None else pairs
        mixings, paired = self._of_pairs(listed)
        sides, wanted = self._sides(mixings), None if pairs is None else paired[::-1].T
        target = EachRow(self._comm, paired, state.model.settings.seed)
        if self._tol and paired.size:
            steps = self._grow_bases(listed)
            sources, sensors = sides[0].whole(sides[1].units.dtype), sides[1].whole()
            readings = Readings(sources, sensors, self._tol, wanted, atol)
            monitor = ReadingMonitor(self._comm, sensors.columns, readings)
            pairing, found = self._pair(mixings, sides, self._same, paired, target, monitor)
            loads, left = (sources.columns, sensors.columns), readings.column_excesses() > 1
            values, answer = surveys.complete(state, loads, readings, np.flatnonzero(left), steps)
        else:
            values, answer = surveys.transfer(state, self._columns, pairs, atol)
            pairing, found = self._pair(mixings, sides, self._same, paired, target)
        answer = replace(answer, warning_texts=answer.warning_texts + self._warning_texts(found))
        scales, mesh = _sizes(sides, paired), state.system.V.mesh
        return Jacobian(values, pairing, scales, self._parts, mesh), answer

    def _warning_texts(self, found: Accuracy) -> tuple[str, ...]:
        model, errors = self._state.model, found.errors
        if not (missed := np.count_nonzero(~(errors <= gradient_target(model)))):
            return ()
        subject = f"{missed} of the {len(errors)} rows of the Jacobian"
        which = f"the relative error of row {errors.argmax()}, which is the worst,"
        tiny = "A row that is tiny beside its fields, as it is far out in an absorbing medium,"
        return missed_tolerance_texts(model, subject, which, tiny, errors.max(), found.place)

    def gradient(self, weights: Floats) -> tuple[Floats, tuple[str, ...]]:
        """Return the gradient of a weighted sum of the readings, and the texts of any warnings.

        The weights have the shape (sensors, sources), and the gradient is on the owned dofs of
        ``k``. If there are fewer sources than sensors, each source is paired with one weighted sum
        of the sensors, and otherwise the other way round. With sums on both sides, the small
        readings of distant pairs would be lost in the rounding errors of the large ones.
        """
        used = [np.flatnonzero(weights.any(axis=axis)) for axis in (0, 1)]
        count, (mixings, pairs) = min(map(len, used)), self._of_pairs(np.argwhere(weights))
        if self._tol and not self._state.model.contracts and count > MIXTURES:
            self._grow_bases(np.argwhere(weights))
        factors = weights[weights != 0]
        # The fields of a symmetric problem serve both sides, if that saves work.
        if not (shared := self._same and len(np.union1d(*used)) < 2 * count):
            side = int(len(used[0]) > count)
            mixings[1 - side] = sp.csr_matrix((weights.T if side else weights)[:, used[side]])
            mixings[side] = _choice(self._columns[side].shape[1], used[side])
            pairs, factors = np.tile(np.arange(count), (2, 1)), np.ones(count)
        factors = factors * _sizes(sides := self._sides(mixings), pairs)
        target = WeightedSum(self._comm, pairs, factors / (np.abs(factors).max(initial=0) or 1))
        pairing, found = self._pair(mixings, sides, shared, pairs, target)
        values = pairing.combine(factors).real.copy().view(complex if self._parts == 2 else float)
        return values, warning_texts(self._state.model, found.errors[0], found.place)


def _sizes(sides: Sequence[Side], pairs: Indices) -> Floats:
    """The factor by which each pair's row has been divided: the product of its loads' sizes.

    A load of zero gets the size one, because its derivative need not be zero.
    """
    one, other = (np.where(side.sizes > 0, side.sizes, 1) for side in sides)
    return one[pairs[0]] * other[pairs[1]]

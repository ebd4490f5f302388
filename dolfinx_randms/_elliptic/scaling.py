"""Factors for the equations and the unknowns of each field, after which their units do not matter.

The fields are taken in turn, from the one with most dofs to the one with fewest. In a stable saddle
point the constraints are fewer than the unknowns that they constrain, and so they come later.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._backend import linalg
from .._backend.halo import Halo
from .._backend.parallel import reduce_array, reduce_number
from .._backend.types import Floats, Indices, Mask

_PARALLEL = 1e-12  # two blocks that agree to this fraction, up to a factor, are made equal


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scaled matrix is ``rows[f] * A[f, g] * columns[g]`` for the fields ``f`` and ``g``.

    Attributes:
        rows: The factor of each field's equations.
        columns: The factor of each field's unknowns.
        sizes: The size of each owned row of the scaled matrix.
    """

    rows: Floats
    columns: Floats
    sizes: Floats

    def has_factors_of(self, other: "Scaling") -> bool:
        """Whether the factors are the same up to rounding."""
        same_rows = np.allclose(self.rows, other.rows, rtol=1e-13, atol=0)
        return bool(same_rows and np.array_equal(self.columns, other.columns))


def _power_of_four(logarithms: Any) -> Any:
    """Such factors round nothing, and stay the same under small changes and on other ranks."""
    return 4.0 ** np.round(logarithms / np.log(4) + 0.137)


def _geometric_means(comm: MPI.Comm, values: Floats, groups: Indices, count: int) -> Floats:
    """The mean logarithm of the positive values in each group, or NaN if it has none."""
    groups, logarithms = groups[values > 0], np.log(values[values > 0])
    sums = np.array([np.bincount(groups, terms, count) for terms in (logarithms, None)], float)
    totals, numbers = reduce_array(comm, sums)
    return np.where(numbers > 0, totals / np.maximum(numbers, 1), np.nan)


def _row_factor(comm: MPI.Comm, pair: Floats, diagonals: float) -> complex:
    """The factor of a later field's equations over an earlier one's, or zero if no term links them.

    Args:
        comm: The communicator.
        pair: What the two blocks between the fields make of a probe in the earlier one: the block
            in the later field's equations, and the transpose of the other.
        diagonals: The logarithm of the product of the two fields' typical diagonal entries.
    """
    (own, mixed), (_, wanted) = reduce_array(comm, pair.conj() @ pair.T)
    if own and wanted:
        gap = reduce_number(comm, np.sum(abs(mixed / own * pair[0] - pair[1]) ** 2))
        if not gap <= _PARALLEL**2 * wanted.real:
            return np.copysign(_power_of_four(np.log(abs(wanted / own)) / 2), mixed.real)
        sign = np.sign((mixed / own).real)
        return sign if abs(mixed / own - sign) <= _PARALLEL else mixed / own
    if not (own or wanted) or np.isnan(diagonals):
        return 0
    # One field drives the other. The one block between them becomes as large as their diagonals.
    squares = np.log(abs(own + wanted) / reduce_number(comm, pair.shape[1]))
    return _power_of_four((diagonals - squares) * (1 if own else -1))


def _symmetrising(A: PETSc.Mat, turns: Indices, probe: Floats, count: int) -> Floats:
    """Factors for the equations that make the blocks between fields each other's transposes.

    Where no factor can, it gives the two blocks the same size. The first field's diagonal comes out
    positive.
    """
    comm, probes = A.comm.tompi4py(), probe * (turns == np.arange(count)[:, None])
    images, others = linalg.multiply(A, probes), linalg.multiply(A, probes, transpose=True)
    diagonal = linalg.diagonal(A) * probe**2
    means = _geometric_means(comm, np.abs(diagonal), turns, count)
    trace = reduce_number(comm, np.sign(diagonal.real)[turns == 0].sum())
    factors = np.full(count, 1 if trace >= 0 else -1, PETSc.ScalarType)
    for turn in range(1, count):
        for earlier in range(turn):
            pair = np.array([each[earlier, turns == turn] for each in (images, others)])
            if factor := _row_factor(comm, pair, means[turn] + means[earlier]):
                factors[turn] = factors[earlier] * factor
                break
    return factors if linalg.has_imaginary_part(factors) else factors.real


def _row_sizes(A: PETSc.Mat, turns: Indices, weights: Floats, count: int) -> Floats:
    """The diagonal of each weighted row, as it would be with the earlier fields eliminated."""
    matrix = linalg.to_scipy(A, PETSc.ScalarType)
    halo, starts = Halo(A.comm.tompi4py(), len(turns), matrix.indices), matrix.indptr[:-1]
    columns, entries = halo.locate(matrix.indices), np.abs(matrix.data)
    ahead = np.repeat(turns, np.diff(matrix.indptr)) - halo.gather(turns).take(columns)
    crossing = np.flatnonzero(ahead > 0)
    rows = np.searchsorted(starts, crossing, side="right") - 1
    squares, columns = (entries[crossing] * weights[rows]) ** 2, columns[crossing]
    largest = weights * np.maximum.reduceat(entries, starts)
    entries[ahead != 0] = 0
    sizes = weights * np.maximum(abs(linalg.diagonal(A)), np.maximum.reduceat(entries, starts) / 2)
    for turn in range(count):
        now = turns[rows] == turn
        terms = squares[now] / halo.gather(sizes).take(columns[now])
        sizes += np.bincount(rows[now], terms, len(sizes))
        sizes = np.where((turns == turn) & (sizes == 0), largest, sizes)
    return sizes


def find_scaling(A: PETSc.Mat, fields: Indices, count: int, free: Mask, probe: Floats) -> Scaling:
    """Balance a matrix that has no row of zeros. Collective.

    Args:
        A: The matrix.
        fields: The field of each owned dof.
        count: How many fields there are.
        free: The dofs that no condition fixes.
        probe: Random signs on the owned dofs, which the partition does not change.
    """
    if count == 1:
        return Scaling(np.ones(1), np.ones(1), np.where(free, linalg.row_scales(A), 1))
    comm = A.comm.tompi4py()
    numbers = reduce_array(comm, np.bincount(fields[free], minlength=count))
    turn_of = np.argsort(np.argsort(-numbers, kind="stable")).astype(np.int8)
    factors = _symmetrising(A, turn_of[fields], probe * free, count)[turn_of]
    sizes = _row_sizes(A, turn_of[fields], np.abs(factors)[fields], count)
    means = np.nan_to_num(_geometric_means(comm, sizes * free, fields, count))
    columns = _power_of_four((means[turn_of.argmin()] - means) / 2)
    return Scaling(factors * columns, columns, np.where(free, sizes * columns[fields] ** 2, 1))

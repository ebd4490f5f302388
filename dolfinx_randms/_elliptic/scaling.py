"""Scaling the equations and the unknowns of each field, so that their units do not matter.

The fields are handled in stages, from the field with the most dofs to that with the fewest. In a
stable saddle point problem there are fewer constraints than constrained unknowns, so the
constraints come in a later stage. The array ``stages`` holds the stage of each owned dof's field.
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
    """Round numbers, given by their logarithms, to powers of four.

    Multiplying by such a power causes no rounding error. The power also stays the same when the
    matrix changes slightly, or is partitioned in another way.
    """
    return 4.0 ** np.round(logarithms / np.log(4) + 0.137)


def _geometric_means(comm: MPI.Comm, values: Floats, groups: Indices, count: int) -> Floats:
    """The mean logarithm of the positive values in each group, or NaN if it has none."""
    groups, logarithms = groups[values > 0], np.log(values[values > 0])
    sums = np.array([np.bincount(groups, terms, count) for terms in (logarithms, None)], float)
    totals, numbers = reduce_array(comm, sums)
    return np.where(numbers > 0, totals / np.maximum(numbers, 1), np.nan)


def _row_factor(comm: MPI.Comm, pair: Floats, diagonals: float) -> complex:
    """The factor for a later field's equations, relative to the factor for an earlier field's.

    It is zero if no term couples the two fields.

    Args:
        comm: The communicator.
        pair: The products of the two off-diagonal blocks with a random vector in the earlier field,
            (2, owned dofs of the later field). The first is for the block in the later field's
            equations, and the second for the transpose of the other block.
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
    # The coupling is one-way. Make its one block as large as the two diagonal blocks.
    squares = np.log(abs(own + wanted) / reduce_number(comm, pair.shape[1]))
    return _power_of_four((diagonals - squares) * (1 if own else -1))


def _symmetrising(A: PETSc.Mat, stages: Indices, probe: Floats, count: int) -> Floats:
    """A factor for each stage's equations that makes off-diagonal blocks each other's transposes.

    If no factor can do that for two blocks, the factor gives them the same size. The sign is chosen
    so that the first field's diagonal is mostly positive.
    """
    comm, probes = A.comm.tompi4py(), probe * (stages == np.arange(count)[:, None])
    images, others = linalg.multiply(A, probes), linalg.multiply(A, probes, transpose=True)
    diagonal = linalg.diagonal(A) * probe**2
    means = _geometric_means(comm, np.abs(diagonal), stages, count)
    trace = reduce_number(comm, np.sign(diagonal.real)[stages == 0].sum())
    factors = np.full(count, 1 if trace >= 0 else -1, PETSc.ScalarType)
    for stage in range(1, count):
        for earlier in range(stage):
            pair = np.array([each[earlier, stages == stage] for each in (images, others)])
            if factor := _row_factor(comm, pair, means[stage] + means[earlier]):
                factors[stage] = factors[earlier] * factor
                break
    return factors if linalg.has_imaginary_part(factors) else factors.real


def _row_sizes(A: PETSc.Mat, stages: Indices, weights: Floats, count: int) -> Floats:
    """Estimate each weighted row's diagonal entry after elimination of the earlier fields."""
    matrix = linalg.to_scipy(A, PETSc.ScalarType)
    halo, starts = Halo(A.comm.tompi4py(), len(stages), matrix.indices), matrix.indptr[:-1]
    columns, entries = halo.locate(matrix.indices), np.abs(matrix.data)
    ahead = np.repeat(stages, np.diff(matrix.indptr)) - halo.gather(stages).take(columns)
    crossing = np.flatnonzero(ahead > 0)
    rows = np.searchsorted(starts, crossing, side="right") - 1
    squares, columns = (entries[crossing] * weights[rows]) ** 2, columns[crossing]
    largest = weights * np.maximum.reduceat(entries, starts)
    entries[ahead != 0] = 0
    sizes = weights * np.maximum(abs(linalg.diagonal(A)), np.maximum.reduceat(entries, starts) / 2)
    for stage in range(count):
        now = stages[rows] == stage
        terms = squares[now] / halo.gather(sizes).take(columns[now])
        sizes += np.bincount(rows[now], terms, len(sizes))
        sizes = np.where((stages == stage) & (sizes == 0), largest, sizes)
    return sizes


def find_scaling(A: PETSc.Mat, fields: Indices, count: int, free: Mask, probe: Floats) -> Scaling:
    """Find the factors that symmetrise and scale a matrix with no row of zeros. Collective.

    Args:
        A: The matrix.
        fields: The field of each owned dof.
        count: The number of fields.
        free: A mask of the owned dofs that no condition fixes.
        probe: Random signs on the owned dofs, which do not depend on the partition.
    """
    if count == 1:
        return Scaling(np.ones(1), np.ones(1), np.where(free, linalg.row_scales(A), 1))
    comm = A.comm.tompi4py()
    numbers = reduce_array(comm, np.bincount(fields[free], minlength=count))
    stage_of = np.argsort(np.argsort(-numbers, kind="stable")).astype(np.int8)
    factors = _symmetrising(A, stage_of[fields], probe * free, count)[stage_of]
    sizes = _row_sizes(A, stage_of[fields], np.abs(factors)[fields], count)
    means = np.nan_to_num(_geometric_means(comm, sizes * free, fields, count))
    columns = _power_of_four((means[stage_of.argmin()] - means) / 2)
    return Scaling(factors * columns, columns, np.where(free, sizes * columns[fields] ** 2, 1))

"""Check both tolerances on many small random problems.

    python benchmarks/random_problems.py [--first 0] [--count 1000]

Each problem follows from its number. It is solved as built, with new data of two kinds, and after a
local change of its medium. The reference is a direct solve, refined in extended precision.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu

import cases
import dolfinx_randms as rms

_GRID = 24  # boxes of the medium along an axis


def _smooth(rng: np.random.Generator) -> np.ndarray:
    field = gaussian_filter(rng.standard_normal((_GRID, _GRID)), rng.uniform(1, 4))
    return (field - field.min()) / np.ptp(field)


def _blocky(rng: np.random.Generator) -> np.ndarray:
    size = rng.choice([1, 2, 3, 6])
    blocks = rng.random((_GRID // size,) * 2)
    return np.kron(blocks.round() if rng.random() < 0.5 else blocks, np.ones((size, size)))


def _channelled(rng: np.random.Generator) -> np.ndarray:
    field, along = np.zeros((_GRID, _GRID)), np.arange(_GRID)
    for _ in range(rng.integers(2, 7)):
        path = rng.integers(_GRID) + np.cumsum(rng.integers(-1, 2, _GRID))
        for offset in (0, 1):
            field[np.clip(path + offset, 0, _GRID - 1), along] = 1
        field = field.T if rng.random() < 0.3 else field
    return field


def _sealed(rng: np.random.Generator) -> np.ndarray:
    """Open rock, with a tight layer across it or a tight shell around a part of it."""
    field, (i, j) = 1 - 0.1 * _smooth(rng), rng.integers(2, 12, 2)
    if rng.random() < 0.5:
        field[:, i + j] = 0
    else:
        inside = field[i + 1 : i + 9, j + 1 : j + 9].copy()
        field[i : i + 10, j : j + 10] = 0
        field[i + 1 : i + 9, j + 1 : j + 9] = inside
    return field


MEDIA = {"smooth": _smooth, "blocky": _blocky, "channelled": _channelled, "sealed": _sealed}


@dataclass
class Result:
    """One solve: its errors over their tolerances, and how it went."""

    what: str
    excess: np.ndarray
    corrections: int
    warned: bool


def _reference(case: cases.Case, problem: rms.MultiscaleProblem) -> fem.Function:
    """At a contrast of 1e7, a plain direct solve may miss the tolerances itself."""
    starts, columns, values = problem.A.getValuesCSR()
    A, u = sp.csr_matrix((values.real, columns, starts)), fem.Function(case.V)
    b = fem.assemble_vector(fem.form(case.L)).array
    fem.apply_lifting(b, [fem.form(case.a)], [case.bcs])
    case.bcs[0].set(b)
    scale = sp.diags(A.diagonal() ** -0.5)
    factor, x = splu((scale @ A @ scale).tocsc()), np.zeros(len(b), dtype=np.longdouble)
    for _ in range(4):
        x += scale @ factor.solve(scale @ (b.real - A.astype(np.longdouble) @ x).astype(float))
    u.x.array[:] = x
    return u


class RandomProblem:
    """The problem with some number, on this rank alone."""

    def __init__(self, number: int) -> None:
        self.rng = rng = np.random.default_rng(number)
        kind, element = rng.choice([*MEDIA]), rng.choice(["P1", "P2", "elasticity"])
        self.length, self.unit = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
        self.offset = 10 ** rng.uniform(0, 4) * (rng.random() < 0.3)
        cells = int(rng.choice([48, 72] if element == "P1" else [24, 48]))
        cell = mesh.CellType.triangle if rng.random() < 0.5 else mesh.CellType.quadrilateral
        domain = mesh.create_rectangle(
            MPI.COMM_SELF, [[0, 0], [self.length] * 2], [cells] * 2, cell
        )
        contrast, self.softest = 10 ** rng.uniform(0, 7), 10 ** rng.uniform(-14, 10)
        medium = rms.media.from_array(domain, self.softest * contrast ** MEDIA[kind](rng))
        ends = [lambda x: np.abs(x[0] / self.length - 0.5) > 0.499] * (rng.random() < 0.6)
        if element == "elasticity":
            self.case = cases.elastic(medium, where=ends)
        else:
            self.case = cases.diffusion(medium, where=ends, degree=int(element[1]))
        self.source = fem.Function(self.case.V)
        self.case.L = ufl.inner(self.source, self.case.a.arguments()[0]) * ufl.dx
        self.options: dict[str, Any] = {
            "coupling": str(rng.choice(["lsqr", "galerkin"])),
            "tol": float(rng.choice([1e-2, 1e-4, 1e-4, 1e-4])),
            "seed": number,
        }
        if rng.random() < 0.7:
            across, buffer = int(rng.integers(3, 7)), int(rng.integers(2, 9))
            self.case.patches = rms.create_patches(domain, (across, across), buffer)
        self.name = (
            f"{number}: {element}, {cells} cells, {kind}, contrast {contrast:.0e}, offset "
            f"{self.offset:.0e}, {self.case.patches}, {self.options}"
        )

    def _field(self, frequency: float) -> Callable[[np.ndarray], np.ndarray]:
        count = self.case.V.dofmap.index_map_bs
        waves, phases = (
            self.rng.normal(0, frequency, (count, 3)),
            self.rng.uniform(0, 7, (count, 1)),
        )
        return lambda x: self.unit * np.cos(waves @ x / self.length + phases)

    def _new_boundary_data(self, frequency: float) -> None:
        self.case.boundary.interpolate(self._field(frequency))
        self.case.boundary.x.array[:] += self.offset * self.unit

    def _new_source(self) -> None:
        self.source.interpolate(self._field(8))
        self.source.x.array[:] *= 100 * self.softest / self.length**2
        if self.rng.random() < 0.5:
            self.case.boundary.x.array[:] = 0

    def _new_inclusion(self) -> None:
        """Give a disc the medium's lowest or highest value."""
        medium = self.case.medium
        x = medium.function_space.tabulate_dof_coordinates()[:, :2] / self.length
        inside = np.linalg.norm(x - self.rng.random(2), axis=1) < 0.08
        medium.x.array[inside] = np.sort(medium.x.array.real)[-self.rng.integers(2)]

    def solves(self) -> Iterator[Result]:
        """Build the problem, and solve it after each change."""
        self._new_boundary_data(3)
        problem = self.case.build(**self.options)
        changes = {
            "as built": int,
            "new boundary data": lambda: self._new_boundary_data(12),
            "new inclusion": self._new_inclusion,
            "new source": self._new_source,
        }
        for what, change in changes.items():
            change()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", rms.ToleranceWarning)
                u = problem.solve()
            errors = self.case.errors(u, _reference(self.case, problem))
            excess = np.divide(errors, [self.options["tol"], 10 * self.options["tol"]])
            yield Result(what, excess, problem.report.corrections, bool(caught))


def main() -> None:
    """Print each solve that missed or warned, and a summary. Fail if any missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    args, comm, results = parser.parse_args(), MPI.COMM_WORLD, []
    for number in range(args.first + comm.rank, args.first + args.count, comm.size):
        problem = RandomProblem(number)
        for result in problem.solves():
            results.append(result)
            if result.warned or not result.excess.max() <= 0.6:
                print(problem.name, result, flush=True)
    results = comm.allreduce(results)
    excess = np.array([result.excess for result in results])
    missed = np.count_nonzero(~(excess <= 1).all(axis=1))
    corrections = np.array([result.corrections for result in results])
    if comm.rank == 0:
        print(f"{len(results)} solves: {missed} missed, {sum(r.warned for r in results)} warned")
        for name, column in zip(("tol", "flux_tol"), excess.T, strict=True):
            print(f"error over {name}: median {np.median(column):.2g}, worst {column.max():.2g}")
        once, again = (np.mean(corrections > count) for count in (0, 1))
        print(f"corrected: {once:.0%}; more than once: {again:.0%}")
    raise SystemExit(int(missed > 0))


if __name__ == "__main__":
    main()

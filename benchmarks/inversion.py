"""Time one step of Gauss-Newton on a resistivity survey, against dense fields from MUMPS.

    python benchmarks/inversion.py [--output output] [DIPOLES ...]

The ground is a log-normal block of 64 by 64 by 32 cells, and each line on it has 20 dipoles and
105 readings. A step is the set-up, the readings, and ten products each with the Jacobian and with
its transpose. Each solver runs in a process of its own, on one thread. The script writes
inversion.md, and fails if one of our readings, rows or products misses its tolerance.
"""

import argparse
import json
import math
import tempfile
import time
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from numpy.lib.stride_tricks import sliding_window_view

import cases
import dolfinx_randms as rms
import peers
from harness import TOLERANCES, Results, reason_to_skip, run_job, table
from race import OURS, peak

LINE, SEPARATIONS, PRODUCTS = 20, 7, 10
CELLS = [64, 64, 32]
# The peer's best settings: the right-hand sides that MUMPS takes at a time, the cells of a brick,
# and the bricks that stay in the cache.
BLOCK, BRICK, CHUNK = 128, (2, 2, 2), 8


class Survey:
    """Dipole-dipole lines along x, with electrodes three cells apart."""

    def __init__(self, count: int) -> None:
        domain = mesh.create_box(cases.WORLD, [[0] * 3, CELLS], CELLS, mesh.CellType.hexahedron)
        self.m = rms.media.from_array(domain, 1.5 * cases.gaussian_field(CELLS[::-1], 2))
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = ufl.exp(self.m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.bcs = [cases.dirichlet(fem.Function(V), lambda x: x[2] < 1e-9)]
        self.lines = lines = count // LINE
        y, x = np.meshgrid(np.linspace(2, 61, lines).round(), 2 + 3 * np.arange(LINE + 1))
        electrodes = np.column_stack([x.T.ravel(), y.T.ravel(), np.full(x.size, CELLS[2])])
        weights = sp.kron(sp.identity(lines), np.diff(np.eye(LINE + 1)))
        self.dipoles = rms.point_loads(V, electrodes, weights)
        self.in_line = np.array(
            [(i + n + 1, i) for n in range(1, SEPARATIONS + 1) for i in range(LINE - n - 1)]
        )
        self.pairs = np.vstack([self.in_line + LINE * line for line in range(lines)])


def ours(survey: Survey) -> rms.Jacobian:
    """The Jacobian with the default settings."""
    problem = rms.MultiscaleProblem(survey.a, 0, bcs=survey.bcs)
    return problem.jacobian(survey.dipoles, survey.dipoles, survey.m, survey.pairs)


class DenseFields:
    """The Jacobian from the whole field of each dipole.

    It knows that no reading links two lines, that all cells have the same shape, and that the
    matrix is symmetric. Its rmatvec takes bricks of cells, on which BLAS has enough to do.
    """

    def __init__(self, survey: Survey) -> None:
        self._pairs, self._group = tuple(survey.in_line.T), math.gcd(survey.lines, 5)
        A = fem.petsc.assemble_matrix(fem.form(survey.a), survey.bcs)
        A.assemble()
        A.setOption(PETSc.Mat.Option.SPD, True)
        ksp = peers.mumps(A, "METIS")
        fields = self._solve(ksp.getPC().getFactorMatrix(), survey.dipoles)
        ksp.destroy()
        loads = sp.csr_matrix(survey.dipoles.getValuesCSR()[::-1], survey.dipoles.size)
        loaded = np.flatnonzero(np.diff(loads.indptr))
        self.readings = (loads[loaded].T @ fields[:, loaded].T)[tuple(survey.pairs.T)]
        # Each group of lines is transposed where it lies, so that a dof's values are adjacent.
        groups = fields.reshape(-1, self._group * LINE, fields.shape[1])
        self._fields = groups.reshape(len(groups), fields.shape[1], -1)
        for group, turned in zip(groups, self._fields, strict=True):
            turned[:] = group.T.copy()
        self._weights = -np.exp(survey.m.x.array)
        self._describe_cells(survey.V, survey.m.function_space)

    @staticmethod
    def _solve(factor: PETSc.Mat, loads: PETSc.Mat) -> np.ndarray:
        """All fields, (dipoles, dofs), by one solve with sparse right-hand sides."""
        fields = np.empty(loads.size[::-1])
        solutions = PETSc.Mat().createDense(loads.size, array=fields.ravel(), comm=PETSc.COMM_SELF)
        factor.setMumpsIcntl(27, BLOCK)
        factor.matSolve(PETSc.Mat().createTranspose(loads.transpose(PETSc.Mat())), solutions)
        return fields

    def _describe_cells(self, V: fem.FunctionSpace, K: fem.FunctionSpace) -> None:
        """Make the maps from the cells' weights to the upper triangle and to a brick's matrix."""
        slope, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
        terms = [[slope if axis == along else mass for axis in range(3)] for along in range(3)]
        stiffness = sum(np.kron(np.kron(x, y), z) for x, y, z in terms)
        nodes, cells = (
            np.lexsort(space.tabulate_dof_coordinates().round(6).T[::-1]).reshape(
                np.add(CELLS, more)
            )
            for space, more in ((V, 1), (K, 0))
        )

        def boxes(grid: np.ndarray, shape: Any, steps: Any = (1, 1, 1)) -> np.ndarray:
            view = sliding_window_view(grid, shape)[:: steps[0], :: steps[1], :: steps[2]]
            return view.reshape(-1, np.prod(shape))

        corners, (a, b) = boxes(nodes, (2, 2, 2)), np.nonzero(np.triu(stiffness.round(12)))
        entries, places = np.unique(corners[:, a] * nodes.size + corners[:, b], return_inverse=True)
        values = np.tile(stiffness[a, b] / (1 + (a == b)), cells.size)
        self._assembly = sp.csr_matrix((values, (places.ravel(), np.repeat(cells, len(a)))))
        self._triangle = sp.csr_matrix((entries * 1.0, divmod(entries, nodes.size)))

        size = np.add(BRICK, 1)
        self._dofs, self._cells = boxes(nodes, size, BRICK), boxes(cells, BRICK, BRICK)
        inside = np.eye(size.prod())[boxes(np.arange(size.prod()).reshape(size), (2, 2, 2))]
        self._bricks = (inside.swapaxes(1, 2) @ stiffness @ inside).reshape(len(inside), -1)

    def matvec(self, dm: np.ndarray) -> np.ndarray:
        """The change of the readings."""
        self._triangle.data, tables = self._assembly @ (self._weights * dm), []
        for x in self._fields:
            loads = self._triangle @ x
            for line in (slice(i, i + LINE) for i in range(0, x.shape[1], LINE)):
                half = x[:, line].T @ loads[:, line]
                tables.append((half + half.T)[self._pairs])
        return np.concatenate(tables)

    def rmatvec(self, w: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows."""
        tables = np.zeros((len(self._fields), self._group, LINE, LINE))
        tables[..., self._pairs[0], self._pairs[1]] = w.reshape(*tables.shape[:2], -1)
        total, y = np.zeros(len(self._weights)), np.empty_like(self._fields[0])
        for x, mixings in zip(self._fields, tables, strict=True):
            by_line = (each.reshape(len(x), -1, LINE).swapaxes(0, 1) for each in (x, y))
            np.matmul(next(by_line), mixings, out=next(by_line))
            for first in range(0, len(self._dofs), CHUNK):
                dofs, cells = (each[first : first + CHUNK] for each in (self._dofs, self._cells))
                products = x.take(dofs, axis=0) @ y.take(dofs, axis=0).swapaxes(1, 2)
                total[cells] += products.reshape(len(dofs), -1) @ self._bricks.T
        return self._weights * total


def step(solver: str, count: int, path: Path) -> list[float]:
    """The seconds of the set-up and of the products, and the peak MiB. It saves the results."""
    survey, rng = Survey(count), np.random.default_rng(0)
    changes = rng.standard_normal((PRODUCTS, len(survey.m.x.array)))
    weights = rng.standard_normal((PRODUCTS, len(survey.pairs)))
    start = time.perf_counter()
    J = ours(survey) if solver == OURS else DenseFields(survey)
    middle = time.perf_counter()
    forward, back = [*map(J.matvec, changes)], [J.rmatvec(w / J.readings) for w in weights]
    figures = [middle - start, time.perf_counter() - middle, peak()]
    np.savez(path, readings=J.readings, forward=forward, back=back)
    return figures


def errors(found: Path, exact: Path) -> list[float]:
    """The worst relative error of a reading, of a row, and of a product with the transpose.

    A row's products with ten random vectors tell its norm and that of its error.
    """
    with np.load(found) as one, np.load(exact) as other:
        gaps = {name: one[name] - other[name] for name in one}
        return [np.abs(gaps["readings"] / other["readings"]).max()] + [
            (np.linalg.norm(gaps[name], axis=axis) / np.linalg.norm(other[name], axis=axis)).max()
            for name, axis in (("forward", 0), ("back", 1))
        ]


def race(count: int) -> tuple[list[str], bool]:
    """The lines of the results for so many dipoles, and whether our answers are accurate."""
    with tempfile.TemporaryDirectory() as folder:
        paths = {solver: Path(folder, f"{i}.npz") for i, solver in enumerate((OURS, "MUMPS"))}
        found = {name: run_job(__file__, name, count, path) for name, path in paths.items()}
        worst = errors(*paths.values())
    figures = {name: np.array([a, b, a + b, memory]) for name, (a, b, memory) in found.items()}
    rows = [[name, *map("{:.4g}".format, values)] for name, values in figures.items()]
    rows.append(["Ratio", *map("{:.2f}".format, figures[OURS] / figures["MUMPS"])])
    head = ["Solver", "Set-up and readings, s", "Products, s", "Step, s", "Peak MiB"]
    note = "Our worst errors: {:.0e} in a reading, {:.0e} in a row, {:.0e} in a sum of rows."
    limits = TOLERANCES[0] * np.array([1, 10, 10])
    return [*table(head, rows), "", note.format(*worst)], bool((worst <= limits).all())


def main() -> None:
    """Run the surveys that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "dipoles", type=int, nargs="*", default=[400, 1200], help="multiples of 20, up to 1200"
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        print(json.dumps(step(args.job[0], int(args.job[1]), Path(args.job[2]))))
        return
    if any(count % LINE or not 0 < count <= 1200 for count in args.dipoles):
        parser.error("The dipoles must be a multiple of 20, from 20 to 1200.")
    results = Results(args.output / "inversion.md")
    for count in args.dipoles:
        part, reason = f"{count} dipoles", reason_to_skip("inversion")
        lines, accurate = ([reason], True) if reason else race(count)
        results.add(part, lines)
        results.inaccurate += [part] * (not accurate)
    results.require_accuracy()


if __name__ == "__main__":
    main()

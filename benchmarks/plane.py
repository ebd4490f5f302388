"""Time transport in the plane against MUMPS, and against GMRES with sweeps.

    python benchmarks/plane.py [--cells 128] [--knudsen 0.00390625] [--output FOLDER]

Run it on one rank of an idle machine. Each solver gets a fresh process, so that the peak memory is
its own. Set-up includes assembly. Our query is a whole `solve()`, with its load and its check of
`tol`. The others get the load for nothing, and GMRES stops as soon as its true error is as low as
ours. It prints two Markdown tables, and with --output writes them to plane.md.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import peers
from dolfinx_randms import transport
from dolfinx_randms._backend import linalg
from dolfinx_randms._method.settings import Settings
from dolfinx_randms.transport import _forms
from peers import seconds

KINDS, QUERIES = ("inflow", "source"), 6
CELLS, ORDER, KNUDSEN = 128, 4, 2**-8  # the default problem
MAX_SWEEPS = 3000
Row = dict[str, Any]


class Medium:
    """Scattering that varies tenfold, with absorbing spots, on bilinear cells."""

    def __init__(self, args: argparse.Namespace) -> None:
        n = args.cells
        self.mesh = mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.CellType.quadrilateral)
        self.ordinates = transport.level_symmetric_ordinates(args.order)
        cells = fem.functionspace(self.mesh, ("DG", 0))
        self.scattering, self.absorption, self.source = (fem.Function(cells) for _ in range(3))
        x, y, _ = self.centres = cells.tabulate_dof_coordinates().T
        waves = np.sin(31 * x + 5 * y**2) * np.cos(23 * y) + np.sin(7 * x - 11 * y)
        self.scattering.x.array[:] = 10 ** (waves / 4) / args.knudsen
        self.absorption.x.array[:] = np.sin(17 * x) * np.sin(19 * y + 3 * x) > 0.8

    def build(self, kind: type = transport.PlaneProblem) -> Any:
        """The problem, with a lamp like those to come."""
        return kind(
            self.mesh,
            ordinates=self.ordinates,
            scattering=self.scattering,
            absorption=self.absorption,
            source=self.source,
            inflow=lamp(-1),
            progress=False,
        )

    def pose(self, problem: Any, kind: str, query: int) -> None:
        """Light the medium from a place on its boundary, or from one inside."""
        problem.inflow = lamp(query) if kind == "inflow" else None
        centre = 0.5 + 0.3 * np.array([[np.cos(2.4 * query)], [np.sin(2.4 * query)]])
        glow = np.exp(-((self.centres[:2] - centre) ** 2).sum(axis=0) / 0.02)
        self.source.x.array[:] = glow * (kind == "source")


def lamp(query: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """An inflow that is brightest on one side, and towards the other."""
    aim = np.array([np.cos(2.4 * query), np.sin(2.4 * query)])
    return lambda x, omega: np.exp(6 * aim @ (x[:2] - 0.5)) * (2 - aim @ omega[:2])


class Assembled(transport.PlaneProblem):
    """The fine system alone."""

    def _start(self, *_: Any) -> None:
        self._assemble_system(Settings(None, None, "smooth", "lsqr", 0))


def peak() -> float:
    """This process's peak memory so far, in GiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def error(x: np.ndarray, exact: np.ndarray) -> float:
    """The relative Euclidean error."""
    return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def run_mumps(medium: Medium, folder: Path, ordering: str) -> Row:
    """Factorise and back-substitute. Leave the loads and solutions for the other solvers."""
    start = time.perf_counter()
    problem = medium.build(Assembled)
    ksp = peers.mumps(problem.A, ordering)
    row: Row = {"set-up": time.perf_counter() - start}
    x, b = problem.A.createVecs()
    for kind in KINDS:
        times = []
        for query in range(QUERIES):
            medium.pose(problem, kind, query)
            b.array[:] = problem._assemble_vector()
            times.append(seconds(partial(ksp.solve, b, x)))
            np.save(folder / f"{kind}{query}.npy", np.real([b.array, x.array]))
        if ksp.getConvergedReason() < 0:
            raise RuntimeError(f"MUMPS failed with the ordering {ordering}.")
        row[kind] = {"seconds": np.median(times), "memory": peak()}
    return row


def run_ours(medium: Medium, folder: Path) -> Row:
    """Sample with the default settings, and solve."""
    start = time.perf_counter()
    problem = medium.build()
    row: Row = {"set-up": time.perf_counter() - start}
    for kind in KINDS:
        times, errors = [], []
        for query in range(QUERIES):
            medium.pose(problem, kind, query)
            times.append(seconds(problem.solve))
            errors.append(error(problem.u.x.array, np.load(folder / f"{kind}{query}.npy")[1]))
        row[kind] = {"seconds": np.median(times), "memory": peak(), "error": max(errors)}
    return row


class Sweeps:
    """GMRES on the scalar flux, where each product is a sweep of all ordinates.

    The acceleration is a diffusion solve with an interior penalty that is kept above 1/4, so that
    it stays consistent with upwind DG on thick cells.
    """

    def __init__(self, medium: Medium, accelerated: bool) -> None:
        Q = fem.functionspace(medium.mesh, ("DG", 1))
        total, omega = medium.scattering + medium.absorption, _forms.direction(medium.mesh)
        form = fem.form(_forms.streaming(Q, omega) + _forms.mass(Q, total))
        self.weights = medium.ordinates.weights
        self.scattering = _forms.rows(fem.form(_forms.mass(Q, medium.scattering)))
        self.load, self.result = (PETSc.Vec().createSeq(self.scattering.shape[0]) for _ in range(2))
        self.factors = []
        for direction in medium.ordinates.directions[:2].T:
            omega.value[:] = direction
            # With the cells in upwind order, the factors are no fuller than the matrix.
            order = Q.dofmap.list[np.argsort(direction @ medium.centres[:2])].ravel()
            rows = sp.csr_matrix(_forms.rows(form)[order][:, order])
            rows.data[np.abs(rows.data) < 1e-12 * np.abs(rows.data).max()] = 0
            rows.eliminate_zeros()
            rows.sort_indices()
            A = linalg.to_petsc(MPI.COMM_SELF, rows, len(order))
            self.factors.append((order, peers.direct(A, pc_factor_mat_ordering_type="natural")))
        self.diffusion = self._diffusion(Q, total, medium.absorption) if accelerated else None
        A = PETSc.Mat().createPython(self.scattering.shape, self, comm=PETSc.COMM_SELF)
        # Restarts would cripple plain GMRES, and these vectors are short.
        self.ksp = peers.create(
            A, ksp_type="gmres", pc_type="none", ksp_gmres_restart=300, ksp_max_it=MAX_SWEEPS
        )

    @staticmethod
    def _diffusion(Q: fem.FunctionSpace, total: Any, absorption: Any) -> PETSc.KSP:
        u, v, n = ufl.TrialFunction(Q), ufl.TestFunction(Q), ufl.FacetNormal(Q.mesh)
        D = 1 / (3 * total)
        penalty = 4 * D / ufl.MinCellEdgeLength(Q.mesh)
        Du, Dv, ju, jv = D * ufl.grad(u), D * ufl.grad(v), ufl.jump(u, n), ufl.jump(v, n)
        inner = ufl.inner
        a = (inner(Du, ufl.grad(v)) + inner(absorption * u, v)) * ufl.dx
        a += inner(ufl.max_value(ufl.real(ufl.avg(penalty)), 0.25) * ju, jv) * ufl.dS
        a -= (inner(ufl.avg(Du), jv) + inner(ju, ufl.avg(Dv))) * ufl.dS
        a += inner(ufl.max_value(ufl.real(penalty), 0.25) * u, v) * ufl.ds
        a -= (inner(Du, v * n) + inner(u * n, Dv)) / 2 * ufl.ds
        A = _forms.matrix(fem.form(a))
        A.setOption(PETSc.Mat.Option.SPD, True)
        return peers.direct(A, pc_factor_mat_ordering_type="nd")

    def _invert(self, ksp: PETSc.KSP, load: np.ndarray) -> np.ndarray:
        self.load.array_w[:] = load
        ksp.getPC().apply(self.load, self.result)
        return self.result.array_r.real

    def sweep(self, loads: np.ndarray) -> np.ndarray:
        """The intensities, (ordinates, nodes), for a load an ordinate or one for all."""
        u = np.empty((len(self.weights), loads.shape[-1]))
        for (order, ksp), load, values in zip(
            self.factors, np.broadcast_to(loads, u.shape), u, strict=True
        ):
            values[order] = self._invert(ksp, load[order])
        return u

    def accelerate(self, change: np.ndarray) -> np.ndarray:
        """Add to a change of the mean intensity what diffusion predicts of all later ones."""
        if self.diffusion is None:
            return change
        return change + self._invert(self.diffusion, self.scattering @ change)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product that GMRES asks for."""
        mean = x.array_r.real
        scattered = self.weights @ self.sweep(self.scattering @ mean) / (4 * np.pi)
        y.array_w[:] = self.accelerate(mean - scattered)

    def solve(self, b: np.ndarray, exact: np.ndarray, target: float) -> tuple[float, int, float]:
        """Iterate until the true error meets a target, or up to the limit.

        Returns:
            The seconds, without those spent on watching the error; the iterations; the error.
        """
        start, watching = time.perf_counter(), []
        loads = (b.reshape(-1, len(self.weights)) / self.weights).T

        def intensity(mean: PETSc.Vec) -> np.ndarray:
            return self.sweep(loads + self.scattering @ mean.array_r.real).T.ravel()

        def is_done(ksp: PETSc.KSP, count: int, _: float) -> bool:
            if not count or count % (1 + count // 30):
                return False
            begun = time.perf_counter()
            reached = error(intensity(ksp.buildSolution()), exact)
            watching.append(time.perf_counter() - begun)
            return reached <= target

        first, mean = self.load.duplicate(), self.load.duplicate()
        first.array_w[:] = self.accelerate(self.weights @ self.sweep(loads) / (4 * np.pi))
        self.ksp.setConvergenceTest(is_done)
        self.ksp.solve(first, mean)
        x = intensity(mean)
        spent = time.perf_counter() - start - sum(watching)
        return spent, self.ksp.getIterationNumber(), error(x, exact)


def run_sweeps(medium: Medium, folder: Path, accelerated: bool) -> Row:
    """Iterate to our error. Without acceleration one query of each kind is slow enough."""
    start = time.perf_counter()
    sweeps = Sweeps(medium, accelerated)
    row: Row = {"set-up": time.perf_counter() - start}
    ours = json.loads((folder / "ours.json").read_text())
    for kind in KINDS:
        results = []
        for query in range(QUERIES if accelerated else 1):
            b, exact = np.load(folder / f"{kind}{query}.npy")
            results.append(sweeps.solve(b, exact, max(ours[kind]["error"], 1e-10)))
        times, counts, errors = np.transpose(results)
        row[kind] = {"seconds": np.median(times), "memory": peak(), "error": errors.max()}
        row[kind]["iterations"] = counts.max()
    return row


SOLVERS: dict[str, Callable[[Medium, Path], Row]] = {
    **{f"MUMPS, {name}": partial(run_mumps, ordering=name) for name in peers.MUMPS_ORDERINGS},
    "ours": run_ours,
    "GMRES, sweeps": partial(run_sweeps, accelerated=False),
    "GMRES, sweeps, diffusion acceleration": partial(run_sweeps, accelerated=True),
}


def table(rows: dict[str, Row]) -> str:
    """The results in Markdown."""
    lines = [
        "| Solver | Set-up, s | New inflow, s | Error | Peak, GiB "
        "| New source, s | Error | Peak by then, GiB |",
        "|---" * 8 + "|",
    ]
    for name, row in rows.items():
        cells = [name, f"{row['set-up']:.3g}"]
        for part in (row[kind] for kind in KINDS):
            steps = f" ({part['iterations']:.0f} iterations)" if "iterations" in part else ""
            cells.append(f"{part['seconds']:.3g}{steps}")
            cells += [f"{part['error']:.0e}" if "error" in part else "", f"{part['memory']:.2f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def ratios(rows: dict[str, Row]) -> str:
    """Each peer's cost over ours in Markdown, and after how many queries our set-up is repaid."""
    lines = [
        "| Peer over ours | Set-up | Peak memory | New inflow | New source "
        "| Inflows that repay our set-up |",
        "|---" * 6 + "|",
    ]
    costs = {
        name: np.array(
            [row["set-up"], row["inflow"]["memory"], *(row[kind]["seconds"] for kind in KINDS)]
        )
        for name, row in rows.items()
    }
    ours = costs.pop("ours")
    for name, theirs in costs.items():
        ahead, _, saved, _ = theirs - ours
        repaid = f"{max(np.ceil(-ahead / saved), 0):.0f}" if saved > 0 else "none"
        lines.append(f"| {name} | {' | '.join(f'{r:.3g}' for r in theirs / ours)} | {repaid} |")
    return "\n".join(lines)


def main() -> None:
    """Run each solver in a process of its own, or be that process."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=CELLS, help="cells a side")
    parser.add_argument("--order", type=int, default=ORDER, help="of the level-symmetric ordinates")
    parser.add_argument("--knudsen", type=float, default=KNUDSEN, help="the Knudsen number")
    # Of MUMPS's orderings, METIS is the fastest and the leanest here from about 70 cells a side.
    parser.add_argument("--orderings", nargs="+", default=["METIS"], choices=peers.MUMPS_ORDERINGS)
    parser.add_argument("--output", type=Path, help="a folder for plane.md")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        name, folder = args.child[0], Path(args.child[1])
        # Compile the forms first, on a mesh too small to count.
        tiny = Medium(argparse.Namespace(**{**vars(args), "cells": 2}))
        Sweeps(tiny, True) if name.startswith("GMRES") else tiny.build(Assembled)
        (folder / f"{name}.json").write_text(json.dumps(SOLVERS[name](Medium(args), folder)))
        return

    direct, rows = [f"MUMPS, {name}" for name in args.orderings], {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in direct + [name for name in SOLVERS if not name.startswith("MUMPS")]:
            subprocess.run([sys.executable, *sys.argv, "--child", name, scratch], check=True)
            rows[name] = json.loads(Path(scratch, f"{name}.json").read_text())
    size = 4 * args.cells**2 * len(transport.level_symmetric_ordinates(args.order))
    text = (
        f"{args.cells}² cells, S{args.order}, {size:,} unknowns, Knudsen number {args.knudsen:g}."
        f"\n\n{table(rows)}\n\n{ratios(rows)}\n"
    )
    print(text)
    if args.output:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "plane.md").write_text(text)


if __name__ == "__main__":
    main()

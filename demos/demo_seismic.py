"""Simulate seismic shots at one frequency, in folded layers or in your own grid of velocities.

    -div grad u - k^2 u = a point source,    k = 2 pi frequency / velocity,    du/dn = i k u.

The boundary condition lets waves leave the domain. The demo calls ``transfer`` to compute what
every receiver records from every shot, and ``apply`` to compute the whole wave field of one shot.

The demo needs a complex build of PETSc. Run ``make env SCALARS=complex``, and then start the demo
with ``.venv-complex/bin/python``.
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.colors import CenteredNorm
from scipy.ndimage import gaussian_filter

import dolfinx_randms as rms
from common import on_first_rank, parse, relative_error, save_figure, say, stop
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "file", type=Path, nargs="?", help="a file of velocities in m/s, with the deepest row first"
)
parser.add_argument(
    "--shape",
    type=int,
    nargs=2,
    metavar=("NZ", "NX"),
    help="the grid's shape, if the file is a plain list",
)
parser.add_argument("--dtype", help="the type of the numbers in a raw binary file, such as '<f4'")
parser.add_argument("--flip", action="store_true", help="read the file's first row as the surface")
parser.add_argument(
    "--cell-size", type=float, default=10.0, help="the side of a grid cell, in metres"
)
parser.add_argument("--frequency", type=float, default=9.0, help="the frequency, in hertz")
parser.add_argument(
    "--shots", type=int, default=120, help="the number of shots, and also of receivers"
)
args = parse(parser)
if np.dtype(PETSc.ScalarType).kind != "c":
    stop("waves need a complex PETSc. Run `make env SCALARS=complex`, and use .venv-complex.")
if not (args.shots > 0 and 0 < args.cell_size < np.inf and 0 < args.frequency < np.inf):
    stop("--shots, --cell-size and --frequency must be positive.")


def velocities(file: Path | None) -> np.ndarray:
    """Read the velocities from a file, or generate thirty layers that get faster with depth."""
    if file is None:
        rng, (z, x) = np.random.default_rng(0), np.mgrid[1:0:192j, 0:2:384j]
        z += 0.08 * z**0.5 * np.sin(5 * x + z) + 0.1 * gaussian_filter(rng.normal(size=x.shape), 4)
        return (np.linspace(1500, 2700, 30) + 600 * rng.random(30))[
            (30 * z).astype(int).clip(0, 29)
        ]
    grid = rms.media.read_grid(file, args.shape, dtype=args.dtype)
    if grid.ndim != 2 or not (np.isfinite(grid) & (grid > 0)).all():
        raise ValueError(f"{file} must hold a 2D grid of positive velocities.")
    return grid[::-1] if args.flip else grid


grid = on_first_rank(velocities, args.file)
depth, width = np.multiply(grid.shape, args.cell_size)
# Linear elements need about sixteen cells per wavelength, so each grid cell may have to be split.
split = int(np.ceil(16 * args.cell_size * args.frequency / grid.min()))
if split**2 * grid.size > 2e7:
    stop(f"the slowest wave, at {grid.min():g} m/s, needs {split**2 * grid.size:,} cells.")
cells = [split * n for n in grid.shape[::-1]]
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, -depth], [width, 0]], cells, mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
k = rms.media.from_array(domain, 2 * np.pi * args.frequency / grid)

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx
a -= 1j * k * ufl.inner(u, v) * ufl.ds
problem = rms.MultiscaleProblem(a, 0)

along = width * (np.arange(args.shots) + 0.5) / args.shots
shots = rms.point_loads(V, np.column_stack([along, 0 * along - 0.06 * depth]))
receivers = rms.point_loads(V, np.column_stack([along, 0 * along - 0.02 * depth]))
records = problem.transfer(shots, receivers)
say(f"{args.shots} shots by {args.shots} receivers in {problem.report.timings['online']:.1f} s")

chosen = args.shots // 3
load, field, reference = shots.getColumnVector(chosen), fem.Function(V), fem.Function(V)
problem.apply(load, field.x.petsc_vec, check=True)
field.x.scatter_forward()
say(problem.report)

direct = PETSc.KSP().create(domain.comm)
direct.setOperators(problem.A)
direct.setType("preonly")
direct.getPC().setType("lu")
direct.getPC().setFactorSolverType("mumps")
direct.solve(load, reference.x.petsc_vec)
receivers.multTranspose(reference.x.petsc_vec, record := receivers.createVecRight())
exact = np.concatenate(domain.comm.allgather(record.array))
gap = np.linalg.norm(records[:, chosen] - exact) / np.linalg.norm(exact)
say(f"relative error of one field {relative_error(field, reference):.2e}")
say(f"relative error of its record {gap:.2e}")

figure = plt.figure(figsize=(12, 5.8), layout="constrained")
axes = figure.subplot_mosaic("AC\nBC")
plot.solution(rms.media.from_array(domain, grid), axes["A"], "velocity (m/s)")
axes["A"].set(title="Velocity of the ground", xlabel="x (m)", ylabel="z (m)")
# The colour scale is clipped, because the field next to a shot would hide everything else.
colours = {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=np.quantile(np.abs(records), 0.8))}
plot.solution(field, axes["B"], "real part of u", **colours)
axes["B"].set(title=f"Wave field of shot {chosen}", xlabel="x (m)", ylabel="z (m)")
image = axes["C"].imshow(records.real, origin="lower", aspect="auto", **colours)
axes["C"].set(title="Every receiver's record of every shot", xlabel="shot", ylabel="receiver")
figure.colorbar(image, label="real part of u", aspect=40)
save_figure(figure, args.output / "seismic.png")

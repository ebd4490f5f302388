"""Finding two buried bodies from noisy voltages, with scipy.optimize.

    -div(exp(m) grad u) = a dipole of current,    u = 0 at the bottom.

The electrodes lie on the surface and in two boreholes. L-BFGS minimises

    |(T(m) - data) / noise|^2 / 2 + |z|^2 / 2,    m = a blur of z,

where transfer gives the voltages T and transfer_gradient the derivative. The data comes from a
finer mesh, so that the inversion does not meet its own model.
"""

import argparse

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

import dolfinx_randms as rms
from common import parse, save_figure, say, stop
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=40, help="cells from top to bottom")
parser.add_argument("--steps", type=int, default=60, help="the most steps of L-BFGS")
args = parse(parser)
if args.cells < 20 or args.steps < 1:
    stop("--cells must be at least 20, and --steps at least 1.")
comm = MPI.COMM_WORLD

BODIES = {"conductor": (0.7, -0.3, 1.5), "resistor": (1.3, -0.45, -1.5)}  # x, y and m
RADIUS = 0.15
down, along = np.linspace(-0.8, -0.1, 8), np.linspace(0.3, 1.7, 15)
points = np.array(
    [np.r_[0 * down + 0.2, along, 0 * down + 1.8], np.r_[down, 0 * along, down[::-1]]]
).T


def survey(cells: int) -> tuple[fem.Function, rms.MultiscaleProblem, PETSc.Mat, PETSc.Mat]:
    """The logarithm of the conductivity, the problem, the sources and the sensors."""
    domain = mesh.create_rectangle(
        comm, [[0, -1], [2, 0]], [2 * cells, cells], mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    m = fem.Function(fem.functionspace(domain, ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], -1))
    problem = rms.MultiscaleProblem(
        a, 0, bcs=[fem.dirichletbc(default_scalar_type(0), bottom, V)], progress=False
    )
    # Every other electrode drives current, in pairs of neighbours. The rest measure.
    dipoles = (rms.point_loads(V, p, np.diff(np.eye(len(p)))) for p in (points[::2], points[1::2]))
    return m, problem, *dipoles


truth, fine, sources, sensors = survey(3 * args.cells)
truth.interpolate(
    lambda x: sum(m * (np.hypot(x[0] - p, x[1] - q) < RADIUS) for p, q, m in BODIES.values())
)
exact = fine.transfer(sources, sensors).real
noise = 0.01 * np.abs(exact) + 1e-4 * np.abs(exact).max()
data = exact + noise * np.random.default_rng(0).standard_normal(exact.shape)

# Every rank runs the optimiser on the whole grid, and picks its own cells from that.
m, problem, sources, sensors = survey(args.cells)
shape, misfits = (args.cells, 2 * args.cells), []
x, y = m.function_space.tabulate_dof_coordinates().T[:2]
places = np.ravel_multi_index((np.array([y + 1, x]) * args.cells).astype(int), shape)
owned = m.function_space.dofmap.index_map.size_local


def blur(z: np.ndarray) -> np.ndarray:
    """Turns white noise into bodies of the expected size. It is its own transpose."""
    width = 0.06 * args.cells
    return 2 * width * gaussian_filter(z.reshape(shape), width).ravel()


def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
    """Its value and its gradient."""
    m.x.array[:] = blur(z)[places]
    residual = (problem.transfer(sources, sensors).real - data) / noise
    misfits.append(np.sqrt(np.mean(residual**2)))
    slope = problem.transfer_gradient(sources, sensors, residual / noise, m).x.array.real
    slope = comm.allreduce(np.bincount(places[:owned], slope[:owned], z.size))
    return (np.sum(residual**2) + z @ z) / 2, blur(slope) + z


options = {"maxiter": args.steps, "maxcor": 30}
result = minimize(objective, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", options=options)
objective(result.x)
say(f"misfit over the noise, at first {misfits[0]:.2f}")
say(f"misfit over the noise, at last {misfits[-1]:.2f}, after {result.nit} steps")
found = blur(result.x)
for name, (p, q, value) in BODIES.items():
    strength = found * np.sign(value)
    core = np.unravel_index(np.flatnonzero(strength > strength.max() / 2), shape)
    row, column = (np.mean(core, axis=1) + 0.5) / args.cells
    distance = np.hypot(column - p, row - 1 - q)
    say(f"{name}: contrast {np.exp(strength.max()):.1f}, off its place by {distance:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(14, 2.9), layout="constrained", width_ratios=[3, 3, 2])
for ax, field, title in zip(axes, (truth, m), ("Truth", "Result"), strict=False):
    plot.solution(field, ax, "log conductivity", cmap="RdBu_r", vmin=-1.5, vmax=1.5).set_title(
        title
    )
    ax.plot(*points.T, "k.", clip_on=False)
axes[2].semilogy(misfits)
axes[2].axhline(1, color="k", linestyle=":")
axes[2].set(title="Misfit over the noise", xlabel="evaluation")
save_figure(figure, args.output / "inversion.png")

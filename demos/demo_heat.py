"""Follow the heat from a source that circles through a random medium, with implicit time steps.

    du/dt - div(k grad u) = f in the unit square,    u = 0 on its boundary and at t = 0.

Each backward Euler step solves an elliptic problem with the same matrix:

    (u, v) + dt (k grad u, grad v) = (u_old + dt f, v).

The same time loop works for MultiscaleProblem and for DOLFINx's LinearProblem. The demo runs the
loop with each solver, and compares the two results.
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.colors import CenteredNorm

import dolfinx_randms as rms
from common import difference, parse, relative_error, save_figure, say, stop
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=96, help="the number of cells along each side")
parser.add_argument("--steps", type=int, default=40, help="the number of time steps")
args = parse(parser)
if min(args.cells, args.steps) < 1:
    stop("--cells and --steps must be at least 1.")

domain = mesh.create_unit_square(
    MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
k = rms.media.from_array(domain, 10 ** np.random.default_rng(0).uniform(-3, -1, (32, 32)))

u_old, f = fem.Function(V), fem.Function(V)
dt = fem.Constant(domain, default_scalar_type(1 / args.steps))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(u, v) + dt * k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
L = ufl.inner(u_old + dt * f, v) * ufl.dx

boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)


def source(t: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the source at time t: a hot spot that travels three quarters of a circle by t = 1."""
    centre = 0.5 + 0.28 * np.cos(1.5 * np.pi * t), 0.5 + 0.28 * np.sin(1.5 * np.pi * t)
    return lambda x: 20 * np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.06**2)


def run(problem: rms.MultiscaleProblem | LinearProblem) -> fem.Function:
    """Step from t = 0 to t = 1, and return the last solution."""
    u_old.x.array[:] = 0
    for step in range(1, args.steps + 1):
        f.interpolate(source(step / args.steps))
        uh = problem.solve()
        u_old.x.array[:] = uh.x.array
    return uh


# Set a typical source first: the constructor uses it to choose the size of the bases.
f.interpolate(source(0))
problem = rms.MultiscaleProblem(a, L, bcs=[bc])
start = time.perf_counter()
uh = run(problem)
say(f"built in {problem.report.timings['offline']:.2f} s")
say(f"{args.steps} steps in {time.perf_counter() - start:.2f} s")

direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "heat_"}
reference = run(LinearProblem(a, L, bcs=[bc], petsc_options=direct, **prefix))
say(f"relative error at the last step {relative_error(uh, reference):.2e}")

figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.7), layout="compressed")
plot.medium(k, axes[0], "k").set_title("Conductivity")
plot.solution(uh, axes[1], cmap="inferno").set_title("Temperature at t = 1")
plot.solution(
    difference(uh, reference), axes[2], "error", cmap="RdBu_r", norm=CenteredNorm()
).set_title("Error against MUMPS")
save_figure(figure, args.output / "heat.png")

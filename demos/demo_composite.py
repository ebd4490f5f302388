"""Load a fibre composite in three ways, and remove its fibres one at a time.

    -div(2 mu sym(grad u) + lambda div(u) I) = 0    in plane strain,    u = E x on the boundary.

Here E is the mean strain. The fibres lie on a lattice, so most patches are equal. The solver finds
the equal patches by itself, and lets them share one basis. When a fibre is removed, only the
patches around it are sampled again, and the solution still meets the tolerance.
"""

import argparse
import time

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_randms as rms
from common import parse, relative_error, save_figure, say, stop
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--fibres", type=int, default=24, help="the number of fibres along each side")
parser.add_argument(
    "--cells", type=int, default=12, help="the number of cells from one fibre to the next"
)
args = parse(parser)
if min(args.fibres, args.cells) < 6:
    stop("--fibres and --cells must be at least 6.")

n = args.fibres
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [n, n]], [n * args.cells] * 2, mesh.CellType.quadrilateral
)
young = fem.Function(fem.functionspace(domain, ("DG", 0)), name="young")
centres = young.function_space.tabulate_dof_coordinates()[:, :2]
young.x.array[:] = np.where(np.linalg.norm(centres % 1 - 0.5, axis=1) < 0.35, 20, 1)
poisson = 0.3
mu, lame = young / (2 + 2 * poisson), young * poisson / ((1 + poisson) * (1 - 2 * poisson))


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the stress of a displacement, by Hooke's law."""
    return 2 * mu * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(2)


V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx
L = ufl.inner(fem.Constant(domain, np.zeros(2, default_scalar_type)), v) * ufl.dx
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary))

# Set typical boundary values first: the constructor uses them to choose the size of the bases.
g.interpolate(lambda x: x[:2])
problem = rms.MultiscaleProblem(a, L, bcs=[bc])
say(problem.report)
energy = fem.form(ufl.inner(stress(problem.u), ufl.grad(problem.u)) * ufl.dx)
STRAINS = {
    "shear": [[0, 0.5], [0.5, 0]],
    "pull in y": [[0, 0], [0, 1]],
    "pull in x": [[1, 0], [0, 0]],
}


def stiffness(strain: list[list[float]]) -> float:
    """Solve for a mean strain, and return the mean of stress times strain."""
    g.interpolate(lambda x: np.array(strain) @ x[:2])
    problem.solve()
    return domain.comm.allreduce(fem.assemble_scalar(energy).real) / n**2


say(f"\nmissing  {''.join(f'{name:>11}' for name in STRAINS)}  distinct patches  seconds")
middle = n // 2
for missing in range(4):
    if missing:
        young.x.array[(centres.astype(int) == [middle, middle - 2 + missing]).all(axis=1)] = 1
    start = time.perf_counter()
    row = "".join(f"{stiffness(strain):11.5f}" for strain in STRAINS.values())
    seconds = time.perf_counter() - start
    say(f"{missing:7}  {row}{problem.report.num_distinct_patches:18}{seconds:9.2f}")
say(f"relative error {relative_error(problem.u, problem.solve_fine()):.2e}")

along = fem.Function(young.function_space, name="stress")
along.interpolate(fem.Expression(stress(problem.u)[0, 0], np.array([[0.5, 0.5]])))
figure, axes = plt.subplots(1, 2, figsize=(10.5, 4.4), layout="compressed")
plot.patches(problem.patches, plot.medium(young, axes[0], "Young's modulus", cmap="summer"))
axes[0].set_title("Fibres and the outlines of the patches")
plot.solution(along, axes[1], r"stress $\sigma_{xx}$", cmap="magma").set(
    title="Stress near the missing fibres, pulled in x",
    xlim=(middle - 3, middle + 4),
    ylim=(middle - 3, middle + 4),
)
save_figure(figure, args.output / "composite.png")

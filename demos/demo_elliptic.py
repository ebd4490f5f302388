"""Solve the paper's elliptic problem, which is diffusion through a rapidly oscillating medium.

    -div(k grad u) = 0 in the unit square,    u = sin(2 pi x) + sin(2 pi y) on its boundary.

The mesh is cut into 5 x 5 patches. By default each patch has 441 unknowns, and the solver replaces
them with a basis of 20 random samples. The demo compares the result with a direct solve on the
whole mesh, which is called the fine solve.
"""

import argparse
import time

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.colors import CenteredNorm

import dolfinx_randms as rms
from common import difference, flux_error, parse, relative_error, save_fields, save_figure, say
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=100, help="the number of cells along each side")
parser.add_argument("--eps", type=float, default=2**-4, help="the period of the oscillations in k")
parser.add_argument("--samples", type=int, default=20, help="the number of samples per patch")
args = parse(parser)

domain = mesh.create_unit_square(
    MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
k = rms.media.oscillatory(domain, args.eps)

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(fem.Constant(domain, default_scalar_type(0)), v) * ufl.dx

g = fem.Function(V)
g.interpolate(lambda x: np.sin(2 * np.pi * x[0]) + np.sin(2 * np.pi * x[1]))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary))

patches = rms.create_patches(domain, (5, 5))
# The constructor samples the bases (the offline stage), and solve uses them (the online stage).
problem = rms.MultiscaleProblem(a, L, bcs=[bc], patches=patches, samples=args.samples)
uh = problem.solve()

start = time.perf_counter()
reference = problem.solve_fine()
say(f"{problem.report}\nfine solve time   {time.perf_counter() - start:.3g} s")
say(f"relative error    {relative_error(uh, reference):.2e}")
say(f"flux error        {flux_error(k, uh, reference):.2e}")

error = difference(uh, reference)
figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.7), layout="compressed")
plot.patches(patches, plot.medium(k, axes[0], "k")).set_title("Conductivity and patches")
plot.solution(uh, axes[1]).set_title("Multiscale solution")
plot.solution(error, axes[2], "error", cmap="RdBu_r", norm=CenteredNorm()).set_title(
    "Error against the fine solve"
)
save_figure(figure, args.output / "elliptic.png")
save_fields(args.output / "elliptic.xdmf", uh, k, error)

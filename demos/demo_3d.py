"""Compute the flow through a cube of random rock, in three dimensions.

    -div(k grad p) = 0,    p = 1 at x = 0,    p = 0 at x = 1,    no flow through the other faces.

The permeability k is log-normal. It is given on a grid of 16 x 16 x 16 blocks, and its correlation
length is about one block.
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.ndimage import gaussian_filter

import dolfinx_randms as rms
from common import parse, relative_error, save_fields, save_figure, say

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=32, help="the number of cells along each side")
parser.add_argument(
    "--tol", type=float, default=1e-3, help="the tolerance for the relative error of the pressure"
)
args = parse(parser)

domain = mesh.create_unit_cube(MPI.COMM_WORLD, *[args.cells] * 3, mesh.CellType.hexahedron)
field = gaussian_filter(np.random.default_rng(0).standard_normal((16, 16, 16)), sigma=1)
k = rms.media.from_array(domain, np.exp(1.5 * field / field.std()))

V = fem.functionspace(domain, ("Lagrange", 1))
p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx
L = ufl.inner(fem.Constant(domain, default_scalar_type(0)), q) * ufl.dx

drop = fem.Function(V)
drop.interpolate(lambda x: 1 - x[0])
ends = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bc = fem.dirichletbc(drop, fem.locate_dofs_topological(V, 2, ends))

problem = rms.MultiscaleProblem(a, L, bcs=[bc], tol=args.tol, coupling="galerkin")
pressure = problem.solve()

say(problem.report)
say(f"relative error    {relative_error(pressure, problem.solve_fine()):.2e}")


def lowest_layer(u: fem.Function) -> np.ndarray:
    """Return the values at the dofs with the smallest z, as an array indexed [y, x]."""
    rows = np.column_stack([u.function_space.tabulate_dof_coordinates(), u.x.array.real])
    rows = np.concatenate(domain.comm.allgather(rows))
    rows = rows[np.isclose(rows[:, 2], rows[:, 2].min())]
    # Sort the dofs by position, and drop the copies that other ranks hold as ghosts.
    _, order = np.unique(rows[:, 1::-1].round(9), axis=0, return_index=True)
    return rows[order, 3].reshape(round(len(order) ** 0.5), -1)


figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
panels = (
    ("Permeability", "k", k, "cividis", "log"),
    ("Pressure", "p", pressure, "viridis", "linear"),
)
for ax, (title, symbol, u, colours, norm) in zip(axes, panels, strict=True):
    image = ax.imshow(lowest_layer(u), colours, norm, origin="lower", extent=(0, 1, 0, 1))
    ax.set(xlabel="x", ylabel="y", title=f"{title} on the face z = 0")
    figure.colorbar(image, ax=ax, label=symbol)
save_figure(figure, args.output / "flow_3d.png")
save_fields(args.output / "flow_3d.xdmf", pressure, k)

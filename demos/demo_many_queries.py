"""Build the bases for one medium, save and load them, and reuse them for many solves.

    -div(k grad u) = 0 in the unit square,    u = cos(angle) x + sin(angle) y on its boundary.

The energy of each solution is the medium's effective conductivity in the direction of the angle.
The demo solves for four angles one at a time, and then for 32 angles in one call. Finally it adds
an inclusion to the medium, and the solver samples only the patches around the inclusion again.
"""

import argparse

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from matplotlib.colors import CenteredNorm

import dolfinx_randms as rms
from common import difference, parse, relative_error, save_figure, say
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=256, help="the number of cells along each side")
args = parse(parser)

domain = mesh.create_unit_square(
    MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
k = rms.media.oscillatory(domain, eps=16 / args.cells)

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(fem.Constant(domain, default_scalar_type(0)), v) * ufl.dx

g = fem.Function(V)
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary))


def aim(angle: float) -> None:
    """Set the boundary values for a mean gradient in the direction of ``angle``."""
    g.interpolate(lambda x: np.cos(angle) * x[0] + np.sin(angle) * x[1])


# Build the bases once and save them. A later run, on any number of ranks, can start from the file.
aim(0)
path = args.output / "basis.h5"
problem = rms.MultiscaleProblem(a, L, bcs=[bc])
problem.save(path)
say(f"built in {problem.report.timings['offline']:.2f} s, and wrote {path}")
problem = rms.MultiscaleProblem(a, L, bcs=[bc], basis=path)
say(f"loaded in {problem.report.timings['offline']:.2f} s")

# Solve for one angle at a time. Each call of solve() picks up the new values of g.
energy = fem.form(k * ufl.inner(ufl.grad(problem.u), ufl.grad(problem.u)) * ufl.dx)
for angle in np.linspace(0, np.pi / 2, 4):
    aim(angle)
    problem.solve()
    conductivity = domain.comm.allreduce(fem.assemble_scalar(energy).real)
    say(
        f"  at {np.degrees(angle):2.0f} degrees: conductivity {conductivity:.5f}, in "
        f"{problem.report.timings['online']:.3f} s"
    )
say(f"relative error, one query      {relative_error(problem.u, problem.solve_fine()):.2e}")

# Solve for many angles at once. Each column of the dense matrix B is one right-hand side, with
# the boundary values lifted into it.
angles, owned, compiled = np.linspace(0, np.pi, 32), V.dofmap.index_map.size_local, fem.form(a)
B = PETSc.Mat().createDense(((owned, None), (None, len(angles))), comm=domain.comm)
B.setUp()
for column, angle in enumerate(angles):
    aim(angle)
    b = fem.Function(V).x
    fem.apply_lifting(b.array, [compiled], [[bc]])
    b.scatter_reverse(la.InsertMode.add)
    bc.set(b.array)
    B.getDenseArray()[:, column] = b.array[:owned]
B.assemble()
X = B.duplicate()
problem.apply(B, X)
say(f"{len(angles)} queries at once in {problem.report.timings['online']:.3f} s")
last = fem.Function(V)
last.x.array[:owned] = X.getDenseArray()[:, -1]
say(f"relative error, last of those  {relative_error(last, problem.solve_fine()):.2e}")

# Add an inclusion. Only the patches around it are sampled again.
x = k.function_space.tabulate_dof_coordinates()
k.x.array[np.hypot(x[:, 0] - 0.44, x[:, 1] - 0.56) < 0.03] = 100
problem.solve()
report = problem.report
say(
    f"inclusion: resampled {report.num_resampled} of {len(report.basis_sizes)} patches in "
    f"{report.timings['online']:.2f} s"
)
say(f"relative error, with inclusion {relative_error(problem.u, problem.solve_fine()):.2e}")

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
plot.medium(k, axes[0], "k").set_title("Conductivity, inclusion and patches")
plot.patches(problem.patches, axes[0])
# The solution is close to the linear function g, so the medium shows only in their difference.
plot.solution(difference(problem.u, g), axes[1], "u - g", cmap="RdBu_r", norm=CenteredNorm())
axes[1].set_title("Last solution minus its linear part g")
save_figure(figure, args.output / "many_queries.png")

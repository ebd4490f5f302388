"""One medium, many questions: build, save, load, sweep the boundary data, change an inclusion.

    -div(k grad u) = 0 in the unit square,    u = cos(angle) x + sin(angle) y on its boundary.

The energy of each solution is the medium's conductivity in the direction of that angle.
"""

import argparse

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la, mesh

import dolfinx_randms as rms
from common import parse, relative_error, save_figure, say
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=256, help="cells a side")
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
    """Set the boundary data."""
    g.interpolate(lambda x: np.cos(angle) * x[0] + np.sin(angle) * x[1])


# Build once and save. A later run, on any number of ranks, can start from the file.
aim(0)
path = args.output / "basis.h5"
problem = rms.MultiscaleProblem(a, L, bcs=[bc])
problem.save(path)
say(f"built in {problem.report.timings['offline']:.2f} s, and wrote {path}")
problem = rms.MultiscaleProblem(a, L, bcs=[bc], basis=path)
say(f"loaded in {problem.report.timings['offline']:.2f} s")

# One query at a time: solve() picks up the new values of g.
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

# Many at once: one lifted right-hand side in each column of a dense matrix.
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

figure, axes = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
plot.patches(problem.patches, plot.medium(k, axes[0], "k")).set_title("Medium, with the inclusion")
plot.solution(problem.u, axes[1]).set_title("The last solution")
save_figure(figure, args.output / "many_queries.png")

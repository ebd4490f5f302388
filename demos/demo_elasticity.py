"""Stretch a composite with stiff round inclusions, on an unstructured mesh from Gmsh.

    -div(2 mu sym(grad u) + lambda div(u) I) = 0    in plane strain.

The left side is clamped. The right side is pulled in x and is free to slide in y. The demo passes
no settings, so the solver chooses the patches and uses its default tolerance.
"""

import argparse
import itertools

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io, mesh

import dolfinx_randms as rms
from common import parse, relative_error, save_fields, save_figure, say
from dolfinx_randms import plot

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=float, default=0.01, help="Gmsh's largest cell size")
parser.add_argument(
    "--contrast", type=float, default=100, help="the inclusions' Young's modulus; the matrix has 1"
)
args = parse(parser)
MATRIX, INCLUSION, STRETCH = 1, 2, 0.01

gmsh.initialize(interruptible=False)
if MPI.COMM_WORLD.rank == 0:
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.size)
    shapes, rng = gmsh.model.occ, np.random.default_rng(0)
    disks = []
    for site in itertools.product(np.arange(0.5, 6) / 6, repeat=2):
        radius = rng.uniform(0.035, 0.06)
        disks.append(
            (2, shapes.addDisk(*(site + rng.uniform(-0.015, 0.015, 2)), 0, radius, radius))
        )
    pieces, _ = shapes.fragment([(2, shapes.addRectangle(0, 0, 0, 1, 1))], disks)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [piece[1] for piece in pieces if piece not in disks], MATRIX)
    gmsh.model.addPhysicalGroup(2, [disk[1] for disk in disks], INCLUSION)
    gmsh.model.mesh.generate(2)
reader = getattr(io, "gmsh", None) or io.gmshio  # DOLFINx 0.9 calls the module gmshio
domain, tags, *_ = reader.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()

young = fem.Function(fem.functionspace(domain, ("DG", 0)), name="young")
young.x.array[:] = 1
young.x.array[tags.find(INCLUSION)] = args.contrast
poisson = 0.3
mu, lame = young / (2 + 2 * poisson), young * poisson / ((1 + poisson) * (1 - 2 * poisson))


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the stress of a displacement, by Hooke's law."""
    return 2 * mu * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(2)


V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx
L = ufl.inner(fem.Constant(domain, np.zeros(2, default_scalar_type)), v) * ufl.dx

left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
bcs = [
    fem.dirichletbc(np.zeros(2, default_scalar_type), fem.locate_dofs_topological(V, 1, left), V),
    fem.dirichletbc(
        default_scalar_type(STRETCH), fem.locate_dofs_topological(V.sub(0), 1, right), V.sub(0)
    ),
]

problem = rms.MultiscaleProblem(a, L, bcs=bcs)
uh = problem.solve()

energy = fem.assemble_scalar(fem.form(ufl.inner(stress(uh), ufl.grad(uh)) * ufl.dx)).real
say(problem.report)
say(f"relative error    {relative_error(uh, problem.solve_fine()):.2e}")
say(
    f"effective modulus {domain.comm.allreduce(energy) / STRETCH**2:.4f} times the matrix's "
    "Young's modulus"
)

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
plot.patches(
    problem.patches, plot.medium(young, axes[0], "Young's modulus", cmap="summer")
).set_title("Inclusions and patches")
plot.solution(uh, axes[1], "|u|").set_title("Displacement, stretched by 1% in x")
save_figure(figure, args.output / "elasticity.png")
save_fields(args.output / "elasticity.xdmf", uh, young)

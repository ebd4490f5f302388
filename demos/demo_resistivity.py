"""Simulate a resistivity survey in 3D, with dipole-dipole readings along a line of electrodes.

    -div(sigma grad u) = I (delta_A - delta_B),    an insulating surface,    u = 0 far away.

A reading drives a current I from electrode A to B, and measures the voltage between M and N. At
separation n, the two dipoles are n metres apart, and the voltage falls like 1 / n^3. The far
readings are therefore thousands of times smaller than the near readings. When ``transfer`` is given
``pairs=``, every listed reading meets the relative tolerance, however small the reading is.

The demo first checks Wenner arrays over two grounds of two layers each, for which the method of
images gives the exact answer as a series. It then surveys a heterogeneous ground, and compares
every reading with the result of a direct solver.
"""

import argparse

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogFormatter
from scipy.ndimage import gaussian_filter

import dolfinx_randms as rms
from common import parse, save_figure, say, stop

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--electrodes",
    type=int,
    default=28,
    help="the number of electrodes, which are one metre apart; separation 20 needs at least 23",
)
args = parse(parser)
if (count := args.electrodes) < 16:
    stop("--electrodes must be at least 16, for a Wenner spacing of five metres.")

# The cells are small along the line, and grow towards the far boundary.
near = np.array([0, 0.25, 0.5, 0.75, 1, 1.35, 1.8, 2.4, 3.1, 4, 5.2, 6.8])
outwards = np.append(near, 6.8 * 1.6 ** np.arange(1, 8))
line = np.arange(0.25, count - 1, 0.25)
x_nodes = np.concatenate([-outwards[::-1], line, count - 1 + outwards])
nodes = [x_nodes, np.append(-outwards[:0:-1], outwards), -outwards[::-1]]
cells = [len(axis) - 1 for axis in nodes]
domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], cells], cells, mesh.CellType.hexahedron)
for i, axis in enumerate(nodes):
    domain.geometry.x[:, i] = axis[domain.geometry.x[:, i].round().astype(int)]

V = fem.functionspace(domain, ("Lagrange", 1))
sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
sigma.x.array[:] = 1
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
far = fem.locate_dofs_geometrical(V, lambda x: np.abs(x).max(axis=0) >= outwards[-1] - 1e-6)
bc = fem.dirichletbc(default_scalar_type(0), far, V)

problem = rms.MultiscaleProblem(a, 0, bcs=[bc])
electrodes = np.outer(np.arange(count), [1, 0, 0])


def dipoles(plus: np.ndarray, minus: np.ndarray) -> PETSc.Mat:
    """Create a load for each pair of electrodes. Used as a sensor, it reads the pair's voltage."""
    return rms.point_loads(V, electrodes, weights=np.eye(count)[:, plus] - np.eye(count)[:, minus])


# In a Wenner array the electrodes A, M, N and B are equally spaced. Each array has its own source.
spacing, A = np.array([(s, i) for s in (1, 2, 5) for i in range(count - 3 * s)]).T
currents, voltages = dipoles(A, A + 3 * spacing), dipoles(A + spacing, A + 2 * spacing)
wenner = np.column_stack([np.arange(len(A))] * 2)

# A dipole-dipole line uses the same dipoles as sources and as sensors.
neighbours = dipoles(np.arange(count - 1), np.arange(1, count))
separation, source = np.array([(n, i) for n in range(1, 21) for i in range(count - n - 2)]).T
sensor = source + separation + 1
pairs = np.column_stack([sensor, source])

# The readings over uniform ground give the geometric factors, which turn readings into apparent
# resistivities.
wenner_factors = 1 / problem.transfer(currents, voltages, pairs=wenner).real
line_factors = 1 / problem.transfer(neighbours, neighbours, pairs=pairs).real
gap = np.abs(wenner_factors / (2 * np.pi * spacing) - 1).max()
say(f"the mesh puts the Wenner arrays' geometric factors off 2 pi a by up to {gap:.1%}")

for below in (10, 1000):
    sigma.interpolate(lambda x, below=below: 1 / np.where(x[2] > -1, 100, below))
    apparent = wenner_factors * problem.transfer(currents, voltages, pairs=wenner).real
    images, reflection = np.arange(1, 1000), (below - 100) / (below + 100)
    say(f"one metre of 100 ohm m over {below} ohm m")
    for s in (1, 2, 5):
        terms = 1 / np.hypot(1, 2 * images / s) - 1 / np.hypot(2, 2 * images / s)
        series = 100 * (1 + 4 * reflection**images @ terms)
        say(f"  a = {s} m: computed {apparent[spacing == s].mean():.2f}, series {series:.2f}")

noise = gaussian_filter(np.random.default_rng(0).standard_normal((64, 64, 256)), (1, 3, 4))
noise /= noise.std()


def resistivity(x: np.ndarray) -> np.ndarray:
    """Return the resistivity of random ground, with a wet lens and a dry block under the line."""
    lens = np.hypot(np.hypot((x[0] - 0.3 * count) / 3, x[1] / 3), x[2] + 2) < 1
    block = (np.abs(x[0] - 0.7 * count) < 2) & (np.abs(x[1]) < 3.1) & (np.abs(x[2] + 2.5) < 1.5)
    rough = noise[tuple(np.floor(4 * x[::-1]).astype(int) % np.c_[noise.shape].T)]
    return np.select([lens, block], [10, 2000], 100) * np.exp(0.4 * rough)


sigma.interpolate(lambda x: 1 / resistivity(x))
readings = problem.transfer(neighbours, neighbours, pairs=pairs).real
estimates = problem.report.reading_errors / np.abs(readings)
apparent = line_factors * readings
say(f"{len(readings)} readings over rough ground, out to separation {separation.max()}")
say(f"apparent resistivities from {apparent.min():.1f} to {apparent.max():.1f} ohm m")
say(problem.report)

# For the comparison, MUMPS computes the whole field of each source, and the sensors read the field.
matrix = assemble_matrix(fem.form(a), bcs=[bc])
matrix.assemble()
direct = PETSc.KSP().create(domain.comm)
direct.setOperators(matrix)
direct.setType("preonly")
direct.getPC().setType("cholesky")
direct.getPC().setFactorSolverType("mumps")
(voltage, field), columns = neighbours.createVecs(), []
for i in range(count - 1):
    direct.solve(neighbours.getColumnVector(i), field)
    neighbours.multTranspose(field, voltage)
    columns.append(np.concatenate(domain.comm.allgather(voltage.array.real)))
exact = np.array(columns)[source, sensor]
errors = np.abs(readings / exact - 1)
say(f"largest over smallest reading {np.abs(exact).max() / np.abs(exact).min():.0f}")
say(f"worst relative difference from MUMPS {errors.max():.2e}")
say(f"worst estimated error {estimates.max():.2e}")

figure, (top, middle, bottom) = plt.subplots(3, figsize=(9.5, 9), layout="constrained")
x, z = np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in nodes[::2]))
section = resistivity(np.array([x, 0 * x + near[1] / 2, z]).reshape(3, -1)).reshape(x.shape)
image = top.pcolormesh(nodes[0], nodes[2], section, norm=LogNorm(), cmap="Spectral_r")
top.plot(np.arange(count), np.zeros(count), "kv", clip_on=False, markersize=4)
top.set_title("The ground under the electrodes (triangles)", pad=10)
top.set(xlim=(0, count - 1), ylim=(-6.8, 0), xlabel="x (m)", ylabel="z (m)")
figure.colorbar(image, label="resistivity (ohm m)", format="%g", pad=0.01)

midpoint, ticks = (source + sensor + 1) / 2, [1, *range(5, separation.max() + 1, 5)]
image = middle.tripcolor(
    midpoint, separation, apparent, shading="gouraud", norm=LogNorm(), cmap="Spectral_r"
)
middle.plot(midpoint, separation, "k.", markersize=2)
middle.set(title="Dipole-dipole pseudosection, with a dot for each reading")
middle.set(xlabel="midpoint x (m)", ylabel="separation n")
middle.set(xlim=(0, count - 1), ylim=(separation.max() + 0.5, 0.5), yticks=ticks)
bar = figure.colorbar(image, label="apparent resistivity (ohm m)", format="%g", pad=0.01)
bar.ax.yaxis.set_minor_formatter(LogFormatter())

bottom.semilogy(separation - 0.12, errors, ".", markersize=4, label="difference from MUMPS")
bottom.semilogy(separation + 0.12, estimates, ".", markersize=4, label="estimated error")
bottom.axhline(1e-4, color="k", linestyle="--", label="default tolerance")
bottom.set(title="The error of each reading", xlabel="separation n", ylabel="relative error")
bottom.set(xticks=ticks)
figure.legend(loc="outside lower center", ncols=3, frameon=False)
save_figure(figure, args.output / "resistivity.png")

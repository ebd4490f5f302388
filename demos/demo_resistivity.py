"""A resistivity survey in 3D: Wenner arrays along a line of electrodes.

    -div(sigma grad u) = I (delta_A - delta_B),    an insulating surface,    u = 0 far away.

A Wenner array has four electrodes A, M, N and B at a spacing a. Its apparent resistivity is
2 pi a (u_M - u_N) / I. One call of transfer gives the potential at every electrode for a current
at every other, and so all arrays at once. The demo checks itself on two layered grounds, whose
answer is a series of images, and then draws the pseudosection over a rough one.
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.colors import LogNorm
from scipy.ndimage import gaussian_filter

import dolfinx_randms as rms
from common import parse, save_figure, say, stop

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--electrodes", type=int, default=28, help="how many, one metre apart")
args = parse(parser)
if (count := args.electrodes) < 16:
    stop("--electrodes must be at least 16, for a spacing of five metres.")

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

# An array's voltage is a small difference of potentials, so those need a tight tolerance.
problem = rms.MultiscaleProblem(a, 0, bcs=[bc], tol=1e-6)
electrodes = rms.point_loads(V, np.outer(np.arange(count), [1, 0, 0]))
spacing, A = np.array([(s, i) for s in range(1, count) for i in range(count - 3 * s)]).T
M, N, B = A + spacing, A + 2 * spacing, A + 3 * spacing


def resistances() -> np.ndarray:
    """The voltage over the current of each array."""
    T = problem.transfer(electrodes, electrodes).real
    return T[M, A] - T[M, B] - T[N, A] + T[N, B]


# As is usual, uniform ground gives the geometric factors. They are 2 pi a but for the mesh's error.
factors = 1 / resistances()
gap = np.abs(factors / (2 * np.pi * spacing) - 1).max()
say(f"geometric factors are off 2 pi a by up to {gap:.1%}")

for below in (10, 1000):
    sigma.interpolate(lambda x, below=below: 1 / np.where(x[2] > -1, 100, below))
    apparent = factors * resistances()
    images, reflection = np.arange(1, 1000), (below - 100) / (below + 100)
    say(f"one metre of 100 ohm m over {below} ohm m")
    for s in (1, 2, 5):
        terms = 1 / np.hypot(1, 2 * images / s) - 1 / np.hypot(2, 2 * images / s)
        series = 100 * (1 + 4 * reflection**images @ terms)
        say(f"  a = {s} m: computed {apparent[spacing == s].mean():.2f}, series {series:.2f}")

noise = gaussian_filter(np.random.default_rng(0).standard_normal((64, 64, 256)), (1, 3, 4))
noise /= noise.std()


def resistivity(x: np.ndarray) -> np.ndarray:
    """Rough ground, with a wet lens and a dry block under the line."""
    lens = np.hypot(np.hypot((x[0] - 0.3 * count) / 3, x[1] / 3), x[2] + 2) < 1
    block = (np.abs(x[0] - 0.7 * count) < 2) & (np.abs(x[1]) < 3.1) & (np.abs(x[2] + 2.5) < 1.5)
    rough = noise[tuple(np.floor(4 * x[::-1]).astype(int) % np.c_[noise.shape].T)]
    return np.select([lens, block], [10, 2000], 100) * np.exp(0.4 * rough)


sigma.interpolate(lambda x: 1 / resistivity(x))
apparent = factors * resistances()
say(f"{len(apparent)} arrays over rough ground: from {apparent.min():.1f} to {apparent.max():.1f}")
say(problem.report)

figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.5), layout="constrained", sharex=True)
x, z = np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in nodes[::2]))
section = resistivity(np.array([x, 0 * x + near[1] / 2, z]).reshape(3, -1)).reshape(x.shape)
image = top.pcolormesh(nodes[0], nodes[2], section, norm=LogNorm(), cmap="Spectral_r")
top.plot(np.arange(count), np.zeros(count), "kv", clip_on=False, markersize=4)
top.set(title="The ground under the line", xlim=(0, count - 1), ylim=(-6.8, 0), ylabel="z, m")
figure.colorbar(image, label="resistivity, ohm m")
image = bottom.tripcolor(
    (A + B) / 2, spacing, apparent, shading="gouraud", norm=LogNorm(), cmap="Spectral_r"
)
bottom.plot((A + B) / 2, spacing, "k.", markersize=2)
bottom.set(title="Wenner pseudosection", xlabel="x, m", ylabel="spacing, m")
bottom.invert_yaxis()
figure.colorbar(image, label="apparent resistivity, ohm m")
save_figure(figure, args.output / "resistivity.png")

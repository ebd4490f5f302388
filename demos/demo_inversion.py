"""Find two buried bodies from noisy resistivity data in 3D, by Gauss-Newton steps with SciPy.

    -div(exp(m) grad u) = a dipole of current,    an insulating surface,    u = 0 far away.

The unknown m is the logarithm of the conductivity. Dipole-dipole lines run along x and along y over
a grid of electrodes, and the data d(m) are the logarithms of their apparent resistivities. To keep
the model smooth, the demo writes m = B z, where B is a Gaussian blur, and solves for z. Each step
computes the Jacobian of the readings, and LSQR then minimises the linearised form of

    |(d(B z) - data) / noise|^2 + damping^2 |z|^2.

The damping is halved at each step, until the misfit has fallen to the noise level. The data come
from a direct solver on a mesh that is twice as fine. This avoids the "inverse crime" of making and
inverting the data with the same discretisation.
"""

import argparse

from mpi4py import MPI
from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.colors import LogNorm, Normalize
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, lsqr

import dolfinx_randms as rms
from common import parse, save_figure, say, stop

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=32, help="the number of cells along x and along y")
parser.add_argument(
    "--steps", type=int, default=10, help="the largest number of Gauss-Newton steps"
)
args = parse(parser)
if args.cells < 20 or args.steps < 1:
    stop("--cells must be at least 20, and --steps at least 1.")
comm = MPI.COMM_WORLD

# Each body is a ball, given by its centre and by the value of m inside it.
BODIES = {"conductor": ((-1.8, 0, -1.3), 2), "resistor": ((1.8, 0, -1.3), -2)}
RADIUS, NOISE = 1, 0.02

# Nine lines of nine electrodes run along each axis. A reading has both its dipoles on one line.
electrodes = np.array([(x, y, 0) for x in range(-4, 5) for y in range(-4, 5)], float)
neighbours = np.diff(np.eye(9))
weights = np.hstack([np.kron(np.eye(9), neighbours), np.kron(neighbours, np.eye(9))])
lines = np.vstack([np.arange(72).reshape(9, 8), 72 + np.arange(72).reshape(8, 9).T])
pairs = np.array([(line[i], line[j]) for line in lines for i in range(8) for j in range(i - 1)])


class Ground:
    """A mesh whose cells grow towards the far boundary, with the form and the survey on it."""

    def __init__(self, cells: int) -> None:
        self.shape = cells, cells, cells // 2
        across, down = np.linspace(-1, 1, cells + 1), np.linspace(-1, 0, cells // 2 + 1)
        self.edges = [6 * t + 12 * t**9 for t in (across, across)] + [4 * down + 14 * down**7]
        domain = mesh.create_box(
            comm, [[0, 0, 0], self.shape], self.shape, mesh.CellType.hexahedron
        )
        self.m = fem.Function(K := fem.functionspace(domain, ("DG", 0)))
        # Every rank holds the whole model as a grid. places has each local cell's index in it.
        self.places = np.ravel_multi_index(K.tabulate_dof_coordinates().T.astype(int), self.shape)
        self.owned = self.places[: K.dofmap.index_map.size_local]
        for i, edges in enumerate(self.edges):
            domain.geometry.x[:, i] = edges[domain.geometry.x[:, i].round().astype(int)]
        self.centres = np.stack(
            np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in self.edges), indexing="ij"), axis=-1
        )

        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = ufl.exp(self.m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3)
        far = fem.locate_dofs_geometrical(V, lambda x: np.abs(x).max(axis=0) > 18 - 1e-6)
        self.bcs = [fem.dirichletbc(default_scalar_type(0), far, V)]
        self.dipoles = rms.point_loads(V, electrodes, weights)

    def assign(self, grid: np.ndarray) -> None:
        """Set m from a grid that has a value for every cell of the whole mesh."""
        self.m.x.array[:] = grid.ravel()[self.places]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Collect the values of each rank's owned cells into one grid, on every rank."""
        grid = np.bincount(self.owned, values, np.prod(self.shape))
        return comm.allreduce(grid).reshape(self.shape)

    def direct_readings(self) -> np.ndarray:
        """Compute the readings with the direct solver MUMPS."""
        matrix = assemble_matrix(fem.form(self.a), bcs=self.bcs)
        matrix.assemble()
        direct = PETSc.KSP().create(comm)
        direct.setOperators(matrix)
        direct.getPC().setType("cholesky")
        direct.getPC().setFactorSolverType("mumps")
        loads = self.dipoles.convert("dense", PETSc.Mat())
        direct.getPC().matApply(loads, fields := loads.duplicate())
        table = comm.allreduce(loads.getDenseArray().T @ fields.getDenseArray())
        return table[tuple(pairs.T)].real


# Dividing a reading by the same reading over uniform ground gives an apparent resistivity.
fine = Ground(2 * args.cells)
uniform = fine.direct_readings()
truth = sum(m * (np.linalg.norm(fine.centres - x, axis=-1) < RADIUS) for x, m in BODIES.values())
fine.assign(truth)
data = np.log(fine.direct_readings() / uniform)
data += NOISE * np.random.default_rng(0).standard_normal(len(pairs))

ground = Ground(args.cells)
problem = rms.MultiscaleProblem(ground.a, 0, bcs=ground.bcs, progress=False)


def blur(z: np.ndarray) -> np.ndarray:
    """Apply B, which smooths z to the expected size of the bodies. B is its own transpose."""
    width = args.cells * np.array([0.03, 0.03, 0.045])
    return gaussian_filter(z.reshape(ground.shape), width) * np.sqrt(width.prod())


def linearised(J: rms.Jacobian) -> LinearOperator:
    """Return the derivative of the data with respect to z, divided by the noise level."""
    factors = 1 / (NOISE * J.readings.real)
    return LinearOperator(
        (len(pairs), np.prod(ground.shape)),
        matvec=lambda z: factors * J.matvec(blur(z).ravel()[ground.owned]).real,
        rmatvec=lambda w: blur(ground.gather(J.rmatvec(factors * w))).ravel(),
        dtype=float,
    )


z, damping, misfits = np.zeros(np.prod(ground.shape)), 4.0, []
for step in range(args.steps + 1):
    ground.assign(blur(z))
    J = problem.jacobian(ground.dipoles, ground.dipoles, ground.m, pairs)
    uniform = J.readings.real if step == 0 else uniform
    residual = (data - np.log(J.readings.real / uniform)) / NOISE
    misfits.append(np.sqrt(np.mean(residual**2)))
    say(f"after step {step}: misfit over the noise {misfits[-1]:.2f}")
    if misfits[-1] <= 1 or step == args.steps:
        break
    G = linearised(J)
    z = lsqr(G, residual + G @ z, damp=damping, atol=1e-4, btol=1e-4)[0]
    damping /= 2

found = blur(z)
for name, (centre, value) in BODIES.items():
    strength = found * np.sign(value)
    distance = np.linalg.norm(ground.centres[strength > strength.max() / 2].mean(axis=0) - centre)
    say(f"{name}: contrast {np.exp(strength.max()):.1f}, off its place by {distance:.2f} m")

# A larger cell has more effect on the data, so the sensitivity is drawn per unit of volume.
volumes = np.einsum("i,j,k", *map(np.diff, ground.edges))
sensitivity = ground.gather(J.column_norms(1 / (NOISE * J.readings))) / volumes

figure = plt.figure(figsize=(12.5, 5.85), layout="constrained")
axes = figure.subplot_mosaic("ABCG\nDEFG", height_ratios=[10, 4], width_ratios=[4, 4, 4, 3])
model = "log conductivity", {"cmap": "RdBu_r", "norm": Normalize(-2, 2)}
per_volume = "sensitivity per m$^3$", {"norm": LogNorm(0.1, 300)}
columns = [
    ("True model", fine.edges, truth, model, "AD"),
    ("Recovered model", ground.edges, found, model, "BE"),
    ("Sensitivity", ground.edges, sensitivity, per_volume, "CF"),
]
for title, (x, y, depth), values, (label, style), (top, side) in columns:
    axes[top].pcolormesh(x, y, values[:, :, depth.searchsorted(-1.3) - 1].T, **style)
    axes[top].plot(*electrodes.T[:2], "k.", markersize=3, label="electrode")
    axes[top].set(title=f"{title}\nat a depth of 1.3 m", ylim=(-5, 5), ylabel="y (m)")
    image = axes[side].pcolormesh(x, depth, values[:, len(y) // 2].T, **style)
    axes[side].set(title="Section at y = 0", ylim=(-4, 0), xlabel="x (m)", ylabel="z (m)")
    figure.colorbar(image, ax=axes[side], location="bottom", label=label)
    for ax in (axes[top], axes[side]):
        ax.set(xlim=(-5, 5), aspect="equal")
axes["A"].legend(loc="upper left", handlelength=1, framealpha=1)
axes["G"].plot(misfits, "o-")
axes["G"].axhline(1, color="k", linestyle=":", label="noise level")
axes["G"].set(title="Convergence", xlabel="Gauss-Newton step", ylabel="RMS misfit / noise")
axes["G"].set(xticks=range(len(misfits)), ylim=0)
axes["G"].legend()
save_figure(figure, args.output / "inversion.png")

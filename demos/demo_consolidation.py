"""Simulate rock that consolidates around a producing well, with Biot's equations in SI units.

The displacement u and the pore pressure p solve

    -div(stress(u)) + grad p = 0,    d(div u + S p)/dt - div(k / viscosity grad p) = wells.

Here S is the storage coefficient and k is the permeability. Each backward Euler step solves one
mixed problem, and the tolerance applies to u and to p separately.

The demo first checks the forms against Terzaghi's solution for a loaded column. It then pumps fluid
from a layer of rock. You can give the layer's permeabilities in a file, such as a layer of SPE10.
Without a file, the demo generates a random layer.
"""

import argparse
from collections.abc import Callable

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.ndimage import gaussian_filter
from ufl import div, dx, grad, inner, sym

import dolfinx_randms as rms
from common import comm, on_first_rank, parse, relative_error, save_figure, say, stop
from dolfinx_randms import plot

SHEAR, LAME, STORAGE, VISCOSITY = 2e8, 3e8, 2e-10, 1e-3  # Pa, Pa, 1/Pa, Pa s
MILLIDARCY, HOUR = 9.869e-16, 3600

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "grid", nargs="?", help="a file with the permeabilities of one layer, in millidarcy"
)
parser.add_argument("--steps", type=int, default=24, help="the number of one-hour time steps")
args = parse(parser)


def rectangle(size: list[float], cells: list[int]) -> mesh.Mesh:
    """Create a rectangular mesh of quadrilaterals, with one corner at the origin."""
    return mesh.create_rectangle(comm, [[0, 0], size], cells, mesh.CellType.quadrilateral)


def biot(k: fem.Function, dt: float) -> tuple[ufl.Form, ufl.Form, fem.Function]:
    """Return the two forms of a time step, and the Function for the previous step's solution."""
    cell = k.function_space.mesh.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(k.function_space.mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), old = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    old_u, old_p = ufl.split(old)
    rate = fem.Constant(W.mesh, default_scalar_type(1 / dt))
    stress = 2 * SHEAR * sym(grad(u)) + LAME * div(u) * ufl.Identity(2)
    a = inner(stress, sym(grad(v))) - inner(p, div(v))
    a += rate * inner(div(u) + STORAGE * p, q) + k / VISCOSITY * inner(grad(p), grad(q))
    return a * dx, rate * inner(div(old_u) + STORAGE * old_p, q) * dx, old


def zero(part: fem.FunctionSpace, where: Callable) -> fem.DirichletBC:
    """Create the condition that one component of the solution is zero on part of the boundary."""
    dofs = fem.locate_dofs_topological(part, 1, mesh.locate_entities_boundary(part.mesh, 1, where))
    return fem.dirichletbc(default_scalar_type(0), dofs, part)


def at(axis: int, *places: float) -> Callable:
    """Return a marker for the points whose coordinate along ``axis`` is one of ``places``."""
    return lambda x: np.isclose(x[axis, :, None], places).any(axis=1)


# Terzaghi's column is 10 m high. Its top is drained, and is suddenly loaded with 1 MPa.
height, load, steps = 10.0, 1e6, 400
compliance = 1 / (LAME + 2 * SHEAR)
end = 0.2 * height**2 * (compliance + STORAGE) * VISCOSITY / MILLIDARCY  # a time factor of 0.2
column = rectangle([2, height], [8, 40])
a, L, old = biot(rms.media.from_array(column, [[MILLIDARCY]]), end / steps)
W = old.function_space
L -= inner(load * ufl.FacetNormal(column)[1], ufl.TestFunction(W)[1]) * ufl.ds
rollers = [zero(W.sub(0).sub(0), at(0, 0, 2)), zero(W.sub(0).sub(1), at(1, 0))]
problem = rms.MultiscaleProblem(a, L, bcs=[*rollers, zero(W.sub(1), at(1, height))])
for _ in range(steps):
    old.x.array[:] = problem.solve().x.array
pressure = old.sub(1).collapse()
depths = np.concatenate(
    comm.allgather(height - pressure.function_space.tabulate_dof_coordinates()[:, 1])
)
computed = np.concatenate(comm.allgather(pressure.x.array.real))
waves = np.pi * (np.arange(50) + 0.5)
terms = 2 / waves * np.exp(-0.2 * waves**2) * np.sin(np.outer(depths / height, waves))
series = load * compliance / (compliance + STORAGE) * terms.sum(axis=1)
say(f"largest difference from Terzaghi {abs(computed - series).max() / series.max():.1e}")

# The layer has the size of an SPE10 layer. Its two ends keep their initial pressure, and no fluid
# crosses its two long sides.
if args.grid:
    grid = on_first_rank(rms.media.read_grid, args.grid)
else:
    grid = 30 * np.exp(
        25 * gaussian_filter(np.random.default_rng(0).normal(size=(110, 30)), (6, 2))
    )
if grid.ndim != 2 or not (grid > 0).all():
    stop("The file must hold one layer of positive permeabilities.")
width, length = 365.76, 670.56
layer = rectangle([width, length], list(grid.shape[::-1]))
k = rms.media.from_array(layer, grid * MILLIDARCY)
a, L, old = biot(k, HOUR)
W = old.function_space
bcs = [zero(W.sub(0).sub(0), at(0, 0, width)), zero(W.sub(0).sub(1), at(1, 0, length))]
problem = rms.MultiscaleProblem(a, L, bcs=[*bcs, zero(W.sub(1), at(1, 0, length))])

# The well is in the most permeable cell of the layer's middle third. It pumps 1e-4 m^3/s for each
# metre of the layer's thickness.
third = len(grid) // 3
row, cell = np.unravel_index(grid[third : len(grid) - third].argmax(), grid.shape)
place = (cell + 0.5) * width / grid.shape[1], (third + row + 0.5) * length / len(grid)
well = rms.point_loads(W, [place], weights=[[0], [0], [-1e-4]]).getColumnVector(0)
for _ in range(args.steps):
    old.x.array[:] = problem.u.x.array
    problem.solve(load=well)
say(problem.report)

found, exact = ([w.sub(i).collapse() for i in (0, 1)] for w in (problem.u, problem.solve_fine()))
for name, one, other in zip(("displacement", "pressure"), found, exact, strict=True):
    say(f"relative error of the {name} {relative_error(one, other):.1e}")
say(f"drawdown at the well in MPa {problem.u.x.petsc_vec.dot(well).real / 1e-4 / 1e6:.3f}")

figure, axes = plt.subplots(1, 4, figsize=(12.5, 4.6), layout="compressed")
order = np.argsort(depths)
axes[0].plot(series[order] / 1e6, depths[order], label="exact")
axes[0].plot(computed / 1e6, depths, ".", label="computed")
axes[0].set(title="Terzaghi's column", xlabel="pore pressure (MPa)", ylabel="depth (m)")
axes[0].set(ylim=(height, 0), box_aspect=length / width)
axes[0].legend(loc="lower left")
k.x.array[:] /= MILLIDARCY
found[0].x.array[:] *= 1e3
found[1].x.array[:] /= -1e6
plot.medium(k, axes[1], "k (mD)").set_title("Permeability")
plot.solution(found[1], axes[2], "fall in pressure (MPa)", cmap="magma").set_title(
    f"Drawdown after {args.steps} h"
)
plot.solution(found[0], axes[3], "|u| (mm)").set_title("Displacement")
for ax in axes[1:]:
    ax.plot(*place, "o", color="red", markeredgecolor="white", markersize=5, label="well")
    ax.set(xlabel="x (m)", ylabel="y (m)")
axes[1].legend(loc="lower left", handlelength=1)
save_figure(figure, args.output / "consolidation.png")

"""The effective conductivity and stiffness of an image, with periodic conditions.

Under a mean strain E, the fluctuation w of a periodic cell solves div(stress(E + strain(w))) = 0,
and the mean stress is the effective tensor times E. For conduction, read gradient and flux. With w
zero on the boundary the tensor is an upper bound. With a uniform stress there it is a lower bound.

The image's brighter half of values is the stiff phase. This demo needs dolfinx_mpc.
"""

import argparse
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.ndimage import gaussian_filter
from ufl import dx, grad, inner

import dolfinx_randms as rms
from common import comm, on_first_rank, parse, relative_error, save_figure, say, stop
from dolfinx_randms import plot

try:
    import dolfinx_mpc
except ImportError:
    stop("This demo needs dolfinx_mpc. Run `conda install -c conda-forge dolfinx_mpc`.")

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("image", nargs="?", help="a grey image, or any other 2D grid")
parser.add_argument("--cells", type=int, default=128, help="pixels a side of the made-up image")
parser.add_argument("--contrast", type=float, default=20, help="of the two phases")
args = parse(parser)

if args.image:
    image = on_first_rank(rms.media.read_grid, args.image)
else:
    noise = np.random.default_rng(3).normal(size=(args.cells,) * 2)
    image = gaussian_filter(noise, (args.cells / 50, args.cells / 25), mode="wrap")
if image.ndim != 2 or not args.contrast > 0:
    stop("The image must be 2D and grey, and the contrast positive.")
size = np.array(image.shape[::-1]) / max(image.shape)
domain = mesh.create_rectangle(comm, [[0, 0], size], image.shape[::-1], mesh.CellType.quadrilateral)
phases = np.where(image > (image.min() + image.max()) / 2, args.contrast, 1)
k = rms.media.from_array(domain, phases)
sides = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))


def periodic(V: fem.FunctionSpace) -> Any:
    """The constraint that the right and the top side repeat the left and the bottom one."""
    far, mpc = np.append(size, np.inf)[:, None], dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x, far).any(axis=0), lambda x: x * ~np.isclose(x, far), []
    )
    mpc.finalize()
    return mpc


def motions(V: fem.FunctionSpace, formulas: list[Callable]) -> PETSc.NullSpace:
    """The null space that some formulas span."""
    vectors = []
    for formula in formulas:
        (f := fem.Function(V)).interpolate(formula)
        vectors.append(f.x.petsc_vec.copy())
        for known in vectors[:-1]:
            vectors[-1].axpy(-vectors[-1].dot(known), known)
        vectors[-1].normalize()
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def effective(
    V: fem.FunctionSpace,
    strain: Callable,
    stress: Callable,
    units: np.ndarray,
    free: list[Callable],
) -> tuple[dict[str, np.ndarray], Any]:
    """The tensor under each kind of condition, and the periodic stress for the last unit strain.

    Args:
        V: The space of the fluctuation.
        strain: Gives the strain of a function.
        stress: Gives the stress for a strain.
        units: Orthonormal mean strains, in terms of which the tensors are given.
        free: The motions that cost nothing: the translations, and then any rotation.
    """
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    given, tested = (fem.Constant(domain, units[0].astype(default_scalar_type)) for _ in range(2))
    a, L = inner(stress(strain(u)), strain(v)) * dx, -inner(stress(given), strain(v)) * dx

    def tensor(problem: rms.MultiscaleProblem, field: Any) -> np.ndarray:
        mean, entries = fem.form(inner(field, tested) * dx), []
        for given.value in units:
            problem.solve()
            entries += [comm.allreduce(fem.assemble_scalar(mean).real) for tested.value in units]
        return np.reshape(entries, (len(units), -1)) / size.prod()

    fixed = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, sides))]
    shifts = motions(V, free[: V.dofmap.index_map_bs])
    # A few solves do not repay the rounds.
    held = rms.MultiscaleProblem(a, L, bcs=fixed, lazy=True)
    cell = rms.MultiscaleProblem(a, L, mpc=periodic(V), nullspace=shifts, lazy=True)
    traction = inner(given, strain(v)) * dx
    loaded = rms.MultiscaleProblem(a, traction, nullspace=motions(V, free), lazy=True)
    tensors = {
        "Neumann": np.linalg.inv(tensor(loaded, strain(loaded.u))),
        "periodic": tensor(cell, stress(given + strain(cell.u))),
        "Dirichlet": tensor(held, stress(given + strain(held.u))),
    }
    given.value = units[-1]
    say(f"relative error of a periodic solve {relative_error(cell.u, cell.solve_fine()):.1e}")
    return tensors, stress(given + strain(cell.u))


def magnitude(field: Any) -> fem.Function:
    """The norm of a vector or a tensor in each cell."""
    result, middle = fem.Function(k.function_space), np.array([[0.5, 0.5]])
    result.interpolate(fem.Expression(ufl.sqrt(inner(field, field)), middle))
    return result


shear = np.array([[0, 1], [1, 0]]) / 2**0.5
results = {
    "conductivity": effective(
        fem.functionspace(domain, ("Lagrange", 1)),
        grad,
        lambda gradient: k * gradient,
        np.eye(2),
        [lambda x: 1 + 0 * x[0]],
    ),
    "stiffness": effective(
        fem.functionspace(domain, ("Lagrange", 1, (2,))),
        lambda u: ufl.sym(grad(u)),
        lambda strain: k * (2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(2)),
        np.array([np.diag([1.0, 0]), np.diag([0, 1.0]), shear]),
        [
            lambda x: 0 * x[:2] + [[1], [0]],
            lambda x: 0 * x[:2] + [[0], [1]],
            lambda x: [-x[1], x[0]],
        ],
    ),
}
for name, (tensors, _) in results.items():
    for kind, tensor in tensors.items():
        say(f"{kind} {name}, diagonal:", *(f"{value:.5f}" for value in tensor.diagonal()))
    lower, middle, upper = tensors.values()
    gaps = [np.linalg.eigvalsh(gap + gap.T)[0] / 2 for gap in (middle - lower, upper - middle)]
    say(f"smallest gap to a bound {min(gaps):.2e}")

figure, axes = plt.subplots(1, 4, figsize=(15, 3.5), layout="constrained")
plot.medium(k, axes[0], "").set_title("The two phases")
titles = "Flux under a gradient along y", "Stress under shear"
for ax, title, (_, field) in zip(axes[1:], titles, results.values(), strict=False):
    plot.solution(magnitude(field), ax, "", cmap="inferno").set_title(title)
names = ["$k_{xx}$", "$k_{yy}$", "$C_{xx}$", "$C_{yy}$", "shear"]
for shift, kind in enumerate(("Neumann", "periodic", "Dirichlet")):
    values = np.concatenate([tensors[kind].diagonal() for tensors, _ in results.values()])
    axes[3].bar(np.arange(5) + (shift - 1) / 4, values, 1 / 4, label=kind)
axes[3].set(xticks=range(5), xticklabels=names, title="Effective tensors")
axes[3].legend()
save_figure(figure, args.output / "homogenisation.png")

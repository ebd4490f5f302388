"""Compute the effective conductivity and stiffness of a two-phase material from its image.

Under a mean strain E, the displacement is E x plus a fluctuation w, which solves

    div(stress(E + strain(w))) = 0,    with periodic boundary conditions on w.

The mean stress is then the effective tensor times E. Conduction works in the same way, with the
gradient in place of the strain and the flux in place of the stress.

The demo also computes two bounds on each tensor. Setting w = 0 on the boundary (Dirichlet) gives an
upper bound. Applying a uniform stress to the boundary (Neumann) gives a lower bound.

Pixels that are brighter than the middle of the image's range belong to the stiff, conductive phase.
Without an image, the demo generates a random one. The periodic conditions need dolfinx_mpc.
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
parser.add_argument("image", nargs="?", help="a file with a greyscale image or another 2D grid")
parser.add_argument(
    "--cells",
    type=int,
    default=128,
    help="the number of pixels along each side of the random image",
)
parser.add_argument(
    "--contrast", type=float, default=20, help="the ratio of the two phases' coefficients"
)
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
    """Create the constraint that ties the right side to the left, and the top to the bottom."""
    far, mpc = np.append(size, np.inf)[:, None], dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x, far).any(axis=0), lambda x: x * ~np.isclose(x, far), []
    )
    mpc.finalize()
    return mpc


def motions(V: fem.FunctionSpace, formulas: list[Callable]) -> PETSc.NullSpace:
    """Interpolate the formulas, and return the null space that they span."""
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
    """Compute the effective tensor under Neumann, periodic and Dirichlet boundary conditions.

    Args:
        V: The space of the fluctuation.
        strain: A function that returns the strain of a displacement.
        stress: A function that returns the stress for a strain.
        units: An orthonormal basis of the mean strains. The tensors are given in this basis.
        free: Formulas for the motions without strain: first the translations, then any rotation.

    Returns:
        The three tensors by name, and the stress field of the periodic problem under the last
        strain in ``units``.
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
    # Each problem is solved only two or three times, so lazy=True keeps its set-up short.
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
    """Return the norm of a vector or tensor field at the midpoint of each cell."""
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

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="compressed")
(medium, bars), fields = axes
plot.medium(k, medium, "k").set_title("The two phases")
panels = ("Flux under a mean gradient along y", "|flux|"), ("Stress under a mean shear", "|stress|")
for ax, (title, label), (_, field) in zip(fields, panels, results.values(), strict=True):
    plot.solution(magnitude(field), ax, label, cmap="inferno").set_title(title)
names = ["$k_{xx}$", "$k_{yy}$", "$C_{xx}$", "$C_{yy}$", r"$C_\mathrm{shear}$"]
for shift, kind in enumerate(("Neumann", "periodic", "Dirichlet")):
    values = np.concatenate([tensors[kind].diagonal() for tensors, _ in results.values()])
    bars.bar(np.arange(5) + (shift - 1) / 4, values, 1 / 4, label=kind)
bars.set(title="Effective conductivity and stiffness", ylabel="diagonal entry of the tensor")
bars.set(xticks=range(5), xticklabels=names, box_aspect=1, ymargin=0.2)
bars.legend(loc="upper left")
save_figure(figure, args.output / "homogenisation.png")

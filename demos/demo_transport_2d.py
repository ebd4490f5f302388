"""Light a lattice of absorbers in a scattering medium with three lamps, one after another.

    omega . grad u + absorption u = (scattering / knudsen) S u    in the unit square.

Here omega is the light's direction, and S is the scattering operator. The floor is a mirror, and
light can leave through the other sides. The bases are sampled once, and every lamp reuses them.
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import mesh

import dolfinx_randms as rms
from common import parse, relative_error, save_figure, say
from dolfinx_randms import plot, transport

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--cells",
    type=int,
    default=44,
    help="the number of cells along each side; a multiple of 11 fits the lattice",
)
parser.add_argument(
    "--order", type=int, default=4, help="the order of the level-symmetric ordinates"
)
parser.add_argument("--knudsen", type=float, default=2**-7, help="the Knudsen number")
args = parse(parser)

domain = mesh.create_unit_square(
    MPI.COMM_WORLD,
    args.cells,
    args.cells,
    mesh.CellType.quadrilateral,
    ghost_mode=mesh.GhostMode.shared_facet,
)
FLOOR = 1
floor = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0)))

lattice = np.zeros((11, 11))
lattice[2:9:2, 2:9:2] = 1
absorption = rms.media.from_array(domain, 2 * lattice)

plane = transport.PlaneProblem(
    domain,
    ordinates=transport.level_symmetric_ordinates(args.order),
    scattering=rms.media.from_array(domain, 1 - 0.5 * lattice),
    absorption=absorption,
    knudsen=args.knudsen,
    facet_tags=mesh.meshtags(domain, 1, floor, FLOOR),
    walls={FLOOR: transport.mirror()},
)

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="compressed")
plot.medium(absorption, axes[0, 0], "absorption", cmap="summer")
plot.patches(plane.patches, axes[0, 0]).set_title("Absorbers and patches")

lamps = {"left": (0, 0.2), "top": (0.5, 1), "right": (1, 0.7)}
for ax, (name, (x0, y0)) in zip(axes.flat[1:], lamps.items(), strict=True):
    plane.inflow = lambda x, omega, x0=x0, y0=y0: np.exp(
        -((x[0] - x0) ** 2 + (x[1] - y0) ** 2) / 0.01
    )
    uh = plane.solve()
    balance = plane.balance(uh)
    absorbed, leaked = balance.absorbed, sum(balance.leaked.values())
    say(
        f"{name:5} lamp: absorbed {absorbed / balance.entered:.5f}, "
        f"leaked {leaked / balance.entered:.5f}"
    )
    plot.scalar_flux(plane, uh, ax, decades=4).set_title(f"Lamp on the {name}")

say(plane.report)
say(f"relative error    {relative_error(uh, plane.solve_fine()):.2e}")
save_figure(figure, args.output / "transport_2d.png")

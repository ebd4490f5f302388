"""Solve the paper's transport problem, which is light in a scattering slab.

    v u_x = S u / knudsen,    inflow 3 + sin(2 pi v) on the left, 2 + sin(2 pi v) on the right.

Here v is the cosine of the light's direction, and S is the scattering operator. At a small Knudsen
number, scattering soon makes the light almost the same in all directions. Ten samples per patch are
then enough, although a patch has 120 inflow values. With --knudsen 1, ten samples are too few.
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import mesh
from matplotlib.colors import CenteredNorm

import dolfinx_randms as rms
from common import difference, parse, relative_error, save_figure, say
from dolfinx_randms import plot, transport

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--knudsen", type=float, default=2**-6, help="the Knudsen number")
parser.add_argument("--samples", type=int, default=10, help="the number of samples per patch")
args = parse(parser)

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 100)
slab = transport.SlabProblem(
    domain,
    ordinates=transport.midpoint_ordinates(120),
    kernel=transport.paper_kernel(0.5),
    knudsen=args.knudsen,
    inflow=lambda x, v: np.where(v > 0, 3, 2) + np.sin(2 * np.pi * v),
    patches=rms.create_patches(domain, 10, buffer=5),
    samples=args.samples,
)
uh, reference = slab.solve(), slab.solve_fine()

say(slab.report)
say(f"relative error    {relative_error(uh, reference):.2e}")
say(f"reflectance       {slab.reflectance(uh):.6f}\ntransmittance     {slab.transmittance(uh):.6f}")

figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.7), layout="constrained")
plot.intensity(uh, slab.ordinates, axes[0])
axes[0].set(title=f"Solution, {args.samples} samples per patch", ylabel="direction cosine v")
error = difference(uh, reference)
plot.intensity(error, slab.ordinates, axes[1], "error", cmap="RdBu_r", norm=CenteredNorm())
axes[1].set(title="Error against the fine solve", ylabel="direction cosine v")
plot.scalar_flux(slab, reference, axes[2], color="0.75", linewidth=5)
plot.scalar_flux(slab, uh, axes[2], color="tab:red", linestyle="--").set_title("Scalar flux")
axes[2].legend(["fine solve", "multiscale"])
save_figure(figure, args.output / "transport.png")

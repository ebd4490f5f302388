"""Drive a flow through your own grid of permeabilities, in 2D or 3D.

    -div(k grad p) = 0,    p = 1 and p = 0 on two opposite sides,    no flow through the others.

The demo prints an upper bound on the effective permeability, and in 2D a lower bound too. The
effective permeability is the permeability of a uniform box that would carry the same flow.

Cells that hold 0 or NaN are left out of the mesh. The permeability may differ along each axis, as
it does in model 2 of SPE10. The demo recognises that model's file, spe_perm.dat, so it needs no
options. docs/grids.md lists the file formats, with examples.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

import dolfinx_randms as rms
from common import (
    flux_error,
    on_first_rank,
    parse,
    relative_error,
    save_fields,
    save_figure,
    say,
    stop,
)
from permeability import dual, meshing, options, picture, reference
from permeability.sample import load

comm = MPI.COMM_WORLD


args = parse(options.create_parser(__doc__))
if args.tol >= 1:
    stop(f"--tol must be between 0 and 1, not {args.tol}.")
sample = on_first_rank(load, args)
axis, length = sample.axis, sample.size[sample.axis]

domain = meshing.create_mesh(comm, sample)
V = fem.functionspace(domain, ("Lagrange", 1))
permeabilities = meshing.permeabilities(domain, sample)
k = ufl.diag(ufl.as_vector(permeabilities))

p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(k * ufl.grad(p), ufl.grad(q)) * ufl.dx
L = ufl.inner(fem.Constant(domain, default_scalar_type(0)), q) * ufl.dx

drop = fem.Function(V)
drop.interpolate(lambda x: 1 - x[axis] / length)
ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[axis] / length - 0.5) > 0.5 - 1e-9)

# The problem is solved only once, so lazy=True keeps the set-up short.
problem = rms.MultiscaleProblem(a, L, bcs=[fem.dirichletbc(drop, ends)], tol=args.tol, lazy=True)
pressure = problem.solve()
fine, solver = reference.solve(problem)


def upper_bound(pressure: fem.Function) -> float:
    """Return the upper bound on the effective permeability that a pressure field gives.

    Under a unit pressure drop, the flow rate equals the energy that the true pressure dissipates.
    Every other pressure field with the same drop dissipates more.
    """
    energy = fem.form(ufl.inner(k * ufl.grad(pressure), ufl.grad(pressure)) * ufl.dx)
    return comm.allreduce(fem.assemble_scalar(energy).real) * length**2 / sample.size.prod()


upper = upper_bound(fine)
say(problem.report)
say(f"checked against   {solver}")
say(f"relative error    {relative_error(pressure, fine):.2e}")
say(f"flux error        {flux_error(k, pressure, fine):.2e}")
say("upper bound, by each solver")
say(f"  multiscale      {upper_bound(pressure):.6g}")
say(f"  fine solve      {upper:.6g}")
say(f"effective permeability along {args.direction}")
if sample.k.ndim == 2:
    lower = on_first_rank(dual.lower_bound, sample)
    say(f"  lower bound     {lower:.5g}")
    say(f"  upper bound     {upper:.5g}")
    say(f"  gap             {abs(upper / lower - 1):.1%}, which a larger --refine narrows")
else:
    say(f"  upper bound     {upper:.3g}")
    say("  The true value can be much lower. See how this one falls with a larger --refine.")

save_figure(
    picture.draw(sample, k * ufl.grad(pressure), pressure), args.output / "permeability.png"
)
save_fields(args.output / "permeability.xdmf", pressure, *permeabilities)

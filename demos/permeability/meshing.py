"""Mesh the active elements of a rock sample, and put its permeabilities on that mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_randms as rms

from .sample import Sample


def create_mesh(comm: MPI.Comm, sample: Sample) -> mesh.Mesh:
    """Create quadrilaterals or hexahedra where the permeability is positive. Collective."""
    return rms.media.create_mesh(comm, sample.k > 0, [(0, side) for side in sample.size])


def places(Q: fem.FunctionSpace, sample: Sample) -> tuple[np.ndarray, ...]:
    """Return the index into ``sample.k`` of each local dof of a piecewise constant space."""
    midpoints = Q.tabulate_dof_coordinates()[:, : sample.k.ndim]
    return tuple(((midpoints / sample.size)[:, ::-1] * sample.k.shape).astype(int).T)


def permeabilities(domain: mesh.Mesh, sample: Sample) -> list[fem.Function]:
    """Return the permeability along each axis, as one Function for each axis."""
    functions = [rms.media.from_array(domain, values) for values in sample.tensor]
    for axis, (function, name) in enumerate(zip(functions, sample.names, strict=True)):
        function.name = "medium" if axis == sample.axis else f"k{name}"
    return functions

"""Coefficients for trying the method: the paper's, and your own from a grid of values.

Each is a ``dolfinx.fem.Function`` that is constant on every cell. Change its values to change the
medium. The formulas are from Chen, Li, Lu and Wright, and are meant for the unit square.
"""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from .._backend import validate
from .._backend.parallel import collective
from .._backend.types import Floats
from .._layout.partition import bounding_box
from ._grids import read_grid

__all__ = ["from_array", "high_contrast", "oscillatory", "read_grid"]


def _cellwise(mesh: Mesh, formula: Callable[[Floats], Floats]) -> fem.Function:
    medium = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="medium")
    medium.x.array[:] = formula(medium.function_space.tabulate_dof_coordinates().T)
    return medium


def oscillatory(mesh: Mesh, eps: float = 2**-4) -> fem.Function:
    """The paper's smooth medium with oscillations of period ``eps``. Collective."""
    validate.between("eps", eps, 0, np.inf)

    def formula(points: Floats) -> Floats:
        x, y = 2 * np.pi * points[:2]
        fast = (2 + 1.8 * np.sin(x / eps)) / (2 + 1.8 * np.cos(y / eps))
        fast += (2 + np.sin(y / eps)) / (2 + 1.8 * np.cos(x / eps))
        return np.asarray(2 + np.sin(x) * np.cos(y) + fast)

    return _cellwise(mesh, formula)


def high_contrast(mesh: Mesh, contrast: float = 1e3) -> fem.Function:
    """The paper's curved channels: ``1 + contrast`` in them, and one outside. Collective."""
    validate.between("contrast", contrast, 0, np.inf)

    def formula(points: Floats) -> Floats:
        x, y = points[:2]
        return np.asarray(1 + contrast * (x * np.cos(100 * np.hypot(x - 0.5, y - 0.5)) <= y - 0.5))

    return _cellwise(mesh, formula)


def from_array(mesh: Mesh, values: npt.ArrayLike) -> fem.Function:
    """Stretch a grid of values over the mesh's bounding box. Collective.

    Args:
        mesh: The mesh. Each cell takes the value at its midpoint.
        values: The whole grid, on every rank, indexed ``[y, x]`` or ``[z, y, x]``. Index zero lies
            at the lowest coordinate.
    """
    with collective(mesh.comm):
        grid = validate.unmasked("The array", values)
        grid = validate.finite("The array", grid, default_scalar_type)
        if grid.ndim != mesh.geometry.dim or not grid.size:
            raise ValueError(
                f"A mesh in {mesh.geometry.dim}D needs a filled array with as many axes, not one "
                f"of shape {grid.shape}."
            )
    low, high = (corner[:, None] for corner in bounding_box(mesh))
    counts = np.array(grid.shape[::-1])[:, None]

    def formula(points: Floats) -> Floats:
        index = ((points[: grid.ndim] - low) / (high - low) * counts + 1e-9).astype(int)
        return np.asarray(grid[tuple(np.clip(index, 0, counts - 1)[::-1])])

    return _cellwise(mesh, formula)

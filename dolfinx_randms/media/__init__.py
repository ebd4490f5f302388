"""Coefficients from your own grids of values, and the example coefficients of the paper.

Each coefficient is a ``dolfinx.fem.Function`` that is constant on every cell. To change the medium,
change the function's values. The formulas of ``oscillatory`` and ``high_contrast`` are from Chen,
Li, Lu and Wright, and are meant for the unit square.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._backend import validate
from .._backend.types import Floats
from ._grids import read_grid
from ._meshes import create_mesh, from_array

__all__ = ["create_mesh", "from_array", "high_contrast", "oscillatory", "read_grid"]


def _cellwise(mesh: Mesh, formula: Callable[[Floats], Floats]) -> fem.Function:
    medium = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="medium")
    medium.x.array[:] = formula(medium.function_space.tabulate_dof_coordinates().T)
    return medium


def oscillatory(mesh: Mesh, eps: float = 2**-4) -> fem.Function:
    """Create the paper's smooth coefficient, which oscillates with period ``eps``. Collective."""
    validate.between("eps", eps, 0, np.inf)

    def formula(points: Floats) -> Floats:
        x, y = 2 * np.pi * points[:2]
        fast = (2 + 1.8 * np.sin(x / eps)) / (2 + 1.8 * np.cos(y / eps))
        fast += (2 + np.sin(y / eps)) / (2 + 1.8 * np.cos(x / eps))
        return np.asarray(2 + np.sin(x) * np.cos(y) + fast)

    return _cellwise(mesh, formula)


def high_contrast(mesh: Mesh, contrast: float = 1e3) -> fem.Function:
    """Create the paper's coefficient with curved, highly conductive channels. Collective.

    It is ``1 + contrast`` in the channels, and one outside them.
    """
    validate.between("contrast", contrast, 0, np.inf)

    def formula(points: Floats) -> Floats:
        x, y = points[:2]
        return np.asarray(1 + contrast * (x * np.cos(100 * np.hypot(x - 0.5, y - 0.5)) <= y - 0.5))

    return _cellwise(mesh, formula)

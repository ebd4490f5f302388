"""The part of a collimated beam that has not yet collided."""

from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import direct
from .._backend.types import Floats
from . import _forms


class Beam:
    """A beam of unit flux that enters on the left. Every method is collective.

    Its decay is solved by upwind DG, like an ordinate but three degrees higher. So what the beam
    loses to scattering is exactly what the first-collision source emits, however thick a cell is.

    Attributes:
        cosine: Its direction.
        density: Its scalar flux, ``exp(-depth / cosine) / cosine``.
        transmitted: The flux that reaches the right end.
    """

    def __init__(
        self, Q: fem.FunctionSpace, cosine: float, rates: Floats, scattering: Any, absorption: Any
    ) -> None:
        """Compile the forms. ``rates`` are those from the beam into the ordinates."""
        mesh = Q.mesh
        space = fem.functionspace(mesh, ("DG", Q.ufl_element().degree + 3))
        self.cosine, self.density, self.transmitted = cosine, fem.Function(space), 0.0
        self._Q, self._rates = Q, rates
        # Constants, so that another angle or kernel needs no new compilation.
        speed, rate = (_forms.Field("beam", value, mesh).value for value in (cosine, rates.sum()))
        extinction = (absorption + rate * scattering) / speed
        self._decay = fem.form(_forms.streaming(space, 1) + _forms.mass(space, extinction))
        self._collisions = fem.form(_forms.load(Q, scattering * self.density))
        self._entry, self._exit = _forms.end_value(space, -1), _forms.end_value(space, 1)

    def source(self) -> np.ndarray:
        """Update the beam, and return its first-collision load, (owned nodes, ordinates)."""
        A = _forms.matrix(self._decay)
        flux = direct.solve_direct(A, self._entry[None])[0]
        A.destroy()
        self.density.x.array[: len(flux)] = flux / self.cosine
        self.density.x.scatter_forward()
        self.transmitted = self._Q.mesh.comm.allreduce(float(self._exit @ flux))
        return np.outer(_forms.vector(self._collisions, self._Q), self._rates)

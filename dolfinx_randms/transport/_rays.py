"""Light along one cosine of a slab, outside the ordinates: a beam, or a line of sight."""

from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import direct
from .._backend.parallel import reduce_number
from .._backend.types import Floats, Indices
from . import _forms
from ._facets import find_surface
from ._moments import Light


class Ray:
    """Solves ``v u_x + (absorption + rate scattering) u = load``. Every method is collective.

    Attributes:
        ends: The owned vectors that evaluate a function at the left (-1) and right (1) end.
    """

    def __init__(
        self, space: fem.FunctionSpace, kernel_ids: Indices, cross_sections: tuple[Any, Any]
    ) -> None:
        """Compile the form. ``layers`` tells which kernel each owned cell has."""
        self._kernel_ids, self._omega = kernel_ids, _forms.direction(space.mesh)
        self._rate = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        extinction = self._rate * cross_sections[0] + cross_sections[1]
        self._form = fem.form(_forms.streaming(space, self._omega) + _forms.mass(space, extinction))
        surface = find_surface(space)
        self.ends = {s: surface.trace.T @ (s * surface.areas[:, 0] > 0) for s in (-1, 1)}

    def solve(self, cosine: float, rates: Floats, loads: Floats) -> Floats:
        """The solutions for some loads, (count, owned nodes). ``rates`` has one for each kernel."""
        self._omega.value[:] = cosine
        cells = self._rate.function_space.dofmap.list[: len(self._kernel_ids), 0]
        self._rate.x.array[cells] = rates[self._kernel_ids]
        A = _forms.matrix(self._form)
        solutions = direct.solve_direct(A, loads)
        A.destroy()
        return solutions


class Beam:
    """The part of a collimated beam that has not yet collided. Every method is collective.

    Its decay is solved by upwind DG, like an ordinate but three degrees higher. So what the beam
    loses to scattering is exactly what the first-collision source emits, however thick a cell is.

    Attributes:
        cosine: Its direction.
        rates: Those from the beam into the ordinates, (kernels, ordinates).
        collisions: The load of the light that it offers to scattering, on the owned nodes.
        entered: The flux that it starts with.
        transmitted: The flux that reaches the other end.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        cosine: float,
        rates: Floats,
        kernel_ids: Indices,
        cross_sections: Any,
    ) -> None:
        space = fem.functionspace(Q.mesh, ("DG", Q.ufl_element().degree + 3))
        self.cosine, self.rates = cosine, rates
        self._Q, self._density, self._ray = (
            Q,
            fem.Function(space),
            Ray(space, kernel_ids, cross_sections),
        )
        self._collisions = fem.form(_forms.load(Q, cross_sections[0] * self._density))

    def propagate(self, flux: float) -> None:
        """Follow the beam through the slab as it now stands."""
        sign, ends = int(np.sign(self.cosine)), self._ray.ends
        density = self._ray.solve(self.cosine, self.rates.sum(axis=1), flux * ends[-sign][None])[0]
        self._density.x.array[: len(density)] = density
        self._density.x.scatter_forward()
        self.entered = flux
        self.transmitted = abs(self.cosine) * reduce_number(self._Q.mesh.comm, ends[sign] @ density)
        self.collisions = _forms.vector(self._collisions, self._Q).real

    def light(self) -> Light:
        """The beam as one more direction. Not collective."""
        values = self._density.x.array.real[:, None]
        return Light(self._density.function_space, values, np.array([[self.cosine]]), np.ones(1))

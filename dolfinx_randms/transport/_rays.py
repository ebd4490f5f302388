"""Light in a slab along one cosine that need not be an ordinate: a beam, or a line of sight."""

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
        ends: For the left (-1) and right (1) end, the vector on the owned nodes whose dot product
            with a function gives the function's value there.
    """

    def __init__(
        self, space: fem.FunctionSpace, kernel_ids: Indices, cross_sections: tuple[Any, Any]
    ) -> None:
        """Compile the form. ``kernel_ids`` has the index of each owned cell's kernel."""
        self._kernel_ids, self._omega = kernel_ids, _forms.direction(space.mesh)
        self._rate = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        extinction = self._rate * cross_sections[0] + cross_sections[1]
        self._form = fem.form(_forms.streaming(space, self._omega) + _forms.mass(space, extinction))
        surface = find_surface(space)
        self.ends = {s: surface.trace.T @ (s * surface.areas[:, 0] > 0) for s in (-1, 1)}

    def solve(self, cosine: float, rates: Floats, loads: Floats) -> Floats:
        """Solve for loads of shape (count, owned nodes). ``rates`` has a rate for each kernel."""
        self._omega.value[:] = cosine
        cells = self._rate.function_space.dofmap.list[: len(self._kernel_ids), 0]
        self._rate.x.array[cells] = rates[self._kernel_ids]
        A = _forms.matrix(self._form)
        solutions = direct.solve_direct(A, loads)
        A.destroy()
        return solutions


class Beam:
    """The part of a collimated beam that has not yet collided. Methods are collective by default.

    The beam's decay is solved by upwind DG, like an ordinate, but with a degree that is higher by
    three. So the first-collision source emits exactly what the beam loses to scattering, however
    thick a cell is.

    Attributes:
        cosine: The beam's direction cosine.
        rates: The scattering rates from the beam into the ordinates, as (kernels, ordinates).
        collisions: The load vector of the beam's intensity times the scattering cross section, on
            the owned nodes.
        entered: The flux with which the beam enters.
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
        self._Q, self._density = Q, fem.Function(space)
        self._ray = Ray(space, kernel_ids, cross_sections)
        self._collisions = fem.form(_forms.load(Q, cross_sections[0] * self._density))

    def propagate(self, flux: float) -> None:
        """Compute the beam's decay for an entering flux, with the current cross sections."""
        sign, ends = int(np.sign(self.cosine)), self._ray.ends
        density = self._ray.solve(self.cosine, self.rates.sum(axis=1), flux * ends[-sign][None])[0]
        self._density.x.array[: len(density)] = density
        self._density.x.scatter_forward()
        self.entered = flux
        self.transmitted = abs(self.cosine) * reduce_number(self._Q.mesh.comm, ends[sign] @ density)
        self.collisions = _forms.vector(self._collisions, self._Q).real

    def light(self) -> Light:
        """The beam as a ``Light`` with a single direction. Not collective."""
        values = self._density.x.array.real[:, None]
        return Light(self._density.function_space, values, np.array([[self.cosine]]), np.ones(1))

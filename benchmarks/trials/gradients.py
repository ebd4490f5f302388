"""Gradients of functionals, against exact adjoints."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from . import exact
from .results import Result, over, watched
from .variations import Variation


def measure(
    variation: Variation, query: Callable[..., fem.Function], k: fem.Function, slope: np.ndarray
) -> tuple[np.ndarray, str]:
    """Ask for a gradient by ``k``, and give its error over ``10 * tol`` and its warning.

    A change ``dk`` changes the quantity by the real part of ``slope . dk``.
    """
    options = {}
    if np.iscomplexobj(slope) and variation.rng.random() < 0.4:
        options["complex_valued"] = True
    expected = slope.conj() if options or k.x.array.imag.any() else slope.real
    found, warned = watched(query, k, **options)
    bound = 10 * variation.drawn.options["tol"] * np.linalg.norm(expected)
    return over(float(np.linalg.norm(found.x.array - expected)), float(bound)), warned


class Functional:
    """A linear or quadratic functional of the solution, over the whole domain or a small window.

    With a window, the problem's only data becomes a small source, near to it or far from it.
    """

    def __init__(self, variation: Variation) -> None:
        self._variation, rng, drawn = variation, variation.rng, variation.drawn
        self._place = str(rng.choice(["whole", "near", "far", "far"]))
        self._linear = rng.random() < 0.6
        self._window = fem.Function(drawn.medium.function_space)
        self._pattern, width = fem.Function(drawn.case.V), drawn.case.V.dofmap.index_map_bs
        self._pattern.interpolate(drawn.field(3, width))
        if self._place == "whole":
            self._window.x.array[:] = 1
            variation.new_source()
            return
        centre = 0.5 + rng.choice([-1, 1], drawn.dim) * rng.uniform(0.2, 0.4, drawn.dim)
        other = 1 - centre if self._place == "far" else centre + rng.uniform(-0.1, 0.1, drawn.dim)
        self._window.x.array[:] = variation.ball(self._window, other, rng.uniform(0.02, 0.1))
        variation.clear_data()
        drawn.source.interpolate(drawn.field(3, width))
        inside = variation.ball(drawn.source, centre, rng.uniform(0.02, 0.1))
        drawn.source.x.array[:] *= inside * drawn.softest / drawn.length**2

    def queries(self, problem: Any, when: str) -> Iterator[Result]:
        """Differentiate by one or two of the medium, the source and the Dirichlet values."""
        variation, drawn, case = self._variation, self._variation.drawn, self._variation.drawn.case
        direct = drawn.direct()
        u, adjoint, one = drawn.solution(direct), fem.Function(case.V), self._window.copy()
        J = self._window * ufl.inner(problem.u, self._pattern if self._linear else problem.u)
        by_solution = exact.weighted_mass(self._window, self._pattern if self._linear else u).conj()
        by_solution *= 1 if self._linear else 2
        y = direct.solve(by_solution, transpose=True)
        adjoint.x.array[:], one.x.array[:] = y, 1
        parameters = {"medium": drawn.medium, "source": drawn.source}
        if case.bcs:
            parameters["Dirichlet values"] = case.boundary
        for name in variation.rng.permutation([*parameters])[: variation.rng.integers(1, 3)]:
            if name == "medium":
                slope = exact.by_medium(case, u.x.array[:, None], y[:, None])
            elif name == "source":
                slope = exact.weighted_mass(one, adjoint)
            else:
                slope = np.zeros_like(by_solution)
                slope[direct.fixed] = (by_solution - direct.A.T @ y)[direct.fixed]
            excess, warned = measure(
                variation,
                lambda k, **options: problem.gradient(J * ufl.dx, k, **options),
                parameters[name],
                slope,
            )
            what = f"{self._place}, {'linear' if self._linear else 'quadratic'}, {when}"
            yield Result(f"gradient by {name}", what, excess, warned)

"""What a second generator adds to a plain problem: patches, terms, absorption and a change."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms

from .exact import weighted_mass
from .families import Elliptic, RandomProblem, Transport, Waves, draw

HOLDERS = "reaction", "Robin or springs", "time step"
_MOST_CONTRAST = 1e9  # that a change of a part of the medium may leave
_MOST_DEPTH = 1e4  # the optical depth that a change may leave
# How much these terms may gain on the medium before the mesh no longer resolves the solution.
_HEADROOM = {"convection": 4, "inertia": 2}


@dataclass
class Change:
    """A factor on some values of a Constant or a Function."""

    name: str
    values: np.ndarray
    factor: float
    where: Any = ...

    def apply(self) -> str:
        """Make the change, and describe it. The next call takes it back."""
        self.values[self.where] *= self.factor
        what, self.factor = f"{self.name} times {self.factor:.4g}", 1 / self.factor
        return what


class Variation:
    """The problem with some number, varied before it is built.

    Attributes:
        drawn: The problem, whose case and options include the variations.
        holder: The name of the term that alone holds the constant, if there is no Dirichlet data.
        old: The previous solution of a time step, which the load holds, or ``None``.
        change: What to change after the first queries, or ``None``.
    """

    def __init__(self, number: int, families: dict[str, Any], rng: np.random.Generator) -> None:
        self.rng, self._notes = rng, []
        self.holder, self.old, self.change = "", None, None
        if rng.random() < 0.25:
            self.drawn = self._with_small_patches(number, families)
        elif rng.random() < 0.7:  # coarser meshes keep a long run affordable
            self.drawn = draw(number, families, lambda dim, cells: max(2 * cells // 3, 6))
        else:
            self.drawn = draw(number, families)
        drawn = self.drawn
        if rng.random() < 0.25:
            drawn.options["lazy"] = True
        absorbing = rng.random() < 0.25
        if isinstance(drawn, Transport):
            if absorbing:
                self._absorb_light()
        elif not isinstance(drawn, Waves) and (absorbing or rng.random() < 0.5):
            self._add_terms(absorbing)
        if rng.random() < (0.8 if self.holder else 0.4):
            self.change = self._draw_change()

    @property
    def name(self) -> str:
        """The number of the problem, and all that was drawn for it."""
        options = [f"{key} {value}" for key, value in self.drawn.options.items()]
        options = [option for option in options if not option.startswith(("patches", "seed"))]
        return ", ".join([self.drawn.name, *self._notes, *options])

    def _with_small_patches(self, number: int, families: dict[str, Any]) -> RandomProblem:
        """The mesh shrinks with the patches, so that they stay few."""
        width, buffer = int(self.rng.choice([2, 3, 3, 4, 6])), int(self.rng.integers(1, 4))
        most_cells = (width * self.rng.integers([8, 4, 3], [25, 10, 5])).tolist()
        drawn = draw(number, families, lambda dim, cells: min(cells, most_cells[dim - 1]))
        layout = (max(drawn.cells // width, 2),) * drawn.dim
        domain = drawn.medium.function_space.mesh
        drawn.options["patches"] = rms.create_patches(domain, layout, buffer)
        self._notes.append(f"patches {drawn.cells / layout[0]:.2g} cells wide, buffer {buffer}")
        return drawn

    def _decay_rate(self) -> float:
        """The rate at which a field loses up to ten orders of magnitude across the domain."""
        orders = self.rng.uniform(2, 10)
        self._notes.append(f"decay by {orders:.0f} orders")
        return orders * np.log(10) / self.drawn.length

    def _absorb_light(self) -> None:
        """The rate is the absorption in a thin medium, and that of diffusion in a thick one."""
        rate, scattering = self._decay_rate(), self.drawn.medium.x.array.real.mean()
        self.drawn.case.arguments["absorption"].value = min(rate, rate**2 / (3 * scattering))

    def _add_terms(self, absorbing: bool) -> None:
        """Add a reaction, a Robin term or springs, and a time step.

        All three are always in the form, and some are zero, so that few forms are compiled.
        """
        rng, drawn, case = self.rng, self.drawn, self.drawn.case
        (v, u), values, length = case.a.arguments(), drawn.medium.x.array, drawn.length
        reaction, robin, capacity, step = (cases.constant(case.V.mesh, c) for c in (0, 0, 0, 1))
        self.old = fem.Function(case.V)
        case.a += (reaction + capacity / step) * ufl.inner(u, v) * ufl.dx
        case.a += robin * ufl.inner(u, v) * ufl.ds
        case.L += capacity / step * ufl.inner(self.old, v) * ufl.dx
        name, floating = str(rng.choice(HOLDERS)), rng.random() < (0.25 if absorbing else 0.6)
        # At a high contrast, no one rate describes a decay, and no term is weak in every row.
        if absorbing or (floating and rng.random() < 0.7):
            contrast = np.abs(values) / drawn.softest
            values *= contrast ** (min(1, 1.5 / np.log10(contrast.max() + 1)) - 1)
        if absorbing:
            name = str(rng.choice(["reaction", "time step"]))
            size = self._decay_rate() ** 2 * np.exp(np.log(np.abs(values)).mean())
        else:
            size = 10 ** rng.uniform(-1.5, 1.5) * np.abs(values).mean() / length**2
        if name == "time step":
            step.value = 10 ** rng.uniform(-3, 3)
            capacity.value, drawn.terms[name] = size * step.value, step
            self.old.interpolate(drawn.field(4, case.V.dofmap.index_map_bs))
        elif name == "reaction":
            reaction.value, drawn.terms[name] = size, reaction
        else:
            robin.value, drawn.terms[name] = size * length, robin
        self._notes.append(f"{name} alone" if floating else name)
        if floating:
            self.holder, case.bcs = name, []
            self.new_source()

    def _draw_change(self) -> Change:
        """Choose a term and a factor. A term that would outgrow the mesh starts lower instead."""
        rng, drawn = self.rng, self.drawn
        decades = 10 ** rng.uniform(np.log10(np.log10(1.001)), 0)
        decades = rng.uniform(1, 6) if rng.random() < 0.6 else decades
        factor, medium = 10 ** (decades * rng.choice([-1, 1])), drawn.medium.x.array
        if self.holder and rng.random() < 0.6:
            fading = 10 ** -rng.uniform(3, 6)
            factor = 1 / fading if self.holder == "time step" else fading
            return Change(self.holder, drawn.terms[self.holder].value, factor)
        if isinstance(drawn, Transport):
            terms = {"absorption": drawn.case.arguments["absorption"].value}
        else:
            terms = {name: term.value for name, term in drawn.terms.items() if term.value.any()}
        name = str(rng.choice([*terms, *terms, "medium", "part of the medium"]))
        change = Change(name, terms.get(name, medium), factor)
        if name == "part of the medium":
            change.where = self.ball(drawn.medium, rng.random(drawn.dim), rng.uniform(0.1, 0.5))
            room = _MOST_CONTRAST * np.abs(medium).min() / np.abs(medium).max()
            change.factor = factor = float(np.clip(factor, 1 / room, room))
        for term in terms.keys() & _HEADROOM.keys():
            gain = factor if name == term else 1 if name in terms else 1 / factor
            terms[term][...] /= max(1, gain / _HEADROOM[term])
        if isinstance(drawn, Transport) and name not in terms:
            medium /= max(1, factor * np.abs(medium).max() * drawn.length / _MOST_DEPTH)
        return change

    def ball(self, f: fem.Function, centre: np.ndarray, radius: float) -> np.ndarray:
        """Which dofs of a function lie in a ball, in units of the domain's side. Some always do."""
        V = f.function_space
        x = V.tabulate_dof_coordinates()[:, : len(centre)] / self.drawn.length
        distances = np.repeat(np.linalg.norm(x - centre, axis=1), V.dofmap.index_map_bs)
        return distances <= max(radius, distances.min())

    def new_source(self) -> None:
        """Draw another source. If one term holds the constant, it may be nearly in balance.

        The constant is then a small part of the solution until that term fades.
        """
        drawn = self.drawn
        drawn.new_source()
        if self.holder and self.rng.random() < 0.75:
            one, ones = fem.Function(drawn.medium.function_space), fem.Function(drawn.case.V)
            one.x.array[:] = ones.x.array[:] = 1
            width = drawn.case.V.dofmap.index_map_bs
            volumes = weighted_mass(one, ones).real[::width]
            for f in (drawn.source, self.old):
                values = f.x.array.reshape(-1, width)
                values -= (1 - 10 ** self.rng.uniform(-8, -3)) * volumes @ values / volumes.sum()

    def clear_data(self) -> None:
        """Make the source and the boundary data zero."""
        drawn = self.drawn
        drawn.source.x.array[:] = 0
        if isinstance(drawn, Elliptic):
            drawn.case.boundary.x.array[:] = 0
        else:
            drawn.case.arguments["inflow"] = 0.0
        if self.old is not None:
            self.old.x.array[:] = 0

    def keep_to_surveys(self, without_load: bool) -> None:
        """Give the problem zero data, and perhaps a plain zero for ``L``."""
        self.clear_data()
        self._notes.append("L = 0" if without_load else "zero data")
        if without_load:
            self.drawn.case.L = 0

"""Random problems with several fields, or with edge or face elements."""

import traceback
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import systems

import cases
import dolfinx_randms as rms

from .media import MEDIA
from .results import Result, watched

_KINDS = "Darcy", "Stokes", "Biot", "curl-curl"


class FieldTrial:
    """The problem with some number, on this rank alone, and its solves.

    Attributes:
        name: The number of the problem, and what has been drawn for it.
    """

    def __init__(self, number: int) -> None:
        self._number, self._rng, self.name = number, np.random.default_rng([number, 2]), str(number)

    def _draw(self) -> tuple[systems.System, dict[str, Any]]:
        rng = self._rng
        kind, pattern = (str(rng.choice(names)) for names in (_KINDS, [*MEDIA]))
        dim = 3 if kind in ("Darcy", "curl-curl") and rng.random() < 0.25 else 2
        cell = str(rng.choice(["triangle", "quadrilateral"] if dim == 2 else ["tetrahedron"]))
        cells = int(rng.integers(12, 37) if dim == 2 else rng.integers(5, 9))
        domain = (cases.square if dim == 2 else cases.cube)(cells, MPI.COMM_SELF, cell)
        contrast, degree = 10 ** rng.uniform(0, 6), int(rng.integers(1, 5 - dim))
        unit = 10 ** (rng.uniform(-12, 12) if kind in ("Darcy", "Stokes") else rng.uniform(-3, 1))
        levels = np.array([MEDIA[pattern](rng) for _ in range(3)])[(0,) * (3 - dim)]
        k = rms.media.from_array(domain, unit * contrast**levels)
        if kind == "Darcy":
            family = "BDM" if cell != "quadrilateral" and rng.random() < 0.3 else "RT"
            system, kind = systems.darcy(k, family, degree), f"Darcy, {family}{degree}"
        elif kind == "curl-curl":
            system, kind = systems.curl_curl(k, degree), f"curl-curl of degree {degree}"
        else:
            system = (systems.stokes if kind == "Stokes" else systems.biot)(k)
        if system.step:
            system.step.value = 10 ** rng.uniform(-4, 4)
        options = {
            "coupling": str(rng.choice(["lsqr", "galerkin"])),
            "tol": float(rng.choice([1e-2, 1e-4, 1e-4, 1e-4, 1e-6])),
            "lazy": bool(rng.random() < 0.25),
        }
        self.name += f": {kind}, {pattern}, {cells} {cell}s, {contrast:.0e}, {unit:.0e}, {options}"
        if rng.random() < 0.7:
            across, buffer = rng.integers([2, 1], [3, 3] if dim == 3 else [6, 6]).tolist()
            system.patches = rms.create_patches(domain, (across,) * dim, buffer)
            self.name += f", {across} patches across, buffer {buffer}"
        return system, options | {"seed": self._number}

    def _solves(self) -> Iterator[Result]:
        (system, options), rng = self._draw(), self._rng
        problem, values = watched(system.build, **options)[0], system.medium.x.array
        centres = system.medium.function_space.tabulate_dof_coordinates()[:, :2]
        for what in (
            "as built",
            "new data",
            *rng.permutation(["inclusion", "drift", "factor"])[:2],
        ):
            if what == "new data":
                system.new_data(rng)
            elif what == "inclusion":
                inside = np.linalg.norm(centres - rng.random(2), axis=1) < 0.1
                values[inside] = np.sort(values.real)[-rng.integers(2)]
            elif what == "drift":
                values *= 1 + 10 ** rng.uniform(-3, -0.5) * rng.uniform(-1, 1, len(values))
            elif what == "factor":
                values *= 10 ** rng.uniform(-3, 3)
            warned = watched(problem.solve)[1]
            excess = np.array([max(system.errors(problem.u)) / options["tol"], 0])
            kind = "solve" if what in ("as built", "new data") else "solve after a change"
            yield Result(kind, what, excess, warned, problem.report.corrections)

    def results(self) -> Iterator[Result]:
        """Run the solves. An exception ends them, and is the last result."""
        try:
            yield from self._solves()
        except Exception:
            yield Result("", "", np.zeros(1), raised=traceback.format_exc())

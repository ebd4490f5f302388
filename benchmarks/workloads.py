"""The large problems of the speed benchmark, and the queries put to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

import cases
import dolfinx_randms as rms


@dataclass
class Workload:
    """A problem, and what to time on it.

    Attributes:
        case: The problem.
        orderings: The MUMPS orderings worth trying. In 2D, nested dissection is slow to compute.
            Without any, the problem is too large for the direct solvers.
        native: The ordering for PETSc's own factorisation, where that is practical.
        queries: The methods of ``Race`` to run, after ``solve()`` with new boundary data.
        repeats: How many times to take each set-up.
        gamg: Whether GAMG takes part beside hypre, because it may be the faster.
    """

    case: Any
    orderings: list[str]
    native: str | None
    queries: tuple[str, ...]
    repeats: int = 1
    gamg: bool = False

    earlier: ClassVar[int] = 30  # solves with new boundary data, before one counts as a query

    def build(self, **options: Any) -> Any:
        """Run our offline stage, with the default settings unless others are given."""
        return self.case.build(progress=False, **options)

    def errors(self, x: np.ndarray, exact: np.ndarray) -> tuple[float, ...]:
        """The relative error of the values, and that of the flux if the problem has one."""
        if not isinstance(self.case, cases.Case):
            return (float(np.linalg.norm(x - exact) / np.linalg.norm(exact)),)
        u, reference = (fem.Function(self.case.V) for _ in range(2))
        u.x.array[:], reference.x.array[:] = x, exact
        return self.case.errors(u, reference)


def _waves(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sum of three random waves, each with up to one period along an axis of the unit box."""
    return np.cos(rng.uniform(-6, 6, (3, 3)) @ points + rng.uniform(0, 7, (3, 1))).sum(axis=0)


@dataclass
class Elliptic(Workload):
    """Assembles as ``LinearProblem`` does, with none of our code."""

    def __post_init__(self) -> None:
        self._a, self._L = fem.form(self.case.a), fem.form(self.case.L)
        V = self.case.V
        self._fixed = np.concatenate([bc.dof_indices()[0] for bc in self.case.bcs])
        self._extent = V.mesh.geometry.x.max(axis=0).clip(1)[:, None]
        self._edge = V.tabulate_dof_coordinates()[self._fixed // V.dofmap.index_map_bs].T

    def matrix(self, problem: Any = None, A: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble the matrix, into ``A`` if given."""
        if A is None:
            A = dolfinx.fem.petsc.create_matrix(self._a)
        A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, self._a, bcs=self.case.bcs)
        A.assemble()
        A.setOption(PETSc.Mat.Option.SPD, True)
        return A

    def vector(self, problem: Any = None) -> np.ndarray:
        """Assemble the right-hand side."""
        b = fem.assemble_vector(self._L)
        fem.apply_lifting(b.array, [self._a], [self.case.bcs])
        b.scatter_reverse(la.InsertMode.add)
        self.case.bcs[0].set(b.array)
        return b.array[: b.index_map.size_local * b.block_size]

    def new_data(self, problem: Any, rng: np.random.Generator) -> None:
        """Set smooth random Dirichlet data, in each component."""
        bs = self.case.V.dofmap.index_map_bs
        for component in range(bs):
            mine = self._fixed % bs == component
            points = self._edge[:, mine] / self._extent
            self.case.boundary.x.array[self._fixed[mine]] = _waves(points, rng)

    def sources(self, rng: np.random.Generator) -> Callable[[], np.ndarray]:
        """Gives right-hand sides of smooth random sources, with zero Dirichlet data."""
        V = self.case.V
        points = V.tabulate_dof_coordinates().T / self._extent
        mass = fem.assemble_vector(fem.form(ufl.conj(ufl.TestFunction(V)) * ufl.dx)).array.copy()
        mass[self._fixed] = 0
        return lambda: mass * _waves(points, rng)

    def inclusion(self, patches: rms.Patches) -> np.ndarray:
        """The cells of a ball inside a patch near the middle, two thirds as wide as the patch."""
        x = self.case.medium.function_space.tabulate_dof_coordinates()
        centres = np.array([x[patches.cells(m)].mean(axis=0) for m in range(patches.num_patches)])
        patch = np.linalg.norm(centres - x.mean(axis=0), axis=1).argmin()
        cells = patches.cells(int(patch))
        offsets = (x[cells] - centres[patch]) / np.ptp(x[cells], axis=0).clip(1e-300)
        return cells[np.linalg.norm(offsets, axis=1) < 1 / 3]


class Heat(Elliptic):
    """Backward Euler steps from zero, under a hot spot that goes once round a circle."""

    steps, dt, earlier = 200, 1e-3, 0

    def __post_init__(self) -> None:
        case = self.case
        v, u = case.a.arguments()
        self.old, self._source = fem.Function(case.V), fem.Function(case.V)
        case.boundary.x.array[:] = 0
        case.a = ufl.inner(u, v) * ufl.dx + self.dt * case.a
        case.L = ufl.inner(self.old + self.dt * self._source, v) * ufl.dx
        self._points = case.V.tabulate_dof_coordinates().T[:2].copy()
        self.move_source(0)
        super().__post_init__()

    def move_source(self, step: int) -> None:
        """Put the hot spot where it is at a step."""
        angle = 2 * np.pi * step / self.steps
        x, y = self._points - 0.5 - 0.28 * np.array([[np.cos(angle)], [np.sin(angle)]])
        self._source.x.array[:] = np.exp(-(x**2 + y**2) / 0.06**2)


class Drift(Elliptic):
    """A medium that changes everywhere, a little at a time."""

    earlier = 0

    def change(self, rng: np.random.Generator) -> None:
        """Multiply the medium by a new random field that is about 1% from one."""
        domain = self.case.V.mesh
        side = round(domain.topology.index_map(2).size_global ** 0.5)
        field = cases.gaussian_field((side, side), 4, int(rng.integers(1, 2**31)))
        self.case.medium.x.array[:] *= rms.media.from_array(domain, np.exp(field / 100)).x.array


class Transport(Workload):
    """DOLFINx cannot assemble this system, so the peers use our assembly."""

    def matrix(self, problem: Any, A: PETSc.Mat | None = None) -> PETSc.Mat:
        """The problem's own matrix."""
        return problem.A

    def vector(self, problem: Any) -> np.ndarray:
        """Assemble the right-hand side."""
        return problem._assemble_vector()

    def new_data(self, problem: Any, rng: np.random.Generator) -> None:
        """Set an inflow that is a random wave: in the direction, and in the plane in space too."""
        level, wave, phase = rng.uniform(1, 6, 3)
        if self.case.mesh.topology.dim == 1:
            problem.inflow = lambda x, v: level + x + np.sin(wave * v + phase)
        else:
            along, around = rng.uniform(-6, 6, 3) / 7, rng.uniform(-1, 1, 3)
            problem.inflow = lambda x, omega: level + np.cos(along @ x + around @ omega + phase)


class Shots(Workload):
    """Helmholtz in folded layers, with 16 cells to a wavelength and shots near the surface."""

    def __init__(self, cells: int = 1024) -> None:
        super().__init__(cases.seismic(cells, cells / 16), ["AMF"], None, ())
        self.cells, self._a, self._L = cells, fem.form(self.case.a), fem.form(self.case.L)

    def matrix(self, problem: Any = None) -> PETSc.Mat:
        """Assemble the matrix, which is complex symmetric."""
        A = dolfinx.fem.petsc.assemble_matrix(self._a)
        A.assemble()
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return A

    def vector(self, problem: Any = None) -> np.ndarray:
        """Assemble the right-hand side."""
        return fem.assemble_vector(self._L).array

    def new_data(self, problem: Any, rng: np.random.Generator) -> None:
        """Move the shot to a random place."""
        cases.shot(self.case.boundary, (rng.uniform(0.05, 0.95), 0.95), self.cells)


def oscillatory(domain: Any, eps: float) -> cases.Case:
    """The paper's medium, times a slow factor so that no two patches are equal."""
    medium = rms.media.oscillatory(domain, eps)
    x = medium.function_space.tabulate_dof_coordinates().T
    medium.x.array[:] *= 1 + x[0] * x[1] / 5 + x[2] * (x[0] + 2 * x[1]) / 10
    return cases.diffusion(medium)


def plane(cells: int = 1024, comm: MPI.Comm = MPI.COMM_WORLD) -> Elliptic:
    """That medium in 2D, with eight cells to a period."""
    case = oscillatory(cases.square(cells, comm), 8 / cells)
    queries = ("boundary_data", "batch", "sources", "inclusion")
    return Elliptic(case, _2D, "nd", queries, repeats=3)


def slab() -> Transport:
    """A thick slab whose scattering varies, so that no two patches are equal."""
    case = cases.slab(2**-10, cells=2000)
    x = ufl.SpatialCoordinate(case.mesh)[0]
    case.arguments["scattering"] = 1 + x**2 / 5
    return Transport(case, ["AMD", "AMF"], "rcm", ("boundary_data", "batch"))


_2D, _DATA = ["AMD", "AMF"], ("boundary_data",)
WORKLOADS: dict[str, Callable[[], Workload]] = {
    "rock": lambda: Elliptic(cases.rock(85), [], None, ()),
    "rock-20": lambda: Elliptic(cases.rock(20), ["METIS"], None, ()),
    "cube": lambda: Elliptic(cases.lognormal_cube(), [], None, ()),
    "rubber": lambda: Elliptic(cases.rubber(), _2D, None, (), repeats=3),
    "elastic-cube": lambda: Elliptic(cases.elastic_cube(), ["METIS"], None, ()),
    "lattice": lambda: Transport(cases.lattice(), ["AMF", "METIS"], None, ()),
    "drift": lambda: Drift(cases.drift(), _2D, None, ("drift",)),
    "2d": plane,
    "2d-tiny": lambda: replace(plane(128), queries=()),
    "2d-small": lambda: replace(plane(256), queries=()),
    "cube-tiny": lambda: Elliptic(cases.lognormal_cube(16), ["METIS"], None, (), 3),
    "cube-small": lambda: Elliptic(cases.lognormal_cube(24), ["METIS"], None, (), 3),
    "heat": lambda: Heat(oscillatory(cases.square(1024), 2**-7), ["AMF"], None, ("heat",)),
    "spe10": lambda: Elliptic(
        cases.spe10(85, layout=None), _2D, "nd", ("boundary_data", "batch", "sources"), 5
    ),
    "3d": lambda: Elliptic(oscillatory(cases.cube(64), 1 / 8), ["METIS"], None, _DATA, 1, True),
    "slab": slab,
    "composite": lambda: Elliptic(
        cases.diffusion(cases.fibres(cases.square(1024), 32)), _2D, None, _DATA, 3
    ),
    "composite-elastic": lambda: Elliptic(
        cases.elastic(cases.fibres(cases.square(512), 16)), _2D, None, _DATA, repeats=3
    ),
    "composite-3d": lambda: Elliptic(
        cases.diffusion(cases.fibres(cases.cube(96), 12, defects=0)), [], None, _DATA
    ),
}

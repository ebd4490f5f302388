"""The families of random problems, and their plain solves.

Tests name some problems by number, so the order of the random draws in this module must not change.
Further choices belong in ``variations``, which has a generator of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import cases
import dolfinx_randms as rms
from dolfinx_randms import transport

from .exact import Direct
from .media import MEDIA
from .results import Result, watched

Resize = Callable[[int, int], int]


class RandomProblem(ABC):
    """The problem with some number, on this rank alone.

    ``resize`` takes the mesh's dimension and the cells that were drawn for an axis, and gives the
    number to use.
    """

    case: Any
    medium: fem.Function
    source: fem.Function

    def __init__(self, number: int, rng: np.random.Generator, family: str, resize: Resize) -> None:
        self._resize = resize
        self._direct: Direct | None = None
        self.rng, self.family, self.length = rng, family, 10 ** rng.uniform(-3, 3)
        self.unit, self.pattern = 10 ** rng.uniform(-6, 6), str(rng.choice([*MEDIA]))
        self.options: dict[str, Any] = {
            "coupling": str(rng.choice(["lsqr", "galerkin"])),
            "tol": float(rng.choice([1e-2, 1e-4, 1e-4, 1e-4, 1e-5])),
            "seed": number,
        }
        self.name = f"{number}: {family}, {self.pattern}, {self._create()}"
        if rng.random() < 0.7:
            domain = self.medium.function_space.mesh
            across, buffer = rng.integers(2, [4, 4] if domain.topology.dim == 3 else [7, 9])
            layout = (int(across),) * domain.topology.dim
            self.options["patches"] = rms.create_patches(domain, layout, int(buffer))

    @abstractmethod
    def _create(self) -> str:
        """Make the case, its medium and its source, and describe them."""

    @abstractmethod
    def new_boundary_data(self, problem: Any, frequency: float) -> None:
        """Draw other Dirichlet values or another inflow."""

    @abstractmethod
    def new_source(self) -> None:
        """Draw another source."""

    @abstractmethod
    def _matrix(self) -> tuple[sp.csr_matrix, np.ndarray]:
        """The matrix, newly assembled without Dirichlet conditions, and the Dirichlet dofs."""

    @abstractmethod
    def _errors(self, problem: Any) -> tuple[float, float]: ...

    def direct(self) -> Direct:
        """A direct solver for the coefficients as they are now."""
        A, fixed = self._matrix()
        if self._direct is None or (self._direct.A != A).nnz:
            self._direct = Direct(A, fixed)
        return self._direct

    def _mesh(self, dim: int, cells: int) -> mesh.Mesh:
        self.dim, self.cells = dim, cells
        corners, simplices = [[0] * dim, [self.length] * dim], self.rng.random() < 0.5
        if dim == 1:
            return mesh.create_interval(MPI.COMM_SELF, cells, [0, self.length])
        kind = [["quadrilateral", "triangle"], ["hexahedron", "tetrahedron"]][dim - 2][simplices]
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        return create(MPI.COMM_SELF, corners, [cells] * dim, getattr(mesh.CellType, kind))

    def _levels(self, dim: int) -> np.ndarray:
        """The medium's pattern, between zero and one. In 3D it has three slices."""
        slices = np.array([MEDIA[self.pattern](self.rng) for _ in range(3 if dim == 3 else 1)])
        return slices[(0,) * (3 - dim)]

    def field(self, frequency: float, count: int = 1) -> Callable[[np.ndarray], np.ndarray]:
        """A random plane wave for each of ``count`` components."""
        waves = self.rng.normal(0, frequency, (count, 3))
        phases = self.rng.uniform(0, 7, (count, 1))
        return lambda x: self.unit * np.cos(waves @ x / self.length + phases)

    def _new_inclusion(self) -> None:
        """Give a ball the medium's lowest or highest value."""
        V, values = self.medium.function_space, self.medium.x.array
        x = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim] / self.length
        inside = np.linalg.norm(x - self.rng.random(x.shape[1]), axis=1) < 0.04 * x.shape[1]
        values[inside] = np.sort(values.real)[-self.rng.integers(2)]

    def _drift(self) -> None:
        values = self.medium.x.array
        values *= 1 + 10 ** self.rng.uniform(-3, -0.5) * self.rng.uniform(-1, 1, len(values))

    def solve(self, problem: Any, what: str, kind: str = "solve") -> Result:
        """Solve once, and measure the errors of the values and the flux."""
        warned = watched(problem.solve)[1]
        excess = np.divide(self._errors(problem), self.options["tol"]) / [1, 10]
        return Result(kind, what, excess, warned, problem.report.corrections)

    def solves(self, problem: Any = None) -> Iterator[Result]:
        """Build the problem unless it is given, and solve it after each change of its data."""
        problem = self.case.build(**self.options) if problem is None else problem
        changes = [
            ("as built", int),
            ("new boundary data", lambda: self.new_boundary_data(problem, 12)),
            ("new inclusion", self._new_inclusion),
            *[("new source", self.new_source)] * (20 if self.rng.random() < 0.2 else 1),
            ("drift", self._drift),
        ]
        for what, change in changes:
            change()
            yield self.solve(problem, what)


class Elliptic(RandomProblem):
    """Diffusion or elasticity.

    Attributes:
        terms: The Constants that scale the terms of ``a`` other than the medium's, by name.
    """

    terms: dict[str, fem.Constant]

    def _create(self) -> str:
        rng, family = self.rng, self.family
        dim, degree = 2 + (family == "3D"), 1 + (family in ("P2", "rubber"))
        vector = family in ("elasticity", "rubber") or (dim == 3 and rng.random() < 0.2)
        cells = int(rng.choice([12, 15] if dim == 3 else [48, 72])) // degree
        cells, self.terms = self._resize(dim, 2 * cells // 3 if vector else cells), {}
        contrast = 10 ** rng.uniform(0, 3 if family in ("rubber", "anisotropy") else 7)
        self.softest, self.offset = 10 ** rng.uniform(-14, 10), 10 ** rng.uniform(0, 4)
        self.offset *= rng.random() < 0.3
        values = self.softest * contrast ** self._levels(dim)
        self.medium = rms.media.from_array(domain := self._mesh(dim, cells), values)
        ends = [lambda x: np.abs(x[0] / self.length - 0.5) > 0.499] * (rng.random() < 0.6)
        if vector:
            case = cases.elastic(self.medium, where=ends, degree=degree)
            strength = 10 ** rng.uniform(2, 4) if family == "rubber" else 1.5
            case.lame = cases.constant(domain, strength)
        else:
            case, strength = cases.diffusion(self.medium, where=ends, degree=degree), 0
        (v, u), angle = case.a.arguments(), rng.uniform(0, np.pi) * (rng.random() < 0.6)
        along = np.array([np.cos(angle), np.sin(angle)])
        if family == "anisotropy":
            strength, across = 10 ** rng.uniform(1, 6), np.eye(2) - np.outer(along, along)
            case.tensor = cases.constant(domain, np.outer(along, along) + across / strength)
        case.a = ufl.inner(case.flux(u), ufl.grad(v)) * ufl.dx
        if family == "convection":
            strength = rng.uniform(-40, 40)  # the Peclet number, where the medium is softest
            wind = cases.constant(domain, strength * self.softest / self.length * along)
            case.a += ufl.inner(ufl.dot(wind, ufl.grad(u)), v) * ufl.dx
            self.terms["convection"] = wind
        self.case, self.source = case, fem.Function(case.V)
        case.L = ufl.inner(self.source, v) * ufl.dx
        self.new_boundary_data(None, 3)
        return f"{cells} cells, contrast {contrast:.0e}, {strength:.0e}, offset {self.offset:.0e}"

    def new_boundary_data(self, problem: Any, frequency: float) -> None:
        """Draw other Dirichlet values."""
        self.case.boundary.interpolate(self.field(frequency, self.case.V.dofmap.index_map_bs))
        self.case.boundary.x.array[:] += self.offset * self.unit

    def new_source(self) -> None:
        """Draw another source, which half of the time is all the data."""
        self.source.interpolate(self.field(8, self.case.V.dofmap.index_map_bs))
        self.source.x.array[:] *= 100 * self.softest / self.length**2
        if self.rng.random() < 0.5:
            self.case.boundary.x.array[:] = 0

    def _matrix(self) -> tuple[sp.csr_matrix, np.ndarray]:
        fixed = [bc.dof_indices()[0] for bc in self.case.bcs]
        A = fem.assemble_matrix(fem.form(self.case.a)).to_scipy().tocsr()
        return A, np.concatenate([np.arange(0), *fixed])

    def solution(self, direct: Direct) -> fem.Function:
        """The exact solution for the present data."""
        u = fem.Function(self.case.V)
        b = fem.assemble_vector(fem.form(self.case.L)).array if self.case.L != 0 else 0 * u.x.array
        u.x.array[:] = direct.solve(b, self.case.boundary.x.array)
        return u

    def _errors(self, problem: Any) -> tuple[float, float]:
        return self.case.errors(problem.u, self.solution(self.direct()))


class Complex(Elliptic):
    """One of those with complex data, and with losses, a magnetic field, both or neither."""

    def _create(self) -> str:
        rng, kind = self.rng, self.family
        self.family = str(rng.choice(["P1", "P2", "elasticity", "anisotropy", "convection", "3D"]))
        self.family = "P1" if kind in ("Hermitian", "neither") else self.family
        name, case, values = super()._create(), self.case, self.medium.x.array
        if kind in ("lossy", "neither"):
            values *= np.exp(1j * rng.uniform(0, 1.2) * np.cos(np.log(values.real)))
        if kind in ("Hermitian", "neither"):
            field, (v, u) = 1j * rng.uniform(0, 0.9), case.a.arguments()
            case.tensor = cases.constant(case.V.mesh, [[1, field], [-field, 1]])
            case.a = ufl.inner(case.flux(u), ufl.grad(v)) * ufl.dx
        return f"{self.family}, {name}"

    def field(self, frequency: float, count: int = 1) -> Callable[[np.ndarray], np.ndarray]:
        """Two such waves, as the real and the imaginary part."""
        real, imaginary = (super(Complex, self).field(frequency, count) for _ in range(2))
        return lambda x: real(x) + 1j * imaginary(x)


class Waves(Complex):
    """Helmholtz, driven on one side. The others absorb, or are walls around a damped medium."""

    def _create(self) -> str:
        rng, dim = self.rng, 2 + (self.rng.random() < 0.15)
        degree = 1 + (dim == 2 and rng.random() < 0.3)
        nodes = int(rng.choice([12, 15] if dim == 3 else [48, 72, 96]))
        nodes = degree * self._resize(dim, nodes // degree)
        domain, wavelengths = self._mesh(dim, nodes // degree), rng.uniform(0.5, nodes / 8)
        self.softest, self.offset, contrast = 10 ** rng.uniform(-14, 10), 0, rng.uniform(1, 10)
        self.medium = rms.media.from_array(domain, self.softest * contrast ** self._levels(dim))
        side = [lambda x: x[0] < 1e-9 * self.length]
        case = cases.diffusion(self.medium, where=side, degree=degree)
        (v, u), k = case.a.arguments(), 2 * np.pi * wavelengths / self.length
        damping = 10 ** rng.uniform(-4, -1) * (self.family == "damped")
        mass, outflow = k**2 * (1 + 1j * damping), 1j * k * (not damping)
        self.terms = {
            "inertia": cases.constant(domain, self.softest * mass),
            "outflow": cases.constant(domain, self.softest * outflow),
        }
        case.a -= self.terms["inertia"] * ufl.inner(u, v) * ufl.dx
        case.a -= self.terms["outflow"] * ufl.inner(u, v) * ufl.ds
        self.case, self.source = case, fem.Function(case.V)
        case.L = ufl.inner(self.source, v) * ufl.dx
        self.new_boundary_data(None, 3)
        return f"{dim}D, {nodes} nodes, {wavelengths:.1f} wavelengths, damping {damping:.0e}"


class Transport(RandomProblem):
    """A slab or the plane, from thin to thick."""

    def _create(self) -> str:
        rng, dim = self.rng, 1 + (self.family == "plane")
        domain = self._mesh(dim, self._resize(dim, 12 if dim == 2 else 96))
        depth = 10 ** rng.uniform(-1, 3)
        self.medium = rms.media.from_array(domain, depth / self.length * 0.01 ** self._levels(dim))
        self.source = fem.Function(self.medium.function_space)
        absorption = 10 ** rng.uniform(-3, 1) / self.length
        arguments = {
            "scattering": self.medium,
            "absorption": cases.constant(domain, absorption),
            "source": self.source,
            "kernel": transport.henyey_greenstein(rng.uniform(0, 0.6)),
            "inflow": self.unit,
            "ordinates": transport.gauss_ordinates(16)
            if dim == 1
            else transport.level_symmetric_ordinates(4),
        }
        self.case = cases.TransportCase(domain, arguments)
        return f"depth {depth:.0e}, absorption {absorption * self.length:.0e}"

    def new_boundary_data(self, problem: Any, frequency: float) -> None:
        """Draw another inflow."""
        along, around, phase = self.rng.normal(0, frequency / 2, 3)

        def inflow(x: np.ndarray, direction: np.ndarray) -> np.ndarray:
            x, direction = (np.atleast_2d(item).sum(axis=0) for item in (x, direction))
            return self.unit * (1 + np.cos(along * x / self.length + around * direction + phase))

        problem.inflow = inflow

    def new_source(self) -> None:
        """Draw another emission."""
        self.source.interpolate(self.field(8))
        self.source.x.array[:] = (self.source.x.array + self.unit) / self.length

    def _matrix(self) -> tuple[sp.csr_matrix, np.ndarray]:
        """It comes from a new problem, which has seen no changes and is made as cheap as can be."""
        patches = rms.create_patches(self.case.mesh, (2,) * self.dim, 1)
        A = self.case.build(samples=1, patches=patches).A
        return sp.csr_matrix(A.getValuesCSR()[::-1], A.size), np.arange(0)

    def _errors(self, problem: Any) -> tuple[float, float]:
        return cases.relative_error(problem.u, problem.solve_fine()), 0


FAMILIES: dict[str, type[RandomProblem]] = {
    **dict.fromkeys(
        ("P1", "P2", "elasticity", "anisotropy", "convection", "rubber", "3D"), Elliptic
    ),
    **dict.fromkeys(("slab", "plane"), Transport),
}
COMPLEX_FAMILIES: dict[str, type[RandomProblem]] = {
    **dict.fromkeys(("real matrix", "lossy", "Hermitian", "neither"), Complex),
    **dict.fromkeys(("absorbing", "damped"), Waves),
}


def draw(
    number: int,
    families: dict[str, type[RandomProblem]] = FAMILIES,
    resize: Resize = lambda dim, cells: cells,
) -> RandomProblem:
    """The plain problem with some number."""
    rng = np.random.default_rng(number)
    family = str(rng.choice([*families]))
    return families[family](number, rng, family, resize)

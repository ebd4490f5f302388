"""The problems that the benchmarks and the tests share."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.ndimage import gaussian_filter

import dolfinx_randms as rms
from dolfinx_randms import transport

SPE10 = Path(os.environ.get("SPE10_DIR", Path(__file__).parents[2] / "shared/data/spe10"))
WORLD = MPI.COMM_WORLD


@dataclass
class Case:
    """An elliptic problem. Without patches, the solver chooses its own."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    patches: rms.Patches | None = None
    medium: fem.Function | None = None
    boundary: fem.Function | None = None
    tensor: Any = 1  # what multiplies the medium
    lame: Any = 1.5  # in elasticity, lambda over mu

    @property
    def V(self) -> fem.FunctionSpace:
        """The space of the solution."""
        return self.a.arguments()[0].ufl_function_space()

    def flux(self, u: fem.Function) -> Any:
        """The flux of a function, or its stress if it is a vector."""
        if not u.ufl_shape:
            return self.medium * self.tensor * ufl.grad(u)
        pressure = self.lame * ufl.div(u) * ufl.Identity(len(u))
        return self.medium * (2 * ufl.sym(ufl.grad(u)) + pressure)

    def errors(self, u: fem.Function, reference: fem.Function | None = None) -> tuple[float, float]:
        """The relative errors of the values and of the flux."""
        reference = self.reference() if reference is None else reference
        return relative_error(u, reference), flux_error(self.flux, u, reference)

    def build(self, **options: Any) -> rms.MultiscaleProblem:
        """Run the offline stage."""
        return rms.MultiscaleProblem(
            self.a, self.L, **{"bcs": self.bcs, "patches": self.patches, **options}
        )

    def reference(self) -> fem.Function:
        """Solve with DOLFINx's own ``LinearProblem`` and MUMPS."""
        options = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
        }
        prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "fine_"}
        return LinearProblem(self.a, self.L, bcs=self.bcs, petsc_options=options, **prefix).solve()


@dataclass
class TransportCase:
    """A problem in a slab or in the plane, with the same two methods."""

    mesh: mesh.Mesh
    arguments: dict[str, Any]

    def build(self, **options: Any) -> transport.SlabProblem | transport.PlaneProblem:
        """Run the offline stage."""
        kind = transport.SlabProblem if self.mesh.topology.dim == 1 else transport.PlaneProblem
        return kind(self.mesh, **{**self.arguments, **options})

    def reference(self) -> fem.Function:
        """Solve the fine system with MUMPS."""
        return self.build(samples=1).solve_fine()


def relative_error(u: fem.Function, reference: fem.Function) -> float:
    """The Euclidean norm of the difference in the dofs, over that of the reference."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    x, y = u.x.array[:owned], reference.x.array[:owned]
    difference, size = V.mesh.comm.allreduce(np.linalg.norm([x - y, y], axis=1) ** 2)
    return float(np.sqrt(difference / size))


def flux_error(flux: Callable[[Any], Any], u: fem.Function, reference: fem.Function) -> float:
    """The relative L2 error of ``flux(u)``, a UFL expression."""
    w, sizes = fem.Function(u.function_space), []
    form = fem.form(ufl.inner(flux(w), flux(w)) * ufl.dx)
    for values in (u.x.array - reference.x.array, reference.x.array):
        w.x.array[:] = values
        sizes.append(w.function_space.mesh.comm.allreduce(fem.assemble_scalar(form).real))
    return float(np.sqrt(sizes[0] / sizes[1]))


def direct_solver(A: PETSc.Mat) -> PETSc.KSP:
    """MUMPS's LU factorisation."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def dipoles(V: fem.FunctionSpace, centres: np.ndarray, length: float = 0.04) -> PETSc.Mat:
    """A pair of opposite loads along x near each of some points of the unit box."""
    ends = np.repeat(centres, 2, axis=0)
    ends[:, 0] = ends[:, 0] * (1 - length) + length * (np.arange(len(ends)) % 2)
    return rms.point_loads(V, ends, np.kron(np.eye(len(centres)), [[1], [-1]]))


def fine_responses(
    A: PETSc.Mat, sources: PETSc.Mat, sensors: PETSc.Mat, bcs: Sequence[fem.DirichletBC] = ()
) -> np.ndarray:
    """What ``transfer`` should give, by a direct solve for each source."""
    ksp, x, row, columns = direct_solver(A), A.createVecRight(), sensors.createVecRight(), []
    for i in range(sources.size[1]):
        b = sources.getColumnVector(i)
        for dofs, owned in (bc.dof_indices() for bc in bcs):
            b.array[dofs[:owned]] = 0
        ksp.solve(b, x)
        sensors.multTranspose(x, row)
        columns.append(np.concatenate(A.comm.tompi4py().allgather(row.array)))
    ksp.destroy()
    return np.transpose(columns)


def constant(domain: mesh.Mesh, value: Any) -> fem.Constant:
    """A constant of PETSc's scalar type."""
    return fem.Constant(domain, np.array(value, dtype=default_scalar_type))


def square(
    n: int, comm: MPI.Comm = WORLD, cell: str = "quadrilateral", **options: Any
) -> mesh.Mesh:
    """The unit square with ``n`` cells a side."""
    return mesh.create_unit_square(comm, n, n, getattr(mesh.CellType, cell), **options)


def cube(n: int, comm: MPI.Comm = WORLD, cell: str = "hexahedron", **options: Any) -> mesh.Mesh:
    """The unit cube with ``n`` cells a side."""
    return mesh.create_unit_cube(comm, n, n, n, getattr(mesh.CellType, cell), **options)


def sines(x: np.ndarray) -> np.ndarray:
    """The standard Dirichlet data."""
    return np.sin(2 * np.pi * x[0]) + np.sin(2 * np.pi * x[1])


def facets(domain: mesh.Mesh, where: Callable = lambda x: np.isfinite(x[0])) -> np.ndarray:
    """The boundary facets at some place, by default all."""
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def dirichlet(g: fem.Function, *where: Callable) -> fem.DirichletBC:
    """The condition ``u = g`` on a part of the boundary, by default all of it."""
    V, domain = g.function_space, g.function_space.mesh
    return fem.dirichletbc(
        g, fem.locate_dofs_topological(V, domain.topology.dim - 1, facets(domain, *where))
    )


def diffusion(
    medium: fem.Function,
    layout: Any = None,
    buffer: int | None = None,
    source: Any = 0.0,
    data: Callable = sines,
    where: Sequence[Callable] = (),
    degree: int = 1,
) -> Case:
    """``-div(medium grad u) = source`` with Dirichlet data."""
    domain = medium.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(data)
    a = medium * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(constant(domain, source) if np.isscalar(source) else source, v) * ufl.dx
    patches = None if layout is None else rms.create_patches(domain, layout, buffer)
    return Case(a, L, [dirichlet(g, *where)], patches, medium, g)


def rough(domain: mesh.Mesh, contrast: float = 100, n: int = 12) -> fem.Function:
    """A random checkerboard of ``n`` boxes an axis."""
    exponents = np.random.default_rng(0).random((n,) * domain.geometry.dim)
    return rms.media.from_array(domain, contrast**exponents)


def fibres(domain: mesh.Mesh, across: int, defects: int = 3, contrast: float = 1e3) -> fem.Function:
    """Stiff discs or balls on a lattice, ``across`` an axis, of which a few are missing."""
    dim, medium = domain.geometry.dim, fem.Function(fem.functionspace(domain, ("DG", 0)))
    x = medium.function_space.tabulate_dof_coordinates()[:, :dim] * across
    present = np.ones((across,) * dim, dtype=bool)
    present[tuple(np.random.default_rng(0).integers(across, size=(dim, defects)))] = False
    inside = np.linalg.norm(x % 1 - 0.5, axis=1) < 0.33
    medium.x.array[:] = np.where(inside & present[tuple(x.astype(int).T)], contrast, 1)
    return medium


def elastic(
    medium: fem.Function,
    data: Callable | None = None,
    where: Sequence = (),
    degree: int = 1,
    lame: float = 1.5,
) -> Case:
    """Linear elasticity without loads, with displacements given on the boundary or a part of it."""
    domain = medium.function_space.mesh
    dim = domain.geometry.dim
    V = fem.functionspace(domain, ("Lagrange", degree, (dim,)))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(data or (lambda x: np.array([sines(x), x[0] * x[1], x[2]])[:dim]))
    L = ufl.inner(constant(domain, np.zeros(dim)), v) * ufl.dx
    case = Case(None, L, [dirichlet(g, *where)], None, medium, g, lame=lame)
    case.a = ufl.inner(case.flux(u), ufl.sym(ufl.grad(v))) * ufl.dx
    return case


def paper(comm: MPI.Comm = WORLD) -> Case:
    """The paper's elliptic example."""
    return diffusion(rms.media.oscillatory(square(100, comm)), (5, 5), 10)


def channels(contrast: float, comm: MPI.Comm = WORLD) -> Case:
    """The paper's high-contrast medium in the same set-up."""
    return diffusion(rms.media.high_contrast(square(100, comm), contrast), (5, 5), 10)


def spe10(layer: int, comm: MPI.Comm = WORLD, layout: Any = (6, 22), buffer: int = 15) -> Case:
    """Flow along an SPE10 layer, with each cell split three by three."""
    grid = rms.media.read_grid(SPE10 / f"kx_layer{layer:02d}.txt")
    domain = mesh.create_rectangle(
        comm, [[0, 0], [1200, 2200]], [180, 660], mesh.CellType.quadrilateral
    )
    ends = [lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 2200)]
    return diffusion(
        rms.media.from_array(domain, grid), layout, buffer, 0.0, lambda x: 1 - x[1] / 2200, ends
    )


def rock(layers: int = 85, comm: MPI.Comm = WORLD) -> Case:
    """The lowest layers of SPE10 model 2 on its own cells, in feet, fixed on the two y faces."""
    grids = np.loadtxt(SPE10 / "spe_perm.dat.gz").reshape(3, 85, 220, 60)[:, ::-1][:, :layers]
    corners = [[0, 0, 0], [1200, 2200, 2 * layers]]
    domain = mesh.create_box(comm, corners, [60, 220, layers], mesh.CellType.hexahedron)
    kx, ky, kz = (rms.media.from_array(domain, grid) for grid in grids)
    ends = [lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 2200)]
    case = diffusion(kx, data=lambda x: 1 - x[1] / 2200, where=ends)
    case.medium, case.tensor = 1, ufl.diag(ufl.as_vector([kx, ky, kz]))
    v, u = case.a.arguments()
    case.a = ufl.inner(case.flux(u), ufl.grad(v)) * ufl.dx
    return case


def gaussian_field(shape: Sequence[int], length: float, seed: int = 0) -> np.ndarray:
    """White noise that is smoothed over ``length`` cells, and has unit variance."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    field = gaussian_filter(noise, length, mode="wrap")
    return (field - field.mean()) / field.std()


def lognormal_cube(cells: int = 64, comm: MPI.Comm = WORLD) -> Case:
    """A log-normal medium with ``sigma = 1.5``, fixed all round."""
    values = np.exp(1.5 * gaussian_field((cells,) * 3, 2))
    return diffusion(rms.media.from_array(cube(cells, comm), values))


def elastic_cube(cells: int = 36, comm: MPI.Comm = WORLD) -> Case:
    """Elasticity with such a medium as its stiffness, and with one side fixed."""
    values = np.exp(1.5 * gaussian_field((cells,) * 3, 2))
    medium = rms.media.from_array(cube(cells, comm), values)
    return elastic(medium, where=[lambda x: np.isclose(x[0], 0)])


def drift(cells: int = 768, comm: MPI.Comm = WORLD) -> Case:
    """The log-normal diffusion problem in 2D. Its workload changes it by 1% before each solve."""
    values = np.exp(1.5 * gaussian_field((cells,) * 2, 4))
    return diffusion(rms.media.from_array(square(cells, comm), values))


def rubber(cells: int = 160, comm: MPI.Comm = WORLD) -> Case:
    """Nearly incompressible P2 elasticity, with blocks that differ tenfold and one side fixed."""
    medium = rough(square(cells, comm, "triangle"), contrast=10, n=16)
    return elastic(medium, where=[lambda x: np.isclose(x[0], 0)], degree=2, lame=1e4)


def lattice(cells: int = 56, comm: MPI.Comm = WORLD) -> TransportCase:
    """The eleven absorbing blocks of Brunner (2002) in a scatterer, with S4, lit from outside."""
    domain = mesh.create_rectangle(comm, [[0, 0], [7, 7]], [cells] * 2, mesh.CellType.quadrilateral)
    blocks = np.zeros((7, 7))
    blocks[1:6:2, 1:6:2] = blocks[2:5:2, 2:5:2] = 1
    blocks[3::2, 3] = 0
    arguments = {
        "ordinates": transport.level_symmetric_ordinates(4),
        "scattering": rms.media.from_array(domain, 1 - blocks),
        "absorption": rms.media.from_array(domain, 10 * blocks),
        "inflow": lambda x, omega: 2 + np.cos(x[0] / 2 - x[1] / 3 + omega[0]),
    }
    return TransportCase(domain, arguments)


def folded_layers(cells: int, seed: int = 0) -> np.ndarray:
    """Wave speeds from 1 to 2 in forty folded, rough layers, on so many cells a side."""
    rng, (y, x) = np.random.default_rng(seed), (np.mgrid[:cells, :cells] + 0.5) / cells
    depth = 1 - y + 0.06 * np.sin(7 * x + 2 * y) + 0.01 * gaussian_field(x.shape, cells / 64, seed)
    layer = np.clip(40 * depth, 0, 39).astype(int)
    return (1 + 0.6 * np.arange(40) / 39 + 0.4 * rng.random(40) * (np.arange(40) > 0))[layer]


def shot(f: fem.Function, point: Sequence[float], cells: int) -> None:
    """Make ``f`` a narrow bump at a point."""
    centre = np.reshape(point, (-1, 1))
    f.interpolate(
        lambda x: np.maximum(1 - ((x[: len(centre)] - centre) ** 2).sum(0) * cells**2 / 4, 0)
    )


def seismic(cells: int = 256, wavelengths: float = 16, comm: MPI.Comm = WORLD) -> Case:
    """Helmholtz in those layers, with absorbing sides. ``boundary`` holds the source, a shot."""
    domain = square(cells, comm)
    k = 2 * np.pi * wavelengths / rms.media.from_array(domain, folded_layers(cells))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    shot(f, (0.4, 0.95), cells)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx
    a -= 1j * k * ufl.inner(u, v) * ufl.ds
    return Case(a, ufl.inner(f, v) * ufl.dx, [], medium=1, boundary=f)


def periodic(buffer: int = 16, comm: MPI.Comm = WORLD) -> Case:
    """The periodic example of ExpMsFEM (Chen, Hou and Wang)."""

    def coefficient(points: np.ndarray) -> np.ndarray:
        x, y = points[:2]
        s, c = (lambda n, t, f=f: 1.1 + f(2 * np.pi * n * t) for f in (np.sin, np.cos))
        waves = s(5, x) / s(5, y) + s(13, y) / c(13, x) + c(17, x) / s(17, y)
        waves += s(31, y) / c(31, x) + c(65, x) / s(65, y)
        return (waves + np.sin(4 * x**2 * y**2) + 1) / 6

    medium = fem.Function(fem.functionspace(square(128, comm), ("DG", 0)))
    medium.interpolate(coefficient)
    return diffusion(medium, (8, 8), buffer, 1.0, lambda x: 0 * x[0])


def _base(comm: MPI.Comm, **options: Any) -> tuple[Case, Any, Any]:
    case = diffusion(rough(square(48, comm, "triangle")), source=20.0, **options)
    v, u = case.a.arguments()
    return case, u, v


def anisotropic(comm: MPI.Comm = WORLD) -> Case:
    """A full tensor coefficient, 50 times stronger along a diagonal."""
    case, u, v = _base(comm)
    case.tensor = ufl.as_matrix([[25.5, 24.5], [24.5, 25.5]])
    case.a = ufl.inner(case.flux(u), ufl.grad(v)) * ufl.dx
    return case


def reaction(comm: MPI.Comm = WORLD) -> Case:
    """A reaction term, and natural conditions alone."""
    case, u, v = _base(comm)
    x = ufl.SpatialCoordinate(case.V.mesh)
    return Case(
        case.a + 300 * ufl.inner(u, v) * ufl.dx,
        ufl.inner(ufl.sin(6 * x[0]) + x[1], v) * ufl.dx,
        [],
        medium=case.medium,
    )


def convection(comm: MPI.Comm = WORLD) -> Case:
    """Convection at a cell Peclet number of up to one half."""
    case, u, v = _base(comm)
    case.a += ufl.inner(ufl.dot(ufl.as_vector([40, 20]), ufl.grad(u)), v) * ufl.dx
    return case


def tagged(comm: MPI.Comm = WORLD) -> Case:
    """Subdomains by ``dx`` tags, and Neumann and Robin sides by ``ds`` tags."""
    case, u, v = _base(comm)
    domain = case.V.mesh
    midpoints = case.medium.function_space.tabulate_dof_coordinates()
    cells = np.arange(len(midpoints), dtype=np.int32)
    inside = np.hypot(midpoints[:, 0] - 0.4, midpoints[:, 1] - 0.5) < 0.25
    dx = ufl.Measure(
        "dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1 + inside.astype(np.int32))
    )
    left, right = (facets(domain, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1))
    sides = np.union1d(left, right)
    ds = ufl.Measure(
        "ds",
        domain,
        subdomain_data=mesh.meshtags(domain, 1, sides, 1 + np.isin(sides, right).astype(np.int32)),
    )
    flux = case.medium * ufl.inner(ufl.grad(u), ufl.grad(v))
    a = flux * dx(1) + 30 * flux * dx(2) + case.medium * ufl.inner(u, v) * ds(2)
    L = ufl.inner(5, v) * dx(2) + ufl.inner(-2, v) * ds(1) + ufl.inner(3, v) * ds(2)
    factor = fem.Function(case.medium.function_space)
    factor.x.array[:] = np.where(inside, 30, 1)
    return Case(a, L, [], medium=case.medium, tensor=factor)


def higher_degree(degree: int, comm: MPI.Comm = WORLD) -> Case:
    """Lagrange elements of degree two or three."""
    return diffusion(rough(square(24, comm, "triangle")), source=20.0, degree=degree)


def interior_penalty(comm: MPI.Comm = WORLD) -> Case:
    """Symmetric interior-penalty DG, with weak boundary conditions."""
    domain = square(24, comm, "triangle")
    k, V = rough(domain), fem.functionspace(domain, ("DG", 1))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    x, penalty = ufl.SpatialCoordinate(domain), 20 * k / ufl.CellDiameter(domain)
    g = ufl.sin(2 * np.pi * x[0]) + ufl.sin(2 * np.pi * x[1])

    def nitsche(w: Any) -> ufl.Form:
        return (ufl.inner(penalty * w, v) - ufl.inner(w * n, k * ufl.grad(v))) * ufl.ds

    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a += ufl.avg(penalty) * ufl.inner(ufl.jump(u, n), ufl.jump(v, n)) * ufl.dS
    a -= ufl.inner(ufl.avg(k * ufl.grad(u)), ufl.jump(v, n)) * ufl.dS
    a -= ufl.inner(ufl.jump(u, n), ufl.avg(k * ufl.grad(v))) * ufl.dS
    a += nitsche(u) - ufl.inner(k * ufl.grad(u), v * n) * ufl.ds
    return Case(a, ufl.inner(20, v) * ufl.dx + nitsche(g), [], medium=k)


def elasticity(dim: int, comm: MPI.Comm = WORLD) -> Case:
    """A block under its weight, clamped on the left and pulled on the right in x alone."""
    domain = square(40, comm, "triangle") if dim == 2 else cube(12, comm)
    k, V = rough(domain, n=8 if dim == 2 else 4), fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = k * (2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(dim))
    right = fem.locate_dofs_topological(
        V.sub(0), dim - 1, facets(domain, lambda x: np.isclose(x[0], 1))
    )
    bcs = [
        dirichlet(fem.Function(V), lambda x: np.isclose(x[0], 0)),
        fem.dirichletbc(default_scalar_type(0.1), right, V.sub(0)),
    ]
    weight = constant(domain, -np.eye(dim)[-1])
    return Case(
        ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx,
        ufl.inner(weight, v) * ufl.dx,
        bcs,
        medium=k,
    )


def three_dimensions(comm: MPI.Comm = WORLD) -> Case:
    """Diffusion on tetrahedra."""
    return diffusion(rough(cube(18, comm, "tetrahedron"), n=6), source=20.0)


def slab(knudsen: float = 2**-6, comm: MPI.Comm = WORLD, cells: int = 100) -> TransportCase:
    """The paper's transport example. On other meshes than its own, the solver chooses patches."""
    domain = mesh.create_unit_interval(comm, cells)
    arguments = {
        "ordinates": transport.midpoint_ordinates(120),
        "kernel": transport.paper_kernel(0.5),
        "knudsen": knudsen,
        "inflow": lambda x, v: np.where(v > 0, 3, 2) + np.sin(2 * np.pi * v),
        "patches": rms.create_patches(domain, (10,), 5) if cells == 100 else None,
    }
    return TransportCase(domain, arguments)


CASES: dict[str, Callable[..., Case | TransportCase]] = {
    "paper": paper,
    "channels-1e3": partial(channels, 1e3),
    "channels-1e6": partial(channels, 1e6),
    **{f"spe10-{layer}": partial(spe10, layer) for layer in (1, 36, 85)},
    "anisotropic": anisotropic,
    "reaction": reaction,
    "convection": convection,
    "tags-robin": tagged,
    "degree-2": partial(higher_degree, 2),
    "degree-3": partial(higher_degree, 3),
    "interior-penalty": interior_penalty,
    "elasticity-2d": partial(elasticity, 2),
    "elasticity-3d": partial(elasticity, 3),
    "diffusion-3d": three_dimensions,
    "slab": slab,
}

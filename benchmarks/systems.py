"""Problems with several fields, or with edge or face elements, in log-normal media."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, div, dx, grad, inner, sym

import cases
import dolfinx_randms as rms


@dataclass
class System(cases.Case):
    """A problem on any space.

    Attributes:
        options: Further arguments of the problem.
        new_data: Draws other boundary data.
        previous: The last time step's solution, which ``L`` holds.
        step: The length of a time step.
    """

    options: dict[str, Any] = field(default_factory=dict)
    new_data: Callable[[np.random.Generator], None] | None = None
    previous: fem.Function | None = None
    step: fem.Constant | None = None

    def build(self, **options: Any) -> rms.MultiscaleProblem:
        """Run the offline stage."""
        return super().build(**{**self.options, **options})

    def errors(self, u: fem.Function, reference: fem.Function | None = None) -> tuple[float, ...]:
        """The relative error of each field."""
        return field_errors(u, (reference or self.reference()).x.array)

    def reference(self) -> fem.Function:
        """Solve with MUMPS, and refine. It needs a balanced matrix where the units are odd."""
        a, L, exact = fem.form(self.a), fem.form(self.L), fem.Function(self.V)
        A = fem.petsc.assemble_matrix(a, self.bcs)
        A.assemble()
        b = fem.petsc.assemble_vector(L)
        fem.petsc.apply_lifting(b, [a], [self.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        fem.petsc.set_bc(b, self.bcs)
        if nullspace := self.options.get("nullspace"):
            nullspace.remove(b)
            held = A.comm.tompi4py().allreduce(_first_dof(nullspace.getVecs()[0]), min)
            A.zeroRowsColumns([held])
            b.array[np.arange(*b.owner_range) == held] = 0
        scales = _balancing(A)
        A.diagonalScale(scales, scales)
        exact.x.petsc_vec.array[:] = scales.array * refined_solution(A, b * scales)
        if nullspace:
            nullspace.remove(exact.x.petsc_vec)
        exact.x.scatter_forward()
        return exact


def _balancing(A: PETSc.Mat) -> PETSc.Vec:
    """One over the root of the diagonal, or of the Schur complement's where that is zero."""
    starts, columns, values = A.getValuesCSR()
    squares = PETSc.Mat().createAIJ(A.sizes, csr=(starts, columns, values**2), comm=A.comm)
    scales, sizes = A.getDiagonal(), abs(A.getDiagonal().array)
    scales.array[:] = np.divide(1, sizes, out=0 * sizes, where=sizes > 0)
    scales.array[:] = np.where(sizes > 0, sizes, abs((squares @ scales).array)) ** -0.5
    return scales


def _first_dof(vector: PETSc.Vec) -> int:
    return int(np.arange(*vector.owner_range)[vector.array_r != 0].min(initial=vector.size))


def refined_solution(A: PETSc.Mat, b: PETSc.Vec, ksp: PETSc.KSP | None = None) -> np.ndarray:
    """The owned values of MUMPS's solution after two steps of refinement."""
    if ksp is None:
        ksp = cases.direct_solver(A)
        ksp.getPC().setFactorSetUpSolverType()
        ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 400)
    x, change = A.createVecs()
    for _ in range(3):
        ksp.solve(b - A @ x, change)
        x += change
    return x.array.copy()


def field_errors(u: fem.Function, exact: np.ndarray) -> tuple[float, ...]:
    """The relative error of each field's dofs."""
    V, errors = u.function_space, []
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    for i in range(V.num_sub_spaces) if V.ufl_element().is_mixed else [None]:
        dofs = np.arange(owned) if i is None else np.unique(V.sub(i).dofmap.list)
        x, y = u.x.array[dofs[dofs < owned]], exact[dofs[dofs < owned]]
        difference, size = V.mesh.comm.allreduce(np.linalg.norm([x - y, y], axis=1) ** 2)
        errors.append(float(np.sqrt(difference / size)))
    return tuple(errors)


def lognormal(domain: mesh.Mesh, cells: int, sigma: float = 1.5, seed: int = 0) -> fem.Function:
    """A medium with so many cells a side, whose logarithm is smooth over two of them."""
    values = cases.gaussian_field((cells,) * domain.topology.dim, 2, seed)
    return rms.media.from_array(domain, np.exp(sigma * values))


def element(domain: mesh.Mesh, family: str, degree: int, vector: bool = False) -> Any:
    """An element on the mesh's cells."""
    shape = (domain.geometry.dim,) if vector else None
    return basix.ufl.element(family, domain.basix_cell(), degree, shape=shape)


def mixed(domain: mesh.Mesh, *elements: Any) -> fem.FunctionSpace:
    """The space with some fields."""
    return fem.functionspace(domain, basix.ufl.mixed_element(list(elements)))


def condition(part: fem.FunctionSpace, *where: Callable) -> tuple[fem.DirichletBC, fem.Function]:
    """A condition on one field of a mixed space, and its values, which are zero so far."""
    g, domain = fem.Function(part.collapse()[0]), part.mesh
    facets, spaces = cases.facets(domain, *where), (part, g.function_space)
    dofs = fem.locate_dofs_topological(spaces, domain.topology.dim - 1, facets)
    return fem.dirichletbc(g, dofs, part), g


def waves(rng: np.random.Generator, count: int = 1) -> Callable[[np.ndarray], np.ndarray]:
    """A plane wave for each of some components, with up to one period across the unit box."""
    numbers, phases = rng.uniform(-2 * np.pi, 2 * np.pi, (count, 3)), rng.uniform(0, 7, (count, 1))
    return lambda x: np.cos(numbers @ x + phases)


def _with_data(system: System, g: fem.Function, shape: Callable = lambda x: 1) -> System:
    def new_data(rng: np.random.Generator) -> None:
        values = waves(rng, int(np.prod(g.ufl_shape)))
        g.interpolate(lambda x: shape(x) * values(x))

    new_data(np.random.default_rng(0))
    system.boundary, system.new_data = g, new_data
    return system


def darcy(k: fem.Function, family: str = "RT", degree: int = 1) -> System:
    """Flux and pressure, with a given pressure at both ends of x and no flow through the rest."""
    domain = k.function_space.mesh
    W = mixed(domain, element(domain, family, degree), element(domain, "DG", degree - 1))
    (q, p), (r, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(q / k, r) - inner(p, div(r)) - inner(div(q), w)) * dx
    g = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    L = -inner(g * ufl.FacetNormal(domain), r) * ufl.ds
    walls = [
        condition(W.sub(0), lambda x, axis=axis: abs(x[axis] - 0.5) > 0.4999999)[0]
        for axis in range(1, domain.topology.dim)
    ]
    return _with_data(System(a, L, walls, medium=k), g)


def stokes(viscosity: fem.Function, pair: tuple[Any, Any] | None = None) -> System:
    """A cavity whose lid slides, by default with Taylor-Hood elements."""
    domain = viscosity.function_space.mesh
    W = mixed(domain, *(pair or (element(domain, "P", 2, True), element(domain, "P", 1))))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = 2 * viscosity * inner(sym(grad(u)), sym(grad(v))) - inner(p, div(v)) + inner(div(u), q)
    L = inner(cases.constant(domain, [0.0] * len(u)), v) * dx
    bc, g = condition(W.sub(0))
    constant = fem.Function(W)
    constant.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
    constant.x.petsc_vec.normalize()
    nullspace = PETSc.NullSpace().create(vectors=[constant.x.petsc_vec.copy()], comm=domain.comm)
    system = System(a * dx, L, [bc], medium=viscosity, options={"nullspace": nullspace})
    along = np.eye(len(u))[:, :1]
    return _with_data(system, g, lambda x: along * x[0] * (1 - x[0]) * (x[1] > 0.9999999))


def biot(medium: fem.Function) -> System:
    """One backward Euler step of poroelasticity in SI units, under a load on the drained top.

    The medium multiplies a permeability of 1e-15 square metres, and its root divides the stiffness.
    """
    domain = medium.function_space.mesh
    W = mixed(domain, element(domain, "P", 2, True), element(domain, "P", 1))
    (u, p), (v, q), previous = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    shear, mobility, storage = 1e9 / medium**0.5, 1e-12 * medium, 1e-10
    stress = shear * (2 * sym(grad(u)) + div(u) * ufl.Identity(len(u)))
    step, (old_u, old_p) = cases.constant(domain, 1.0), ufl.split(previous)
    a = inner(stress, sym(grad(v))) - inner(p, div(v))
    a += inner(div(u) + storage * p, q) / step + mobility * inner(grad(p), grad(q))
    g, top = fem.Function(fem.functionspace(domain, ("Lagrange", 1))), len(u) - 1
    L = inner(div(old_u) + storage * old_p, q) / step * dx
    L -= inner((2e6 + 1e6 * g) * ufl.FacetNormal(domain)[top], v[top]) * ufl.ds
    bcs = [
        condition(W.sub(0), lambda x: x[top] < 1e-9)[0],
        condition(W.sub(0).sub(0), lambda x: abs(x[0] - 0.5) > 0.4999999)[0],
        condition(W.sub(1), lambda x: x[top] > 0.9999999)[0],
    ]
    return _with_data(System(a * dx, L, bcs, medium=medium, previous=previous, step=step), g)


def curl_curl(medium: fem.Function, degree: int = 1, mass: complex = 1) -> System:
    """``curl curl E + mass k E = 0`` on Nédélec elements, with given tangential values."""
    domain = medium.function_space.mesh
    V = fem.functionspace(domain, ("N1curl", degree))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = (inner(curl(u), curl(v)) + mass * medium * inner(u, v)) * dx
    L = inner(cases.constant(domain, [0.0] * len(u)), v) * dx
    return _with_data(System(a, L, [cases.dirichlet(g)], medium=medium), g)

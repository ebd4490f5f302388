"""Pure-Neumann problems and free bodies, against a solve with Lagrange multipliers."""

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve
from ufl import ds, dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend import linalg
from helpers import by_position, lifted_vector, midpoints, on_last_rank, punched_square, total


def owned(f):
    return f.x.array[: f.x.index_map.size_local * f.x.block_size]


def fields(V, *formulas):
    made = [fem.Function(V) for _ in formulas]
    for f, formula in zip(made, formulas, strict=True):
        f.interpolate(formula)
    return made


def declare(functions):
    return PETSc.NullSpace().create(vectors=[f.x.petsc_vec.copy() for f in functions], comm=WORLD)


class Free(cases.Case):
    """A case with the functions that span its null space."""

    def build(self, **options):
        return super().build(**{"nullspace": self.nullspace, **options})

    def reference(self):
        A = dolfinx.fem.petsc.assemble_matrix(fem.form(self.a), bcs=self.bcs)
        A.assemble()
        comm, (first, last) = self.V.mesh.comm, A.getOwnershipRange()
        A = sp.vstack(comm.allgather(linalg.to_scipy(A)))
        Z = sp.csr_matrix(np.hstack(comm.allgather([owned(z).real for z in self.motions])))
        b = np.concatenate([*comm.allgather(lifted_vector(self).real), np.zeros(Z.shape[0])])
        u = fem.Function(self.V)
        owned(u)[:] = spsolve(sp.bmat([[A, Z.T], [Z, None]], "csc"), b, "MMD_AT_PLUS_A")[first:last]
        u.x.scatter_forward()
        return u

    def assert_solved_by(self, u, tol=1e-4):
        values, flux = self.errors(u)
        assert values <= tol
        assert flux <= 10 * tol
        for z in self.motions:
            products = total(owned(z) @ owned(u))
            assert abs(products) <= 1e-12 * total(np.abs(owned(z) * owned(u)).sum())


def neumann(domain=None, contrast=100, layout=(3, 3)):
    """Sources inside, which leave through the right side."""
    domain = domain or cases.square(36)
    source = fem.Function(fem.functionspace(domain, ("DG", 0)))
    source.x.array[:] = 1
    case = Free(**vars(cases.diffusion(cases.rough(domain, contrast), layout, 4, source)))
    case.bcs, case.source, x = [], source, ufl.SpatialCoordinate(domain)
    case.L -= inner(ufl.conditional(x[0] > 1 - 1e-9, 1, 0), case.a.arguments()[0]) * ds
    case.motions = fields(case.V, lambda x: 1 + 0 * x[0])
    case.nullspace = PETSc.NullSpace().create(constant=True, comm=domain.comm)
    return case


def body(dim):
    """A free block under a stress that is in balance by itself."""
    domain = cases.square(24, cell="triangle") if dim == 2 else cases.cube(6)
    V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    case = Free(None, inner(ufl.outer(x, x), grad(v)) * dx, [], medium=cases.rough(domain, n=3))
    case.a = inner(case.flux(u), ufl.sym(grad(v))) * dx
    case.patches = rms.create_patches(domain, (3, 3) if dim == 2 else (2, 2, 1), 5 - dim)
    axes = np.eye(dim)
    spins = [np.outer(e, f) - np.outer(f, e) for i, e in enumerate(axes) for f in axes[:i]]
    case.motions = fields(
        V,
        *(lambda x, e=e: np.outer(e, 1 + 0 * x[0]) for e in axes),
        *(lambda x, spin=spin: spin @ x[:dim] for spin in spins),
    )
    case.nullspace = declare(case.motions)
    return case


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
@pytest.mark.parametrize(
    "make",
    [neumann, lambda: neumann(contrast=1e6), lambda: body(2), lambda: body(3)],
    ids=["neumann", "contrast", "plate", "block"],
)
def test_the_solution_is_the_orthogonal_one(make, coupling):
    case = make()
    problem = case.build(coupling=coupling)
    case.assert_solved_by(problem.solve())
    case.assert_solved_by(problem.solve_fine(), 1e-8)


@pytest.mark.serial
def test_errors_are_relative_to_the_orthogonal_solution():
    # The only stiff cell draws the spring, and a source there sets it far above the rest.
    case = neumann(contrast=1)
    x, y, _ = midpoints(case.V.mesh).T
    radius = np.maximum(abs(x - 0.51), abs(y - 0.51)) * 36
    case.medium.x.array[:] = np.select([radius < 0.5, radius < 1.5], [100, 1e-4], 1)
    case.source.x.array[:] = 36**2 * (radius < 0.5)
    problem = case.build(tol=1e-3, flux_tol=np.inf)
    error = relative_error(problem.solve(), case.reference())
    assert error <= problem.report.estimated_error <= 1e-3
    problem = case.build(samples=5)
    error = relative_error(problem.solve(), case.reference())
    assert problem.estimate_error() == pytest.approx(error, rel=0.05)


def test_assembled_data_and_krylov_methods():
    case = neumann()
    problem, u = case.build(), fem.Function(case.V)
    problem.solve()
    for check in (False, True):
        problem.apply(problem.b, u.x.petsc_vec, check=check)
        u.x.scatter_forward()
        case.assert_solved_by(u)

    problem = case.build(samples=4)
    problem.solve(rtol=1e-9)
    assert (problem.b - problem.A @ problem.x).norm() <= 1e-9 * problem.b.norm()
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(problem.A)
    ksp.setTolerances(rtol=1e-10)
    problem.as_preconditioner(ksp.getPC())
    for solver in (ksp, problem.solver):
        solver.solve(problem.b, u.x.petsc_vec)
        u.x.scatter_forward()
        assert solver.getIterationNumber() < 25
        case.assert_solved_by(u, 1e-6)


@pytest.mark.mpi
def test_columns_are_checked_one_by_one():
    case = neumann()
    problem, u = case.build(), fem.Function(case.V)
    B = PETSc.Mat().createDense(((len(owned(u)), None), (None, 2)), comm=WORLD).setUp()
    B.getDenseArray()[:] = np.outer(lifted_vector(case), [1e9, 1])
    B.assemble()
    X = B.duplicate()
    problem.apply(B, X, check=True)
    owned(u)[:] = X.getDenseArray()[:, 1]
    u.x.scatter_forward()
    case.assert_solved_by(u)
    B.getDenseArray()[:, 1] += 1e-3
    with pytest.raises(ValueError, match="Column 1 of b is incompatible"):
        problem.apply(B, X)
    if on_last_rank():
        B.getDenseArray()[0, 1] = np.inf
    with pytest.raises(ValueError, match="NaN or infinite"):
        problem.apply(B, X)


@pytest.mark.mpi
def test_updates_and_saved_bases(folder):
    case = neumann(cases.square(48), layout=(6, 6))
    problem = case.build()
    # This corner becomes the stiffest place, so the spring moves there.
    case.medium.x.array[midpoints(case.V.mesh).max(axis=1) < 0.05] = 1e4
    case.assert_solved_by(problem.solve())
    assert 1 < problem.report.num_resampled <= 5
    problem.save(folder / "free.h5")
    case.assert_solved_by(case.build(basis=folder / "free.h5").solve())
    case.medium.x.array[:1] = np.nan
    with pytest.raises(ValueError, match="NaN or infinite near"):
        problem.solve()
    case.medium.x.array[:1] = 1
    case.assert_solved_by(problem.solve())


@pytest.mark.mpi
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_the_number_of_ranks_does_not_matter(folder):
    alone, together = (neumann(cases.square(36, comm)) for comm in (MPI.COMM_SELF, WORLD))
    problem = together.build(samples=6)
    expected = by_position(problem.solve())
    problem.save(folder / "free.h5")
    for options in ({"samples": 6}, {"basis": folder / "free.h5"}):
        found = by_position(alone.build(**options).solve())
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_data_out_of_balance():
    case = neumann()
    case.source.x.array[:] = 1.02
    problem = case.build()  # a script may set its data later
    for call in (problem.solve, problem.solve_fine):
        with pytest.raises(ValueError, match=r"incompatible with the null space.* 1% of it"):
            call()
    case.source.x.array[:] = 1.002
    case.assert_solved_by(problem.solve())

    case = body(2)
    v, x = case.a.arguments()[0], ufl.SpatialCoordinate(case.V.mesh)
    case.L = inner(ufl.as_vector([0.5 - x[1], x[0] - 0.5]), v) * dx  # a moment, and no force
    with pytest.raises(ValueError, match="incompatible"):
        case.build(samples=4).solve()


def test_quadrature_error_is_projected_out():
    case = neumann()
    v, x = case.a.arguments()[0], ufl.SpatialCoordinate(case.V.mesh)
    case.L = inner(ufl.conditional(x[0] < 0.315, 0.685, -0.315), v) * dx
    b = lifted_vector(case)
    assert abs(total(b.sum())) > 5e-3 * total(np.abs(b).sum())
    case.assert_solved_by(case.build().solve())


def test_zero_data():
    case = neumann()
    case.L = 0
    assert not case.build().solve().x.array.any()


def test_a_body_that_can_only_slide():
    case = body(2)
    left = fem.locate_dofs_topological(
        case.V.sub(0), 1, cases.facets(case.V.mesh, lambda x: x[0] == 0)
    )
    case.bcs = [fem.dirichletbc(PETSc.ScalarType(0.01), left, case.V.sub(0))]
    with pytest.raises(ValueError, match="not a null space of the operator: its vector 0"):
        case.build()
    case.motions = case.motions[1:2]
    case.nullspace = declare(case.motions)
    case.assert_solved_by(case.build().solve())
    # In these units, the Dirichlet values dwarf the weight that nothing carries.
    case.a, case.L = 1e-12 * case.a, inner(ufl.as_vector([0, 1e-12]), case.a.arguments()[0]) * dx
    with pytest.raises(ValueError, match="incompatible"):
        case.build(samples=4).solve()


@pytest.mark.mpi
def test_two_free_pieces():
    case = neumann(punched_square(20, lambda x, y: abs(x - 0.5) > 0.1), layout=(2, 2))
    case.L = inner(ufl.as_vector([1, 2]), grad(case.a.arguments()[0])) * dx
    with pytest.raises(ValueError, match=r"incomplete.*each free piece"):
        case.build()
    case.motions += fields(case.V, lambda x: 1.0 * (x[0] < 0.5))
    case.assert_solved_by(case.build(nullspace=declare(case.motions)).solve())


@pytest.mark.parametrize("make", [neumann, lambda: body(2)], ids=["neumann", "plate"])
@pytest.mark.serial
def test_the_refusal_shows_what_to_pass(make):
    case = make()
    with pytest.raises(ValueError, match="singular") as refusal:
        case.build(nullspace=None)
    (X,) = fields(case.V, lambda x: x[: case.V.dofmap.bs])
    code = str(refusal.value).split("nullspace=")[1].rstrip(".")
    nullspace = eval(code, {"PETSc": PETSc, "V": case.V, "X": X})
    case.assert_solved_by(case.build(nullspace=nullspace).solve())


@pytest.mark.mpi
def test_bad_null_spaces():
    case = body(2)
    shifts, (shear,) = case.motions[:2], fields(case.V, lambda x: x[1::-1])
    broken = case.motions[0].copy()
    if on_last_rank():
        broken.x.array[0] = np.nan
    for nullspace, message in [
        (declare(shifts), "incomplete.*createRigidBody"),
        (declare([*shifts, shear]), "not a null space.*vector 2"),
        (declare([*case.motions, shifts[1]]), "Vector 3 of nullspace is zero, or a combination"),
        (declare([]), "no vectors"),
        (declare([case.medium]), "entries on a rank"),
        (declare([broken]), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.build(nullspace=nullspace)
    for nullspace in (True, shifts, PETSc.NullSpace()):
        with pytest.raises(TypeError, match=r"must be a PETSc\.NullSpace"):
            case.build(nullspace=nullspace)
    with pytest.raises(NotImplementedError, match="coupling='lsqr' or"):
        case.build(coupling="paper", samples=4)

    problem = case.build(samples=4)
    case.V.mesh.geometry.x[:, 0] *= 2
    with pytest.raises(ValueError, match="coordinates that it was made from"):
        problem.solve()


def test_operators_that_the_null_space_does_not_fit():
    case = neumann()
    (v, u), reaction = case.a.arguments(), cases.constant(case.V.mesh, 0)
    case.a += reaction * inner(u, v) * dx
    problem = case.build()
    reaction.value = 1e-3
    with pytest.raises(ValueError, match="not a null space"):
        problem.solve()
    reaction.value = 0
    case.assert_solved_by(problem.solve())
    case.a += inner(u.dx(0), v) * dx
    with pytest.raises(NotImplementedError, match="transpose"):
        case.build()

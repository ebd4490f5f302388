"""The local and coarse factorisations, their options, and what happens when they fail."""

import itertools

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cases
from cases import WORLD, relative_error
from dolfinx_randms._backend import direct, native, products
from dolfinx_randms._backend.factor import Factor
from dolfinx_randms._backend.sequential import SequentialSolver
from helpers import counting, small

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
needs_mumps = pytest.mark.skipif(not direct.has_mumps(), reason="needs MUMPS")


def diffusion(k):
    """Bilinear elements: the inner nodes' matrix, their points, and the rim's columns."""
    n = len(k) + 1
    cells = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1) + [0, 1, n + 1, n]
    element = scipy.linalg.circulant([4, -1, -2, -1]).ravel() / 6
    places = np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel()
    A = sp.csr_matrix((np.outer(k, element).ravel(), places))
    points = np.indices((n, n)).reshape(2, -1) / (n - 1)
    inner = ((points > 0) & (points < 1)).all(axis=0)
    return A[inner][:, inner], points[:, inner], A[inner][:, ~inner]


@pytest.mark.serial
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("unit", [1, 1j])
@seeded
@given(
    st.integers(1, 420),
    st.integers(1, 3),
    st.sampled_from([2, 12]),
    st.sampled_from(["symmetric", "hermitian", "unsymmetric", "one way", "no diagonal"]),
    st.sampled_from([1, 3, 8, 20, 53]),
    st.sampled_from([1, 1j]),
    st.booleans(),
    st.sampled_from([1e-150, 1, 1e150]),
)
def test_factor_against_lapack(
    single, unit, size, dim, side, kind, count, load_unit, transpose, scale
):
    rng = np.random.default_rng(size)
    points = rng.integers(side, size=(dim, size)).astype(float)
    A = rng.standard_normal((size, size)) + unit * rng.standard_normal((size, size))
    A *= np.abs(points.T[:, None] - points.T).max(axis=2) < 2
    A = {"symmetric": A + A.T, "hermitian": A + A.T.conj(), "one way": np.tril(A)}.get(kind, A)
    A[np.diag_indices(size)] = (1 + np.abs(A).sum(axis=1)) * (1 if kind == "hermitian" else unit)
    A = A[np.roll(np.arange(size), 1)] if kind == "no diagonal" else A
    if kind == "no diagonal" and single and size > 1:
        # A weak diagonal may be eliminated without pivoting, which amplifies the rounding.
        np.fill_diagonal(A, 0)
    rows, wanted = (rng.permutation(size)[: rng.integers(1, size + 1)] for _ in range(2))
    loads = np.zeros((count, size), type(load_unit * 1.0))
    loads[:, rows] = sum(u * rng.standard_normal((count, len(rows))) for u in (1, load_unit))
    kinds = {"hermitian": kind == "hermitian", "pivot": kind == "no diagonal", "single": single}
    factor = Factor(sp.csr_matrix(scale * A), points, kind == "symmetric", **kinds)
    assert factor.single == single or kind == "no diagonal"
    found = scale * factor.solve(loads[:, rows], rows, wanted, transpose)
    expected = np.linalg.solve(A.T if transpose else A, loads.T).T
    atol = 1e-7 * np.abs(expected).max() if factor.single else 1e-12
    np.testing.assert_allclose(found, expected[:, wanted], atol=atol)
    sizes = np.logspace(-100, 100, count)[:, None]
    low_precision = factor.solve(
        sizes * loads[:, rows], rows, wanted, transpose, low_precision=True
    )
    atol = 2e-6 * np.abs(expected).max() if factor.single else atol
    np.testing.assert_allclose(scale * low_precision / sizes, expected[:, wanted], atol=atol)


@pytest.mark.serial
def test_loads_of_the_wrong_length():
    A, points, _ = diffusion(np.ones((6, 6)))
    with pytest.raises(ValueError, match="do not fit"):
        Factor(A, points, True).solve(np.ones((2, 24)))


@pytest.mark.serial
def test_the_bytes_of_single_and_complex_factors():
    A, points, _ = diffusion(np.ones((100, 100)))
    double = Factor(A, points, True).nbytes
    assert Factor(A, points, True, single=True).nbytes < 0.62 * double
    assert Factor(A + 1j * sp.eye(99**2), points, True).nbytes <= 2 * double


@pytest.mark.serial
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("symmetric", [False, True])
def test_single_storage_leaves_stiff_inclusions_without_sources(symmetric, count):
    """One inclusion floats and one reaches the rim. Plain rounding would leave 1e-8 in both."""
    k = np.exp(np.random.default_rng(0).standard_normal((40, 40)))
    k[8:20, 8:20] *= 1e6
    k[27:33, :25] *= 1e6
    A, points, rim = diffusion(k)
    factor = Factor(A, points, symmetric, single=True)
    loads = -(rim @ np.ones((rim.shape[1], count))).T
    assert factor.single
    assert np.abs((factor.solve(loads) @ A - loads) / A.diagonal()).max() < 1e-12


@pytest.mark.serial
def test_single_storage_is_a_linear_map_with_an_exact_transpose():
    A, points, _ = diffusion(np.ones((30, 30)))
    factor = Factor(A + sp.triu(A, 1) / -3, points, False, single=True)
    u, v = np.random.default_rng(0).standard_normal((2, 29**2))
    x, y, z = factor.solve(np.array([u, v, u + 3 * v]))
    assert factor.single
    np.testing.assert_allclose(z, x + 3 * y, atol=1e-12)
    np.testing.assert_allclose(factor.solve(v[None], transpose=True) @ u, v @ x, rtol=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("pivot", [1e-4, 1e-12, 0])
def test_single_storage_hides_no_unstable_elimination(pivot):
    """The first pivot is small, so that its row of the factor is large."""
    A = np.random.default_rng(0).uniform(-0.1, 0.1, (40, 40)) + np.eye(40)
    A[0], A[:, 0] = np.random.default_rng(1).uniform(1, 2, (2, 40))
    A[0, 0] = pivot
    factor = Factor(sp.csr_matrix(A), np.zeros((1, 40)), False, single=True)
    assert not factor.single
    np.testing.assert_allclose(factor.solve(A.T), np.eye(40), atol=1e-10)


@pytest.mark.serial
def test_a_penalty_beyond_the_range_of_single_precision():
    A, points, _ = diffusion(np.ones((20, 20)))
    held = 1e60 * (np.random.default_rng(0).random(19**2) < 0.1)
    A, x = A + sp.diags(held), np.sin(5 * points[:1] + points[1:])
    np.testing.assert_allclose(Factor(A, points, True, single=True).solve(x @ A), x, atol=1e-6)


@pytest.mark.serial
def test_a_singular_real_part_needs_no_pivoting():
    A, points, _ = diffusion(np.ones((20, 20)))
    A = sp.diags(1.0 * (points[0] > 0.5)) + 1j * A
    x = np.random.default_rng(0).standard_normal((3, 19**2))
    np.testing.assert_allclose(Factor(A, points, True, pivot=False).solve(x @ A), x, atol=1e-12)


@pytest.mark.serial
def test_only_equal_patterns_share_their_analysis(monkeypatch):
    names, call = [], native.call
    monkeypatch.setattr(
        native, "call", lambda name, *given: names.append(name) or call(name, *given)
    )
    rng = np.random.default_rng(0)
    (A, points, _), (B, _, _) = (diffusion(rng.uniform(1, 9, (23, 23))) for _ in range(2))
    moved = A.copy()
    moved.indices[1] = 400
    x = rng.standard_normal((2, 22**2))
    for matrix, places, plans in [(A, points, 1), (B, 3 * points + 7, 1), (moved, points, 2)]:
        np.testing.assert_allclose(Factor(matrix, places, False).solve(x @ matrix.T), x, atol=1e-11)
        assert names.count("plan_create") == plans


@pytest.mark.serial
@pytest.mark.every_build
@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres"}], ids=str)
@pytest.mark.parametrize("shift", [0, 1])
def test_one_ksp_serves_any_rows_and_unknowns(shift, options):
    """With its rows shifted, the matrix needs pivoting."""
    rng, dtype = np.random.default_rng(0), np.dtype(PETSc.ScalarType)
    A = np.diag(rng.uniform(4, 5, 50)) + np.eye(50, k=2) * (1j if dtype.kind == "c" else 1)
    A = np.roll(A, shift, axis=0)
    solver = SequentialSolver(sp.csr_matrix(A), np.arange(50.0)[None], False, "test_", options)
    sizes = itertools.product((0, 1, 4), (0, 7, 50), (0, 9, 60), (False, True))
    for count, num_rows, num_wanted, transpose in sizes:
        rows, wanted = rng.permutation(50)[:num_rows], rng.integers(50, size=num_wanted)
        loads, inverse = rng.standard_normal((count, num_rows)), np.linalg.inv(A)
        expected = loads @ (inverse if transpose else inverse.T)[rows][:, wanted]
        with counting("KSPSolve") as one, counting("KSPMatSolve") as many:
            found = solver.solve(loads, rows, wanted, transpose)
            assert one() + many() or transpose or not count  # that has an event of its own
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.serial
@seeded
@given(st.integers(0, 40), st.integers(1, 90), st.integers(1, 21), st.sampled_from(["f4", "f8"]))
def test_products_against_numpy(rows, columns, count, dtype):
    rng = np.random.default_rng(columns)
    matrix = rng.standard_normal((rows, columns + 3)).astype(dtype)[:, :columns]
    blocks, dense = (
        products.Blocks([(matrix, 2, 1)], (rows + 2, columns + 2)),
        np.pad(matrix, [(2, 0), (1, 1)]),
    )
    z, y = (rng.standard_normal((count, size)) for size in dense.shape)
    np.testing.assert_allclose(blocks.combine(z), z @ dense, atol=1e-12)
    np.testing.assert_allclose(blocks.project(y), y @ dense.T, atol=1e-12)
    moved = y.copy()
    moved[-1, -1] = np.nextafter(y[-1, -1], 9)
    assert len({products.checksum(each) for each in (y, moved, -y, y[:, ::-1])}) == 4


@pytest.mark.serial
def test_a_factor_keeps_no_zeros_where_all_flows_one_way():
    step, points = sp.diags([2.0, -1], [0, -1], (60, 60)), np.indices((60, 60)).reshape(2, -1) / 60
    upwind = sp.kronsum(step, step, "csr")
    one, both = (Factor(A, points, False, pivot=False) for A in (upwind, upwind + upwind.T / 2))
    assert one.nbytes < 0.7 * both.nbytes
    b = np.random.default_rng(0).standard_normal((5, 3600))
    np.testing.assert_allclose(upwind @ one.solve(b).T, b.T, atol=1e-12)


@pytest.mark.parametrize("samples", [6, 30])
def test_the_known_number_of_steps_gives_what_lsqr_converges_to(samples):
    """With an option of the user's, LSQR stops by its own tests."""
    known, tested = (
        small().build(samples=samples, petsc_options=o) for o in ({}, {"ksp_max_it": 50})
    )
    assert relative_error(known.solve(), tested.solve()) < 1e-9
    assert known.report.iterations <= tested.report.iterations


@pytest.mark.parametrize(
    "option",
    [
        pytest.param("ksp_monitor", marks=pytest.mark.mpi),
        "ksp_monitor_true_residual",
        "ksp_view",
        "ksp_converged_reason",
    ],
)
def test_watching_lsqr_changes_nothing(option, folder):
    case, log = small(), folder / "log"
    plain, watched = (case.build(samples=30, petsc_options=o) for o in ({}, {option: f":{log}"}))
    assert relative_error(watched.solve(), plain.solve()) < 1e-14
    assert watched.report.iterations == plain.report.iterations
    assert WORLD.rank or log.exists()


@pytest.mark.serial
def test_many_factors_beside_many_meshes():
    """MPI has some 2,000 communicators, and MUMPS would hold five for each patch."""
    others = [cases.square(2) for _ in range(60)]
    case = cases.diffusion(cases.rough(cases.square(72)), (21, 21), 3, source=1.0)
    assert relative_error(case.build().solve(), case.reference()) <= 1e-4
    with pytest.raises(ValueError, match="communicators"):
        case.build(petsc_options={"local_pc_factor_mat_solver_type": "mumps"})
    assert len(others) == 60


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("ilu", marks=pytest.mark.mpi),
        "icc",
        pytest.param("bjacobi", marks=pytest.mark.mpi),
        "sor",
        "cholesky",
    ],
)
def test_each_documented_preconditioner(kind):
    case, options = small(), {"pc_type": kind, "ksp_max_it": 10**4}
    if kind in ("ilu", "icc") and WORLD.size > 1:
        with pytest.raises(ValueError, match="one rank only"):
            case.build(petsc_options=options)
    else:
        u = case.build(samples=10, petsc_options=options).solve()
        assert relative_error(u, case.build(samples=10).solve()) < 1e-8


@pytest.mark.mpi
@needs_mumps
@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
@pytest.mark.parametrize("step", [1, 2])
def test_the_coarse_ordering_and_ranks(step, coupling, monkeypatch):
    seen, factorise = set(), direct.factorise

    def spy(*arguments):
        pc = factorise(*arguments)
        seen.add((pc.comm.size, pc.getFactorMatrix().getMumpsIcntl(7)))
        return pc

    case = cases.convection()
    reference = case.reference()
    monkeypatch.setattr(direct, "factorise", spy)
    options = {"mat_mumps_icntl_7": 6, "pc_telescope_reduction_factor": step}
    problem = case.build(coupling=coupling, petsc_options=options)
    assert relative_error(problem.solve(), reference) <= 1e-4
    assert seen == (set() if WORLD.rank % step else {(-(-WORLD.size // step), 6)})


def test_options_that_cannot_work():
    for options, cause in [
        ({"pc_type": "jacobi", "mat_mumps_icntl_7": 2}, "MUMPS"),
        ({"pc_type": "eisenstat"}, "Unknown pc_type"),
        ({"pc_telescope_reduction_factor": 0}, "at least 1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            small().build(petsc_options=options)


@needs_mumps
def test_mumps_out_of_memory():
    A = cases.diffusion(cases.rough(cases.square(160, MPI.COMM_SELF))).build(samples=1).A
    pc = direct.factorise(A, False, options={"mat_mumps_icntl_14": -90})
    assert pc.getFactorMatrix().getMumpsIcntl(14) > 0
    x = direct.solve_block(pc, np.ones((1, A.size[0])))
    assert np.allclose(
        (A * PETSc.Vec().createWithArray(x[0] + 0 * A.getDiagonal().array, comm=A.comm)).array, 1
    )
    with pytest.raises(MemoryError, match="MUMPS ran out of memory"):
        direct.factorise(A, False, options={"mat_mumps_icntl_23": 1})


@pytest.mark.parametrize("coupling", [pytest.param("lsqr", marks=pytest.mark.mpi), "galerkin"])
def test_a_petsc_without_mumps(coupling, monkeypatch):
    monkeypatch.setattr(direct, "has_mumps", lambda: False)
    case = cases.convection()
    shared = {"pc_telescope_reduction_factor": 1}
    problem, reference = case.build(coupling=coupling, petsc_options=shared), case.reference()
    assert relative_error(problem.solve(), reference) <= 1e-4
    assert relative_error(problem.solve_fine(), reference) <= 1e-10
    with pytest.raises(ValueError, match="without MUMPS"):
        case.build(petsc_options={"mat_mumps_icntl_14": 50})

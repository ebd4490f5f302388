"""The local and coarse factorisations, their options, and what happens when they fail."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cases
from cases import WORLD, relative_error
from dolfinx_randms._backend import direct, products
from dolfinx_randms._backend.factor import Factor
from dolfinx_randms._method.coupling.matrix import CoarseFactor
from helpers import small

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
needs_mumps = pytest.mark.skipif(not direct.has_mumps(), reason="needs MUMPS")


@pytest.mark.serial
@seeded
@given(
    st.integers(1, 260),
    st.integers(1, 3),
    st.sampled_from(["definite", "unsymmetric", "no diagonal"]),
    st.sampled_from([1, 3, 8, 20, 53]),
    st.booleans(),
)
def test_factor_against_lapack(size, dim, kind, count, transpose):
    rng = np.random.default_rng(size)
    points = rng.integers(12, size=(dim, size)).astype(float)
    A = rng.standard_normal((size, size)) * (np.abs(points.T[:, None] - points.T).max(axis=2) < 2)
    A = A + A.T if kind == "definite" else A
    A[np.diag_indices(size)] = 1 + np.abs(A).sum(axis=1)
    A = A[np.roll(np.arange(size), 1)] if kind == "no diagonal" else A
    rows, wanted = (rng.permutation(size)[: rng.integers(1, size + 1)] for _ in range(2))
    loads = np.zeros((count, size))
    loads[:, rows] = rng.standard_normal((count, len(rows)))
    factor = Factor(sp.csr_matrix(A), points, kind == "definite", pivot=kind == "no diagonal")
    found = factor.solve(loads[:, rows], rows, wanted, transpose)
    expected = np.linalg.solve(A.T if transpose else A, loads.T).T
    np.testing.assert_allclose(found, expected[:, wanted], atol=1e-12)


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
def test_lsqr_spares_half_a_step_and_gives_the_same(samples, monkeypatch):
    """With an option of the user's, LSQR takes whole steps."""
    calls, solve, case = [], CoarseFactor.solve, small()
    monkeypatch.setattr(CoarseFactor, "solve", lambda *given: calls.append(1) or solve(*given))
    problem = case.build(samples=samples)
    calls.clear()
    u, steps = problem.solve(), problem.report.iterations
    assert len(calls) == steps
    whole = case.build(samples=samples, petsc_options={"ksp_max_it": 50})
    calls.clear()
    assert relative_error(u, whole.solve()) < 1e-9
    assert len(calls) == whole.report.iterations + 1


@pytest.mark.parametrize(
    "option", ["ksp_monitor", "ksp_monitor_true_residual", "ksp_view", "ksp_converged_reason"]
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


@pytest.mark.parametrize("kind", ["ilu", "icc", "bjacobi", "sor", "cholesky"])
def test_each_documented_preconditioner(kind):
    case, options = small(), {"pc_type": kind, "ksp_max_it": 10**4}
    if kind in ("ilu", "icc") and WORLD.size > 1:
        with pytest.raises(ValueError, match="one rank only"):
            case.build(petsc_options=options)
    else:
        u = case.build(samples=10, petsc_options=options).solve()
        assert relative_error(u, case.build(samples=10).solve()) < 1e-8


@needs_mumps
@pytest.mark.every_case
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


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_a_petsc_without_mumps(coupling, monkeypatch):
    monkeypatch.setattr(direct, "has_mumps", lambda: False)
    case = cases.convection()
    shared = {"pc_telescope_reduction_factor": 1}
    problem, reference = case.build(coupling=coupling, petsc_options=shared), case.reference()
    assert relative_error(problem.solve(), reference) <= 1e-4
    assert relative_error(problem.solve_fine(), reference) <= 1e-10
    with pytest.raises(ValueError, match="without MUMPS"):
        case.build(petsc_options={"mat_mumps_icntl_14": 50})

"""The solvers that users would otherwise reuse, each tuned on the matrix at hand."""

import ctypes
import time
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

try:
    import pypardiso
except ImportError:
    pypardiso = None

MUMPS_ORDERINGS = {"AMD": 0, "AMF": 2, "QAMD": 6, "SCOTCH": 3, "METIS": 5}
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
GAMG_SETTINGS = {
    "default": {},
    "SOR": _SOR,
    "SOR, slow coarsening": {**_SOR, "pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0.02},
}
# Of those tried, the strongest setting that keeps the cycle symmetric, as CG needs.
_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
}
HYPRE_THRESHOLDS = 0.25, 0.7
MOST_ITERATIONS = 500


def seconds(action: Callable[[], object]) -> float:
    """The time that a call takes."""
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def create(A: PETSc.Mat, **options: Any) -> PETSc.KSP:
    """A solver that is set up and ready."""
    ksp, database = PETSc.KSP().create(A.comm), PETSc.Options("peer_")
    ksp.setOperators(A)
    ksp.setOptionsPrefix("peer_")
    for key, value in options.items():
        database[key] = value
    ksp.setFromOptions()
    ksp.setUp()
    for key in options:
        del database[key]
    return ksp


def direct(A: PETSc.Mat, **options: Any) -> PETSc.KSP:
    """A factorisation: Cholesky if the matrix is marked positive definite, and otherwise LU."""
    kind = "cholesky" if A.isSymmetricKnown()[1] else "lu"
    return create(A, ksp_type="preonly", pc_type=kind, **options)


def mumps(A: PETSc.Mat, ordering: str) -> PETSc.KSP:
    """MUMPS with one of its orderings."""
    return direct(A, pc_factor_mat_solver_type="mumps", mat_mumps_icntl_7=MUMPS_ORDERINGS[ordering])


def mumps_responses(
    ksp: PETSc.KSP, sources: PETSc.Mat, sensors: PETSc.Mat, block: int
) -> np.ndarray:
    """A survey by MUMPS's sparse right-hand sides, of which it computes only the wanted entries.

    Those are one triangle of the inverse, between the dofs that the loads touch. MUMPS takes
    ``block`` columns at a time.
    """
    B, S = (sp.csr_matrix(M.getValuesCSR()[::-1], M.size) for M in (sources, sensors))
    loaded, read = (np.flatnonzero(np.diff(M.indptr)) for M in (B, S))
    rows, columns = np.meshgrid(read, loaded, indexing="ij")
    places = np.minimum(rows, columns).ravel(), np.maximum(rows, columns).ravel()
    pattern = sp.csr_matrix((np.ones(rows.size, PETSc.ScalarType), places), (B.shape[0],) * 2)
    arrays = pattern.indptr, pattern.indices, pattern.data
    wanted = PETSc.Mat().createAIJ(pattern.shape, csr=arrays, comm=PETSc.COMM_SELF)
    factor = ksp.getPC().getFactorMatrix()
    factor.setMumpsIcntl(27, block)
    handles = ctypes.c_void_p(factor.handle), ctypes.c_void_p(wanted.handle)
    if ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose(*handles):  # petsc4py lacks it
        raise RuntimeError("MUMPS did not give the entries of the inverse.")
    factor.setMumpsIcntl(30, 0)
    pattern.data = wanted.getValuesCSR()[2]
    return S[read].T @ np.reshape(np.asarray(pattern[places]), rows.shape) @ B[loaded]


class Pardiso:
    """MKL's PARDISO through ``pypardiso``, as a Cholesky factorisation with no refinement."""

    def __init__(self, A: PETSc.Mat) -> None:
        starts, columns, values = A.getValuesCSR()
        upper = sp.triu(sp.csr_matrix((values, columns, starts), A.size), format="csr")
        self._solver = solver = pypardiso.PyPardisoSolver(mtype=2, size_limit_storage=0)
        for index, value in {1: 1, 2: 2, 8: 0}.items():
            solver.set_iparm(index, value)
        solver.factorize(upper)
        self._matrix = upper.data, upper.indptr + 1, upper.indices + 1

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Back-substitute. The library's own ``solve`` would compare and convert the matrix."""
        solver = self._solver
        one, kind, phase, size, quiet, error = np.int32([[1, 2, 33, b.size, 0, 0]]).T
        arrays = (solver.pt, one, one, kind, phase, size, *self._matrix, solver.perm, one)
        arrays += (solver.iparm, quiet, b.array_r, x.array_w, error)
        kinds = solver._mkl_pardiso.argtypes
        solver._mkl_pardiso(*(a.ctypes.data_as(k) for a, k in zip(arrays, kinds, strict=True)))
        if error[0]:
            raise RuntimeError(f"PARDISO failed with error {error[0]}.")

    def destroy(self) -> None:
        """Free the factor."""
        self._solver.free_memory(everything=True)


def gamg(A: PETSc.Mat, setting: str) -> PETSc.KSP:
    """CG with GAMG. It keeps its interpolation when the matrix changes."""
    options = {
        "pc_gamg_reuse_interpolation": True,
        "ksp_norm_type": "none",
        **GAMG_SETTINGS[setting],
    }
    return create(A, ksp_type="cg", pc_type="gamg", **options)


def hypre(A: PETSc.Mat, threshold: float, **options: Any) -> PETSc.KSP:
    """CG with BoomerAMG. It coarsens each component of a vector on its own."""
    if not PETSc.Sys.hasExternalPackage("hypre"):
        raise RuntimeError("The benchmark needs a PETSc with hypre, such as conda-forge's.")
    setting = _BOOMERAMG | {"strong_threshold": threshold}
    setting = {f"pc_hypre_boomeramg_{key}": value for key, value in setting.items()}
    return create(
        A, **{"ksp_type": "cg", "pc_type": "hypre", "ksp_norm_type": "none"} | setting | options
    )


def reference(A: PETSc.Mat, orderings: Sequence[str] = (), rtol: float = 1e-11) -> PETSc.KSP:
    """A solver to check answers by: MUMPS with the last of the orderings, or hypre without any."""
    if orderings:
        return mumps(A, orderings[-1])
    return hypre(A, 0.7, ksp_norm_type="natural", ksp_rtol=rtol)


def exact_solution(ksp: PETSc.KSP, b: PETSc.Vec) -> np.ndarray:
    """The solution by an accurate solver, checked by its residual."""
    x = b.duplicate()
    ksp.solve(b, x)
    if not (ksp.getOperators()[0] * x - b).norm() <= 1e-7 * b.norm():
        raise RuntimeError("The reference solution is wrong.")
    return x.array_r.copy()


def stop_at_error(
    ksp: PETSc.KSP, b: PETSc.Vec, exact: np.ndarray, error: float, start: np.ndarray | None = None
) -> bool:
    """Make CG do just the iterations that reach an error, as if it knew the answer, if it can.

    With ``start``, those are the iterations from that guess, which the caller must then supply.
    """
    x, limit, reached = b.duplicate(), error * np.linalg.norm(exact), []

    def enough(ksp: PETSc.KSP, count: int, _: float) -> int:
        if count and np.linalg.norm(x.array_r - exact) <= limit:
            reached.append(count)
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if reached else 0

    other = create(ksp.getOperators()[0], ksp_type="cg", pc_type="none", ksp_max_it=MOST_ITERATIONS)
    other.setPC(ksp.getPC())
    other.setConvergenceTest(enough)
    if start is not None:
        x.array[:] = start
    for each in (ksp, other):
        each.setInitialGuessNonzero(start is not None)
    other.solve(b, x)
    other.destroy()
    ksp.setTolerances(max_it=reached[0] if reached else MOST_ITERATIONS)
    return bool(reached)

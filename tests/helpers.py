import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cases
from cases import WORLD, relative_error
from dolfinx_randms._backend.compat import VERSION

ROOT = Path(__file__).parents[1]
SEEDS = range(5)
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
# FFCx 0.10 writes C that compares complex numbers, even for a condition on their real parts.
HAS_CONDITIONS = not (COMPLEX and VERSION == (0, 10))
UNIT = 0.6 + 0.8j if COMPLEX else 1.0
SURVEY_KINDS = ["symmetric", pytest.param("convection", marks=pytest.mark.mpi)]
if COMPLEX:
    SURVEY_KINDS += ["waves", pytest.param("neither", marks=pytest.mark.mpi)]
needs_complex = pytest.mark.skipif(not COMPLEX, reason="needs a complex PETSc")
needs_spe10 = pytest.mark.skipif(
    not cases.SPE10.is_dir(), reason="no SPE10 layers: set SPE10_DIR to their folder"
)


def small(comm=WORLD, layout=(3, 3), buffer=4, **options):
    return cases.diffusion(cases.rough(cases.square(24, comm), n=6), layout, buffer, **options)


def survey_case(kind, cells=48):
    """A rough medium with no data, that is fixed on one side."""
    case = cases.diffusion(
        cases.rough(cases.square(cells), n=6), (4, 4), 2, where=[lambda x: x[0] < 1e-9]
    )
    case.boundary.x.array[:], (v, u) = 0, case.a.arguments()
    if kind in ("convection", "neither"):
        case.a += ufl.inner(ufl.dot(ufl.as_vector([40, 20]), ufl.grad(u)), v) * ufl.dx
    if kind == "waves":
        case.a -= 2000 * ufl.inner(u, v) * ufl.dx + 100j * ufl.inner(u, v) * ufl.ds
    if kind == "neither":
        case.medium.x.array[:] += 2j
    return case


def error(case, **options):
    return relative_error(case.build(**options).solve(), case.reference())


def within(errors, tol=1e-4):
    """Whether errors of values and flux meet a tolerance and its default flux_tol."""
    return errors[0] <= tol and errors[1] <= 10 * tol


def each_within(found, exact, tol=1e-4):
    """Whether each reading of a whole table is within its bound."""
    sizes = abs(exact)
    floor = 1e-4 * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0)))
    return bool((abs(found - exact) <= tol * np.maximum(sizes, floor)).all())


def worst_error(case, **options):
    """The largest error and iteration count over five seeds."""
    reference, results = case.reference(), []
    for seed in SEEDS:
        problem = case.build(seed=seed, **options)
        results.append((relative_error(problem.solve(), reference), problem.report.iterations))
    return np.max(results, axis=0)


def midpoints(domain):
    return fem.functionspace(domain, ("DG", 0)).tabulate_dof_coordinates()


def cell_tags(domain, label):
    values = np.asarray(label(midpoints(domain).T), dtype=np.int32)
    return mesh.meshtags(
        domain, domain.topology.dim, np.arange(len(values), dtype=np.int32), values
    )


def by_position(u):
    """All values of a function, in an order that does not depend on the partition."""
    V = u.function_space
    x, owned = V.tabulate_dof_coordinates(), V.dofmap.index_map.size_local
    if V.ufl_element().discontinuous:
        x[V.dofmap.list] += x[V.dofmap.list].mean(axis=1, keepdims=True)
    table = np.column_stack([x.round(8), u.x.array.real.reshape(len(x), V.dofmap.index_map_bs)])
    table = np.concatenate(V.mesh.comm.allgather(table[:owned]))
    return table[np.lexsort(table[:, :3].T), 3:]


def create_mesh(cell, points, cells, comm=WORLD, **options):
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=points.shape[1:]))
    if comm.rank:
        points, cells = points[:0], cells[:0]
    rest = (points, element) if dolfinx.__version__.startswith("0.9") else (element, points)
    return mesh.create_mesh(comm, cells.astype(np.int64), *rest, **options)


def triangle_mesh(points, cells, comm=WORLD):
    return create_mesh("triangle", points, cells, comm)


def punched_square(n, keep):
    """A triangulated unit square, with only the squares whose centres pass ``keep``."""
    i, j = np.mgrid[:n, :n].reshape(2, -1)
    corner = (i * (n + 1) + j)[keep((i + 0.5) / n, (j + 0.5) / n), None]
    cells = np.vstack([corner + [0, n + 1, n + 2], corner + [0, 1, n + 2]])
    used, cells = np.unique(cells, return_inverse=True)
    return triangle_mesh(
        np.mgrid[: n + 1, : n + 1].reshape(2, -1).T[used] / n, cells.reshape(-1, 3)
    )


def import_gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as fault:
        pytest.skip(f"Gmsh does not load: {fault}")
    return gmsh


def lifted_vector(case):
    b = fem.assemble_vector(fem.form(case.L))
    fem.apply_lifting(b.array, [fem.form(case.a)], [case.bcs])
    b.scatter_reverse(dolfinx.la.InsertMode.add)
    for bc in case.bcs:
        bc.set(b.array)
    return b.array[: b.index_map.size_local * b.block_size].copy()


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(*arguments, ranks=1, status=0, cwd=ROOT, **variables):
    """Run Python in new processes, and return what they print."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join(map(str, [ROOT, ROOT / "tests", ROOT / "benchmarks"]))
    result = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path, **variables},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert (result.returncode == 0) == (status == 0), result.stdout + result.stderr
    return result.stdout + result.stderr


def on_last_rank():
    return WORLD.rank == WORLD.size - 1


def total(value):
    return WORLD.allreduce(value, op=MPI.SUM)


@contextmanager
def counting(event):
    """Gives a function that tells how often PETSc has logged an event since, on all ranks."""
    PETSc.Log.begin()
    stages = [0, *(PETSc.Log.Stage(f"RMS {name}").id for name in ("offline", "online"))]

    def now():
        return total(sum(PETSc.Log.Event(event).getPerfInfo(stage)["count"] for stage in stages))

    before = now()
    yield lambda: now() - before


def new_wave(function, rng, frequency=3):
    wave, phase = rng.uniform(-frequency, frequency, 3), rng.uniform(0, 7)
    function.interpolate(lambda x: np.cos(wave @ x + phase))

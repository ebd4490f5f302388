"""Unusual but valid problems."""

import gc
import itertools
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, graph, io, mesh
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from helpers import cell_tags, error, import_gmsh, punched_square, small

COUPLINGS = ["lsqr", "galerkin"]


def unit_mesh(cell, n, **options):
    if cell == "interval":
        return mesh.create_unit_interval(WORLD, 8 * n, **options)
    if cell in ("triangle", "quadrilateral"):
        return cases.square(2 * n, cell=cell, **options)
    return cases.cube(n, cell=cell, **options)


def solves(domain, layout=None, buffer=None, **options):
    case = cases.diffusion(
        cases.rough(domain, n=4), layout, buffer, 5.0, lambda x: 1 + x[0], **options
    )
    assert error(case, sampler="full") <= 1e-9
    for coupling in COUPLINGS:
        assert error(case, tol=1e-5, coupling=coupling) <= 1e-5


CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", [*CELLS[:-1], pytest.param(CELLS[-1], marks=pytest.mark.mpi)])
def test_cell_types(cell, ghosts):
    solves(unit_mesh(cell, 6, ghost_mode=ghosts), 5, 1)


@pytest.mark.parametrize(
    ("layout", "buffer"),
    [
        pytest.param(1, 2, marks=pytest.mark.mpi),
        (2, 2),
        ((8, 8), 0),
        ((8, 8), 2),
        ((3, 3), 0),
        ((2, 2), 10**6),
        ((50, 1), 1),
        (1000, 1),
    ],
    ids=str,
)
def test_extreme_layouts(layout, buffer):
    solves(cases.square(8), layout, buffer)


@pytest.mark.mpi
def test_ranks_without_cells():
    def to_first_rank(*_):  # ParMETIS refuses a graph without edges
        ranks = graph.adjacencylist(np.zeros((int(WORLD.rank == 0), 1), dtype=np.int32))
        return getattr(ranks, "_cpp_object", ranks)

    solves(cases.square(1, partitioner=to_first_rank), 2, degree=3)
    solves(cases.square(1, cell="triangle"), degree=3)


def test_no_unknowns_at_all():
    solves(cases.square(1, cell="triangle"))


@pytest.mark.mpi
def test_patches_in_scattered_pieces():
    domain = cases.square(12, cell="triangle")
    solves(domain, cell_tags(domain, lambda x: (np.floor(37 * x[0]) + np.floor(23 * x[1])) % 3), 1)


@pytest.mark.parametrize("layout", [(3, 3), (1, 2), 4], ids=str)
def test_disconnected_mesh(layout):
    solves(punched_square(18, lambda x, y: abs(x - 0.5) > 0.17), layout)


@pytest.mark.parametrize("layout", [(3, 3), None], ids=str)
def test_strongly_graded_mesh(layout):
    domain = cases.square(32)
    domain.geometry.x[:] **= 6
    solves(domain, layout)


def test_gmsh_mesh_with_a_hole():
    gmsh = import_gmsh()
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.04)
    shapes = gmsh.model.occ
    ((_, plate),), _ = shapes.cut(
        [(2, shapes.addRectangle(0, 0, 0, 1, 1))], [(2, shapes.addDisk(0.5, 0.5, 0, 0.3, 0.3))]
    )
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [plate], 1)
    gmsh.model.mesh.generate(2)
    domain = (getattr(io, "gmsh", None) or io.gmshio).model_to_mesh(gmsh.model, WORLD, 0, gdim=2)[0]
    gmsh.finalize()
    assert rms.create_patches(domain, (5, 5)).num_patches < 25
    solves(domain, (5, 5), where=[lambda x: x[0] < 1e-9])


@pytest.mark.mpi
def test_overlapping_and_interior_conditions():
    case = small()
    for value, where in (
        (2, lambda x: x[0] < 0.2),
        (-1, lambda x: x[1] + x[0] < 0.51),
        (4, lambda x: np.isclose(x[0], 2 / 3)),
    ):
        case.bcs.append(
            fem.dirichletbc(
                default_scalar_type(value), fem.locate_dofs_geometrical(case.V, where), case.V
            )
        )
    assert error(case, tol=1e-6) <= 1e-6


def test_a_right_hand_side_that_ufl_knows_to_be_zero():
    case = small()
    reference = case.reference()
    case.L = ufl.ZeroBaseForm(case.L.arguments())
    assert relative_error(case.build().solve(), reference) <= 1e-4


@pytest.mark.mpi
def test_sub_communicators():
    colour = WORLD.rank % 2
    case = small(WORLD.Split(colour), source=float(colour))
    for _ in range(1 + colour):
        assert error(case) <= 1e-4


def test_two_problems_alive_at_once():
    one, other = small(), cases.convection()
    problems = [one.build(), other.build(coupling="galerkin")]
    for problem, case in itertools.islice(
        itertools.cycle(zip(problems, (one, other), strict=True)), 4
    ):
        assert relative_error(problem.solve(), case.reference()) <= 1e-4


@pytest.mark.mpi
def test_cold_form_cache(folder):
    case = small()
    assert error(case, jit_options={"cache_dir": folder}) <= 1e-4
    assert list(folder.glob("*.so"))


@pytest.mark.serial
def test_a_thousand_patches():
    case = cases.diffusion(rms.media.oscillatory(cases.square(192)), (32, 32), source=9.0)
    assert error(case, tol=1e-4) <= 1e-4


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's /proc")
def test_dropped_problems_free_their_memory():
    history = []
    for _ in range(30):
        problem = cases.diffusion(cases.rough(cases.square(64)), (4, 2), 16, source=1.0).build(
            samples=30
        )
        problem.solve()
        if WORLD.rank == 0:
            gc.collect()
        history.append(resident_mib())
    # One problem holds about 10 MiB.
    assert max(WORLD.allgather(min(history[-10:]) - max(history[5:15]))) < 5


@settings(
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    cell=st.sampled_from(CELLS),
    n=st.integers(2, 6),
    grading=st.floats(0.5, 3),
    count=st.integers(1, 20),
    boxes=st.booleans(),
    buffer=st.integers(0, 4),
    contrast=st.floats(1, 1e4),
    scale=st.integers(-15, 15),
    coupling=st.sampled_from(COUPLINGS),
    sampler=st.sampled_from(["smooth", "white", "full"]),
    digits=st.integers(2, 6),
)
def test_any_problem_meets_its_tolerance(
    cell, n, grading, count, boxes, buffer, contrast, scale, coupling, sampler, digits
):
    domain = unit_mesh(cell, n)
    domain.geometry.x[:] **= grading
    medium = cases.rough(domain, contrast, n=5)
    medium.x.array[:] *= 10.0**scale
    layout = (count // 4 + 1, count % 4 + 1, 2)[: domain.geometry.dim] if boxes else count
    case = cases.diffusion(
        medium, layout, buffer, 10.0**scale, lambda x: 1 + x[1], [lambda x: x[0] == 0]
    )
    assert error(case, tol=10.0**-digits, coupling=coupling, sampler=sampler) <= 10.0**-digits

"""Transport in the plane, against published values, the slab and closed forms."""

import itertools

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, io, mesh

import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms import plot, transport
from dolfinx_randms.transport import (
    PlaneProblem,
    henyey_greenstein,
    lambertian,
    level_symmetric_ordinates,
    mirror,
    product_ordinates,
)
from helpers import by_position, cell_tags, import_gmsh, midpoints, on_last_rank

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
S2, S4 = level_symmetric_ordinates(2), level_symmetric_ordinates(4)


def box(cells, size=(1, 1), kind="quadrilateral", comm=WORLD):
    """A rectangle, and the tags of its sides."""
    domain = mesh.create_rectangle(
        comm,
        [(0, 0), size],
        np.broadcast_to(cells, 2).tolist(),
        mesh.CellType[kind],
        ghost_mode=mesh.GhostMode.shared_facet,
    )
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
    facets = np.sort(facets)
    x, y, _ = mesh.compute_midpoints(domain, 1, facets).T
    sides = 1 + np.argmin([x, size[0] - x, y, size[1] - y], axis=0)
    return domain, mesh.meshtags(domain, 1, facets, sides.astype(np.int32))


def cellwise(domain, values):
    result = fem.Function(fem.functionspace(domain, ("DG", 0)))
    result.x.array[:] = values(midpoints(domain).T) if callable(values) else values
    return result


def nodal(u):
    """The owned nodes' positions and values, from all ranks."""
    V = u.function_space
    table = np.column_stack([V.tabulate_dof_coordinates(), u.x.array.real.reshape(-1, V.dofmap.bs)])
    table = np.concatenate(WORLD.allgather(table[: V.dofmap.index_map.size_local]))
    return table[:, 0], table[:, 1], table[:, 3:].T.squeeze()


def fine(domain, **options):
    """A problem with the least offline work, and its fine solution."""
    patches = rms.create_patches(domain, 1)
    plane = PlaneProblem(domain, patches=patches, samples=1, **options)
    return plane, plane.solve_fine()


def imbalance(balance):
    supplied = balance.produced + balance.entered
    return abs(supplied - balance.absorbed - sum(balance.leaked.values())) / supplied


def uneven(cells=16, kind="quadrilateral", comm=WORLD, **options):
    """A mesh, and the arguments of a medium with a void, walls, a source and inflow."""
    domain, tags = box(cells, kind=kind, comm=comm)
    return domain, {
        "ordinates": S4,
        "scattering": cellwise(
            domain, lambda x: (1.5 + np.sin(9 * x[0] + 5 * x[1])) * (abs(x[0] - 0.6) > 0.1)
        ),
        "absorption": cellwise(domain, lambda x: x[0] < 0.25),
        "source": cellwise(domain, lambda x: 0.1 * (x[1] < 0.25)),
        "inflow": lambda x, omega: 1 + x[1] * omega[0],
        "walls": {BOTTOM: mirror(), RIGHT: lambertian(0.6)},
        "facet_tags": tags,
        **options,
    }


@pytest.mark.serial
@pytest.mark.parametrize("order", range(2, 17, 2))
def test_level_symmetric_sets_integrate_powers(order):
    rule = level_symmetric_ordinates(order)
    assert len(rule) == order * (order + 2) // 2
    for axis, power in itertools.product(rule.directions, range(0, order + 1, 2)):
        assert rule.weights @ axis**power == pytest.approx(4 * np.pi / (power + 1), rel=1e-5)


def test_azmy():
    domain, tags = box(20, (10, 10))
    core = cellwise(domain, lambda x: (x[0] < 5) & (x[1] < 5)).x.array
    plane = PlaneProblem(
        domain,
        ordinates=S4,
        scattering=cellwise(domain, 0.1 + 0.4 * core),
        absorption=cellwise(domain, 1.9 - 1.4 * core),
        source=cellwise(domain, core / (4 * np.pi)),
        walls={LEFT: mirror(), BOTTOM: mirror()},
        facet_tags=tags,
    )
    uh = plane.solve()
    means = by_position(plane.scalar_flux(uh)).reshape(2, 20, 2, 20).mean(axis=(1, 3))
    np.testing.assert_allclose(means, [[1.676, 4.159e-2], [4.159e-2, 1.992e-3]], rtol=5e-3)
    balance = plane.balance(uh)
    assert (balance.produced, balance.entered) == pytest.approx((25, 0))
    assert list(balance.leaked) == [LEFT, RIGHT, BOTTOM, TOP]
    assert balance.leaked[LEFT] == 0 < balance.leaked[TOP]
    assert imbalance(balance) <= 1e-4


@pytest.mark.serial
def test_crosbie_and_schrenker():
    domain, tags = box((4, 10), (0.5, 1))
    plane, uh = fine(
        domain,
        ordinates=product_ordinates(3, 32),
        inflow={BOTTOM: 1.0},
        walls={RIGHT: mirror()},
        facet_tags=tags,
    )
    x, y, flux = nodal(plane.scalar_flux(uh))
    middle = np.flatnonzero(np.isclose(x, 0.5))
    middle = middle[np.argsort(y[middle])]
    found = np.interp([0, 0.10884, 0.25449, 0.5, 0.74551, 1], y[middle], flux[middle] / (4 * np.pi))
    np.testing.assert_allclose(found, [0.6293, 0.5108, 0.3919, 0.25, 0.1584, 0.0863], atol=0.01)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_layers_between_mirrors_match_the_slab(degree):
    def medium(domain):
        return {
            "scattering": cellwise(domain, lambda x: 1 + 30 * (x[0] > 0.5)),
            "absorption": cellwise(domain, lambda x: x[0]),
            "source": cellwise(domain, lambda x: x[0] < 0.25),
            "degree": degree,
        }

    domain, tags = box((8, 2), (1, 0.3))
    plane, uh = fine(
        domain,
        ordinates=S4,
        inflow=lambda x, omega: 1 + omega[0] + omega[2],
        walls={BOTTOM: mirror(), TOP: mirror(), RIGHT: lambertian(0.4)},
        facet_tags=tags,
        **medium(domain),
    )
    line = mesh.create_unit_interval(WORLD, 8)
    slab = transport.SlabProblem(
        line,
        ordinates=transport.Ordinates(S4.directions[0], S4.weights / (2 * np.pi)),
        inflow=lambda x, v: 1 + v,
        walls={"right": lambertian(0.4)},
        samples=1,
        **medium(line),
    )
    vh = slab.solve_fine()
    for moment in ("scalar_flux", "current"):
        expected = 2 * np.pi * by_position(getattr(slab, moment)(vh))[:, 0]
        found = by_position(getattr(plane, moment)(uh))
        rows = found[:, 0].reshape(-1, len(expected))
        np.testing.assert_allclose(rows, np.tile(expected, (len(rows), 1)), rtol=1e-5)
    assert np.abs(found[:, 1]).max() < 1e-10


def test_anisotropic_layers_match_the_slab():
    def medium(domain):
        return {
            "kernel": {0: henyey_greenstein(0.9), 1: henyey_greenstein(-0.8)},
            "cell_tags": cell_tags(domain, lambda x: x[0] > 0.75),
            "scattering": 5,
            "absorption": 0.2,
        }

    domain, tags = box((12, 1))
    plane, uh = fine(
        domain,
        ordinates=product_ordinates(4, 24),
        inflow={LEFT: 1.0},
        walls={BOTTOM: mirror(), TOP: mirror()},
        facet_tags=tags,
        **medium(domain),
    )
    line = mesh.create_unit_interval(WORLD, 12)
    slab = transport.SlabProblem(line, inflow={"left": 1.0}, **medium(line))
    balance, vh = plane.balance(uh), slab.solve()
    shares = np.divide([balance.leaked[LEFT], balance.leaked[RIGHT]], balance.entered)
    np.testing.assert_allclose(shares, [slab.reflectance(vh), slab.transmittance(vh)], rtol=0.01)
    assert imbalance(balance) < 1e-11


@pytest.mark.parametrize(("kind", "g"), [("quadrilateral", 0.9), ("triangle", -0.9)])
def test_diffusion_limit(kind, g):
    """The limit solves ``-laplace(u) / (3 (1 - g)) + u = source``, and ``u = 0`` on the sides."""
    domain, gaps = box(12, kind=kind)[0], []
    knudsen = fem.Constant(domain, default_scalar_type(1))
    x, y = ufl.SpatialCoordinate(domain)
    source = (2 * np.pi**2 / (3 * (1 - g)) + 1) * ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
    plane, _ = fine(
        domain,
        ordinates=S4,
        kernel=henyey_greenstein(g),
        absorption=knudsen,
        source=knudsen * source,
        knudsen=knudsen,
    )
    for power in (4, 6, 12):
        knudsen.value = 2.0**-power / (10 if g > 0 else 1)
        uh = plane.solve_fine()
        x, y, flux = nodal(plane.scalar_flux(uh))
        gaps.append(np.abs(flux / (4 * np.pi) - np.sin(np.pi * x) * np.sin(np.pi * y)).max())
    assert gaps[0] > 2 * gaps[1]
    assert gaps[1] > gaps[2]
    assert gaps[2] < 0.01


@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_a_linear_solution_is_exact_on_a_moved_mesh(kind):
    """``u = x + 2 y - (omega_x + 2 omega_y) / (scattering (1 - g))``, which obeys Fick's law."""

    def exact(x, omega):
        return x[0] + 2 * x[1] - (omega[0] + 2 * omega[1]) / 2

    domain = box(5, kind=kind)[0]
    plane, _ = fine(domain, ordinates=S4, kernel=henyey_greenstein(0.6), scattering=5, inflow=exact)
    x = domain.geometry.x
    x[:, :2] = x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]] + 0.05 * np.sin(7 * x[:, 1::-1] + x[:, :1])
    uh = plane.solve()
    *points, values = nodal(uh)
    np.testing.assert_allclose(values, exact(points, S4.directions[..., None]), atol=1e-9)
    current = nodal(plane.current(uh))[2]
    np.testing.assert_allclose(current.T / [1, 2], -4 * np.pi / 6, rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "knudsen", "options"),
    [
        ("quadrilateral", 1, {}),
        ("quadrilateral", 2**-8, {}),
        pytest.param(
            "triangle",
            2**-4,
            {"coupling": "galerkin", "kernel": henyey_greenstein(0.5)},
            marks=pytest.mark.mpi,
        ),
        ("triangle", 2**-4, {"degree": 0, "tol": 1e-6}),
        ("triangle", 2**-6, {"degree": 2, "ordinates": S2}),
    ],
)
def test_tolerance_and_balance(kind, knudsen, options):
    domain, arguments = uneven(12, kind, knudsen=knudsen, **options)
    plane = PlaneProblem(domain, patches=rms.create_patches(domain, (3, 3), 1), **arguments)
    uh, reference, tol = plane.solve(), plane.solve_fine(), options.get("tol", 1e-4)
    assert relative_error(uh, reference) <= tol
    assert imbalance(plane.balance(uh)) <= tol
    assert imbalance(plane.balance(reference)) <= 1e-10


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_tolerance_in_a_void(degree):
    """A narrow beam crosses all patches, and no basis of low rank holds it."""
    domain, tags = box(12)
    plane = PlaneProblem(
        domain,
        ordinates=S4,
        scattering=0,
        inflow={LEFT: lambda x, omega: (abs(x[1] - 0.2) < 0.1) * (omega[1] > 0)},
        walls={TOP: mirror()},
        facet_tags=tags,
        degree=degree,
        patches=rms.create_patches(domain, (4, 4), 1),
    )
    uh = plane.solve()
    assert relative_error(uh, plane.solve_fine()) <= 1e-4
    assert imbalance(plane.balance(uh)) <= 1e-4


def test_a_thick_medium_needs_no_corrections_until_a_channel_opens():
    domain = box(32)[0]
    scattering = cellwise(domain, lambda x: 10 ** (np.sin(9 * x[0] + 5 * x[1] ** 2) / 2))
    plane = PlaneProblem(domain, ordinates=S2, scattering=scattering, knudsen=2**-7)
    plane.inflow = lambda x, omega: np.exp(3 * x[0]) * (2 + omega[1])
    plane.apply(*plane.A.createVecs())  # it was built without data, and so has yet to learn
    assert relative_error(plane.solve(), plane.solve_fine()) <= 1e-4
    assert plane.report.corrections == 0
    x, y, _ = midpoints(domain).T
    scattering.x.array[abs(x - y) < 0.1] = 0
    plane.inflow = lambda x, omega: (x[0] + x[1] < 0.1) * 1.0
    assert relative_error(plane.solve(), plane.solve_fine()) <= 1e-4
    assert 0 < plane.report.num_resampled < plane.patches.num_patches


@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_a_lattice_is_sampled_once_for_each_kind_of_place(kind):
    domain = box(40, kind=kind)[0]
    absorption = cellwise(domain, lambda x: (abs(5 * x[:2] % 1 - 0.5) < 0.25).all(axis=0))
    plane = PlaneProblem(
        domain, ordinates=S2, absorption=absorption, knudsen=2**-7, inflow=lambda x, omega: x[0]
    )
    assert relative_error(plane.solve(), plane.solve_fine()) <= 1e-4
    # Four corners, four sides and the inside.
    assert (plane.patches.num_patches, plane.report.num_distinct_patches) == (25, 9)
    absorption.x.array[(abs(midpoints(domain)[:, :2] - 0.5) < 0.025).all(axis=1)] = 5
    assert relative_error(plane.solve(), plane.solve_fine()) <= 1e-4
    assert (plane.report.num_resampled, plane.report.num_distinct_patches) == (1, 10)


@pytest.mark.parametrize("knudsen", [1, 2**-7])
def test_a_checked_batch_meets_the_tolerance_in_each_column(knudsen):
    domain, arguments = uneven(12, ordinates=S2, knudsen=knudsen)
    plane = PlaneProblem(domain, patches=rms.create_patches(domain, (4, 4), 1), **arguments)
    shape = (plane.A.getSizes()[0], (None, 3))
    exact = PETSc.Mat().createDense(shape, comm=WORLD).setUp()
    values = exact.getDenseArray()
    values[:, 0] = plane.solve_fine().x.array[: len(values)]
    values[:, 1:] = np.random.default_rng(WORLD.rank).random((len(values), 2)) * [1e-9, 1e9]
    exact.assemble()
    x = exact.duplicate()
    plane.apply(plane.A.matMult(exact), x, check=True)
    gaps, sizes = (
        WORLD.allreduce((abs(v) ** 2).sum(axis=0)) for v in (x.getDenseArray() - values, values)
    )
    assert (np.sqrt(gaps / sizes) <= 1e-4).all()


@pytest.mark.parametrize("coupling", ["lsqr", "paper"])
def test_the_full_basis_is_exact(coupling):
    domain, arguments = uneven(6, ordinates=S2, sampler="full", coupling=coupling)
    plane = PlaneProblem(domain, patches=rms.create_patches(domain, (2, 2)), **arguments)
    assert relative_error(plane.solve(), plane.solve_fine()) <= 1e-8


@pytest.mark.mpi
def test_updates_files_and_apply(folder):
    domain, arguments = uneven(24, ordinates=S2, knudsen=2**-7)
    plane = PlaneProblem(domain, **arguments)
    assert plane.patches.num_patches > 4
    corner = (midpoints(domain)[:, :2] < 0.1).all(axis=1)
    arguments["scattering"].x.array[corner] *= 3
    plane.inflow = arguments["inflow"] = {TOP: 2.0, RIGHT: lambda x, omega: x[1]}
    uh, reference = plane.solve(), fine(domain, **arguments)[1]
    assert relative_error(uh, reference) <= 1e-4
    assert plane.report.num_resampled == 1

    b, x = plane.A.createVecs()
    plane.A.mult(reference.x.petsc_vec, b)
    plane.apply(b, x, check=True)
    assert (x - reference.x.petsc_vec).norm() <= 1e-4 * x.norm()

    plane.save(folder / "plane.h5")
    alone, others = uneven(24, comm=MPI.COMM_SELF, ordinates=S2, knudsen=2**-7)
    others["scattering"].x.array[(midpoints(alone)[:, :2] < 0.1).all(axis=1)] *= 3
    others.update(inflow=plane.inflow, basis=folder / "plane.h5")
    loaded, expected = by_position(PlaneProblem(alone, **others).solve()), by_position(reference)
    assert np.linalg.norm(loaded - expected) <= 1e-4 * np.linalg.norm(expected)
    with pytest.raises(ValueError, match="another coefficient"):
        PlaneProblem(alone, **{**others, "walls": {BOTTOM: mirror(0.5)}})


def test_a_curved_gmsh_mesh():
    """Half a disk, between a mirror and a glowing matt wall, is in equilibrium with both."""
    gmsh = import_gmsh()
    gmsh.initialize(interruptible=False)
    if WORLD.rank == 0:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.geo
        centre, *rim = (
            shapes.addPoint(x, y, 0, 0.3) for x, y in [(0, 0), (1, 1), (-1, 1), (-1, -1)]
        )
        arcs = [shapes.addCircleArc(a, centre, b) for a, b in itertools.pairwise(rim)]
        line = shapes.addLine(rim[-1], rim[0])
        surface = shapes.addPlaneSurface([shapes.addCurveLoop([*arcs, line])])
        shapes.synchronize()
        for dim, members, tag in ((2, [surface], 1), (1, arcs, 7), (1, [line], 8)):
            gmsh.model.addPhysicalGroup(dim, members, tag)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    links = [] if dolfinx.__version__.startswith(("0.9", "0.10")) else [2]
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, *links)
    reader = getattr(io, "gmsh", None) or io.gmshio
    domain, _, tags, *_ = reader.model_to_mesh(gmsh.model, WORLD, 0, 2, partitioner)
    gmsh.finalize()
    options = {"ordinates": S4, "absorption": 0.5, "source": 1.5, "facet_tags": tags}
    plane = PlaneProblem(
        domain,
        walls={7: lambertian(0.75), 8: mirror()},
        inflow={7: 0.75},
        patches=rms.create_patches(domain, 4),
        tol=1e-7,
        **options,
    )
    uh = plane.solve()
    np.testing.assert_allclose(uh.x.array, 3, rtol=1e-5)
    assert np.abs(nodal(plane.current(uh))[2]).max() < 1e-4
    assert plane.balance(uh).produced == pytest.approx(1.5 * 4 * np.pi * np.pi, rel=1e-4)
    with pytest.raises(ValueError, match=r"mirror 7, where its normal is .* not an ordinate"):
        PlaneProblem(domain, walls={7: mirror()}, **options)


@pytest.mark.mpi
def test_more_ranks_than_cells_and_a_figure():
    plane = PlaneProblem(box((2, 1))[0], ordinates=S2, inflow=2.0)
    uh = plane.solve()
    assert list(plane.balance(uh).leaked) == [None]
    assert np.abs(nodal(plane.current(uh))[2]).max() < 1e-9
    ax = plot.scalar_flux(plane, uh)
    np.testing.assert_allclose(ax.collections[0].get_array(), 8 * np.pi)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ordinates": transport.gauss_ordinates(4)}, TypeError, "level_symmetric_ordinates"),
        ({"kernel": transport.paper_kernel(0.5)}, TypeError, "In the plane a kernel must be"),
        ({"walls": {9: mirror()}}, ValueError, r"the boundary has the tags \[1, 2, 3, 4\]"),
        ({"walls": {1: mirror()}, "facet_tags": None}, ValueError, "pass facet_tags"),
        ({"walls": dict.fromkeys([1, 2, 3, 4], mirror())}, ValueError, "no one steady state"),
        ({"inflow": {"left": 1}}, ValueError, "inflow names the tag 'left'"),
        ({"inflow": lambda x, omega: omega}, ValueError, "one value for each"),
        (
            {"inflow": lambda x, omega: np.where(x[0] > 0.9, np.nan, 1)},
            ValueError,
            "inflow has NaN",
        ),
        ({"source": np.inf}, ValueError, "source has NaN"),
        ({"ordinates": product_ordinates(200, 1000)}, MemoryError, "all 200000 ordinates"),
    ],
)
def test_bad_arguments(options, error, message):
    domain, tags = box(4)
    with pytest.raises(error, match=message):
        PlaneProblem(domain, **{"ordinates": S2, "facet_tags": tags, **options})


@pytest.mark.mpi
def test_bad_meshes_tags_and_ordinates():
    domain = box(4)[0]
    inner = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    inner = mesh.meshtags(domain, 1, inner, np.ones_like(inner))
    flat = [[1, 0.6], [0, 0], [0, 0.8]]
    for make, message in [
        (lambda: PlaneProblem(mesh.create_unit_interval(WORLD, 4)), "triangles or quadrilaterals"),
        (lambda: PlaneProblem(domain, facet_tags=box(4)[1]), "another mesh"),
        (lambda: PlaneProblem(domain, facet_tags=cell_tags(domain, lambda x: x[0])), "dimension 1"),
        (lambda: PlaneProblem(domain, facet_tags=inner, walls={1: mirror()}), "inside the mesh"),
        (lambda: PlaneProblem(domain, absorption=cellwise(domain, -on_last_rank())), "negative"),
        (lambda: level_symmetric_ordinates(18), "product_ordinates"),
        (lambda: product_ordinates(2, 5), "must be even"),
        (lambda: transport.PlaneOrdinates(flat, [1, 1]), "sum to 4 pi"),
        (lambda: transport.PlaneOrdinates(flat, [2 * np.pi] * 2), "its opposite"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()

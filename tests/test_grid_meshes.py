"""Grids with inactive and uneven cells, on their meshes."""

from importlib.util import find_spec

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_array_equal

import cases
from cases import WORLD
from dolfinx_randms import media
from helpers import python_blocks, run

GRID = np.full((8, 9), np.nan)
GRID[2:7, 1:5] = 1 + np.arange(20).reshape(5, 4)


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)).real)


def midpoints(k):
    return k.function_space.tabulate_dof_coordinates().T


@pytest.mark.mpi
@pytest.mark.every_build
@pytest.mark.parametrize("falling", [False, True])
def test_each_active_cell_gets_its_own_value(falling):
    rng = np.random.default_rng(0)
    grid = np.where(rng.random((4, 5, 6)) < 0.3, np.nan, rng.random((4, 5, 6)))
    grid[0] = grid[:, :, -1] = np.nan
    depths = np.array([10, 11, 15, 15.5, 30])
    edges = [(100, 160), np.arange(6) ** 2, -depths if falling else depths]
    domain = media.create_mesh(WORLD, np.isfinite(grid), edges)
    for k in (media.from_array(domain, grid, edges), media.from_array(domain, grid)):
        x, y, z = midpoints(k)
        places = np.digitize(abs(z), depths) - 1, np.sqrt(y).astype(int), (x // 10 - 10).astype(int)
        assert_array_equal(k.x.array, grid[places])
    volumes = 10 * np.diff(depths)[:, None, None] * np.diff(edges[1])[:, None]
    assert integral(k * ufl.dx) == pytest.approx(np.nansum(grid * volumes))


def test_a_submesh_needs_edges():
    box = mesh.create_rectangle(WORLD, [[0, 0], [9, 8]], [9, 8], mesh.CellType.quadrilateral)
    cells = np.flatnonzero(media.from_array(box, np.isfinite(GRID)).x.array).astype(np.int32)
    rock = mesh.create_submesh(box, 2, cells)[0]
    with pytest.raises(ValueError, match=r"NaN.*edges="):
        media.from_array(rock, GRID)
    for grid in (GRID, np.ma.masked_less(np.nan_to_num(GRID).astype(int), 1)):
        k = media.from_array(rock, grid, edges=[(0, 9), (0, 8)])
        assert_array_equal(k.x.array, GRID[tuple(midpoints(k)[1::-1].astype(int))])


@pytest.mark.mpi
def test_cells_that_touch_at_a_corner_share_no_vertex():
    domain = media.create_mesh(WORLD, np.kron(np.eye(2), np.ones((3, 3))))
    assert domain.topology.index_map(0).size_global == 32
    assert integral(cases.constant(domain, 1)("+") * ufl.dS) == pytest.approx(24)


@pytest.mark.mpi
def test_bad_edges_and_masks():
    domain = media.create_mesh(WORLD, np.isfinite(GRID))
    for edges, message in [
        ([(0, 9)], "each of the grid's 2 axes"),
        ([np.arange(9), np.arange(10)], "10 edges of the grid's 9 cells along x"),
        ([(0, 9), (3, 3)], "for y must rise throughout"),
        ([(0, np.nan), (0, 8)], "for x has NaN"),
        ([(2, 9), (0, 8)], "a cell at x = 1.5"),
        ([(1, 10), (0, 8)], "where the array is nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            media.from_array(domain, GRID, edges)
    for active, message in [(GRID, "isfinite"), (GRID < 0, "false everywhere"), ([1, 1], "axes")]:
        with pytest.raises(ValueError, match=message):
            media.create_mesh(WORLD, active)


@pytest.mark.serial
@pytest.mark.skipif(not find_spec("opm"), reason="opm has no wheel for this platform")
def test_the_example_of_the_manual(tmp_path):
    rng = np.random.default_rng(0)
    values, active = rng.lognormal(4, 1, (3, 20, 30)), np.ones((3, 20, 30), int)
    active[:, :4] = active[:, 9:12, 5:9] = active[0, :, 25:] = 0
    deck = "RUNSPEC\nDIMENS\n30 20 3 /\nGRID\nACTNUM\n{} /\nPERMX\n{} /\nMULTIPLY\nPERMX 2 /\n/\n"
    lists = ("\n".join(map(str, array.flat)) for array in (active, values))
    (tmp_path / "MODEL.DATA").write_text(deck.format(*lists))
    example = python_blocks("docs/grids.md")[0]
    ending = "np.savez('found', k=k.x.array, at=k.function_space.tabulate_dof_coordinates(), "
    ending += "p=pressure.x.array, exact=problem.solve_fine().x.array)"
    (tmp_path / "example.py").write_text(example + ending)
    run("example.py", cwd=tmp_path)
    found = np.load(tmp_path / "found.npz")
    x, y, z = found["at"].T
    places = np.digitize(-z, [2000, 2002, 2010]) - 1, (y // 50).astype(int), (x // 50).astype(int)
    assert len(x) == active[places].sum() == active.sum()
    assert found["k"] == pytest.approx(2 * values[places], rel=1e-13)
    assert np.linalg.norm(found["p"] - found["exact"]) <= 1e-4 * np.linalg.norm(found["exact"])


def test_a_transposed_grid_is_refused():
    grid = np.arange(6.0).reshape(2, 3)
    with pytest.raises(ValueError, match=r"made from a grid of shape \(2, 3\)"):
        media.from_array(media.create_mesh(WORLD, grid >= 0), grid.T)

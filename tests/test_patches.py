from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import cases
import dolfinx_randms as rms
from cases import WORLD
from helpers import cell_tags, midpoints, punched_square, total


def sizes(patches, buffered=False):
    return [total(len(patches.cells(m, buffered))) for m in range(patches.num_patches)]


@pytest.mark.mpi
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_boxes_and_buffers_are_the_papers(ghosts):
    domain = cases.square(100, ghost_mode=ghosts)
    patches = rms.create_patches(domain, (5, 5))
    assert patches.buffer == 10
    assert sizes(patches) == [400] * 25
    sides = np.array([30, 40, 40, 40, 30])
    assert sizes(patches, True) == np.outer(sides, sides).ravel().tolist()
    x = midpoints(domain)[patches.cells(7), :2]
    assert np.all(np.abs(x - [0.5, 0.3]) < 0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_layer_is_the_cells_that_share_a_vertex(cell):
    make, n = (cases.square, 12) if cell == "triangle" else (cases.cube, 5)
    patches = rms.create_patches(make(n, cell=cell), 5, buffer=2)
    whole = rms.create_patches(make(n, MPI.COMM_SELF, cell), 5, buffer=0)
    corners = whole.mesh.topology.connectivity(whole.mesh.topology.dim, 0).array
    corners = corners.reshape(-1, whole.mesh.topology.dim + 1)
    for m, size in enumerate(sizes(patches, True)):
        cells = whole.cells(m)
        for _ in range(2):
            cells = np.isin(corners, corners[cells]).any(axis=1)
        assert size == cells.sum()


@pytest.mark.parametrize(
    "count",
    [1, pytest.param(2, marks=pytest.mark.mpi), 7, pytest.param(16, marks=pytest.mark.mpi), 23],
)
def test_a_count_gives_balanced_patches(count):
    domain = cases.square(48, cell="triangle")
    domain.geometry.x[:, 0] **= 3
    found = sizes(rms.create_patches(domain, count))
    assert len(found) == count
    assert max(found) < 1.25 * min(found)


@pytest.mark.mpi
def test_tags_are_numbered_in_order():
    domain = cases.square(8)
    patches = rms.create_patches(domain, cell_tags(domain, lambda x: np.where(x[0] < 0.25, 40, -3)))
    assert sizes(patches) == [48, 16]


@pytest.mark.mpi
def test_boxes_in_a_hole_are_dropped():
    domain = punched_square(9, lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) > 0.17)
    assert sizes(rms.create_patches(domain, (3, 3))) == [18] * 8


@pytest.mark.parametrize(
    ("layout", "buffer", "message"),
    [
        ((2, 2), -1, "buffer must be at least 0, not -1"),
        ((2, 2), 1.5, "buffer must be an integer"),
        ((2, 0), 1, "boxes must be at least 1"),
        ((2, 2, 2), 1, "2 axes"),
        (0, 1, "patches must be at least 1"),
        ("many", 1, "must be an integer"),
    ],
)
def test_bad_arguments(layout, buffer, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rms.create_patches(cases.square(4), layout, buffer)


@pytest.mark.mpi
def test_bad_tags():
    domain = cases.square(6)
    tags = cell_tags(domain, lambda x: x[0] > 0.5)
    skip = 2 * (WORLD.rank == 0)
    with pytest.raises(ValueError, match="leave 2 cells out"):
        rms.create_patches(
            domain, mesh.meshtags(domain, 2, tags.indices[skip:], tags.values[skip:])
        )
    with pytest.raises(ValueError, match="another mesh"):
        rms.create_patches(cases.square(6), tags)
    with pytest.raises(ValueError, match="cell tags"):
        rms.create_patches(domain, mesh.meshtags(domain, 1, cases.facets(domain), 1))

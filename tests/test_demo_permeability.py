"""The permeability demo. It runs in this process unless a test needs several ranks."""

import os
import re
import runpy
import sys
from pathlib import Path

from petsc4py import PETSc

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cases
from dolfinx_randms import media
from helpers import ROOT, needs_spe10, run

pytestmark = pytest.mark.serial
DEMO = ROOT / "demos/demo_permeability.py"
GRIDS = Path(os.environ.get("GRIDS_DIR", ROOT.parent / "shared/data/grids"))
needs_grids = pytest.mark.skipif(
    not GRIDS.is_dir(), reason="no public grids: set GRIDS_DIR to their folder"
)


@pytest.fixture
def demo(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(DEMO.parent)

    def demo(grid, options="", ranks=1, status=0):
        if not isinstance(grid, Path):
            np.save(tmp_path / "grid.npy", grid)
            grid = tmp_path / "grid.npy"
        arguments = [str(DEMO), str(grid), "--output", str(tmp_path), *options.split()]
        if ranks > 1:
            return run(*arguments, ranks=ranks, status=status)
        monkeypatch.setattr(sys, "argv", arguments)
        runpy.run_path(str(DEMO))
        plt.close("all")
        return capsys.readouterr().out

    return demo


def number(label, output):
    return float(re.search(rf"{label} +(\d[-+.\de]*)", output)[1])


def bounds(output):
    return number("lower bound", output), number("upper bound", output)


@pytest.mark.parametrize(
    ("direction", "expected"), [("x", np.mean([1, 10, 1000])), ("y", 3 / 1.101)]
)
def test_layers(direction, expected, demo, tmp_path):
    text = "Layers\r\n" + "".join(
        ";".join([str(k)] * 8) + "\r\n" for k in (1, 1, 10, 10, 1000, 1000)
    )
    (tmp_path / "grid.csv").write_bytes(text.encode("utf-16"))
    output = demo(tmp_path / "grid.csv", f"--direction {direction} --cell-size 2 5")
    for solver in ("multiscale", "fine solve"):
        assert number(solver, output) == pytest.approx(expected, rel=1e-5)
    assert bounds(output) == (float(f"{expected:.5g}"),) * 2
    assert number("flux error", output) <= 1e-4
    assert (tmp_path / "permeability.png").read_bytes().startswith(b"\x89PNG")


def test_the_bounds_enclose_a_checkerboards_geometric_mean(demo):
    lower, upper = bounds(demo([[1, 9], [9, 1]], "--refine 16"))
    assert 2.7 < lower < 3 < upper < 3.3
    assert lower * upper == pytest.approx(9, rel=1e-4)  # Keller's duality holds on the mesh too


def test_the_bounds_enclose_the_value_for_square_holes(demo):
    grid = np.ones((4, 4))
    grid[1:3, 1:3] = np.nan
    lower, upper = bounds(demo(grid, "--refine 8"))
    assert 0.99 * upper < lower < 3**-0.5 < upper  # Obnosov's formula, for a quarter of the area


def test_islands_and_corners_carry_no_flow(demo):
    # A straight channel, an island, and two dead ends that meet at a corner.
    grid = [
        [2, 2, 2, 2, 2],
        [0, 0, 0, 0, 0],
        [0, 0, 7, 0, 0],
        [0, 0, 0, 0, 0],
        [5, 5, 0, 0, 0],
        [0, 0, 5, 5, 5],
    ]
    output = demo(grid, "--direction x", ranks=3)
    assert "19 inactive cells, and 1 in islands" in output
    assert bounds(output) == (0.33333, 0.33333)


def test_labels_and_crops_in_3d(demo, tmp_path):
    labels = np.full((5, 4, 6), 170)
    labels[:2, :, :3], labels[2:4, :, :3], labels[4] = 0, 85, 255
    np.savetxt(tmp_path / "list", labels.reshape(-1, 6), "%d")
    options = "--shape 5 4 6 --values 0=1 85=3 170=0 --cell-size 1 2 3 --direction z --crop 0:4"
    output = demo(tmp_path / "list", f"{options} : :")
    assert number("upper bound", output) == 0.75  # half of the harmonic mean
    assert "lower bound" not in output
    assert bounds(demo(tmp_path / "list", f"{options} 1:2 0:4")) == (1.125, 1.125)


@pytest.mark.parametrize(("direction", "expected"), [("x", 2), ("y", 20), ("z", 150)])
def test_three_permeabilities_in_one_list(direction, expected, demo, tmp_path):
    layers = np.array([[1, 3], [10, 30], [100, 300]]).repeat(3, axis=1)
    np.savetxt(tmp_path / "list", layers.repeat(4 * 5).reshape(-1, 6))
    output = demo(tmp_path / "list", f"--shape 6 4 5 --direction {direction}")
    assert number("multiscale", output) == pytest.approx(expected, rel=1e-5)
    assert ("hypre" in output) == PETSc.Sys.hasExternalPackage("hypre")
    assert number("flux error", output) <= 1e-4


@pytest.mark.parametrize(("direction", "expected"), [("x", 2), ("y", 15)])
def test_a_permeability_for_each_axis_by_name(direction, expected, demo, tmp_path):
    (tmp_path / "deck").write_text("PERMX\n3*1 3*3 /\nPERMY\n3*10 3*30 /\n")
    options = f"--shape 2 3 --name PERMX --name PERMY --direction {direction}"
    assert bounds(demo(tmp_path / "deck", options)) == (expected, expected)


def test_the_paths_follow_the_flow(monkeypatch):
    monkeypatch.syspath_prepend(DEMO.parent)
    from permeability import sample, volume

    box = sample.Sample(np.ones((3, 6, 20, 40)), np.array([8.0, 2, 1]), "xyz", 1)
    positions, speeds = volume.paths(box, box.tensor * np.reshape([0.3, 0.4, 0], (3, 1, 1, 1)))
    moves = (positions[-1] - positions[0])[positions[0, :, 0] < 6]
    assert np.allclose(moves / moves[:, [1]], [0.75, 1, 0], atol=0.02)  # the last step is cut
    assert np.allclose(positions[-1, :, 1], 2)
    assert np.allclose(speeds, 0.5)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ([[1, 0], [0, 1]], "", "no path of active cells connects"),
        ([[0, 0], [1, 1], [1, 1]], "", "--crop 1:3 0:2"),
        ([[0, np.nan], [0, 0]], "", "every cell is inactive"),
        ([[1, 2, 3], [3, 4, -4]], "--crop : 1:", "row 2, column 3 is -4"),
        ([[1, 2], [3, 4]], "--values 1=1 2=1", "none for the label 3"),
        ([[1, 2], [3, 4]], "--crop 0:3 :", "within 0:2"),
        ([[1, 2], [3, 4]], "--crop :", "a range for each axis"),
        ([[1, 2], [3, 4]], "--direction z", "must be x or y"),
        ([[1, 2], [3, 4]], "--cell-size 1 2 3", "needs 2 numbers"),
        ([[1, 2], [3, 4]], "--name k", "Leave out --name"),
        ([1, 2, 3, 4], "", "give --shape"),
        (np.ones((60, 60, 60), bool), "--refine 3", "5,832,000 elements.*--crop"),
        ([1, 1, 1, 1, 1, 1, 0, 1], "--shape 2 2", "along some axes only"),
    ],
)
def test_clear_errors(grid, options, message, demo):
    with pytest.raises(SystemExit, match=message):
        demo(grid, options)


def test_errors_end_every_rank(demo, tmp_path):
    for options, message in (
        ("", "row 2, column 2 is -4"),
        (f"--output {tmp_path}/grid.npy/results", "cannot write to the output folder"),
    ):
        output = demo([[1, 2], [3, -4]], options, ranks=3, status=1)
        assert output.count(message) == 1
        assert "Traceback" not in output


@needs_spe10
def test_spe10_model_2(demo):
    output = demo(cases.SPE10 / "kx_layer85.txt", "--refine 1")
    assert number("multiscale", output) == pytest.approx(number("fine solve", output), rel=1e-4)
    assert 0 < number("relative error", output) <= 1e-5
    assert 0 < number("flux error", output) <= 1e-4


@needs_spe10
def test_a_corner_of_the_whole_model_2(demo):
    output = demo(cases.SPE10 / "spe_perm.dat.gz", "--crop 30:40 0:30 0:20")
    assert "taken as SPE10's model 2" in output
    assert 0 < number("relative error", output) <= 1e-5
    assert 0 < number("flux error", output) <= 1e-4


@needs_grids
def test_spe10_model_1(demo):
    options = "--name PERMX --shape 20 100 --cell-size 25 2.5 --direction x --top-first"
    assert bounds(demo(GRIDS / "PERM_SPE10MODEL1.INC", options)) == (127.94, 130.38)


@needs_grids
def test_public_rasters_and_images():
    missing = np.isnan(media.read_grid(GRIDS / "k11.asc")).sum(axis=1)
    assert (missing.sum(), missing[0], missing[-1]) == (223, 17, 0)
    assert np.isnan(media.read_grid(GRIDS / "fine_topo.asc")).sum() == 5470
    assert media.read_grid(GRIDS / "HK1.DAT").shape == (130, 275)
    electrode = media.read_grid(GRIDS / "electrode.tiff")
    assert electrode.shape == (256, 256, 256)
    assert set(electrode[0].flat) == {0, 85, 170}

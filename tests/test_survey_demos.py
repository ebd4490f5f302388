"""The demos of surveys, run as a user runs them."""

import numpy as np
import pytest
from test_demos import demo, numbers

from helpers import COMPLEX, needs_complex

pytestmark = pytest.mark.serial


def test_wenner_arrays_over_two_layers_and_a_line_out_to_separation_20(tmp_path):
    output = demo("resistivity", tmp_path, "--electrodes", 23)
    published = [73.3904, 33.8673, 11.2548, 138.0335, 225.2950, 432.7517]
    assert numbers("series", output) == pytest.approx(published, abs=0.006)
    assert numbers("computed", output) == pytest.approx(published, rel=0.02)
    assert "210 readings over rough ground, out to separation 20" in output
    assert numbers("largest over smallest reading", output)[0] > 1000
    assert 0 < numbers("worst relative difference from MUMPS", output)[0] <= 1e-4
    assert 0 < numbers("worst estimated error", output)[0] <= 1e-4
    assert (tmp_path / "resistivity.png").exists()


def test_the_inversion_reaches_the_noise_and_finds_both_bodies(tmp_path):
    output = demo("inversion", tmp_path, "--cells", 20, "--steps", 30, ranks=2)
    misfits = numbers("misfit over the noise", output)
    assert misfits[-1] <= 1 < misfits[0] / 5
    assert len(misfits) <= 11
    assert len(contrasts := numbers("contrast", output)) == 2
    assert min(contrasts) > 2
    assert max(numbers("off its place", output)) < 0.5  # half a body's radius
    assert (tmp_path / "inversion.png").exists()


@needs_complex
@pytest.mark.every_build
def test_seismic_shots_in_a_grid_from_a_file(tmp_path):
    np.savetxt(
        path := tmp_path / "speeds.txt", np.repeat([[1500], [2000], [3000]], 60, 1).repeat(12, 0)
    )
    output = demo("seismic", tmp_path, path, "--flip", "--frequency", 15, "--shots", 20, ranks=2)
    field, record = numbers("relative error", output)
    assert 0 < field <= 1e-4
    assert 0 < record <= 1e-4 * np.sqrt(20)
    assert (tmp_path / "seismic.png").exists()
    np.savetxt(path, np.zeros((4, 4)))
    assert "positive velocities" in demo("seismic", tmp_path, path, status=1, ranks=2)


@pytest.mark.skipif(COMPLEX, reason="needs a real PETSc")
def test_the_seismic_demo_asks_for_a_complex_build(tmp_path):
    assert "SCALARS=complex" in demo("seismic", tmp_path, status=1)

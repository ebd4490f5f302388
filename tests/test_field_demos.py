"""The demos of several fields and of periodic cells, run as a user runs them."""

import re

import numpy as np
import pytest
from test_demos import demo, numbers, run_page

pytestmark = pytest.mark.serial


def test_consolidation_agrees_with_terzaghi_and_with_a_direct_solver(tmp_path):
    np.savetxt(path := tmp_path / "layer.txt", np.random.default_rng(0).lognormal(3, 2, (44, 12)))
    output = demo("consolidation", tmp_path, path, "--steps", 6, ranks=2)
    assert 0 < numbers("largest difference from Terzaghi", output)[0] <= 1e-3
    assert len(errors := numbers("relative error of the", output)) == 2
    assert max(errors) <= 1e-4
    assert numbers("drawdown at the well in MPa", output)[0] > 0
    assert (tmp_path / "consolidation.png").exists()


def test_a_laminate_has_its_closed_forms_between_the_bounds(tmp_path):
    pytest.importorskip("dolfinx_mpc", reason="needs dolfinx_mpc from conda-forge")
    np.savetxt(path := tmp_path / "layers.txt", np.repeat([[0], [9], [0], [0]], 24, 1).repeat(8, 0))
    output = demo("homogenisation", tmp_path, path, "--contrast", 5, ranks=2)
    found = {
        name: np.array(values.split(), float)
        for name, values in re.findall(r"(\w+ \w+), diagonal: (.*)", output)
    }
    along, across = 2, 1.25  # the arithmetic mean and the harmonic one
    stiff_along = along * (3.5 - 1.5**2 / 3.5) + across * 1.5**2 / 3.5
    assert found["periodic conductivity"] == pytest.approx([along, across], rel=1e-3)
    assert found["periodic stiffness"] == pytest.approx(
        [stiff_along, 3.5 * across, 2 * across], 1e-3
    )
    for name in ("conductivity", "stiffness"):
        assert found[f"Neumann {name}"][0] < 0.99 * found[f"periodic {name}"][0]
        assert found[f"Dirichlet {name}"][1] > 1.01 * found[f"periodic {name}"][1]
    assert max(numbers("relative error of a periodic solve", output)) <= 1e-4
    assert (tmp_path / "homogenisation.png").exists()


def test_the_page_on_several_fields(tmp_path):
    pytest.importorskip("dolfinx_mpc", reason="needs dolfinx_mpc from conda-forge")
    output = run_page("docs/fields.md", tmp_path)
    assert max(numbers("estimated error", output)) <= 1e-4
    assert max(numbers("true error", output)) <= 1e-8  # of the field split

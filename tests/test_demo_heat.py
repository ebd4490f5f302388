"""The heat demo, run as a user runs it."""

import pytest
from test_demos import demo, numbers

pytestmark = pytest.mark.serial


def test_heat(tmp_path):
    output = demo("heat", tmp_path, "--cells", 64, "--steps", 8)
    assert 0 < numbers("relative error", output)[0] <= 1e-4
    assert (tmp_path / "heat.png").read_bytes().startswith(b"\x89PNG")

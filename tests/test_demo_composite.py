"""The composite demo, run as a user runs it."""

import numpy as np
import pytest
from test_demos import demo, numbers

pytestmark = pytest.mark.serial


def test_composite(tmp_path):
    output = demo("composite", tmp_path, "--fibres", 20, "--cells", 8)
    rows = np.array(
        [line.split() for line in output.splitlines() if line[:7].strip().isdigit()], float
    )
    assert 0 < numbers("relative error", output)[0] <= 1e-4
    # The lattice is the same along x and y, and each missing fibre makes it softer.
    assert rows[0, 2] == pytest.approx(rows[0, 3], rel=1e-4)
    assert (np.diff(rows[:, 1:4], axis=0) < 0).all()
    assert rows[0, 4] == 9 < rows[1, 4]
    assert (tmp_path / "composite.png").read_bytes().startswith(b"\x89PNG")

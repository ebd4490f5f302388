"""The plane's demo, run as a user runs it."""

import numpy as np
import pytest
from test_demos import demo, numbers

pytestmark = pytest.mark.serial


def test_lattice(tmp_path):
    output = demo("transport_2d", tmp_path, "--cells", 22, "--order", 2, ranks=2)
    assert numbers("relative error", output)[0] <= 1e-4
    absorbed, leaked = (np.array(numbers(name, output)) for name in ("absorbed", "leaked"))
    np.testing.assert_allclose(absorbed + leaked, [1, 1, 1], atol=1e-4)
    # The mirror keeps in the light of the lamp beside it.
    assert absorbed[0] > absorbed[2] > 0.01
    assert (tmp_path / "transport_2d.png").read_bytes().startswith(b"\x89PNG")

"""A masked weight counts as zero, and any other masked entry is refused."""

import numpy as np
import pytest

import cases
import dolfinx_randms as rms
from dolfinx_randms import transport
from helpers import small

POINTS = np.array([[0.2, 0.3], [0.5, 0.6], [0.8, 0.4]])


def hide_first(values):
    values = np.ma.array(values, dtype=float)
    values[(0,) * values.ndim] = np.ma.masked
    return values


@pytest.mark.parametrize("hidden", [7.0, np.nan])
def test_masked_weights_count_as_zero(hidden):
    case, plain = small(), 1 - np.eye(3)
    masked = np.ma.array(np.where(plain, plain, hidden), mask=plain == 0)
    problem, loads = case.build(sampler="full"), rms.point_loads(case.V, POINTS)
    expected = problem.transfer_gradient(loads, loads, plain, case.medium).x.array
    for weights in (masked, list(masked)):
        found = problem.transfer_gradient(loads, loads, weights, case.medium).x.array
        assert np.allclose(found, expected, rtol=1e-9, atol=0)
        assert rms.point_loads(case.V, POINTS, weights).equal(
            rms.point_loads(case.V, POINTS, plain)
        )


def test_other_masked_entries_are_refused():
    V, slab = small().V, cases.slab(cells=8)
    for call in [
        lambda: rms.point_loads(V, hide_first(POINTS)),
        lambda: rms.media.from_array(V.mesh, hide_first(np.ones((2, 2)))),
        lambda: transport.legendre_kernel(hide_first([1, 0.5])),
        lambda: transport.Ordinates(hide_first([-0.5, 0.5]), np.ones(2)),
        lambda: slab.build(inflow=lambda x, v: np.ma.masked_all(v.shape)),
        lambda: slab.build(kernel=lambda v, w: hide_first(0.5 + 0 * v * w)),
    ]:
        with pytest.raises(ValueError, match="masked entries"):
            call()
    assert rms.point_loads(V, np.ma.array(POINTS, mask=False)).equal(rms.point_loads(V, POINTS))

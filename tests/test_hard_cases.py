"""Problems that hide their errors. Each answer must be right, or come with a warning."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
from helpers import within


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_rubber_on_small_patches(coupling, seed):
    """The bases come close to spanning each patch, so new directions are mostly rounding."""
    domain = cases.square(36, cell="triangle")
    medium = rms.media.from_array(domain, np.random.default_rng(seed).lognormal(0, 2, (12, 12)))
    case = cases.elastic(medium, lambda x: 0 * x[:2], [lambda x: x[1] < 1e-9])
    case.lame, v = cases.constant(domain, 1e4), case.a.arguments()[0]
    case.a = ufl.inner(case.flux(case.a.arguments()[1]), ufl.grad(v)) * ufl.dx
    case.L = ufl.inner(cases.constant(domain, [1, 1]), v) * ufl.dx
    problem = case.build(patches=rms.create_patches(domain, (6, 6), 2), coupling=coupling)
    reference, other = case.reference(), fem.Function(case.V)
    assert within(case.errors(problem.solve(), reference))
    problem.solver.solve(problem.b, other.x.petsc_vec)
    assert cases.relative_error(other, reference) <= 1e-4

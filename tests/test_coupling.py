"""The sparse products of the coupling, and the coarse matrices that grow with the bases."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import ufl

import cases
from dolfinx_randms._backend.products import Sparse, TripleProduct
from dolfinx_randms._method.coupling.couplings import Couplings
from dolfinx_randms._method.offline.solutions import Solutions
from helpers import COMPLEX


def check_sparse_products():
    rng, wanted = np.random.default_rng(0), np.arange(3, 300, 2)
    for unit in (1, 1j):

        def draw(*shape, unit=unit):
            return rng.standard_normal(shape) + unit * rng.standard_normal(shape)

        L, R = draw(2, 90, 300) * (rng.random((2, 90, 300)) < 0.03)
        left, right = (Sparse(sp.csc_matrix(each), R.dtype) for each in (L, R))
        sandwich = TripleProduct(left, right)
        for count in (0, 1, 2, 3, 16, 63, 70):
            x, y = draw(count, 300), draw(count, 90)
            x[:, 64:200], x[1:, :64] = 0, 0
            np.testing.assert_allclose(right(x, sign=-1), -x @ R.T, atol=1e-12)
            np.testing.assert_allclose(right.transposed(y, sign=-1), -y @ R, atol=1e-12)
            expected = x[:, 190:] @ R[:, 190:].T @ L[:, wanted]
            np.testing.assert_allclose(sandwich(x[:, 190:], 190, wanted), expected, atol=1e-12)


@pytest.mark.serial
def test_sparse_products_against_dense_ones():
    check_sparse_products()


def with_functions(bases, choose):
    """The bases with some of their functions, which ``choose`` picks from their numbers."""
    changed = []
    for space, *_ in bases.families:
        old = space.basis.functions
        chosen = choose(np.arange(len(old)))
        changed.append(replace(space.basis, functions=Solutions(*(a[chosen] for a in old.arrays))))
    return bases.with_bases(changed)


@pytest.mark.every_build
@pytest.mark.parametrize("coupling", [pytest.param("lsqr", marks=pytest.mark.mpi), "galerkin"])
@pytest.mark.parametrize("medium", ["convection", "fibres"])
def test_extended_coarse_matrices_equal_new_ones(medium, coupling):
    """The bases grow, shrink, and come back to an earlier size with other functions."""
    if medium == "fibres":
        case = cases.diffusion(cases.fibres(cases.square(48), 6, defects=0), (6, 6), 2)
    else:
        case = cases.convection()
        if COMPLEX:  # neither symmetric nor Hermitian
            v, u = case.a.arguments()
            case.a += 300j * ufl.inner(u, v) * ufl.dx
    cycle = case.build(samples=12, coupling=coupling)._state.model.cycle
    steps = [lambda i: i[:3], lambda i: i[:7], lambda i: i[:5], lambda i: i[:1:-1], lambda i: i]
    defects = np.random.default_rng(0).standard_normal((2, cycle.links.shape[0]))
    defects = defects.astype(cycle.window.dtype)
    couplings = cycle.couplings
    for choose in steps:
        bases = with_functions(cycle.bases, choose)
        couplings = couplings.with_bases(bases)
        found = couplings.chosen.solve(defects)
        expected = Couplings(bases, cycle.interface, cycle.settings).chosen.solve(defects)
        gap, size = (
            cases.WORLD.allreduce(np.vdot(x, x).real) for x in (found - expected, expected)
        )
        assert gap <= 1e-12 * size

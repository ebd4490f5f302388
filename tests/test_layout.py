"""The order of a patch's dofs, and the random data that the rounds draw."""

import numpy as np
import pytest
from dolfinx import fem

import cases
from dolfinx_randms._method.offline.data import RandomData
from dolfinx_randms._problem.inspection import model_of
from helpers import total


def window_and_load(case):
    problem = case.build(samples=4)
    return model_of(problem).window, problem._assemble_vector()[None], problem


@pytest.mark.parametrize("domain", [cases.square, cases.cube])
def test_dofs_are_ordered_by_position_and_then_by_component(domain):
    window = window_and_load(cases.elastic(cases.rough(domain(6))))[0]
    rng = np.random.default_rng(0)
    # Many positions tie, or differ by less than a step of the grid that hides rounding.
    window.points = rng.integers(3, size=window.points.shape) / 3
    window.points += 1e-12 * rng.integers(2, size=window.points.shape)
    dofs = rng.permutation(window.size)
    points = window.points[:, dofs]
    expected = np.lexsort((window.components(dofs), *points[::-1], *points[::-1].round(6)))
    np.testing.assert_array_equal(window.canonical_order(dofs), expected)


def test_boundary_values_that_cancel_in_a_row_are_no_source():
    for cells in (32, 64, 128):
        window, b, _ = window_and_load(cases.diffusion(cases.fibres(cases.square(cells), 4)))
        assert not RandomData(window, b, 0).has_source


@pytest.mark.every_build
@pytest.mark.parametrize(
    "equation", [cases.diffusion, pytest.param(cases.elastic, marks=pytest.mark.mpi)]
)
def test_random_boundary_values_are_lifted_as_in_assembly(equation):
    case = equation(cases.rough(cases.square(12)))
    window, b, problem = window_and_load(case)
    drawn = RandomData(window, b, 0).draw(np.zeros((4, b.size), window.dtype), with_source=False)
    fixed, values = window.system.fixed, fem.Function(case.V)
    dofs = np.concatenate([bc._cpp_object.dof_indices()[0] for bc in case.bcs])
    problem.bcs[:] = [fem.dirichletbc(values, np.unique(dofs // case.V.dofmap.bs))]
    assert not problem._constraints_changed()
    unloaded = problem._assemble_vector()
    for vector in drawn[1:]:
        assert total(np.count_nonzero(vector[fixed])) == total(fixed.sum())
        values.x.array[: b.size] = vector * fixed
        values.x.scatter_forward()
        np.testing.assert_allclose(vector, problem._assemble_vector() - unloaded, atol=1e-10)

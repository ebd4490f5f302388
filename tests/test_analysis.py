"""The paper's studies at small size, and the figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from dolfinx import fem, mesh

import cases
import dolfinx_randms as rms
from dolfinx_randms import analysis, baselines, plot
from helpers import by_position, small

PATCH = 6  # the paper's (2, 2)


@pytest.fixture(scope="module")
def elliptic():
    problem = cases.paper().build(samples=1)
    return problem, analysis.greens_matrix(problem, PATCH)


@pytest.fixture(scope="module")
def slab():
    return cases.slab().build(samples=1, ordinates=rms.transport.midpoint_ordinates(40))


@pytest.mark.mpi
def test_greens_matrix_holds_the_fine_solution(elliptic):
    problem, green = elliptic
    assert green.matrix.shape == (441, 160)
    np.testing.assert_allclose(
        [green.points.min(axis=0), green.points.max(axis=0)], [[0.2] * 2, [0.4] * 2]
    )
    np.testing.assert_allclose(green.matrix.sum(axis=1), 1)
    on_patch = by_position(problem.solve_fine()).reshape(101, 101)[20:41, 20:41].T.ravel()
    assert analysis.projection_error(on_patch, green.matrix) < 1e-10


def test_the_buffer_makes_the_rank_low(elliptic, slab):
    for problem, patch, full, low in ((elliptic[0], PATCH, 80, 20), (slab, 1, 40, 30)):
        assert analysis.greens_matrix(problem, patch, buffered=False).numerical_rank(1e-3) == full
        assert analysis.greens_matrix(problem, patch).numerical_rank(1e-3) <= low


def test_rank_and_width_agree(elliptic):
    green = elliptic[1]
    rank = green.numerical_rank(1e-4, relative=False)
    assert green.kolmogorov_width(rank) <= 1e-4 < green.kolmogorov_width(rank - 1)
    best = analysis.projection_error(green, green.modes[:, :rank])
    assert best == pytest.approx(green.kolmogorov_width(rank) / np.linalg.norm(green.matrix, 2))
    assert green.kolmogorov_width(1000) == 0


@pytest.mark.serial
@pytest.mark.parametrize("k", [5, 10, 20])
def test_expected_error_of_the_range_finder(elliptic, k):
    """Theorem 10.6 of Halko, Martinsson and Tropp, with oversampling p."""
    (problem, green), p = elliptic, 5
    sigma = green.singular_values / green.singular_values[0]
    bound = (1 + np.sqrt(k / (p - 1))) * sigma[k] + np.e * np.sqrt(k + p) / p * np.linalg.norm(
        sigma[k:]
    )
    bases = [analysis.sampled_basis(problem, PATCH, k + p, "white", seed) for seed in range(20)]
    errors = [analysis.projection_error(green, basis) for basis in bases]
    assert sigma[k + p] <= min(errors)
    assert np.mean(errors) <= bound


@pytest.mark.serial
def test_rank_stays_bounded_as_eps_falls(slab):
    ranks = []
    for n, eps in ((40, 2**-3), (80, 2**-4), (160, 2**-5)):
        problem = cases.diffusion(rms.media.oscillatory(cases.square(n), eps), (5, 5)).build(
            samples=1
        )
        ranks.append(analysis.greens_matrix(problem, PATCH).numerical_rank(1e-3))
    assert max(ranks) - min(ranks) <= 3
    slabs = (
        cases.slab(2.0**-power).build(samples=1, ordinates=slab.ordinates) for power in (2, 6, 10)
    )
    ranks = [analysis.greens_matrix(problem, 1).numerical_rank(1e-3) for problem in slabs]
    assert ranks[0] > ranks[1] > ranks[2] == 2


def test_baselines_against_the_papers_table():
    case = cases.channels(1e3)
    problem = case.build(samples=1)
    modes = analysis.greens_matrix(problem, PATCH).modes[:, :3]
    msfem = baselines.msfem_basis(problem, PATCH)
    np.testing.assert_allclose(msfem.sum(axis=1), 1)
    errors = [analysis.projection_error(target, msfem) for target in (*modes.T, modes)]
    assert errors == pytest.approx([0.2043, 0.5930, 0.7581, 0.8206], abs=0.1)
    assert (
        analysis.projection_error(modes, baselines.gmsfem_basis(problem, PATCH, case.medium, 6))
        < errors[-1]
    )


def test_baselines_in_a_uniform_medium():
    case = cases.diffusion(cases.rough(cases.square(30), contrast=1), (3, 3))
    problem, timings = case.build(samples=1), {}
    x, y = analysis.greens_matrix(problem, 4).points.T - 0.5
    assert (
        analysis.projection_error(
            np.column_stack([x**0, x, y, x * y]), baselines.msfem_basis(problem, 4)
        )
        < 1e-10
    )
    gmsfem = baselines.gmsfem_basis(problem, 4, case.medium, 3, buffered=False, timings=timings)
    assert np.ptp(gmsfem[:, 0]) < 1e-9 * np.abs(gmsfem[:, 0]).max()
    assert analysis.projection_error(np.column_stack([x, y]), gmsfem) < 0.1
    assert set(timings) == {"snapshots", "ensemble", "spectral"}


def test_the_papers_formulation_relaxes_the_boundary_condition():
    case = small()
    dofs = case.bcs[0].dof_indices()[0]
    for coupling, exact in (("lsqr", True), ("paper", False)):
        gap = np.abs(
            case.build(samples=10, coupling=coupling).solve().x.array - case.boundary.x.array
        )[dofs]
        assert (max(cases.WORLD.allgather(gap.max(initial=0))) < 1e-14) == exact


def test_bad_input(elliptic, slab):
    with pytest.raises(ValueError, match="no patch 25"):
        analysis.greens_matrix(elliptic[0], 25)
    with pytest.raises(ValueError, match="441 rows"):
        analysis.projection_error(elliptic[1], np.ones((3, 441)))
    with pytest.raises(NotImplementedError, match="elliptic"):
        baselines.msfem_basis(slab, 1)


@pytest.mark.mpi
def test_figures(elliptic, slab):
    (problem, green), case = elliptic, small()
    line = fem.Function(
        fem.functionspace(mesh.create_unit_interval(cases.WORLD, 9), ("Lagrange", 1))
    )
    line.interpolate(lambda x: 1 + x[0])
    transport = analysis.greens_matrix(slab, 1)
    drawings = [
        lambda ax: plot.medium(case.medium, ax),
        lambda ax: plot.medium(line, ax),
        lambda ax: plot.patches(case.patches, ax, highlight=4),
        lambda ax: plot.patches(slab.patches, ax, highlight=1),
        lambda ax: plot.solution(problem.solve(), ax),
        lambda ax: plot.intensity(slab.solve(), slab.ordinates, ax),
        lambda ax: plot.mode(green, green.modes[:, 1], ax),
        lambda ax: plot.mode(transport, transport.modes[:, 1], ax, slab.ordinates),
        lambda ax: plot.singular_values({"buffered": green}, ax),
        lambda ax: plot.error_curves([1, 2], {"white": [[1, 0.1], [2, 0.2]]}, ax),
    ]
    for draw in drawings:
        figure, ax = plt.subplots()
        assert draw(ax) is ax
        assert ax.get_xlabel() and ax.get_ylabel() and ax.has_data()
        figure.canvas.draw()
        plt.close(figure)
    x, y = plot.solution(line).lines[0].get_data()
    np.testing.assert_allclose([len(x), *y], [18, *(1 + np.sort(x))])
    assert len(plot.patches(case.patches).collections[0].get_segments()) == 9 * 32
    plt.close("all")

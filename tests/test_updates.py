"""solve() answers the problem as it stands."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
from cases import CASES, relative_error
from dolfinx_randms._elliptic import assembly, lifting
from dolfinx_randms._layout.local import LocalProblem
from dolfinx_randms._problem.tracking import Tracker
from helpers import lifted_vector, midpoints, small


def scale_near(medium, centre, radius, factor):
    x = midpoints(medium.function_space.mesh)[:, : len(centre)]
    medium.x.array[np.linalg.norm(x - centre, axis=1) < radius] *= factor


@pytest.mark.mpi
def test_only_touched_patches_are_sampled_and_the_result_is_a_fresh_builds():
    case = cases.diffusion(cases.rough(cases.square(60)), (5, 5), 3)
    problem = case.build(samples=20)
    for centre, touched in (([0.5, 0.5], 1), ([0.2, 0.4], 4), ([0.1, 0.01], 1)):
        scale_near(case.medium, centre, 0.02, 1e3)
        assert relative_error(problem.solve(), case.build(samples=20).solve()) <= 1e-8
        assert problem.report.num_resampled == touched


@pytest.mark.parametrize(
    "name",
    [
        "tags-robin",
        pytest.param("interior-penalty", marks=pytest.mark.mpi),
        "elasticity-2d",
        "degree-3",
    ],
)
def test_partial_assembly_equals_full_assembly(name):
    case = CASES[name]()
    problem = case.build(samples=10)
    scale_near(case.medium, [0.9, 0.5], 0.15, 1e-9)
    scale_near(case.medium, [0.2, 0.4], 0.1, 7)
    u, fresh = problem.solve(), case.build(samples=10)
    assert 0 < problem.report.num_resampled < problem.patches.num_patches
    np.testing.assert_allclose(
        problem.A.getDiagonal().array, fresh.A.getDiagonal().array, rtol=1e-12
    )
    assert (problem.A - fresh.A).norm() <= 1e-14 * fresh.A.norm()
    assert relative_error(u, fresh.solve()) <= 1e-6


@pytest.mark.parametrize("name", ["tags-robin", "interior-penalty", "elasticity-2d"])
@pytest.mark.parametrize("threshold", [0, np.inf], ids=["cut", "whole"])
def test_stored_lifting_follows_the_medium_and_the_conditions(name, threshold, monkeypatch):
    monkeypatch.setattr(lifting, "_MANY_ENTRIES", threshold)
    case = CASES[name]()
    assembler, g = assembly.Assembler(case.a, case.L, case.V), fem.Function(case.V)
    tracker, A = Tracker(case.a, case.V.mesh), assembler.matrix([])
    g.x.array[:] = np.repeat(1 + case.V.tabulate_dof_coordinates()[:, 0], case.V.dofmap.bs)
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: x[1] < 0.1)
    for bcs in (case.bcs, [*case.bcs, fem.dirichletbc(g, dofs)], []):
        case.bcs = bcs
        for centre, radius in (([0, 0], 0.3), ([0.5, 0.5], 0.1), ([0.5, 0.14], 0.03), ([0, 0], 2)):
            g.x.array[:] *= -1.1
            scale_near(case.medium, centre, radius, 1.5)
            assembler.update(bcs, A, tracker.changed_cells())
            np.testing.assert_allclose(
                assembler.vector(bcs), lifted_vector(case), rtol=1e-12, atol=1e-12
            )


def test_a_source_function_and_its_factor_are_followed():
    case = small()
    f, factor = fem.Function(case.V), cases.constant(case.V.mesh, 1)
    case.L = ufl.inner(factor * f, case.a.arguments()[0]) * ufl.dx
    problem = case.build(sampler="full")
    f.interpolate(lambda x: 1e3 * (x[0] > 0.8))
    assert relative_error(problem.solve(), case.reference()) <= 1e-9
    factor.value = -3
    assert relative_error(problem.solve(), case.reference()) <= 1e-9


def test_an_interrupted_update_is_not_lost(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    case = small()
    problem = case.build(sampler="full")
    scale_near(case.medium, [0.5, 0.5], 0.2, 100)
    with monkeypatch.context() as patch:
        patch.setattr(assembly.Assembler, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    assert relative_error(problem.solve(), case.reference()) <= 1e-9


def test_apply_does_not_mix_two_geometries():
    case = small()
    problem, x = case.build(sampler="full"), case.V.mesh.geometry.x
    original = x.copy()
    scale_near(case.medium, [0.5, 0.5], 0.2, 100)
    x[:, 0] **= 2
    problem.apply(*problem.A.createVecs())
    x[:] = original
    assert relative_error(problem.solve(), case.reference()) <= 1e-9


def test_partial_assembly_keeps_the_quadrature():
    domain = cases.square(24)
    k = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    k.interpolate(lambda x: np.sin(9 * x[0] * x[1]))
    case = cases.diffusion(k)
    v, u = case.a.arguments()
    case.a = (
        ufl.inner(ufl.exp(k) * ufl.grad(u), ufl.grad(v)) * ufl.dx
        + ufl.inner(u / (3 + k**2), v) * ufl.dx
    )
    problem = case.build(samples=4)
    k.x.array[k.function_space.tabulate_dof_coordinates()[:, 0] < 0.1] += 1
    problem.solve()
    assert (problem.A - case.build(samples=4).A).norm() <= 1e-14 * problem.A.norm()


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
def test_the_tolerance_holds_after_a_stiff_inclusion(coupling):
    case = cases.paper()
    problem = case.build(coupling=coupling)
    scale_near(case.medium, [0.4, 0.4], 0.08, 1e5)
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


def test_new_data_samples_nothing(monkeypatch):
    case = small()
    problem = case.build(samples=40)
    monkeypatch.delattr(LocalProblem, "__init__")
    case.boundary.interpolate(lambda x: x[0] * x[1])
    assert relative_error(problem.solve(), case.reference()) <= 1e-8


@pytest.mark.mpi
@pytest.mark.every_build
def test_constants_geometry_and_conditions_are_followed():
    case = small(source=1.0)
    v, u = case.a.arguments()
    rate = cases.constant(case.V.mesh, 0)
    case.a += rate * ufl.inner(u, v) * ufl.dx
    problem = case.build(tol=1e-6)
    rate.value = 500
    assert relative_error(problem.solve(), case.reference()) <= 1e-6
    case.V.mesh.geometry.x[:, 0] **= 2
    assert relative_error(problem.solve(), case.reference()) <= 1e-6
    problem.bcs = case.bcs = [cases.dirichlet(case.boundary, lambda x: x[0] < 1e-9)]
    assert relative_error(problem.solve(), case.reference()) <= 1e-6


@pytest.mark.parametrize("coupling", ["lsqr", "paper"])
def test_apply_and_solve_fine_follow_the_coefficient(coupling):
    case = small()
    problem = case.build(sampler="full", coupling=coupling)
    scale_near(case.medium, [0.5, 0.5], 0.2, 50)
    assert relative_error(problem.solve_fine(), case.reference()) <= 1e-12
    scale_near(case.medium, [0.1, 0.1], 0.2, 50)
    b, x = fem.Function(case.V), fem.Function(case.V)
    b.x.petsc_vec.array[:] = lifted_vector(case)
    problem.apply(b.x.petsc_vec, x.x.petsc_vec)
    assert relative_error(x, case.reference()) <= 1e-9


@pytest.mark.every_build
def test_a_slab_follows_its_cross_sections():
    domain = cases.mesh.create_unit_interval(cases.WORLD, 60)
    sigma, knudsen = fem.Function(fem.functionspace(domain, ("DG", 0))), cases.constant(domain, 0.1)
    arguments = {
        "scattering": sigma,
        "knudsen": knudsen,
        "beam": 0.6,
        "patches": rms.create_patches(domain, 6, 2),
    }
    case = cases.TransportCase(domain, arguments)
    slab = case.build(tol=1e-6)
    sigma.x.array[np.abs(midpoints(domain)[:, 0] - 0.42) < 0.02] = 3
    assert relative_error(slab.solve(), case.reference()) <= 1e-6
    assert slab.report.num_resampled == 1
    knudsen.value, slab.inflow = 0.01, 2.0
    assert relative_error(slab.solve(), case.build(inflow=2.0).solve_fine()) <= 1e-6


@pytest.mark.every_build
@pytest.mark.mpi
def test_boundary_tags_that_include_interior_facets():
    case = small()
    domain, (v, u) = case.V.mesh, case.a.arguments()
    tags = cases.mesh.meshtags(
        domain, 1, cases.mesh.locate_entities(domain, 1, lambda x: x[0] > 0.7), 1
    )
    case.a += 100 * ufl.inner(u, v) * ufl.Measure("ds", domain, subdomain_data=tags)(1)
    case.bcs = [cases.dirichlet(case.boundary, lambda x: x[0] == 0)]
    problem = case.build()
    scale_near(case.medium, [0.9, 0.5], 0.15, 5)
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


def test_a_coefficient_that_is_one_component_of_a_function():
    w = fem.Function(fem.functionspace(cases.square(24), ("DG", 0, (2,))))
    w.x.array[:] = 1
    case = cases.diffusion(w.sub(1), (3, 3))
    problem = case.build()
    w.x.array[1:20:2] = 40
    assert relative_error(problem.solve(), case.reference()) <= 1e-4


def test_apply_follows_new_conditions():
    case = small()
    problem = case.build(sampler="full")
    problem.bcs = case.bcs = [cases.dirichlet(case.boundary, lambda x: x[0] == 0)]
    b, x = fem.Function(case.V), fem.Function(case.V)
    b.x.petsc_vec.array[:] = lifted_vector(case)
    problem.apply(b.x.petsc_vec, x.x.petsc_vec)
    assert relative_error(x, case.reference()) <= 1e-9


def test_saving_after_the_mesh_has_moved(folder):
    case = small()
    problem, x = case.build(), case.V.mesh.geometry.x
    x[:, 0] += 0.3 * x[:, 1]
    problem.save(folder / "basis.h5")
    assert relative_error(case.build(basis=folder / "basis.h5").solve(), case.reference()) <= 1e-4


def test_no_estimate_for_a_problem_that_has_changed():
    case = small()
    problem = case.build()
    problem.solve()
    case.medium.x.array[:] *= 3
    problem.solve_fine()
    with pytest.raises(RuntimeError, match="has not been solved"):
        problem.estimate_error()


def test_assignments_without_effect_are_refused():
    case = small()
    with pytest.raises(AttributeError, match="L cannot be assigned"):
        case.build(samples=2).L = 2 * case.L

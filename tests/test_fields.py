"""Mixed spaces, and edge and face elements, against MUMPS."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import systems
import ufl
from dolfinx import fem
from systems import element, lognormal
from ufl import dx, inner

import cases
import dolfinx_randms as rms
from cases import WORLD
from helpers import UNIT, each_within, needs_complex

RNG = np.random.default_rng


def plane(cells=24, cell="triangle", comm=WORLD):
    return lognormal(cases.square(cells, comm, cell), cells)


SYSTEMS = {
    "Darcy": lambda **mesh: systems.darcy(plane(**mesh)),
    "Stokes": lambda **mesh: systems.stokes(plane(**mesh)),
    "Biot": lambda **mesh: systems.biot(plane(**mesh)),
    "curl-curl": lambda **mesh: systems.curl_curl(plane(**mesh), mass=UNIT),
}
OTHERS = {
    "BDM2": lambda: systems.darcy(plane(12), "BDM", 2),
    "Darcy in 3D": lambda: systems.darcy(lognormal(cases.cube(10), 10)),
    "Nedelec 2 in 3D": lambda: systems.curl_curl(
        lognormal(cases.cube(5, cell="tetrahedron"), 5), 2
    ),
}


def patched(system, across=3, buffer=2):
    domain = system.V.mesh
    system.patches = rms.create_patches(domain, (across,) * domain.topology.dim, buffer)
    return system


def is_right(system, problem, tol=1e-4):
    return max(system.errors(problem.solve())) <= tol


@pytest.mark.every_build
@pytest.mark.parametrize(
    "name", ["Darcy", pytest.param("Stokes", marks=pytest.mark.mpi), "Biot", "curl-curl"]
)
def test_each_field_meets_the_tolerance_as_the_problem_changes(name):
    system = patched(SYSTEMS[name]())
    problem, k = system.build(), system.medium
    assert is_right(system, problem)
    assert problem.report.corrections == 0
    assert problem.report.num_coarse_dofs < problem.report.num_dofs / 2
    assert problem.report.estimated_flux_error is None
    assert max(system.errors(problem.solve_fine())) < 1e-7
    system.new_data(RNG(1))
    assert is_right(system, problem)
    corner = k.function_space.tabulate_dof_coordinates()[:, :2].max(axis=1) < 0.1
    for cells, factor in ((corner, 5), (slice(None), 1.02), (slice(None), 1e3)):
        k.x.array[cells] *= factor
        assert is_right(system, problem)


@pytest.mark.parametrize("name", OTHERS)
def test_higher_degrees_and_three_dimensions(name):
    system = patched(OTHERS[name](), 2, 1)
    assert is_right(system, system.build())


@pytest.mark.parametrize("scale", [1e-15, 1e12])
def test_the_units_do_not_matter(scale):
    system = patched(SYSTEMS["Darcy"]())
    functions = system.build().report.num_coarse_dofs
    system.medium.x.array[:] *= scale
    problem = system.build()
    assert problem.report.num_coarse_dofs < 1.3 * functions
    found = problem.solve().copy()
    system.medium.x.array[:] /= scale
    found.x.array[np.unique(system.V.sub(0).dofmap.list)] /= scale
    assert max(system.errors(found)) <= 1e-4


def test_a_small_flux_beside_a_large_pressure():
    system = patched(SYSTEMS["Darcy"]())
    problem, exact = system.build(), system.reference()
    system.boundary.x.array[:] += 1e3
    assert system.errors(problem.solve(), exact)[0] <= 1e-4


def test_a_field_of_zeros_is_measured_against_the_others():
    system = patched(SYSTEMS["Darcy"]())
    system.boundary.x.array[:] = 1
    flux, pressure = (f.collapse().x.array for f in system.build().solve().split())
    assert abs(flux).max(initial=0) < 1e-8
    assert abs(pressure - 1).max(initial=0) < 1e-8


def test_time_steps_of_changing_length():
    system = patched(SYSTEMS["Biot"]())
    problem = system.build(lazy=True)
    for step in (1, 1, 1.25, 30):
        system.step.value = step
        assert is_right(system, problem)
        system.previous.x.array[:] = problem.u.x.array


@pytest.mark.every_build
@pytest.mark.parametrize("name", ["Biot", "curl-curl"])
def test_transposed_solves_and_the_preconditioner(name):
    system = patched(SYSTEMS[name]())
    problem, found = system.build(), fem.Function(system.V)
    exact, transposed = system.reference(), problem.A.transpose(type(problem.A)())
    b = transposed @ exact.x.petsc_vec
    problem.apply(b, found.x.petsc_vec, check=True, transpose=True)
    assert max(system.errors(found, exact)) <= 1e-4
    problem.solver.solve(problem.A @ exact.x.petsc_vec, found.x.petsc_vec)
    assert 0 < problem.solver.getIterationNumber() < 8
    assert max(system.errors(found, exact)) <= 1e-4


@pytest.mark.every_build
@pytest.mark.parametrize("name", ["Darcy", "Biot", "curl-curl"])
def test_surveys_and_their_derivatives(name):
    system = patched(SYSTEMS[name]())
    system.boundary.x.array[:], k = 0, system.medium
    loads = rms.point_loads(system.V, RNG(0).uniform(0.1, 0.9, (6, 2)))
    problem = system.build(lazy=True)
    J = problem.jacobian(loads, loads, k)

    def readings():
        A = fem.petsc.assemble_matrix(fem.form(system.a), system.bcs)
        A.assemble()
        return cases.fine_responses(A, loads, loads, system.bcs)

    exact = readings()
    assert each_within(J.readings, exact)
    assert each_within(problem.transfer(loads, loads), exact)
    x = k.function_space.tabulate_dof_coordinates()
    values, change = k.x.array.copy(), k.x.array.real * np.cos(5 * x[:, 0] + 3 * x[:, 1])
    k.x.array[:] = values + 1e-4 * change
    above = readings()
    k.x.array[:] = values - 1e-4 * change
    differences = (above - readings()) / 2e-4
    sizes = np.sqrt(np.outer(*[abs(exact.diagonal())] * 2))
    found = J.matvec(change[: J.shape[1]]).reshape(exact.shape)
    assert abs((found - differences) / sizes).max() <= 1e-3 * abs(differences / sizes).max()


@pytest.mark.parametrize("name", ["Stokes", "Biot"])
def test_a_gradient_agrees_with_differences(name):
    system = patched(SYSTEMS[name]())
    problem, k, w = system.build(), system.medium, fem.Function(system.V)
    slope = problem.gradient(inner(problem.u[2], problem.u[2]) * dx, k)
    change, values = slope.x.array.real * k.x.array.real**2, k.x.array.copy()
    change /= WORLD.allreduce(abs(change / values).max(initial=0), MPI.MAX)
    form, found = fem.form(inner(w[2], w[2]) * dx), []
    for step in (1e-3, -1e-3):
        k.x.array[:] = values + step * change
        w.x.array[:] = system.reference().x.array
        found.append(WORLD.allreduce(fem.assemble_scalar(form).real))
    owned = len(slope.x.petsc_vec.array)
    predicted = WORLD.allreduce(slope.x.array.real[:owned] @ change[:owned])
    assert predicted == pytest.approx((found[0] - found[1]) / 2e-3, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("Darcy", marks=pytest.mark.mpi),
        "Stokes",
        pytest.param("curl-curl", marks=pytest.mark.mpi),
    ],
)
def test_saved_bases_load_on_any_number_of_ranks(name, folder):
    path = folder / "basis.h5"
    patched(SYSTEMS[name]()).build().save(path)
    system = SYSTEMS[name](comm=MPI.COMM_SELF)
    problem = system.build(basis=path)
    assert problem.report.num_resampled == 0
    assert is_right(system, problem)
    assert problem.report.corrections == 0
    with pytest.raises(ValueError, match="another element"):
        SYSTEMS["Biot" if name == "Darcy" else "Darcy"]().build(basis=path)


def test_a_floating_pressure_must_be_declared():
    with pytest.raises(ValueError, match="maps a constant in field 1 to zero"):
        SYSTEMS["Stokes"]().build(nullspace=None)


def test_a_wrong_null_space_is_refused_in_any_units():
    nullspace = SYSTEMS["Stokes"]().options["nullspace"]
    with pytest.raises(ValueError, match="not a null space"):
        SYSTEMS["Biot"]().build(nullspace=nullspace)


@pytest.mark.parametrize("pressure", [("P", 1), ("DG", 0)])
def test_an_unstable_pair_gives_no_silent_answer(pressure):
    k = plane(12)
    domain = k.function_space.mesh
    pair = element(domain, "P", 1, True), element(domain, *pressure)
    with pytest.raises((ValueError, rms.ToleranceWarning), match="unstable pair"):
        patched(systems.stokes(k, pair)).build().solve()


def test_the_mini_element():
    k = plane(16)
    domain = k.function_space.mesh
    parts = [element(domain, "P", 1), element(domain, "Bubble", 3)]
    velocity = basix.ufl.blocked_element(basix.ufl.enriched_element(parts), shape=(2,))
    system = patched(systems.stokes(k, (velocity, element(domain, "P", 1))))
    assert is_right(system, system.build())


def test_what_only_lagrange_elements_offer_is_named():
    system = SYSTEMS["Darcy"]()
    for options, message in [
        ({"flux_tol": 1e-3}, "Lagrange"),
        ({"sampler": "full"}, "sampler='full'"),
        ({"coupling": "paper", "samples": 9}, "coupling='paper'"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            system.build(**options)


@pytest.mark.mpi
def test_a_bad_coefficient_loses_nothing():
    system = patched(SYSTEMS["Darcy"]())
    problem, values = system.build(), system.medium.x.array.copy()
    system.medium.x.array[: WORLD.rank == 0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinite near"):
        problem.solve()
    system.medium.x.array[:] = values
    assert is_right(system, problem)


@needs_complex
@pytest.mark.every_build
def test_complex_data_on_a_real_matrix():
    system = patched(SYSTEMS["Darcy"]())
    problem = system.build()
    system.boundary.x.array[:] *= 0.3 - 2j
    assert is_right(system, problem)


@pytest.mark.parametrize("expansion", [1e-14, 1, 1e14])
def test_a_field_that_another_drives_is_right_in_any_units(expansion):
    k = plane()
    domain = k.function_space.mesh
    W = systems.mixed(domain, element(domain, "P", 1, True), element(domain, "P", 1))
    (u, T), (v, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = k * (inner(ufl.grad(u), ufl.grad(v)) + inner(ufl.grad(T), ufl.grad(s))) * dx
    a -= cases.constant(domain, expansion) * inner(T, ufl.div(v)) * dx
    bcs = [systems.condition(W.sub(i), lambda x: x[0] < 1e-9)[0] for i in (0, 1)]
    system = patched(systems.System(a, inner(1, s) * dx, bcs))
    problem = system.build()
    found = problem.solve().copy()
    assert problem.report.corrections == 0
    a.constants()[0].value = 1
    found.x.array[np.unique(W.sub(0).dofmap.list)] /= expansion
    assert max(system.errors(found)) <= 1e-4


def test_a_flux_through_a_tight_seal():
    system = patched(SYSTEMS["Darcy"]())
    x = system.medium.function_space.tabulate_dof_coordinates()
    system.medium.x.array[abs(x[:, 0] - 0.5) < 1 / 24] = 1e-8
    assert is_right(system, system.build())


def test_a_sweep_over_frequencies():
    domain = cases.cube(7, cell="tetrahedron")
    system = systems.curl_curl(k := rms.media.from_array(domain, [[[-30.0]]]))
    problem = system.build()
    k.x.array[:] = -100
    assert is_right(system, problem)


def test_the_rounds_prepare_for_other_boundary_data_in_the_load():
    system, rng = systems.darcy(plane(48)), RNG(1)
    problem = system.build()
    for _ in range(8):
        system.new_data(rng)
        assert max(system.errors(problem.solve())) <= 1e-4
        assert problem.report.corrections == 0

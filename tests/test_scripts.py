"""What scripts that were written for ``LinearProblem`` rely on."""

import gc
import re
import weakref

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms._backend.compat import VERSION
from dolfinx_randms._elliptic import lifting, load
from helpers import cell_tags, lifted_vector, midpoints, on_last_rank, run, small

Reason = PETSc.KSP.ConvergedReason


@pytest.mark.mpi
def test_the_forms_and_vectors():
    case = small(source=3.0)
    u = fem.Function(case.V)
    problem = rms.MultiscaleProblem(case.a, case.L, case.bcs, u, kind=None, P=None)
    A = dolfinx.fem.petsc.assemble_matrix(problem.a, bcs=case.bcs)
    A.assemble()
    assert (A - problem.A).norm() <= 1e-14 * A.norm()
    expected = fem.assemble_vector(fem.form(case.L)).array
    np.testing.assert_array_equal(fem.assemble_vector(problem.L).array, expected)

    b = problem.b  # before the first solve, and x after it
    assert b.norm() == 0
    for _ in range(2):
        assert problem.solve() is u
        np.testing.assert_allclose(b.array_r, lifted_vector(case), atol=1e-12)
        with problem.x.localForm() as local:
            np.testing.assert_array_equal(local.array_r, u.x.array)
        assert problem.x.norm() == pytest.approx(dolfinx.la.norm(u.x))
        case.boundary.x.array[:] *= 2
    with pytest.raises(AttributeError, match="cannot be assigned"):
        problem.L = case.L


@pytest.mark.parametrize(
    "early",
    [pytest.param(True, marks=pytest.mark.mpi), False],
    ids=["touched early", "touched late"],
)
def test_the_solver_tells_of_the_last_solve(early):
    case = small()

    def build(**options):
        problem = case.build(**options)
        assert not early or problem.solver.getConvergedReason() == 0
        return problem

    def outcome(problem):
        return problem.solver.getConvergedReason(), problem.solver.getIterationNumber()

    problem = build()
    problem.solve()
    assert outcome(problem) == (Reason.CONVERGED_RTOL, 1 + problem.report.corrections)
    residual = (problem.b - problem.A @ problem.x).norm()
    assert problem.solver.getResidualNorm() == pytest.approx(residual, rel=1e-6)

    problem = build(samples=3)
    problem.solve(rtol=1e-10)
    steps = problem.report.corrections
    problem.apply(problem.b, problem.A.createVecRight())
    assert steps > 1
    assert outcome(problem) == (Reason.CONVERGED_RTOL, 1 + steps)
    problem.solve()
    assert outcome(problem) == (Reason.CONVERGED_ITS, 1)

    problem = build()
    with pytest.warns(rms.ToleranceWarning):
        problem.solve(rtol=1e-30)
    assert outcome(problem)[0] < 0

    problem = build()
    problem.solve()
    if on_last_rank():
        case.medium.x.array[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    assert outcome(problem)[0] < 0


def test_the_solver_solves_and_lets_the_problem_go():
    case = small()
    problem, u = case.build(samples=6), fem.Function(case.V)
    solver = problem.solver
    case.medium.x.array[:10] *= 100
    problem.solve()
    solver.solve(problem.b, u.x.petsc_vec)
    assert solver.getConvergedReason() > 0
    assert 1 < solver.getIterationNumber() < 20
    assert relative_error(u, case.reference()) <= 1e-7
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None


@pytest.mark.serial
def test_loads_that_are_zero():
    case = small()
    reference, v, domain = case.reference(), case.a.arguments()[0], case.V.mesh
    constant = cases.constant(domain, 1)
    for L in (
        0,
        ufl.rhs(case.a),
        inner(0, v) * dx(domain),
        inner(grad(constant * ufl.sin(1)), grad(v)) * dx(domain),
    ):
        case.L = L
        problem = case.build()
        assert relative_error(problem.solve(), reference) <= 1e-4
        assert not fem.assemble_vector(problem.L).array.any()
    case.L = 1
    with pytest.raises(TypeError, match="L must be a UFL form, not int"):
        case.build()


def test_what_is_beyond_the_method_is_named():
    case = small()
    a, L = case.a, case.L
    for forms, options, message in [
        ((a, L), {"P": a}, "P= is not supported"),
        ((a, L), {"kind": "nest"}, "kind='nest' is not supported"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            rms.MultiscaleProblem(*forms, bcs=case.bcs, **options)
    with pytest.raises(TypeError, match="L must be a UFL form, not list"):
        rms.MultiscaleProblem(a, [L], bcs=case.bcs)
    with pytest.raises(TypeError, match="L must be a UFL form, not a compiled one"):
        rms.MultiscaleProblem(a, fem.form(L), bcs=case.bcs)


@pytest.mark.serial
def test_options_for_a_direct_solver_get_one_line_in_all():
    script = """
from helpers import small
for _ in range(2):
    small().build(samples=2, petsc_options={"ksp_type": "preonly", "pc_type": "lu"})
"""
    output = run("-c", script, ranks=2)
    (line,) = re.findall(r"dolfinx_randms.*petsc_options are ignored.*", output)
    assert "build(" not in output
    assert len(line) <= 90


@pytest.mark.serial
@pytest.mark.parametrize("logs", [False, True])
def test_warnings_are_printed_once_though_logging_has_captured_them(logs):
    script = f"""
import logging
from helpers import small
logging.captureWarnings(True)  # as FFCx 0.9 does on import
if {logs}:
    logging.basicConfig(format="LOG %(message)s")
small().build(tol=1e-17, petsc_options={{"ksp_type": "preonly"}}).solve()
"""
    lines = re.findall(r".*Warning: .*", run("-c", script))
    assert len(lines) == len(set(lines))
    assert sum("petsc_options are ignored" in line for line in lines) == 1
    assert any("<string>:7: ToleranceWarning" in line for line in lines)
    assert {line.startswith("LOG") for line in lines} == {logs}


@pytest.mark.serial
def test_plot_is_imported_on_first_use():
    script = """
import sys
import dolfinx_randms as rms
assert "matplotlib" not in sys.modules and not hasattr(rms, "plots")
sys.modules["matplotlib"] = None
try:
    rms.plot
except ImportError as error:
    print(error)
del sys.modules["matplotlib"]
print(rms.plot.solution.__name__)
"""
    message, name = run("-c", script).splitlines()[-2:]
    assert "dolfinx_randms[plot]" in message
    assert name == "solution"


def submesh(domain, dim, entities):
    """A submesh, and the ``entity_maps`` for forms on the parent and for forms on the submesh."""
    part, link = mesh.create_submesh(domain, dim, entities)[:2]
    if VERSION >= (0, 10):
        return part, [link], [link]
    counts = domain.topology.index_map(dim)
    inverse = np.full(counts.size_local + counts.num_ghosts, -1, dtype=np.int32)
    inverse[link] = np.arange(len(link))
    return part, {part: inverse}, {domain: link}


def twins(element, formula, *domains):
    made = [fem.Function(fem.functionspace(domain, element)) for domain in domains]
    for f in made:
        f.interpolate(formula)
    return made


@pytest.fixture
def eager(monkeypatch):
    """Split loads and cut forms as on a large mesh."""
    monkeypatch.setattr(load, "_MANY_CELLS", 0)
    monkeypatch.setattr(lifting, "_MANY_ENTRIES", 0)


@pytest.mark.mpi
def test_coefficients_on_submeshes(eager):
    """The reference has the same coefficients on the whole mesh."""
    case = small(where=[lambda x: x[0] == 0])
    domain, (v, u), medium = case.V.mesh, case.a.arguments(), case.medium
    tags = cell_tags(domain, lambda x: x[0] < 0.25)
    strip, first, _ = submesh(domain, 2, tags.find(1))
    right = np.sort(cases.facets(domain, lambda x: x[0] == 1))
    side, second, _ = submesh(domain, 1, right)
    maps = first + second if VERSION >= (0, 10) else first | second
    inside = dx(1, domain=domain, subdomain_data=tags)
    whole = medium * inner(grad(u), grad(v)) * dx(domain=domain, subdomain_data=tags)
    along = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, right, 1))
    ks = twins(("Lagrange", 2), lambda x: 500 + 400 * np.sin(9 * x[1]), strip, domain)
    fs = twins(("DG", 0), lambda x: 100 * x[1], strip, domain)
    gs = twins(("Lagrange", 1), lambda x: 1 + x[1] ** 2, side, domain)
    forms = [
        (
            whole + k * inner(grad(u), grad(v)) * inside + g * inner(u, v) * along,
            inner(f, v) * inside + inner(g, v) * along,
        )
        for k, f, g in zip(ks, fs, gs, strict=True)
    ]
    with pytest.raises(ValueError, match="pass entity_maps="):
        rms.MultiscaleProblem(*forms[0], bcs=case.bcs)
    problem = rms.MultiscaleProblem(*forms[0], bcs=case.bcs, patches=case.patches, entity_maps=maps)
    case.a, case.L = forms[1]
    case.tensor = 1 + ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.25, ks[1] / medium, 0)
    for changing in ([], fs, fs, fs, gs, gs, ks):
        for f in changing:
            f.x.array[:] *= 30
        uh = problem.solve()
        np.testing.assert_allclose(problem.b.array_r, lifted_vector(case), rtol=1e-11, atol=1e-9)
    medium.x.array[midpoints(domain).max(axis=1) < 0.3] *= 7
    values, flux = case.errors(problem.solve())
    assert values <= 1e-4
    assert flux <= 1e-3

    # The flux that is checked has the submesh's coefficient as it now stands.
    squared = WORLD.allreduce(fem.assemble_scalar(fem.form(case.flux(uh) ** 2 * dx))).real
    checked = problem._state.model.window.system.flux
    size = checked.norms(problem.x.array_r.real[None], quick=False)[0]
    assert size == pytest.approx(squared**0.5, rel=1e-2)


@pytest.mark.parametrize(
    "element",
    [
        pytest.param(basix.ufl.quadrature_element("triangle", degree=2), marks=pytest.mark.serial),
        ("Lagrange", 3),
    ],
    ids=["quadrature", "cubic"],
)
def test_a_solution_on_a_submesh(element, eager):
    domain = cases.square(24, cell="triangle")
    tags = cell_tags(domain, lambda x: x[0] + x[1] < 1.3)
    part, on_parent, on_part = submesh(domain, 2, tags.find(1))
    outer, own = twins(element, lambda x: 2 + np.sin(20 * x[0] * x[1]), domain, part)
    case = cases.diffusion(own, (2, 2), 3, source=own)
    a, L = (ufl.replace(form, {own: outer}) for form in (case.a, case.L))
    problem = rms.MultiscaleProblem(a, L, bcs=case.bcs, patches=case.patches, entity_maps=on_part)
    for _ in range(3):
        values, flux = case.errors(problem.solve())
        assert values <= 1e-4
        assert flux <= 1e-3
        for k in (outer, own):
            k.x.array[:] **= 1.2
    L = inner(outer, case.a.arguments()[0]) * dx(1, domain=domain, subdomain_data=tags)
    with pytest.raises(NotImplementedError, match="L integrates over another mesh"):
        rms.MultiscaleProblem(case.a, L, bcs=case.bcs, entity_maps=on_parent)

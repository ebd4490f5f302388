"""Loads equal DOLFINx's with few assemblies, and local changes are checked locally."""

from collections import Counter

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.csgraph import connected_components
from ufl import dS, ds, dx, grad, inner

import cases
from dolfinx_randms._backend import linalg
from dolfinx_randms._backend.compat import VERSION
from dolfinx_randms._elliptic import lifting, load, pieces, regularity
from dolfinx_randms._elliptic.assembly import Assembler
from dolfinx_randms._problem import tracking
from helpers import HAS_CONDITIONS, cell_tags, lifted_vector, midpoints, on_last_rank, total


@pytest.fixture
def counts(monkeypatch):
    """How many vectors, matrices, liftings and whole checks have been made."""
    made = Counter()

    def count(owner, name, label):
        original = getattr(owner, name)

        def counted(*arguments):
            made[label] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)

    monkeypatch.setattr(load, "_MANY_CELLS", 0)
    count(fem, "assemble_vector", "vectors")
    count(load, "assemble_block", "matrices")
    count(lifting, "assemble_block", "liftings")
    count(regularity, "Pieces", "checks")
    return made


class Loop:
    """A load, by default on triangles, whose inputs get random values."""

    def __init__(self, counts, shape=(), domain=None):
        self.counts, self.mesh = counts, domain or cases.square(8, cell="triangle")
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1, shape))
        self.v, self.g = ufl.TestFunction(self.V), fem.Function(self.V)
        self.rng = np.random.default_rng(cases.WORLD.rank)

    def functions(self, *elements):
        made = [fem.Function(fem.functionspace(self.mesh, e)) for e in elements]
        self.shake(*made)
        return made

    def start(self, L):
        a = inner(ufl.TrialFunction(self.V), self.v) * dx
        self.case = cases.Case(a, L, [cases.dirichlet(self.g, lambda x: x[0] == 0)])
        self.assembler = Assembler(a, L, self.V)
        self.step()

    def shake(self, *inputs):
        """Ghosts get values of their own, which DOLFINx's assembly uses as they are."""
        for item in inputs:
            if isinstance(item, fem.Constant):
                item.value = cases.WORLD.bcast(self.rng.uniform(0.5, 2, item.value.shape))
            else:
                item.x.array[:] = self.rng.uniform(0.5, 2, len(item.x.array))

    def step(self, *inputs, times=1):
        """Change some inputs, compare with DOLFINx, and count the vectors and matrices made."""
        before = self.counts.copy()
        for _ in range(times):
            self.shake(*inputs)
            b = self.assembler.vector(self.case.bcs)
            np.testing.assert_allclose(b, lifted_vector(self.case), rtol=1e-13, atol=1e-14)
            b[:] = 7
        made = self.counts - before
        return made["vectors"] - times, made["matrices"]


P1 = ("Lagrange", 1)


@pytest.mark.mpi
def test_time_steps_need_no_assembly(counts):
    loop = Loop(counts)
    (old, f), dt = loop.functions(P1, P1), cases.constant(loop.mesh, 0.1)
    loop.start(inner(old + dt * f, loop.v) * dx)
    assert loop.step(loop.g, times=2) == (0, 0)
    assert loop.step(old, f, times=2) == (2, 2)
    assert loop.step(old, f, loop.g, times=3) == (0, 0)
    assert len({id(term.block) for term in loop.assembler._load._terms}) == 1
    loop.step(old, f, dt, times=2)
    assert loop.step(old, f, dt, times=2) == loop.step(dt) == loop.step(f) == (0, 0)
    if on_last_rank():
        loop.shake(old)
    assert loop.step() == (0, 0)
    assert counts["liftings"] == 1

    loop.mesh.geometry.x[:, 1] **= 2
    loop.assembler.matrix(loop.case.bcs)
    assert loop.step() == (1, 0)
    loop.step(old, f, times=2)
    assert loop.step(old, f) == (0, 0)


@pytest.mark.mpi
def test_values_that_are_not_finite_spread_as_in_dolfinx(counts):
    loop = Loop(counts)
    (old, f), dt = loop.functions(P1, P1), cases.constant(loop.mesh, 0.1)
    loop.start(inner(old + dt * f, loop.v) * dx)
    loop.step(old, f, dt, times=3)
    if on_last_rank():
        f.x.array[3] = np.nan
    loop.step(old, times=2)
    assert total(np.isnan(loop.assembler.vector([])).sum()) > 0
    assert loop.step(f) == (0, 0)
    dt.value = np.nan
    loop.step()
    assert loop.step(dt) == (0, 0)


def test_nonlinear_terms_are_assembled_alone_with_the_forms_own_quadrature(counts):
    loop = Loop(counts)
    (f,), x = loop.functions(P1), ufl.SpatialCoordinate(loop.mesh)
    t, dt = cases.constant(loop.mesh, 0), cases.constant(loop.mesh, 1)
    weight = ufl.conditional(x[0] < 0.43, ufl.exp(3 * x[1]), 0)
    loop.start(inner(weight * f / dt, loop.v) * dx + inner(ufl.sin(t * x[0] ** 5), loop.v) * dx)
    loop.step(f, t, dt, times=2)
    assert loop.step(f, t, dt, times=2) == (2, 0)
    assert loop.step(f, dt, times=2) == (0, 0)


@pytest.mark.parametrize("make", [cases.square, cases.cube])
def test_the_quadrature_on_cells_that_are_not_affine(counts, make):
    domain = make(4)
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1] ** 2
    loop = Loop(counts, domain=domain)
    (f,) = loop.functions(P1)
    loop.start(inner(f + ufl.exp(f), loop.v) * dx + inner(1 / f, loop.v) * ds)
    loop.step(f, times=2)
    assert loop.step(f) == (1, 0)


@pytest.mark.skipif(not HAS_CONDITIONS, reason="FFCx cannot compile a condition")
def test_constants_in_every_place(counts):
    loop = Loop(counts)
    (f,), v = loop.functions(P1), loop.v
    c, d, wind = (cases.constant(loop.mesh, value) for value in (1, 2, [1, 2]))
    L = inner(c * ufl.sin(c * f) + f / (c * d) + f / (c + d) + c**2 * f, v) * dx
    L += inner(ufl.dot(wind, grad(c * f)), v) * dx + inner(ufl.as_vector([c, f]), grad(v)) * dx
    L += inner(ufl.avg(c * f) + d("+"), ufl.avg(v)) * dS
    loop.start(L + inner(ufl.conditional(ufl.real(c) > 1, d, f), v) * ds)
    loop.step(f, c, d, wind, times=2)
    for item in (f, f, c, f, wind, d, f):
        loop.step(item)
    c.value = -1
    loop.step(f)


@pytest.mark.skipif(not HAS_CONDITIONS, reason="FFCx cannot compile a condition")
def test_products_and_conditions_of_changing_functions(counts):
    loop = Loop(counts)
    k, f = loop.functions(("DG", 0), P1)
    loop.start(inner(k * f + ufl.conditional(ufl.real(f) > 1, f, f * f) / (1 + f), loop.v) * dx)
    loop.step(k, f, times=2)
    assert loop.step(k, f) == (2, 0)
    assert loop.step(k, times=3) == (2, 1)
    assert loop.step(f) == (2, 0)
    assert loop.step(f, times=3) == (7, 1)
    assert loop.step(k) == (1, 0)
    # Inputs that take turns do not get a matrix at each turn.
    assert [loop.step(item, times=2)[1] for item in (f, k, f, k)] == [0] * 4


@pytest.mark.mpi
def test_facets_and_tags(counts):
    loop = Loop(counts)
    (f,), v, domain = loop.functions(("DG", 1)), loop.v, loop.mesh
    cells = dx(subdomain_data=cell_tags(domain, lambda x: 3 * x[1]))
    right = np.sort(cases.facets(domain, lambda x: x[0] == 1))
    side = ds(4, subdomain_data=mesh.meshtags(domain, 1, right, 4))
    L = inner(f, v) * cells((0, 1)) + inner(f.dx(0), v) * cells(1, degree=1) + inner(f, v) * cells
    loop.start(L + inner(f + 2, v) * side + inner(f("+") - 3 * f("-"), ufl.avg(v)) * dS)
    loop.step(f, times=2)
    assert loop.step(f, times=2) == (0, 0)


def test_views_and_other_spaces(counts):
    loop = Loop(counts, (2,))
    element = basix.ufl.element
    mixed = basix.ufl.mixed_element(
        [element("P", "triangle", 1, shape=(2,)), element("N1curl", "triangle", 1)]
    )
    w, pair = loop.functions(mixed, ("DG", 0, (3,)))
    source = w.sub(0) + ufl.as_vector([pair.sub(2), pair[0]]) + w.sub(1) + ufl.split(w)[1]
    loop.start(inner(source + ufl.div(grad(w.sub(0))), loop.v) * dx)
    loop.step(w, pair, times=2)
    assert loop.step(pair, times=2) == (0, 0)
    assert loop.step(w, pair) == (1, 0)  # for the one term with the whole mixed function


def test_elements_that_bring_their_own_quadrature(counts):
    loop = Loop(counts)
    points = basix.ufl.quadrature_element("triangle", degree=1)
    q, f, macro = loop.functions(points, P1, ("iso", 1))
    loop.start(inner(q + f, loop.v) * dx + inner(macro, loop.v) * ds)
    loop.step(q, f, macro, times=2)
    assert loop.step(q, f, times=2) == (0, 0)
    assert loop.step(macro) == (1, 0)


def test_tensors_and_vertices(counts):
    loop = Loop(counts, (2,))
    symmetric = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    stress, field, force = loop.functions(symmetric, ("RT", 2), ("Lagrange", 1, (2,)))
    L = inner(stress, grad(loop.v)) * dx + inner(field, loop.v) * dx
    if VERSION >= (0, 10):
        L += inner(force, loop.v) * ufl.dP
    loop.start(L)
    loop.step(stress, field, force, times=2)
    assert loop.step(stress, field, force) == (0, 0)


@pytest.mark.mpi
def test_any_order_of_changes_leaves_the_system_that_dolfinx_assembles(counts, monkeypatch):
    monkeypatch.setattr(lifting, "_MANY_ENTRIES", 0)
    case = cases.diffusion(cases.rough(cases.square(12)), (2, 2), 2, where=[lambda x: x[0] == 0])
    domain, (v, u), k, g = case.V.mesh, case.a.arguments(), case.medium, case.boundary
    old, dt, level = fem.Function(case.V), cases.constant(domain, 1), cases.constant(domain, 1)
    case.a += inner(u, v) / dt * dx + inner(ufl.avg(k) * ufl.jump(grad(u)), ufl.jump(grad(v))) * dS
    case.L = inner(old / dt + k * ufl.sin(old), v) * dx + inner(k * g, v) * ds
    problem, rng = case.build(samples=3, u=old), np.random.default_rng(0)
    top = fem.locate_dofs_geometrical(case.V, lambda x: np.isclose(x[1], 1))
    extra, centres = fem.dirichletbc(level, top, case.V), midpoints(domain)[:, :2]

    def scale(values, where=...):
        values[where] *= rng.uniform(0.8, 1.25)

    changes = [
        lambda: None,
        lambda: scale(dt.value),
        lambda: scale(level.value),
        lambda: scale(g.x.array),
        lambda: scale(k.x.array, np.abs(centres - rng.integers(0, 3, 2) / 2).max(axis=1) < 0.1),
        lambda: scale(domain.geometry.x[:, 0]),
        lambda: case.bcs.remove(extra) if extra in case.bcs else case.bcs.append(extra),
        case.bcs.reverse,
    ]
    for choice in rng.permutation([*range(len(changes))] * 2 + [0, 4] * 3):
        changes[choice]()
        expected = lifted_vector(case)
        problem.solve()  # which changes `old`
        np.testing.assert_allclose(problem.b.array_r, expected, rtol=1e-11, atol=1e-11)
        A = dolfinx.fem.petsc.assemble_matrix(problem.a, bcs=case.bcs)
        A.assemble()
        assert (A - problem.A).norm() <= 1e-14 * A.norm()
    assert counts["matrices"] > 0


def test_an_interrupted_load_is_not_lost(counts, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    loop = Loop(counts)
    (old, f), dt = loop.functions(P1, P1), cases.constant(loop.mesh, 0.1)
    loop.start(inner(old + dt * f, loop.v) * dx)
    with monkeypatch.context() as patch:
        patch.setattr(fem, "assemble_vector", interrupt)
        with pytest.raises(KeyboardInterrupt):
            loop.step(f)
    assert loop.step() == (1, 0)


@pytest.mark.mpi
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 2, (2,))], ids=str)
def test_the_tracker_finds_just_the_cells_of_changed_dofs(element):
    domain = cases.square(50)
    f = fem.Function(fem.functionspace(domain, element))
    tracker, dofmap = tracking.Tracker(inner(f, f) * dx, domain), f.function_space.dofmap
    for dofs in ([0], [len(f.x.array) - 1], np.arange(5, len(f.x.array), 397)):
        f.x.array[dofs] += 1
        expected = np.isin(dofmap.list, np.array(dofs) // dofmap.bs).any(axis=1)
        np.testing.assert_array_equal(tracker.changed_cells(), expected)
        assert tracker.changed_cells() is None
    assert not tracker.moved()
    if on_last_rank():
        domain.geometry.x[-1, 1] += 1e-12
    assert [tracker.moved(), tracker.moved()] == [True, False]


class Medium:
    """A matrix that is updated and checked as its medium changes."""

    def __init__(self, case):
        self.case, self.k = case, case.medium.x.array
        self.assembler = Assembler(case.a, case.L, case.V)
        self.tracker = tracking.Tracker(case.a, case.V.mesh)
        self.A, self.check = self.assembler.matrix(case.bcs), regularity.RegularityCheck(case.V)
        self.check(self.A, None)

    def ring(self, centre):
        """How many cells of a 24 x 24 mesh each cell is from a node."""
        return (24 * np.abs(midpoints(self.case.V.mesh)[:, :2] - centre).max(axis=1)).astype(int)

    def set(self, cells, value):
        self.k[cells] = value
        rows = self.assembler.update(self.case.bcs, self.A, self.tracker.changed_cells())
        self.check(self.A, rows)


def diffusion(cell="quadrilateral", **options):
    return cases.diffusion(cases.rough(cases.square(24, cell=cell)), **options)


@pytest.mark.mpi
def test_a_local_change_is_checked_locally(counts, monkeypatch):
    monkeypatch.setattr(pieces, "_ENTRIES_AT_ONCE", 500)
    medium = Medium(diffusion())
    medium.assembler.vector(medium.case.bcs)
    medium.set(medium.ring(0.5) < 3, 1e5)
    medium.assembler.vector(medium.case.bcs)
    medium.set(medium.ring(0) < 3, 1e-5)
    assert (counts["checks"], counts["liftings"]) == (1, 1)


@pytest.mark.serial
def test_entries_that_cancel_do_not_need_a_whole_check(counts):
    for case in (diffusion("triangle"), cases.elasticity(2)):
        medium = Medium(case)
        medium.set(medium.ring(0.5) < 3, np.pi)
    assert counts["checks"] == 2


@pytest.mark.mpi
def test_a_local_change_that_removes_the_only_hold():
    medium = Medium(diffusion(where=[lambda x: (x[0] == 0) & (np.abs(x[1] - 0.5) < 0.05)]))
    x, y, _ = midpoints(medium.case.V.mesh).T
    with pytest.raises(ValueError, match="Double precision cannot"):
        medium.set((x < 1 / 24) & (np.abs(y - 0.5) < 2 / 24), 1e-20)


@pytest.mark.mpi
def test_a_ring_that_closes_in_two_steps():
    medium = Medium(diffusion())
    ring, upper = medium.ring(0.5) == 3, midpoints(medium.case.V.mesh)[:, 1] > 0.5
    medium.set(ring & upper, 0)
    with pytest.raises(ValueError, match=r"singular.*disconnected piece"):
        medium.set(ring, 0)


def test_a_conductor_in_a_sleeve_is_not_called_singular():
    medium = Medium(diffusion())
    rings = medium.ring(0.5)
    medium.set(rings < 7, np.where(rings < 6, 9e6, 2e-10)[rings < 7])
    medium.set(rings < 12, np.where(rings < 10, 9e6, 2e-10))
    # One layer of cells on the boundary leaves no trace of the sleeve in the matrix.
    with pytest.raises(ValueError, match="Double precision cannot"):
        medium.set(rings == 10, 9e6)


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(3))
def test_pieces_are_the_components_of_the_matrix(seed, monkeypatch):
    monkeypatch.setattr(pieces, "_ENTRIES_AT_ONCE", 500)
    A, rng = Medium(diffusion()).A, np.random.default_rng(seed)
    rows, (first, last) = linalg.to_scipy(A), A.getOwnershipRange()
    rows.data[:] = rng.random(rows.nnz) < 0.08 + 0.06 * seed
    rows.data[rows.indices == np.repeat(np.arange(first, last), np.diff(rows.indptr))] = 1
    found = pieces.Pieces(linalg.to_petsc(cases.WORLD, rows, last - first), 1).of_dofs()
    found = np.concatenate(cases.WORLD.allgather(found))
    whole = sp.vstack(cases.WORLD.allgather(rows)).toarray()
    labels = connected_components(whole, directed=False)[1]
    labels[np.bincount(labels)[labels] == 1] = -1
    np.testing.assert_array_equal(found[:, None] == found, labels[:, None] == labels)

"""Well-posed forms composed at random, through many changes, against ``LinearProblem``.

For a long run with a fresh seed, which goes on past failures and prints counts::

    FORMS_MINUTES=30 pytest -s tests/test_composed_forms.py

``FORMS_SEED`` repeats such a run. ``check`` repeats one ``Recipe`` that it has printed.
"""

import os
import secrets
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from random import Random
from typing import NamedTuple

import basix.ufl
import numpy as np
import pytest
import systems
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from ufl import avg, div, grad, inner, jump

import cases
import dolfinx_randms as rms
from dolfinx_randms._backend.compat import VERSION, facet_entities, unmerged
from dolfinx_randms._elliptic import assembly, domains, lifting, load
from dolfinx_randms._method import model
from dolfinx_randms._method.online import caches
from helpers import HAS_CONDITIONS

pytestmark = pytest.mark.serial

MINUTES = float(os.environ.get("FORMS_MINUTES", 0))
DIMS = dict(interval=1, triangle=2, quadrilateral=2, tetrahedron=3, hexahedron=3, prism=3)
CELLS, PATCHES = {1: (96,), 2: (20, 15), 3: (12, 4, 3)}, {1: (8,), 2: (4, 3), 3: (4, 2, 1)}
TAGS = ["everywhere", "everywhere", "everywhere", 0, 1, 2, (1, 2), (2, 0), 7]  # nothing has a 7
RULES = {
    "default": {},
    "low": {"quadrature_degree": 1},
    "high": {"quadrature_degree": 4},
    "lumped": {"quadrature_degree": 1, "quadrature_rule": "vertex"},
}
ORDERS = dict(value=0, grad=1, dx=1, div=1, sym=1, laplace=2)
SIDES = {"+": lambda e: e("+"), "-": lambda e: e("-"), "avg": avg, "jump": jump}
CONTINUOUS = ["constant", "constants", "P1", "vector", "x"]
INPUTS = [*CONTINUOUS, "P1", "DG0", "DG0", "DG1", "mixed", "sub", "quadrature"]
LAWS = {  # positive, and of order one, for arguments between one and two
    "plain": lambda f, g: f,
    "product": lambda f, g: f * g / 2,
    "sum": lambda f, g: (f + g) / 2,
    "quotient": lambda f, g: f / g,
    "exp": lambda f, g: ufl.exp(-f) * g,
    "switch": lambda f, g: ufl.conditional(ufl.real(g) > 1.4321, f, f**2 / 4),
    "variable": lambda f, g: ufl.diff((w := ufl.variable(f)) ** 2 * g / 4, w),
}
if not HAS_CONDITIONS:
    LAWS["switch"] = LAWS["sum"]
CHANGES = ["boundary", "source", "source", "sources", "local", "local", "drift"]
OTHER_SPACES = ["mixed", "N1curl", "RT"]
RARE_CHANGES = ["wide", "move", "conditions", "zero", "all"]


class Term(NamedTuple):
    """``law(*inputs) * trial(u) * test(v)``. In a load, a ``Function`` or one stands for ``u``."""

    measure: str
    tag: object
    rule: str
    trial: str | None
    test: str
    sides: tuple[str, str, str]  # of the coefficient, of u and of v
    law: str
    inputs: tuple[str, str]
    strong: bool


PLAIN = Term("dx", 1, "default", "value", "value", ("+",) * 3, "plain", ("P1", "P1"), False)


class Recipe(NamedTuple):
    cell: str
    element: str
    vector: bool
    warped: bool
    medium: str
    split: bool  # whether the coercive part is written subdomain by subdomain
    boundary: str
    data: str  # where the subdomain data stands, and in what shape
    a: tuple[Term, ...]
    L: tuple[Term, ...]
    changes: tuple[str, ...]
    seed: int
    space: str = ""  # one of OTHER_SPACES, in place of the vector Lagrange one


def draw_term(random, cell, element, is_load):
    """One that DOLFINx is likely to take."""
    pick, measures = random.choice, ["dx"] * 3
    if cell != "prism":
        measures += ["ds"] * 2 + ["dS"] * 3
    if element[0] == "P" and VERSION >= (0, 10):
        measures += ["dP", "dr"] if cell in ("tetrahedron", "hexahedron") else ["dP"]
    measure = pick(measures)
    names = {"dx": INPUTS, "dP": CONTINUOUS}.get(measure, INPUTS[:-1])
    if cell != "prism" and measure in ("dx", "ds", "dS"):
        names = [*names, "size" if measure == "dx" else pick(["size", "normal"])]
    if VERSION >= (0, 10) and measure in ("dx", "ds") and cell not in ("interval", "prism"):
        names = [*names, "submesh" if measure == "dx" else "skin"]
    inputs = tuple(pick(names) + pick(["", "'"]) for _ in range(2))
    rule = pick(["default", "default", "low", "high", "lumped"])
    if rule == "lumped" and (measure != "dx" or cell == "prism"):
        rule = "default"
    operators = ["value"] * (12 if element == "DG0" else 3) + ["grad", "grad", "dx", "div", "sym"]
    if element == "P2" and cell in ("interval", "triangle"):
        operators += ["laplace"]
    trial, test = pick(operators), pick(operators)
    sides = pick(["+", "-", "avg"]), pick(list(SIDES)), pick(list(SIDES))
    if is_load:
        trial = pick([None, None, trial])
    elif random.random() < 0.5:
        trial, sides = test, (*sides[:2], sides[1])
    law = pick(["plain", "plain", *LAWS])
    tag = 1 if "submesh" in str(inputs) else pick(TAGS)
    if "quadrature" not in str(inputs) and measure != "dP" and random.random() < 0.1:
        law = "slope"
    return Term(measure, tag, rule, trial, test, sides, law, inputs, random.random() < 0.5)


def draw_terms(random, cell, element, is_load):
    """UFL merges the integrals of an integrand that comes twice."""
    terms = [draw_term(random, cell, element, is_load) for _ in range(random.randint(1, 3))]
    if random.random() < 0.3 and "submesh" not in str(terms[0].inputs):
        terms.append(terms[0]._replace(tag=random.choice(TAGS)))
    return tuple(terms)


def draw_other_recipe(random, space):
    recipe = draw_recipe(random, ["triangle", "quadrilateral"], ["P1"])
    a, L = ([t for t in terms if t.measure != "dP"] or [PLAIN] for terms in (recipe.a, recipe.L))
    boundary = recipe.boundary.replace("component", "left")
    return recipe._replace(space=space, vector=True, a=tuple(a), L=tuple(L), boundary=boundary)


def draw_recipe(random, cells=(*DIMS, "triangle", "quadrilateral"), elements=None):
    pick = random.choice
    cell = pick(list(cells))
    element = pick(elements or ["P1", "P1", "P2"] + ([] if cell == "prism" else ["DG0", "DG1"]))
    if cell == "prism" and VERSION < (0, 11):  # whose dofmap crashes for a higher degree
        element = "P1"
    a, L = (draw_terms(random, cell, element, is_load) for is_load in (False, True))
    changes = [*CHANGES, *random.sample(RARE_CHANGES, 2)]
    return Recipe(
        cell,
        element,
        vector=random.random() < (0.1 if DIMS[cell] == 3 and element != "P1" else 0.35),
        warped=random.random() < 0.5,
        medium=pick(["DG0", "DG0", "P1"] + (["quadrature"] if element == "P1" else [])),
        split=random.random() < 0.3,
        boundary=pick(["left", "all", "component"] + ([] if cell == "prism" else ["weak"])),
        data=pick(["every", "first", "lists"] if VERSION >= (0, 10) else ["every"]),
        a=a,
        L=L,
        changes=tuple(random.sample(changes, len(changes))),
        seed=random.randrange(2**32),
    )


def apply(operator, w):
    if operator in ("div", "sym") and not w.ufl_shape:
        operator = "grad"
    operators = {
        "value": lambda: w,
        "grad": lambda: grad(w),
        "dx": lambda: w.dx(0),
        "div": lambda: div(w),
        "sym": lambda: ufl.sym(grad(w)),
        "laplace": lambda: div(grad(w)),
    }
    return operators[operator]()


def against_gradient(operator, q, v):
    """The ``F`` with ``inner(F, grad(v)) == inner(q, apply(operator, v))``, for first orders."""
    identity = ufl.Identity(grad(v).ufl_shape[-1])
    if operator == "dx":
        first = identity[0, :]
        return ufl.outer(ufl.conj(q), first) if v.ufl_shape else q * first
    if operator == "grad" or not v.ufl_shape:
        return q
    return q * identity if operator == "div" else ufl.sym(q)


def filled(shape):
    entries = np.cos(np.arange(np.prod(shape))).reshape(shape)
    return ufl.as_tensor(entries.tolist()) if shape else ufl.as_ufl(1.0)


class Composed:
    """The forms of a recipe, the flux that they have, and the changes of their inputs."""

    def __init__(self, recipe):
        self.recipe, self.rng = recipe, np.random.default_rng(recipe.seed)
        self.dim = dim = DIMS[recipe.cell]
        self.h, self.inputs, self.masks = 1 / CELLS[dim][0], {}, {}
        if dim == 1:
            self.mesh = mesh.create_unit_interval(cases.WORLD, *CELLS[1])
        else:
            create = mesh.create_rectangle if dim == 2 else mesh.create_box
            corners = [np.zeros(dim), self.h * np.array(CELLS[dim])]
            cell = getattr(mesh.CellType, recipe.cell)
            self.mesh = create(cases.WORLD, corners, CELLS[dim], cell)
        if recipe.warped:
            self.move(0.1)
        self.cell_tags, self.entity_maps = self.tags("cell"), []
        self.degree, self.continuous = int(recipe.element[-1]), recipe.element[0] == "P"
        family, shape = "Lagrange" if self.continuous else "DG", (dim,) if recipe.vector else ()
        self.V = fem.functionspace(self.mesh, (family, self.degree, shape))
        if recipe.space == "mixed":
            parts = [basix.ufl.element("P", recipe.cell, degree) for degree in (2, 1)]
            self.V = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))
        elif recipe.space:
            self.V = fem.functionspace(self.mesh, (recipe.space, 1))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.g, self.old = fem.Function(self.V), fem.Function(self.V)
        self.k = fem.Function(self.space(recipe.medium))
        self.k.x.array[:] = 30 ** self.rng.random(len(self.k.x.array))
        self.renew(self.g)
        self.renew(self.old)
        self.bcs = self.conditions(recipe.boundary)
        a, L = self.base()
        a += sum(self.integral(term, self.u) for term in recipe.a)
        L += sum(self.integral(term, self.old, is_load=True) for term in recipe.L)
        self.data = {}
        self.a, self.L = self.with_data(a), self.with_data(L)

    def space(self, name):
        if name in ("submesh", "skin"):
            dim = self.dim - (name == "skin")
            entities = cases.facets(self.mesh) if name == "skin" else self.cell_tags.find(1)
            part, link = mesh.create_submesh(self.mesh, dim, entities)[:2]
            self.entity_maps.append(link)
            return fem.functionspace(part, ("Lagrange", 1))
        cell = self.mesh.basix_cell()
        p1, dg0 = basix.ufl.element("Lagrange", cell, 1), basix.ufl.element("DG", cell, 0)
        elements = {
            "P1": p1,
            "DG0": dg0,
            "DG1": ("DG", 1),
            "vector": ("Lagrange", 1, (2,)),
            "sub": ("DG", 0, (2,)),
            "mixed": basix.ufl.mixed_element([dg0, p1]),
            "quadrature": basix.ufl.quadrature_element(cell, degree=2),
        }
        return fem.functionspace(self.mesh, elements[name])

    def input(self, name):
        """A scalar between one and two. Terms that give the same name share it."""
        kind = name.rstrip("'")
        if kind == "x":
            return 1.5 + ufl.sin(5 * ufl.SpatialCoordinate(self.mesh)[0]) / 2
        if kind == "size":
            return 1 + ufl.tanh(ufl.CellDiameter(self.mesh) / self.h)
        if kind == "normal":
            return 1.5 + ufl.FacetNormal(self.mesh)[0] / 2
        if name not in self.inputs:
            if kind.startswith("constant"):
                item = cases.constant(self.mesh, 1 if kind == "constant" else [1, 1])
            else:
                item = fem.Function(self.space(kind))
            self.renew(item)
            self.inputs[name] = item.sub(1) if kind == "sub" else item
        item = self.inputs[name]
        return (item[0] + 2 * item[1]) / 3 if item.ufl_shape else item

    def conditions(self, where):
        if where == "weak" or not self.continuous:
            return []
        top = self.h * np.array(CELLS[self.dim])[:, None]

        def on_boundary(x):
            return (np.minimum(x[: self.dim], top - x[: self.dim]) < 1e-9).any(axis=0)

        marker = on_boundary if where == "all" else lambda x: x[0] < 1e-9
        if self.recipe.space:
            return [cases.dirichlet(self.g, marker)]
        bcs = [fem.dirichletbc(self.g, fem.locate_dofs_geometrical(self.V, marker))]
        if where == "component":
            nodes = fem.locate_dofs_geometrical(self.V, lambda x: x[0] > 1 - 1e-9)
            W, bs = self.V.sub(0) if self.V.num_sub_spaces else self.V, self.V.dofmap.bs
            if not W.ufl_element().reference_value_shape:
                bcs.append(fem.dirichletbc(cases.constant(self.mesh, 1), bs * nodes, W))
        return bcs

    def base(self):
        """Diffusion, by interior penalties or two-point fluxes if the space is discontinuous."""
        u, v, k, h, n = self.u, self.v, self.k, self.h, ufl.FacetNormal(self.mesh)
        dx, ds, dS = (ufl.Measure(name, self.mesh) for name in ("dx", "ds", "dS"))
        if self.recipe.medium == "quadrature":
            dx = dx(degree=2)
        term = inner(k * grad(u), grad(v)) if self.degree else inner(k * u, v)
        if self.recipe.space in ("N1curl", "RT"):  # whose gradients vanish for many functions
            term += inner(k * u, v) / h**2
        a = term * dx(1) + term * dx((0, 2, 3)) if self.recipe.split else term * dx
        L = 0
        if not self.continuous:
            penalty = (40 if self.degree else 1) / h
            a += penalty * inner(avg(k) * jump(u), jump(v)) * dS
        if self.degree and not self.continuous:
            a -= inner(ufl.dot(avg(k * grad(u)), n("+")), jump(v)) * dS
            a -= inner(jump(u), ufl.dot(avg(k * grad(v)), n("+"))) * dS
        if self.recipe.boundary == "weak" or not self.continuous:
            a, L = a + inner(u, v) / h * ds, inner(self.g, v) / h * ds
        return a, L

    def factor(self, term, u, is_load=False):
        """What multiplies the term's derivative of ``v``. Only a symmetric one may be large."""
        sides = [SIDES[side] if term.measure == "dS" else lambda e: e for side in term.sides]
        shape = apply(term.test, self.v).ufl_shape
        q = filled(shape) if term.trial is None else apply(term.trial, u)
        if isinstance(q, ufl.classes.Zero):
            return ufl.zero(*shape)
        if q.ufl_shape != shape:
            q = inner(q, filled(q.ufl_shape)) * filled(shape) / 3
        if term.trial is not None:
            q = sides[1](q)
        symmetric = term.trial == term.test and term.sides[1] == term.sides[2]
        size = (30 if term.strong else 1) if symmetric or is_load else 0.03
        size *= self.h ** {"dx": 0, "dP": self.dim, "dr": 2}.get(term.measure, 1)
        size *= (self.h / 4) ** [term.trial, term.test].count("laplace")
        f, g = map(self.input, term.inputs)
        coefficient = f + self.h / 8 * g.dx(0) if term.law == "slope" else LAWS[term.law](f, g)
        return size * sides[0](coefficient) * q

    def integral(self, term, u, is_load=False):
        rule, test = RULES[term.rule], apply(term.test, self.v)
        if any(name.startswith("quadrature") for name in term.inputs):
            rule = {"quadrature_degree": 2}
        if term.measure == "dS" and not isinstance(test, ufl.classes.Zero):
            test = SIDES[term.sides[2]](test)
        measure = ufl.Measure(term.measure, self.mesh, term.tag, rule)
        return inner(self.factor(term, u, is_load), test) * measure

    def tags(self, kind):
        """Slanted stripes. Facet tags hold both interior and exterior facets, as a file's do."""
        dim = {"cell": self.dim, "vertex": 0, "ridge": 1}.get(kind, self.dim - 1)
        topology = self.mesh.topology
        topology.create_entities(dim)
        topology.create_connectivity(dim, self.dim)
        entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        x = mesh.compute_midpoints(self.mesh, dim, entities)
        values = ((x @ [5.9, 3.1, 2.3] + 1.01) % 4).astype(np.int32)
        kept = (values < 3) | (kind == "cell")
        return mesh.meshtags(self.mesh, dim, entities[kept], values[kept])

    def subdomain_data(self, kind):
        tags = self.tags(kind)
        if self.recipe.data != "lists" or kind in ("vertex", "ridge"):
            return tags
        lists = [(tag, tags.find(tag)) for tag in (0, 1, 2, 3, 7)]
        if kind == "cell":
            return [(tag, cells[::-1].copy()) for tag, cells in lists]
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)
        outer = mesh.exterior_facet_indices(self.mesh.topology)
        keep = np.intersect1d if kind == "exterior_facet" else np.setdiff1d
        return [(t, facet_entities(self.mesh, kind, keep(f, outer)).ravel()) for t, f in lists]

    def with_data(self, form):
        integrals, seen = [], set()
        for integral in form.integrals():
            kind = integral.integral_type()
            if kind not in seen or self.recipe.data != "first":
                if kind not in self.data:
                    self.data[kind] = self.subdomain_data(kind)
                integral = integral.reconstruct(subdomain_data=self.data[kind])
            seen.add(kind)
            integrals.append(integral)
        return ufl.Form(integrals)

    def squared_flux(self, w):
        """Of what multiplies ``grad(v)`` in cells, or in finite volumes of the two-point flux."""
        if not self.degree:
            return inner(avg(self.k) * jump(w), avg(self.k) * jump(w)) * ufl.dS
        fluxes = dict.fromkeys([1, (0, 2, 3)], self.k * grad(w))
        for term in self.recipe.a:
            if term.measure == "dx" and ORDERS[term.test] == 1:
                inside = fem.Function(self.space("DG0"))
                everywhere = term.tag == "everywhere"
                inside.x.array[:] = everywhere or np.isin(self.cell_tags.values, term.tag)
                part = inside * against_gradient(term.test, self.factor(term, w), self.v)
                for tag in [1] if term.tag == 1 else fluxes:  # a submesh has only those cells
                    fluxes[tag] += part
        degree = 2 if "quadrature" in str((self.recipe.medium, self.recipe.a)) else 2 * self.degree
        dx = ufl.dx(domain=self.mesh, subdomain_data=self.cell_tags)
        return sum(inner(flux, flux) * dx(tag, degree=degree) for tag, flux in fluxes.items())

    def flux_is_definable(self):
        """It is not with derivatives of both functions on vertices or ridges."""
        odd = (term for term in self.recipe.a if term.measure in ("dP", "dr"))
        return not any(ORDERS[term.trial] and ORDERS[term.test] for term in odd)

    def renew(self, item):
        values = item.x.array if isinstance(item, fem.Function) else item.value
        values[...] = self.rng.uniform(1, 2, values.shape)

    def move(self, step):
        x = self.mesh.geometry.x[:, : self.dim]
        inside = (x > 1e-9) & (x < self.h * np.array(CELLS[self.dim]) - 1e-9)
        x += step * self.h * inside * self.rng.uniform(-1, 1, x.shape)

    def change_locally(self, function):
        """Some of the dofs of one cell, which is often at the boundary."""
        dofmap, rng = function.function_space.dofmap, self.rng
        domain, cells = function.function_space.mesh, np.arange(len(dofmap.list), dtype=np.int32)
        x = mesh.compute_midpoints(domain, domain.topology.dim, cells)[:, 0]
        near = np.flatnonzero(x - x.min() < rng.choice([self.h / 2, 2 * self.h, 1, 1]))
        dofs = (dofmap.list[rng.choice(near), :, None] * dofmap.bs + np.arange(dofmap.bs)).ravel()
        dofs = rng.choice(dofs, rng.integers(1, 4))
        function.x.array[dofs] = rng.uniform(1, 30 if function is self.k else 2, len(dofs))

    def steps(self, change):
        """Make a change several times, and yield after each."""
        rng, sources = self.rng, [*self.L.coefficients(), *self.L.constants()]
        media = self.a.coefficients()
        if change == "local":
            for i in rng.permutation(len(media))[:3]:
                yield self.change_locally(media[i])
        elif change == "boundary":
            for _ in range(3):
                yield self.renew(self.g)
        elif change == "source" and sources:
            source = sources[rng.integers(len(sources))]
            for _ in range(4):
                yield self.renew(source)
        elif change in ("sources", "all"):
            for _ in range(2):
                items = sources if change == "sources" else [self.g, *self.inputs.values()]
                yield [self.renew(item) for item in items]
        elif change == "drift":
            for _ in range(2):
                for function in media:
                    function.x.array[:] *= rng.uniform(0.99, 1.01, len(function.x.array))
                yield
        elif change == "zero":
            self.old.x.array[:] = 0
            yield
            yield self.renew(self.old)
        elif change == "wide":
            self.k.x.array[:] = rng.permutation(self.k.x.array)
            yield
        elif change == "move":
            yield self.move(0.02)
        elif change == "conditions":
            self.bcs = self.conditions("left" if self.recipe.boundary == "all" else "all")
            yield


def reference_problem(composed, compiling):
    options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
    options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    prefix = {"petsc_options_prefix": "composed_"} if VERSION >= (0, 10) else {}
    # DOLFINx gets some merged integrals wrong. test_forms.py has that case, with another oracle.
    a, L, bcs = unmerged(composed.a), unmerged(composed.L), composed.bcs
    return LinearProblem(a, L, bcs=bcs, petsc_options=options, **compiling, **prefix)


def check(recipe, counts, jit_options):
    """Solve after every change, and compare the system, the values and the flux."""
    composed = Composed(recipe)
    compiling = {"jit_options": jit_options}
    if composed.entity_maps:
        compiling["entity_maps"] = composed.entity_maps
    try:
        oracle = reference_problem(composed, compiling)
        oracle.solve()
    except Exception as error:
        print(f"LinearProblem raised {error!r}")
        counts[f"not taken by LinearProblem: {error!r:.90}"] += 1
        return
    counts["forms"] += 1
    patches = rms.create_patches(composed.mesh, PATCHES[composed.dim], 1)
    case = cases.Case(composed.a, composed.L, composed.bcs, patches)
    w = fem.Function(composed.V)
    try:
        problem = case.build(flux_tol=None if recipe.space else 1e-3, **compiling)
        squared_flux = None if recipe.space else fem.form(composed.squared_flux(w), **compiling)
    except NotImplementedError as error:
        if "flux_tol=0.001 cannot be checked" not in str(error) or composed.flux_is_definable():
            raise
        counts[f"refused: {error!s:.90}"] += 1
        problem, squared_flux = case.build(**compiling), None

    def flux_norm(values):
        w.x.array[:] = values
        return np.sqrt(fem.assemble_scalar(squared_flux).real)

    def compare(when):
        reference = oracle.solve()
        rough = np.abs(reference.x.array).max() * np.sin(np.arange(len(w.x.array)))
        flows = squared_flux and flux_norm(reference.x.array) > 1e-12 * flux_norm(rough)
        with warnings.catch_warnings():
            if not flows:  # a flux of zero has no relative error, and the solver may say so
                warnings.filterwarnings("ignore", "flux_tol=0.001 cannot be met")
            uh = problem.solve()
        counts["solves"] += 1
        assert (problem.A - oracle.A).norm() <= 1e-12 * oracle.A.norm(), f"A, {when}"
        assert (problem.b - oracle.b).norm() <= 1e-11 * oracle.b.norm(), f"b, {when}"
        assert max(systems.field_errors(uh, reference.x.array)) <= 1e-4, f"values, {when}"
        if flows:
            error = flux_norm(uh.x.array - reference.x.array) / flux_norm(reference.x.array)
            assert error <= 1e-3, f"flux, {when}"

    compare("at first")
    for change in recipe.changes:
        for _ in composed.steps(change):
            if change == "conditions":
                problem.bcs, oracle = composed.bcs, reference_problem(composed, compiling)
            compare(f"after the change {change!r}")


def engage_shortcuts(monkeypatch):
    """Let small meshes take every shortcut, and return the counter of their uses."""
    counts = Counter()
    monkeypatch.setattr(load, "_MANY_CELLS", 0)
    monkeypatch.setattr(lifting, "_MANY_ENTRIES", 0)
    monkeypatch.setattr(model, "_MIN_UNKNOWNS_FOR_SINGLE", 0)

    def watch(label, owner, name, engaged=lambda result, *arguments: True):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            result = original(*arguments, **options)
            counts[label] += bool(engaged(result, *arguments))
            return result

        monkeypatch.setattr(owner, name, counted)

    def lifts_by_cut(result, self, dofs, size):
        return self._domains.separable and len(dofs)

    def recalls(result, *_):
        return result.coefficients.any()

    watch("shortcut: load from terms", load.Load, "_add_up", lambda finite, _: finite)
    watch("shortcut: term as a matrix", load._Term, "_assemble_matrix")
    watch("shortcut: cut form", domains.Domains, "cut")
    watch("shortcut: lifting by a cut", lifting.Lifting, "_assemble", lifts_by_cut)
    watch("shortcut: partial reassembly", assembly.Assembler, "update", lambda r, *_: r is not None)
    watch("shortcut: local update", model, "update_duals", lambda duals, *_: duals is not None)
    watch("shortcut: drift", model, "iterate")
    watch("shortcut: cached responses", caches.Cache, "recall", recalls)
    watch("loads left whole", load.Load, "_try_to_follow", lambda _, it, __: not it._divisible)
    return counts


@pytest.fixture
def counts(monkeypatch):
    return engage_shortcuts(monkeypatch)


@pytest.fixture
def jit_options(tmp_path):
    return {"cffi_extra_compile_args": ["-O0", "-g0", "-w"], "cache_dir": tmp_path}


def draw_any_recipe(random):
    if random.random() < 0.25:
        return draw_other_recipe(random, random.choice(OTHER_SPACES))
    return draw_recipe(random)


def for_recipes(test, number, start, draw=draw_recipe):
    """Shrinking would compile for hours, and Hypothesis's own draws favour equal forms."""
    recipes = st.randoms(use_true_random=True).map(draw)
    options = settings(
        max_examples=number,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    seed(start)(options(given(recipes)(test)))()


@pytest.mark.skipif(MINUTES > 0, reason="the long run takes its place")
def test_a_few_composed_forms(counts, jit_options):
    for_recipes(lambda recipe: check(recipe, counts, jit_options), 5, 0)
    assert counts["forms"] >= 3, counts


@pytest.mark.skipif(MINUTES > 0, reason="the long run takes its place")
@pytest.mark.parametrize("space", OTHER_SPACES)
def test_a_composed_form_on_another_space(space, counts, jit_options):
    check(draw_other_recipe(Random(space), space), counts, jit_options)
    assert counts["forms"] == 1, counts


class OutOfTime(BaseException):
    """Passes through Hypothesis."""


@pytest.mark.skipif(not MINUTES, reason="set FORMS_MINUTES for a long run")
@pytest.mark.timeout(0)
def test_composed_forms_for_minutes(counts, jit_options):
    start, began = int(os.environ.get("FORMS_SEED", secrets.randbits(32))), time.monotonic()
    print(f"\nFORMS_SEED={start}", flush=True)

    def record(recipe):
        if time.monotonic() - began > 60 * MINUTES:
            raise OutOfTime
        print(f"{time.monotonic() - began:.0f} s: {recipe}", flush=True)  # in case of a crash
        try:
            check(recipe, counts, jit_options)
        except (Exception, ufl.algorithms.check_arities.ArityMismatch):
            counts["failures"] += 1
            print(f"FAILED\n{traceback.format_exc(-4)}", flush=True)

    with suppress(OutOfTime):
        for_recipes(record, 10**6, start, draw_any_recipe)
    print(f"{(time.monotonic() - began) / 60:.1f} minutes")
    print(*(f"{count:8} {label}" for label, count in sorted(counts.items())), sep="\n")
    assert not counts["failures"]

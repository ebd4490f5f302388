"""Ctrl-C at many moments of a solve. It must reach the user, and cost nothing but that solve.

A trace function raises it in front of a line of the package, so every run is the same.
"""

import sys
from pathlib import Path

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cases
import dolfinx_randms as rms
from cases import relative_error
from dolfinx_randms import transport
from dolfinx_randms._elliptic import load
from helpers import midpoints, new_wave

pytestmark = pytest.mark.serial
PACKAGE = str(Path(rms.__file__).parent)


def traced(call, target=None):
    """Return the places that a call passes, or interrupt it at the target, which is one of them.

    A place is a file, a line and how many Python callbacks of PETSc's it is within.
    """
    places, depth = {}, 0

    def trace(frame, event, _):
        nonlocal depth
        code = frame.f_code
        if not code.co_filename.startswith(PACKAGE):
            return None
        if code.co_qualname.startswith(("Action.mult", "_Kernel.apply", "_Kernel.matApply")):
            depth += (event == "call") - (event == "return")
        if event == "line":
            place = code.co_filename.removeprefix(PACKAGE), frame.f_lineno, depth
            places[place] = None
            if place == target:
                raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(before)
    return list(places)


def interrupt(problem, change, reference, folder, files, count):
    """Interrupt at ``count`` lines of each file and each depth of callbacks, after changes."""
    change()
    places = traced(problem.solve)
    groups = [[p for p in places if p[0].endswith(name)] for name in files]
    groups += [[p for p in places if p[2] == depth] for depth in sorted({p[2] for p in places})]
    assert all(groups)
    targets = [p for group in groups for p in group[:: -(-len(group) // count)]]
    struck = 0
    for target in targets:
        change()
        try:
            assert target not in traced(problem.solve, target), "the interrupt was swallowed"
        except KeyboardInterrupt:
            struck += 1
        assert not PETSc.Options().hasName("randms_pc_type")
        if struck % 8 == 1:
            problem.save(folder / "basis.h5")
        assert relative_error(problem.solve(), reference()) <= 1e-4, target
    assert struck > len(targets) / 2


def diffusion():
    case = cases.diffusion(cases.rough(cases.square(16), 10, 4), (2, 2), 2, source=1.0)
    return case, np.random.default_rng(0)


@pytest.mark.parametrize(
    ("reach", "options"),
    [(0.2, {}), (2, {}), (0.2, {"local_ksp_type": "richardson"})],
    ids=["local", "everywhere", "iterative patches"],
)
def test_after_a_change_of_the_medium(reach, options, folder, capfd):
    case, rng = diffusion()
    problem, near = case.build(petsc_options=options), midpoints(case.V.mesh).max(axis=1) < reach

    def change():
        case.medium.x.array[near] = 10 ** rng.random(near.sum())

    interrupt(problem, change, case.reference, folder, ["assembly.py"], 7)
    problem.save(folder / "basis.h5")
    assert relative_error(case.build(basis=folder / "basis.h5").solve(), case.reference()) <= 1e-4
    assert not capfd.readouterr().err


def test_after_a_change_of_the_conditions(folder):
    case, _ = diffusion()
    choices = [case.bcs, [cases.dirichlet(case.boundary, lambda x: x[1] < 0.7)]]
    problem = case.build(sampler="full")

    def change():
        choices.reverse()
        problem.bcs = case.bcs = choices[0]

    interrupt(problem, change, case.reference, folder, ["_elliptic/problem.py"], 12)


def test_after_a_change_of_the_load(folder, monkeypatch):
    """A load that is being split has other values for a moment, which must not stay."""
    monkeypatch.setattr(load, "_MANY_CELLS", 0)
    case, rng = diffusion()
    f, given = fem.Function(case.V), fem.Function(case.V)
    case.L = ufl.inner(100 * f, case.a.arguments()[0]) * ufl.dx
    problem = case.build()

    def change():
        case.V.mesh.geometry.x[:] *= 1.0001  # which makes the load whole again
        for step in range(3):
            if step:
                problem.solve()
            new_wave(given, rng)
            f.x.array[:] = given.x.array

    def reference():
        assert np.array_equal(f.x.array, given.x.array)
        return case.reference()

    interrupt(problem, change, reference, folder, ["trial_values.py"], 8)


def test_in_transport(folder):
    domain, rng = cases.square(8), np.random.default_rng(0)
    absorption = cases.rough(domain, 10, 4)
    arguments = {
        "ordinates": transport.level_symmetric_ordinates(2),
        "absorption": absorption,
        "inflow": 1.0,
        "patches": rms.create_patches(domain, (2, 2), 1),
    }
    problem, twin = (cases.TransportCase(domain, arguments).build() for _ in range(2))

    def change():
        absorption.x.array[:3] = 10 ** rng.random(3)

    interrupt(problem, change, twin.solve_fine, folder, ["_operator.py"], 6)

"""Time problems with several fields or with edge elements, against a factorisation by MUMPS.

    python benchmarks/several_fields.py [--output output] [PART ...]

Both solvers run in one process, on one thread, and take turns. The script writes
several_fields.md, and fails if the error of any field is above the default tolerance.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
import systems
import ufl
from dolfinx import fem

import cases
import peers
from harness import TOLERANCES, Results, parse_parts, run_job, table
from peers import seconds
from race import excess

EARLIER, QUERIES = 30, 10

PARTS: dict[str, tuple[Callable[[int], systems.System], int]] = {
    "darcy": (lambda n: systems.darcy(systems.lognormal(cases.cube(n), n)), 48),
    "curl-curl": (lambda n: systems.curl_curl(systems.lognormal(cases.cube(n), n)), 42),
    "biot": (lambda n: systems.biot(systems.lognormal(cases.square(n), n)), 256),
}


def factorise(system: systems.System) -> PETSc.KSP:
    """MUMPS's symmetric factorisation, for which Biot's flow equations are multiplied by -dt."""
    a = system.a
    if system.step:
        *others, q = test = a.arguments()[0]
        a = ufl.replace(a, {test: ufl.as_vector([*others, -system.step * q])})
    A = fem.petsc.assemble_matrix(fem.form(a), system.bcs)
    A.assemble()
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return peers.mumps(A, "METIS")


def job(part: str, cells: int) -> dict[str, Any]:
    """The seconds of both solvers, and the errors of our last answer."""
    system, rng, times = PARTS[part][0](cells), np.random.default_rng(1), []
    problem = system.build()

    def advance() -> None:
        if system.previous:
            system.previous.x.array[:] = problem.u.x.array
        else:
            system.new_data(rng)

    for _ in range(EARLIER):
        advance()
        times.append(seconds(problem.solve))
    made = []
    theirs = seconds(lambda: made.append(factorise(system)))
    (ksp,), load, queries = made, fem.form(system.L), []
    x, b = problem.A.createVecRight(), fem.petsc.assemble_vector(load)
    for _ in range(QUERIES):
        advance()
        query, loading = seconds(problem.solve), seconds(lambda: fem.petsc.assemble_vector(b, load))
        queries.append([query, seconds(lambda: ksp.solve(b, x)) + loading * bool(system.previous)])
    query, substitution = np.median(queries, axis=0)
    b.array[:], whole = problem.b.array, ksp.getOperators()[0]
    if system.step:
        b.array[np.unique(system.V.sub(1).dofmap.list)] *= -system.step.value
    return {
        "ours": [problem.report.timings["offline"] + excess(times, query), query],
        "MUMPS": [theirs, substitution],
        "errors": systems.field_errors(problem.u, systems.refined_solution(whole, b, ksp)),
        "size": problem.report.num_dofs,
    }


def main() -> None:
    """Run the parts that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parse_parts(parser, PARTS)
    if args.job:
        job(args.job, 8)  # which compiles the forms
        print(json.dumps(job(args.job, PARTS[args.job][1])))
        return
    results = Results(args.output / "several_fields.md")
    for part in results.runnable(args.parts):
        found = run_job(__file__, part)
        figures = {name: found[name] for name in ("ours", "MUMPS")}
        figures["Ratio"] = np.divide(*figures.values())
        rows = [[name, *map("{:.3g}".format, values)] for name, values in figures.items()]
        errors = ", ".join(f"{error:.0e}" for error in found["errors"])
        note = f"{found['size']:,} unknowns. The errors of our fields: {errors}."
        results.add(part, [*table(["Solver", "Set-up, s", "Query, s"], rows), "", note])
        results.inaccurate += [part] * (max(found["errors"]) > TOLERANCES[0])
    results.require_accuracy()


if __name__ == "__main__":
    main()

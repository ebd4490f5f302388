"""Are the tolerances met on each kind of form, and how good is ``estimate_error``?

    python benchmarks/tolerance.py [--seeds 2] [CASE ...]

Prints a Markdown table, and fails if a row misses. Each row is the worst over the seeds, both
couplings, and tolerances of 1e-2, 1e-4 and 1e-6. The sizes are those at 1e-4.
"""

import argparse
import functools
import itertools

import numpy as np

from cases import CASES, SPE10, WORLD, Case, relative_error

TOLERANCES = (1e-2, 1e-4, 1e-6)


def row(name: str, seeds: int) -> tuple[str, bool]:
    """The table's row for a case, and whether all is well in it."""
    case, found, sizes = CASES[name](), [], {}
    reference = case.reference()
    # Two direct solves tell the reference's own error, which hides a smaller one of ours.
    noise = max(1e-11, 10 * relative_error(case.build(samples=1).solve_fine(), reference))
    for coupling, tol, seed in itertools.product(("lsqr", "galerkin"), TOLERANCES, range(seeds)):
        problem = case.build(tol=tol, coupling=coupling, seed=seed, progress=False)
        u = problem.solve()
        error = relative_error(u, reference)
        flux = case.errors(u, reference)[1] if isinstance(case, Case) else 0
        ratio = problem.estimate_error() / error if error > noise else 1.0
        found.append((error / tol, flux / (10 * tol), max(ratio, 1 / ratio)))
        sizes[coupling, tol] = problem.report.num_coarse_dofs
    worst = np.max(found, axis=0)
    cells = [
        name,
        *(f"{value:.2f}" for value in worst),
        sizes["lsqr", 1e-4],
        sizes["galerkin", 1e-4],
    ]
    return f"| {' | '.join(map(str, cells))} |", bool((worst <= [1, 1, 3]).all())


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES)
    )
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    show = functools.partial(print, flush=True) if WORLD.rank == 0 else str
    show("| Case | Error/tol | Flux error/flux_tol | Estimate off by | LSQR size | Galerkin |")
    show(f"{'|---' * 6}|")
    missed = False
    for name in args.cases:
        if name.startswith("spe10") and not SPE10.is_dir():
            show(f"| {name} | skipped: set SPE10_DIR |")
            continue
        text, good = row(name, args.seeds)
        show(text if good else f"{text} MISSED")
        missed |= not good
    raise SystemExit(missed)


if __name__ == "__main__":
    main()

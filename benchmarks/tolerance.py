"""Is ``tol`` met, with how large a coarse space, and how good is ``estimate_error``?

    python benchmarks/tolerance.py [--seeds 5] [CASE ...]

Prints a Markdown table, and fails if a row misses a target. Each row is the worst over the seeds.
"""

import argparse
import functools
from typing import Any

from cases import CASES, SPE10, WORLD, relative_error
from dolfinx_randms._problem.base import resample

TOLERANCES = (1e-2, 1e-4, 1e-6)
ROUNDING = 1e-11  # below this, the reference's own error hides ours


def rows(name: str, seeds: int) -> list[tuple[str, bool]]:
    """One row a coupling, and whether it meets the targets."""
    case = CASES[name]()
    reference = case.reference()

    def run(**options: object) -> tuple[float, int, float]:
        problem = case.build(progress=False, **options)
        error = relative_error(problem.solve(), reference)
        ratio = problem.estimate_error() / error if error > ROUNDING else 1.0
        return error, problem.report.num_coarse_dofs, max(ratio, 1 / ratio)

    result = []
    for coupling in ("lsqr", "galerkin"):
        fixed = case.build(samples=1, coupling=coupling, progress=False)

        @functools.cache
        def uniform(samples: int, problem: Any = fixed) -> tuple[float, int]:
            # The same as a new build with this many samples, but without assembling again.
            resample(problem, samples=samples)
            return relative_error(problem.solve(), reference), problem.report.num_coarse_dofs

        cells, good = [], True
        misses = [run(samples=samples, coupling=coupling)[2] for samples in (1, 4)]
        for tol in TOLERANCES:
            runs = [run(tol=tol, coupling=coupling, seed=seed) for seed in range(seeds)]
            error, size, miss = map(max, zip(*runs, strict=True))
            low, high = 0, max(2, size // fixed.patches.num_patches)
            while uniform(high)[0] > tol and high < 2**12:
                low, high = high, high * 3 // 2
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if uniform(middle)[0] <= tol else (middle, high)
            growth = size / uniform(high)[1]
            cells.append(f"{error:.0e} | {size} ({growth:.2f})")
            misses.append(miss)
            good &= error <= tol and growth <= 2
        good &= max(misses) <= 3
        result.append((f"| {name} | {coupling} | {' | '.join(cells)} | {max(misses):.2f} |", good))
    return result


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES)
    )
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    show = functools.partial(print, flush=True) if WORLD.rank == 0 else str
    columns = "".join(f" Error at {tol:.0e} | Size (ratio) |" for tol in TOLERANCES)
    show(f"| Case | Coupling |{columns} Estimate off by |\n{'|---' * 9}|")
    missed = False
    for name in args.cases:
        if name.startswith("spe10") and not SPE10.is_dir():
            show(f"| {name} | skipped: set SPE10_DIR |")
            continue
        for row, good in rows(name, args.seeds):
            show(row if good else f"{row} MISSED")
            missed |= not good
    raise SystemExit(missed)


if __name__ == "__main__":
    main()

"""Redraw the figures and the table of Chen, Li, Lu and Wright.

    python benchmarks/paper.py [--output FOLDER] [--seeds 20] [transport elliptic contrast rank]

Each study writes its figures, and prints the numbers that docs/paper.md quotes. Under mpirun the
ranks share out the seeds.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import cases
import dolfinx_randms as rms
from dolfinx_randms import analysis, baselines, plot
from dolfinx_randms._problem.base import resample

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
SAMPLERS = ("white", "smooth")
SLAB_PATCH, SQUARE_PATCH = 1, 6  # the paper counts from one: its patch 2 and its patch (2, 2)
# The paper's method as stated, then with our formulation, then with our samples too.
METHODS = {
    "as stated": {"coupling": "paper", "sampler": "white"},
    "paper's rows, smooth": {"coupling": "paper", "sampler": "smooth"},
    "our rows, white": {"sampler": "white"},
    "our rows, smooth": {},
}


def spread(values: Iterable[float]) -> str:
    """The median, and the range from the 10th to the 90th percentile."""
    low, median, high = np.percentile(list(values), [10, 50, 90])
    return f"{median:.2g} ({low:.2g} to {high:.2g})"


def power(name: str, n: int) -> str:
    """The label for a small parameter that is a power of two."""
    return f"{name} = 1" if n == 0 else f"{name} = $2^{{-{n}}}$"


class Studies:
    """The studies, with the folder and the seeds that they share."""

    def __init__(self, folder: Path, seeds: int) -> None:
        self.folder, self.seeds = folder, seeds

    def say(self, text: str) -> None:
        """Print a result."""
        if WORLD.rank == 0:
            print(text, flush=True)

    def figure(self, rows: int, columns: int, width: float = 4.2) -> Any:
        """Start a figure, and return its axes."""
        return plt.subplots(
            rows, columns, figsize=(width * columns, 3.3 * rows), layout="constrained"
        )[1]

    def panels(self, groups: int) -> list[list[Any]]:
        """Start a figure in which each group has one panel beside a square of four."""
        grids = self.figure(2 * groups, 3).reshape(groups, 2, 3)
        for grid in grids:
            grid[1, 0].remove()
        return [[grid[0, 0], *grid[:, 1:].flat] for grid in grids]

    def save(self, name: str) -> None:
        """Write the current figure."""
        if WORLD.rank == 0:
            plt.savefig(self.folder / f"{name}.png", dpi=80)
        plt.close()

    def over_seeds(self, compute: Callable[[int], Any]) -> np.ndarray:
        """One row of results for each seed."""
        mine = [compute(seed) for seed in range(WORLD.rank, self.seeds, WORLD.size)]
        return np.array([row for part in WORLD.allgather(mine) for row in part])

    def projection_errors(
        self, problem: Any, patch: int, counts: Sequence[int], name: str
    ) -> dict[str, np.ndarray]:
        """By sampler, the projection error of the buffered Green's matrix, (seeds, counts)."""
        green, curves = analysis.greens_matrix(problem, patch), {}
        # The samples lie in the span of the modes, so the modes' coordinates lose nothing.
        target = np.diag(green.singular_values)
        for sampler in SAMPLERS:

            def errors(seed: int, sampler: str = sampler) -> list[float]:
                basis = green.modes.T @ analysis.sampled_basis(
                    problem, patch, max(counts), sampler, seed
                )
                return [analysis.projection_error(target, basis[:, :k]) for k in counts]

            curves[sampler] = self.over_seeds(errors)
            quoted = (f"{k}: {spread(curves[sampler][:, counts.index(k)])}" for k in (10, 50))
            self.say(f"projection error, {name}, {sampler}, samples {'; '.join(quoted)}")
        curves["best possible"] = green.singular_values[list(counts)] / green.singular_values[0]
        return curves

    def global_errors(self, case: Any, counts: Sequence[int], name: str) -> dict[str, np.ndarray]:
        """For each method, the error against the fine solve, (seeds, counts)."""
        reference, curves = case.reference(), {}
        for method, options in METHODS.items():

            def errors(seed: int, options: dict[str, str] = options) -> list[float]:
                solutions = resampled(case, counts, seed=seed, **options)
                return [cases.relative_error(u, reference) for u in solutions]

            curves[method] = self.over_seeds(errors)
            quoted = (f"{k}: {spread(curves[method][:, counts.index(k)])}" for k in (10, 30, 50))
            self.say(f"global error, {name}, {method}, samples {'; '.join(quoted)}")
        return curves

    def singular_values(self, problem: Any, patch: int, ax: Any, name: str) -> None:
        """Draw them with and without the buffer."""
        matrices = {
            "no buffer": analysis.greens_matrix(problem, patch, False),
            "buffer": analysis.greens_matrix(problem, patch),
        }
        plot.singular_values(matrices, ax).set_title("Singular values")
        for label, green in matrices.items():
            ranks = [green.numerical_rank(tol) for tol in (1e-2, 1e-3, 1e-6)]
            self.say(
                f"rank at 1e-2, 1e-3, 1e-6, {name}, {label}: {ranks} of {green.matrix.shape[1]}"
            )

    def modes(
        self, green: analysis.GreensMatrix, bases: dict[str, np.ndarray], name: str, **options: Any
    ) -> None:
        """Draw the three leading modes, and below them their projections on each basis."""
        modes = green.modes[:, :3]
        rows = {"": modes} | {
            f", projected\nonto {label}": B @ np.linalg.lstsq(B, modes, rcond=None)[0]
            for label, B in bases.items()
        }
        for axes, (label, functions) in zip(self.figure(len(rows), 3), rows.items(), strict=True):
            for i, ax in enumerate(axes):
                scale = {"vmin": modes[:, i].min(), "vmax": modes[:, i].max()}
                plot.mode(green, functions[:, i], ax, **options, **scale).set_title(
                    f"Mode {i + 1}{label}"
                )
                ax.locator_params(nbins=4)
        self.save(name)

    def sampled_modes(
        self,
        problem: Any,
        patch: int,
        samples: int,
        name: str,
        others: dict[str, np.ndarray] | None = None,
        **options: Any,
    ) -> None:
        """Draw the modes on seed zero's samples, and print the errors over all seeds."""
        green = analysis.greens_matrix(problem, patch)
        bases = {}
        for sampler in SAMPLERS:
            bases[f"{samples} {sampler} samples"] = analysis.sampled_basis(
                problem, patch, samples, sampler
            )
            errors = self.over_seeds(
                lambda seed, s=sampler: mode_errors(
                    green, analysis.sampled_basis(problem, patch, samples, s, seed)
                )
            )
            self.say(
                f"{name}, {samples} {sampler} samples, e1, e2, e3, Error: "
                f"{' | '.join(map(spread, errors.T))}"
            )
        self.modes(green, bases | (others or {}), name, **options)

    def solutions(self, case: Any, axes: Any, draw: Callable[..., Any], name: str) -> None:
        """Draw the fine solution, and seed zero's with 10 and 50 samples, as stated and as ours."""
        reference = case.reference()
        scale = {"vmin": min(reference.x.array.real.min(), 0), "vmax": reference.x.array.real.max()}
        draw(reference, ax=axes[0], **scale).set_title(f"Fine solution{name}")
        panels = iter(axes[1:])
        for method in ("as stated", "our rows, smooth"):
            for k in (10, 50):
                draw(
                    case.build(samples=k, **METHODS[method]).solve(), ax=next(panels), **scale
                ).set_title(f"{k} samples, {method}")

    def transport(self) -> None:
        """Section 4.3."""
        slabs = {n: cases.slab(2.0**-n, SELF) for n in (0, 2, 4, 6)}
        problems = {n: case.build(samples=1) for n, case in slabs.items()}
        ordinates, axes = problems[6].ordinates, self.figure(1, 2)
        plot.patches(problems[6].patches, axes[0], SLAB_PATCH).set_title("Patches")
        self.singular_values(problems[6], SLAB_PATCH, axes[1], "Knudsen 2^-6")
        self.save("transport_singular_values")

        counts = [1, 2, 4, 6, 10, 15, 20, 30, 40, 50]
        for ax, (n, problem) in zip(self.figure(1, 4, 3.6), problems.items(), strict=True):
            curves = self.projection_errors(problem, SLAB_PATCH, counts, f"Knudsen 2^-{n}")
            plot.error_curves(counts, curves, ax, "projection error").set(
                title=power("Knudsen", n), ylim=(1e-3, 2)
            )
        self.save("transport_projection")
        self.sampled_modes(problems[6], SLAB_PATCH, 50, "transport_modes", ordinates=ordinates)

        for axes, n in zip(self.panels(2), (0, 6), strict=True):
            self.solutions(
                slabs[n],
                axes,
                lambda u, **style: plot.intensity(u, ordinates, **style),
                f", {power('Knudsen', n)}",
            )
        self.save("transport_solutions")
        counts = [4, 10, 20, 30, 50]
        for ax, n in zip(self.figure(1, 2, 5), (0, 6), strict=True):
            plot.error_curves(
                counts, self.global_errors(slabs[n], counts, f"Knudsen 2^-{n}"), ax
            ).set_title(power("Knudsen", n))
        self.save("transport_error")

    def elliptic(self) -> None:
        """Section 5.3."""
        case = cases.paper(SELF)
        problem, axes = case.build(samples=1), self.figure(1, 2)
        plot.medium(case.medium, axes[0], norm=None).set_title("Medium")
        plot.patches(case.patches, axes[1], SQUARE_PATCH).set_title("Patches")
        self.save("elliptic_medium")

        axes, counts = self.figure(1, 2), list(range(1, 51))
        self.singular_values(problem, SQUARE_PATCH, axes[0], "elliptic")
        curves = self.projection_errors(problem, SQUARE_PATCH, counts, "elliptic")
        plot.error_curves(counts, curves, axes[1], "projection error").set_title("Projection error")
        self.save("elliptic_local")
        self.sampled_modes(problem, SQUARE_PATCH, 6, "elliptic_modes")
        self.solutions(case, self.panels(1)[0], plot.solution, "")
        self.save("elliptic_solutions")
        counts = [5, 10, 20, 30, 40, 50]
        plot.error_curves(
            counts, self.global_errors(case, counts, "elliptic"), self.figure(1, 1, 6)
        )
        self.save("elliptic_error")

    def contrast(self) -> None:
        """Section 5.4, with its table."""
        case = cases.channels(1e3, SELF)
        problem = case.build(samples=1)
        axes = self.figure(1, 2)
        plot.medium(case.medium, axes[0]).set_title("Medium")
        plot.patches(case.patches, axes[1], SQUARE_PATCH).set_title("Patches")
        self.save("contrast_medium")
        green, steps = analysis.greens_matrix(problem, SQUARE_PATCH), {}
        methods = {
            "SVD": lambda: analysis.greens_matrix(problem, SQUARE_PATCH).modes[:, :3],
            "MsFEM": lambda: baselines.msfem_basis(problem, SQUARE_PATCH),
            "GMsFEM": lambda: baselines.gmsfem_basis(
                problem, SQUARE_PATCH, case.medium, 6, timings=steps
            ),
            "GMsFEM, no buffer": lambda: baselines.gmsfem_basis(
                problem, SQUARE_PATCH, case.medium, 6, False
            ),
            **{
                s: lambda s=s: analysis.sampled_basis(problem, SQUARE_PATCH, 6, s) for s in SAMPLERS
            },
        }
        bases = {}
        for name, method in methods.items():
            times = []
            for _ in range(9):
                start, bases[name] = time.perf_counter(), method()
                times.append(time.perf_counter() - start)
            errors = (
                ""
                if name in SAMPLERS
                else f", e1, e2, e3, Error: {np.round(mode_errors(green, bases[name]), 4)}"
            )
            self.say(f"table, {name}: {1e3 * np.median(times):.1f} ms{errors}")
        self.say(
            "table, GMsFEM: " + ", ".join(f"{step} {1e3 * t:.1f} ms" for step, t in steps.items())
        )
        self.sampled_modes(
            problem,
            SQUARE_PATCH,
            6,
            "contrast_modes",
            {name: bases[name] for name in ("MsFEM", "GMsFEM")},
        )

    def rank(self) -> None:
        """The central claim: the numerical rank stays bounded as the small scale shrinks."""

        def elliptic(n: int) -> cases.Case:
            return cases.diffusion(
                rms.media.oscillatory(cases.square(25 * 2 ** (n - 2), SELF), 2.0**-n), (5, 5)
            )

        studies = {
            "Elliptic": (elliptic, range(3, 7), SQUARE_PATCH, r"period $\epsilon$"),
            "Transport": (
                lambda n: cases.slab(2.0**-n, SELF),
                range(0, 13, 2),
                SLAB_PATCH,
                "Knudsen number",
            ),
        }
        for ax, (name, (make, powers, patch, label)) in zip(
            self.figure(1, 2, 5), studies.items(), strict=True
        ):
            greens = [analysis.greens_matrix(make(n).build(samples=1), patch) for n in powers]
            curves = {"boundary values": [green.matrix.shape[1] for green in greens]}
            curves |= {
                f"rank at 1e-{n}": [green.numerical_rank(10.0**-n) for green in greens]
                for n in (6, 3)
            }
            for text, values in curves.items():
                ax.loglog(2.0 ** -np.array(powers), values, "o-", label=text)
                self.say(f"{name}, small scale 2^-{list(powers)}, {text}: {values}")
            ax.set_xscale("log", base=2)
            ax.set_yscale("log", base=2)
            ax.yaxis.set_major_formatter("{x:g}")
            ax.set(title=name, xlabel=label, ylabel="dimension", xlim=ax.get_xlim()[::-1])
            ax.legend()
        self.save("rank")


def mode_errors(green: analysis.GreensMatrix, basis: np.ndarray) -> list[float]:
    """The paper's e1, e2, e3 and Error."""
    modes = green.modes[:, :3]
    return [analysis.projection_error(target, basis) for target in (*modes.T, modes)]


def resampled(
    case: Any, counts: Sequence[int], sampler: str = "smooth", seed: int = 0, coupling: str = "lsqr"
) -> Iterable[Any]:
    """The solutions for several numbers of samples.

    They equal those of ``case.build(samples=k, ...).solve()``, but all seeds and counts share one
    assembly and one layout.
    """
    problems = vars(case).setdefault("problems", {})
    if coupling not in problems:
        problems[coupling] = case.build(samples=1, coupling=coupling)
    for count in counts:
        resample(problems[coupling], samples=count, sampler=sampler, seed=seed)
        yield problems[coupling].solve()


def main() -> None:
    """Run the studies that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = ["transport", "elliptic", "contrast", "rank"]
    parser.add_argument("studies", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    if unknown := set(args.studies) - set(names):
        parser.error(f"no study {unknown.pop()!r}")
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to the output folder {args.output}: {error.strerror}")
    studies = Studies(args.output, args.seeds)
    for name in args.studies:
        with threadpool_limits(1):
            getattr(studies, name)()
    studies.say(f"wrote the figures to {args.output}")


if __name__ == "__main__":
    main()

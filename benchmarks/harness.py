"""How the benchmarks run a job in a fresh process, and judge and print its results."""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import numpy as np

import cases

TOLERANCES = 1e-4, 1e-3  # the package's defaults, for the values and for the flux
MEMORY = 22 * 2**30  # bytes that a job may ask for
_NEED_SPE10 = "spe10", "rock", "rock-20", "rock-steps", "wells", "ranks"
_NEED_COMPLEX = "seismic", "waves"


def parse_parts(parser: argparse.ArgumentParser, parts: Collection[str]) -> argparse.Namespace:
    """Read the command line, with ``--output`` and the parts to run, which by default are all."""
    parser.add_argument("parts", nargs="*", default=[*parts], help=f"of {', '.join(parts)}")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    if unknown := [part for part in args.parts if part not in parts]:
        parser.error(f"there is no part {unknown[0]}. Choose from {', '.join(parts)}.")
    return args


def run_job(script: str, *arguments: object, ranks: int = 1, **variables: str) -> Any:
    """Run one job of a script in fresh processes, with one thread each.

    The job prints its result as a last line of JSON. ``variables`` are added to its environment.
    """
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    output = subprocess.run(
        [*launcher, sys.executable, script, "--job", *map(str, arguments)],
        env=os.environ | threads | variables,
        check=True,
        stdout=subprocess.PIPE,
        preexec_fn=partial(resource.setrlimit, resource.RLIMIT_DATA, (MEMORY // ranks,) * 2),
        text=True,
    ).stdout
    return json.loads(output.splitlines()[-1])


def reason_to_skip(part: str) -> str | None:
    """Why a part cannot run here, or None if it can."""
    if part in _NEED_SPE10 and not cases.SPE10.is_dir():
        return "Skipped: set SPE10_DIR to the folder of the SPE10 files."
    if (part in _NEED_COMPLEX) != (np.dtype(PETSc.ScalarType).kind == "c"):
        return f"Skipped: this needs a {'complex' if part in _NEED_COMPLEX else 'real'} PETSc."
    return None


def is_accurate(errors: Sequence[float]) -> bool:
    """Whether the error of the values, and that of the flux if it follows, meet the tolerances."""
    return all(error <= limit for error, limit in zip(errors, TOLERANCES, strict=False))


def table(head: list[str], rows: list[list[str]]) -> list[str]:
    """The lines of a Markdown table."""
    return [f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows]]


class Results:
    """A Markdown file with a section for each part. It is written anew as each part ends.

    Attributes:
        inaccurate: The parts in which an error was above its tolerance.
    """

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path, self._text, self.inaccurate = path, "", list[str]()

    def runnable(self, parts: Iterable[str]) -> Iterator[str]:
        """Yield the parts that can run here. Each other part gets a section that says why not."""
        for part in parts:
            if reason := reason_to_skip(part):
                self.add(part, [reason])
            else:
                yield part

    def add(self, part: str, lines: list[str]) -> None:
        """Print a part's section, and save it."""
        section = "\n".join([f"### {part}", "", *lines, "", ""])
        print(section, end="", flush=True)
        self._text += section
        self._path.write_text(self._text)

    def require_accuracy(self) -> None:
        """Fail the run if a part has missed a tolerance."""
        if self.inaccurate:
            raise SystemExit(f"An error is above its tolerance in: {', '.join(self.inaccurate)}.")

"""Helpers that the demos share, for printing, writing files and measuring errors under MPI."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

import ufl
from dolfinx import fem, io, la

comm = MPI.COMM_WORLD


def say(*values: object) -> None:
    """Print once, however many ranks run."""
    if comm.rank == 0:
        print(*values, flush=True)


def stop(message: object) -> NoReturn:
    """End the program with one error message. All ranks must call this."""
    sys.exit(f"error: {message}" if comm.rank == 0 else 1)


def on_first_rank(task: Callable[[Any], Any], argument: Any) -> Any:
    """Call ``task(argument)`` on the first rank, and give every rank its result or its error."""
    result = fault = None
    if comm.rank == 0:
        try:
            result = task(argument)
        except (OSError, ValueError, ImportError, MemoryError, RuntimeError) as error:
            fault = str(error) or repr(error)
    if fault := comm.bcast(fault):
        stop(fault)
    return comm.bcast(result)


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Add the option ``--output``, read the command line, and check that the folder is writable."""
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="the folder to write the results to"
    )
    args, fault = parser.parse_args(), None
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.output).close()
    except OSError as error:
        fault = error.strerror
    if faults := [fault for fault in comm.allgather(fault) if fault]:
        stop(
            f"cannot write to the output folder {args.output}: {faults[0]}. Choose another with "
            "--output."
        )
    return args


def difference(u: fem.Function, reference: fem.Function) -> fem.Function:
    """Return ``u - reference`` as a new function."""
    result = fem.Function(u.function_space, name="error")
    result.x.array[:] = u.x.array - reference.x.array
    return result


def relative_error(u: fem.Function, reference: fem.Function) -> float:
    """Return the relative error of ``u``, in the Euclidean norm of the dofs."""
    return la.norm(difference(u, reference).x) / la.norm(reference.x)


def flux_error(k: Any, u: fem.Function, reference: fem.Function) -> float:
    """Return the relative error of the flux ``k grad u``, in the L2 norm."""

    def norm(v: fem.Function) -> float:
        square = fem.form(ufl.inner(k * ufl.grad(v), k * ufl.grad(v)) * ufl.dx)
        return comm.allreduce(fem.assemble_scalar(square).real) ** 0.5

    return norm(difference(u, reference)) / norm(reference)


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure from the first rank, with gaps between its panels and no empty margin."""
    if comm.rank == 0:
        if layout := figure.get_layout_engine():
            layout.set(w_pad=0.12, h_pad=0.08)  # inches
        figure.savefig(path, dpi=130, bbox_inches="tight")
    say(f"wrote {path}")


def save_fields(path: Path, *functions: fem.Function) -> None:
    """Write functions to a file that ParaView opens."""
    with io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(functions[0].function_space.mesh)
        for function in functions:
            file.write_function(function)
    say(f"wrote {path}")

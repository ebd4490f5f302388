"""What the demos share: printing from one rank, the output folder, and the relative errors."""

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
    """Run serial work once, and give every rank its result or its error."""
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
    """Read the command line, with ``--output`` added, and see that this folder can be written."""
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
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
    """``u - reference``."""
    result = fem.Function(u.function_space, name="error")
    result.x.array[:] = u.x.array - reference.x.array
    return result


def relative_error(u: fem.Function, reference: fem.Function) -> float:
    """The Euclidean norm of the difference in the dofs, over that of the reference."""
    return la.norm(difference(u, reference).x) / la.norm(reference.x)


def flux_error(k: Any, u: fem.Function, reference: fem.Function) -> float:
    """The L2 norm of the difference in ``k grad u``, over that of the reference."""

    def norm(v: fem.Function) -> float:
        square = fem.form(ufl.inner(k * ufl.grad(v), k * ufl.grad(v)) * ufl.dx)
        return comm.allreduce(fem.assemble_scalar(square).real) ** 0.5

    return norm(difference(u, reference)) / norm(reference)


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure from one rank."""
    if comm.rank == 0:
        figure.savefig(path, dpi=130)
    say(f"wrote {path}")


def save_fields(path: Path, *functions: fem.Function) -> None:
    """Write functions to a file that ParaView opens."""
    with io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(functions[0].function_space.mesh)
        for function in functions:
            file.write_function(function)
    say(f"wrote {path}")

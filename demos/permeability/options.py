"""The command line of the permeability demo."""

import argparse
import math
import re
from collections.abc import Callable

import numpy as np


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} must be positive and finite")
        return kind(text)

    return number


def _range(text: str) -> slice:
    if not (match := re.fullmatch(r"(\d*):(\d*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be like 10:50, or : for a whole axis")
    return slice(*(int(end) if end else None for end in match.groups()))


def _label(text: str) -> tuple[float, float]:
    try:
        label, value = map(float, text.split("="))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like 255=0.5") from None
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"the value in {text!r} must be finite and not negative")
    return label, value


def _real_type(text: str) -> np.dtype:
    if np.dtype(text).kind not in "biuf":
        raise argparse.ArgumentTypeError(f"{text!r} must be a type of real numbers, such as uint8")
    return np.dtype(text)


def create_parser(description: str | None) -> argparse.ArgumentParser:
    """Create the parser of the demo's options."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("file", help="the file with the grid of permeabilities")
    add(
        "--shape",
        type=_positive(int),
        nargs="+",
        metavar="N",
        help="the grid's shape, [NZ] NY NX, if the file is a plain list",
    )
    add(
        "--name",
        action="append",
        help="the keyword or column to read; repeat the option to give kx, ky and kz",
    )
    add(
        "--dtype",
        type=_real_type,
        help="the type of the numbers in a raw binary file, such as uint8 or '>f4'",
    )
    add(
        "--crop",
        type=_range,
        nargs="+",
        metavar="FROM:TO",
        help="the range of cells to keep along each axis, [Z] Y X, counted from 0",
    )
    add(
        "--values",
        type=_label,
        nargs="+",
        metavar="LABEL=K",
        help="the permeability K of each label in a segmented image",
    )
    add(
        "--top-first",
        action="store_true",
        help="read the first row, or the first layer in 3D, as the top of the sample",
    )
    add(
        "--cell-size",
        type=_positive(float),
        nargs="+",
        metavar="D",
        help="the sides of a grid cell, DX DY [DZ] (default 1)",
    )
    add(
        "--direction",
        choices=["x", "y", "z"],
        default="y",
        help="the direction of the flow (default y)",
    )
    add(
        "--refine",
        type=_positive(int),
        help="the number of elements along each side of a grid cell (default 3 in 2D, 1 in 3D)",
    )
    add(
        "--tol",
        type=_positive(float),
        default=1e-5,
        help="the tolerance for the relative error of the pressure (default 1e-5)",
    )
    add(
        "--max-elements",
        type=_positive(float),
        metavar="N",
        help="the most elements that the mesh may have (default 2e6, and 2e5 in 3D without hypre)",
    )
    return parser

"""The arguments of ``read_grid``, and the checks against them that all formats share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .._backend.types import Floats

MAX_VALUES = 2**27  # a cube of 512 cells, and 1 GiB as doubles


def require_size(count: int) -> None:
    """Refuse an array of more than ``MAX_VALUES`` values, before it is expanded in memory."""
    if count > MAX_VALUES:
        raise ValueError(
            f"it would expand to {count:,} values, and the limit is {MAX_VALUES:,}. "
            "Save a part of the grid, or save it as .npy"
        )


def reals(array: np.ndarray) -> Floats:
    """Convert Booleans, integers or real numbers to double precision, and refuse other types."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {array.dtype}, not real numbers")
    return np.asarray(array, dtype=float, order="C")


def stated_shape(nx: int, ny: int, nz: int) -> tuple[int, ...]:
    """The shape of a grid whose file gives its cell counts. A single layer is 2D."""
    return (ny, nx) if nz == 1 else (nz, ny, nx)


def without_unit(name: str) -> str:
    """Remove the unit in brackets from the end of a name such as ``k (mD)``."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", name)


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_grid``, and the warnings that a reader collects for it to issue."""

    path: Path
    shape: tuple[int, ...] | None
    name: str | None
    warnings: list[str] = field(default_factory=list)

    def find(self, names: Sequence[str]) -> list[int]:
        """The indices of the wanted name in ``names``.

        Exact matches come first. Failing that, case is ignored, and then a unit after the name too.
        """
        wanted = str(self.name)
        return (
            [i for i, name in enumerate(names) if name == wanted]
            or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
            or [i for i, n in enumerate(names) if without_unit(n).casefold() == wanted.casefold()]
        )

    def choose(self, names: Sequence[str], kind: str) -> int:
        """The index of the wanted name. If there is only one name, the user need not give it."""
        listing = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
        if not names:
            raise ValueError(f"it holds no {kind} with a grid of numbers")
        if self.name is None:
            if len(names) > 1:
                raise ValueError(f"it holds the {kind}s {listing}. Choose one with name=")
            return 0
        found = self.find(names)
        if not found:
            raise ValueError(f"it has no {kind} {self.name!r}. Give name= one of {listing}")
        if len(found) > 1:
            raise ValueError(f"it has {len(found)} {kind}s called {self.name!r}. Keep one of them")
        return found[0]

    def refuse_name(self, kind: str) -> None:
        """Refuse the argument ``name``, for a format that holds a single unnamed grid."""
        if self.name is not None:
            raise ValueError(f"{kind} holds one grid, and no {self.name!r}. Leave out name=")

    def reshape_list(self, values: Floats) -> Floats:
        """Give a list of values, x fastest, the wanted shape."""
        if self.shape is None:
            raise ValueError(
                f"it lists {values.size:,} values, but not the grid's shape. Give shape= the "
                "numbers of cells, as (ny, nx) or (nz, ny, nx)"
            )
        cells = math.prod(self.shape)
        if values.size != cells:
            raise ValueError(
                f"it holds {values.size:,} values, but the shape {self.shape} has {cells:,} cells. "
                "Check shape=, and that the file is whole"
            )
        return values.reshape(self.shape)

    def reshape_grid(self, grid: Floats) -> Floats:
        """Give a grid the wanted shape, if there is one. Refuse if that would mix its rows."""
        if self.shape is None:
            return grid
        own, wanted = _long_axes(grid.shape), _long_axes(self.shape)
        stacked_layers = len(own) == 2 and own[-1:] == wanted[-1:]
        if len(own) > 1 and own != wanted and not stacked_layers:
            raise ValueError(
                f"its grid has the shape {grid.shape}, not {self.shape}. Leave out shape="
            )
        return self.reshape_list(grid)

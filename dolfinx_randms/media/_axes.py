"""Recognising the axes of space by their names, and reordering a grid to run along them."""

import re

import numpy as np

from .._backend.types import Floats
from ._request import Request, without_unit

_POSITIONS = (
    "x|east(ing)?|lon(g(itude)?)?",
    "y|north(ing)?|lat(itude)?",
    "z|depth|elev(ation)?|height|alt(itude)?|lev(el)?",
)
_NAME_TEMPLATE = r"(?:(?:utm|cell|cent(?:er|re|roid)|coord|pos|projection)[ _.]?)?(?:{})"
_NAME_TEMPLATE += (
    r"(?:[ _.-]?(?:c|m|km|ft|utm|coord(?:inate)?s?|loc(?:ation)?|pos(?:ition)?|cent(?:er|re)))?"
)
_INDICES = ("i|ix|i[ _]?index|col(umn)?", "j|iy|jy|j[ _]?index|row", "iz|k[ _]?index|lay(er)?")


def position_axis(name: str) -> int | None:
    """The axis, from 0 for x, along which a name such as ``Easting (m)`` gives positions."""
    bare = without_unit(name).casefold()
    found = (
        axis
        for axis, stem in enumerate(_POSITIONS)
        if re.fullmatch(_NAME_TEMPLATE.format(stem), bare)
    )
    return next(found, None)


def index_axis(name: str) -> int | None:
    """The axis along which a name such as ``j`` counts cells. ``k`` may be a permeability."""
    return next((a for a, stem in enumerate(_INDICES) if re.fullmatch(stem, name.casefold())), None)


def align(grid: Floats, steps: Floats, request: Request) -> Floats:
    """Reorder a grid so that it is indexed ``[z, y, x]``, with index zero at the lowest corner.

    Args:
        grid: The values as they are stored.
        steps: A square matrix, whose column ``j`` is the step in x, y and z from a cell to the next
            along the grid's ``j``-th fastest axis.
        request: Receives a warning if the grid is rotated or sheared.
    """
    lengths = np.linalg.norm(steps, axis=0)
    cosines = np.abs(steps) / np.where(lengths > 0, lengths, 1)
    nearest = cosines.argmax(axis=1)
    if len(set(nearest)) < grid.ndim:
        nearest = np.arange(grid.ndim)
    space = np.arange(grid.ndim)
    if cosines[space, nearest][lengths[nearest] > 0].min(initial=1) < 1 - 1e-6:
        request.warnings.append(
            f"the grid is rotated or sheared, with the steps {steps.T.tolist()}. It is read along "
            "its own axes. Resample it if x and y must be the file's"
        )
    turned = grid.T.transpose(nearest)
    return np.flip(turned, tuple(np.flatnonzero(steps[space, nearest] < 0))).T.copy()

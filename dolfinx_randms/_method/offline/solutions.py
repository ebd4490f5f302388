"""Solutions on one patch as they are stored, with their data and their rounding errors."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._backend.types import Floats, Indices

EPSILON = float(np.finfo(float).eps)
SINGLE_ERROR = 3e-8  # the typical relative error of a number in single precision
_NOISIEST = 1e-9  # the share of a function's equations that may be rounding error


def row_norms(values: np.ndarray) -> Floats:
    """The Euclidean norm of each row."""
    if np.iscomplexobj(values):
        values = np.ascontiguousarray(values).view(values.real.dtype)
    return np.sqrt(np.einsum("ij,ij->i", values, values, dtype=float))


def units_of(loads: np.ndarray) -> Floats:
    """A column of the rows' norms, to divide by. A source's tail may be too small to square."""
    largest = np.abs(loads).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return largest * np.maximum(row_norms(loads / largest), 1)[:, None]


def in_single(values: np.ndarray) -> np.ndarray:
    """Some rows in single precision, if that has the range for all that are not zero."""
    sizes = row_norms(values)
    if not ((sizes == 0) | ((sizes > 1e-25) & (sizes < 1e35))).all():
        return values
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def is_single(values: np.ndarray) -> bool:
    """Whether an array is in single precision."""
    return values.real.itemsize == 4


@dataclass(eq=False)
class _Room:
    """Arrays with rows to spare, and how many of their rows are in use."""

    arrays: tuple[np.ndarray, ...]
    used: int


@dataclass(frozen=True, eq=False)
class Solutions:
    """Functions that solve a patch's equations up to rounding, one a row.

    Attributes:
        data: What each is the solution for: values on the buffer's boundary, or loads.
        values: Their values on the patch's dofs, in single or double precision.
        traces: Their values on the skin, in double precision. The interface conditions use these,
            and so do not see the errors below.
        noise: The squared norm of the error in each one's values, and that of the error in its
            equations divided by their diagonal, (functions, 2).
    """

    data: np.ndarray
    values: np.ndarray
    traces: Floats
    noise: Floats
    _room: _Room | None = field(default=None, repr=False)  # whose leading rows the above are

    @classmethod
    def solved(
        cls, data: np.ndarray, values: Floats, skin: Indices, sizes: Floats | None = None
    ) -> "Solutions":
        """Solutions of the equations, or sums of such whose terms have the norms ``sizes``."""
        squares = (EPSILON * (row_norms(values) if sizes is None else sizes)) ** 2
        data, values = np.ascontiguousarray(data), np.ascontiguousarray(values)
        return cls(data, values, values.take(skin, axis=1), np.column_stack([squares, squares]))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All that it holds."""
        return self.data, self.values, self.traces, self.noise

    @property
    def squares(self) -> Floats:
        """About the squared norm of each one's values, as their rounding errors tell."""
        return self.noise[:, 0] / (SINGLE_ERROR if is_single(self.values) else EPSILON) ** 2

    def with_residuals(self, residuals: Floats) -> "Solutions":
        """The same, with what a factor in single precision has left of their equations."""
        return replace(self, noise=self.noise + np.outer(residuals**2, [0, 1]), _room=None)

    def in_single(self, data: bool = False) -> "Solutions":
        """The same with the values, and perhaps the data, in single precision if they fit it."""
        if is_single(self.values) or (values := in_single(self.values)) is self.values:
            return self
        noise = self.noise + np.outer((SINGLE_ERROR * row_norms(self.values)) ** 2, [1, 0])
        return Solutions(in_single(self.data) if data else self.data, values, self.traces, noise)

    def without_noisy(self, allowed: Floats | float = 0) -> "Solutions":
        """Those that solve their equations to nine digits, or to the errors that are ``allowed``.

        The coupling takes each function for a solution, and cannot see that one is not.
        """
        sound = self.noise[:, 1] <= np.maximum(_NOISIEST * row_norms(self.values), allowed) ** 2
        if sound.all():
            return self
        data, values, traces, noise = (array[sound] for array in self.arrays)
        return Solutions(data, values, traces, noise)

    def with_capacity(self, extra_rows: int) -> "Solutions":
        """The same with room for more rows, so that growth leaves no copy of these behind."""
        data, values, traces, noise = (array[:0] for array in self.arrays)
        return Solutions(data, values, traces, noise).extended(self, extra_rows)

    def extended(self, more: "Solutions", extra_rows: int = 0) -> "Solutions":
        """These and more, in the same precision if that has the range.

        Where it must copy, it leaves room for ``extra_rows``, which takes no memory until
        it is used. The first caller gets that room, and a later one, such as a twin, gets a copy.
        """
        more = more.in_single(is_single(self.data)) if is_single(self.values) else more
        old, end, room = len(self), len(self) + len(more), self._room
        types = [np.result_type(*pair) for pair in zip(self.arrays, more.arrays, strict=True)]
        free = room and room.used == old and len(room.arrays[0]) >= end
        if not (room and free and types == [array.dtype for array in room.arrays]):
            shapes = ((end + extra_rows, array.shape[1]) for array in more.arrays)
            room = _Room(tuple(map(np.empty, shapes, types)), old)
            for array, known in zip(room.arrays, self.arrays, strict=True):
                array[:old] = known
        room.used = end
        for array, new in zip(room.arrays, more.arrays, strict=True):
            array[old:end] = new
        data, values, traces, noise = (array[:end] for array in room.arrays)
        return Solutions(data, values, traces, noise, room)

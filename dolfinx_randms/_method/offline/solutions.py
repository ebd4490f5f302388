"""The storage of solutions on one patch, with their data and their rounding errors."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._backend.types import Floats, Indices

EPSILON = float(np.finfo(float).eps)
SINGLE_ERROR = 3e-8  # the typical relative error of a number in single precision
# The largest rounding error allowed in a function's equations, relative to the function's norm.
_MAX_NOISE = 1e-9


def row_norms(values: np.ndarray) -> Floats:
    """The Euclidean norm of each row."""
    if np.iscomplexobj(values):
        values = np.ascontiguousarray(values).view(values.real.dtype)
    return np.sqrt(np.einsum("ij,ij->i", values, values, dtype=float))


def units_of(loads: np.ndarray) -> Floats:
    """Return the norms of the rows as a column that is safe to divide by.

    Each row is scaled first, because the tail of a source may be too small to square. A row of
    zeros gets a tiny positive number.
    """
    largest = np.abs(loads).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return largest * np.maximum(row_norms(loads / largest), 1)[:, None]


def in_single(values: np.ndarray) -> np.ndarray:
    """Return an array in single precision, or unchanged if a nonzero row is out of its range."""
    sizes = row_norms(values)
    if not ((sizes == 0) | ((sizes > 1e-25) & (sizes < 1e35))).all():
        return values
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def is_single(values: np.ndarray) -> bool:
    """Whether an array is in single precision."""
    return values.real.itemsize == 4


@dataclass(eq=False)
class _Storage:
    """Arrays with unused rows at their ends for later growth, and the number of rows in use."""

    arrays: tuple[np.ndarray, ...]
    used: int


@dataclass(frozen=True, eq=False)
class Solutions:
    """Functions that solve a patch's equations up to rounding, with one function in each row.

    Attributes:
        data: The data that each function is the solution for. For basis functions these are values
            on the buffer's boundary, and for responses they are loads.
        values: The values on the patch, in single or double precision, with shape
            (functions, patch dofs).
        traces: The values on the skin, in double precision, with shape (functions, skin dofs). The
            interface conditions use the traces, so the defects do not show the errors in ``noise``.
        noise: Two squared norms for each function, with shape (functions, 2). The first is for the
            rounding error in its values. The second is for the rounding error in its equations,
            each divided by its diagonal entry.
    """

    data: np.ndarray
    values: np.ndarray
    traces: Floats
    noise: Floats
    # If there is a storage, the four arrays above are views of its leading rows.
    _storage: _Storage | None = field(default=None, repr=False)

    @classmethod
    def solved(
        cls, data: np.ndarray, values: Floats, skin: Indices, sizes: Floats | None = None
    ) -> "Solutions":
        """Store the results of local solves, with the rounding errors of double precision.

        ``skin`` holds the positions of the skin among the patch's dofs. If the functions are sums
        of solutions, pass the norms of their terms as ``sizes``, since the rounding errors are
        relative to these norms.
        """
        squares = (EPSILON * (row_norms(values) if sizes is None else sizes)) ** 2
        data, values = np.ascontiguousarray(data), np.ascontiguousarray(values)
        return cls(data, values, values.take(skin, axis=1), np.column_stack([squares, squares]))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The four arrays ``data``, ``values``, ``traces`` and ``noise``."""
        return self.data, self.values, self.traces, self.noise

    @property
    def squares(self) -> Floats:
        """The approximate squared norm of each function's values, inferred from ``noise``."""
        return self.noise[:, 0] / (SINGLE_ERROR if is_single(self.values) else EPSILON) ** 2

    def with_residuals(self, residuals: Floats) -> "Solutions":
        """Return a copy whose ``noise`` includes the residuals of a single-precision factor."""
        return replace(self, noise=self.noise + np.outer(residuals**2, [0, 1]), _storage=None)

    def in_single(self, data: bool = False) -> "Solutions":
        """Return these solutions with their values in single precision, if the range allows.

        With ``data``, the data is converted too.
        """
        if is_single(self.values) or (values := in_single(self.values)) is self.values:
            return self
        noise = self.noise + np.outer((SINGLE_ERROR * row_norms(self.values)) ** 2, [1, 0])
        return Solutions(in_single(self.data) if data else self.data, values, self.traces, noise)

    def without_noisy(self, allowed: Floats | float = 0) -> "Solutions":
        """Return the functions that solve their equations to nine digits, or within ``allowed``.

        The other functions must be dropped, because the coupling treats every function as an exact
        solution and cannot detect that one is not.
        """
        accurate = self.noise[:, 1] <= np.maximum(_MAX_NOISE * row_norms(self.values), allowed) ** 2
        if accurate.all():
            return self
        data, values, traces, noise = (array[accurate] for array in self.arrays)
        return Solutions(data, values, traces, noise)

    def with_capacity(self, extra_rows: int) -> "Solutions":
        """Return a copy with ``extra_rows`` unused rows, so that growth need not copy it again."""
        data, values, traces, noise = (array[:0] for array in self.arrays)
        return Solutions(data, values, traces, noise).extended(self, extra_rows)

    def extended(self, more: "Solutions", extra_rows: int = 0) -> "Solutions":
        """Return these solutions followed by ``more``, in the same precision if the range allows.

        The new rows go into the unused rows of the storage if they fit. Only the first caller can
        take these rows, and a later caller, such as a twin, gets a copy. A copy is allocated with
        ``extra_rows`` unused rows, which take no memory until they are written.
        """
        more = more.in_single(is_single(self.data)) if is_single(self.values) else more
        old, end, storage = len(self), len(self) + len(more), self._storage
        types = [np.result_type(*pair) for pair in zip(self.arrays, more.arrays, strict=True)]
        free = storage and storage.used == old and len(storage.arrays[0]) >= end
        if not (storage and free and types == [array.dtype for array in storage.arrays]):
            shapes = ((end + extra_rows, array.shape[1]) for array in more.arrays)
            storage = _Storage(tuple(map(np.empty, shapes, types)), old)
            for array, known in zip(storage.arrays, self.arrays, strict=True):
                array[:old] = known
        storage.used = end
        for array, new in zip(storage.arrays, more.arrays, strict=True):
            array[old:end] = new
        data, values, traces, noise = (array[:end] for array in storage.arrays)
        return Solutions(data, values, traces, noise, storage)

"""The Jacobian of a survey's readings, as a SciPy linear operator."""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy.sparse.linalg import LinearOperator

from .._backend import resources, validate
from .._backend.linalg import has_imaginary_part
from .._backend.parallel import anywhere, collective, reduce_number, require_same
from .._backend.types import Floats
from .pairing import Pairing

_ENTRIES = 2**23  # the number of entries in the rows that are formed at a time


class _Collective(LinearOperator):
    """An operator whose ``matvec`` and ``rmatvec`` check their vectors themselves, on every rank.

    SciPy's own checks would raise on one rank, and leave the others waiting.
    """

    def _matvec(self, x: Any) -> Any:
        return self.matvec(x)

    def _rmatvec(self, x: Any) -> Any:
        return self.rmatvec(x)

    def dot(self, x: Any) -> Any:
        """Multiply the operator by a vector, a matrix, a number or another operator."""
        is_vector = not isinstance(x, LinearOperator) and not np.isscalar(x) and np.ndim(x) < 2
        return self.matvec(x) if is_vector else super().dot(x)

    def _adjoint(self) -> LinearOperator:
        return _Transposed(self, lambda vector: vector)

    def _transpose(self) -> LinearOperator:
        return _Transposed(self, np.conj)


class _Transposed(_Collective):
    """The adjoint of a ``_Collective`` operator, or its transpose if ``wrap`` conjugates."""

    def __init__(self, operator: _Collective, wrap: Callable[[Any], Any]) -> None:
        super().__init__(operator.dtype, operator.shape[::-1])
        self._operator, self._wrap = operator, wrap

    def matvec(self, x: Any) -> Any:
        return self._wrap(self._operator.rmatvec(self._wrap(x)))

    def rmatvec(self, x: Any) -> Any:
        return self._wrap(self._operator.matvec(self._wrap(x)))


def _checked(
    comm: MPI.Comm, name: str, given: Any, size: int, what: str, dtype: Any, fill: float | None
) -> Floats:
    """Check a user's vector or column, and return it as a flat ``dtype`` array. Collective."""
    with collective(comm):
        vector = validate.unmasked(name, given, fill)
        if vector.dtype.kind not in "biufc" or vector.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"{name} must be an array of {size} numbers, one for each {what}, not "
                f"{vector.dtype} of shape {vector.shape}."
            )
        vector = validate.finite(name, vector.ravel(), complex)
        if np.dtype(dtype).kind != "c" and has_imaginary_part(vector):
            raise ValueError(
                f"{name} has complex values, and must be real. To let the imaginary part of k "
                "vary, use a complex build and pass complex_valued=True to jacobian."
            )
    return np.ascontiguousarray(vector if np.dtype(dtype).kind == "c" else vector.real, dtype)


class Jacobian(_Collective):
    """The derivatives of the sensors' readings with respect to the dofs of a Function ``k``.

    Get it from :meth:`MultiscaleProblem.jacobian`. It is a ``scipy.sparse.linalg.LinearOperator``
    with a row for each reading, and a column for each dof of ``k`` that this rank owns. The rows
    are in the order of ``pairs`` if you gave that argument, and otherwise in the order of
    ``readings.ravel()``. Later changes of ``k`` or of the problem do not change the Jacobian. Every
    method is collective.

    Attributes:
        readings: The readings, as :meth:`MultiscaleProblem.transfer` returns them, on every rank.
    """

    def __init__(
        self, readings: np.ndarray, pairing: Pairing, scales: Floats, parts: int, mesh: Any
    ) -> None:
        """Wrap the compressed rows. Users call :meth:`MultiscaleProblem.jacobian` instead.

        Args:
            readings: The readings.
            pairing: The rows, for scaled sources and sensors.
            scales: The factor that turns each of those rows into the row for the user's loads.
            parts: The real parameters in a dof of ``k``: two if it is complex-valued, or else one.
            mesh: The mesh, which is kept because it owns the communicator.
        """
        self.readings, self._pairing, self._scales, self._parts = readings, pairing, scales, parts
        self._mesh, owned = mesh, pairing.tiling.parameters.owned  # it owns the communicator
        self._kind = complex if parts == 2 else float
        super().__init__(
            pairing.tiling.dtype, (len(scales), int(owned.stop - owned.start) // parts)
        )

    def _per_reading(self, name: str, given: Any, dtype: Any) -> Floats:
        if getattr(given, "shape", None) == self.readings.shape:
            given = np.ma.ravel(given)
        vector = _checked(self._mesh.comm, name, given, self.shape[0], "reading", dtype, 0)
        require_same(self._mesh.comm, f"The values of {name}", vector.tobytes())
        return vector

    def matvec(self, dk: npt.ArrayLike) -> np.ndarray:
        """Compute the first-order change of the readings for a change ``dk`` of ``k``.

        Args:
            dk: The change of each dof of ``k`` that this rank owns. It must be real unless ``k`` is
                complex-valued.

        Returns:
            A vector with an entry for each reading, on every rank.
        """
        what = "dof of k that this rank owns"
        change = _checked(self._mesh.comm, "dk", dk, self.shape[1], what, self._kind, None)
        with resources.one_thread():
            result = self._scales * self._pairing.multiply(change.view(float))
        return result[:, None] if np.shape(dk) == (self.shape[1], 1) else result

    def rmatvec(self, w: npt.ArrayLike) -> np.ndarray:
        """Multiply the adjoint of the Jacobian by a vector ``w`` of weights for the readings.

        The result is the gradient of the real part of ``vdot(w, readings)`` with respect to ``k``.

        Args:
            w: A number for each reading, as a vector or in the shape of :attr:`readings`. It must
                be the same on every rank. Masked entries count as zero.

        Returns:
            A vector with an entry for each dof of ``k`` that this rank owns. It is real unless
            ``k`` is complex-valued.
        """
        weights = self._per_reading("w", w, self.dtype).conj() * self._scales
        with resources.one_thread():
            result = self._pairing.combine(weights).real.copy().view(self._kind)
        return (
            result[:, None] if np.shape(w) == (self.shape[0], 1) != self.readings.shape else result
        )

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a slice of rows at a time, and its values, (rows, owned dofs, parts of a dof)."""
        widest = reduce_number(self._mesh.comm, self._pairing.tiling.parameters.size, MPI.MAX)
        step = max(_ENTRIES // int(widest), 1)
        for some in (slice(first, first + step) for first in range(0, self.shape[0], step)):
            with resources.one_thread():
                rows = self._pairing.rows(some)
            rows *= self._scales[some, None]
            yield some, rows.reshape(len(rows), self.shape[1], self._parts)

    def toarray(self) -> np.ndarray:
        """Form the Jacobian as a dense array of shape (readings, owned dofs of ``k``).

        Raises:
            MemoryError: If the array would not fit into the machine's memory. This is raised before
                the array is allocated.
            ValueError: If ``k`` is complex-valued and the readings are not complex-differentiable,
                as when a form takes the conjugate or the magnitude of ``k``.
        """
        resources.require_memory(
            self._mesh.comm,
            self.shape[0] * self.shape[1] * self.dtype.itemsize,
            f"The Jacobian of {self.shape[0]} readings as an array",
            "Use matvec, rmatvec and column_norms, which need no array, or name fewer pairs.",
        )
        result = np.empty(self.shape, self.dtype)
        for some, rows in self._blocks():
            result[some] = rows[..., 0]
            if self._parts == 2:
                gaps = np.abs(rows[..., 1] - 1j * rows[..., 0]).max(axis=1, initial=0)
                sizes = np.abs(rows).max(axis=(1, 2), initial=0)
                if anywhere(self._mesh.comm, (gaps > 1e-3 * sizes).any()):
                    raise ValueError(
                        "No complex matrix is this Jacobian, since the forms take the conjugate, a "
                        "part or the magnitude of k. Use matvec and rmatvec, or write k with one "
                        "real-valued Function for each of its parts."
                    )
        return result

    def column_norms(self, weights: npt.ArrayLike | None = None) -> np.ndarray:
        """Compute the norm of each column, which is the readings' sensitivity to one dof of ``k``.

        The call forms every row once, a few at a time, and so costs far more than :meth:`matvec`.

        Args:
            weights: A factor by which to multiply each row first, such as one over the noise of its
                reading. It must be the same on every rank. Masked entries count as zero.

        Returns:
            A vector with the Euclidean norm for each dof of ``k`` that this rank owns.
        """
        factors = np.ones(self.shape[0])
        if weights is not None:
            factors = np.abs(self._per_reading("weights", weights, complex))
        unit = (factors * self._scales).max(initial=0) or 1  # keeps the squares in range
        squares = np.zeros(self.shape[1])
        for some, rows in self._blocks():
            rows *= factors[some, None, None] / unit
            squares += np.einsum("ijk,ijk->j", rows, rows.conj()).real
        return unit * np.sqrt(squares / self._parts)

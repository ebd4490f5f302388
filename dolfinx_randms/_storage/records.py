"""The records of format versions 2 and 3, as lists of arrays and as bytes. Not collective."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._backend.types import Floats, Indices
from .._layout.local import Patch, Skin
from .._layout.window import Window
from .._method.accuracy.duals import Dual
from .._method.offline.bases import Basis, LocalSpace
from .._method.offline.solutions import Solutions

Arrays = list[np.ndarray]
_TYPES = [np.dtype(code) for code in ("<f8", "<f4", "<i8", "<i4", "<u8", "?", "<c16", "<c8")]


def _padded(array: np.ndarray) -> int:
    return -(-array.nbytes // 8) * 8


def size_of(arrays: Sequence[np.ndarray]) -> int:
    """The number of bytes in the record of these arrays."""
    return 8 + 24 * len(arrays) + sum(map(_padded, arrays))


def pack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Pack arrays into the bytes of one record.

    The record holds the number of arrays, then the type, rows and columns of each array, and then
    the entries of all arrays.
    """
    head = [(_TYPES.index(a.dtype), *(a.shape if a.ndim == 2 else (-1, len(a)))) for a in arrays]
    record, start = np.zeros(size_of(arrays), dtype=np.uint8), 0
    for array in (np.append(len(arrays), head).astype("<i8"), *arrays):
        record[start : start + array.nbytes].view(array.dtype).reshape(array.shape)[...] = array
        start += _padded(array)
    return record


def unpack(record: np.ndarray) -> Iterator[np.ndarray]:
    """Views of a record's arrays."""
    start = 8 + 24 * int(record[:8].view("<i8")[0])
    for kind, rows, columns in record[8:start].view("<i8").reshape(-1, 3).tolist():
        array = np.ndarray((columns,) if rows < 0 else (rows, columns), _TYPES[kind], record, start)
        start += _padded(array)
        yield array


def _solutions(arrays: Arrays) -> Solutions:
    data, values, traces, noise = arrays[:4]
    return Solutions(data, values, traces, noise)


def of_basis(basis: Basis) -> Arrays:
    """The arrays in the record of a basis, which equal patches share."""
    return [*basis.functions.arrays, *(basis.responses.arrays if basis.responses else ())]


def to_basis(arrays: Arrays) -> Basis:
    """The inverse of :func:`of_basis`."""
    return Basis(_solutions(arrays), _solutions(arrays[4:]) if arrays[4:] else None)


@dataclass(frozen=True, eq=False)
class Entry:
    """The data that a file holds for a patch, apart from the patch's dofs.

    Attributes:
        dirichlet: The result of ``fingerprints.dirichlet_positions``.
        fingerprint: The result of ``fingerprints.of_matrix``.
        scale: The ratio of the patch's matrix to the matrix for which its basis was sampled.
        dual: The patch's duals, if the model has any.
        pairs: The cached loads with their solutions, for boundary data (under the key ``True``) and
            for sources (under ``False``).
    """

    dirichlet: Indices
    fingerprint: Floats
    scale: float
    dual: Dual | None
    pairs: Mapping[bool, Solutions]


def places_of(window: Window, patch: Patch) -> Indices:
    """The index that each of a patch's dofs has when they are sorted into canonical order."""
    places = np.empty(len(patch.dofs), dtype=np.int32)
    places[window.canonical_order(patch.dofs)] = np.arange(len(places))
    return places


def of_patch(space: LocalSpace, places: Indices, entry: Entry) -> Arrays:
    """The arrays in the record of a patch, which hold all that it does not share with twins."""
    patch, skin, dual = space.patch, space.patch.skin, entry.dual
    arrays = [
        np.array([len(space.basis.functions), patch.num_own, patch.buffered, bool(dual)], np.int64),
        np.array([space.mismatch, dual.roughness if dual else 0, entry.scale]),
        *(entry.dirichlet, entry.fingerprint, places, patch.restriction, patch.inlet_rows),
        *(skin.positions, skin.interface, skin.strength),
        *((dual.values, dual.coefficients) if dual else ()),
    ]
    for at_inlets, pairs in entry.pairs.items():
        arrays += [np.array([at_inlets]), *pairs.arrays]
    return arrays


def read_entry(arrays: Arrays, probes: int) -> Entry:
    """Read the :class:`Entry` from a patch's record, and keep the first ``probes`` duals."""
    dual, rest = None, arrays[10:]
    if arrays[0][3]:
        roughness = float(arrays[1][1]) if probes == len(rest[0]) else 0.0
        dual, rest = Dual(rest[0][:probes], rest[1][:probes], roughness), rest[2:]
    pairs = {bool(rest[i][0]): _solutions(rest[i + 1 :]) for i in range(0, len(rest), 5)}
    return Entry(arrays[2], arrays[3], float(arrays[1][2]), dual, pairs)


def to_patch(arrays: Arrays, window: Window, number: int) -> Patch:
    """Read the :class:`Patch` from a patch's record. This part is equal in versions 2 and 3."""
    num_own, buffered = arrays[0][1:3].tolist()
    places, restriction, inlet_rows, positions, interface, strength = arrays[4:10]
    dofs = window.in_order(window.patch_dofs[number].dofs)[places]
    skin = Skin(positions, window.halo.indices[dofs[positions]], interface, strength)
    unknowns = window.unknowns(number, buffered)
    return Patch(number, dofs, num_own, unknowns, restriction, inlet_rows, skin, buffered)

"""The records of format version 2, as lists of arrays and as bytes. None of this is collective."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from .._backend.types import Floats, Indices
from .._layout.window import Window
from .._method.offline.bases import Basis, LocalSpace
from .._method.offline.duals import Duals
from .._method.offline.local import Patch, Skin
from .._method.offline.response import Band, Response
from .._method.offline.solutions import Stored
from .._method.online.caches import Pairs

Arrays = list[np.ndarray]
_TYPES = [np.dtype(code) for code in ("<f8", "<f4", "<i8", "<i4", "<u8", "?")]


def _padded(array: np.ndarray) -> int:
    return -(-array.nbytes // 8) * 8


def size_of(arrays: Sequence[np.ndarray]) -> int:
    """The bytes of a record."""
    return 8 + 24 * len(arrays) + sum(map(_padded, arrays))


def pack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The count of the arrays, the type, rows and columns of each, and then their entries."""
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


def _of_stored(stored: Stored) -> Arrays:
    return [stored.values, stored.errors, stored.defects]


def _take(arrays: Iterator[np.ndarray], count: int) -> Arrays:
    return [next(arrays) for _ in range(count)]


def of_basis(basis: Basis) -> Arrays:
    """The record of what equal patches share."""
    arrays = [*_of_stored(basis.functions), basis.importance, basis.traces]
    if basis.response:
        bands = basis.response.bands
        arrays += [basis.response.skin, np.array([band.start for band in bands], dtype=np.int64)]
        for band in bands:
            arrays += [np.empty(0) if band.left is None else band.left, *_of_stored(band.right)]
    return arrays


def to_basis(arrays: Iterator[np.ndarray]) -> Basis:
    """The inverse of :func:`of_basis`."""
    functions, (importance, traces) = Stored(*_take(arrays, 3)), _take(arrays, 2)
    if (skin := next(arrays, None)) is None:
        return Basis(functions, importance, traces, None)
    bands = []
    for start in next(arrays).tolist():
        left, *right = _take(arrays, 4)
        bands.append(Band(start, left if left.ndim == 2 else None, Stored(*right)))
    return Basis(functions, importance, traces, Response(skin, bands))


@dataclass(frozen=True, eq=False)
class Entry:
    """What a file says of a patch, besides its dofs and its duals.

    Attributes:
        used: How many of its basis's functions are in use.
        dirichlet: Its ``fingerprints.dirichlet_positions``.
        fingerprint: Its ``fingerprints.of_matrix``.
        scale: Its matrix over the one that its basis was sampled for.
        pairs: What it remembers of boundary data and of sources.
    """

    used: int
    dirichlet: Indices
    fingerprint: Floats
    scale: float
    pairs: Mapping[bool, Pairs]


def places_of(window: Window, patch: Patch) -> Indices:
    """Where each of a patch's dofs stands in their canonical order."""
    places = np.empty(len(patch.dofs), dtype=np.int32)
    places[window.canonical_order(patch.dofs)] = np.arange(len(places))
    return places


def of_patch(space: LocalSpace, places: Indices, entry: Entry) -> Arrays:
    """The record of what a patch does not share."""
    patch, skin, duals = space.patch, space.patch.skin, space.duals
    edges = [0, *(band.stop for band in patch.bands)]
    arrays = [
        np.array([entry.used, patch.num_own, patch.buffered, bool(duals), *edges], dtype=np.int64),
        np.array([space.mismatch, duals.roughness if duals else 0, entry.scale]),
        *(entry.dirichlet, entry.fingerprint, places, patch.restriction, patch.inlet_rows),
        *(skin.positions, skin.interface, skin.strength),
        *((duals.skin, duals.own, duals.shared) if duals else ()),
    ]
    for at_inlets, pairs in entry.pairs.items():
        arrays += [np.array([at_inlets]), *pairs]
    return arrays


def read_entry(arrays: Arrays) -> Entry:
    """The part of a patch's record that tells whether the rest fits."""
    rest = arrays[13 if arrays[0][3] else 10 :]
    pairs = {bool(rest[i][0]): Pairs(*rest[i + 1 : i + 5]) for i in range(0, len(rest), 5)}
    return Entry(int(arrays[0][0]), arrays[2], arrays[3], float(arrays[1][2]), pairs)


def to_space(arrays: Arrays, window: Window, number: int, basis: Basis, probes: int) -> LocalSpace:
    """The inverse of :func:`of_patch`, with so many of the duals."""
    _, num_own, buffered, has_duals, *edges = arrays[0].tolist()
    mismatch, roughness, scale = arrays[1].tolist()
    places, restriction, inlet_rows, positions, interface, strength = arrays[4:10]
    dofs = window.in_order(window.patch_dofs[number].dofs)[places]
    skin = Skin(positions, window.halo.indices[dofs[positions]], interface, strength)
    unknowns, bands = window.unknowns(number, buffered), list(starmap(slice, pairwise(edges)))
    patch = Patch(
        number, dofs, num_own, unknowns, restriction, inlet_rows, bands, skin, bool(buffered)
    )
    duals = None
    if has_duals:
        on_skin, own, shared = (array[:probes] for array in arrays[10:13])
        duals = Duals(on_skin, own, shared, roughness if probes == len(arrays[10]) else 0)
    return LocalSpace(patch, basis, scale, mismatch, duals)

"""Saving a model as one HDF5 file, in the format that ``docs/file-format.md`` describes."""

import io
import os
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI
from mpi4py.util import pkl5

import h5py
import numpy as np

from .._backend.parallel import collective, exchange, reduce_array
from .._backend.products import checksum
from .._backend.types import Floats, Indices
from .._layout.partition import cell_boxes, cell_keys
from .._layout.patches import Patches, layout_of
from .._method.model import Model
from .._method.offline.bases import LocalSpace
from . import fingerprints, records, seal
from .records import Arrays, Entry

VERSION = 3
_MESSAGE_BYTES = 2**24  # the approximate size of each message to the first rank


class _MemoryFile(io.RawIOBase):
    """A file in memory that records what HDF5 writes, and at which offsets.

    HDF5 cannot recover from a full disk, so it never writes to the real file.
    """

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self._position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        self.pieces.append((self._position, bytes(content)))
        self.size = max(self.size, self.seek(len(self.pieces[-1][1]), os.SEEK_CUR))
        return len(self.pieces[-1][1])

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view, here = memoryview(buffer).cast("B"), self._position
        view[:] = bytes(len(view))
        for start, piece in self.pieces:
            low, high = max(start, here), min(start + len(piece), here + len(view))
            if low < high:
                view[low - here : high - here] = piece[low - start : high - start]
        self._position += len(view)
        return len(view)


def _write_metadata(
    stream: BinaryIO, header: Mapping[str, Any], tables: Mapping[str, np.ndarray], size: int
) -> int:
    """Write everything but the content of the dataset ``records``, and return its offset."""
    metadata, layout = _MemoryFile(), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_obj_track_times(False)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(metadata, "w", userblock_size=seal.SIZE, libver=("v110", "v110")) as file:
        file.attrs.update(header)
        file.update(tables)
        space = h5py.h5s.create_simple((size,))
        start = h5py.h5d.create(file.id, b"records", h5py.h5t.STD_U8LE, space, layout).get_offset()
    for offset, piece in metadata.pieces:
        stream.seek(offset)
        stream.write(piece)
    stream.truncate(metadata.size)
    return int(start)


@contextmanager
def _writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    with collective(comm):
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise OSError(f"Cannot write the basis file {path}: {cause}.") from error


@dataclass(frozen=True, eq=False)
class _BasisSummary:
    """A summary of a basis, by which copies of the basis on different ranks are recognised.

    Attributes:
        kind: The class of the basis's patches, the shape and type of its functions, and a checksum
            of the order of its dofs.
        fingerprint: The fingerprint of one patch that uses the basis.
        size: The magnitude of the matrix for which the basis was sampled.
        sums: A weighted sum over each function's trace.
    """

    kind: tuple[Any, ...]
    fingerprint: Floats
    size: float
    sums: Floats

    def equals(self, other: "_BasisSummary") -> bool:
        """Whether ``other``, which must have the same ``kind``, can replace this basis."""
        gaps = np.abs(self.sums - other.sums) <= 1e-6 * np.abs(self.sums).max(initial=0)
        return bool(gaps.all()) and fingerprints.agree(self.fingerprint[1:], other.fingerprint[1:])


def _summarise(
    model: Model, space: LocalSpace, places: Indices, fingerprint: Floats
) -> _BasisSummary:
    values, traces = space.basis.functions.values, space.basis.functions.traces
    label = int(model.cycle.bases.equivalence.classes[space.patch.number])
    return _BasisSummary(
        (label, values.shape, values.dtype.str, checksum(places)),
        fingerprint,
        float(model.window.stencils(space.patch.unknowns)[1].sum() or 1) / space.scale,
        traces @ np.cos(np.arange(traces.shape[1]) ** 2),
    )


def _number_bases(comm: MPI.Comm, copies: list[_BasisSummary]) -> list[tuple[int, float | None]]:
    """Assign each of this rank's bases a row in the file. Copies share a row. Collective.

    Returns:
        A pair of the row and a factor for each basis. The factor is ``None`` if this rank writes
        the basis. Otherwise it is the ratio of this basis's matrix to the matrix of the written
        copy.
    """
    known: dict[tuple[Any, ...], list[tuple[_BasisSummary, int]]] = {}
    count, answers = 0, list[list[tuple[int, float | None]]]()
    for listed in comm.gather(copies) or ():
        answers.append([])
        for copy in listed:
            others = known.setdefault(copy.kind, [])
            equal = ((row, copy.size / other.size) for other, row in others if copy.equals(other))
            answers[-1].append(next(equal, (count, None)))
            if answers[-1][-1][1] is None:
                others.append((copy, count))
                count += 1
    return list(comm.scatter(answers))


def _cells(patches: Patches) -> tuple[dict[int, Indices], Floats]:
    """The keys of the cells of this rank's patches, and the box around every patch's cells."""
    mesh, layout = patches.mesh, layout_of(patches)
    keys, centres = cell_keys(mesh), cell_boxes(mesh).centres
    corners = np.full((patches.num_patches, 2, len(centres)), np.inf)
    outgoing: dict[int, dict[int, Indices]] = {}
    for patch in np.flatnonzero(np.diff(layout.core.indptr)).tolist():
        cells = layout.core.indices[slice(*layout.core.indptr[patch : patch + 2])]
        points = centres.take(cells, axis=1)
        corners[patch] = points.min(axis=1), -points.max(axis=1)
        outgoing.setdefault(int(layout.ranks[patch]), {})[patch] = keys[cells]
    parts = exchange(mesh.comm, outgoing).values()
    own = {p: np.sort(np.hstack([part[p] for part in parts if p in part])) for p in layout.own}
    return own, reduce_array(mesh.comm, corners, MPI.MIN) * [[1], [-1]]


def _header(model: Model, patches: Patches) -> dict[str, Any]:
    settings, window, topology = model.settings, model.window, patches.mesh.topology
    return {
        "format": seal.FORMAT,
        "version": VERSION,
        "element": fingerprints.element_name(window.system.V),
        "bounding_box": np.array(window.box),
        "num_cells": topology.index_map(topology.dim).size_global,
        "num_patches": patches.num_patches,
        "buffer": patches.buffer,
        "samples": settings.samples or 0,
        "tol": settings.tol or 0.0,
        "flux_tol": settings.flux_tol,
        "sampler": settings.sampler,
        "coupling": settings.coupling,
        "seed": str(settings.seed),
        "checked": bool(model.estimator),
        "complex": window.dtype.kind == "c",
    }


def _collect(
    model: Model, cells: Mapping[int, Indices]
) -> tuple[dict[str, dict[int, Arrays]], Any]:
    """This rank's records by table and row, and pairs of (patch, row of its basis). Collective."""
    bases, window, firsts = model.cycle.bases, model.window, dict[object, LocalSpace]()
    spaces, learned = bases.spaces, model.cycle.learned(bases)
    with collective(window.comm):
        places = {p: records.places_of(window, space.patch) for p, space in spaces.items()}
        prints = {patch: fingerprints.of_matrix(window, patch) for patch in spaces}
        for space in spaces.values():
            firsts.setdefault(space.basis.family, space)
        copies = [
            _summarise(model, space, places[space.patch.number], prints[space.patch.number])
            for space in firsts.values()
        ]
    rows = dict(zip(firsts, _number_bases(window.comm, copies), strict=True))
    found: dict[str, dict[int, Arrays]] = {"cells": {}, "patches": {}, "bases": {}}
    for family, (row, factor) in rows.items():
        if factor is None:
            found["bases"][row] = records.of_basis(firsts[family].basis)
    for patch, space in spaces.items():
        entry = Entry(
            fingerprints.dirichlet_positions(window, patch),
            prints[patch],
            space.scale * (rows[space.basis.family][1] or 1),
            model.estimator.duals[patch] if model.estimator else None,
            {kind: pairs[patch] for kind, pairs in learned.items() if patch in pairs},
        )
        found["cells"][patch] = [cells[patch]]
        found["patches"][patch] = records.of_patch(space, places[patch], entry)
    return found, [(patch, rows[space.basis.family][0]) for patch, space in spaces.items()]


def _messages(found: Mapping[str, Mapping[int, Arrays]]) -> Iterator[np.ndarray]:
    """Yield the bytes of all records, in pieces of about ``_MESSAGE_BYTES``."""
    waiting, size = [], 0
    for arrays in (arrays for table in found.values() for arrays in table.values()):
        waiting.append(records.pack(arrays))
        if (size := size + len(waiting[-1])) >= _MESSAGE_BYTES:
            yield np.concatenate(waiting)
            waiting, size = [], 0
    if waiting:
        yield np.concatenate(waiting)


def _send(comm: MPI.Comm, messages: Iterator[np.ndarray]) -> None:
    """Send messages to the first rank, followed by ``None`` or by the text of an error."""
    large, failure = pkl5.Intracomm(comm), None
    try:
        for message in messages:
            large.ssend(message, 0)
    except MemoryError as error:
        failure = str(error) or "A rank ran out of memory while saving."
    large.send(failure, 0)


def _receive(comm: MPI.Comm) -> Iterator[np.ndarray]:
    """The other ranks' messages, rank by rank."""
    large, failure = pkl5.Intracomm(comm), None
    for rank in range(1, comm.size):
        while isinstance(message := large.recv(source=rank, tag=0), np.ndarray):
            yield message
        failure = failure or message
    if failure:
        raise MemoryError(failure)


def _tables(listed: list[tuple[list[tuple[str, int, int]], Any]]) -> tuple[dict[str, Indices], int]:
    """The file's index tables, and the total number of bytes in its records.

    ``listed`` holds, for each rank, the sizes of its records and the basis of each of its patches.
    """
    ranges: dict[str, dict[int, tuple[int, int]]] = {}
    end = 0
    for name, row, size in (item for sizes, _ in listed for item in sizes):
        ranges.setdefault(name, {})[row] = end, (end := end + size)
    tables = {name: np.array([rows[i] for i in sorted(rows)]) for name, rows in ranges.items()}
    return tables | {"basis_of": np.array(sorted(p for _, part in listed for p in part))[:, 1]}, end


def save(path: str | os.PathLike[str], model: Model, patches: Patches) -> None:
    """Save a model. The first rank writes the file, and the others send it data. Collective."""
    comm, path = patches.mesh.comm, Path(path)
    cells, boxes = _cells(patches)
    found, basis_of = _collect(model, cells)
    sizes = [(name, row, records.size_of(a)) for name in found for row, a in found[name].items()]
    listed = comm.gather((sizes, basis_of))
    if listed is None:
        _send(comm, _messages(found))
    arriving = _receive(comm)
    with _writing(comm, path):
        if listed is not None:
            try:
                tables, size = _tables(listed)
                with seal.new_file(path) as stream:
                    header = _header(model, patches)
                    rounds = np.array([astuple(each) for each in model.rounds], dtype=float)
                    more = {"boxes": boxes, "rounds": rounds.reshape(-1, 4)}
                    stream.seek(_write_metadata(stream, header, tables | more, size))
                    stream.writelines(part.data for part in chain(_messages(found), arriving))
            finally:
                # After an error the other ranks are still sending, so receive the rest.
                deque(arriving, maxlen=0)

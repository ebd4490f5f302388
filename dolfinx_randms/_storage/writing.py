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
_MESSAGE = 2**24  # about so many bytes go to the first rank at a time


class _Pieces(io.RawIOBase):
    """What HDF5 would write, by offset. It must not meet a full disk, which it cannot survive."""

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


def _write_frame(
    stream: BinaryIO, header: Mapping[str, Any], tables: Mapping[str, np.ndarray], size: int
) -> int:
    """Write all but the entries of the dataset ``records``, and return where those go."""
    frame, layout = _Pieces(), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_obj_track_times(False)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(frame, "w", userblock_size=seal.SIZE, libver=("v110", "v110")) as file:
        file.attrs.update(header)
        file.update(tables)
        space = h5py.h5s.create_simple((size,))
        start = h5py.h5d.create(file.id, b"records", h5py.h5t.STD_U8LE, space, layout).get_offset()
    for offset, piece in frame.pieces:
        stream.seek(offset)
        stream.write(piece)
    stream.truncate(frame.size)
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
class _Copy:
    """Enough of one rank's basis to recognise another rank's copy of it.

    Attributes:
        kind: Its class of patches, its shape and type, and the order of its dofs.
        fingerprint: That of a patch that has it.
        size: The size of the matrix for which it was sampled.
        sums: A weighted sum over each function's trace.
    """

    kind: tuple[Any, ...]
    fingerprint: Floats
    size: float
    sums: Floats

    def equals(self, other: "_Copy") -> bool:
        """Whether one of the same kind can stand for it."""
        gaps = np.abs(self.sums - other.sums) <= 1e-6 * np.abs(self.sums).max(initial=0)
        return bool(gaps.all()) and fingerprints.agree(self.fingerprint[1:], other.fingerprint[1:])


def _describe_copy(model: Model, space: LocalSpace, places: Indices, fingerprint: Floats) -> _Copy:
    values, traces = space.basis.functions.values, space.basis.functions.traces
    label = int(model.cycle.bases.equivalence.classes[space.patch.number])
    return _Copy(
        (label, values.shape, values.dtype.str, checksum(places)),
        fingerprint,
        float(model.window.stencils(space.patch.unknowns)[1].sum() or 1) / space.scale,
        traces @ np.cos(np.arange(traces.shape[1]) ** 2),
    )


def _number_bases(comm: MPI.Comm, copies: list[_Copy]) -> list[tuple[int, float | None]]:
    """The row in the file of each of a rank's bases.

    With it comes ``None`` if this rank writes it, or else its matrix over that of the copy written.
    """
    known: dict[tuple[Any, ...], list[tuple[_Copy, int]]] = {}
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
    """This rank's records by table and row, and the rows of (patch, its basis). Collective."""
    bases, window, firsts = model.cycle.bases, model.window, dict[object, LocalSpace]()
    spaces, learned = bases.spaces, model.cycle.learned(bases)
    with collective(window.comm):
        places = {p: records.places_of(window, space.patch) for p, space in spaces.items()}
        prints = {patch: fingerprints.of_matrix(window, patch) for patch in spaces}
        for space in spaces.values():
            firsts.setdefault(space.basis.family, space)
        copies = [
            _describe_copy(model, space, places[space.patch.number], prints[space.patch.number])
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
    """The bytes of all records, in pieces."""
    waiting, size = [], 0
    for arrays in (arrays for table in found.values() for arrays in table.values()):
        waiting.append(records.pack(arrays))
        if (size := size + len(waiting[-1])) >= _MESSAGE:
            yield np.concatenate(waiting)
            waiting, size = [], 0
    if waiting:
        yield np.concatenate(waiting)


def _send(comm: MPI.Comm, messages: Iterator[np.ndarray]) -> None:
    """Send messages to the first rank, and then ``None`` or what went wrong."""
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
    """The file's tables and its records' bytes, from each rank's record sizes and bases."""
    ranges: dict[str, dict[int, tuple[int, int]]] = {}
    end = 0
    for name, row, size in (item for sizes, _ in listed for item in sizes):
        ranges.setdefault(name, {})[row] = end, (end := end + size)
    tables = {name: np.array([rows[i] for i in sorted(rows)]) for name, rows in ranges.items()}
    return tables | {"basis_of": np.array(sorted(p for _, part in listed for p in part))[:, 1]}, end


def save(path: str | os.PathLike[str], model: Model, patches: Patches) -> None:
    """Write the offline work. The first rank writes, and the others send to it. Collective."""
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
                    stream.seek(_write_frame(stream, header, tables | more, size))
                    stream.writelines(part.data for part in chain(_messages(found), arriving))
            finally:
                deque(arriving, maxlen=0)  # after an error, the others are still sending

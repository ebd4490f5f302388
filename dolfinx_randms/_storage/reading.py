"""Saved bases: one HDF5 file, described in ``docs/file-format.md``."""

import hashlib
import math
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from dolfinx import fem

from .._backend.parallel import anywhere, collective
from .._backend.types import Floats, Indices
from .._layout.partition import bounding_box, cell_keys
from .._layout.patches import Patches, layout_of
from .._layout.window import Window
from .._method.model import Model, Saved
from .._method.offline.local import Patch
from .._method.settings import Settings
from . import fingerprints

VERSION = 1
_FORMAT = "dolfinx_randms basis"
_SEAL_SIZE = 512  # HDF5 leaves this "user block" at the start of the file alone
_SEAL = re.compile(_FORMAT.encode() + rb" size=(\d+) sha256=([0-9a-f]{64})\n")


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as stream:
        stream.seek(_SEAL_SIZE)
        while chunk := stream.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _seal(size: int, digest: str) -> bytes:
    return f"{_FORMAT} size={size} sha256={digest}\n".encode().ljust(_SEAL_SIZE, b"\0")


@contextmanager
def _new_file(path: Path) -> Iterator[h5py.File]:
    """Write beside ``path``, and take its place only once the whole file is on disk."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with h5py.File(
            draft, "x", userblock_size=_SEAL_SIZE, libver=("v110", "v110"), locking=False
        ) as file:
            yield file
        seal = _seal(draft.stat().st_size, _digest(draft))
        with draft.open("r+b") as stream:
            stream.write(seal)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


@contextmanager
def _writing(comm: Any, path: Path) -> Iterator[None]:
    with collective(comm):
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise OSError(f"Cannot write the basis file {path}: {cause}.") from error


def _describe(model: Model, patch: int) -> dict[str, np.ndarray]:
    online = model.online
    space, window = online.bases.spaces[patch], online.window
    functions = space.basis.functions.values[: online.coupling.space.sizes[patch]].astype(float)
    return {
        "functions": functions[:, window.canonical_order(space.patch.dofs)],
        "dirichlet": fingerprints.dirichlet_positions(window, patch),
        "sketch": fingerprints.matrix_sketch(window, patch),
    }


def save(path: str | os.PathLike[str], model: Model, patches: Patches) -> None:
    """Write the bases. The first rank writes, and receives one patch at a time. Collective."""
    comm, settings, path, window = (
        patches.mesh.comm,
        model.settings,
        Path(path),
        model.online.window,
    )
    keys = cell_keys(patches.mesh)
    header = {
        "format": _FORMAT,
        "version": VERSION,
        "element": fingerprints.element_name(window.system.V),
        "bounding_box": np.array(bounding_box(patches.mesh)),
        "num_cells": comm.allreduce(len(keys)),
        "num_patches": patches.num_patches,
        "buffer": patches.buffer,
        "samples": settings.samples or 0,
        "tol": settings.tol or 0.0,
        "sampler": settings.sampler,
        "coupling": settings.coupling,
        "seed": str(settings.seed),
        "level": model.level,
        "gain": math.inf,
        "flux_tol": settings.flux_tol,
    }
    with ExitStack() as stack:
        with _writing(comm, path):
            if comm.rank == 0:
                file = stack.enter_context(_new_file(path))
                file.attrs.update(header)
        for patch in range(patches.num_patches):
            with collective(comm):
                record = _describe(model, patch) if patch in window.patch_dofs else {}
            parts = comm.gather((keys[patches.cells(patch)], record))
            with _writing(comm, path):
                if parts is not None:
                    file[f"patches/{patch}/cells"] = np.sort(np.concatenate([p[0] for p in parts]))
                    for name, values in parts[window.layout.ranks[patch]][1].items():
                        file[f"patches/{patch}/{name}"] = values
        with _writing(comm, path):
            stack.close()


def _open(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking=False)


def _verify(path: Path) -> None:
    """Refuse a file that is not a whole basis in a known format."""
    try:
        with path.open("rb") as stream:
            start = stream.read(_SEAL_SIZE)
    except OSError as error:
        raise type(error)(f"Cannot read the basis file {path}: {error.strerror}.") from None
    size, seal = path.stat().st_size, _SEAL.match(start)
    if seal is None and not (
        size < _SEAL_SIZE and _FORMAT.encode().startswith(start[: len(_FORMAT)])
    ):
        raise ValueError(f"{path} is not a dolfinx_randms basis file, or its start is corrupted.")
    if seal is None or size < int(seal[1]):
        raise ValueError(f"The basis file {path} is cut short, at {size} bytes.")
    try:
        with _open(path) as file:
            version = int(file.attrs["version"])
    except (OSError, KeyError, ValueError, RuntimeError):
        version = VERSION  # The checksum will name the cause.
    if version > VERSION:
        raise ValueError(
            f"The basis file {path} has format version {version}, newer than this release's "
            f"{VERSION}. Upgrade dolfinx_randms."
        )
    if start != _seal(size, _digest(path)):
        raise ValueError(f"The basis file {path} is corrupted: its checksum does not match.")


class SavedBasis:
    """A basis file, open on every rank and known to fit a space.

    Attributes:
        header: The file's attributes.
    """

    def __init__(self, path: Path, file: h5py.File, V: fem.FunctionSpace) -> None:
        self._path, self._file, self._mesh = path, file, V.mesh
        self.header = dict(self._file.attrs)
        self._labels = self._read_labels()
        if self.header["element"] != fingerprints.element_name(V):
            raise self._mismatch(
                "element", f"{self.header['element']}, not {fingerprints.element_name(V)}"
            )

    def _mismatch(self, what: str, detail: str) -> ValueError:
        return ValueError(f"The basis file {self._path} was saved for another {what}: {detail}.")

    def _read_labels(self) -> Indices:
        mesh, header = self._mesh, self.header
        keys, box = cell_keys(mesh), np.array(bounding_box(mesh))
        total = mesh.comm.allreduce(len(keys))
        if total != header["num_cells"]:
            raise self._mismatch("mesh", f"it had {header['num_cells']} cells, not {total}")
        saved = header["bounding_box"]
        if saved.shape != box.shape or np.abs(saved - box).max() > 1e-10 * (box[1] - box[0]).max():
            raise self._mismatch("mesh", f"its corners were {saved.tolist()}, not {box.tolist()}")
        order = np.argsort(keys)
        keys, labels = keys[order], np.full(len(keys), -1, dtype=np.int32)
        for patch in range(header["num_patches"]) if len(keys) else ():
            cells = self._file[f"patches/{patch}/cells"][()]
            found = np.minimum(np.searchsorted(keys, cells), len(keys) - 1)
            labels[order[found[keys[found] == cells]]] = patch
        if anywhere(mesh.comm, (labels < 0).any()):
            raise self._mismatch("mesh", "its cells lay elsewhere")
        return labels

    def patches(self, given: Patches | None) -> Patches:
        """The file's patches. If the user gave some, they must be the same. Collective."""
        buffer = int(self.header["buffer"])
        if given is None:
            return Patches(self._mesh, self._labels, buffer)
        if anywhere(
            self._mesh.comm,
            given.buffer != buffer or (layout_of(given).labels != self._labels).any(),
        ):
            raise self._mismatch("set of patches", "leave out patches= to use the file's")
        return given

    def bases(self, window: Window, settings: Settings) -> Saved:
        """The saved functions, if the matrix is the same. Collective."""
        # Other Dirichlet dofs change the matrix too, so they are looked for first.
        with collective(window.comm):
            for patch in window.patch_dofs:
                positions = fingerprints.dirichlet_positions(window, patch)
                if not np.array_equal(positions, self._file[f"patches/{patch}/dirichlet"]):
                    raise self._mismatch("set of Dirichlet nodes", f"they differ on patch {patch}")

        def functions(patch: Patch) -> Floats:
            group = self._file[f"patches/{patch.number}"]
            sketch = fingerprints.matrix_sketch(window, patch.number)
            if not np.allclose(sketch, group["sketch"], rtol=1e-13, atol=1e-10):
                raise self._mismatch("coefficient", f"the matrix differs on patch {patch.number}")
            return np.take(
                group["functions"][()], np.argsort(window.canonical_order(patch.dofs)), axis=1
            )

        header = self.header
        sized = (header["tol"], header["coupling"]) == (settings.tol, settings.coupling)
        return Saved(
            functions,
            float(header["level"]),
            sized and header.get("flux_tol", settings.flux_tol) == settings.flux_tol,
        )


@contextmanager
def open_basis(path: str | os.PathLike[str], V: fem.FunctionSpace) -> Iterator[SavedBasis]:
    """Open and check a file. Collective."""
    comm, path = V.mesh.comm, Path(path)
    with collective(comm):
        if comm.rank == 0:
            _verify(path)
    with ExitStack() as stack:
        with collective(comm):
            file = stack.enter_context(_open(path))
        yield SavedBasis(path, file, V)

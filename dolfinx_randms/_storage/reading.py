"""Opening a basis file of any version, and checking that it fits a problem."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from petsc4py import PETSc

import h5py
import numpy as np
from dolfinx import fem

from .._backend.parallel import anywhere, collective, reduce_number
from .._backend.types import Indices
from .._layout.partition import bounding_box, cell_keys
from .._layout.patches import Patches, layout_of
from .._layout.window import Window
from .._method.model import Saved
from .._method.settings import Settings
from . import fingerprints, seal
from .versions import Version1, Version2, Version3
from .writing import VERSION

_READERS: dict[int, type[Version1 | Version3]] = {1: Version1, 2: Version2, 3: Version3}


class SavedBasis:
    """A basis file, open on every rank and known to fit a space.

    Attributes:
        header: The file's attributes.
    """

    def __init__(self, path: Path, file: h5py.File, V: fem.FunctionSpace) -> None:
        self._path, self._mesh, self.header = path, V.mesh, dict(file.attrs)
        if self.header.get("complex") and np.dtype(PETSc.ScalarType).kind != "c":
            raise ValueError(
                f"The basis file {path} is for a complex problem, and this PETSc is real. Open it "
                "on a complex build of DOLFINx."
            )
        reader = _READERS[self.header["version"]]
        self._content: Version1 | Version3 = reader(file, self._mismatch)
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
        total = int(reduce_number(mesh.comm, len(keys)))
        if total != header["num_cells"]:
            raise self._mismatch("mesh", f"it had {header['num_cells']} cells, not {total}")
        saved = header["bounding_box"]
        if saved.shape != box.shape or np.abs(saved - box).max() > 1e-10 * (box[1] - box[0]).max():
            raise self._mismatch("mesh", f"its corners were {saved.tolist()}, not {box.tolist()}")
        near = self._content.patches_near(mesh)
        with collective(mesh.comm):
            cells = [self._content.cells(patch) for patch in near]
            listed = np.concatenate([keys[:0], *cells])
            order, mine, labels = (
                np.argsort(listed),
                np.argsort(keys),
                np.empty(len(keys), np.int32),
            )
            found = np.searchsorted(listed[order], keys[mine])
            if (found == len(listed)).any() or (listed[order[found]] != keys[mine]).any():
                raise self._mismatch("mesh", "its cells lay elsewhere")
        labels[mine] = np.repeat(near, [len(part) for part in cells])[order[found]]
        return labels

    def patches(self, given: Patches | None) -> Patches:
        """The file's patches. If the user has ``given`` patches, they must be equal. Collective."""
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
        """Check that the matrix is the saved one, and read what suits ``settings``. Collective."""
        if bool(self.header.get("complex")) != (window.dtype.kind == "c"):
            raise self._mismatch("coefficient", "one matrix is complex and the other real")
        # Different Dirichlet dofs also change the matrix. They are checked first, so that the error
        # names the real cause.
        with collective(window.comm):
            for patch in window.patch_dofs:
                if not fingerprints.has_dirichlet_at(window, patch, self._content.dirichlet(patch)):
                    raise self._mismatch("set of Dirichlet nodes", f"they differ on patch {patch}")
            ambiguous = fingerprints.ambiguous_patches(window)
        return self._content.restore(
            window, settings, [p for p in window.patch_dofs if p not in ambiguous]
        )


def _version(stream: BinaryIO, path: Path) -> int:
    try:
        with h5py.File(stream, "r") as file:
            version = int(file.attrs["version"])
    except (OSError, KeyError, ValueError, RuntimeError, OverflowError):
        return VERSION  # The checksum will name the cause.
    if version > VERSION:
        raise ValueError(
            f"The basis file {path} has format version {version}, newer than this release's "
            f"{VERSION}. Upgrade dolfinx_randms."
        )
    return version


@contextmanager
def open_basis(path: str | os.PathLike[str], V: fem.FunctionSpace) -> Iterator[SavedBasis]:
    """Open and check a file. Collective."""
    comm, path = V.mesh.comm, Path(path)
    with ExitStack() as stack:
        with collective(comm):
            try:
                # HDF5 gets a stream, because it would refuse to open by name a file that is already
                # open.
                stream = stack.enter_context(path.open("rb"))
            except OSError as error:
                raise type(error)(f"Cannot read the basis file {path}: {error.strerror}.") from None
            start, version = seal.read_seal(stream, path), _version(stream, path)
        seal.verify(comm, stream, path, start, version)
        with collective(comm):
            file = stack.enter_context(h5py.File(stream, "r"))
        yield SavedBasis(path, file, V)

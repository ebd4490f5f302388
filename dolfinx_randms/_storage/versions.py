"""The content of a basis file, for each version of the format."""

import math
from collections.abc import Callable, Iterator

import h5py
import numpy as np
from dolfinx.mesh import Mesh

from .._backend.parallel import collective
from .._backend.types import Floats, Indices
from .._layout.partition import cell_boxes
from .._layout.window import Window
from .._method.model import Saved
from .._method.offline.bases import Bases, Basis
from .._method.offline.duals import num_probes
from .._method.offline.local import Patch
from .._method.offline.twins import find_likeness
from .._method.settings import Settings
from . import fingerprints, records
from .records import Arrays

Mismatch = Callable[[str, str], ValueError]


class Version1:
    """A group for each patch, with the functions in use. The rest must be computed again."""

    def __init__(self, file: h5py.File, mismatch: Mismatch) -> None:
        self._header, self._groups, self._mismatch = file.attrs, file["patches"], mismatch

    def patches_near(self, mesh: Mesh) -> Indices:
        """The patches that may have cells of this rank's. Collective."""
        return np.arange(self._header["num_patches"])

    def cells(self, patch: int) -> Indices:
        """The keys of a patch's cells."""
        return np.asarray(self._groups[f"{patch}/cells"])

    def dirichlet(self, patch: int) -> Indices:
        """Where a patch's Dirichlet dofs stand."""
        return np.asarray(self._groups[f"{patch}/dirichlet"])

    def restore(self, window: Window, settings: Settings) -> Saved | None:
        """What the offline stage starts from. Collective."""

        def functions(patch: Patch) -> Floats:
            group = self._groups[str(patch.number)]
            sketch = fingerprints.matrix_sketch(window, patch.number)
            if not np.allclose(sketch, group["sketch"], rtol=1e-13, atol=1e-10):
                raise self._mismatch("coefficient", f"the matrix differs on patch {patch.number}")
            return np.take(group["functions"][()], records.places_of(window, patch), axis=1)

        return Saved(float(self._header["level"]), functions=functions)


class Version2:
    """All that the offline pass made, as records in one dataset. The methods are those above."""

    def __init__(self, file: h5py.File, mismatch: Mismatch) -> None:
        self._header, self._records, self._mismatch = file.attrs, file["records"], mismatch
        names = "cells", "patches", "bases", "basis_of", "boxes"
        self._tables = {name: file[name][()] for name in names}
        self._patches: dict[int, Arrays] = {}

    def _read(self, table: str, row: int) -> Iterator[np.ndarray]:
        return records.unpack(self._records[slice(*self._tables[table][row])])

    def _patch(self, patch: int) -> Arrays:
        if patch not in self._patches:
            self._patches[patch] = list(self._read("patches", patch))
        return self._patches[patch]

    def patches_near(self, mesh: Mesh) -> Indices:
        """The patches that may have cells of this rank's. Collective."""
        centres, boxes = cell_boxes(mesh).centres, self._tables["boxes"]
        low, high = centres.min(axis=1, initial=np.inf), centres.max(axis=1, initial=-np.inf)
        return np.flatnonzero(((boxes[:, 0] <= high + 1e-9) & (boxes[:, 1] >= low - 1e-9)).all(1))

    def cells(self, patch: int) -> Indices:
        """The keys of a patch's cells."""
        return next(self._read("cells", patch))

    def dirichlet(self, patch: int) -> Indices:
        """Where a patch's Dirichlet dofs stand."""
        return records.read_entry(self._patch(patch)).dirichlet

    def restore(self, window: Window, settings: Settings) -> Saved | None:
        """The bases, or ``None`` if they were not sampled deep enough. Collective."""
        entries = {patch: records.read_entry(self._patch(patch)) for patch in window.patch_dofs}
        with collective(window.comm):
            for patch, entry in entries.items():
                if not fingerprints.agree(fingerprints.of_matrix(window, patch), entry.fingerprint):
                    raise self._mismatch("coefficient", f"the matrix differs on patch {patch}")
        header = self._header
        tolerances = np.array([header["tol"] or math.inf, header["flux_tol"]])
        if (settings.tolerances < tolerances).any():
            return None
        shared: dict[int, Basis] = {}
        spaces, probes = {}, num_probes(settings)
        with collective(window.comm):
            for patch in entries:
                if (row := int(self._tables["basis_of"][patch])) not in shared:
                    shared[row] = records.to_basis(self._read("bases", row))
                spaces[patch] = records.to_space(
                    self._patch(patch), window, patch, shared[row], probes
                )
        sized = (settings.tolerances == tolerances).all() and settings.coupling == header[
            "coupling"
        ]
        return Saved(
            float(header["level"]),
            bases=Bases(window, spaces, find_likeness(window, spaces)),
            sizes={patch: entry.used for patch, entry in entries.items()} if sized else None,
            pairs={patch: entry.pairs for patch, entry in entries.items()},
        )

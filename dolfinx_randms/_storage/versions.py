"""The content of a basis file, for each version of the format."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import h5py
import numpy as np
from dolfinx.mesh import Mesh

from .._backend.parallel import anywhere, collective
from .._backend.types import Indices
from .._layout.local import LocalProblem
from .._layout.partition import cell_boxes
from .._layout.window import Window
from .._method.constants import NUM_PROBES
from .._method.cycle import Learned
from .._method.model import Saved
from .._method.offline.bases import Bases, Basis, LocalSpace
from .._method.offline.responses import respond
from .._method.offline.solutions import Solutions
from .._method.rounds import Round
from .._method.settings import Settings
from . import fingerprints, records
from .records import Arrays

Mismatch = Callable[[str, str], ValueError]

_MATRIX_DIFFERS = (
    "the matrix differs on patch {}. All that enters the matrix counts, even a time step"
)


class Version1:
    """Reads format version 1, which has an HDF5 group with the basis functions of each patch.

    The rest of the model must be computed again.
    """

    def __init__(self, file: h5py.File, mismatch: Mismatch) -> None:
        self._header, self._groups, self._mismatch = file.attrs, file["patches"], mismatch

    def patches_near(self, mesh: Mesh) -> Indices:
        """The patches that may contain cells of this rank. Collective."""
        return np.arange(self._header["num_patches"])

    def cells(self, patch: int) -> Indices:
        """The keys of a patch's cells."""
        return np.asarray(self._groups[f"{patch}/cells"])

    def dirichlet(self, patch: int) -> Indices:
        """The indices of a patch's Dirichlet dofs, as in ``fingerprints.dirichlet_positions``."""
        return np.asarray(self._groups[f"{patch}/dirichlet"])

    def restore(self, window: Window, settings: Settings, patches: list[int]) -> Saved:
        """Read the functions of ``patches``, from which the offline stage starts. Collective."""
        with collective(window.comm):
            for patch in patches:
                found, saved = (
                    fingerprints.matrix_sketch(window, patch),
                    self._groups[f"{patch}/sketch"],
                )
                if not np.allclose(found, saved, rtol=1e-13, atol=1e-10):
                    raise self._mismatch("coefficient", _MATRIX_DIFFERS.format(patch))

        def start(local: LocalProblem, _: object) -> Solutions:
            patch, group = local.patch, self._groups[str(local.number)]
            values = np.take(group["functions"][()], records.places_of(window, patch), axis=1)
            data = np.zeros((len(values), len(local.boundary)))  # the file has no boundary data
            return Solutions.solved(data, values, patch.skin.positions)

        return Saved(start=start, groups={patch: patch for patch in patches})


class Version3:
    """Reads format version 3, which holds the whole model as records in one dataset."""

    def __init__(self, file: h5py.File, mismatch: Mismatch) -> None:
        self._header, self._records, self._mismatch = file.attrs, file["records"], mismatch
        names = "cells", "patches", "bases", "basis_of", "boxes"
        self._tables = {name: file[name][()] for name in names}
        self._rounds = file["rounds"][()].tolist() if "rounds" in file else []
        self._patches: dict[int, Arrays] = {}

    def _read(self, table: str, row: int) -> Iterator[np.ndarray]:
        return records.unpack(self._records[slice(*self._tables[table][row])])

    def _patch(self, patch: int) -> Arrays:
        if patch not in self._patches:
            self._patches[patch] = list(self._read("patches", patch))
        return self._patches[patch]

    def patches_near(self, mesh: Mesh) -> Indices:
        """The patches that may contain cells of this rank. Collective."""
        centres, boxes = cell_boxes(mesh).centres, self._tables["boxes"]
        low, high = centres.min(axis=1, initial=np.inf), centres.max(axis=1, initial=-np.inf)
        return np.flatnonzero(((boxes[:, 0] <= high + 1e-9) & (boxes[:, 1] >= low - 1e-9)).all(1))

    def cells(self, patch: int) -> Indices:
        """The keys of a patch's cells."""
        return next(self._read("cells", patch))

    def dirichlet(self, patch: int) -> Indices:
        """The indices of a patch's Dirichlet dofs, as in ``fingerprints.dirichlet_positions``."""
        return self._patch(patch)[2]

    def _require_matrix(self, window: Window) -> None:
        with collective(window.comm):
            for patch in window.patch_dofs:
                found = fingerprints.of_matrix(window, patch)
                if not fingerprints.agree(found, self._patch(patch)[3]):
                    raise self._mismatch("coefficient", _MATRIX_DIFFERS.format(patch))

    def restore(self, window: Window, settings: Settings, patches: list[int]) -> Saved:
        """Read the bases and caches of ``patches``, and the duals if they still apply. Collective.

        The duals apply if the saved tolerances are at least as tight as those in ``settings``, the
        coupling is compatible, and every patch is restored.
        """
        self._require_matrix(window)
        shared: dict[int, Basis] = {}
        spaces, entries, header = {}, {}, self._header
        with collective(window.comm):
            for number in patches:
                arrays, row = self._patch(number), int(self._tables["basis_of"][number])
                if row not in shared:
                    shared[row] = records.to_basis(list(self._read("bases", row)))
                entries[number] = entry = records.read_entry(arrays, NUM_PROBES * settings.kinds)
                patch = records.to_patch(arrays, window, number)
                spaces[number] = LocalSpace(patch, shared[row], entry.scale, float(arrays[1][0]))
        keep_duals = (settings.tol or math.inf) >= (header["tol"] or math.inf)
        keep_duals &= settings.flux_tol >= header["flux_tol"]
        keep_duals &= header["checked"] and settings.coupling in (header["coupling"], "galerkin")
        keep_duals &= not anywhere(window.comm, len(patches) < len(window.patch_dofs))
        learned = {
            kind: {p: entry.pairs[kind] for p, entry in entries.items() if kind in entry.pairs}
            for kind in (True, False)
        }
        return Saved(
            spaces,
            {patch: e.dual for patch, e in entries.items() if e.dual} if keep_duals else None,
            tuple(Round(int(n), e, None if math.isnan(f) else f, c) for n, e, f, c in self._rounds),
            learned=lambda _: learned,
        )


class Version2(Version3):
    """Reads format version 2, which has the same container as version 3.

    Its functions lack their boundary data, and its duals are only local. The functions are kept,
    and the solutions for the cached loads are computed again.
    """

    def restore(self, window: Window, settings: Settings, patches: list[int]) -> Saved:
        """Read the functions of ``patches``, from which the offline stage starts. Collective."""
        self._require_matrix(window)
        rows = {patch: int(self._tables["basis_of"][patch]) for patch in patches}

        def start(local: LocalProblem, _: object) -> Solutions:
            values, errors, defects, _, traces, *_ = self._read("bases", rows[local.number])
            old, new = (
                records.to_patch(self._patch(local.number), window, local.number),
                local.patch,
            )
            with window.numbering(old.dofs) as position:
                values = values.take(position[new.dofs], axis=1)
            with window.numbering(old.dofs[old.skin.positions]) as position:
                traces = traces.take(position[new.dofs[new.skin.positions]], axis=1)
            data = np.zeros((len(values), len(local.boundary)))
            return Solutions(data, values, traces, np.column_stack([errors, defects]) ** 2)

        return Saved(start=start, groups=rows, learned=partial(self._rebuild_caches, patches))

    def _rebuild_caches(self, patches: list[int], bases: Bases) -> Learned:
        window, learned = bases.window, {True: {}, False: dict[int, Solutions]()}
        with collective(window.comm):
            for number in patches:
                space, arrays = bases.spaces[number], self._patch(number)
                old, rest = (
                    records.to_patch(arrays, window, number),
                    arrays[10 + 3 * arrays[0][3] :],
                )
                rest = rest if old.buffered == space.patch.buffered else []
                for kind, loads in zip(rest[::5], rest[1::5], strict=True):
                    at_inlets = bool(kind[0])
                    rows = space.patch.load_rows(at_inlets)[0]
                    whole = np.zeros((len(loads), len(old.unknowns)))
                    whole[:, old.load_rows(at_inlets)[0]] = loads
                    loads = (whole / window.diagonal[old.unknowns])[:, rows]
                    first = space.basis.responses if at_inlets else None
                    known = first.data if first else loads[:0]
                    loads = np.linalg.qr(np.vstack([known, loads]).T)[0].T[len(known) :]
                    pairs = respond(bases, space, loads, rows)
                    learned[at_inlets][number] = first.extended(pairs) if first else pairs
        return learned

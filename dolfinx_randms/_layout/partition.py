"""Which patch each cell belongs to. The labels never depend on the number of ranks."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._backend import native
from .._backend.compat import geometry_dofmap
from .._backend.hashing import mix, position_keys
from .._backend.linalg import distinct
from .._backend.parallel import collective, reduce_array, reduce_number
from .._backend.types import Floats, Indices

_BITS = 40  # the binary digits that are kept of a coordinate in the bounding box


def num_owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_vertices(mesh: Mesh) -> Indices:
    """The local vertices of each local cell, ghost cells included."""
    corners = len(basix.geometry(mesh.basix_cell()))
    return mesh.topology.connectivity(mesh.topology.dim, 0).array.reshape(-1, corners)


def bounding_box(mesh: Mesh) -> tuple[Floats, Floats]:
    """The lowest and highest corner of the whole mesh. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim].T
    low = np.array([axis.min(initial=np.inf) for axis in x])
    high = np.array([axis.max(initial=-np.inf) for axis in x])
    return reduce_array(mesh.comm, low, MPI.MIN), reduce_array(mesh.comm, high, MPI.MAX)


def coordinate_noise(mesh: Mesh) -> float:
    """Bound the rounding error in sums of coordinates, relative to the mesh's size. Collective."""
    low, high = bounding_box(mesh)
    return float(30 * np.finfo(float).eps * np.abs([low, high]).max() / (high - low).max())


def dimension(mesh: Mesh) -> int:
    """The number of directions in which the mesh extends. Collective.

    This is the topological dimension, except for a network of intervals, which may fill a plane or
    a volume.
    """
    topology = mesh.topology
    if topology.dim > 1 or mesh.geometry.dim == 1:
        return int(topology.dim)
    low, high = bounding_box(mesh)
    lengths = mesh.h(1, np.arange(num_owned_cells(mesh), dtype=np.int32)) / (high - low).max()
    total = reduce_number(mesh.comm, (lengths * 2**24).astype(np.int64).sum()) / 2**24
    across = max(topology.index_map(1).size_global / max(total, 1e-9), 2)
    found = np.log(topology.index_map(0).size_global) / np.log(across)
    return int(np.clip(round(found), 1, mesh.geometry.dim))


def cell_keys(mesh: Mesh) -> Indices:
    """A 64-bit hash of the node positions of each owned cell. Collective.

    Saved files hold these hashes, so a change here needs a new format version.
    """
    keys = position_keys(mesh.geometry.x.T, *bounding_box(mesh))
    columns = geometry_dofmap(mesh)[: num_owned_cells(mesh)].T
    return mix(functools.reduce(np.add, (keys[column] for column in columns)))


class Boxes(NamedTuple):
    """The bounding box of each owned cell, in a mesh that is scaled to the unit box.

    The centres and the sizes both have shape (axes, owned cells). The simplices that split a square
    or a cube have the same box, so a cut through the mesh keeps them together and stays straight.
    """

    centres: Floats
    sizes: Floats


def cell_boxes(mesh: Mesh) -> Boxes:
    """The bounding boxes of the owned cells. Collective."""
    low, high = bounding_box(mesh)
    nodes = np.ascontiguousarray(geometry_dofmap(mesh)[: num_owned_cells(mesh)], dtype=np.int32)
    x, box = np.ascontiguousarray(mesh.geometry.x, float), np.where(high > low, high - low, 1.0)
    boxes = Boxes(*np.empty((2, len(low), len(nodes))))
    native.load(mesh.comm)
    native.call(
        "find_boxes", *nodes.shape, nodes, x, len(low), np.append(low, box).astype(float), *boxes
    )
    return boxes


def _renumber(comm: MPI.Comm, labels: Indices) -> Indices:
    """Number the labels in use from zero, keeping their order."""
    used = comm.allreduce(distinct(labels), op=np.union1d)
    if used[0] == 0 and used[-1] == len(used) - 1:
        return labels.astype(np.int32)
    return np.searchsorted(used, labels).astype(np.int32)


def by_cuts(mesh: Mesh, boxes: Boxes, cuts: Sequence[Floats]) -> Indices:
    """Label each owned cell by the box between ``cuts`` that holds its centre. Collective.

    The boxes are numbered with the first axis running fastest.
    """
    index = tuple(np.searchsorted(*axis) for axis in zip(cuts, boxes.centres, strict=True))
    return _renumber(mesh.comm, np.ravel_multi_index(index, [len(c) + 1 for c in cuts], order="F"))


def _quantiles(comm: MPI.Comm, keys: Indices, targets: Indices) -> Indices:
    """For each target count, find the cut that has most nearly this many keys below it.

    A cut never separates equal keys. Collective.
    """
    keys = np.sort(keys)

    def below(cuts: Indices) -> Indices:
        return reduce_array(comm, np.searchsorted(keys, cuts))

    cuts = np.zeros(len(targets), dtype=np.int64)
    for bit in range(62, -1, -1):
        trial = cuts | (1 << bit)
        cuts = np.where(below(trial) <= targets, trial, cuts)
    return cuts + (targets - below(cuts) > below(cuts + 1) - targets)


def by_count(mesh: Mesh, count: int, boxes: Boxes, stretch: Floats | None = None) -> Indices:
    """Label the owned cells so that they form ``count`` blocks of about equal size. Collective.

    The mesh is cut into slabs along one axis, each slab along the next, and so on. The number of
    cuts is chosen so that a block is about as many cells long as it is wide, or so that its
    sides are in the proportions ``stretch``.
    """
    comm, (centres, sizes) = mesh.comm, boxes
    total = mesh.topology.index_map(mesh.topology.dim).size_global
    # Sums of integers are exact, so that every partition of the mesh makes the same choices.
    mean_size = reduce_array(comm, (sizes * 2**30).astype(np.int64).sum(axis=1)) / total
    across = np.where(mean_size > 0, 2**30 / np.maximum(mean_size, 1), 1.0)
    across = across if stretch is None else across / stretch
    axes = np.argsort(across, kind="stable")
    labels = np.zeros(centres.shape[1], dtype=np.int64)
    quotas = np.array([min(count, total)])
    for level, axis in enumerate(axes):
        left = across[axes[level:]]
        slabs = np.rint(across[axis] * (quotas / left.prod()) ** (1 / len(left)))
        slabs = np.clip(slabs, 1, quotas).astype(np.int64)
        parent = np.repeat(np.arange(len(quotas)), slabs)
        position = np.arange(len(parent)) - (np.cumsum(slabs) - slabs)[parent]
        before = quotas[parent] * position // slabs[parent]
        cells = reduce_array(comm, np.bincount(labels, minlength=len(quotas)))
        targets = (np.cumsum(cells) - cells)[parent] + cells[parent] * before // quotas[parent]
        keys = (labels << (_BITS + 1)) + (centres[axis] * 2**_BITS + 0.382).astype(np.int64)
        labels = np.searchsorted(_quantiles(comm, keys, targets)[1:], keys, side="right")
        quotas = quotas[parent] * (position + 1) // slabs[parent] - before
    return _renumber(comm, labels)


def by_tags(mesh: Mesh, tags: MeshTags) -> Indices:
    """Label the owned cells by their tags, in ascending order of tag. Collective."""
    owned = num_owned_cells(mesh)
    with collective(mesh.comm):
        if tags.topology is not mesh.topology._cpp_object and tags.topology is not mesh.topology:
            raise ValueError("The cell tags belong to another mesh.")
        if tags.dim != mesh.topology.dim:
            raise ValueError(
                f"Patches need cell tags (dimension {mesh.topology.dim}), "
                f"not tags of dimension {tags.dim}."
            )
    keep = tags.indices < owned
    missing = int(reduce_number(mesh.comm, owned - len(np.unique(tags.indices[keep]))))
    if missing:
        raise ValueError(f"The cell tags leave {missing} cells out. Give every cell a tag.")
    labels = np.empty(owned, dtype=tags.values.dtype)
    labels[tags.indices[keep]] = tags.values[keep]
    return _renumber(mesh.comm, labels)

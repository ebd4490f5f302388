"""Where the dofs of a space lie, and which field and component each belongs to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from .._backend.compat import geometry_dofmap
from .._backend.linalg import unroll
from .._backend.parallel import reduce_array
from .._backend.types import Floats, Indices, Mask
from .partition import bounding_box


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether a space has one scalar or vector field of nodal Lagrange elements."""
    element = V.ufl_element()
    return not element.is_mixed and element.family_name == "P" and _is_nodal(V)


def _is_nodal(V: fem.FunctionSpace) -> bool:
    return V.ufl_element().map_type == basix.MapType.identity and V.element.interpolation_ident


def leaf_fields(V: fem.FunctionSpace, path: tuple[int, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """Yield each field of a space, with the indices for ``sub`` that lead to the field."""
    if not V.ufl_element().is_mixed:
        yield V, path
        return
    for i in range(V.ufl_element().num_sub_elements):
        yield from leaf_fields(V.sub(i), (*path, i))


def _reference_dofs(field: fem.FunctionSpace) -> tuple[Floats, Indices]:
    """The position of each scalar dof in the reference cell, and its index at that position.

    A dof that is not a point value, such as a flux, is placed in the middle of its entity. The
    index tells apart the dofs of one entity.
    """
    element = field.element.basix_element
    numbers = np.zeros(element.dim, dtype=int)
    if _is_nodal(field):
        return element.points, numbers
    corners, entities = basix.geometry(element.cell_type), basix.topology(element.cell_type)
    places = np.empty((element.dim, corners.shape[1]))
    for vertices, dofs in zip(chain(*entities), chain(*element.entity_dofs), strict=True):
        places[dofs], numbers[dofs] = corners[vertices].mean(axis=0), range(len(dofs))
    return places, numbers


def _cell_dofs(field: fem.FunctionSpace) -> Indices:
    """A field's dofs in the numbering of the whole space, (cells, scalar dofs, components)."""
    dofs = unroll(field.dofmap.list, field.dofmap.bs)
    size = field.element.basix_element.dim
    return dofs.reshape(len(dofs), size, dofs.shape[1] // size)


def node_points(V: fem.FunctionSpace) -> Floats:
    """A position for each local node, with shape (nodes, 3).

    The nodes of one component must have distinct positions. The nodes of a discontinuous field are
    therefore moved slightly towards the middle of their cell.
    """
    if is_lagrange(V):
        points = V.tabulate_dof_coordinates()
        if V.ufl_element().discontinuous and len(points):
            cells = V.dofmap.list
            points[cells] += (points[cells].mean(axis=1, keepdims=True) - points[cells]) / 16
        return points
    mesh, nodes = V.mesh, V.dofmap.index_map
    geometry = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    corners = mesh.geometry.x[geometry_dofmap(mesh)]
    points = np.zeros((nodes.size_local + nodes.num_ghosts, 3))
    for field, _ in leaf_fields(V):
        places = _reference_dofs(field)[0]
        if field.ufl_element().discontinuous:
            places = places + (places.mean(axis=0) - places) / 16
        positions = geometry.tabulate(0, places)[0, ..., 0] @ corners
        points[_cell_dofs(field) // V.dofmap.index_map_bs] = positions[:, :, None]
    return points


def on_boundary(V: fem.FunctionSpace) -> Mask:
    """Which owned dofs lie on the mesh's boundary. Collective."""
    topology, nodes = V.mesh.topology, V.dofmap.index_map
    topology.create_connectivity(topology.dim - 1, topology.dim)
    marks = np.zeros(nodes.size_local + nodes.num_ghosts, dtype=bool)
    marks[fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))] = True
    return np.repeat(marks[: nodes.size_local], V.dofmap.index_map_bs)


@dataclass(frozen=True)
class Field:
    """One field of a space.

    Attributes:
        first: The index of the field's first component among all components of the space.
        width: The number of values at each node of the field.
        nodal: Whether its dofs are values at points.
    """

    first: int
    width: int
    nodal: bool


@dataclass(frozen=True, eq=False)
class Labels:
    """The field, component and orientation of each owned dof of a space.

    Attributes:
        fields: The fields of the space.
        field_of: The field of each dof.
        components: The component of each dof, which tells apart the dofs that share a position.
        num_components: The number of different components.
        signs: A factor of 1 or -1 for each dof. It gives the dofs on edges and faces an orientation
            that does not depend on the partition.
        frames: Weights with shape (rows, dofs). Smooth data is a sum of these rows, each multiplied
            by a smooth function. The weights of a dof on an edge or a face are the components of
            its direction, times its sign.
    """

    fields: tuple[Field, ...]
    field_of: Indices
    components: Indices
    num_components: int
    signs: Floats
    frames: Floats


def _orientations(V: fem.FunctionSpace, path: tuple[int, ...]) -> Floats:
    """Interpolate functions that reveal the orientation of a field's edge or face dofs.

    Returns:
        The dofs of the functions, with shape (functions, local dofs). The first function is chosen
        so that none of its moments vanishes, whatever the direction of an edge or a face. The other
        functions are the constant unit vectors.
    """
    whole, (low, high) = fem.Function(V), bounding_box(V.mesh)
    part = reduce(fem.Function.sub, path, whole)
    rates = np.sqrt(np.arange(width := np.prod(part.ufl_shape))[:, None] + [2, 11, 29])
    slopes = rates[:, : len(low)] / (8 * (high - low).max())
    part.interpolate(lambda x: rates[:, :1] * np.exp(slopes @ (x[: len(low)] - low[:, None])))
    found = [whole.x.array.real.copy()]
    for unit in np.eye(width):
        part.interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
        found.append(whole.x.array.real.copy())
    return np.array(found)


def label_dofs(V: fem.FunctionSpace) -> Labels:
    """Describe the dofs of any space. Collective."""
    nodes, bs, fields, count = V.dofmap.index_map, V.dofmap.index_map_bs, [], 0
    field_of, components = np.zeros((2, (nodes.size_local + nodes.num_ghosts) * bs), np.int16)
    owned = nodes.size_local * bs
    signs, frames = np.ones(owned), np.ones((1, owned))
    for number, (field, path) in enumerate(leaf_fields(V)):
        dofs, places = _cell_dofs(field), _reference_dofs(field)[1]
        fields.append(Field(count, width := dofs.shape[2], _is_nodal(field)))
        field_of[dofs], components[dofs] = number, count + unroll(places[:, None], width)
        count += width * (places.max() + 1)
        if field.ufl_element().map_type != basix.MapType.identity:
            mine = np.unique(dofs[dofs < owned])
            reference, *units = _orientations(V, path)[:, mine]
            signs[mine] = np.where(reference < 0, -1, 1)
            total, size = reduce_array(V.mesh.comm, np.array([np.sum(np.square(units)), len(mine)]))
            frames = np.pad(frames, ((0, max(len(units) - len(frames), 0)), (0, 0)))
            frames[: len(units), mine] = units * signs[mine] / np.sqrt(total / size)
    return Labels(tuple(fields), field_of[:owned], components[:owned], int(count), signs, frames)

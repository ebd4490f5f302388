"""Summaries that tell whether a saved basis belongs to a problem, on any number of ranks.

They are part of the file format: a change here needs a new format version.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from .._backend.linalg import distinct, row_sizes
from .._backend.types import Floats, Indices
from .._layout.dofs import is_lagrange, leaf_fields
from .._layout.window import Window


def element_name(V: fem.FunctionSpace) -> str:
    """A description of the element that is the same in all versions of DOLFINx."""
    if is_lagrange(V):
        return _describe_element(V.element.basix_element, V.dofmap.index_map_bs)
    elements = [(field.element.basix_element, field.ufl_element()) for field, _ in leaf_fields(V)]
    return "; ".join(
        f"{_describe_element(scalar, whole.block_size)}, {scalar.dim} dofs a cell, "
        f"variant {scalar.lagrange_variant.name}"
        for scalar, whole in elements
    )


def _describe_element(element: Any, components: int) -> str:
    continuity = "discontinuous" if element.discontinuous else "continuous"
    return (
        f"{continuity} {element.family.name} of degree {element.degree} on "
        f"{element.cell_type.name}, "
        f"{components} components"
    )


def _all_dofs(window: Window, patch: int) -> Indices:
    sets = window.patch_dofs[patch]
    return window.in_order(np.concatenate([sets.dofs, sets.fixed]))


def dirichlet_positions(window: Window, patch: int) -> Indices:
    """The indices of the Dirichlet dofs among all dofs of a patch, taken in canonical order."""
    sets = window.patch_dofs[patch]
    if not len(sets.fixed) and not window.exposed[sets.dofs].any():
        return np.arange(0)
    dofs = _all_dofs(window, patch)
    return np.flatnonzero(window.fixed[dofs] | window.exposed[dofs])


def has_dirichlet_at(window: Window, patch: int, saved: Indices) -> bool:
    """Whether a patch's Dirichlet dofs are at the indices ``saved``, which come from a file.

    Dofs that share a point may come in any order.
    """
    found = dirichlet_positions(window, patch)
    if len(found) != len(saved) or np.array_equal(found, saved):
        return len(found) == len(saved)
    places = window.places(_all_dofs(window, patch))
    return np.array_equal(np.sort(places[found]), np.sort(places.take(saved, mode="clip")))


def ambiguous_patches(window: Window) -> list[int]:
    """This rank's patches whose dofs a file cannot identify by their positions.

    These are the patches whose equations reach two dofs with the same point and component.
    """
    points = window.points[:, :: window.block_size]
    # A cheap test comes first: on nearly every mesh, one number for each node shows that no two
    # nodes coincide.
    numbers = np.sqrt([2, 3, 5])[: window.dim] @ (points - window.box[0][:, None])
    mixed = np.sort(numbers)
    close = np.flatnonzero(np.diff(mixed) <= 1e-13 * np.abs(window.box).max())
    if not len(close):
        return []
    suspects = np.repeat(np.isin(numbers, mixed[np.append(close, close + 1)]), window.block_size)
    found = []
    for patch, sets in window.patch_dofs.items():
        dofs = np.concatenate([window.rows(sets.buffered).indices, sets.dofs])
        dofs = distinct(dofs[suspects[dofs]])
        if (window.places(dofs) != np.arange(len(dofs))).any():
            found.append(patch)
    return found


def of_matrix(window: Window, patch: int) -> Floats:
    """The fingerprint of a patch's matrix: three means over the rows of the buffered patch.

    Almost any change of the rows changes the fingerprint. The first number is the mean logarithm of
    the rows' sizes. Multiplying the matrix by a constant changes only this number.
    """
    sets = window.patch_dofs[patch]
    dofs = np.concatenate([sets.buffered, sets.dofs[sets.num_own :]])
    if not len(dofs):
        return np.zeros(3)
    stencils, sizes = window.stencils(dofs)
    points = window.points.take(dofs, axis=1)
    points = points - points.min(axis=1, keepdims=True)
    weights = 1 + (np.sqrt([2, 3, 5])[: window.dim] @ points / (points.max() or 1)) ** 2
    logs, weights = np.log(sizes / sizes.max()), weights + window.components(dofs)
    means = np.log(sizes.max()) + logs.mean(), *(np.mean(v * weights) for v in (logs, stencils))
    return np.array(means)


def agree(one: Floats, other: Floats) -> bool:
    """Whether two results of :func:`of_matrix` differ by no more than rounding."""
    return bool(np.allclose(one, other, rtol=1e-14, atol=1e-12))


def matrix_sketch(window: Window, patch: int) -> Floats:
    """The fingerprint of format version 1, which is two sums over a patch's matrix."""
    dofs = window.in_order(window.patch_dofs[patch].dofs)
    matrix = window.rows(dofs)[:, dofs]
    sizes = row_sizes(matrix)
    y, z = 1 + np.sqrt([[2], [3]]) * np.arange(len(dofs)) % 1
    return np.array([y @ (matrix @ z / sizes), y @ np.log(sizes)])

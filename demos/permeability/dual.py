"""A lower bound on the effective permeability in 2D, from the dual problem.

A stream function ``s`` that is 0 and 1 on the two closed sides gives a unit flow that conserves
mass exactly. By Thomson's principle, its dissipation, the integral of ``|grad s|^2 / k``, is at
least the sample's resistance. No flow enters an inactive region, so ``s`` is constant around each
such region. DOLFINx cannot impose that constraint, so this module assembles the bilinear elements.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .sample import Sample


def merge(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Renumber ``count`` nodes, so that ``one[i]`` and ``other[i]`` get the same number."""
    links = sp.coo_array((np.ones(one.size, bool), (one.ravel(), other.ravel())), (count, count))
    return connected_components(links, directed=False)[1]


def _element_matrices(along: float, across: float) -> np.ndarray:
    """Return a rectangle's two matrices: for the flow along the sample, and for the flow across it.

    The arguments are the rectangle's sides. Its corners are numbered along the sample first.
    """
    stiffness, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
    return np.array(
        [np.kron(stiffness, mass) * along / across, np.kron(mass, stiffness) * across / along]
    )


def lower_bound(sample: Sample) -> float:
    """Return the lower bound that the best stream function on the mesh gives. Not collective."""
    tensor = sample.tensor if sample.axis == 0 else sample.tensor[::-1].transpose(0, 2, 1)
    k = tensor[0]  # [across, along]
    length, width = sample.size[sample.axis], sample.size[1 - sample.axis]
    nodes = np.arange((k.shape[0] + 1) * (k.shape[1] + 1)).reshape(len(k) + 1, -1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], axis=-1)
    holes, sides = corners[k == 0], nodes[[0, -1]]
    unknowns = merge(
        nodes.size, np.append(holes[:, 1:], sides[:, 1:]), np.append(holes[:, :-1], sides[:, :-1])
    )
    dofs, resistivity = unknowns[corners[k > 0]], 1 / tensor[:, k > 0]

    elements = _element_matrices(length / k.shape[1], width / k.shape[0])
    rows, columns = np.repeat(dofs, 4, axis=1).ravel(), np.tile(dofs, 4).ravel()
    A = sp.csc_matrix(((resistivity.T @ elements.reshape(2, -1)).ravel(), (rows, columns)))
    fixed = unknowns[sides[:, 0]]
    stream, free = np.zeros(A.shape[0]), np.setdiff1d(dofs, fixed)
    stream[fixed[1]] = 1
    if free.size:
        factor = splu(
            A[free][:, free], "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        stream[free] = factor.solve(-(A @ stream)[free])
    # Using differences avoids cancellation where the stream function is flat and 1 / k is large.
    steps = stream[dofs] - stream[dofs[:, :1]]
    return float(length / width / np.sum(resistivity * ((steps @ elements) * steps).sum(axis=2)))

"""Several spaces as one mixed space, whose dofs are numbered as in DOLFINx's block vectors.

On each rank the owned dofs of the first space come first, then those of the second, and so on. The
ghosts follow in the same order.
"""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, la

from .._backend.compat import with_dofmap
from .._backend.linalg import unroll
from .._backend.parallel import sum_before
from .._backend.types import Indices


def merge_spaces(spaces: Sequence[Any]) -> tuple[fem.FunctionSpace, list[Indices]]:
    """Merge spaces into one mixed space. Collective.

    Returns:
        The mixed space, and for each given space the indices of its local dofs in the mixed space.
    """
    if not all(isinstance(V, fem.FunctionSpace) and not len(V.component()) for V in spaces):
        raise TypeError("Each block needs a whole FunctionSpace, and not a part of one.")
    mesh = spaces[0].mesh
    if any(V.mesh._cpp_object is not mesh._cpp_object for V in spaces):
        raise NotImplementedError("The spaces of all blocks must be on one mesh.")
    maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
    owned = np.cumsum([0, *(nodes.size_local * bs for nodes, bs in maps)])
    first, end = sum_before(mesh.comm, int(owned[-1])), owned[-1]
    places, ghosts, owners = [], [], []
    for (nodes, bs), start, stop in zip(maps, owned, owned[1:], strict=False):
        numbers = la.vector(nodes, bs, dtype=np.int64)
        numbers.array[: stop - start] = first + np.arange(start, stop)
        numbers.scatter_forward()
        ghosts.append(numbers.array[stop - start :].copy())
        owners.append(np.repeat(nodes.owners, bs))
        places.append(np.append(np.arange(start, stop), end + np.arange(len(ghosts[-1]))))
        end += len(ghosts[-1])
    cells = [p[unroll(V.dofmap.list, V.dofmap.bs)] for p, V in zip(places, spaces, strict=True)]
    mixed = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element() for V in spaces]))
    parts = int(owned[-1]), np.concatenate(ghosts), np.concatenate(owners), np.hstack(cells)
    return with_dofmap(mixed, *parts), places


def whole_space(V: Any) -> fem.FunctionSpace:
    """Return a space as it is, or merge a list of spaces into one mixed space. Collective."""
    if isinstance(V, list | tuple) and V:
        return merge_spaces(V)[0]
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace or a list of them, not {type(V).__name__}.")
    return V

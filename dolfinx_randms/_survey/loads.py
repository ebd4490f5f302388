"""Sources and sensors as users give them, turned into sparse columns."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from .._backend import linalg, validate
from .._backend.parallel import collective, require_same
from .._backend.types import Floats

Loads: TypeAlias = "PETSc.Mat | Sequence[ufl.Form]"


def _check(name: str, loads: Any, V: fem.FunctionSpace, owned: int) -> int:
    """Refuse ``loads`` unless it is a matrix or a list of forms on ``V``, and count the loads."""
    if isinstance(loads, PETSc.Mat):
        if not (loads and loads.assembled):
            raise ValueError(f"{name} is a matrix that has not been assembled.")
        size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        if (loads.getSize()[0], loads.getLocalSize()[0]) != (size, owned):
            raise ValueError(
                f"{name} has {loads.getSize()[0]} rows, {loads.getLocalSize()[0]} of them on a "
                f"rank that owns {owned} of {size} dofs. Make it on the problem's own space."
            )
        return int(loads.getSize()[1])
    if not isinstance(loads, list | tuple):
        raise TypeError(
            f"{name} must be a PETSc Mat, as from point_loads, or a list of linear forms, not "
            f"{type(loads).__name__}."
        )
    for i, form in enumerate(loads):
        if not isinstance(form, ufl.Form):
            raise TypeError(f"{name}[{i}] must be a UFL form, not {type(form).__name__}.")
        spaces = [argument.ufl_function_space()._cpp_object for argument in form.arguments()]
        if len(spaces) != 1 or spaces[0] is not V._cpp_object:
            raise ValueError(
                f"{name}[{i}] must be a linear form, with a test function of the problem's space."
            )
    return len(loads)


def read_load(load: Any, V: fem.FunctionSpace) -> Floats:
    """A copy of the owned entries of one assembled load. Not collective."""
    # A NumPy number times a Vec is an array.
    values = load.array_r if isinstance(load, PETSc.Vec) and load else load
    if not (isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iufc"):
        raise TypeError(
            "load must be a PETSc Vec, or an array with a number for each owned dof, not "
            f"{type(load).__name__}. For a matrix from point_loads, pass one of its columns, or "
            "its product with a vector of rates."
        )
    if len(values) != (owned := V.dofmap.index_map.size_local * V.dofmap.index_map_bs):
        raise ValueError(
            f"load has {len(values)} entries on a rank that owns {owned} dofs. Make it on the "
            "problem's own space."
        )
    return validate.finite("load", validate.unmasked("load", values).copy(), PETSc.ScalarType)


def read_loads(
    name: str, loads: Loads, V: fem.FunctionSpace, compile_form: Callable[[ufl.Form], Any]
) -> sp.csr_matrix:
    """The loads as columns, (owned dofs, loads), in PETSc's scalar type. Collective."""
    comm, owned = V.mesh.comm, V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    with collective(comm):
        count = _check(name, loads, V, owned)
    require_same(comm, f"The numbers of {name}", (count, isinstance(loads, PETSc.Mat)))
    if not count:
        return sp.csr_matrix((owned, 0), dtype=PETSc.ScalarType)
    if not isinstance(loads, PETSc.Mat):
        parts = []
        for form in loads:
            vector = fem.assemble_vector(compile_form(form))
            vector.scatter_reverse(la.InsertMode.add)
            parts.append(sp.csc_matrix(vector.array[:owned, None]))
        columns = sp.hstack(parts, format="csc").tocsr()
    elif "dense" in loads.getType():
        columns = sp.csr_matrix(loads.getDenseArray(readonly=True))
    else:
        columns = linalg.to_scipy(loads, PETSc.ScalarType)
    with collective(comm):
        if len(bad := columns.indices[~np.isfinite(columns.data)]):
            raise ValueError(f"Load {bad.min()} of {name} has NaN or infinite values.")
    return columns

"""Multiscale PDE solvers for DOLFINx, by random sampling of local solution spaces.

Start with :class:`MultiscaleProblem`, which takes the place of DOLFINx's ``LinearProblem``. To use
the method inside another PETSc solver, such as Newton's method, see :class:`Preconditioner`.

The submodule ``media`` makes coefficients and reads them from files, ``transport`` solves transport
equations, ``analysis`` and ``baselines`` study the bases on one patch, and ``plot`` draws figures.

A call that is marked "Collective" must be made by every MPI rank.

Example:
    >>> import dolfinx_randms as rms
    >>> problem = rms.MultiscaleProblem(a, L, bcs=bcs)  # the offline stage: slow, and run once
    >>> uh = problem.solve()  # the online stage: fast, and run again for new data
    >>> print(problem.report)
"""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from types import ModuleType as _ModuleType

if _missing := [name for name in ("dolfinx", "mpi4py", "petsc4py") if _find_spec(name) is None]:
    raise ImportError(
        f"dolfinx_randms needs DOLFINx 0.9 or newer with PETSc, but cannot import {_missing[0]}. "
        "Run `conda install -c conda-forge fenics-dolfinx`, install Debian's python3-dolfinx, or "
        "use the dolfinx/dolfinx image. Without any of those, on x86-64 Linux with Python 3.12 or "
        "newer, run `pip install dolfinx-solver-real`."
    )

# MPI must be loaded before DOLFINx and PETSc, so that all three share one copy of it.
import mpi4py.MPI as _MPI  # noqa: F401
from petsc4py import PETSc as _PETSc

if (_precision := _PETSc.RealType.__name__) != "float64":
    raise ImportError(
        f"dolfinx_randms needs a PETSc in double precision, but this one computes in {_precision}"
        f"{' (single precision)' * (_precision == 'float32')}. Use a build that was configured "
        "with --with-precision=double, as conda-forge's and Debian's are."
    )

from . import analysis, baselines, media, transport
from ._elliptic.preconditioner import Preconditioner
from ._elliptic.problem import MultiscaleProblem
from ._layout.patches import Patches, create_patches
from ._problem.report import Report, ToleranceWarning
from ._survey.jacobian import Jacobian
from ._survey.points import point_loads

__version__ = "1.0.0"
__all__ = [
    "Jacobian",
    "MultiscaleProblem",
    "Patches",
    "Preconditioner",
    "Report",
    "ToleranceWarning",
    "analysis",
    "baselines",
    "create_patches",
    "media",
    "point_loads",
    "transport",
]


def __getattr__(name: str) -> _ModuleType:
    """Import ``plot`` on first use, since Matplotlib is optional and slow to load."""
    if name == "plot":
        return _import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

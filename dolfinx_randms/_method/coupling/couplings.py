"""The two couplings for one set of bases, each of which is built when it is first needed."""

from copy import copy
from functools import cached_property

from ..._backend.parallel import anywhere
from ..._backend.products import Sparse
from ..offline.bases import Bases
from ..settings import Settings
from . import Coupling
from .coarse import CoarseMatrix, CoarseSpace
from .galerkin import Galerkin, conjugates
from .interface import Interface
from .least_squares import LeastSquares, Misfit


class Couplings:
    """The coarse problems for one set of bases. All methods are collective.

    Attributes:
        interface: The interface conditions.
        space: The numbering of the basis functions.
    """

    def __init__(
        self, bases: Bases, interface: Interface, settings: Settings, old: "Couplings | None" = None
    ) -> None:
        """Number the basis functions, and keep the parts of ``old`` that can be reused."""
        self._bases, self.interface, self._settings = bases, interface, settings
        traces = {patch: space.basis.functions.traces for patch, space in bases.spaces.items()}
        self.space = CoarseSpace(bases.window, interface.links, traces)
        old = old if old and old.interface.links is interface.links else None
        old = old if old and old._bases.window.symmetric == bases.window.symmetric else None
        self._matrices: dict[str, CoarseMatrix] = dict(old._matrices) if old else {}
        old = old if old and old.interface is interface else None
        self._misfit: Misfit | None = old._misfit if old else None
        # If a symmetric Galerkin factorisation has failed, it will fail for larger bases too.
        self._symmetric: bool = old._symmetric if old else bases.window.symmetric

    def with_bases(self, bases: Bases) -> "Couplings":
        """Return the couplings for other bases on the same patches.

        The coarse problems depend only on the functions' traces, and are kept if no trace changed.
        """
        old = self._bases.spaces
        pairs = ((s.basis.functions, old[p].basis.functions) for p, s in bases.spaces.items())
        if anywhere(self.space.comm, any(one.traces is not other.traces for one, other in pairs)):
            return Couplings(bases, self.interface, self._settings, self)
        result = copy(self)
        result._bases = bases
        return result

    def _project(self, name: str, sides: tuple[Sparse, Sparse], conjugate: bool) -> CoarseMatrix:
        families = {patch: space.basis.family for patch, space in self._bases.spaces.items()}
        old = self._matrices.get(name)
        self._matrices[name] = CoarseMatrix(self.space, families, sides, conjugate, old)
        return self._matrices[name]

    @cached_property
    def galerkin(self) -> Galerkin:
        """The Galerkin coupling, which makes the best use of the bases.

        Corrections use it whichever coupling the user has chosen.
        """
        matrix = self._project("galerkin", self.interface.sides, conjugates(self._bases.window))
        result = Galerkin(self.interface, self.space, matrix, self._settings, self._symmetric)
        self._symmetric = result.symmetric
        return result

    @cached_property
    def chosen(self) -> Coupling:
        """The coupling that the user has chosen."""
        kind = self._settings.coupling
        if kind == "galerkin":
            return self.galerkin
        misfit = self._misfit = self._misfit or Misfit(self.interface, plain=kind == "paper")
        matrix = self._project("least squares", (misfit.rows,) * 2, misfit.rows.dtype.kind == "c")
        return LeastSquares(misfit, self.space, matrix, self._settings)

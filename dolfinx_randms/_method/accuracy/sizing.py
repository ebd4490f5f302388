"""How deep to sample, how many functions to use, and in which precision."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..._backend.linalg import multiply
from ..._backend.parallel import anywhere, ratio, reduce_array, reduce_number
from ..._backend.types import Floats, Mask
from ..._layout.window import Window
from ..coupling import Coupling
from ..cycle import Online, Particular
from ..offline.bases import Bases
from ..offline.sampling import LOWEST_LEVEL, Depth
from ..offline.solutions import SINGLE_ERROR
from ..online.expansion import Layer
from ..settings import Settings
from .control import LIMIT, sizes_of
from .estimate import Estimator, white_noise_gains

_AIM = LIMIT / 2  # as a fraction of the tolerances; the gap absorbs changes of data
_ROUNDING = LIMIT / 4  # the fraction that single precision may spend
# How far below the safe level to sample, by dimension. In 1D, where bases are small, it is cheap.
_SURPLUS = {1: 100, 2: 30, 3: 30}
_VARIANTS = 3
_SMALL = 2**20  # so many numbers stay in the cache, and gain nothing from single precision


def safe_level(window: Window, settings: Settings) -> float:
    """The importance that is likely to matter for any data. Collective.

    Importance is weighted by stiffness, and so understates what happens in soft parts.
    """
    high = reduce_number(window.comm, window.scale.max(where=~window.fixed, initial=0), MPI.MAX)
    low = reduce_number(window.comm, window.scale.min(where=~window.fixed, initial=np.inf), MPI.MIN)
    contrast = 1 if window.system.row_scale is not None else max(high / low / 300, 1)
    # The errors of the patches add up at random.
    tol = float(np.min(settings.tolerances / [1, 10]))
    return tol / math.sqrt(len(window.layout.ranks) * contrast)


def _first_draw(window: Window, level: float) -> int:
    """About how many samples a diffusive patch needs. The kernels take eight at a time."""
    dim, layout = window.system.V.mesh.topology.dim, window.layout
    if window.system.row_scale is not None or dim == 1:
        return 24 * dim
    # Detail on the boundary fades across the buffer the faster, the more waves it has.
    waves = -math.log10(level) * min(layout.width / max(layout.buffer, 1), 8)
    count = window.block_size * (1.3 * waves + 4 if dim == 2 else waves**2 / 4)
    return 8 * math.ceil(count / 8)


def sampling_depth(window: Window, settings: Settings, highest: float = math.inf) -> Depth | None:
    """How far to sample, if there is a tolerance, and at least down to ``highest``. Collective."""
    if not settings.tol:
        return None
    level = safe_level(window, settings) / _SURPLUS[window.system.V.mesh.topology.dim]
    level = max(min(level, highest), LOWEST_LEVEL)
    return Depth(level, _first_draw(window, level), max(128, 4000 // len(window.layout.ranks)))


def typical_data(window: Window, settings: Settings, b: Floats) -> Floats:
    """The user's data, and other data of its kind: the same times smooth random fields. Collective.

    Where the user's is zero, the others are boundary data if there is a boundary for it.
    """
    system, load = window.system, b[0]
    if not anywhere(window.comm, load.any()):
        rows = system.inlets | system.fixed
        load = window.scale[window.halo.owned] * system.inlets
        if not anywhere(window.comm, rows.any()):
            load = window.scale[window.halo.owned]
        elif not anywhere(window.comm, system.inlets.any()):
            load = _lifted_constant(window)
    low, high = window.box
    loaded = np.flatnonzero(load)
    points = window.points[:, window.halo.owned][:, loaded]
    points = (points - low[:, None]) / np.where(high > low, high - low, 1)[:, None]
    data, rng = np.zeros((1 + _VARIANTS, len(load))), np.random.default_rng(settings.seed)
    data[0] = b[0]
    for row in data[1:]:
        waves, phases = rng.uniform(-6, 6, (3, window.dim)), rng.uniform(0, 2 * np.pi, (3, 1))
        row[loaded] = load[loaded] * np.cos(waves @ points + phases).sum(axis=0)
    data[1:] = system.project(data[1:])
    return data


def _lifted_constant(window: Window) -> Floats:
    """The right-hand side for Dirichlet values of one: the row sums, where those are not zero."""
    ones = np.ones((1, len(window.system.fixed)))
    sums = multiply(window.system.A, ones)[0].real
    return np.where(np.abs(sums) > 1e-2 * window.signature.diagonal, sums, 0)


def sizes_at(bases: Bases, level: float) -> dict[int, int]:
    """How many functions of each patch are more important than a level."""
    spaces = bases.spaces.items()
    return {p: int(np.count_nonzero(space.basis.importance > level)) for p, space in spaces}


@dataclass(frozen=True, eq=False)
class Fit:
    """A size of the bases, tried on typical data.

    Attributes:
        level: The importance at which they are cut.
        coupling: The user's coupling for that cut.
        errors: The relative errors that it leaves, (count, 2).
    """

    level: float
    coupling: Coupling
    errors: Floats


class Sizing:
    """Tries the bases on typical data, against the Galerkin solution of the whole bases.

    Every method is collective.
    """

    def __init__(
        self,
        online: Online,
        settings: Settings,
        estimator: Estimator,
        data: Floats,
        solved: Mapping[int, Floats] | None,
    ) -> None:
        """Take the data, and its local solutions if the offline pass has just made them."""
        self._online, self._settings, self._estimator = online, settings, estimator
        loads = online.read(data)
        solved = online.solve_locally(loads, keep=False) if solved is None else solved
        self._particular: Particular = online.particular(loads, solved)
        self._tested, whole = estimator.test(self._particular.defects), online.couplings.whole
        self._best = whole.invert(self._tested.loads)
        layers = online.layers(self._particular, whole.space, self._best)
        measured = [self._measure(layers, column) for column in range(len(data))]
        self._sizes, self._local_sizes = (np.array(part) for part in zip(*measured, strict=True))
        # What even the whole bases miss is left to the corrections.
        reachable = 2 * self._errors(self._best)
        self._targets = np.maximum(_AIM * settings.tolerances, reachable)

    def _measure(self, layers: Sequence[Layer], column: int) -> tuple[Floats, Floats]:
        """The norms of one solution's values and flux, and of its values on each patch."""
        online, part, loads = self._online, slice(column, column + 1), self._particular.loads
        loads = replace(loads, view=loads.view[part], prescribed=loads.prescribed[part])
        x = online.expand(
            loads, [replace(one, coefficients=one.coefficients[part]) for one in layers]
        )
        view = online.window.halo.gather(x)[0]
        local = [np.linalg.norm(view.take(space.patch.ascending[1])) for space in online.spaces]
        return sizes_of(online, self._settings, x, True)[0], np.array(local)

    def _errors(self, coefficients: Floats, coupling: Coupling | None = None) -> Floats:
        space = (coupling or self._online.couplings).space
        return ratio(self._estimator.errors(self._tested, space, coefficients), self._sizes)

    def _excess(self, errors: Floats) -> float:
        return float(np.max(errors / self._targets, where=np.isfinite(self._targets), initial=0))

    def _first_level(self) -> float:
        """The highest level at which the best solution loses little by dropping the rest."""
        spaces = self._online.bases.spaces.values()
        importance = np.concatenate([[], *(space.basis.importance for space in spaces)])
        low, high = LOWEST_LEVEL, 1.0
        while high > 1.3 * low:
            middle = math.sqrt(low * high)
            enough = self._excess(self._errors(self._best * (importance > middle))) <= 1
            low, high = (middle, high) if enough else (low, middle)
        return low

    def _at(self, level: float, sizes: Mapping[int, int]) -> Fit:
        """Try the leading functions."""
        coupling = self._online.couplings.leading(sizes)
        coefficients = coupling.solve(self._particular.defects)
        return Fit(level, coupling, self._errors(coefficients, coupling))

    def fit(self) -> Fit:
        """Lower the level from a first guess until the user's coupling meets the aim."""
        level, bases = self._first_level(), self._online.bases
        while True:
            fit = self._at(level, sizes_at(bases, level))
            excess = self._excess(fit.errors)
            if excess <= 1 or fit.coupling.space.size == self._online.couplings.space.size:
                return fit
            del fit  # its factor would stand beside the next
            level = level / np.clip(1.5 * excess, 2, 100) if level > LOWEST_LEVEL / 100 else 0

    def room_for_single(self) -> Mask:
        """For each patch of the mesh, whether the tolerances leave room for single precision."""
        online, classes = self._online, self._online.bases.likeness.classes
        stored = sum(space.basis.functions.values.size for space in online.spaces)
        if reduce_number(online.comm, stored) < _SMALL or np.min(self._settings.tolerances) < 1e-6:
            return np.zeros(len(classes), dtype=bool)
        noise = np.zeros(len(classes))
        for space, sizes in zip(online.spaces, self._local_sizes.T, strict=True):
            errors = ratio(SINGLE_ERROR * sizes[:, None] * white_noise_gains(space), self._sizes)
            noise[classes[space.patch.number]] += np.max(errors / self._settings.tolerances) ** 2
        # The quietest go first, until their errors add up to what they may.
        noise = reduce_array(online.comm, noise)
        order = np.argsort(noise, kind="stable")
        fits = np.empty(len(classes), dtype=bool)
        fits[order] = np.cumsum(noise[order]) <= _ROUNDING**2
        return fits[classes]

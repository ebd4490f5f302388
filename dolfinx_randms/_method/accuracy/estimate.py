"""The error of a solution from its interface defects, without a local solve.

For a functional ``w`` and the dual ``y`` with ``A^T y = w``, the error ``e`` of a solution with the
residual ``r`` has ``w . e = y . r``. The mean square over random functionals is the error's squared
norm (Smetana, Zahm and Patera, SIAM J. Sci. Comput. 41, 2019). The residual lies on the skins, and
so the duals are needed only there.

Each dual is a local solution from the offline pass plus a Galerkin correction in bases that hold
those in use, and as a rule the surplus too. So it is exact for the part of the error that those can
represent, and sees the rest as one more round of local solves would.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ..._backend.parallel import ratio, reduce_array
from ..._backend.products import Blocks
from ..._backend.types import Floats
from ..coupling.coarse import CoarseSpace
from ..coupling.couplings import Couplings
from ..coupling.galerkin import Galerkin
from ..coupling.inlets import Defects
from ..offline.bases import Bases, LocalSpace
from ..offline.duals import PROBES, Duals, mean_squares
from ..offline.solutions import EPSILON
from ..online.expansion import Layer

_NOISE_MARGIN = 2  # rounding errors are taken as even over a patch, which they are not quite


@dataclass(frozen=True, eq=False)
class Tested:
    """Interface defects as the duals see them.

    Attributes:
        sketches: The functionals of the error if no basis function were added, (count, probes).
        loads: The right-hand sides of the estimator's Galerkin coupling.
    """

    sketches: Floats
    loads: Floats


def white_noise_gains(space: LocalSpace) -> Floats:
    """The errors of values and of flux that white noise of unit norm on a patch may bring."""
    assert space.duals
    return _NOISE_MARGIN * np.sqrt([1, space.duals.roughness])


def _duals_of(bases: Bases) -> dict[int, Duals]:
    return {patch: space.duals for patch, space in bases.spaces.items() if space.duals}


def _seen(bases: Bases, couplings: Couplings, probes: int) -> tuple[Floats, Floats]:
    """``w . z`` and ``(local duals) . A z`` for the averaged functions, each (probes, owned)."""
    assert couplings.blocks
    interface, space = couplings.interface, couplings.space
    functionals, local = np.zeros((2, probes, space.num_owned))
    for patch, duals in _duals_of(bases).items():
        traces, part = bases.spaces[patch].basis.traces, space.own[patch]
        first = traces.shape[1] - duals.shared.shape[1]
        shares = interface.shares[interface.links.slices[patch]][first:]
        functionals[:, part] = duals.own + (duals.shared * shares) @ traces[:, first:].T
        local[:, part] = sum(couplings.blocks.duals.terms[patch].values(), np.zeros((1, 1))).T
    return functionals, local


def _seen_at_inlets(couplings: Couplings, probes: int) -> Floats:
    """What the local duals see of the defects for a unit load at each inlet, (owned, probes)."""
    assert couplings.blocks
    own = couplings.inlets.space.own if couplings.inlets else {}
    seen = np.zeros((couplings.inlets.space.num_owned if couplings.inlets else 0, probes))
    for patch, part in own.items():
        seen[part] = sum(couplings.blocks.seen.terms[patch].values())
    return seen


def _doubt_of_adjoints(bases: Bases) -> float:
    """The bases solve the equations, not their adjoints.

    Where those differ, the duals may miss what a defect does beyond the buffer, on as many patches
    as it can cross.
    """
    system = bases.window.system
    across = len(bases.window.layout.ranks) ** (1 / system.V.mesh.topology.dim)
    return 1.0 if bases.window.symmetric else 2 + across * min(system.reach(), 1)


def _doubt_of_modes(bases: Bases, lacking: Floats) -> float:
    """A stiff part that is barely held, such as a sealed block, makes the duals huge.

    What the bases lack of that mode then counts beside the local solutions, which cannot see it. On
    the random problems of the benchmarks, estimates were up to 400 times their ratio too low.
    """
    novelty = sum((space.novelty for space in bases.spaces.values()), np.zeros(2))
    share = np.sqrt(ratio(*reduce_array(bases.window.comm, np.array([lacking, novelty])))).max()
    return 1.0 if share < 0.005 else float(min(1000 * share, 1e4))


class Estimator:
    """Estimates errors of values and of flux, as pairs along the last axis. All is collective.

    Attributes:
        galerkin: The coupling of the duals.
        coarse: The coefficients of the whole bases in the duals, (probes, owned functions).
        doubt: By how much the part of an error that the bases miss may exceed its estimate.
    """

    def __init__(self, bases: Bases, couplings: Couplings, galerkin: Galerkin, probes: int) -> None:
        self._couplings, self._comm, self.galerkin = couplings, bases.window.comm, galerkin
        used = galerkin.space.positions_in(couplings.space)
        functionals, local = (part.take(used, axis=1) for part in _seen(bases, couplings, probes))
        self._coarse = galerkin.invert(functionals - local, transpose=True)
        self.coarse = np.zeros((probes, couplings.space.num_owned))
        self.coarse[:, used] = self._coarse
        # These equal the functionals but for the rounding in that solve, which must cancel later.
        self._effects = local + galerkin.multiply(self._coarse, transpose=True)
        self._cuts: WeakKeyDictionary[CoarseSpace, Floats] = WeakKeyDictionary()
        skins = couplings.interface.links.own
        blocks = ((duals.skin, 0, skins[patch].start) for patch, duals in _duals_of(bases).items())
        self._local = Blocks(blocks, (probes, couplings.space.traces.shape[1]))
        self._at_inlets = _seen_at_inlets(couplings, probes)
        self._gains, lacking = self._weigh_duals(bases)
        sums = reduce_array(self._comm, self._gains.sum(axis=(0, 1)))
        self._floor = EPSILON * np.sqrt(sums / len(couplings.space.sizes))
        self.doubt = max(_doubt_of_adjoints(bases), _doubt_of_modes(bases, lacking))

    def _weigh_duals(self, bases: Bases) -> tuple[Floats, Floats]:
        """Take the sizes of a few of the duals. Not collective.

        Returns:
            The squared errors for unit white noise in a patch's values and in its equations, as
            (those two, the patches in the order of layers, values and flux). And the squared norm
            of what the bases may lack of the duals' global part, for values and flux.
        """
        links, few = self._couplings.interface.links, slice(0, len(self.coarse), 4)
        skins = self.galerkin.space.traces.combine(self._coarse[few])
        diagonal = bases.window.diagonal[links.entry_dofs[links.halo.owned]]
        kinds = np.eye(2)[np.arange(len(self.coarse))[few] // PROBES] * 4 / PROBES
        gains, lacking = np.zeros((2, len(bases.spaces), 2)), np.zeros(2)
        for i, space in enumerate(bases.by_family()):
            assert space.duals
            patch, start = space.patch, links.own[space.patch.number].start
            # Dependent functions leave the values at shared dofs open, but for their average.
            count = len(patch.skin.positions) - (len(patch.dofs) - patch.num_own)
            coarse, sizes = skins[:, start : start + count], diagonal[start : start + count]
            squares = (coarse + space.duals.skin[few, :count]) ** 2 @ sizes**2 @ kinds
            gains[0, i] = 1, space.duals.roughness
            gains[1, i] = squares * (1 + (space.mismatch / EPSILON) ** 2) / max(count, 1)
            first_left_out = space.basis.importance[: self.galerkin.space.sizes[patch.number] + 1][
                -1:
            ]
            if np.isfinite(first_left_out.sum()):
                lacking += first_left_out.sum() ** 2 * (coarse**2 @ sizes @ kinds)
        return gains, lacking

    def test(self, defects: Defects) -> Tested:
        """Look at the defects of particular solutions."""
        loads, skins = self.galerkin.loads(defects)
        if skins is None:
            local = np.asarray(defects.inlets) @ self._at_inlets
        else:
            local = self._local.project(skins)
        return Tested(reduce_array(self._comm, local + loads @ self._coarse.T), loads)

    def sketches(self, tested: Tested, space: CoarseSpace, coefficients: Floats) -> Floats:
        """The functionals of the errors that remain with some coefficients, (count, probes)."""
        if space not in self._cuts:
            self._cuts[space] = self._effects[:, space.positions_in(self.galerkin.space)]
        return tested.sketches - reduce_array(self._comm, coefficients @ self._cuts[space].T)

    def errors(self, tested: Tested, space: CoarseSpace, coefficients: Floats) -> Floats:
        """The norms of those errors, (count, 2)."""
        return np.sqrt(mean_squares(self.sketches(tested, space, coefficients)))

    def noise(self, layers: Sequence[Layer]) -> Floats:
        """The norms of the errors from rounding in the stored functions, for one vector."""
        squares = np.einsum("kp,kpe->e", sum(layer.noise() for layer in layers), self._gains)
        return _NOISE_MARGIN * np.sqrt(reduce_array(self._comm, squares))

    def floor(self, size: float) -> Floats:
        """The errors that double precision leaves in a solution of this norm. Not collective."""
        return size * self._floor

"""The duals: for each random functional ``w``, the solution of ``A^T y = w``.

The error ``e`` of a solution with the residual ``r`` has ``w . e = y . r`` (Smetana, Zahm and
Patera, SIAM J. Sci. Comput. 41, 2019). Duals are trusted only once they give the right answer for
errors that are known, and that the cycle is slowest to remove.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..._backend import linalg, notices
from ..._backend.parallel import collective, ratio, reduce_array
from ..._backend.types import Floats, Indices
from ..constants import MAX_DUAL_ERROR, MAX_STALLED_STEPS, NUM_PROBES
from ..coupling.galerkin import conjugates
from ..cycle import Cycle
from ..offline.bases import LocalSpace
from ..offline.growth import split
from ..offline.solutions import in_single, row_norms
from .iteration import Iteration
from .probes import Probes, root_mean_squares

_TESTS = 4  # known errors


@dataclass(frozen=True, eq=False)
class Dual:
    """The duals on one patch: stored values, plus multiples of the leading basis functions.

    Attributes:
        values: Those values, (probes, the patch's dofs).
        coefficients: Those multiples, (probes, functions).
        roughness: The squared norm of the flux of white noise on the patch whose own norm is one.
        sensitivity: The squared errors of each kind that white noise of unit norm leaves if
            it is in the patch's equations, divided by their diagonal. It is found on first use.
    """

    values: np.ndarray
    coefficients: Floats
    roughness: float
    sensitivity: list[float] = field(default_factory=list)

    def at(self, space: LocalSpace, positions: Indices) -> Floats:
        """The duals at some of the patch's dofs."""
        functions = space.basis.functions.values[: self.coefficients.shape[1]]
        return self.values.take(positions, axis=1) + self.coefficients @ functions.take(
            positions, 1
        )

    def on_skin(self, space: LocalSpace) -> Floats:
        """The duals on the skin."""
        traces = space.basis.functions.traces[: self.coefficients.shape[1]]
        return self.values.take(space.patch.skin.positions, axis=1) + self.coefficients @ traces


Duals = Mapping[int, Dual]


def _solve_kind(iteration: Iteration, W: Floats, errors: Floats, Y: Floats) -> bool:
    """Put the duals of some functionals into ``Y``, and say if they see enough of known errors.

    With ``y = M^T w``, the product ``y . r`` is what ``w`` would see of a second cycle's change. So
    one cycle is enough wherever it leaves less of an error than the duals may miss.
    """
    cycle, Y[:] = iteration.cycle, W
    exact = reduce_array(cycle.comm, errors @ Y.T)

    def is_done(_: Floats) -> bool:
        gaps = reduce_array(cycle.comm, cycle.multiply(errors) @ Y.T) - exact
        missed = ratio(row_norms(gaps), row_norms(exact)).max()
        notices.log(cycle.comm, "The duals miss %.1e", missed)
        return bool(missed <= MAX_DUAL_ERROR)

    cycle.transposed(Y, Y, low_precision=True)
    return is_done(Y) or iteration.run(W, Y, is_done, most=3 * MAX_STALLED_STEPS)


def solve_duals(
    cycle: Cycle, probes: Probes, errors: Floats, single: bool, block: Floats
) -> Duals | None:
    """Solve for the duals with a cycle that contracts. Collective.

    What they miss of a known error is all that further steps would still add for it.

    Args:
        cycle: The cycle.
        probes: The functionals.
        errors: Errors that the cycle is slow to remove, on the owned dofs.
        single: Whether to store the duals in single precision.
        block: Room for the duals of one kind, on the owned dofs.

    Returns:
        The duals, or ``None`` if they did not converge.
    """
    iteration = Iteration(cycle, cycle.window.system, transpose=True, gain=1)
    spaces, count = cycle.bases.spaces, NUM_PROBES * cycle.settings.kinds
    parts: dict[int, list[np.ndarray]] = {patch: [] for patch in spaces}
    for kind in range(cycle.settings.kinds):
        if not _solve_kind(iteration, probes.block(kind), errors[:_TESTS], block[:NUM_PROBES]):
            return None
        Y = cycle.window.halo.gather(block[:NUM_PROBES])
        for number, space in spaces.items():
            values = linalg.take(Y, space.patch.dofs)
            parts[number].append(in_single(values) if single else values)
        del Y
    roughness, none = (
        probes.roughness([s.patch.dofs for s in spaces.values()]),
        np.zeros((count, 0)),
    )
    return {
        p: Dual(np.vstack(parts.pop(p)), none, r) for p, r in zip(spaces, roughness, strict=True)
    }


def effects_of(cycle: Cycle, weights: Floats) -> Floats:
    """``y . A z`` for each dual and each owned averaged basis function. Collective.

    ``weights`` are the duals' weights of the conditions, (probes, rows).
    """
    return -cycle.couplings.space.traces.project(cycle.interface.pull_back(weights))


def skins_of(cycle: Cycle, duals: Duals) -> Floats:
    """The duals as owned skin vectors."""
    skins = cycle.new_skins(NUM_PROBES * cycle.settings.kinds)
    for number, dual in duals.items():
        skins[:, cycle.links.own[number]] = dual.on_skin(cycle.bases.spaces[number])
    return skins


def update_duals(
    cycle: Cycle, probes: Probes, old: Duals, seen: Mapping[int, Floats], changed: list[int]
) -> tuple[Duals, Floats, Floats] | None:
    """The duals after a change of some patches: local solves on those, and a coarse one.

    They are tested on the errors that those patches' bases would leave. Collective.

    Args:
        cycle: The cycle for the new matrix.
        probes: Its functionals.
        old: The duals before.
        seen: What the functionals saw of each patch's averaged basis functions.
        changed: The own patches that have changed.

    Returns:
        The duals, their skins and their effects, or ``None`` if they fail that test.
    """
    if conjugates(cycle.window):  # the coarse part would not be one of basis functions
        return None
    bases, space, galerkin = cycle.bases, cycle.couplings.space, cycle.couplings.galerkin
    duals, seen, count = dict(old), dict(seen), NUM_PROBES * cycle.settings.kinds
    spaces = [bases.spaces[patch] for patch in changed]
    found = probes.at([dofs for s in spaces for dofs in (s.patch.unknowns, s.patch.dofs)])
    strays, exact = cycle.new_skins(_TESTS), np.zeros((_TESTS, count), cycle.window.dtype)
    with collective(cycle.comm):
        for each, buffered, own in zip(spaces, found[::2], found[1::2], strict=True):
            patch, solver, functions = each.patch, bases.solver(each), each.basis.functions
            values = solver.solve(buffered, adjoint=True) / each.scale
            roughness = np.linalg.norm(own[NUM_PROBES:]) ** 2 / NUM_PROBES / max(len(patch.dofs), 1)
            gain = float(roughness) if cycle.settings.fields == 1 else 1.0
            duals[patch.number] = Dual(values, np.zeros((count, 0)), gain)
            own = cycle.expansion.transposed(patch, own)
            seen[patch.number] = own @ functions.values.T
            rng = np.random.default_rng([cycle.settings.seed, 3, patch.number])
            stray = solver.extend(rng.standard_normal((_TESTS, len(bases.solvers.boundary(patch)))))
            known, strays[:, cycle.links.own[patch.number]], _ = split(each, patch.on_skin(stray))
            exact += stray @ own.T - known @ seen[patch.number].T
    skins = skins_of(cycle, duals)
    weights = cycle.interface.weights(skins)
    effects = effects_of(cycle, weights)
    wanted = np.hstack([effects[:, :0], *(seen[patch] for patch in space.own)])
    coarse = galerkin.invert(wanted - effects, transpose=True)
    for number, part in space.own.items():
        dual, coefficients = duals[number], coarse[:, part].copy()
        coefficients[:, : dual.coefficients.shape[1]] += dual.coefficients
        duals[number] = replace(dual, coefficients=coefficients)
    # The error is a stray function less its Galerkin projection, of which the duals miss nothing.
    defects = -cycle.interface.defects(strays)
    loads = space.traces.project(cycle.interface.test(defects))
    sums = [
        defects @ weights.T + loads @ coarse.T - exact,
        exact - galerkin.invert(loads) @ wanted.T,
    ]
    gaps, sizes = root_mean_squares(reduce_array(cycle.comm, np.array(sums)))
    missed = ratio(row_norms(gaps.T), row_norms(sizes.T)).max()
    notices.log(cycle.comm, "The mended duals miss %.1e", missed)
    return (
        (duals, space.traces.combine(coarse, skins), wanted) if missed <= MAX_DUAL_ERROR else None
    )

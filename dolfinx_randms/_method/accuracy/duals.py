"""The duals: for each random functional ``w``, the solution ``y`` of ``A^T y = w``.

If a solution has the error ``e`` and the residual ``r``, then ``w . e = y . r`` (Smetana, Zahm and
Patera, SIAM J. Sci. Comput. 41, 2019). So the duals measure an error from its residual. They are
computed only approximately, and are therefore tested before use: they must give the right value for
known errors, namely the errors that the cycle is slowest to remove.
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

# The number of known errors on which the duals are tested.
_NUM_TEST_ERRORS = 4


@dataclass(frozen=True, eq=False)
class Dual:
    """The duals on one patch, as stored values plus a combination of the leading basis functions.

    Attributes:
        values: The stored values, with shape (probes, patch dofs).
        coefficients: The coefficients of the basis functions, with shape (probes, functions). Only
            :func:`update_duals` adds any.
        roughness: The squared norm of the flux of white noise that has unit norm on the patch.
        sensitivity: For each kind, the squared error that is caused by white noise of unit norm in
            the patch's equations, where each equation is divided by its diagonal entry. The list is
            filled on first use.
    """

    values: np.ndarray
    coefficients: Floats
    roughness: float
    sensitivity: list[float] = field(default_factory=list)

    def at(self, space: LocalSpace, positions: Indices) -> Floats:
        """Return the duals at some positions among the patch's dofs, as (probes, positions)."""
        functions = space.basis.functions.values[: self.coefficients.shape[1]]
        return self.values.take(positions, axis=1) + self.coefficients @ functions.take(
            positions, 1
        )

    def on_skin(self, space: LocalSpace) -> Floats:
        """Return the duals on the patch's skin, with shape (probes, skin dofs)."""
        traces = space.basis.functions.traces[: self.coefficients.shape[1]]
        return self.values.take(space.patch.skin.positions, axis=1) + self.coefficients @ traces


Duals = Mapping[int, Dual]


def _solve_kind(iteration: Iteration, W: Floats, errors: Floats, Y: Floats) -> bool:
    """Compute the duals ``Y`` of the functionals ``W``, and return whether they pass the test.

    The test is that the duals reproduce ``w . e`` for the known ``errors``. With ``y = M^T w``, the
    product ``y . r`` equals ``w . M r``, which is the functional's value for the change that a
    second cycle would make. So one cycle is enough if it leaves less of an error than the duals may
    miss.
    """
    cycle, Y[:] = iteration.cycle, W
    exact = reduce_array(cycle.comm, errors @ Y.T)

    def is_done(_: Floats) -> bool:
        gaps = reduce_array(cycle.comm, cycle.multiply(errors) @ Y.T) - exact
        missed = ratio(row_norms(gaps), row_norms(exact)).max()
        notices.log(cycle.comm, "The duals miss %.1e", missed)
        return bool(missed <= MAX_DUAL_ERROR)

    cycle.transposed(Y, Y, low_precision=True)
    return is_done(Y) or iteration.run(W, Y, is_done, max_cycles=3 * MAX_STALLED_STEPS)


def solve_duals(
    cycle: Cycle, probes: Probes, errors: Floats, single: bool, block: Floats
) -> Duals | None:
    """Solve for the duals with a cycle that contracts. Collective.

    The part of a known error that the duals miss is exactly what further steps of the iteration
    would add. So the iteration stops as soon as that part is small.

    Args:
        cycle: The cycle.
        probes: The functionals.
        errors: Errors that the cycle is slow to remove, with shape (count, owned dofs).
        single: Whether to store the duals in single precision.
        block: A work array of at least ``NUM_PROBES`` owned vectors, for the duals of one kind.

    Returns:
        The duals of each own patch, or ``None`` if they did not converge.
    """
    iteration = Iteration(cycle, cycle.window.system, transpose=True, gain=1)
    spaces, count = cycle.bases.spaces, NUM_PROBES * cycle.settings.kinds
    parts: dict[int, list[np.ndarray]] = {patch: [] for patch in spaces}
    for kind in range(cycle.settings.kinds):
        if not _solve_kind(
            iteration, probes.block(kind), errors[:_NUM_TEST_ERRORS], block[:NUM_PROBES]
        ):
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
    """Return ``y . A z`` for each dual ``y`` and each owned, averaged basis function ``z``.

    Collective. ``weights`` is the result of :meth:`Interface.weights` for the duals, with shape
    (probes, conditions). The result has the shape (probes, owned functions).
    """
    return -cycle.couplings.space.traces.project(cycle.interface.pull_back(weights))


def skins_of(cycle: Cycle, duals: Duals) -> Floats:
    """Return the duals on the skins, with shape (probes, owned skin entries)."""
    skins = cycle.new_skins(NUM_PROBES * cycle.settings.kinds)
    for number, dual in duals.items():
        skins[:, cycle.links.own[number]] = dual.on_skin(cycle.bases.spaces[number])
    return skins


def update_duals(
    cycle: Cycle,
    probes: Probes,
    old: Duals,
    patch_effects: Mapping[int, Floats],
    changed: list[int],
) -> tuple[Duals, Floats, Floats] | None:
    """Update the duals after some patches have changed. Collective.

    The update takes local solves on the changed patches and one coarse solve. The new duals are
    tested on the errors that the bases of the changed patches would leave of random local
    solutions.

    Args:
        cycle: The cycle for the new matrix.
        probes: The functionals for the new matrix.
        old: The duals for the old matrix.
        patch_effects: For each own patch, the functionals' values for its averaged basis functions
            before the change, with shape (probes, functions).
        changed: The numbers of the own patches that have changed.

    Returns:
        The duals, their values on the skins and their effects, as :class:`Estimator` takes them.
        The result is ``None`` if the duals fail the test, or if the matrix is complex and not
        symmetric.
    """
    # With conjugated test functions, the coarse correction of the duals would not be a combination
    # of basis functions, and ``Dual`` could not store it.
    if conjugates(cycle.window):
        return None
    bases, space, galerkin = cycle.bases, cycle.couplings.space, cycle.couplings.galerkin
    duals, patch_effects, count = dict(old), dict(patch_effects), NUM_PROBES * cycle.settings.kinds
    spaces = [bases.spaces[patch] for patch in changed]
    found = probes.at([dofs for s in spaces for dofs in (s.patch.unknowns, s.patch.dofs)])
    test_skins, exact = (
        cycle.new_skins(_NUM_TEST_ERRORS),
        np.zeros((_NUM_TEST_ERRORS, count), cycle.window.dtype),
    )
    with collective(cycle.comm):
        for each, buffered, own in zip(spaces, found[::2], found[1::2], strict=True):
            patch, solver, functions = each.patch, bases.solver(each), each.basis.functions
            values = solver.solve(buffered, adjoint=True) / each.scale
            roughness = np.linalg.norm(own[NUM_PROBES:]) ** 2 / NUM_PROBES / max(len(patch.dofs), 1)
            gain = float(roughness) if cycle.settings.fields == 1 else 1.0
            duals[patch.number] = Dual(values, np.zeros((count, 0)), gain)
            own = cycle.expansion.transposed(patch, own)
            patch_effects[patch.number] = own @ functions.values.T
            rng = np.random.default_rng([cycle.settings.seed, 3, patch.number])
            samples = solver.extend(
                rng.standard_normal((_NUM_TEST_ERRORS, len(bases.solvers.boundary(patch))))
            )
            known, test_skins[:, cycle.links.own[patch.number]], _ = split(
                each, patch.on_skin(samples)
            )
            exact += samples @ own.T - known @ patch_effects[patch.number].T
    skins = skins_of(cycle, duals)
    weights = cycle.interface.weights(skins)
    effects = effects_of(cycle, weights)
    wanted = np.hstack([effects[:, :0], *(patch_effects[patch] for patch in space.own)])
    coarse = galerkin.invert(wanted - effects, transpose=True)
    for number, part in space.own.items():
        dual, coefficients = duals[number], coarse[:, part].copy()
        coefficients[:, : dual.coefficients.shape[1]] += dual.coefficients
        duals[number] = replace(dual, coefficients=coefficients)
    # Each test error is a random local solution minus its Galerkin projection. After the coarse
    # solve, the duals are exact for that projection.
    defects = -cycle.interface.defects(test_skins)
    loads = space.traces.project(cycle.interface.test(defects))
    sums = [
        defects @ weights.T + loads @ coarse.T - exact,
        exact - galerkin.invert(loads) @ wanted.T,
    ]
    gaps, sizes = root_mean_squares(reduce_array(cycle.comm, np.array(sums)))
    missed = ratio(row_norms(gaps.T), row_norms(sizes.T)).max()
    notices.log(cycle.comm, "The updated duals miss %.1e", missed)
    return (
        (duals, space.traces.combine(coarse, skins), wanted) if missed <= MAX_DUAL_ERROR else None
    )

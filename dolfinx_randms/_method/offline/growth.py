"""Growing the bases by what they lack of some global solutions.

Inside a patch, a global solution is the particular one plus the extension of its own values on the
buffer's boundary. So those values are the Dirichlet data that the medium really produces, and the
range finder of Halko, Martinsson and Tropp (SIAM Review 53, 2011) works on them as on random data.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend import linalg
from ..._backend.parallel import collective, reduce_array
from ..._backend.types import Floats
from ..._layout import twins
from ..constants import MAX_REDUCTION, TRUNCATION_SHARE
from .bases import Bases, LocalSpace
from .solutions import EPSILON, Solutions, in_single, row_norms

_ROUNDING = 1e-13  # a part of a function that is smaller than this is not really there


class Extension(NamedTuple):
    """Data on a buffer's boundary, (count, its dofs), and the solutions on the patch's skin."""

    data: Floats
    traces: Floats


def extend(
    bases: Bases, x: Floats, known: Mapping[int, Floats] | None = None, whole: bool = False
) -> tuple[dict[int, Extension], list[Floats]]:
    """Solve on each buffered patch, with the values of owned vectors around it. Collective.

    Args:
        bases: The bases.
        x: The vectors.
        known: Coefficients of each patch's functions for the leading vectors. If they are given,
            only what those functions leave is solved for, and six digits of that are enough.
        whole: Whether to keep the values on the whole patches.

    Returns:
        The extension on each patch, and any values on the whole patches, in ``Bases.ordered``.
    """
    view, found, values = bases.window.halo.gather(x), {}, []
    with collective(bases.window.comm):
        for space in bases.ordered:
            data = linalg.take(view, bases.solvers.boundary(space.patch))
            if known is not None:
                coefficients = known[space.patch.number]
                data[: len(coefficients)] -= coefficients @ space.basis.functions.data
            solved = bases.solver(space).extend(data, low_precision=known is not None)
            found[space.patch.number] = Extension(data, space.patch.on_skin(solved))
            values += [solved if known is None else in_single(solved)] if whole else []
    return found, values


class Split(NamedTuple):
    """Functions on a patch as coefficients of its basis, and what those leave on the skin.

    Attributes:
        coefficients: The coefficients, (count, functions).
        rest: What they leave, (count, skin).
        gram: The products of those rests on the interface, weighted so that they are energies.
    """

    coefficients: Floats
    rest: Floats
    gram: Floats


def split(space: LocalSpace, rest: Floats, keep: bool = True) -> Split:
    """Project functions on a patch's skin on its basis, by Gram-Schmidt until nothing cancels.

    Without ``keep``, the result has no rests, which saves their memory.
    """
    skin, traces = space.patch.skin, space.basis.functions.traces
    weights, coefficients = skin.strength * skin.interface, np.zeros((len(rest), len(traces)))
    sizes = np.einsum("ij,j,ij->i", traces, weights, traces.conj()).real
    weighted = rest * weights
    whole = before = np.einsum("ij,ij->i", weighted, rest.conj()).real
    for _ in range(4):
        more = (weighted.conj() @ traces.T).conj() / np.where(sizes > 0, sizes, 1)
        coefficients, rest = coefficients + more, rest - more @ traces
        gram = (weighted := rest * weights) @ rest.conj().T
        real = gram.diagonal().real > _ROUNDING**2 * whole
        if (gram.diagonal().real > before / 1e3)[real].all():
            break
        before = gram.diagonal().real
    return Split(coefficients, rest if keep else rest[:0].copy(), gram * np.outer(real, real))


def _orthonormal(gram: Floats) -> Floats:
    """Gram-Schmidt for functions of about unit size, without those that lose half their length."""
    mixing, kept = np.eye(len(gram), dtype=gram.dtype), []
    for i, row in enumerate(mixing):
        products = mixing[i:] @ (gram @ row.conj())
        if (square := products[0].real) > 1 / 4:
            mixing[i + 1 :] -= np.outer(products[1:] / square, row)
            kept.append(row / np.sqrt(square))
    return np.reshape(kept, (len(kept), len(gram))).astype(gram.dtype)


def _lacking_data(
    space: LocalSpace, data: Floats, parts: Split, weights: Floats, level: float
) -> Floats:
    """The boundary data of the directions of the weighted rest that are above a level."""
    weights = weights * parts.gram.any(axis=1)
    squares, directions = np.linalg.eigh(parts.gram * np.outer(weights, weights))
    keep = np.flatnonzero(squares > max(level, 1e-10 * squares.max(initial=0)))[::-1]
    mixing = (directions[:, keep] / np.sqrt(squares[keep])).conj().T * weights
    return mixing @ data - (mixing @ parts.coefficients) @ space.basis.functions.data


def _new_functions(bases: Bases, space: LocalSpace, data: Floats) -> Solutions:
    """Solve for that data, and make the solutions orthonormal to the basis.

    A direction is a small difference of large functions, and so is partly rounding error, which
    the coupling would take for a solution. Solved again from its own data, it is a solution. If it
    then loses half its length to the basis, the direction was never really there.
    """
    old, solver = space.basis.functions, bases.solver(space)
    solved = solver.extend(data)
    parts = split(space, space.patch.on_skin(solved))
    mixing = _orthonormal(parts.gram)
    known, values = mixing @ parts.coefficients, mixing @ solved
    residuals = solver.residuals(values)
    values -= known.astype(old.values.dtype) @ old.values
    values[:, space.patch.skin.positions] = traces = mixing @ parts.rest
    noise = (EPSILON * row_norms(mixing * row_norms(solved)))[:, None] ** 2
    data = mixing @ data - known.astype(old.data.dtype) @ old.data
    found = Solutions(data, values, traces, noise + np.abs(known) ** 2 @ old.noise)
    return found.with_residuals(residuals).without_noisy(100 * residuals)


def grow(bases: Bases, found: Mapping[int, Extension], excess: Floats, seed: list[int]) -> Bases:
    """Add to each basis what it lacks most of some extensions. Collective.

    Args:
        bases: The bases so far.
        found: The extensions of a block of global vectors.
        excess: By which factor each vector's error must fall. Zero leaves it out.
        seed: Selects how twins pool their data.
    """
    window = bases.window
    splits = {p: split(s, found[p].traces, keep=False) for p, s in bases.spaces.items()}
    squares = sum((parts.gram.diagonal().real for parts in splits.values()), np.zeros(len(excess)))
    squares = reduce_array(window.comm, squares)
    # An error is taken to fall as its vector's rest does, and so the rest must end at one.
    excess = np.minimum(excess, MAX_REDUCTION) * (squares > 0)
    if not excess.any():
        return bases
    weights = excess / np.sqrt(np.where(squares > 0, squares, 1))
    level = TRUNCATION_SHARE * np.sum((excess / excess.max()) ** 2) / len(window.layout.ranks)

    def energy(space: LocalSpace) -> float:
        return float(np.sqrt(space.patch.skin.strength @ space.patch.skin.interface)) or 1.0

    alike = {p: s for p, s in bases.spaces.items() if bases.equivalence.has_twins[p]}
    data = {p: found[p].data * (energy(s) * weights[:, None]) for p, s in alike.items()}
    pooled, changed = twins.pool(window, bases.equivalence, data, 2 * len(excess), seed), []
    with collective(window.comm):
        for space, *_ in bases.families:
            patch, basis = space.patch.number, space.basis
            given = found[patch].data, splits[patch], weights
            if (mixed := pooled.get(patch)) is not None:
                parts = split(space, space.patch.on_skin(bases.solver(space).extend(mixed)))
                given = mixed, parts, np.ones(len(mixed)) / energy(space)
            lacking = _lacking_data(space, *given, level)
            if len(lacking) and (more := _new_functions(bases, space, lacking)):
                functions = basis.functions.extended(more, extra_rows=len(basis.functions))
                changed.append(replace(basis, functions=functions))
    return bases.with_bases(changed)

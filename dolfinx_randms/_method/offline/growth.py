"""The growth of the bases by the parts of some global solutions that they cannot represent.

Inside a patch, a global solution is the local solution ``p`` plus an *extension*: the solution
without loads that has the global solution's values on the buffer's boundary. These boundary values
are the Dirichlet data that the medium really produces. The range finder of Halko, Martinsson and
Tropp (SIAM Review 53, 2011) is applied to them in place of random data.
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

# A part of a function that is below this fraction of the whole is only rounding error.
_ROUNDING = 1e-13


class Extension(NamedTuple):
    """Solutions without loads on one buffered patch.

    Attributes:
        data: Their values on the buffer's boundary, with shape (count, boundary dofs).
        traces: Their values on the patch's skin, with shape (count, skin dofs).
    """

    data: Floats
    traces: Floats


def extend(
    bases: Bases, x: Floats, known: Mapping[int, Floats] | None = None, whole: bool = False
) -> tuple[dict[int, Extension], list[Floats]]:
    """Solve on each buffered patch, with boundary values taken from global vectors. Collective.

    Args:
        bases: The bases.
        x: The global vectors, with shape (count, owned dofs).
        known: For each own patch, the coefficients of its basis functions in the leading vectors.
            If they are given, that combination is subtracted from the boundary values. Six digits
            are enough for the remainder, so it is solved for in low precision.
        whole: Whether to return the values on the whole patches too.

    Returns:
        The extension on each own patch, and a list of its values on each whole patch, in the order
        of ``Bases.ordered``. The list is empty without ``whole``.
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
    """Functions on a patch, split into a combination of the basis functions and a remainder.

    Attributes:
        coefficients: The coefficients of the combination, with shape (count, basis functions).
        rest: The remainders on the skin, with shape (count, skin dofs).
        gram: The Gram matrix of the remainders on the interface, weighted to have the units of
            energy.
    """

    coefficients: Floats
    rest: Floats
    gram: Floats


def split(space: LocalSpace, rest: Floats, keep: bool = True) -> Split:
    """Project functions, given on a patch's skin, on the patch's basis.

    Gram-Schmidt is repeated until a pass no longer cancels most of a remainder. Without ``keep``,
    the result holds only the Gram matrix of the remainders and not their values, which saves
    memory.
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
        significant = gram.diagonal().real > _ROUNDING**2 * whole
        if (gram.diagonal().real > before / 1e3)[significant].all():
            break
        before = gram.diagonal().real
    return Split(
        coefficients, rest if keep else rest[:0].copy(), gram * np.outer(significant, significant)
    )


def _orthonormal(gram: Floats) -> Floats:
    """Return the combinations that make functions of about unit norm orthonormal.

    This is Gram-Schmidt on their Gram matrix. A function that loses half its length is dropped.
    """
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
    """Return the boundary data of the leading directions of the weighted remainders.

    A direction is kept if its squared singular value is above ``level``.
    """
    weights = weights * parts.gram.any(axis=1)
    squares, directions = np.linalg.eigh(parts.gram * np.outer(weights, weights))
    keep = np.flatnonzero(squares > max(level, 1e-10 * squares.max(initial=0)))[::-1]
    mixing = (directions[:, keep] / np.sqrt(squares[keep])).conj().T * weights
    return mixing @ data - (mixing @ parts.coefficients) @ space.basis.functions.data


def _new_functions(bases: Bases, space: LocalSpace, data: Floats) -> Solutions:
    """Solve for boundary data, and make the solutions orthonormal and orthogonal to the basis.

    A direction from :func:`_lacking_data` is a small difference of large functions, and so is
    partly rounding error. The coupling would treat that error as part of a solution. Solving again
    from the direction's own boundary data gives a true solution. If this solution loses half its
    length when the basis is projected out, the direction was rounding error and is dropped.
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
    """Add to each basis the leading directions of the extensions that it lacks. Collective.

    Args:
        bases: The bases so far.
        found: The extensions of a block of global vectors, on each own patch.
        excess: For each vector, the factor by which its error must fall. A vector with a zero is
            ignored.
        seed: The seed for the random mixtures with which twins pool their data.
    """
    window = bases.window
    splits = {p: split(s, found[p].traces, keep=False) for p, s in bases.spaces.items()}
    squares = sum((parts.gram.diagonal().real for parts in splits.values()), np.zeros(len(excess)))
    squares = reduce_array(window.comm, squares)
    # A vector's error is assumed to fall in proportion to its remainder. Each remainder is weighted
    # so that its norm is ``excess``, and the growth has to bring that norm down to one.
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

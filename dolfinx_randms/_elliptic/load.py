"""The vector of a linear form, updated with as little assembly as possible when inputs change."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from ufl.algorithms.check_arities import ArityMismatch

from .._backend import notices
from .._backend.parallel import anywhere, reduce_array
from .._problem.tracking import Snapshot, lives_on, values_of
from .blocks import Block, assemble_block
from .domains import Domains
from .factors import has_shape_derivative
from .terms import Dependence, split, with_finer_quadrature
from .trial_values import with_values

# Splitting costs compilations, so it waits until reassembly has visited this many cells in all.
_MANY_CELLS = 200_000

_Compiler = Callable[[ufl.Form], Any]


class Load:
    """The contribution of this rank's cells to the vector of ``L``, before ghost entries are sent.

    The *inputs* of ``L`` are its Functions and Constants. At first, the whole form is assembled
    after each change of an input. Once an input has changed repeatedly, the form is split into
    terms that are cheaper to update:

    * A scalar ``Constant`` that multiplies a term only scales the term's stored vector.
    * A term that is linear in the one ``Function`` that changes becomes a sparse matrix.
    * Any other term is assembled on its own, and only when its inputs change.

    Each new split and each new matrix is checked against the whole form, for perturbed values of
    the inputs. If a check fails, the form is assembled whole from then on.

    Attributes:
        compiled: The whole form.
    """

    def __init__(self, L: ufl.Form, V: fem.FunctionSpace, compile_form: _Compiler) -> None:
        self._L, self._V, self._compile = L, V, compile_form
        self.compiled = compile_form(L)
        self._snapshots = {i: Snapshot(values_of(i)) for i in _inputs(L)}
        self._vector = _zeros(V)
        self._divisible = not has_shape_derivative(L)
        self.forget()

    def forget(self) -> None:
        """Drop all that has been assembled, as after the mesh has moved. Call on all ranks."""
        self._current = False  # whether the vector and the terms agree with the snapshots
        self._changes = Counter[Any]()  # how often each input has changed
        self._varying: set[Any] = set()  # the inputs that the terms were split for
        self._terms: list[_Term] = []

    def vector(self) -> np.ndarray:
        """The vector on all local dofs, which the caller must not write to. Collective."""
        current, self._current = self._current, False
        flags = [old.refresh(values_of(i)) is not None for i, old in self._snapshots.items()]
        votes = np.array([*flags, not current], dtype=np.intc)
        *flags, lost = reduce_array(self._V.mesh.comm, votes, MPI.MAX)
        changed = {i for i, flag in zip(self._snapshots, flags, strict=True) if flag}
        if lost:
            self.forget()
        elif changed and self._divisible:
            self._try_to_follow(changed)
        # If a value is not finite, only assembling the whole form gives the right entries.
        if (lost or changed) and not (self._terms and self._add_up()):
            self._vector[:] = 0
            fem.assemble_vector(self._vector, self.compiled)
        self._current = True
        return self._vector

    def quadrature_error(self) -> float:
        """The vector's relative change, in the 1-norm, under a finer quadrature. Collective."""
        if has_shape_derivative(self._L):
            return 0.0
        error, load = fem.Function(self._V).x, fem.Function(self._V).x
        fem.assemble_vector(error.array, self._finer)
        load.array[:] = self.vector()
        error.array[:] -= load.array
        for vector in (error, load):
            vector.scatter_reverse(la.InsertMode.add)
        size = la.norm(load, la.Norm.l1)
        return float(la.norm(error, la.Norm.l1) / size) if size > 0 else 0.0

    @cached_property
    def _finer(self) -> Any:
        return self._compile(with_finer_quadrature(self._L))

    def _try_to_follow(self, changed: set[Any]) -> None:
        """Update the terms, or give up splitting if new ones fail to compile or to match ``L``."""
        comm, before = self._V.mesh.comm, [(term, term.block) for term in self._terms]
        try:
            self._follow(changed)
            known = {(id(term), id(block)) for term, block in before}
            known |= {(id(term), id(None)) for term, _ in before}
            fault = any((id(t), id(t.block)) not in known for t in self._terms) and self._differs()
        except (Exception, ArityMismatch) as error:  # UFL raises all kinds, and on every rank
            notices.log(comm, "A term of L did not compile: %s", error)
            fault = True
        if anywhere(comm, fault):
            notices.log(comm, "L is not split into terms, and is assembled whole")
            self._divisible, self._terms = False, []

    def _differs(self) -> bool:
        """Whether the sum of the terms differs from the whole form on this rank.

        The varying inputs are perturbed for the test, since a value of zero could hide a wrong
        term. Inputs whose values are built into a matrix stay as they are.
        """
        stored = [term.stored_inputs() for term in self._terms]
        arrays = [values_of(item) for item in self._varying.difference(*stored)]
        return with_values(arrays, list(_perturbed(arrays)), self._differs_now)

    def _differs_now(self) -> bool:
        whole, total, sizes = (_zeros(self._V) for _ in range(3))
        with np.errstate(all="ignore"):
            fem.assemble_vector(whole, self.compiled)
            for term in self._terms:
                part = term.assemble_anew()
                total += part
                sizes += np.abs(part)
            gaps, finite = np.abs(total - whole), np.isfinite(whole)
            limit = 1e-11 * np.abs(sizes[finite]).max(initial=0)
            return not (gaps[finite] <= limit).all()

    def _follow(self, changed: set[Any]) -> None:
        """Bring the terms up to date, and split anew if another input has begun to vary."""
        self._changes.update(changed)
        topology = self._V.mesh.topology
        repeats = max((self._changes[i] for i in changed - self._varying), default=0)
        if repeats > 1 and repeats * topology.index_map(topology.dim).size_global >= _MANY_CELLS:
            self._varying = set(self._changes)
            self._terms = [
                _Term(form, dependence, self._V, self._compile)
                for dependence, form in split(self._L, self._varying).items()
            ]
        for term in self._terms:
            term.follow(changed, (other.block for other in self._terms if other.block))

    def _add_up(self) -> bool:
        """Make the vector the sum of the terms, and say whether it is finite."""
        total, products = self._vector, dict[int, tuple[Block, np.ndarray]]()
        total[:] = 0
        with np.errstate(all="ignore"):
            for term in self._terms:
                values = term.values()
                if term.block is None:
                    total += values
                elif id(term.block) in products:
                    products[id(term.block)][1][:] += values
                else:
                    products[id(term.block)] = term.block, values
            for block, values in products.values():
                total[block.rows] += block.matrix @ values
            return bool(np.isfinite(total.sum()))


class _Term:
    """One term of a load: an assembled vector, or a matrix to apply to one ``Function``.

    Attributes:
        block: The matrix, which other terms may share, or ``None`` while the term is a vector.
    """

    def __init__(
        self, form: ufl.Form, dependence: Dependence, V: fem.FunctionSpace, compile_form: _Compiler
    ) -> None:
        self._form, self._dependence, self._V, self._compile = form, dependence, V, compile_form
        self._inputs = set(_inputs(form))
        self._linear = {f for f in dependence.linear if lives_on(f, V.mesh)}
        self.block: Block | None = None
        self._scale: Any = 1  # the term's matrix is this multiple of the block
        self._vector: np.ndarray | None = None
        self._variable: Any = None  # the Function that was the only input to change last time
        self._streak = 0  # how many times in a row it was the only one
        self._required_streak = 1  # the streak at which the term becomes a matrix

    def follow(self, changed: set[Any], others: Iterable[Block]) -> None:
        """Update the term after the inputs in ``changed`` have changed. Collective.

        If the term becomes a multiple of one of the matrices in ``others``, it shares that matrix.
        """
        mine = changed & self._inputs
        if not mine and (self.block or self._vector is not None):
            return
        variable = next(iter(mine)) if len(mine) == 1 and mine <= self._linear else None
        self._streak = self._streak + 1 if variable is self._variable else 1
        if self.block and variable is self._variable:
            return
        if self.block:
            # A matrix costs about as much to assemble as ten vectors. So each time that one goes
            # out of date, wait longer before assembling the next.
            self.block, self._required_streak = None, 4 * self._required_streak
        self._variable, self._vector = variable, None
        if variable is not None and self._streak >= self._required_streak:
            self.block, self._scale = _share(self._assemble_matrix(), others)
        else:
            self._vector = _zeros(self._V)
            fem.assemble_vector(self._vector, self._compiled)

    def stored_inputs(self) -> set[Any]:
        """The inputs whose present values are built into the term's matrix."""
        return self._inputs - {self._variable} if self.block else set()

    def _factor(self) -> Any:
        factors = sorted(self._dependence.factors, key=lambda factor: factor[0].count())
        return np.prod([constant.value**power for constant, power in factors])

    def assemble_anew(self) -> np.ndarray:
        """Evaluate the term on all local dofs, with its matrix or else by assembly."""
        vector = _zeros(self._V)
        if self.block:
            vector[self.block.rows] = self.block.matrix @ self.values()
            return vector
        fem.assemble_vector(vector, self._compiled)
        return np.asarray(self._factor() * vector)

    def values(self) -> np.ndarray:
        """A new array with the term's vector or, if it has a matrix, the vector to multiply."""
        factor = self._factor()
        if self.block:
            return np.asarray(factor * self._scale * self._variable.x.array[self.block.columns])
        return np.asarray(factor * self._vector)

    @cached_property
    def _compiled(self) -> Any:
        return self._compile(self._form)

    def _assemble_matrix(self) -> Block:
        V, W = self._V, self._variable.function_space
        form = self._compile(ufl.replace(self._form, {self._variable: ufl.TrialFunction(W)}))
        entities = Domains(self._form, V.mesh).entities(np.ones(len(V.dofmap.list), dtype=bool))
        return assemble_block(form, V.dofmap, W.dofmap, entities.values())


def _inputs(form: ufl.Form) -> list[Any]:
    return [*form.coefficients(), *form.constants()]


def _perturbed(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield each array plus a small random perturbation, so that zeros do not stay zero."""
    rng = np.random.default_rng(0)
    for array in arrays:
        size = np.abs(array[np.isfinite(array)]).max(initial=0) or 1
        yield array + size * rng.uniform(0.01, 0.1, array.shape)


def _zeros(V: fem.FunctionSpace) -> np.ndarray:
    nodes = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    return np.zeros(nodes * V.dofmap.index_map_bs, dtype=PETSc.ScalarType)


def _share(block: Block, others: Iterable[Block]) -> tuple[Block, Any]:
    """Return a block and a factor whose product is ``block``, reusing one of ``others`` if any."""
    for other in others:
        places: Any = zip((block.rows, block.columns), (other.rows, other.columns), strict=True)
        if all(np.array_equal(*pair) for pair in places):
            ratio = _ratio(block.matrix, other.matrix)
            if ratio is not None:
                return other, ratio
    return block, 1


def _ratio(A: sp.csr_matrix, B: sp.csr_matrix) -> Any:
    """The number ``c`` with ``A = c B`` up to rounding in each row, or else ``None``."""
    if not (A.nnz and np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)):
        return None
    with np.errstate(all="ignore"):
        largest = np.abs(B.data).argmax()
        ratio = A.data[largest] / B.data[largest]
        sizes = np.add.reduceat(np.abs(A.data), A.indptr[:-1])
        gaps = ratio * B.data
        gaps -= A.data
        gaps = np.add.reduceat(np.abs(gaps, out=gaps).real, A.indptr[:-1])
        return ratio if (gaps <= 4e-15 * sizes).all() else None

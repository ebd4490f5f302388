"""The one loop that corrects a solution: PETSc's GCR on ``M A d = M r``.

GCR keeps the vector ``z = M (r - A d)``. That is the error of ``x + d`` as far as ``M`` is the
inverse of ``A``, and so the test can measure it in values and in flux.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from ..._backend import direct, linalg
from ..._backend.operators import Action, Map
from ..._backend.parallel import norms
from ..._backend.types import Floats

_MOST_STEPS = 300
_REDUCTION = 1e-8  # of one run; beyond it, the recurrence for z drifts from the truth
_PREFIX, _FORCED = "randms_correction_", {"ksp_type": "gcr", "pc_type": "none"}

Test = Callable[[Floats, Floats, float], bool]
"""Takes a solution, its vector ``z``, and by how much ``z`` may understate its error."""


@dataclass
class Krylov:
    """Corrections for one matrix. Vectors are (1, owned dofs), and all is collective.

    Attributes:
        A: The fine matrix.
        cycle: ``M``.
        gain: By how much ``M A`` may shrink an error. It rises to the most that a step has seen.
        measured: Whether rounds have shown that. If not, it is a guess.
        most: How many cycles may be spent.
        transpose: Whether the system is that of the transposed matrix.
        steps: How many have been.
    """

    A: PETSc.Mat
    cycle: Map
    gain: float
    measured: bool
    most: int = _MOST_STEPS
    transpose: bool = False
    steps: int = field(default=0, init=False)

    def multiply(self, x: Floats) -> Floats:
        """The system's matrix times a vector."""
        return linalg.as_type(linalg.multiply(self.A, x, self.transpose), x.dtype)

    def _cycle(self, r: Floats) -> Floats:
        self.steps += 1
        return self.cycle(r)

    def refine(self, b: Floats, x: Floats, test: Test) -> Iterator[tuple[Floats, bool]]:
        """Improve ``x`` in runs from a fresh residual, until that stalls or the caller leaves.

        Yields:
            After each run, the ``z`` that it started from, and whether the test passed.
        """
        comm, before = self.A.comm.tompi4py(), np.inf
        while self.steps < self.most:
            z = self._cycle(b - self.multiply(x))
            size = norms(comm, z)[0]
            if size and self.measured and before < np.inf and test(x + z, z, self.gain):
                x += z  # the fresh residual confirms the run before
                yield z, True
            else:
                yield z, self._run(x, z / size, size, test) if size else test(x, z, self.gain)
            if not 0 < size < before / 3:
                return
            before = size

    def _run(self, x: Floats, z: Floats, size: float, test: Test) -> bool:
        comm, dtype, count = self.A.comm, x.dtype, x.shape[1]
        last, passed = [np.zeros_like(z), z], [False]

        def converged(ksp: PETSc.KSP, iteration: int, residual: float) -> bool:
            if not iteration:
                return False
            if not np.isfinite(residual):
                return True
            vectors = (ksp.buildSolution(d.duplicate()), ksp.buildResidual(d.duplicate()))
            now = [linalg.as_type(vector.array_r.copy(), dtype)[None] for vector in vectors]
            for vector in vectors:
                vector.destroy()
            moved, gained = (
                norms(comm.tompi4py(), a - b)[0] for a, b in zip(now, last, strict=True)
            )
            self.gain, last[:] = max(self.gain, moved / gained if gained else 0), now
            passed[0] = test(x + size * (now[0] + now[1]), size * now[1], self.gain)
            return passed[0] or residual <= _REDUCTION or self.steps >= self.most

        MA = Action(lambda v: self._cycle(self.multiply(v)), dtype).as_matrix(
            comm.tompi4py(), count, count
        )
        ksp, (d, load) = PETSc.KSP().create(comm), MA.createVecs()
        try:
            ksp.setOptionsPrefix(_PREFIX)
            ksp.setOperators(MA)
            # GCR sets aside two vectors for each step before a restart.
            restart = int(np.clip(2**22 * comm.size // self.A.getSize()[0], 6, 100))
            with direct.database(_PREFIX, {"ksp_gcr_restart": restart}, _FORCED):
                ksp.setFromOptions()
            ksp.setConvergenceTest(converged)
            load.array_w[:] = z[0]
            ksp.solve(load, d)
        finally:
            for item in (ksp, MA, d, load):
                item.destroy()
        x += size * (last[0] + last[1])
        return passed[0]

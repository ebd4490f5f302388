"""Our solver and its peers on one workload. They take turns, so that drift affects all alike."""

import resource
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

import peers
from peers import seconds
from workloads import Elliptic, Workload

OURS, LOAD, SET_UP, QUERY = "ours", "load assembly", "set-up", "new data, solve()"
BATCH, EARLIER = 64, 50
Actions = dict[str, Callable[[], np.ndarray]]  # each returns its solution


def medians(
    actions: dict[str, Callable[[], object]], rounds: int, prepare: Callable[[], object] = int
) -> dict[str, float]:
    """Time the actions in turn, after one round that warms them up."""
    times = []
    for _ in range(rounds + 1):
        prepare()
        times.append([seconds(action) for action in actions.values()])
    return dict(zip(actions, np.median(times[1:], axis=0).tolist(), strict=True))


def peak() -> float:
    """This process's peak memory so far, in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def warm_up(work: Workload, problem: Any, rng: np.random.Generator) -> list[float]:
    """The seconds of the solves that come before those that count as queries."""
    times = []
    for _ in range(work.earlier):
        work.new_data(problem, rng)
        times.append(seconds(problem.solve))
    return times


def excess(earlier: list[float], query: float) -> float:
    """What those solves cost above a later one, which counts as set-up."""
    return max(sum(earlier) - len(earlier) * query, 0)


class Race:
    """All solvers on one workload.

    Attributes:
        times: Seconds, by kind of work and solver.
        errors: Our relative errors of values and flux, by kind of work.
        notes: What else a reader should know.
    """

    def __init__(self, work: Workload) -> None:
        self.work, self.rng = work, np.random.default_rng(0)
        self.times: dict[str, dict[str, float]] = {}
        self.errors: dict[str, tuple[float, ...]] = {}
        self.peers: dict[str, Any] = {}
        self._iterative: list[str] = []  # those of the peers
        self._reference: PETSc.KSP | None = None  # where no direct solver runs
        self.ours = work.build()
        earlier, report = warm_up(work, self.ours, self.rng), self.ours.report
        self.notes = [
            f"{report.num_dofs:,} unknowns, {report.num_coarse_dofs:,} coarse ones",
            f"{len(report.basis_sizes)} patches, {report.num_distinct_patches} distinct",
            f"our peak memory {peak():.0f} MiB",
        ]
        self.A = work.matrix(self.ours)
        self.b, self.x = self.A.createVecs()
        self._set_up()
        if earlier:
            self._checked_solves()
            self.times[SET_UP][OURS] += excess(earlier, self.times[QUERY][OURS])

    def _assembly(self) -> float:
        if isinstance(self.work, Elliptic):
            return seconds(lambda: self.work.matrix().destroy())
        return self.ours.report.timings["assembly"]

    def _time_peer(self, name: str, make: Callable[[], Any]) -> float:
        if name in self.peers:
            self.peers.pop(name).destroy()
        return seconds(lambda: self.peers.update({name: make()})) + self._assembly()

    def _set_up(self) -> None:
        """Build every solver, assembly included. Our first build also compiles, as theirs have."""
        work, A = self.work, self.A
        makers = {name: partial(peers.mumps, A, name) for name in work.orderings}
        trials = {name: self._time_peer("MUMPS", make) for name, make in makers.items()}
        rounds = {OURS: [self.ours.report.timings["offline"]]}
        if trials:
            best = min(trials, key=trials.__getitem__)
            self.notes.append(f"MUMPS ordering {best}")
            rounds["MUMPS"] = [trials[best]]
            if best != work.orderings[-1] and work.repeats == 1:
                self._time_peer("MUMPS", makers[best])
        for _ in range(work.repeats - 1):
            rounds[OURS].append(seconds(work.build))
            rounds["MUMPS"].append(self._time_peer("MUMPS", makers[best]))
        row = self.times[SET_UP] = {name: float(np.median(t)) for name, t in rounds.items()}
        if work.native:
            native = partial(peers.direct, A, pc_factor_mat_ordering_type=work.native)
            row["PETSc"] = self._time_peer("PETSc", native)
        if isinstance(work, Elliptic) and work.orderings and peers.pypardiso:
            row["PARDISO"] = self._time_peer("PARDISO", partial(peers.Pardiso, A))
        if isinstance(work, Elliptic):
            self._tune("hypre", peers.hypre, peers.HYPRE_THRESHOLDS)
        if work.gamg:
            # In 3D, slow coarsening fills the coarse levels: it takes minutes, and gains nothing.
            dim = work.case.V.mesh.topology.dim
            self._tune("GAMG", peers.gamg, list(peers.GAMG_SETTINGS)[: 5 - dim])

    def _tune(self, name: str, make: Callable[..., PETSc.KSP], settings: Sequence[Any]) -> None:
        """Enter an iterative peer, with the setting that is best for a hundred queries."""
        self.b.array[:] = self.work.vector(self.ours)
        exact, error = self._our_error()
        found = []
        for setting in settings:
            set_up = self._time_peer(name, partial(make, self.A, setting))
            ksp = self.peers.pop(name)
            if peers.stop_at_error(ksp, self.b, exact, error):
                query = seconds(partial(ksp.solve, self.b, self.x))
                found.append((set_up + 100 * query, set_up, setting, ksp))
        if not found:
            self.notes.append(f"{name} misses our error after {peers.MOST_ITERATIONS} iterations")
            return
        _, self.times[SET_UP][name], setting, self.peers[name] = min(found)
        self._iterative.append(name)
        self.notes.append(f"{name} setting: {setting}")

    def _new_data(self) -> None:
        self.work.new_data(self.ours, self.rng)
        self.b.array[:] = self.work.vector(self.ours)

    def _exact(self) -> np.ndarray:
        """The solution for the current right-hand side, checked by its residual."""
        if "MUMPS" not in self.peers and self._reference is None:
            self._reference = peers.reference(self.A)
        return peers.exact_solution(self.peers.get("MUMPS", self._reference), self.b)

    def _our_error(self) -> tuple[np.ndarray, float]:
        """The solution for the current right-hand side, and our relative error in it."""
        exact = self._exact()
        self.ours.apply(self.b, self.x, check=True)
        return exact, float(np.linalg.norm(self.x.array_r - exact) / np.linalg.norm(exact))

    def _match_error(self) -> None:
        """Let the iterative peers stop at the error that we reach on the current data."""
        if self._iterative:
            exact, error = self._our_error()
            for name in self._iterative:
                peers.stop_at_error(self.peers[name], self.b, exact, error)

    def _record(
        self, name: str, actions: Actions, rounds: int, prepare: Callable[[], object]
    ) -> None:
        """Time one kind of work, on new data in each round, and check our last answer."""
        self.times[name] = medians(actions, rounds, prepare)
        self.errors[name] = self.work.errors(actions[OURS]().copy(), self._exact())

    def _answer(self, solve: Callable[[Any, Any], object]) -> np.ndarray:
        solve(self.b, self.x)
        return self.x.array_r

    def _from_vector(self, check: bool) -> Actions:
        solvers = {OURS: partial(self.ours.apply, check=check)}
        solvers |= {name: peer.solve for name, peer in self.peers.items()}
        return {name: partial(self._answer, solve) for name, solve in solvers.items()}

    def _from_forms(self, names: list[str], matrix: bool = False) -> Actions:
        def action(name: str) -> np.ndarray:
            if matrix:
                self.work.matrix(None, self.A)
            self.b.array[:] = self.work.vector(self.ours)
            return self._answer(self.peers[name].solve)

        return {OURS: lambda: self.ours.solve().x.array} | {n: partial(action, n) for n in names}

    def _checked_solves(self) -> None:
        """Our whole ``solve()`` for new data, against the peers' solve of an assembled vector."""
        self._new_data()
        self._match_error()
        actions = self._from_vector(True) | self._from_forms([])
        actions[LOAD] = partial(self.work.vector, self.ours)
        self._record(QUERY, actions, 5, self._new_data)

    def boundary_data(self) -> None:
        """New data from an assembled vector, with no check."""
        self._record("new data, apply", self._from_vector(False), 5, self._new_data)

    def _after_others(self, name: str, prepare: Callable[[], object]) -> None:
        for _ in range(EARLIER):
            prepare()
            self.ours.apply(self.b, self.x, check=True)
        self._match_error()
        self._record(f"{name} after {EARLIER}, check=True", self._from_vector(True), 9, prepare)

    def sources(self) -> None:
        """Smooth sources that cover the domain."""
        source = self.work.sources(self.rng)

        def prepare() -> None:
            self.b.array[:] = source()

        prepare()
        self._match_error()
        self._record("new source, apply", self._from_vector(False), 3, prepare)
        self._after_others("new source", prepare)

    def batch(self) -> None:
        """Many sets of boundary data at once."""
        B = PETSc.Mat().createDense((self.b.size, BATCH), comm=PETSc.COMM_SELF).setUp()
        for column in B.getDenseArray().T:
            self._new_data()
            column[:] = self.b.array_r
        B.assemble()
        X, name = B.duplicate(), f"{BATCH} new data, apply"
        solvers = {"MUMPS": self.peers["MUMPS"].getPC().matApply, OURS: self.ours.apply}
        self.times[name] = medians({n: partial(f, B, X) for n, f in solvers.items()}, 3)
        self.errors[name] = self.work.errors(X.getDenseArray(readonly=True)[:, -1], self._exact())
        B.destroy()
        X.destroy()

    def inclusion(self) -> None:
        """A local change of the medium. MUMPS keeps its analysis."""
        self._new_data()
        self._match_error()
        medium, cells = self.work.case.medium.x.array, self.work.inclusion(self.ours.patches)
        original = medium[cells]

        def change() -> None:
            medium[cells] = original * self.rng.uniform(2, 20)

        self._record("new inclusion, solve()", self._from_forms(self._updating(), True), 3, change)

    def drift(self) -> None:
        """A small change everywhere, and new data. MUMPS keeps its analysis."""
        self._match_error()

        def change() -> None:
            self.work.change(self.rng)
            self.work.new_data(self.ours, self.rng)

        self._record("a step, solve()", self._from_forms(self._updating(), True), 10, change)

    def _updating(self) -> list[str]:
        """The peers that notice new values in their matrix."""
        return ["MUMPS", *self._iterative]

    def heat(self) -> None:
        """The mean over the second half of the steps. The peers take every tenth of those."""
        work, actions = self.work, self._from_forms([*self.peers])
        times: dict[str, list[float]] = {name: [] for name in actions}
        errors = []
        for step in range(1, work.steps + 1):
            work.move_source(step)
            if step == work.steps // 2:
                self.b.array[:] = work.vector()
                self._match_error()
            for name in actions if step % 10 == 0 else [OURS]:
                elapsed = seconds(actions[name])
                times[name] += [elapsed] * (2 * step > work.steps)
            if step % 20 == 0:
                errors.append(self.work.errors(self.ours.u.x.array, self._exact()))
            work.old.x.array[:] = self.ours.u.x.array
        name = f"last {work.steps // 2} of {work.steps} heat steps, solve()"
        self.times[name] = {solver: float(np.mean(found)) for solver, found in times.items()}
        self.errors[name] = tuple(np.max(errors, axis=0).tolist())

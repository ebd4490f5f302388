"""The report that a problem gives its user, and the warning about a missed tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._backend.types import Floats
from .._method.model import Model
from .._method.rounds import Round


class ToleranceWarning(RuntimeWarning):
    """Warns that a result is less accurate than was asked for.

    The result is returned all the same. The message says what accuracy was reached.
    """


@dataclass(frozen=True)
class Report:
    """The sizes, estimated errors, iteration counts and timings of a problem.

    Get it from ``problem.report``, and print it for a summary. It is a snapshot, which later solves
    do not change. Below, a *checked* solve is one that estimates its error and compares it with
    ``tol``. A *cycle* is a local solve on each patch followed by a coarse solve. A *round* solves
    some random problems, and grows the bases by the functions that they lacked.

    Attributes:
        num_dofs: The number of unknowns in the fine system, which is the usual finite element one.
        num_coarse_dofs: The number of unknowns in the coarse system, which couples the patches. It
            is the sum of ``basis_sizes``.
        basis_sizes: The number of basis functions on each patch.
        num_resampled: How many patches were sampled in the construction or, if a coefficient has
            changed since, for the last such change.
        iterations: The number of LSQR iterations in the last solve. It is zero with the Galerkin
            coupling.
        corrections: How many cycles the last checked solve took after its first, including any that
            it took to meet ``rtol``. After ``transfer`` or ``jacobian``, it is the number of rounds
            after the first.
        estimated_error: The relative error that the last check against ``tol`` estimated, or
            ``None`` if there has been no check. For a space with several fields, it is the largest
            error of any field.
        timings: Seconds spent on this rank, by stage. ``"offline"`` is the whole construction.
            ``"online"`` is the last call of ``solve``, ``apply``, ``transfer``, ``jacobian`` or a
            gradient. The other entries, such as ``"assembly"`` and ``"sampling"``, are totals over
            the life of the problem.
        estimated_flux_error: The relative error of the flux that the last check against
            ``flux_tol`` estimated, or ``None`` if the flux was not checked.
        num_distinct_patches: How many different patches there are. Where the coefficient repeats,
            equal patches share one basis, which is sampled only once.
        rounds: A record for each round of the construction, or of the last change of coefficient or
            the last survey that needed rounds. A record has the fields ``num_coarse_dofs``,
            ``estimated_error``, ``estimated_flux_error`` and ``contraction``. The contraction is
            the largest fraction of an error that remained after one cycle.
        history: The pair ``(estimated_error, estimated_flux_error)`` after each step of the last
            checked solve.
        reading_errors: The estimated absolute error of each reading from ``transfer`` or
            ``jacobian``, in the shape of the readings. The estimates are usually above the true
            errors. It is ``None`` after a solve, and for a problem without a ``tol``.
    """

    num_dofs: int
    num_coarse_dofs: int
    basis_sizes: tuple[int, ...]
    num_resampled: int
    iterations: int
    corrections: int
    estimated_error: float | None
    timings: dict[str, float]
    estimated_flux_error: float | None = None
    num_distinct_patches: int = 0
    rounds: tuple[Round, ...] = ()
    history: tuple[tuple[float, float | None], ...] = ()
    reading_errors: Floats | None = field(default=None, compare=False)

    def __str__(self) -> str:
        sizes = self.basis_sizes
        rows = {
            "fine unknowns": f"{self.num_dofs:,}",
            "coarse unknowns": f"{self.num_coarse_dofs:,}",
            "patches": f"{len(sizes):,}, with {min(sizes)} to {max(sizes)} basis functions each",
            "LSQR iterations": str(self.iterations),
        }
        if 0 < self.num_distinct_patches < len(sizes):
            rows["distinct patches"] = f"{self.num_distinct_patches:,}"
        if self.rounds:
            rows["rounds"] = str(len(self.rounds))
        if self.corrections:
            rows["corrections"] = str(self.corrections)
        if self.estimated_error is not None:
            rows["estimated error"] = f"{self.estimated_error:.1e}"
            flux = self.estimated_flux_error
            rows["estimated error"] += (
                "; the flux was not checked"
                if flux is None
                else f" in the values, {flux:.1e} in the flux"
            )
        for name in ("offline", "online"):
            if name in self.timings:
                rows[f"{name} time"] = f"{self.timings[name]:.3g} s"
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())


def create_report(
    model: Model,
    iterations: int,
    corrections: int,
    history: Sequence[Floats],
    timings: dict[str, float],
    reading_errors: Floats | None,
) -> Report:
    """Build the report of a model and its last query. Not collective."""
    space, has_flux = model.cycle.couplings.space, model.settings.checks_flux
    steps = tuple((float(e[0]), float(e[1]) if has_flux and len(e) > 1 else None) for e in history)
    before = [(last.estimated_error, last.estimated_flux_error) for last in model.rounds[-1:]]
    error, flux_error = [(None, None), *before, *steps][-1]
    return Report(
        num_dofs=model.window.system.A.getSize()[0],
        num_coarse_dofs=space.size,
        basis_sizes=tuple(space.sizes.tolist()),
        num_resampled=model.resampled,
        iterations=iterations,
        corrections=corrections,
        estimated_error=error,
        timings=dict(timings),
        estimated_flux_error=flux_error,
        num_distinct_patches=model.distinct,
        rounds=model.rounds,
        history=steps,
        reading_errors=reading_errors,
    )

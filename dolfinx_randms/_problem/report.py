"""What a problem tells of itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._backend.types import Floats
from .._method.model import Model
from .._method.rounds import Round


class ToleranceWarning(RuntimeWarning):
    """The accuracy that was asked for is out of reach. The message says what was reached."""


@dataclass(frozen=True)
class Report:
    """Sizes, iterations and timings of a problem. Print it for a summary.

    Attributes:
        num_dofs: The unknowns of the fine system.
        num_coarse_dofs: The unknowns of the coupled system.
        basis_sizes: The number of basis functions on each patch.
        num_resampled: The patches sampled for the first build or the last change of coefficient.
        iterations: LSQR iterations in the last solve. Zero with the Galerkin coupling.
        corrections: The cycles that the last checked solve took after its first. ``rtol`` counts.
            After a survey, its rounds after the first.
        estimated_error: The relative error that the last check against ``tol`` found, if any.
            Of several fields, it is that of the worst.
        timings: Seconds on this rank. ``"offline"`` is the whole construction, ``"online"`` the
            last ``solve`` or ``apply``. The others are running totals of single stages.
        estimated_flux_error: The same as ``estimated_error``, for the flux and ``flux_tol``.
            ``None`` means that the flux was not checked.
        num_distinct_patches: How many patches differ from each other. Only those are sampled.
        rounds: The offline rounds of the first build, or of the last change or survey that needed
            some. Each has ``num_coarse_dofs``, ``estimated_error``, ``estimated_flux_error`` and
            ``contraction``, the largest share of an error that one cycle left.
        history: Both estimated errors after each step of the last checked solve.
        reading_errors: After ``transfer`` with a tolerance, the estimated absolute error of each
            reading, shaped like its result. It errs on the high side. Otherwise ``None``.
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
    """Describe a model and its last query. Not collective."""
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

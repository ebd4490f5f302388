"""What a problem tells of itself."""

from dataclasses import dataclass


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
        corrections: Krylov iterations that the last ``solve(rtol=...)`` added.
        estimated_error: The relative error that the last check against ``tol`` found, if any.
        timings: Seconds on this rank. ``"offline"`` is the whole construction, ``"online"`` the
            last ``solve`` or ``apply``. The others are running totals of single stages.
    """

    num_dofs: int
    num_coarse_dofs: int
    basis_sizes: tuple[int, ...]
    num_resampled: int
    iterations: int
    corrections: int
    estimated_error: float | None
    timings: dict[str, float]

    def __str__(self) -> str:
        sizes = self.basis_sizes
        rows = {
            "fine unknowns": f"{self.num_dofs:,}",
            "coarse unknowns": f"{self.num_coarse_dofs:,}",
            "patches": f"{len(sizes):,}, with {min(sizes)} to {max(sizes)} basis functions each",
            "LSQR iterations": str(self.iterations),
        }
        if self.corrections:
            rows["corrections"] = str(self.corrections)
        if self.estimated_error is not None:
            rows["estimated error"] = f"{self.estimated_error:.1e}"
        for name in ("offline", "online"):
            if name in self.timings:
                rows[f"{name} time"] = f"{self.timings[name]:.3g} s"
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())

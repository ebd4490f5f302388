"""Iterations to a relative residual of 1e-8: GMRES with this package, and CG with GAMG."""

from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401  (the binary wheel needs it before PETSc)
from petsc4py import PETSc

import cases
import dolfinx_randms as rms
import peers
from workloads import Elliptic


def problems() -> Iterator[tuple[str, cases.Case]]:
    """Each medium with few patches and with 16 times as many."""
    for n in (5, 20):
        yield (
            "channels, contrast 1e6, 200²",
            cases.diffusion(rms.media.high_contrast(cases.square(200), 1e6), (n, n)),
        )
    for layout in ((3, 11), (12, 44)) if cases.SPE10.is_dir() else ():
        yield "SPE10 layer 85", cases.spe10(85, layout=layout, buffer=None)


def count(ksp: PETSc.KSP, b: PETSc.Vec) -> int:
    """Solve, and return the iterations that it took."""
    ksp.solve(b, b.duplicate())
    if ksp.getConvergedReason() <= 0:
        raise RuntimeError("A solver did not converge.")
    return ksp.getIterationNumber()


def main() -> None:
    """Print a Markdown table."""
    print(
        "| Medium | Patches | Ours, 20 samples | Ours, default | GAMG, best setting |\n"
        + "|---" * 5
        + "|"
    )
    stop = {"ksp_rtol": 1e-8, "ksp_norm_type": "unpreconditioned"}
    for name, case in problems():
        work = Elliptic(case, [], None, ())
        A, counts = work.matrix(), []
        b = A.createVecLeft()
        b.array[:] = work.vector()
        for options in ({"samples": 20}, {}):
            ksp = peers.create(A, ksp_type="gmres", pc_type="none", **stop)
            case.build(progress=False, **options).as_preconditioner(ksp.getPC())
            counts.append(count(ksp, b))
        settings = peers.GAMG_SETTINGS.values()
        best = min(
            count(peers.create(A, ksp_type="cg", pc_type="gamg", **stop, **s), b) for s in settings
        )
        print(f"| {name} | {case.patches.num_patches} | {counts[0]} | {counts[1]} | {best} |")


if __name__ == "__main__":
    main()

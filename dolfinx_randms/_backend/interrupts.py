"""Interrupts that strike while PETSc is calling Python."""

from petsc4py import PETSc


def raise_interrupt(error: BaseException) -> None:
    """Raise the ``KeyboardInterrupt`` or ``SystemExit`` that petsc4py has wrapped, if any."""
    while isinstance(error, Exception) and error.__cause__:
        error = error.__cause__
    if not isinstance(error, Exception):
        raise error from None


def reset_after_interrupt(ksp: PETSc.KSP) -> None:
    """Make a KSP usable after its Python preconditioner has raised. Collective on it.

    Its work vectors stay locked, and its PC counts the solve as running and refuses a third.
    """
    if (old := ksp.getPC()).getType() == "python":
        pc = PETSc.PC().createPython(old.getPythonContext(), ksp.comm)
        pc.setOperators(*old.getOperators())
        ksp.reset()
        ksp.setPC(pc)

"""Handles interrupts that arrive while PETSc is calling Python code."""

from petsc4py import PETSc


def raise_interrupt(error: BaseException) -> None:
    """Raise the ``KeyboardInterrupt`` or ``SystemExit`` that petsc4py has wrapped, if any."""
    while isinstance(error, Exception) and error.__cause__:
        error = error.__cause__
    if not isinstance(error, Exception):
        raise error from None


def reset_after_interrupt(ksp: PETSc.KSP) -> None:
    """Make a KSP usable after its Python preconditioner has raised. Collective on the KSP.

    After the exception, the KSP's work vectors stay locked. Its PC also counts the solve as still
    running, and refuses to start a third solve while two are running. Both are replaced here.
    """
    if (old := ksp.getPC()).getType() == "python":
        pc = PETSc.PC().createPython(old.getPythonContext(), ksp.comm)
        pc.setOperators(*old.getOperators())
        ksp.reset()
        ksp.setPC(pc)

"""The interrupt tests get a process of their own.

PETSc stops counting an event once it has raised, and other tests count events.
"""

import pytest

from helpers import run


@pytest.mark.serial
def test_an_interrupt_costs_nothing_but_its_solve():
    output = run("-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/interrupted_solves.py")
    assert " passed" in output
    assert "skipped" not in output

from mpi4py import MPI

import pytest
from dolfinx import jit

from dolfinx_randms._backend import native


def pytest_configure():
    """Large forms compile much faster at -O1 than at -O2, and assemble about as fast."""
    options, name = jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args"
    options[name] = (["-O1", "-g0"], options[name][1])


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture(autouse=True, scope="session")
def kernels():
    """Load the C kernels, since some tests call them without building a problem first."""
    native.load(MPI.COMM_WORLD)

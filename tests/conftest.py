import inspect
import re
from collections import Counter

from mpi4py import MPI

import pytest

from dolfinx_randms._backend import native


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="thin no tests under mpirun")


def pytest_collection_modifyitems(config, items):
    """More ranks than cores are slow, so there a test runs for every third of its parameters.

    Of what is left, a file runs all that tells ranks apart, and every second of the rest.
    """
    if MPI.COMM_WORLD.size == 1 or config.getoption("--every-case"):
        return
    seen, kept, dropped = Counter(), [], []
    for item in items:
        name, source = item.nodeid.split("[")[0], inspect.getsource(item.function)
        wanted = seen[name] % 3 == 0
        seen[name] += 1
        if wanted and not re.search("rank|WORLD.size", source):
            wanted = seen[item.path] % 2 == 0
            seen[item.path] += 1
        (kept if wanted or item.get_closest_marker("every_case") else dropped).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture(autouse=True, scope="session")
def kernels():
    """Some tests use them without a problem, which would load them."""
    native.load(MPI.COMM_WORLD)

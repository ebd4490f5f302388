"""The kernels in C, compiled on first use with the compiler that DOLFINx needs for its forms."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..parallel import anywhere, collective

_SOURCES = Path(__file__).parent
_FLAGS = ["-std=gnu11", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fPIC", "-shared"]
_TUNINGS: list[list[str]] = [["-march=native"], ["-mcpu=native"], []]
_kernels: ctypes.CDLL | None = None


def _compiler() -> list[str]:
    # An environment that has not been activated still has its compiler beside its Python.
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)])
    for command in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc", "gcc", "clang"):
        name, *flags = shlex.split(command or "") or [""]
        if name and (found := shutil.which(name, path=path)):
            return [found, *flags]
    raise RuntimeError("No C compiler was found. Install gcc, or name one in the variable CC.")


def _library_name() -> str:
    """A file name that depends on the sources and the processor, as nodes may share a cache."""
    digest = hashlib.sha256(platform.machine().encode())
    with suppress(OSError), open("/proc/cpuinfo", "rb") as lines:
        digest.update(next((s for s in lines if s.startswith((b"flags", b"Features"))), b""))
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return f"kernels-{digest.hexdigest()[:20]}.so"


def _build(folder: Path) -> Path:
    """The path of the library in ``folder``. It is compiled unless a loadable copy is there."""
    path = folder / _library_name()
    with suppress(OSError):
        ctypes.CDLL(str(path))
        return path
    folder.mkdir(parents=True, exist_ok=True)
    # Several nodes may get here at once, so each compiles into its own temporary folder.
    with tempfile.TemporaryDirectory(dir=folder) as drafts:
        draft = Path(drafts) / path.name
        for tuning in _TUNINGS:
            command = [*_compiler(), *_FLAGS, *tuning, *sorted(_SOURCES.glob("*.c")), "-o", draft]
            result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
            if not result.returncode:
                # Fails if the cache's file system forbids running code.
                ctypes.CDLL(str(draft.replace(path)))
                return path
    raise RuntimeError(f"The kernels of dolfinx_randms did not compile:\n{result.stderr}")


def load(comm: Any) -> None:
    """Load the kernels on every rank, or raise on every rank. Collective.

    The first rank of each node compiles them, into the user's cache folder if that can be written.
    """
    global _kernels
    if not anywhere(comm, _kernels is None):
        return
    cache, path = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), None
    with ExitStack() as stack:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        stack.callback(node.Free)
        with collective(comm):
            if node.rank == 0:
                try:
                    path = _build(Path(cache) / "dolfinx_randms")
                except OSError:
                    path = _build(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        path = node.bcast(path)
        with collective(comm):
            kernels = ctypes.CDLL(str(path))
    _kernels = kernels


def address(array: Any) -> int:
    """The memory address of an array's data. The caller must keep the array alive."""
    return int(array.ctypes.data)


def kernel(name: str) -> Callable[..., int]:
    """Wrap the C function ``name`` for calls from Python.

    Arrays are passed by address, and must already have the types that the C function expects. All
    other arguments are passed as 64-bit integers.
    """
    if _kernels is None:
        raise RuntimeError("The kernels are used before native.load(comm).")
    function = getattr(_kernels, name)
    function.restype = ctypes.c_int64

    def run(*arguments: Any) -> int:
        numbers = (address(a) if isinstance(a, np.ndarray) else int(a) for a in arguments)
        return int(function(*map(ctypes.c_int64, numbers)))

    return run


def call(name: str, *arguments: Any) -> int:
    """Run a kernel."""
    return kernel(name)(*arguments)

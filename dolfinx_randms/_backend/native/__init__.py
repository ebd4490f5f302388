"""The kernels in C, compiled on first use with the compiler that DOLFINx needs for its forms."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

_SOURCES = Path(__file__).parent
_FLAGS = ["-std=gnu11", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fPIC", "-shared"]
_TUNINGS: list[list[str]] = [["-march=native"], ["-mcpu=native"], []]


def _compiler() -> list[str]:
    for command in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc", "gcc", "clang"):
        if command and shutil.which(shlex.split(command)[0]):
            return shlex.split(command)
    raise RuntimeError("No C compiler was found. Install gcc, or name one in the variable CC.")


def _library_name() -> str:
    """A name that changes with the sources and the processor, as nodes may share a home folder."""
    digest = hashlib.sha256(platform.machine().encode())
    with suppress(OSError), open("/proc/cpuinfo", "rb") as lines:
        digest.update(next((s for s in lines if s.startswith((b"flags", b"Features"))), b""))
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return f"kernels-{digest.hexdigest()[:20]}.so"


def _load(folder: Path) -> ctypes.CDLL:
    path = folder / _library_name()
    with suppress(OSError):
        return ctypes.CDLL(str(path))
    folder.mkdir(parents=True, exist_ok=True)
    # Several processes may get here at once, so each compiles a draft of its own.
    with tempfile.TemporaryDirectory(dir=folder) as drafts:
        draft = Path(drafts) / path.name
        for tuning in _TUNINGS:
            command = [*_compiler(), *_FLAGS, *tuning, *sorted(_SOURCES.glob("*.c")), "-o", draft]
            result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
            if not result.returncode:
                return ctypes.CDLL(str(draft.replace(path)))
    raise RuntimeError(f"The kernels of dolfinx_randms did not compile:\n{result.stderr}")


def _dgemm() -> int:
    """The address of the BLAS routine that SciPy uses."""
    capsule, api, item = cython_blas.__pyx_capi__["dgemm"], ctypes.pythonapi, ctypes.py_object
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, item)(("PyCapsule_GetName", api))
    read = ctypes.PYFUNCTYPE(ctypes.c_void_p, item, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return int(read(capsule, name(capsule)))


@functools.cache
def library() -> ctypes.CDLL:
    """The compiled kernels. They are kept in the user's cache folder, if that can be written."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        kernels = _load(Path(cache) / "dolfinx_randms")
    except OSError:
        with tempfile.TemporaryDirectory() as folder:
            kernels = _load(Path(folder))
    kernels.use_gemm(ctypes.c_void_p(_dgemm()))
    return kernels


def address(array: np.ndarray) -> int:
    """Where an array starts. The caller keeps it alive."""
    return int(array.ctypes.data)


def call(name: str, *arguments: Any) -> int:
    """Run a kernel. Arrays, which must have its types, go by address, and numbers as 64 bits."""
    kernel = getattr(library(), name)
    kernel.restype = ctypes.c_int64
    numbers = (address(a) if isinstance(a, np.ndarray) else int(a) for a in arguments)
    return int(kernel(*map(ctypes.c_int64, numbers)))

"""Calling the libraries that unpack and read files."""

import gzip
import importlib
import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ._request import Request

GZIP = b"\x1f\x8b"
MAX_UNPACKED_BYTES = 2**28


def library(module: str, package: str, kind: str, extra: str) -> Any:
    """Import an optional library, or raise an ``ImportError`` that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} needs the extra `{extra}` of dolfinx_randms: run `pip install "
            f"{package}`."
        ) from error


@contextmanager
def library_errors() -> Iterator[None]:
    """Turn the various errors that libraries raise for a damaged file into a ``ValueError``."""
    try:
        yield
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error


@contextmanager
def on_disk(raw: bytes, request: Request) -> Iterator[str]:
    """Yield the path of a file that holds ``raw``: the user's own file, or a temporary copy."""
    with request.path.open("rb") as file:
        packed = file.read(2) == GZIP
    if not packed and request.path.stat().st_size == len(raw):
        yield str(request.path.absolute())
        return
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "grid")).write_bytes(raw)
        yield str(path)


def unpack(raw: bytes) -> bytes:
    """Undo one pass of gzip."""
    with library_errors(), gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
        unpacked = file.read(MAX_UNPACKED_BYTES + 1)
    if len(unpacked) > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"it would expand past the limit of {MAX_UNPACKED_BYTES >> 20} MiB. Unpack it first"
        )
    return unpacked

"""Protects a basis file against interrupted writes and corruption.

A new file replaces an old one only when it is complete. Its first line, called the seal, holds the
file's size and checksum.
"""

import hashlib
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from .._backend.parallel import anywhere, collective

FORMAT = "dolfinx_randms basis"
SIZE = 512  # HDF5 leaves this "user block" at the start of the file alone
_LINE = re.compile(FORMAT.encode() + rb" size=(\d+) sha256=([0-9a-f]{64})\n")
# Each block of this many bytes has its own digest, so that the ranks can share the work.
_BLOCK = 2**22


def _seal(size: int, digest: str) -> bytes:
    return f"{FORMAT} size={size} sha256={digest}\n".encode().ljust(SIZE, b"\0")


def _blocks(stream: BinaryIO, starts: Iterable[int]) -> Iterator[bytes]:
    for start in starts:
        stream.seek(start)
        yield stream.read(_BLOCK)


def _digests(stream: BinaryIO, starts: Iterable[int]) -> bytes:
    return b"".join(hashlib.sha256(block).digest() for block in _blocks(stream, starts))


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file beside ``path``, and rename it once it is sealed and on disk."""
    path = path.resolve()
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x+b") as stream:
            yield stream
            size = stream.seek(0, os.SEEK_END)
            digests = _digests(stream, range(SIZE, size, _BLOCK))
            stream.seek(0)
            stream.write(_seal(size, hashlib.sha256(digests).hexdigest()))
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    # The new name survives a power cut only once the folder is on disk. Some file systems cannot
    # sync a folder. That error is ignored, because the file itself is complete.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_seal(stream: BinaryIO, path: Path) -> bytes:
    """Read a file's seal, and raise if it is not a basis file or is cut short. Not collective."""
    start, size = stream.read(SIZE), stream.seek(0, os.SEEK_END)
    line = _LINE.match(start)
    if line is None and not (size < SIZE and FORMAT.encode().startswith(start[: len(FORMAT)])):
        raise ValueError(f"{path} is not a dolfinx_randms basis file, or its start is corrupted.")
    if line is None or size < int(line[1]):
        raise ValueError(f"The basis file {path} is cut short, at {size} bytes.")
    return start


def verify(comm: MPI.Comm, stream: BinaryIO, path: Path, seal: bytes, version: int) -> None:
    """Raise if the file's size or checksum differs from its seal. Collective."""
    size, digest = stream.seek(0, os.SEEK_END), hashlib.sha256()
    if anywhere(comm, (seal, size, version) != comm.bcast((seal, size, version))):
        raise ValueError(f"The ranks see different files at {path}. Is it being saved just now?")
    starts, digests = range(SIZE, size, _BLOCK), b""
    with collective(comm):
        if version > 1:
            first, last = (len(starts) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
            digests = _digests(stream, starts[first:last])
        elif comm.rank == 0:
            for block in _blocks(stream, starts):
                digest.update(block)
    digest.update(b"".join(comm.gather(digests) or ()))
    if comm.bcast(seal != _seal(size, digest.hexdigest())):
        raise ValueError(f"The basis file {path} is corrupted: its checksum does not match.")

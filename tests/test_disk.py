"""Saving when the disk fails or the process dies."""

import os
import resource
import signal
import stat
import time

import numpy as np
import pytest

from cases import WORLD
from helpers import run, small


def save_beyond_the_limit(folder):
    """Runs in processes of its own, whose exit must be clean too."""
    problem, path = small().build(), folder / "basis.h5"
    problem.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for fraction in np.arange(1, 10) / 10:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(fraction * len(before)), limits[1]))
        with pytest.raises(OSError, match=r"Cannot write the basis file .*File too large"):
            problem.save(path)
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert path.read_bytes() == before
        assert list(folder.iterdir()) == [path]
        WORLD.barrier()
    problem.save(path)


def kill_while_saving(folder):
    """Runs in a process of its own, which forks one for each save."""
    case, path, rng = small(), folder / "basis.h5", np.random.default_rng(0)
    problems = [case.build(samples=count) for count in (3, 12)]
    for problem in problems:
        start = time.perf_counter()
        problem.save(path)
        duration = time.perf_counter() - start  # only spreads the moments over a save
    found = []
    for _ in range(100):
        reader, writer = os.pipe()
        if not (child := os.fork()):
            try:
                os.write(writer, b".")
                while True:
                    for problem in problems:
                        problem.save(path)
            finally:
                os._exit(1)
        os.read(reader, 1)
        time.sleep(rng.uniform(0, 4 * duration))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        os.close(reader), os.close(writer)
        found.append(case.build(basis=path).report.basis_sizes[0])
    assert set(found) == {3, 12}


def run_alone(function, folder, ranks=1):
    call = f"test_disk.{function.__name__}(pathlib.Path({str(folder)!r}))"
    run("-m", "mpi4py", "-c", f"import pathlib, test_disk; {call}", ranks=ranks)


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_write_that_fails(ranks, tmp_path):
    run_alone(save_beyond_the_limit, tmp_path, ranks)


@pytest.mark.serial
def test_a_killed_save_leaves_a_whole_file(tmp_path):
    run_alone(kill_while_saving, tmp_path)


@pytest.mark.serial
def test_the_file_and_then_its_folder_are_synced(tmp_path, monkeypatch):
    events, path = [], tmp_path / "basis.h5"
    monkeypatch.setattr(
        os,
        "fsync",
        lambda file: events.append((stat.S_ISDIR(os.fstat(file).st_mode), path.exists())),
    )
    small().build(samples=2).save(path)
    assert events == [(False, False), (True, True)]

import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import cases
import dolfinx_randms as rms
from cases import CASES, WORLD, relative_error
from dolfinx_randms._method.offline.sampling import Sampler
from dolfinx_randms._storage import fingerprints
from helpers import by_position, midpoints, small

VERSION_1 = Path(__file__).parent / "data/basis_v1.h5"


def fixture_case(n=8, **options):
    """The problem that the version 1 file was saved for. It must never change."""
    return cases.diffusion(
        rms.media.from_array(cases.square(n), [[1, 20], [300, 4]]), source=2.0, **options
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper", {"samples": 8}),
        ("elasticity-2d", {"tol": 1e-2, "coupling": "galerkin"}),
        ("degree-3", {"samples": 8, "coupling": "paper"}),
        ("interior-penalty", {"samples": 8, "sampler": "white"}),
        ("slab", {"samples": 3}),
    ],
    ids=str,
)
def test_round_trip_between_rank_counts(name, options, folder, monkeypatch):
    spread, alone = (CASES[name](comm=comm) for comm in (WORLD, MPI.COMM_SELF))
    problem = spread.build(seed=5, **options)
    expected = by_position(problem.solve())
    problem.save(folder / "spread.h5")
    monkeypatch.delattr(Sampler, "data")
    loaded = alone.build(basis=folder / "spread.h5", patches=None)
    loaded.save(folder / f"alone{WORLD.rank}.h5")
    WORLD.barrier()
    for other in (loaded, spread.build(basis=str(folder / "alone0.h5"))):
        assert np.linalg.norm(by_position(other.solve()) - expected) <= 1e-8 * np.linalg.norm(
            expected
        )
        assert other.report.basis_sizes == problem.report.basis_sizes
        assert other.report.num_resampled == 0


def test_a_loaded_basis_can_be_updated_and_tightened(folder):
    case = small()
    case.build(tol=1e-2).save(folder / "basis.h5")
    problem = case.build(basis=folder / "basis.h5", tol=1e-6, coupling="galerkin")
    assert relative_error(problem.solve(), case.reference()) <= 1e-6
    case.medium.x.array[midpoints(case.V.mesh)[:, 0] < 0.1] *= 30
    assert relative_error(problem.solve(), case.reference()) <= 1e-6


def test_version_1_opens():
    case = fixture_case()
    problem = case.build(basis=VERSION_1)
    assert problem.report.basis_sizes == (4, 4, 4, 4)
    assert relative_error(problem.solve(), case.reference()) == pytest.approx(
        8.5267882e-03, rel=1e-6
    )


def test_a_file_for_another_problem():
    moved, stretched, stiffer, scaled = (fixture_case() for _ in range(4))
    moved.V.mesh.geometry.x[:, 0] **= 1.01
    stretched.V.mesh.geometry.x[:] *= 2
    stiffer.medium.x.array[
        np.linalg.norm(midpoints(stiffer.V.mesh) - [0.7, 0.7, 0], axis=1) < 0.05
    ] *= 1 + 1e-6
    scaled.medium.x.array[:] *= 2
    for case, cause in [
        (fixture_case(9), "mesh: it had 64 cells"),
        (moved, "mesh"),
        (stretched, "mesh"),
        (fixture_case(degree=2), "element"),
        (stiffer, "coefficient"),
        (scaled, "coefficient"),
        (fixture_case(where=[lambda x: x[0] < 0.9]), "set of Dirichlet nodes"),
        (fixture_case(layout=(4, 1), buffer=1), "set of patches"),
    ]:
        with pytest.raises(ValueError, match=f"saved for another {cause}"):
            case.build(basis=VERSION_1)
    with pytest.raises(ValueError, match="saved with samples=4"):
        fixture_case().build(basis=VERSION_1, samples=9)


def test_damaged_files(folder):
    whole, case = VERSION_1.read_bytes(), fixture_case()
    flipped = [
        whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(200, len(whole), 701)
    ]
    for i, (content, cause) in enumerate(
        [
            *((whole[:size], "cut short") for size in (0, 30, 600, len(whole) - 1)),
            *((content, "corrupted") for content in (*flipped, whole + b"\0")),
            (b"some other file", "not a dolfinx_randms basis"),
        ]
    ):
        if WORLD.rank == 0:
            (folder / f"{i}.h5").write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            case.build(basis=folder / f"{i}.h5")
    with pytest.raises(FileNotFoundError, match=r"missing\.h5"):
        case.build(basis=folder / "missing.h5")


def test_a_newer_format(folder):
    if WORLD.rank == 0:
        with h5py.File(shutil.copyfile(VERSION_1, folder / "new.h5"), "r+") as file:
            file.attrs["version"] = 2
    with pytest.raises(ValueError, match="version 2, newer"):
        fixture_case().build(basis=folder / "new.h5")


def test_a_failed_save_leaves_the_old_file(folder, monkeypatch):
    problem, path = small().build(samples=3), folder / "basis.h5"
    problem.save(path)
    before, sketch = path.read_bytes(), fingerprints.matrix_sketch

    def full_disk(window, patch):
        if patch == 5:
            raise OSError(28, "No space left on device")
        return sketch(window, patch)

    monkeypatch.setattr(fingerprints, "matrix_sketch", full_disk)
    with pytest.raises(OSError, match="No space left"):
        problem.save(path)
    WORLD.barrier()
    assert path.read_bytes() == before
    assert list(folder.iterdir()) == [path]


def test_a_folder_that_cannot_be_written(folder):
    case = small()
    problem = case.build()
    for path in (folder / "absent/basis.h5", VERSION_1 / "basis.h5", folder):
        with pytest.raises(OSError, match="Cannot write the basis file"):
            problem.save(path)
    assert relative_error(problem.solve(), case.reference()) <= 1e-4

import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import cases
import dolfinx_randms as rms
from cases import CASES, WORLD, relative_error
from dolfinx_randms._backend.sequential import SequentialSolver
from dolfinx_randms._method import model
from dolfinx_randms._method.offline.sampling import Sampler
from helpers import by_position, midpoints, small, within

DATA = Path(__file__).parent / "data"
VERSIONS = VERSION_1, VERSION_2, VERSION_3 = [DATA / f"basis_v{n}.h5" for n in (1, 2, 3)]
each_version = pytest.mark.parametrize("path", VERSIONS, ids=["1", "2", "3"])


def fixture_case(n=8, comm=WORLD, **options):
    """The problem that the files were saved for. It must never change."""
    return cases.diffusion(
        rms.media.from_array(cases.square(n, comm), [[1, 20], [300, 4]]), source=2.0, **options
    )


@pytest.mark.mpi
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


@pytest.mark.every_build
def test_version_1_opens():
    case = fixture_case()
    problem = case.build(basis=VERSION_1)
    assert problem.report.basis_sizes == (4, 4, 4, 4)
    assert relative_error(problem.solve(), case.reference()) == pytest.approx(
        8.5267882e-03, rel=1e-6
    )


def test_version_1_with_a_tolerance_opens():
    case = fixture_case(16)
    problem = case.build(basis=DATA / "basis_v1_tol.h5")
    assert within(case.errors(problem.solve()), 1e-3)
    with h5py.File(DATA / "basis_v1_tol.h5", locking=False) as file:
        saved = [len(file[f"patches/{patch}/functions"]) for patch in range(9)]
    assert (np.array(problem.report.basis_sizes) >= saved).all()


@pytest.mark.mpi
@pytest.mark.every_build
@pytest.mark.parametrize("path", VERSIONS[1:], ids=["2", "3"])
def test_later_versions_open(path, monkeypatch):
    """Saved with tol=1e-3 on (2, 2) patches with a buffer of 2, after one solve."""
    monkeypatch.delattr(Sampler, "data")
    case = fixture_case()
    problem = case.build(basis=path)
    monkeypatch.delattr(SequentialSolver, "solve")  # the source is remembered
    assert within(case.errors(problem.solve()), 1e-3)
    assert (problem.report.num_resampled, problem.report.corrections) == (0, 0)


@pytest.mark.mpi
def test_twins_single_precision_and_sources_survive(folder, monkeypatch):
    monkeypatch.setattr(model, "_MIN_UNKNOWNS_FOR_SINGLE", 0)
    spread, alone = (
        cases.diffusion(cases.fibres(cases.square(48, comm), 6, 0, 10), (6, 6), 4, source=5.0)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    problem = spread.build(flux_tol=2e-3)
    expected = by_position(problem.solve())
    problem.save(folder / "basis.h5")
    with h5py.File(folder / "basis.h5", locking=False) as file:
        assert len(file["bases"]) == problem.report.num_distinct_patches == 9
    monkeypatch.delattr(SequentialSolver, "solve")
    loaded = alone.build(basis=folder / "basis.h5")
    assert np.linalg.norm(by_position(loaded.solve()) - expected) <= 1e-6 * np.linalg.norm(expected)
    assert loaded.report.num_distinct_patches == 9
    assert loaded.report.rounds == problem.report.rounds
    loaded.save(again := folder / f"{WORLD.rank}.h5")
    with h5py.File(again) as file:
        assert (file.attrs["flux_tol"], len(file["bases"])) == (2e-3, 9)
    assert again.stat().st_size == (folder / "basis.h5").stat().st_size


@pytest.mark.mpi
@pytest.mark.parametrize(("buffer", "options"), [(0, {}), (2, {"sampler": "full"})], ids=str)
def test_twins_with_a_factor_survive(buffer, options, folder):
    """Without a buffer, patches are equal whatever their neighbours are."""
    values = np.random.default_rng(0).uniform(1, 9, (5, 5))
    case = cases.diffusion(rms.media.from_array(cases.square(20), values), (5, 5), buffer, 9.0)
    case.build(**options).save(folder / "basis.h5")
    assert relative_error(case.build(basis=folder / "basis.h5").solve(), case.reference()) <= 1e-10


def test_looser_tolerances_need_no_samples(folder, monkeypatch):
    case = small(source=3.0)
    tight = case.build(tol=1e-6)
    tight.save(folder / "basis.h5")
    monkeypatch.delattr(Sampler, "data")
    loose = case.build(basis=folder / "basis.h5", tol=1e-2, flux_tol=np.inf)
    assert relative_error(loose.solve(), case.reference()) <= 1e-2
    assert loose.report.num_coarse_dofs == tight.report.num_coarse_dofs


@each_version
def test_a_file_that_the_user_has_open(path, folder):
    copy, case = (
        shutil.copyfile(path, folder / f"{WORLD.rank}.h5"),
        fixture_case(comm=MPI.COMM_SELF),
    )
    with h5py.File(copy):
        case.build(basis=copy)
    with pytest.raises(ValueError, match="another mesh") as refusal:
        fixture_case(9, comm=MPI.COMM_SELF).build(basis=copy)
    # The traceback keeps the frames alive, and with them any file that they left open.
    assert refusal.traceback
    if Path("/proc/self/fd").is_dir():
        assert copy not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]
    h5py.File(copy, "r+").close()


@each_version
def test_a_file_for_another_problem(path):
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
            case.build(basis=path)
    with pytest.raises(ValueError, match="saved with samples="):
        fixture_case().build(basis=path, samples=9)


@pytest.mark.parametrize(
    "path",
    [VERSION_1, VERSION_2, pytest.param(VERSION_3, marks=pytest.mark.mpi)],
    ids=["1", "2", "3"],
)
def test_damaged_files(path, folder):
    whole, case = path.read_bytes(), fixture_case()
    flipped = [
        whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :]
        for i in range(200, len(whole), len(whole) // 40)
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


@pytest.mark.mpi
def test_a_newer_format(folder):
    if WORLD.rank == 0:
        with h5py.File(shutil.copyfile(VERSION_1, folder / "new.h5"), "r+") as file:
            file.attrs["version"] = 4
    with pytest.raises(ValueError, match="version 4, newer"):
        fixture_case().build(basis=folder / "new.h5")


@pytest.mark.mpi
def test_a_folder_that_cannot_be_written(folder):
    case = small()
    problem = case.build()
    for path in (folder / "absent/basis.h5", VERSION_1 / "basis.h5", folder):
        with pytest.raises(OSError, match="Cannot write the basis file"):
            problem.save(path)
    assert relative_error(problem.solve(), case.reference()) <= 1e-4

"""With the work of a rank held fixed, what it sends and holds must level off."""

import shutil

import pytest

import scaling
from dolfinx_randms._backend import resources
from helpers import COMPLEX


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("mpicc"), reason="the counters need mpicc")
@pytest.mark.skipif(COMPLEX, reason="16 ranks of the complex build take too long on a few cores")
def test_a_rank_levels_off():
    counts = scaling.count((2, 4, 16), timeout=280)
    # A rank of a strip has one neighbour on two ranks, and from then on two. Whatever grew with the
    # ranks would be four times as large on 16 as on 4.
    two, four, many = counts[2], counts[4], counts[16]
    for name in ("solve messages", "solve bytes", "save messages", "save bytes", "held", "peak"):
        assert 0 < many[name] <= 1.15 * four[name], name
        assert many[name] <= 3 * two[name], name
    for row in counts.values():
        assert row["solve pickles"] == 0
        assert row["solve collected"] == two["solve collected"] > 0
    # How often these refine a coarse solve depends on the medium, which differs with the length.
    for stage in ("set-up", "update", "load"):
        for kind in ("messages", "bytes", "collectives", "pickles"):
            assert 0 < many[f"{stage} {kind}"] <= 1.5 * four[f"{stage} {kind}"], (stage, kind)
        # All collectives together may carry 32 numbers for each patch.
        growth = many[f"{stage} collected"] - four[f"{stage} collected"]
        assert growth <= 32 * 8 * scaling.PATCHES * (16 - 4), stage


@pytest.mark.serial
@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/batch/job/step", "batch/job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_memory_limit(membership, file, tmp_path):
    contents = {
        "proc/self/cgroup": f"1:cpu:/other\n{membership}\n",
        "sys/fs/cgroup/memory.max": "max\n",
        "sys/fs/cgroup/other/memory.max": "1000\n",
        f"sys/fs/cgroup/{file}": "123456\n",
    }
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert resources.machine_memory(tmp_path) == 123456

"""The demos and the README's example, run as a user runs them."""

import re
import xml.etree.ElementTree as ET

import dolfinx
import h5py
import pytest

from helpers import ROOT, import_gmsh, needs_complex, python_blocks, run

pytestmark = pytest.mark.serial


def demo(name, folder, *arguments, **options):
    return run(ROOT / f"demos/demo_{name}.py", *arguments, "--output", folder, **options)


def run_page(page, folder):
    (folder / "example.py").write_text("\n".join(python_blocks(page)))
    return run("example.py", cwd=folder)


def numbers(label, output):
    found = [float(n) for n in re.findall(rf"{label}[a-z, ]* (\d[-+.\de]*)", output)]
    assert found, output
    return found


def test_elliptic(tmp_path):
    output = demo("elliptic", tmp_path)
    assert numbers("relative error", output)[0] <= 1e-4
    assert numbers("relative error", output)[0] < numbers("flux error", output)[0] <= 1e-3
    assert "10,201" in output
    assert (tmp_path / "elliptic.png").read_bytes().startswith(b"\x89PNG")
    fields = {item.get("Name") for item in ET.parse(tmp_path / "elliptic.xdmf").iter("Attribute")}
    assert {name.removeprefix("real_") for name in fields} >= {"u", "medium", "error"}
    with h5py.File(tmp_path / "elliptic.h5") as file:
        assert len(file["Mesh/mesh/geometry"]) == 10201


def test_transport(tmp_path):
    output = demo("transport", tmp_path, ranks=2)
    assert numbers("relative error", output)[0] <= 2e-4
    assert sum(numbers("(?:reflectance|transmittance)", output)) == pytest.approx(1, abs=1e-4)
    assert (tmp_path / "transport.png").exists()


def test_elasticity(tmp_path):
    import_gmsh()
    output = demo("elasticity", tmp_path, "--size", 0.025, "--contrast", 1, ranks=2)
    assert numbers("relative error", output)[0] <= 1e-4
    # Between plane strain with free sides and with none: 1 / (1 - nu^2) and lambda + 2 mu.
    assert 1.0989 < numbers("effective modulus", output)[0] < 1.3462


def test_3d(tmp_path):
    assert numbers("relative error", demo("3d", tmp_path, "--cells", 16))[0] <= 1e-3
    assert (tmp_path / "flow_3d.png").exists()


def test_many_queries(tmp_path):
    output = demo("many_queries", tmp_path, "--cells", 96, ranks=2)
    errors = numbers("relative error", output)
    assert len(errors) == 3
    assert max(errors) <= 1e-4
    assert 0 < numbers("resampled", output)[0] <= 9
    assert (tmp_path / "many_queries.png").exists()


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("usage", "linear-problem", "surveys", "transport")),
        pytest.param("docs/waves.md", marks=[needs_complex, pytest.mark.every_build]),
    ],
)
def test_examples_in_the_manual(page, tmp_path):
    output = run_page(page, tmp_path)
    assert max(numbers("estimated error", output)) <= 1e-4


@pytest.mark.skipif(dolfinx.__version__.startswith("0.9"), reason="its LinearProblem has no prefix")
def test_the_tutorial(tmp_path):
    errors = numbers("true error", run_page("docs/tutorial.md", tmp_path))
    assert len(errors) == 6
    assert 0 < max(errors) <= 1e-4

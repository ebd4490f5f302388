"""The manual's settings and extensions, on a small project. ``make docs`` builds the real one."""

import re
import shutil

import pytest

from helpers import ROOT, run

pytestmark = pytest.mark.serial
for module in ("sphinx", "myst_parser", "furo", "latex2mathml"):
    pytest.importorskip(module, reason="needs the extra `docs`")

PAGE = r"""# Start

$$
\begin{aligned} x &= \frac{a}{b} \\ y &= 1 \end{aligned}
$$

[Demos](gallery.md) cost $5 and $6, and $\alpha$ is inline.

```{toctree}
gallery
```
"""
GALLERY = """# Demos

[One](../demos/demo_drawn.py) has a picture, and [one](../demos/demo_new.py) has none.

![A flow](images/demo_drawn.png)
"""


def build(root, page, status=0):
    docs = root / "docs"
    for name in ("_ext", "_static"):
        shutil.copytree(ROOT / "docs" / name, docs / name)
    shutil.copy(ROOT / "docs/conf.py", docs)
    (docs / "gallery.md").write_text(GALLERY)
    (docs / "images").mkdir()
    shutil.copy(ROOT / "docs/images/demo_elliptic.png", docs / "images/demo_drawn.png")
    (docs / "index.md").write_text(page)
    (root / "README.md").write_text("# Hello\n\n![A flow](docs/images/demo_drawn.png)\n")
    (root / "demos").mkdir()
    for name in ("drawn", "new"):
        (root / f"demos/demo_{name}.py").write_text(f'"""The {name} 2*3*4."""\n\nmarker = 1\n')
    return run("-m", "sphinx", "-W", "-q", docs, root / "site", status=status)


def test_the_site_has_its_parts_and_needs_no_network(tmp_path):
    build(tmp_path, PAGE)
    pages = {path.stem: path.read_text() for path in (tmp_path / "site").rglob("*.html")}
    assert 'src="_images/demo_drawn.png"' in pages["index"]
    assert pages["index"].count("<math ") == 2
    assert "<mfrac>" in pages["index"]
    assert pages["index"].count("<mtr>") == 2
    assert 'src="_images/demo_drawn.png"' in pages["gallery"]
    for name in ("drawn", "new"):
        assert re.search(rf'<p>.*href="demos/demo_{name}.html"', pages["gallery"])
        assert f"The {name} 2*3*4." in pages[f"demo_{name}"]
        assert "marker" in pages[f"demo_{name}"]
    assert "marker" in (tmp_path / "site/searchindex.js").read_text()
    for page in pages.values():
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', page)


def test_a_slip_in_a_formula_fails_the_build(tmp_path):
    output = build(tmp_path, PAGE.replace("alpha", "alpah"), status=1)
    assert r"unknown command \alpah" in output

"""The gallery page shows every demo, and nothing else."""

import re

import pytest

from helpers import ROOT

pytestmark = pytest.mark.serial
DEMOS = sorted(path.stem for path in ROOT.glob("demos/demo_*.py"))
PAGE = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")


def test_the_page_links_to_the_source_of_every_demo():
    assert DEMOS
    assert sorted(re.findall(r"\]\(\.\./demos/(\w+)\.py\)", PAGE)) == DEMOS


def test_the_page_shows_the_picture_of_every_demo():
    assert sorted(re.findall(r"!\[[^]]+\]\(images/(\w+)\.png\)", PAGE)) == DEMOS
    assert sorted(path.stem for path in ROOT.glob("docs/images/demo_*.png")) == DEMOS

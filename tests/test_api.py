"""docs/api.md, against the package as it is."""

import pkgutil
import re
import runpy
from importlib import import_module

import pytest

import dolfinx_randms as rms
from helpers import ROOT, small

pytestmark = pytest.mark.serial
PAGE = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def test_the_page_is_up_to_date():
    expected = runpy.run_path(str(ROOT / "scripts/write_api.py"))["page"]()
    assert expected == PAGE, "Run scripts/write_api.py."


def test_every_name_of_every_public_module_is_listed():
    found = [f".{m.name}" for m in pkgutil.iter_modules(rms.__path__) if m.name[0] != "_"]
    for suffix in ["", *found]:
        section = PAGE.split(f"\n## `dolfinx_randms{suffix}`\n")[1].split("\n## ")[0]
        for name in import_module(f"dolfinx_randms{suffix}").__all__:
            assert f".{name}" in found or re.search(rf"^(\||###) `{name}[(`]", section, re.M), name


def test_every_public_member_of_a_problem_is_listed():
    problem = small().build()
    for value in (problem, problem.report, problem.patches):
        section = PAGE.split(f"\n### `{type(value).__name__}`\n")[1].split("\n#")[0]
        listed = set(re.findall(r"^\| `(\w+)", section, re.M))
        assert listed == {name for name in dir(value) if not name.startswith("_")}

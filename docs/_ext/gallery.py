"""Give each ``demos/demo_*.py`` a page on the site, and link the gallery to these pages.

A page holds the demo's docstring, its picture ``docs/images/demo_*.png`` and its source. The demos
are not run here: ``make pictures`` runs them.

``docs/gallery.md`` is plain Markdown that links to the scripts, so that it can be read in the
repository. On the site, each of those links leads to the demo's page.
"""

import ast
import re
import textwrap
from pathlib import Path

from sphinx.application import Sphinx

_CREDITS = {
    "demo_consolidation": "The picture shows SPE10 model 2, layer 36 (Christie and Blunt, 2001).",
    "demo_permeability": "The picture shows SPE10 model 2 (Christie and Blunt, 2001).",
}
_COMMANDS = {
    "demo_permeability": "mpirun -n 2 python demos/demo_permeability.py spe_perm.dat.gz",
    "demo_seismic": ".venv-complex/bin/python demos/demo_seismic.py",
}
_TOCTREE = "```{toctree}\n:hidden:\n:glob:\n\ndemos/*\n```"


def _demos(docs: Path) -> list[Path]:
    return sorted((docs.parent / "demos").glob("demo_*.py"))


def _docstring(demo: Path) -> list[str]:
    """Return the paragraphs of a demo's docstring."""
    text = ast.get_docstring(ast.parse(demo.read_text(encoding="utf-8"))) or demo.name
    return text.split("\n\n")


def _prose(paragraph: str) -> str:
    """Convert a docstring's paragraph to Markdown. An indented paragraph becomes a code block."""
    if paragraph.startswith(" "):
        return f"```text\n{textwrap.dedent(paragraph)}\n```"
    paragraph = re.sub(r"(?<!\S)--\w[\w-]*", r"``\g<0>``", paragraph)  # options
    return re.sub(r"(``.*?``)|[*_<$]", lambda found: found[1] or "\\" + found[0], paragraph)


def _picture(docs: Path, demo: Path) -> str:
    path = f"images/{demo.stem}.png"
    return f"![What {demo.name} draws](/{path})" if (docs / path).exists() else ""


def _page(docs: Path, demo: Path) -> str:
    parts = [
        f"# {demo.name}",
        *map(_prose, _docstring(demo)),
        f"```sh\n{_COMMANDS.get(demo.stem, f'python demos/{demo.name}')}\n```",
        _picture(docs, demo),
        _CREDITS.get(demo.stem, ""),
        f"```{{literalinclude}} /../demos/{demo.name}\n:language: python\n```",
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _write_pages(app: Sphinx) -> None:
    docs = Path(app.srcdir)
    (docs / "demos").mkdir(exist_ok=True)
    for stale in (docs / "demos").glob("demo_*.md"):
        stale.unlink()
    for demo in _demos(docs):
        (docs / f"demos/{demo.stem}.md").write_text(_page(docs, demo), encoding="utf-8")


def _link_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """Point the gallery's links at the demos' pages, and add those pages to the contents."""
    if page == "gallery":
        text = re.sub(r"\]\(\.\./(demos/demo_\w+)\.py\)", r"](\1.md)", source[0])
        source[0] = f"{text}\n{_TOCTREE}\n"


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _link_pages)
    return {"parallel_read_safe": True}

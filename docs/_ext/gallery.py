"""A page for each ``demos/demo_*.py``, and the directive ``gallery``, which shows them all.

A page holds the demo's docstring, its picture ``docs/images/demo_*.png`` and its source. The demos
are not run: ``make pictures`` does that.
"""

import ast
import re
import textwrap
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

_CREDITS = {
    "demo_permeability": "SPE10 model 2 (Christie and Blunt, 2001).",
}
_COMMANDS = {
    "demo_permeability": "mpirun -n 2 python demos/demo_permeability.py spe_perm.dat.gz",
    "demo_seismic": ".venv-complex/bin/python demos/demo_seismic.py",
}


def _demos(docs: Path) -> list[Path]:
    return sorted((docs.parent / "demos").glob("demo_*.py"))


def _docstring(demo: Path) -> list[str]:
    """The paragraphs of a demo's docstring."""
    text = ast.get_docstring(ast.parse(demo.read_text(encoding="utf-8"))) or demo.name
    return text.split("\n\n")


def _prose(paragraph: str) -> str:
    """A docstring's paragraph as Markdown. An indented one is an equation or a command."""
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


class Gallery(SphinxDirective):
    """A card for each demo, with its summary and its picture."""

    def run(self) -> list[nodes.Node]:
        """Make the cards."""
        self.env.note_reread()
        docs, gallery = Path(self.env.srcdir), nodes.container(classes=["gallery"])
        for demo in _demos(docs):
            page, summary = f"/demos/{demo.stem}.md", _prose(_docstring(demo)[0])
            text = f"**[{demo.name}]({page})**\n\n{summary} {_CREDITS.get(demo.stem, '')}"
            if picture := _picture(docs, demo):
                text += f"\n\n[{picture}]({page})"
            gallery += nodes.container("", *self.parse_text_to_nodes(text), classes=["card"])
        return [gallery]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("builder-inited", _write_pages)
    app.add_directive("gallery", Gallery)
    return {"parallel_read_safe": True}

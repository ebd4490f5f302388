"""Opens the manual with the README, so that there is one introduction to keep."""

import re
from pathlib import Path

from sphinx.application import Sphinx

_RELATIVE_LINK = re.compile(r"\]\((?![a-z]+:|#)(docs/)?")


def _prepend_readme(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        readme = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(str(readme))
        text = _RELATIVE_LINK.sub(
            lambda link: "](" if link[1] else "](../", readme.read_text(encoding="utf-8")
        )
        source[0] = f"{text}\n{source[0]}"


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("source-read", _prepend_readme)
    return {"parallel_read_safe": True}

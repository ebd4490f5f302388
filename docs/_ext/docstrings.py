"""Appends the whole docstrings to the site's API page, whose source has only first sentences."""

import re

from sphinx.application import Sphinx

_MODULE_HEADING = re.compile(r"^## `([\w.]+)`$", re.MULTILINE)


def _append_docstrings(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "api":
        for module in _MODULE_HEADING.findall(source[0]):
            source[0] += f"\n## Docstrings of `{module}`\n\n"
            source[0] += f"```{{eval-rst}}\n.. automodule:: {module}\n```\n"


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("source-read", _append_docstrings)
    return {"parallel_read_safe": True}

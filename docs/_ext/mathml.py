"""Turns mathematics into MathML as the manual is built. Browsers draw that with no script."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_log = logging.getLogger(__name__)


def _markup(node: nodes.Element, display: str) -> str:
    latex = node.astext()
    # The converter draws an aligned environment only under the name of its unnumbered kin.
    markup = convert(latex.replace("{aligned}", "{align*}"), display=display)
    if unknown := re.search(r"\\[A-Za-z]+", markup):
        _log.warning("unknown command %s in the formula %s", unknown[0], latex, location=node)
    return markup


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_markup(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(
        f"{writer.starttag(node, 'div', CLASS='math')}{_markup(node, 'block')}</div>"
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the renderer."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}

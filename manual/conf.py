"""Sphinx's settings. Formulas become MathML as the site is built, so it needs no network to be read."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "ppl_em"
extensions = ["myst_parser"]
exclude_patterns = ["examples", "_trees"]

myst_enable_extensions = ["dollarmath"]
smartquotes = False  # The quoted messages must be found as they are printed.
myst_heading_anchors = 4  # These are the anchors that GitHub gives, so one link serves both.

html_theme = "furo"
html_title = "ppl_em"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"


def _write_mathml(translator: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext().strip(), as_block=is_block)
    # Browsers leave no room around the name of a function, so the style sheet adds it.
    markup = re.sub(r"<mi>(log|exp|det|max)</mi>", r'<mi class="function">\1</mi>', markup)
    translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))

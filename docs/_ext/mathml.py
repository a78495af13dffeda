"""A Sphinx extension that writes formulas as MathML, which browsers show with no script or network.

Docutils does the conversion. A formula that it cannot read is a warning of the build.
"""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

logger = logging.getLogger(__name__)
# Browsers leave no gap after the name of a function, where TeX does unless a bracket follows.
AFTER_FUNCTION = re.compile(r"<mo>(&ApplyFunction;|\u2061)</mo>(?!\s*<mo[^>]*>\()")


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    displayed = isinstance(node, nodes.math_block)
    try:
        formula = tex2mathml(node.astext(), as_block=displayed)
    except MathError as error:
        logger.warning("Cannot typeset %s: %s", node.astext(), error, location=node)
    else:
        formula = AFTER_FUNCTION.sub(r'<mo rspace="0.17em">\1</mo>', formula)
        writer.body.append(f'<div class="formula">{formula}</div>' if displayed else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    return {"parallel_read_safe": True}

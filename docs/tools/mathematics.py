"""An MkDocs hook that turns the pages' TeX into MathML, so that the site needs no script or font from elsewhere."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _as_mathml(found):
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


def on_page_content(content, **_):
    return _FORMULA.sub(_as_mathml, content)

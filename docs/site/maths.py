"""An MkDocs hook that turns $...$ and $$...$$ into MathML, which browsers typeset by themselves."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

# As the extension pymdownx.arithmatex marks a formula.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

_log = get_plugin_logger("maths")


def on_page_content(content: str, page: Page, **_: object) -> str:
    """The page's HTML with its formulas typeset. An unknown LaTeX command fails a strict build."""

    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        for command in re.findall(r"\\[A-Za-z]+", mathml):
            _log.warning("%s has the unknown command %s", page.file.src_uri, command)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return _FORMULA.sub(typeset, content)

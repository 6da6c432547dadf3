"""Folds the notebooks' answers, so that a reader can try an exercise first.

An answer is a section whose heading starts with "Answer". notebooks/students.py removes the same sections.
"""

from __future__ import annotations

import re
from html import escape

from docutils import nodes
from sphinx.application import Sphinx

ANSWER = re.compile(r"Answer\b")
# Sphinx lists a page's headings at priority 500, and the answers should not be in that list.
BEFORE_THE_CONTENTS = 400


def html(text: str) -> nodes.raw:
    return nodes.raw("", text, format="html")


def fold(app: Sphinx, page: nodes.document) -> None:
    if not app.env.docname.startswith("notebooks/"):
        return
    for section in list(page.findall(nodes.section)):
        title, *body = section.children
        if ANSWER.match(title.astext()):
            opening = html(f'<details class="answer"><summary>{escape(title.astext())}</summary>')
            section.replace_self(nodes.container("", opening, *body, html("</details>")))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", fold, priority=BEFORE_THE_CONTENTS)
    return {"parallel_read_safe": True}

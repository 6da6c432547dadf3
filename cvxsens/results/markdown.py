"""A report as Markdown, in which users' text stays text."""

from __future__ import annotations

import re
from collections.abc import Sequence

from cvxsens.results.report import Grid, Line, Report

# An interval, and an underscore inside a word, are markup in no dialect, and they read better as they are.
_INTERVAL = r"\[-?[\d.,einf+-]+, -?[\d.,einf+-]+\](?![(\[{:])"
_INNER_UNDERSCORE = r"(?<=[^\W_])_(?=[^\W_])"
_SPECIAL_CHARACTER = r"[\\`*_\[\]|$~^@<]"
_START_OF_ENTITY = r"&(?=#?\w+;)"
_MARKUP = re.compile(f"(?P<plain>{_INTERVAL}|{_INNER_UNDERSCORE})|{_SPECIAL_CHARACTER}|{_START_OF_ENTITY}")
_ENTITIES = {"<": "&lt;", "&": "&amp;"}

_NARROWEST_COLUMN = 4
_WIDEST_PADDING = 60
"""Cells are padded to no more than this, so that one long sentence does not stretch every line."""


def escape(text: str) -> str:
    """One line that renders as the text, in a table's cell or after other words."""
    one_line = " ".join(text.split())
    return _MARKUP.sub(_escaped, one_line)


def _escaped(match: re.Match[str]) -> str:
    piece = match.group()
    if match["plain"]:
        return piece
    return _ENTITIES.get(piece, "\\" + piece)


def markdown(report: Report, details: bool) -> str:
    report = report.for_paper(details)
    title = f"**{escape(report.title)}**"
    table = _table(report.grid) if report.grid else ""
    blocks = [title, _bullets(report.answer), table, _bullets(report.facts)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def markdown_paragraph(heading: str, text: str) -> str:
    return f"**{escape(heading)}**\n\n{escape(text)}\n"


def _bullets(lines: Sequence[Line]) -> str:
    return "\n".join(f"- *{escape(label)}:* {escape(text)}" for label, text in lines)


def _table(grid: Grid) -> str:
    header = list(map(escape, grid.header))
    rows = [list(map(escape, row)) for row in grid.rows]
    escaped = Grid(header, rows, grid.labels)
    widths = [min(max(width, _NARROWEST_COLUMN), _WIDEST_PADDING) for width in escaped.widths()]
    # The colon stands on the side to which the column is aligned.
    rule = escaped.padded([":"] * len(header), widths, fill="-")
    lines = [" | ".join(escaped.padded(row, widths)) for row in [header, rule, *rows]]
    return "\n".join(f"| {line} |" for line in lines)

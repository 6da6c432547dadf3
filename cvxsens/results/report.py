"""One description of a result, rendered as text, HTML, Markdown or LaTeX."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

_WIDTH = 100
_DEEPEST_INDENT = 30

Line = tuple[str, str]
"""A label and its text. A line with an empty label continues the one above it."""


@dataclass(frozen=True)
class Grid:
    """A table of text. Its first ``labels`` columns are aligned to the left, and the rest to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def widths(self) -> list[int]:
        """The length of the longest cell in each column."""
        columns = zip(self.header, *self.rows, strict=True)
        return [max(map(len, column)) for column in columns]

    def padded(self, cells: Sequence[str], widths: Sequence[int], fill: str = " ") -> list[str]:
        """One row's cells, each aligned within its column's width."""
        return [
            cell.ljust(width, fill) if column < self.labels else cell.rjust(width, fill)
            for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ]


@dataclass(frozen=True)
class Report:
    """What a result says, in the order in which it is printed. ``facts`` describe the study and the method."""

    title: str
    answer: Sequence[Line]
    grid: Grid | None
    facts: Sequence[Line]
    notes: Sequence[str]
    glossary: Mapping[str, str] = field(default_factory=dict)
    """For a paper, the words for any code among the facts."""

    def text(self) -> str:
        indents = [len(label) + 2 for label, _ in [*self.answer, *self.facts]]
        indent = max((indent for indent in indents if indent <= _DEEPEST_INDENT), default=2)
        answer = _lines_text(self.answer, indent)
        grid = _grid_text(self.grid) if self.grid else []
        facts = _lines_text(self.facts, indent)
        notes = [textwrap.fill(f"Note: {note}", _WIDTH, subsequent_indent="  ") for note in self.notes]
        blocks = [[self.title], answer, grid, facts, notes]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        body = f"<p><strong>{escape(self.title)}</strong></p>"
        body += _lines_html(self.answer)
        if self.grid:
            body += _grid_html(self.grid)
        body += _lines_html(self.facts)
        for note in self.notes:
            body += f"<p><em>Note:</em> {escape(note)}</p>"
        # The classes keep MathJax from reading a pair of dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def for_paper(self, details: bool) -> Report:
        """The report laid out around one table, with a label on every line and the notes among the facts.

        If there is no grid, the answer becomes the table. Without ``details``, only the notes are left as facts.
        """
        facts = list(self.facts) if details else []
        facts += [("Note", note) for note in self.notes]
        answer = self.answer
        grid = self.grid
        if grid is None and answer:
            grid = Grid(["", ""], answer, labels=2)
            answer = []
        return Report(self.title, all_labelled(answer), grid, all_labelled(facts), notes=[])


def all_labelled(lines: Sequence[Line]) -> list[Line]:
    """The same text, where each line with an empty label has joined the one above it."""
    labelled: list[Line] = []
    for label, text in lines:
        if label or not labelled:
            labelled.append((label or "Note", text))
            continue
        label_above, text_above = labelled.pop()
        separator = ". " if text[:1].isupper() else "; "
        labelled.append((label_above, text_above.removesuffix(".") + separator + text))
    return labelled


def _lines_text(lines: Sequence[Line], indent: int) -> list[str]:
    """Each line as a wrapped paragraph. A label that does not fit in the indent stands above its text."""
    paragraphs = []
    for label, text in lines:
        if len(label) + 2 > indent:
            paragraphs.append(_wrapped(label))
            label = ""
        paragraphs.append(_wrapped(text, first_indent=label.ljust(indent), later_indent=" " * (indent + 2)))
    return paragraphs


def _wrapped(text: str, first_indent: str = "", later_indent: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _grid_text(grid: Grid) -> list[str]:
    widths = grid.widths()
    rule = ["-" * width for width in widths]
    rows = [grid.header, rule, *grid.rows]
    return ["  ".join(grid.padded(row, widths)).rstrip() for row in rows]


def _lines_html(lines: Sequence[Line]) -> str:
    if not lines:
        return ""
    rows = "".join(_row_html("td", line, n_labels=2) for line in lines)
    return f"<table>{rows}</table>"


def _grid_html(grid: Grid) -> str:
    head = _row_html("th", grid.header, grid.labels)
    body = "".join(_row_html("td", row, grid.labels) for row in grid.rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _row_html(tag: str, cells: Sequence[str], n_labels: int) -> str:
    row = ""
    for column, cell in enumerate(cells):
        alignment = "left" if column < n_labels else "right"
        row += f'<{tag} style="text-align:{alignment}">{escape(cell)}</{tag}>'
    return f"<tr>{row}</tr>"


def formatter(values: Iterable[float], digits: int | None = None) -> Callable[[float], str]:
    """One format for numbers that are read together, by default with enough decimals to show how they differ."""
    pattern = _default_pattern(values) if digits is None else f"z,.{digits}f"

    def show(value: float) -> str:
        return "-" if math.isnan(value) else format(value, pattern)

    return show


def _default_pattern(values: Iterable[float]) -> str:
    """Fixed decimals that give the largest value four significant digits, and the values' spread three."""
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    size = max(map(abs, finite)) or 1.0
    spread = max(finite) - min(finite)

    # A tiny spread is taken for the solver's error. Among large values, only a spread of rounding error is.
    negligible_share = 1e-13 if size > 1e5 else 1e-6
    scale = size
    if spread > negligible_share * size:
        scale = min(size, 10 * spread)

    decimals = max(3 - math.floor(math.log10(scale)), 0)
    if decimals > 8 or size >= 1e15:
        return ".4g"
    return f"z,.{decimals}f"


def distinct_texts(values: Iterable[float]) -> dict[float, str]:
    """Each number with six significant digits, or with as many more as it takes to tell them all apart."""
    numbers = set(values)
    for digits in range(6, 18):
        texts = {number: f"{number:.{digits}g}" for number in numbers}
        if len(set(texts.values())) == len(numbers):
            break
    return texts


def span(lower: float, upper: float, show: Callable[[float], str]) -> str:
    return "-" if math.isnan(lower) else f"[{show(lower)}, {show(upper)}]"


def percent(confidence: float) -> str:
    return f"{100 * confidence:g}%"


def family_name(model: str, parameter: str, value: float) -> str:
    """A model's name with its parameter in place of that value, if the value is the argument of just one set."""
    number = re.escape(f"{value:g}")
    # The argument of .on() is a treatment level, which may be the same number.
    as_argument = rf"(?<!\.on\()(?<=[(= ]){number}(?=[,)]| standard|$)"
    general, count = re.subn(as_argument, lambda _: parameter, model)
    return general if count == 1 else model

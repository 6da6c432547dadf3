"""One description of a result, rendered as text, HTML, Markdown or LaTeX."""

from __future__ import annotations

import itertools
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape

_WIDTH = 100
_DEEPEST_INDENT = 50


@dataclass(frozen=True)
class Grid:
    """A table of text whose first ``labels`` columns are set to the left."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Report:
    title: str
    answer: Sequence[tuple[str, str]]
    grid: Grid | None
    facts: Sequence[tuple[str, str]]
    notes: Sequence[str]

    def text(self) -> str:
        indents = (len(label) + 2 for label, _ in [*self.answer, *self.facts])
        indent = max((each for each in indents if each <= _DEEPEST_INDENT), default=2)
        notes = [textwrap.fill(f"Note: {note}", _WIDTH, subsequent_indent="  ") for note in self.notes]
        blocks = [
            [self.title],
            _pairs_text(self.answer, indent),
            _grid_text(self.grid),
            _pairs_text(self.facts, indent),
            notes,
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.title)}</strong></p>", _pairs_html(self.answer)]
        if self.grid:
            rows = [_row_html("th", self.grid.header, self.grid.labels)]
            rows += [_row_html("td", row, self.grid.labels) for row in self.grid.rows]
            parts.append(f"<table><thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>")
        parts += [_pairs_html(self.facts), *(f"<p><em>Note:</em> {escape(note)}</p>" for note in self.notes)]
        # The classes keep MathJax from reading a pair of dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def for_paper(self, details: bool) -> tuple[Grid | None, list[tuple[str, str]], list[tuple[str, str]]]:
        """One table, the remarks that say how to read it, and the rest. With no grid, the answer is the table."""
        rest = [*(self.facts if details else []), *(("Note", note) for note in self.notes)]
        if self.grid is None and self.answer:
            return Grid(["", ""], self.answer, labels=2), [], _labelled(rest)
        return self.grid, _labelled(self.answer), _labelled(rest)


def _labelled(pairs: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """A line with no label continues the one above it."""
    return list(itertools.accumulate(pairs, lambda above, line: (line[0] or above[0], line[1]), initial=("Note", "")))[
        1:
    ]


def _pairs_text(pairs: Sequence[tuple[str, str]], indent: int) -> list[str]:
    """A label that does not fit in the indent stands above its text."""
    lines = []
    for label, text in pairs:
        is_long = len(label) + 2 > indent
        if is_long:
            lines.append(textwrap.fill(label, _WIDTH, break_on_hyphens=False, break_long_words=False))
        lines.append(
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=("" if is_long else label).ljust(indent),
                subsequent_indent=" " * (indent + 2),
                break_on_hyphens=False,
                break_long_words=False,
            )
        )
    return lines


def _grid_text(grid: Grid | None) -> list[str]:
    if grid is None:
        return []
    widths = [max(map(len, column)) for column in zip(grid.header, *grid.rows, strict=True)]
    return [
        "  ".join(
            (cell.ljust if place < grid.labels else cell.rjust)(widths[place]) for place, cell in enumerate(row)
        ).rstrip()
        for row in [grid.header, ["-" * width for width in widths], *grid.rows]
    ]


def _row_html(tag: str, cells: Sequence[str], labels: int) -> str:
    parts = [
        f'<{tag} style="text-align:{"left" if place < labels else "right"}">{escape(cell)}</{tag}>'
        for place, cell in enumerate(cells)
    ]
    return f"<tr>{''.join(parts)}</tr>"


def _pairs_html(pairs: Sequence[tuple[str, str]]) -> str:
    return f"<table>{''.join(_row_html('td', pair, 2) for pair in pairs)}</table>" if pairs else ""


def notes_that_hold(*candidates: tuple[object, str]) -> list[str]:
    """From pairs of a condition and a note, the notes whose condition is true."""
    return [note for holds, note in candidates if holds]


def formatter(values: Iterable[float], digits: int | None = None) -> Callable[[float], str]:
    """One format for numbers that are read together, by default with enough decimals to show how they differ."""
    finite = [value for value in values if math.isfinite(value)]
    size = max(map(abs, finite), default=0.0) or 1.0
    spread = max(finite, default=0.0) - min(finite, default=0.0)
    scale = min(size, 10 * spread) if spread > 1e-13 * size and (spread > 1e-6 * size or size > 1e5) else size
    decimals = max(3 - math.floor(math.log10(scale)), 0) if digits is None else digits
    pattern = f"z,.{decimals}f" if digits is not None or (decimals <= 8 and size < 1e15) else ".4g"
    return lambda value: "-" if math.isnan(value) else format(value, pattern)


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
    general, count = re.subn(rf"(?<!\.on\()(?<=[(= ]){re.escape(f'{value:g}')}(?=[,)])", lambda _: parameter, model)
    return general if count == 1 else model

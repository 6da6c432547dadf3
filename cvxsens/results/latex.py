"""A report as a LaTeX table that needs no package, in which users' text stays text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from cvxsens.results.report import Grid, Report


def _by_character(characters: str, names: str) -> dict[str, str]:
    return dict(zip(characters, names.split(), strict=True))


_TEXT = _by_character("\\~^<>|`", "backslash asciitilde asciicircum less greater bar asciigrave")
_MATH = _by_character(
    "αβγδεζηθικλμνξπρςστυφχψωϵϕΓΔΘΛΞΠΣΥΦΨΩ×±∓·≤≥≠≈∼≡∞∈∩∪∑∆∂√→←↑↓↔⇒′",
    """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon
    varphi chi psi omega epsilon phi Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega times pm mp cdot leq geq
    neq approx sim equiv infty in cap cup Sigma Delta partial surd rightarrow leftarrow uparrow downarrow leftrightarrow
    Rightarrow prime""",
)
_SPELLINGS = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: rf"\text{name}{{}}" for character, name in _TEXT.items()}
    | {character: rf"\ensuremath{{\{name}}}" for character, name in _MATH.items()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    # The typewriter font has a straight quotation mark in every encoding, and babel cannot take this for a shorthand.
    | {'"': r"\texttt{\char34}", "'": r"\textquotesingle{}", "−": r"\ensuremath{-}"}
)
_NEGATIVE_NUMBER = r"(?<![^\s\[(])-\d+(?:,\d{3})*(?:\.\d+)?"
_START_OF_LIGATURE = r"-(?=-)|,(?=,)"
_APOSTROPHE = r"(?<=[a-z])'(?=s\b)|(?<=[a-z]s)'(?= [a-z])"
_PIECES = re.compile(
    f"(?P<negative>{_NEGATIVE_NUMBER})|(?P<ligature>{_START_OF_LIGATURE})|(?P<apostrophe>{_APOSTROPHE})|."
)
_SCRIPT_COMMANDS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_INVISIBLE_CATEGORIES = ("Cc", "Cf")

_CHARACTERS_IN_A_LINE = {r"\small": 78, r"\footnotesize": 88, r"\scriptsize": 100}
_WRAPPED_WIDTH = 24
"""The characters to which a column of labels may be wrapped before the type shrinks."""


def escape(text: str) -> str:
    """One line that prints as the text. Letters of other scripts are left for the document's fonts."""
    words = unicodedata.normalize("NFC", text).split()
    return _PIECES.sub(_spelt, " ".join(words))


def _spelt(match: re.Match[str]) -> str:
    """The LaTeX for one character, or for a negative number."""
    piece = match.group()
    if match["negative"]:
        number = piece.replace(",", "{,}")
        return rf"\ensuremath{{{number}}}"
    if match["ligature"]:
        return piece + "{}"
    if match["apostrophe"]:
        return piece
    if piece in _SPELLINGS:
        return _SPELLINGS[piece]
    tag, _, _ = unicodedata.decomposition(piece).partition(" ")
    if tag in _SCRIPT_COMMANDS:
        plain = unicodedata.normalize("NFKC", piece)
        return f"{_SCRIPT_COMMANDS[tag]}{{{escape(plain)}}}"
    if unicodedata.category(piece) in _INVISIBLE_CATEGORIES:
        return ""
    return piece


def latex(report: Report, details: bool) -> str:
    report = report.for_paper(details)
    lines = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(report.title)}}}", r"\smallskip"]
    if report.grid:
        lines += _tabular(report.grid)
    remarks = [*report.answer, *report.facts]
    if remarks:
        lines += [r"\par\medskip", r"\begin{minipage}{\linewidth}\footnotesize\raggedright"]
        lines += [rf"\textit{{{escape(label)}:}} {escape(text)}\par" for label, text in remarks]
        lines.append(r"\end{minipage}")
    lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"


def latex_paragraph(heading: str, text: str) -> str:
    return f"\\paragraph{{{escape(heading)}}}\n{escape(text)}\n"


@dataclass(frozen=True)
class _Layout:
    """The size of a table's type, and the column, if any, that is wrapped to ``share`` of the line."""

    size: str
    wrapped_column: int | None = None
    share: float = 1.0


def _layout(grid: Grid) -> _Layout:
    """The type shrinks, and then the widest column of labels wraps, to fit the line of a plain article."""
    widths = [width + 2 for width in grid.widths()]
    widest_label = max(widths[: grid.labels], default=widths[0])
    others = sum(widths) - widest_label
    size = _largest_size(others + min(widest_label, _WRAPPED_WIDTH))
    capacity = _CHARACTERS_IN_A_LINE[size]
    share = max(1 - others / capacity - 0.05, 0.15)
    if grid.labels > 0 and sum(widths) > capacity and widest_label > share * capacity:
        return _Layout(size, widths.index(widest_label), share)
    return _Layout(size)


def _largest_size(n_characters: int) -> str:
    for size, capacity in _CHARACTERS_IN_A_LINE.items():
        if n_characters <= capacity:
            return size
    return r"\scriptsize"


def _tabular(grid: Grid) -> list[str]:
    layout = _layout(grid)
    alignments = ("l" * grid.labels).ljust(len(grid.header), "r")
    lines = [
        layout.size + r"\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.15}",
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\hline",
    ]
    if any(grid.header):
        lines += [_row(grid.header, layout), r"\hline"]
    lines += [_row(row, layout) for row in grid.rows]
    return [*lines, r"\hline", r"\end{tabular}"]


def _row(texts: Sequence[str], layout: _Layout) -> str:
    cells = list(map(escape, texts))
    column = layout.wrapped_column
    if column is not None:
        cells[column] = rf"\parbox[t]{{{layout.share:.2f}\linewidth}}{{\raggedright {cells[column]}\strut}}"
    row = " & ".join(cells) + r" \\"
    if row.startswith(("[", "*")):
        # The previous line's \\ would take these for its own arguments.
        return "{}" + row
    return row

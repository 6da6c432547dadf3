"""Split delimited text into rows of cells.

The csv module does the splitting because pandas pads short rows in silence and keeps no line numbers.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from cvxsens.errors import DataError, argument
from cvxsens.files.cells import is_number
from cvxsens.files.rows import Row, count_needed

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 1_000_000
_DECLARATION = re.compile(r'"?sep=(?P<separator>.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


@dataclass(frozen=True, order=True)
class _Score:
    """How much like a table a separator makes the first rows. An earlier field outranks all later ones."""

    n_needed_names: int
    n_rows_of_one_width: int
    n_numbers: int
    is_not_space: bool


def split_rows(text: str, separator: str | None, needed: Collection[str]) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator between their cells."""
    # Excel's "sep=;" line is blanked and not cut, so that line numbers still match the file.
    declaration = _DECLARATION.match(text)
    if declaration:
        text = text[declaration.end() :]
        separator = separator or declaration["separator"]
    separator = _detect(text[:_SAMPLE_CHARACTERS], needed) if separator is None else _named(separator)
    return list(_rows(text, separator)), separator


def _named(separator: str) -> str:
    character = "\t" if separator == r"\t" else _SEPARATORS.get(separator.lower(), separator)
    if len(character) != 1 or character in '"\r\n':
        raise DataError(
            f"{separator!r} cannot separate cells. Pass " + argument("separator") + " one character, 'tab' or 'space'.",
            argument="separator",
        )
    return character


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    # Strict parsing catches a quote that never closes, but would also refuse padding after one that does.
    mark = re.escape(separator)
    padding = re.compile(rf'(?<=[^{mark}\s])" +(?={mark}|$)')
    lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"a quoted cell on line {line} does not end where it should ({error}). "
            "Close the quote, and double any quote inside it."
        ) from None


def _detect(text: str, needed: Collection[str]) -> str:
    scores = {}
    for separator in _SEPARATORS.values():
        score = _score(text, separator, needed)
        if score is not None:
            scores[separator] = score
    if not scores:
        return ","  # The table has one column.
    best_score = max(scores.values())
    best, *as_good = [separator for separator, score in scores.items() if score == best_score]
    if as_good:
        raise DataError(
            f"both {best!r} and {as_good[0]!r} split the lines evenly. Choose one with " + argument("separator") + ".",
            argument="separator",
        )
    return best


def _score(text: str, separator: str, needed: Collection[str]) -> _Score | None:
    """The score of a separator, or None if it does not split most rows."""
    rows: list[Row] = []
    has_bad_quote = False
    try:
        rows.extend(islice(_rows(text, separator), _SAMPLE_ROWS))
    except DataError:
        # The rows before a bad quote still count, so that the error is reported with the right separator.
        has_bad_quote = True
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    splits_most_rows = widths.total() >= len(rows) / 2
    if not widths or not (splits_most_rows or has_bad_quote):
        return None
    return _Score(
        n_needed_names=max(count_needed(row, needed) for row in rows),
        n_rows_of_one_width=max(widths.values()),
        n_numbers=sum(is_number(cell) for row in rows[-20:] for cell in row.cells),
        is_not_space=separator != " ",
    )

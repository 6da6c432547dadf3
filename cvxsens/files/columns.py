"""Give each column of cells its type: numbers, true and false, or text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cvxsens.errors import DataError, argument, warn
from cvxsens.files.cells import Cell, clean, is_missing, parse_number

_PADDED = re.compile(r"(?<![^ ])0\d")
_AMOUNT = re.compile(r"[-(]?[$€£¥₹] ?-?[\d.,]+\)?|-?[\d., ]+\s?[%$€£¥₹]|\([\d.,]+\)|[\d.,]+-")
# A few values such as 5% and 10% are levels. More than this are a measurement.
_MOST_LEVELS = 12
CHOOSE_A_MARK = "Pass " + argument("decimal", ".") + " or " + argument("decimal", ",") + "."


@dataclass(frozen=True)
class Column:
    """A column's cells, whether the analysis uses it, and where each cell is in the file."""

    name: str
    cells: Sequence[Cell]
    used: bool
    row_numbers: Sequence[int]
    unit: str

    @cached_property
    def cleaned(self) -> dict[Cell, Cell]:
        """Each distinct cell, and its clean form."""
        return {cell: clean(cell) if isinstance(cell, str) else cell for cell in dict.fromkeys(self.cells)}

    @cached_property
    def readings(self) -> dict[str, dict[Cell, int | float | None]]:
        """For each decimal mark, the value of each distinct cell that is not missing."""
        present = [value for value in self.cleaned.values() if not is_missing(value)]
        return {mark: {value: parse_number(value, mark) for value in present} for mark in ".,"}

    @cached_property
    def proofs(self) -> dict[str, Cell]:
        """For each decimal mark, the first cell that is a number under it alone."""
        return {
            "," if with_point is None else ".": value
            for value, with_point in reversed(self.readings["."].items())
            if (with_point is None) != (self.readings[","][value] is None)
        }

    @cached_property
    def words(self) -> list[Cell]:
        return [value for value, number in self.readings["."].items() if number is None is self.readings[","][value]]

    def locate(self, value: Cell) -> str:
        """Where a clean value first occurs, for a message."""
        row = next(
            number for number, cell in zip(self.row_numbers, self.cells, strict=True) if self.cleaned[cell] == value
        )
        return f"{str(value)[:40]!r} on {self.unit} {row}, in column {self.name!r},"

    def spread(self, by_value: dict[Cell, object]) -> list[object]:
        """One entry a row, from one entry a clean value. A value with no entry is missing."""
        by_cell = {cell: by_value.get(value) for cell, value in self.cleaned.items()}
        return [by_cell[cell] for cell in self.cells]


def convert_columns(columns: list[Column], decimal: str | None, expect_point: bool) -> pd.DataFrame:
    """A table of typed columns. ``expect_point`` says that the file's form makes a decimal point the rule."""
    plain = {column.name: found for column in columns if (found := _plain_numbers(column, decimal))}
    marks = {mark for _, mark, is_proven in plain.values() if is_proven}
    marks |= {mark for column in columns if column.name not in plain and not column.words for mark in column.proofs}
    usual = "." if expect_point else marks.pop() if len(marks) == 1 else None
    settled = {
        name: numbers
        for name, (numbers, mark, is_proven) in plain.items()
        if is_proven or mark in ("", decimal or usual)
    }
    return pd.DataFrame(
        {
            column.name: settled[column.name] if column.name in settled else _convert(column, decimal, usual)
            for column in columns
        }
    )


def _plain_numbers(column: Column, decimal: str | None) -> tuple[np.ndarray, str, bool] | None:
    """A short cut for large files: the whole column at once, if it holds only plain numbers and gaps.

    It gives the numbers, the mark that was read as decimal, and whether a cell proves that it cannot group thousands.
    """
    if set(map(type, column.cells)) != {str}:
        return None
    cells = [str(cell) for cell in column.cells if cell not in ("", "NA")]
    text = "".join(cells)
    mark = "".join(mark for mark in ".," if mark in text)
    if not re.fullmatch(r"[-+.,\deE ]+", text, re.ASCII) or mark not in ("", *(decimal or ".,")):
        return None
    whole = len(cells) == len(column.cells) and not re.search("[.,eE]", text)
    try:
        written = [str(cell).replace(",", ".") if cell not in ("", "NA") else "nan" for cell in column.cells]
        numbers = np.array(written, dtype=np.int64 if whole else np.float64)
    except (ValueError, OverflowError):
        return None
    if not whole and not mark and (np.abs(numbers) >= 2**53).any():
        return None
    if column.used and (_PADDED.search(" ".join(cells)) or len(set(cells)) > pd.Series(numbers).nunique()):
        return None
    other = "." if mark == "," else ","
    return numbers, mark, (bool(mark) and any(parse_number(cell.strip(), other) is None for cell in cells))


def _convert(column: Column, decimal: str | None, usual: str | None) -> pd.Series:
    if column.used:
        _check_words(column)
    values = column.readings["."]
    if values and all(str(value).casefold() in ("true", "false") for value in values):
        flags = column.spread({value: str(value).casefold() == "true" for value in values})
        return pd.Series(flags, dtype="boolean" if None in flags else bool)
    if len(column.words) > len(values) / 2:
        return _as_text(column)
    try:
        mark = _decimal_mark(column, decimal, usual)
    except DataError:
        if column.used:
            raise
        return _as_text(column)
    numbers = column.readings[mark]
    # Written plainly, the numbers among words show the analysis that this is not a column of levels.
    texts = {value: _plainly(value, number, mark) for value, number in numbers.items()}
    if column.words or _are_codes(texts, numbers):
        return pd.Series(column.spread(dict(texts)))
    entries = column.spread(dict(numbers))
    return pd.Series(entries, dtype=np.int64 if all(isinstance(entry, int) for entry in entries) else np.float64)


def _plainly(value: Cell, number: float | None, mark: str) -> str:
    """A number as Python reads it, with every zero that the file gave it."""
    if number is not None and re.fullmatch(rf"\d+(?:[{mark}]\d+)?", str(value), re.ASCII):
        return str(value).replace(",", ".")
    return str(value if number is None else number)


def _are_codes(texts: dict[Cell, str], numbers: dict[Cell, int | float | None]) -> bool:
    """Whether floats would lose something: the zero of 0420, what tells 1.10 from 1.1, or a long id's last digits."""
    if any(isinstance(number, int) and abs(number) > 2**53 for number in numbers.values()):
        return True
    spellings = {re.sub(r"\.0*$", "", text) for value, text in texts.items() if numbers[value] != 0}
    return any(map(_PADDED.match, texts.values())) or len(spellings) > len(set(numbers.values()) - {0})


def _decimal_mark(column: Column, decimal: str | None, usual: str | None) -> str:
    proofs = column.proofs
    if len(proofs) == 2:
        raise DataError(
            f"{column.locate(proofs[','])} needs a decimal comma, but {proofs['.']!r} in the same column needs a "
            "decimal point. Write them in one way."
        )
    for mark, proof in proofs.items():
        if decimal not in (None, mark):
            given = argument("decimal", decimal)
            raise DataError(
                f"{column.locate(proof)} is not a number with " + given + f". Try {mark!r}.", argument="decimal"
            )
        return mark
    if decimal:
        return decimal
    for value, with_point in column.readings["."].items():
        with_comma = column.readings[","][value]
        # Other columns can show that a mark is decimal. They are too weak a reason to multiply by a thousand.
        if with_point != with_comma and (usual is None or usual not in str(value)):
            raise DataError(
                f"{column.locate(value)} is {with_point} with a decimal point and {with_comma} with a decimal comma. "
                + CHOOSE_A_MARK,
                argument="decimal",
            )
    return usual or "."


def _check_words(column: Column) -> None:
    amounts = [word for word in column.words if _AMOUNT.fullmatch(str(word))]
    has_numbers = len(column.words) < len(column.readings["."])
    if len(amounts) > _MOST_LEVELS or (amounts and has_numbers):
        raise DataError(
            f"{column.locate(amounts[0])} is a formatted amount. Save the column as plain numbers, like -1.5."
        )


def _as_text(column: Column) -> pd.Series:
    levels = [value for value in column.cleaned.values() if value != ""]
    marker = next(filter(is_missing, levels), None)
    if column.used and marker is not None:
        warn(f"{column.locate(marker)} is read as a level, since the column is text. If it is missing, empty the cell.")
    return pd.Series(column.spread({value: str(value) for value in levels}))

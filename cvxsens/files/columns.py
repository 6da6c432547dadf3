"""Give each column of cells its type: numbers, true and false, or text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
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
_EXACT_IN_FLOAT = 2**53
_USUAL_GAPS = ("", "NA")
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
    def present(self) -> list[Cell]:
        """The distinct clean values that are not missing."""
        return [value for value in dict.fromkeys(self.cleaned.values()) if not is_missing(value)]

    @cached_property
    def readings(self) -> dict[str, dict[Cell, int | float | None]]:
        """For each decimal mark, the number that each value is, or None."""
        return {mark: {value: parse_number(value, mark) for value in self.present} for mark in ".,"}

    @cached_property
    def proofs(self) -> dict[str, Cell]:
        """For each decimal mark, the first value that is a number under it alone."""
        proofs: dict[str, Cell] = {}
        for value in self.present:
            marks = self._marks_that_read(value)
            if len(marks) == 1:
                proofs.setdefault(marks[0], value)
        return proofs

    @cached_property
    def words(self) -> list[Cell]:
        return [value for value in self.present if not self._marks_that_read(value)]

    def _marks_that_read(self, value: Cell) -> list[str]:
        return [mark for mark, numbers in self.readings.items() if numbers[value] is not None]

    def locate(self, value: Cell) -> str:
        """Where a clean value first occurs, for a message."""
        values = [self.cleaned[cell] for cell in self.cells]
        row_number = self.row_numbers[values.index(value)]
        return f"{str(value)[:40]!r} on {self.unit} {row_number}, in column {self.name!r},"

    def spread(self, by_value: Mapping[Cell, object]) -> list[object]:
        """An entry for each row, from an entry for each clean value. A value with no entry is missing."""
        by_cell = {cell: by_value.get(value) for cell, value in self.cleaned.items()}
        return [by_cell[cell] for cell in self.cells]


@dataclass(frozen=True)
class _PlainNumbers:
    """A column that NumPy converted all at once."""

    values: np.ndarray
    mark: str
    """The mark that was read as decimal. It is empty if no cell has one."""
    is_proven: bool
    """Whether some cell shows that the mark cannot group thousands."""

    def agrees_with(self, expected_mark: str | None) -> bool:
        return self.is_proven or self.mark in ("", expected_mark)


def convert_columns(columns: list[Column], decimal: str | None, expect_point: bool) -> pd.DataFrame:
    """A table of typed columns. ``expect_point`` says that the file's form makes a decimal point the rule."""
    plain_columns = {column.name: _plain_numbers(column, decimal) for column in columns}
    usual_mark = "." if expect_point else _only_proven_mark(columns, plain_columns)
    converted = {}
    for column in columns:
        plain = plain_columns[column.name]
        if plain is not None and plain.agrees_with(decimal or usual_mark):
            converted[column.name] = plain.values
        else:
            converted[column.name] = _convert(column, decimal, usual_mark)
    return pd.DataFrame(converted)


def _only_proven_mark(columns: list[Column], plain_columns: Mapping[str, _PlainNumbers | None]) -> str | None:
    """The decimal mark that the columns of numbers prove, unless they prove both or neither."""
    marks: set[str] = set()
    for column in columns:
        plain = plain_columns[column.name]
        if plain is not None and plain.is_proven:
            marks.add(plain.mark)
        elif plain is None and not column.words:
            marks.update(column.proofs)
    return marks.pop() if len(marks) == 1 else None


def _plain_numbers(column: Column, decimal: str | None) -> _PlainNumbers | None:
    """A short cut for large files: the whole column at once, if it holds only plain numbers and gaps."""
    if set(map(type, column.cells)) != {str}:
        return None
    filled = [str(cell) for cell in column.cells if cell not in _USUAL_GAPS]
    text = "".join(filled)
    if not re.fullmatch(r"[-+.,\deE ]+", text, re.ASCII):
        return None
    mark = "".join(mark for mark in ".," if mark in text)
    if len(mark) > 1 or (mark and decimal not in (None, mark)):
        return None

    are_integers = len(filled) == len(column.cells) and not re.search("[.,eE]", text)
    written = ["nan" if cell in _USUAL_GAPS else str(cell).replace(",", ".") for cell in column.cells]
    try:
        numbers = np.array(written, dtype=np.int64 if are_integers else np.float64)
    except (ValueError, OverflowError):
        return None
    are_integers_in_floats = not are_integers and not mark
    if are_integers_in_floats and (np.abs(numbers) >= _EXACT_IN_FLOAT).any():
        return None
    if column.used and _may_be_codes(filled, numbers):
        return None

    other_mark = "." if mark == "," else ","
    is_proven = bool(mark) and any(parse_number(cell.strip(), other_mark) is None for cell in filled)
    return _PlainNumbers(numbers, mark, is_proven)


def _may_be_codes(cells: list[str], numbers: np.ndarray) -> bool:
    """Whether a cell has a leading zero, or one number is spelt in two ways."""
    if _PADDED.search(" ".join(cells)):
        return True
    return len(set(cells)) > pd.Series(numbers).nunique()


def _convert(column: Column, decimal: str | None, usual_mark: str | None) -> pd.Series:
    if column.used:
        _refuse_amounts(column)
    if column.present and all(str(value).casefold() in ("true", "false") for value in column.present):
        return _as_booleans(column)
    if len(column.words) > len(column.present) / 2:
        return _as_text(column)
    try:
        mark = _decimal_mark(column, decimal, usual_mark)
    except DataError:
        if column.used:
            raise
        return _as_text(column)
    return _as_numbers(column, mark)


def _as_booleans(column: Column) -> pd.Series:
    entries = column.spread({value: str(value).casefold() == "true" for value in column.present})
    return pd.Series(entries, dtype="boolean" if None in entries else bool)


def _as_numbers(column: Column, mark: str) -> pd.Series:
    """The numbers. They stay text if there are words among them, or if they are codes."""
    numbers = column.readings[mark]
    # Written plainly, the numbers among words show the analysis that this is not a column of levels.
    texts = {value: _plainly(value, number, mark) for value, number in numbers.items()}
    if column.words or _are_codes(texts, numbers):
        return pd.Series(column.spread(texts))
    entries = column.spread(numbers)
    are_integers = all(isinstance(entry, int) for entry in entries)
    return pd.Series(entries, dtype=np.int64 if are_integers else np.float64)


def _plainly(value: Cell, number: float | None, mark: str) -> str:
    """A number as Python reads it, with every zero that the file gave it."""
    text = str(value)
    if number is None:
        return text
    if re.fullmatch(rf"\d+(?:[{mark}]\d+)?", text, re.ASCII):
        return text.replace(",", ".")
    return str(number)


def _are_codes(texts: dict[Cell, str], numbers: dict[Cell, int | float | None]) -> bool:
    """Whether floats would lose something: the zero of 0420, what tells 1.10 from 1.1, or a long id's last digits."""
    if any(isinstance(number, int) and abs(number) > _EXACT_IN_FLOAT for number in numbers.values()):
        return True
    if any(map(_PADDED.match, texts.values())):
        return True
    spellings = {re.sub(r"\.0*$", "", text) for value, text in texts.items() if numbers[value] != 0}
    distinct_numbers = set(numbers.values()) - {0}
    return len(spellings) > len(distinct_numbers)


def _decimal_mark(column: Column, decimal: str | None, usual_mark: str | None) -> str:
    """The mark that the column proves, or else the given one, or else the file's. A doubt is an error."""
    proofs = column.proofs
    if len(proofs) == 2:
        raise DataError(
            f"{column.locate(proofs[','])} needs a decimal comma, but {proofs['.']!r} in the same column needs a "
            "decimal point. Write them in one way."
        )
    if proofs:
        [(mark, proof)] = proofs.items()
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
        has_usual_mark = usual_mark is not None and usual_mark in str(value)
        if with_point != with_comma and not has_usual_mark:
            raise DataError(
                f"{column.locate(value)} is {with_point} with a decimal point and {with_comma} with a decimal comma. "
                + CHOOSE_A_MARK,
                argument="decimal",
            )
    return usual_mark or "."


def _refuse_amounts(column: Column) -> None:
    amounts = [word for word in column.words if _AMOUNT.fullmatch(str(word))]
    has_numbers = len(column.words) < len(column.present)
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

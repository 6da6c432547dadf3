"""The rows of a text file or a sheet, and which of them is the header."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import median_high

from cvxsens.errors import DataError
from cvxsens.files.cells import Cell, clean, is_number, is_word

TOP_ROWS = 100
"""How far down the header is looked for."""


@dataclass(frozen=True, slots=True)
class Row:
    """A row that is not empty, with the number that an editor or a spreadsheet shows beside it."""

    number: int
    cells: Sequence[Cell]

    def names(self) -> list[str]:
        """Its cells, read as the names of columns."""
        return [as_name(cell) for cell in self.cells]

    def n_filled(self) -> int:
        return sum(name != "" for name in self.names())

    def words_at(self, positions: Collection[int]) -> list[Cell]:
        return [cell for position, cell in enumerate(self.cells) if position in positions and is_word(cell)]

    def numbers_at(self, positions: Collection[int]) -> list[Cell]:
        return [cell for position, cell in enumerate(self.cells) if position in positions and is_number(cell)]


def as_name(cell: Cell) -> str:
    """A cell as one line of valid text."""
    text = clean(str(cell)).encode(errors="replace").decode()
    return " ".join(text.splitlines())


def count_needed(row: Row, needed: Collection[str]) -> int:
    """How many of the needed names a row holds. Capitals are ignored."""
    held = {name.casefold() for name in row.names()}
    wanted = {clean(name).casefold() for name in needed}
    return len(held & wanted)


def numeric_positions(rows: list[Row]) -> set[int]:
    """The columns that hold more numbers than words."""
    excess_of_numbers: Counter[int] = Counter()
    for row in _later_half(rows[: 2 * TOP_ROWS]):
        for position, cell in enumerate(row.cells):
            if is_number(cell):
                excess_of_numbers[position] += 1
            elif is_word(cell):
                excess_of_numbers[position] -= 1
    return {position for position, excess in excess_of_numbers.items() if excess > 0}


def find_header(rows: list[Row], numeric: set[int], needed: Collection[str], unit: str) -> int:
    """The position of the header: the row above the records with the most needed names, then the most names."""
    rows = rows[:TOP_ROWS]
    usual_width = median_high(row.n_filled() for row in _later_half(rows))
    n_needed = [count_needed(row, needed) for row in rows]

    first_record = None
    candidates = []
    for position, row in enumerate(rows):
        if first_record is None and _is_record(row, numeric, usual_width):
            first_record = row
        looks_like_header = first_record is None and _could_be_header(row, numeric, usual_width)
        # One match may be a level that shares a name with a formula's function, such as C. Two are a header.
        if looks_like_header or n_needed[position] > 1:
            candidates.append(position)
    if not candidates:
        start = first_record or rows[0]
        raise DataError(
            f"no row of column names stands above the data, which start on {unit} {start.number}. "
            "Add one that names every column, or check the separator."
        )
    if not numeric and not any(n_needed):
        # With words alone, a fuller row further down is a record, not a better header.
        return candidates[0]

    def merit(position: int) -> tuple[int, int, int]:
        row = rows[position]
        return n_needed[position], len(row.words_at(numeric)), row.n_filled()

    return max(candidates, key=merit)


def _later_half(rows: list[Row]) -> list[Row]:
    """The rows that show what a record is like, since they are past any title."""
    return rows[len(rows) // 2 :]


def _is_record(row: Row, numeric: set[int], usual_width: int) -> bool:
    if row.n_filled() < usual_width:
        return False
    return len(row.numbers_at(numeric)) > len(row.words_at(numeric))


def _could_be_header(row: Row, numeric: set[int], usual_width: int) -> bool:
    n_named = row.n_filled()
    if row.cells[0] == "":  # pandas and R leave the column of row labels unnamed.
        n_named += 1
    if n_named <= usual_width / 2:
        return False
    return not numeric or bool(row.words_at(numeric))

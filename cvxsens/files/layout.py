"""Find the header and the records among the rows of a text file or a sheet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

import pandas as pd

from cvxsens.errors import DataError, argument, warn
from cvxsens.files.cells import Cell, Covered, Uncalculated, clean, is_number, is_word
from cvxsens.files.columns import Column, convert_columns
from cvxsens.files.names import used_columns

_TOP_ROWS = 100


class Row(NamedTuple):
    """A row that is not empty, with the number that an editor or a spreadsheet shows beside it."""

    number: int
    cells: Sequence[Cell]


def count_needed(row: Row, needed: Collection[str]) -> int:
    """How many of the needed names a row holds. Capitals are ignored."""
    return len({name.casefold() for name in _names(row)} & {clean(name).casefold() for name in needed})


def build_table(
    rows: list[Row],
    *,
    decimal: str | None,
    needed: Collection[str] | None,
    expect_point: bool = False,
    unit: str = "line",
) -> pd.DataFrame:
    """The table below the header. ``unit`` is what a message calls a row."""
    if len(rows) < 2:
        raise DataError("there are no rows of data below a header. Check the export that made the file.")
    numeric = _numeric_positions(rows[: 2 * _TOP_ROWS])
    start = _find_header(rows[:_TOP_ROWS], numeric, needed or (), unit)
    header, records = rows[start], rows[start + 1 :]
    if not records:
        return pd.DataFrame()
    if unit == "row":
        _check_merges(header, records, needed)
        _check_formulas(header, records, needed)
    _check_widths(header, records, unit)
    _check_records(header, records, numeric, unit)
    if len(header.cells) == 1:
        _refuse_gaps(rows[start:], unit)

    names = _names(header)
    used_names = used_columns(names, needed)
    numbers = [row.number for row in records]
    columns = []
    for position, name in enumerate(names, start=1):
        cells = [row.cells[position - 1] if position <= len(row.cells) else "" for row in records]
        used = name in used_names
        if not name:
            if not any(str(cell).strip() for cell in cells):
                continue
            name, used = f"(column {position})", False
        elif names.count(name) > 1:
            if used:
                raise DataError(f"{unit} {header.number} gives more than one column the name {name!r}. Rename one.")
            name = f"{name} (column {position})"
        columns.append(Column(name, cells, used, numbers, unit))
    return convert_columns(columns, decimal, expect_point)


def _names(row: Row) -> list[str]:
    return [" ".join(clean(str(cell)).encode(errors="replace").decode().splitlines()) for cell in row.cells]


def _filled(row: Row) -> int:
    return sum(map(bool, _names(row)))


def _numeric_positions(rows: list[Row]) -> set[int]:
    """The columns that hold more numbers than words, judged on the later rows, which are past any title."""
    balance: Counter[int] = Counter()
    for row in rows[len(rows) // 2 :]:
        balance.update({k: is_number(cell) - is_word(cell) for k, cell in enumerate(row.cells)})
    return {position for position, excess in balance.items() if excess > 0}


def _words_over_numbers(row: Row, numeric: set[int]) -> list[Cell]:
    return [cell for position, cell in enumerate(row.cells) if position in numeric and is_word(cell)]


def _find_header(rows: list[Row], numeric: set[int], needed: Collection[str], unit: str) -> int:
    """The position of the header: the row above the records with the most needed names, then the most names."""
    usual = median_high(map(_filled, rows[len(rows) // 2 :]))

    def is_record(row: Row) -> bool:
        numbers = sum(is_number(cell) for position, cell in enumerate(row.cells) if position in numeric)
        return _filled(row) >= usual and numbers > len(_words_over_numbers(row, numeric))

    def could_be_header(row: Row) -> bool:
        # pandas and R leave the column of row labels unnamed.
        named = _filled(row) + (row.cells[0] == "")
        return named > usual / 2 and (not numeric or bool(_words_over_numbers(row, numeric)))

    first_record = next((k for k, row in enumerate(rows) if is_record(row)), len(rows))
    found = [count_needed(row, needed) for row in rows]
    # One match may be a level that shares a name with a formula's function, such as C. Two are a header.
    candidates = [k for k, row in enumerate(rows) if found[k] > 1 or (k < first_record and could_be_header(row))]
    if not candidates:
        start = rows[first_record if first_record < len(rows) else 0]
        raise DataError(
            f"no row of column names stands above the data, which start on {unit} {start.number}. "
            "Add one that names every column, or check the separator."
        )
    if not numeric and not any(found):
        # With words alone, a fuller row further down is a record, not a better header.
        return candidates[0]
    return max(candidates, key=lambda k: (found[k], len(_words_over_numbers(rows[k], numeric)), _filled(rows[k])))


def _check_merges(header: Row, records: list[Row], needed: Collection[str] | None) -> None:
    """Only the first of some merged cells holds their value, so the others would pass for missing."""
    names = _names(Row(header.number, [cell.shown if isinstance(cell, Covered) else cell for cell in header.cells]))
    used = used_columns(names, needed)
    for position, name in enumerate(names):
        if not name or name not in used:
            continue
        title, cells = header.cells[position], [row.cells[position] for row in records]
        covered = [cell for cell in cells if isinstance(cell, Covered)]
        misleading = [title] if isinstance(title, Covered) and any(cell != "" for cell in cells) else []
        misleading += [cell for cell in covered if cell.from_above]
        if misleading:
            raise DataError(
                f"the cells {misleading[0].block} are merged, in column {name!r}. Unmerge them, so that one row names "
                "the columns and each cell below it holds its own value.",
                columns=[name],
            )
        if covered:
            warn(f"The cells {covered[0].block} are merged, so column {name!r} is read as missing there.")


def _check_formulas(header: Row, records: list[Row], needed: Collection[str] | None) -> None:
    """A formula with no stored value would pass for a missing one. With no used name in sight, any column counts."""
    names = _names(header)
    used = used_columns(names, needed) or set(names)
    for position, name in enumerate(names):
        if not name or name not in used:
            continue
        for row in [header, *records]:
            if isinstance(row.cells[position], Uncalculated):
                column = "the header" if row is header else f"column {name!r}"
                raise DataError(
                    f"cell {row.cells[position]}, in {column}, has a formula with no stored value, as when a script "
                    "wrote the workbook. Open it in Excel or LibreOffice, recalculate it, and save it.",
                    columns=[name],
                )


def _check_widths(header: Row, records: list[Row], unit: str) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns. A separator that ends every row is fine."""
    width = len(header.cells)
    named = max(position for position, name in enumerate(_names(header), start=1) if name)
    usual = Counter(len(row.cells) for row in records).most_common(1)[0][0]
    allowed = {named, width, max(usual, named)}
    for number, cells in records:
        if len(cells) not in allowed or (len(cells) > width and any(str(cell).strip() for cell in cells[width:])):
            remedy = (
                "Put quotes around cells that hold the separator, name every column"
                if len(cells) > named
                else "Complete the line, delete it if it is a note"
            )
            raise DataError(
                f"{unit} {number}, which starts with {str(cells[0])[:40]!r}, has {len(cells)} "
                f"{'cells' if len(cells) > 1 else 'cell'}, but the header on {unit} {header.number} has {named}. "
                f"{remedy}, or pass the right " + argument("separator") + "."
            )


def _check_records(header: Row, records: list[Row], numeric: set[int], unit: str) -> None:
    """Refuse rows that would pass for records: units, a repeated header and a total."""
    names = _names(header)
    key = next(position for position, name in enumerate(names) if name)
    for row in records:
        if names[key] in str(row.cells[key]) and _names(row) == names:
            raise DataError(f"{unit} {row.number} repeats the header, as when files are joined. Delete it.")
    first, last = records[0], records[-1]
    words = _words_over_numbers(first, numeric)
    if len(words) > 1 and not any(map(is_number, first.cells)):
        raise DataError(
            f"{unit} {first.number} has words, such as {words[0]!r}, above columns of numbers: it looks like units or "
            f"a second header. Keep one {unit} of column names above the data."
        )
    position, label = next(((k, name) for k, name in enumerate(_names(last)) if name), (0, ""))
    if label.casefold().rstrip(":") in ("total", "totals", "grand total") and not any(
        last.cells[position] in row.cells for row in records[:-1]
    ):
        raise DataError(f"{unit} {last.number} starts with {label!r}, so it looks like a sum of the others. Delete it.")


def _refuse_gaps(rows: list[Row], unit: str) -> None:
    """In a table of one column, an empty row may be a missing value, which must not vanish."""
    for above, below in pairwise(rows):
        gap = above.number + str(above.cells[0]).count("\n") + 1
        if below.number > gap:
            raise DataError(f"{unit} {gap} is empty. Write NA there if it is a missing value, or else delete it.")

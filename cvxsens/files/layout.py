"""Make a table of the rows of a text file or a sheet, and refuse the layouts that would be misread."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import pairwise
from statistics import mode

import pandas as pd

from cvxsens.errors import DataError, argument, warn
from cvxsens.files.cells import Cell, Covered, Uncalculated, is_number
from cvxsens.files.columns import Column, convert_columns
from cvxsens.files.names import used_columns
from cvxsens.files.rows import Row, as_name, find_header, numeric_positions

_NAMES_OF_A_SUM = ("total", "totals", "grand total")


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
    numeric = numeric_positions(rows)
    start = find_header(rows, numeric, needed or (), unit)
    header, *records = rows[start:]
    if not records:
        return pd.DataFrame()
    if unit == "row":
        _check_merges(header, records, needed)
        _check_formulas(header, records, needed)
    _check_widths(header, records, unit)
    _refuse_repeated_header(header, records, unit)
    _refuse_units(records[0], numeric, unit)
    _refuse_total(records, unit)
    if len(header.cells) == 1:
        _refuse_gaps(rows[start:], unit)

    columns = _columns(header, records, needed, unit)
    return convert_columns(columns, decimal, expect_point)


def _columns(header: Row, records: list[Row], needed: Collection[str] | None, unit: str) -> list[Column]:
    """The columns that have a name or a value, each under a name of its own."""
    names = header.names()
    used_names = used_columns(names, needed)
    row_numbers = [row.number for row in records]
    columns = []
    for position, name in enumerate(names):
        cells = [row.cells[position] if position < len(row.cells) else "" for row in records]
        if not name and _are_blank(cells):
            continue
        is_used = name != "" and name in used_names
        is_repeated = names.count(name) > 1
        if is_used and is_repeated:
            raise DataError(f"{unit} {header.number} gives more than one column the name {name!r}. Rename one.")
        if not name or is_repeated:
            name = f"{name} (column {position + 1})".lstrip()
        columns.append(Column(name, cells, is_used, row_numbers, unit))
    return columns


def _are_blank(cells: Sequence[Cell]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def _check_merges(header: Row, records: list[Row], needed: Collection[str] | None) -> None:
    """Only the first of some merged cells holds their value, so the others would pass for missing."""
    names = [as_name(cell.shown if isinstance(cell, Covered) else cell) for cell in header.cells]
    used = used_columns(names, needed)
    for position, name in enumerate(names):
        if name and name in used:
            cells = [row.cells[position] for row in records]
            _check_merges_in_column(name, header.cells[position], cells)


def _check_merges_in_column(name: str, title: Cell, cells: list[Cell]) -> None:
    covered = [cell for cell in cells if isinstance(cell, Covered)]
    misleading = [cell for cell in covered if cell.from_above]
    if isinstance(title, Covered) and any(cell != "" for cell in cells):
        misleading.insert(0, title)
    if misleading:
        raise DataError(
            f"the cells {misleading[0].block} are merged, in column {name!r}. Unmerge them, so that one row names "
            "the columns and each cell below it holds its own value.",
            columns=[name],
        )
    if covered:
        warn(f"The cells {covered[0].block} are merged, so column {name!r} is read as missing there.")


def _check_formulas(header: Row, records: list[Row], needed: Collection[str] | None) -> None:
    """A formula with no stored value would pass for a missing one. If no column is used, they are all checked."""
    names = header.names()
    used = used_columns(names, needed) or set(names)
    for position, name in enumerate(names):
        if not name or name not in used:
            continue
        for row in [header, *records]:
            cell = row.cells[position]
            if isinstance(cell, Uncalculated):
                place = "the header" if row is header else f"column {name!r}"
                raise DataError(
                    f"cell {cell}, in {place}, has a formula with no stored value, as when a script "
                    "wrote the workbook. Open it in Excel or LibreOffice, recalculate it, and save it.",
                    columns=[name],
                )


def _check_widths(header: Row, records: list[Row], unit: str) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns. A separator that ends every row is fine."""
    header_width = len(header.cells)
    named_width = max(position for position, name in enumerate(header.names(), start=1) if name)
    usual_width = mode(len(row.cells) for row in records)
    allowed = {named_width, header_width, max(usual_width, named_width)}
    for row in records:
        width = len(row.cells)
        overflows = width > header_width and not _are_blank(row.cells[header_width:])
        if width in allowed and not overflows:
            continue
        if width > named_width:
            remedy = "Put quotes around cells that hold the separator, name every column"
        else:
            remedy = "Complete the line, delete it if it is a note"
        opening = str(row.cells[0])[:40]
        noun = "cells" if width > 1 else "cell"
        raise DataError(
            f"{unit} {row.number}, which starts with {opening!r}, has {width} {noun}, but the header on {unit} "
            f"{header.number} has {named_width}. {remedy}, or pass the right " + argument("separator") + "."
        )


def _refuse_repeated_header(header: Row, records: list[Row], unit: str) -> None:
    names = header.names()
    position, first_name = _first_filled(header)
    for row in records:
        # One cell rules out nearly every row, at far less cost than all of them.
        if first_name in str(row.cells[position]) and row.names() == names:
            raise DataError(f"{unit} {row.number} repeats the header, as when files are joined. Delete it.")


def _refuse_units(first_record: Row, numeric: set[int], unit: str) -> None:
    words = first_record.words_at(numeric)
    if len(words) > 1 and not any(map(is_number, first_record.cells)):
        raise DataError(
            f"{unit} {first_record.number} has words, such as {words[0]!r}, above columns of numbers: it looks like "
            f"units or a second header. Keep one {unit} of column names above the data."
        )


def _refuse_total(records: list[Row], unit: str) -> None:
    *others, last = records
    position, label = _first_filled(last)
    if label.casefold().rstrip(":") not in _NAMES_OF_A_SUM:
        return
    is_also_a_level = any(last.cells[position] in row.cells for row in others)
    if not is_also_a_level:
        raise DataError(f"{unit} {last.number} starts with {label!r}, so it looks like a sum of the others. Delete it.")


def _first_filled(row: Row) -> tuple[int, str]:
    """The position and the text of the first cell that is not blank."""
    for position, name in enumerate(row.names()):
        if name:
            return position, name
    return 0, ""


def _refuse_gaps(rows: list[Row], unit: str) -> None:
    """In a table of one column, an empty row may be a missing value, which must not vanish."""
    for above, below in pairwise(rows):
        n_lines = str(above.cells[0]).count("\n") + 1
        gap = above.number + n_lines
        if below.number > gap:
            raise DataError(f"{unit} {gap} is empty. Write NA there if it is a missing value, or else delete it.")

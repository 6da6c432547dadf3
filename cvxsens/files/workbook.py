"""Read the rows of an Excel sheet."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from cvxsens.errors import DataError, argument, listing, suggestion
from cvxsens.files.cells import Cell, Covered, Uncalculated, is_number
from cvxsens.files.readers import optional_reader, read_as
from cvxsens.files.rows import TOP_ROWS, Row, count_needed

# openpyxl has no types, and is imported only when a workbook is read.
_Sheet = Any
_SheetCell = Any


@dataclass(frozen=True, order=True)
class _Score:
    """How likely a sheet is to hold the table. An earlier field outranks all later ones."""

    is_grid: bool
    n_needed_names: int
    has_numbers: bool


def read_workbook(content: bytes, sheet: str | int | None, needed: Collection[str]) -> list[Row]:
    """The rows of one sheet. pandas is not used, because it turns error cells into missing values."""
    sheets = _read_sheets(content, sheet)
    if not any(sheets.values()):
        return []
    scores = {title: _score(rows, needed) for title, rows in sheets.items()}
    best_score = max(scores.values())
    best = [title for title, score in scores.items() if score == best_score]
    if len(best) > 1:
        titles = listing(map(repr, best))
        raise DataError(
            f"the table could be on any of the sheets {titles}. Choose one with " + argument("sheet") + ".",
            argument="sheet",
        )
    return sheets[best[0]]


def _read_sheets(content: bytes, choice: str | int | None) -> dict[str, list[Row]]:
    """The rows of the chosen sheet, or else of every visible one, by title."""
    openpyxl = optional_reader("openpyxl", ".xlsx")
    with read_as("an Excel workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, none of which holds a value.
        warnings.filterwarnings("ignore", module="openpyxl")
        # openpyxl's quick mode does not tell of merged cells.
        has_merges = _mentions(content, b"mergeCell ")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=not has_merges, data_only=True)
        if choice is None:
            titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            titles = [_sheet_name(choice, [sheet.title for sheet in book.worksheets])]
        formulas = _formula_cells(content, titles)
        awaits_calculation = _mentions(content, b'fullCalcOnLoad="1"')
        return {title: _sheet_rows(book[title], formulas[title], awaits_calculation) for title in titles}


def _mentions(content: bytes, markup: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(markup in archive.read(name) for name in archive.namelist() if name.endswith(".xml"))


def _formula_cells(content: bytes, titles: list[str]) -> dict[str, set[str]]:
    """For each sheet, the addresses of its formulas. openpyxl reads either them or their values, never both."""
    addresses: dict[str, set[str]] = {title: set() for title in titles}
    if not _mentions(content, b"</f>"):
        return addresses
    book = optional_reader("openpyxl", ".xlsx").load_workbook(io.BytesIO(content), read_only=True)
    for title in titles:
        for row in _grid(book[title]):
            addresses[title].update(cell.coordinate for cell in row if cell.data_type == "f")
    return addresses


def _grid(sheet: _Sheet) -> Iterator[tuple[_SheetCell, ...]]:
    if sheet.parent.read_only:
        # Some programs record a sheet's size wrongly, which would cut the table short.
        sheet.reset_dimensions()
    return iter(sheet.rows)


def _sheet_name(sheet: str | int, names: list[str]) -> str:
    if str(sheet) in names:
        return str(sheet)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(
        f"there is no sheet {sheet!r}. Pass "
        + argument("sheet")
        + f" a name or a position from 1. {suggestion(sheet, names)}"
    )


def _sheet_rows(sheet: _Sheet, formulas: set[str], awaits_calculation: bool) -> list[Row]:
    """The rows that are not empty, all of one width."""
    rows = _without_empty(_cells_by_row(sheet, formulas, awaits_calculation))
    width = max(map(len, rows.values()), default=0)
    for cells in rows.values():
        cells += [""] * (width - len(cells))
    if not sheet.parent.read_only:
        _mark_merged(rows, sheet)
    return [Row(number, cells) for number, cells in rows.items()]


def _cells_by_row(sheet: _Sheet, formulas: set[str], awaits_calculation: bool) -> dict[int, list[Cell]]:
    """Each row's cells, by its number. A formula that has no stored value is `Uncalculated`."""
    rows: dict[int, list[Cell]] = {}
    results = []
    for number, row in enumerate(_grid(sheet), start=1):
        rows[number] = [_cell(cell.value) for cell in row]
        if formulas:  # In the quick mode, an empty cell has no address.
            results += [cell for cell in row if getattr(cell, "coordinate", None) in formulas]
    # XlsxWriter stores 0 for every formula, and asks for the workbook to be calculated when it is opened.
    are_placeholders = awaits_calculation and all(cell.value == 0 for cell in results)
    for cell in results:
        is_empty_text = cell.data_type == "str"
        if are_placeholders or (cell.value is None and not is_empty_text):
            rows[cell.row][cell.column - 1] = Uncalculated(cell.coordinate)
    return rows


def _without_empty(rows: dict[int, list[Cell]]) -> dict[int, list[Cell]]:
    """Formulas that were filled down past the last record make no records, unless the sheet holds nothing else."""
    with_values = {number: cells for number, cells in rows.items() if any(map(_is_value, cells))}
    if len(with_values) > 1:
        return with_values
    return {number: cells for number, cells in rows.items() if any(cell != "" for cell in cells)}


def _is_value(cell: Cell) -> bool:
    return cell != "" and not isinstance(cell, Uncalculated)


def _mark_merged(rows: dict[int, list[Cell]], sheet: _Sheet) -> None:
    """In each merged block that shows a value, replace every cell but the first by a `Covered` one."""
    for block in sheet.merged_cells.ranges:
        (top, left), *others = block.cells
        shown = rows[top][left - 1] if top in rows else ""
        if shown == "":
            continue
        for number, column in others:
            if number in rows and column <= len(rows[number]):
                rows[number][column - 1] = Covered.by(block.coord, shown, from_above=number > top)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()


def _score(rows: list[Row], needed: Collection[str]) -> _Score:
    wide_rows = [row for row in rows[:TOP_ROWS] if sum(cell != "" for cell in row.cells) > 1]
    n_rows_with_numbers = sum(any(map(is_number, row.cells)) for row in wide_rows)
    return _Score(
        is_grid=len(wide_rows) > 1,
        n_needed_names=max((count_needed(row, needed) for row in wide_rows), default=0),
        has_numbers=n_rows_with_numbers > 1,
    )

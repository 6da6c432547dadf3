"""Read the rows of an Excel sheet."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from types import ModuleType
from typing import Any

from cvxsens.errors import DataError, argument, listing, suggestion
from cvxsens.files.cells import Cell, Covered, Uncalculated, is_number
from cvxsens.files.layout import Row, count_needed
from cvxsens.files.readers import optional_reader, read_as


def read_workbook(content: bytes, sheet: str | int | None, needed: Collection[str]) -> list[Row]:
    """The rows of one sheet. pandas is passed over here because it turns error cells into missing values."""
    openpyxl = optional_reader("openpyxl", ".xlsx")
    with read_as("an Excel workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips, none of which holds a value.
        warnings.filterwarnings("ignore", module="openpyxl")
        # openpyxl's quick mode does not tell of merged cells.
        has_merges = _mentions(content, b"mergeCell ")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=not has_merges, data_only=True)
        titles = [each.title for each in book.worksheets if each.sheet_state == "visible"]
        if sheet is not None:
            titles = [_sheet_name(sheet, [each.title for each in book.worksheets])]
        formulas = _formula_cells(openpyxl, content, titles)
        awaits_calculation = _mentions(content, b'fullCalcOnLoad="1"')
        sheets = {title: _sheet_rows(book[title], formulas[title], awaits_calculation) for title in titles}
    scores = {name: _sheet_score(rows, needed) for name, rows in sheets.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and any(sheets.values()):
        raise DataError(
            f"the table could be on any of the sheets {listing(map(repr, best))}. Choose one with "
            + argument("sheet")
            + ".",
            argument="sheet",
        )
    return sheets[best[0]] if best else []


def _mentions(content: bytes, markup: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(markup in archive.read(name) for name in archive.namelist() if name.endswith(".xml"))


def _formula_cells(openpyxl: ModuleType, content: bytes, titles: list[str]) -> dict[str, set[str]]:
    """For each sheet, the addresses of its formulas. openpyxl reads either them or their values, never both."""
    if not _mentions(content, b"</f>"):
        return {title: set() for title in titles}
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    return {
        title: {cell.coordinate for row in _grid(book[title]) for cell in row if cell.data_type == "f"}
        for title in titles
    }


def _grid(sheet: Any) -> Iterator[Any]:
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


def _filled_rows(sheet: Any, formulas: set[str], awaits_calculation: bool) -> dict[int, list[Cell]]:
    """The cells of each row that is not empty, by its number."""
    rows: dict[int, list[Cell]] = {}
    results = []
    for number, row in enumerate(_grid(sheet), start=1):
        rows[number] = [_cell(cell.value) for cell in row]
        if formulas:
            results += [cell for cell in row if getattr(cell, "coordinate", None) in formulas]
    # XlsxWriter stores 0 for every formula, and asks for the workbook to be calculated when it is opened.
    are_placeholders = awaits_calculation and all(cell.value == 0 for cell in results)
    for cell in results:
        is_empty_text = cell.data_type == "str"
        if are_placeholders or (cell.value is None and not is_empty_text):
            rows[cell.row][cell.column - 1] = Uncalculated(cell.coordinate)
    # Formulas that were filled down past the last record make no records, unless the sheet holds nothing else.
    with_values = {number: cells for number, cells in rows.items() if any(map(_is_value, cells))}
    if len(with_values) > 1:
        return with_values
    return {number: cells for number, cells in rows.items() if any(cell != "" for cell in cells)}


def _is_value(cell: Cell) -> bool:
    return cell != "" and not isinstance(cell, Uncalculated)


def _sheet_rows(sheet: Any, formulas: set[str], awaits_calculation: bool) -> list[Row]:
    filled = _filled_rows(sheet, formulas, awaits_calculation)
    width = max(map(len, filled.values()), default=0)
    rows = {number: [*cells, *[""] * (width - len(cells))] for number, cells in filled.items()}
    for block in [] if sheet.parent.read_only else sheet.merged_cells.ranges:
        (top, left), *others = block.cells
        if top in rows and (shown := rows[top][left - 1]) != "":
            for number, position in others:
                if number in rows and position <= width:
                    rows[number][position - 1] = Covered.by(block.coord, shown, from_above=number > top)
    return [Row(number, cells) for number, cells in rows.items()]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()


def _sheet_score(rows: list[Row], needed: Collection[str]) -> tuple[bool, int, bool]:
    """Whether a sheet is a grid, how many needed names one row of it holds, and whether it has numbers."""
    grid = [row for row in rows[:100] if sum(cell != "" for cell in row.cells) > 1]
    names = max((count_needed(row, needed) for row in grid), default=0)
    return len(grid) > 1, names, sum(any(map(is_number, row.cells)) for row in grid) > 1

"""Read a user's file into a table: tell its format, and hand it to that format's reader."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

from cvxsens.errors import DataError, Message, argument
from cvxsens.files.columns import CHOOSE_A_MARK
from cvxsens.files.decoding import decode
from cvxsens.files.delimited import split_rows
from cvxsens.files.layout import build_table
from cvxsens.files.typed import read_parquet, read_sas, read_spss, read_stata, read_transport
from cvxsens.files.workbook import read_workbook

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "parquet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*": "xpt",
}
_SUFFIXES = {".xlsm": "xlsx", ".zsav": "sav"} | {
    f".{kind}": kind for kind in ("xlsx", "parquet", "dta", "sav", "sas7bdat", "xpt")
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx with no password, or as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"**COMPRESSED**": "a SAS file from PROC CPORT, which only SAS reads. Save it as .sas7bdat or CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}


def _read_text(
    content: bytes, encoding: str | None, separator: str | None, decimal: str | None, needed: Collection[str] | None
) -> pd.DataFrame:
    rows, separator = split_rows(decode(content, encoding, needed or ()), separator, needed or ())
    return build_table(rows, decimal=decimal, needed=needed, expect_point=separator == ",")


def _read_sheet(
    content: bytes, sheet: str | int | None, decimal: str | None, needed: Collection[str] | None
) -> pd.DataFrame:
    return build_table(read_workbook(content, sheet, needed or ()), decimal=decimal, needed=needed, unit="row")


# Each format's reader, and the arguments of `read_table` that it takes.
_READERS: dict[str, tuple[Callable[..., pd.DataFrame], list[str]]] = {
    "text": (_read_text, ["encoding", "separator", "decimal", "needed"]),
    "xlsx": (_read_sheet, ["sheet", "decimal", "needed"]),
    "sas7bdat": (read_sas, ["encoding", "needed"]),
    "xpt": (read_transport, ["encoding", "needed"]),
    "sav": (read_spss, ["encoding", "needed"]),
    "dta": (read_stata, ["encoding", "needed"]),
    "parquet": (read_parquet, []),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    needed: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read delimited text, or an .xlsx, .dta, .sav, .sas7bdat, .xpt or .parquet file.

    Parameters
    ----------
    path : str or path
        The file.
    encoding, separator, decimal : str, optional
        Detected unless given. ``separator`` is one character, ``"tab"`` or ``"space"``; ``decimal`` is ``"."`` or
        ``","``.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1. By default, the only one that holds the table.
    needed : collection of str, optional
        The names that the analysis uses, in any capitals, which may include some that are not columns. They help to
        find the header and the sheet. A doubt about any other column does not stop the read, and its SPSS, SAS or
        Stata dates stay numbers. By default every column counts.

    Returns
    -------
    pandas.DataFrame
        One row a record, numbered from 0. A column that mixes numbers and words is left as text, and so is one of
        codes that would lose digits as numbers.

    Raises
    ------
    DataError
        If the file cannot be read, or can be read in two ways. The message is one line.

    Warns
    -----
    CvxsensWarning
        If a legacy code page had to be guessed, ``NA`` is kept as a level, or the values of a used column have labels.
    """
    file = Path(path)
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet, "needed": needed}
    try:
        content = _content(file)
        kind = _kind(file, content)
        read, taken = _READERS[kind]
        for name, value in options.items():
            if value is not None and name not in [*taken, "needed"]:
                raise DataError(argument(name) + f" does not apply to {kind} files. Leave it out.", argument=name)
        if decimal not in (None, ".", ","):
            raise DataError(f"{decimal!r} is not a decimal mark. " + CHOOSE_A_MARK, argument="decimal")
        if encoding is not None:
            _require_encoding(encoding)
        table = read(content, **{name: options[name] for name in taken})
        if table.empty:
            raise DataError("there are no rows of data. Check the export that made the file.")
    except DataError as error:
        parts = Message(f"Cannot read {file}: ", str(error)).parts
        one_line = Message(*(" ".join(part.splitlines()) if isinstance(part, str) else part for part in parts))
        raise DataError(one_line, argument=error.argument, columns=error.columns) from error.__cause__
    return table


def _require_encoding(encoding: str) -> None:
    try:
        b" ".decode(encoding, "ignore")
    except LookupError:
        example = argument("encoding", "utf-8")
        raise DataError(
            f"{encoding!r} is not an encoding. Pass one such as " + example + " or cp1252.", argument="encoding"
        ) from None


def _content(file: Path) -> bytes:
    try:
        content = file.expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"{str(error.strerror).lower()}. Give the path of a data file that you can open.") from error
    if not content:
        raise DataError("the file is empty. Check the export that made it.")
    return content


def _kind(file: Path, content: bytes) -> str:
    """The format, by the first bytes where they tell: exports often carry the wrong extension."""
    for signature, advice in _UNREADABLE.items():
        if content.startswith(signature):
            raise DataError(f"it is {advice}.")
    for signature, kind in _SIGNATURES.items():
        # Each of these formats holds NUL bytes, which a CSV whose first column is called PAR1 does not.
        if content.startswith(signature) and b"\0" in content:
            return kind
    return _SUFFIXES.get(file.suffix.lower(), "text")

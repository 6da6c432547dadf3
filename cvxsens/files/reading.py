"""Read a user's file into a table: tell its format, and hand it to that format's reader."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import asdict, dataclass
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
_SUFFIXES = {
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
    ".parquet": "parquet",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xpt",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx with no password, or as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"**COMPRESSED**": "a SAS file from PROC CPORT, which only SAS reads. Save it as .sas7bdat or CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}
_STATISTICAL_READERS = {"dta": read_stata, "sav": read_spss, "sas7bdat": read_sas, "xpt": read_transport}
_OPTIONS_TAKEN = {
    "text": ["encoding", "separator", "decimal"],
    "xlsx": ["sheet", "decimal"],
    "parquet": [],
    **{kind: ["encoding"] for kind in _STATISTICAL_READERS},
}


@dataclass(frozen=True)
class _Options:
    """What the user says of a file. None leaves an option to be detected."""

    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | int | None

    def check(self, kind: str) -> None:
        for name, value in asdict(self).items():
            if value is not None and name not in _OPTIONS_TAKEN[kind]:
                raise DataError(argument(name) + f" does not apply to {kind} files. Leave it out.", argument=name)
        if self.decimal not in (None, ".", ","):
            raise DataError(f"{self.decimal!r} is not a decimal mark. " + CHOOSE_A_MARK, argument="decimal")
        if self.encoding is not None:
            _require_encoding(self.encoding)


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
    options = _Options(encoding, separator, decimal, sheet)
    try:
        content = _content(file)
        kind = _kind(file, content)
        options.check(kind)
        table = _read(content, kind, options, needed)
        if table.empty:
            raise DataError("there are no rows of data. Check the export that made the file.")
    except DataError as error:
        message = _on_one_line(Message(f"Cannot read {file}: ", str(error)))
        raise DataError(message, argument=error.argument, columns=error.columns) from error.__cause__
    return table


def _read(content: bytes, kind: str, options: _Options, needed: Collection[str] | None) -> pd.DataFrame:
    if kind in _STATISTICAL_READERS:
        return _STATISTICAL_READERS[kind](content, options.encoding, needed)
    if kind == "parquet":
        return read_parquet(content)
    known_names = needed or ()
    if kind == "xlsx":
        rows = read_workbook(content, options.sheet, known_names)
        return build_table(rows, decimal=options.decimal, needed=needed, unit="row")
    text = decode(content, options.encoding, known_names)
    rows, separator = split_rows(text, options.separator, known_names)
    return build_table(rows, decimal=options.decimal, needed=needed, expect_point=separator == ",")


def _on_one_line(message: Message) -> Message:
    parts = [" ".join(part.splitlines()) if isinstance(part, str) else part for part in message.parts]
    return Message(*parts)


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

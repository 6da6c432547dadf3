"""Decode the text of an SPSS, SAS or Stata file with Python's codecs.

pyreadstat takes only iconv's names for encodings, and pandas takes none for Stata. So the file is read as Latin-1,
which has one character for each byte, and its text is then decoded again.
"""

from __future__ import annotations

import pandas as pd

from cvxsens.errors import DataError, argument

BYTE_FOR_BYTE = "ISO-8859-1"


def recoded(text: str, encoding: str | None, errors: str = "replace") -> str:
    """Text that was read byte for byte, in its true encoding. With no encoding, it was read rightly and stays."""
    if encoding is None:
        return text
    return text.encode(BYTE_FOR_BYTE).decode(encoding, errors)


def recoded_values(column: pd.Series, encoding: str | None, is_used: bool) -> pd.Series:
    """Bytes that the encoding lacks are refused only in a column that is used."""
    errors = "strict" if is_used else "replace"
    try:
        return column.map(lambda text: recoded(text, encoding, errors), na_action="ignore")
    except UnicodeDecodeError as error:
        raise DataError(
            f"column {column.name!r} holds {error.object[:40]!r}, which is not valid {encoding}. "
            "Pass the right " + argument("encoding") + ".",
            argument="encoding",
        ) from None

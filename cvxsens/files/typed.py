"""Read the formats whose columns have types: Stata, SPSS, SAS and Parquet."""

from __future__ import annotations

import codecs
import io
import re
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.sas.sas7bdat import SAS7BDATReader

from cvxsens.errors import DataError, argument, listing, warn
from cvxsens.files.cells import clean
from cvxsens.files.dates import SAS, SPSS, stata_dates, with_dates
from cvxsens.files.labels import ValueLabels, warn_of_labels
from cvxsens.files.names import used_columns
from cvxsens.files.readers import optional_reader, read_as
from cvxsens.files.recoding import BYTE_FOR_BYTE, recoded, recoded_values

_TRY_AN_ENCODING = "Pass " + argument("encoding") + " if its text is at fault, or export it again."
_STATA_IN_UTF8 = re.compile(rb"<stata_dta><header><release>(?!117)")


def read_stata(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    """A Stata file's values as Stata computes with them: codes, not labels, and every missing code missing."""
    if encoding and _STATA_IN_UTF8.match(content):
        if codecs.lookup(encoding).name != "utf-8":
            raise DataError(
                "files from Stata 14 or later are in UTF-8. Leave " + argument("encoding") + " out.",
                argument="encoding",
            )
        encoding = None
    with read_as("a Stata file"):
        stored = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
        names = {name: _column_name(name, encoding) for name in stored}
        used = used_columns(names.values(), needed)
        codes = stored[[name for name in stored.select_dtypes("number") if names[name] in used]]
        labels = _stata_labels(content, codes)
    table = _tidy(stored, encoding, needed)
    _warn_of_labels(table, labels, "Stata", encoding)
    for name, converted in _with_stata_dates(content, codes).items():
        table[names[name]] = stata_dates(table[names[name]], converted)
    return table


def _with_stata_dates(content: bytes, codes: pd.DataFrame) -> pd.DataFrame:
    """These columns alone, so that an odd date in another does no harm."""
    if codes.empty:
        return codes
    try:
        return pd.read_stata(io.BytesIO(content), convert_categoricals=False, columns=list(codes))
    except (ValueError, OverflowError) as error:
        raise DataError(
            f"one of the columns {listing(map(repr, codes))} holds a date that cannot be ({error}). "
            "Correct it, or make it missing."
        ) from error


def _stata_labels(content: bytes, codes: pd.DataFrame) -> dict[str, ValueLabels]:
    """pandas does not say which labels are a column's, but it applies them."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        if codes.empty or not reader.value_labels():
            return {}
        # It refuses a column in which two codes share a label, so each label gets its code for the while.
        for labels in reader.value_labels().values():
            labels.update({code: f"{code}\0{label}" for code, label in labels.items()})
        labelled = reader.read(len(codes), columns=list(codes), convert_dates=False)
    return {
        name: {
            code: label.rpartition("\0")[2]
            for code, label in zip(codes[name], labelled[name], strict=True)
            if isinstance(label, str)
        }
        for name in labelled.select_dtypes("category")
    }


def read_spss(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    """An SPSS file's values as SPSS computes with them: codes, not labels, and declared missing values missing."""
    pyreadstat = optional_reader("pyreadstat", ".sav")
    with read_as("an SPSS file", _TRY_AN_ENCODING):
        stored, about = _from_a_path(pyreadstat.read_sav, content, BYTE_FOR_BYTE if encoding else None)
    table = _tidy(stored, encoding, needed)
    used = used_columns(table.columns, needed)
    labels = {name: own for name, own in about.variable_value_labels.items() if _column_name(name, encoding) in used}
    _warn_of_labels(table, labels, "SPSS", encoding)
    return with_dates(table, [about.original_variable_types[name] for name in stored], SPSS, used)


def read_transport(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    """pandas is passed over here because it reads a zero as 5.4e-79."""
    pyreadstat = optional_reader("pyreadstat", ".xpt")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("it holds several data sets. Export the one that you need to a file of its own.")
    with read_as("a SAS transport file"):
        if len(content) % 80:
            raise ValueError("its last record is cut short")
        stored, about = _from_a_path(pyreadstat.read_xport, content, BYTE_FOR_BYTE)
    table = _tidy(stored, encoding or _transport_encoding(stored), needed)
    formats = [about.original_variable_types[name] for name in stored]
    return with_dates(table, formats, SAS, used_columns(table.columns, needed))


def _transport_encoding(stored: pd.DataFrame) -> str:
    """The format does not record its encoding."""
    values = stored.select_dtypes(exclude="number").to_numpy().ravel()
    try:
        for text in dict.fromkeys([*stored.columns, *values]):
            recoded(str(text), "utf-8", "strict")
    except UnicodeDecodeError as error:
        example = error.object.decode("cp1252", "replace")
        warn(
            f"The file is not UTF-8, and was read as cp1252, which gives {example[:40]!r}. "
            "If that is wrong, pass " + argument("encoding") + "."
        )
        return "cp1252"
    return "utf-8"


def _from_a_path(read: Callable[..., Any], content: bytes, encoding: str | None) -> Any:
    """pyreadstat needs a file that it can seek in, and the user's may be a pipe."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        # Its own conversion wraps a duration at 24 hours, and stops at an odd date in any column.
        return read(str(path), encoding=encoding, disable_datetime_conversion=True)


def read_sas(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    # Unlike read_sas, the reader behind it can leave dates as numbers, and gives each column's format.
    with (
        read_as("a SAS data set", _TRY_AN_ENCODING),
        SAS7BDATReader(io.BytesIO(content), convert_dates=False, encoding=encoding or "infer") as reader,
    ):
        table = _tidy(reader.read())
        formats = [column.format for column in reader.columns]
    return with_dates(table, formats, SAS, used_columns(table.columns, needed))


def read_parquet(content: bytes) -> pd.DataFrame:
    optional_reader("pyarrow", ".parquet")
    parquet = optional_reader("pyarrow.parquet", ".parquet")
    with read_as("a Parquet file"):
        # By default a null turns integers into floats, in which long identifiers merge.
        table = parquet.ParquetFile(io.BytesIO(content)).read().to_pandas(integer_object_nulls=True)
    # pandas restores a saved index, which to every other program is an ordinary column.
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return _tidy(table.reset_index(named) if named else table)


def _column_name(stored: object, encoding: str | None) -> str:
    return clean(recoded(str(stored), encoding))


def _warn_of_labels(table: pd.DataFrame, stored: Mapping[str, ValueLabels], program: str, encoding: str | None) -> None:
    def decoded(value: Any) -> Any:
        return recoded(value, encoding) if isinstance(value, str) else value

    labels = {
        _column_name(name, encoding): {decoded(code): decoded(label) for code, label in own.items()}
        for name, own in stored.items()
    }
    warn_of_labels(table, labels, program)


def _tidy(table: pd.DataFrame, encoding: str | None = None, needed: Collection[str] | None = None) -> pd.DataFrame:
    """Text is trimmed, and missing if empty, as in a text file. Numbers keep their type, which a cut-off may need.

    An ``encoding`` is that of text which was read byte for byte.
    """
    table = table.reset_index(drop=True).rename(columns=lambda name: _column_name(name, encoding))
    if table.columns.has_duplicates:
        raise DataError(f"more than one column is named {table.columns[table.columns.duplicated()][0]!r}. Rename one.")
    used = used_columns(table.columns, needed)
    for name, column in table.items():
        held = pd.api.types.infer_dtype(column)
        if held == "decimal":
            numbers = column.astype(np.float64)
            table[name] = column.map(str, na_action="ignore") if numbers.abs().max() >= 2**53 else numbers
        elif held == "string":
            texts = recoded_values(column, encoding, is_used=name in used)
            table[name] = texts.map(lambda text: clean(text) or None, na_action="ignore")
    return table

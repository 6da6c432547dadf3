"""Read the formats whose columns have types: Stata, SPSS, SAS and Parquet."""

from __future__ import annotations

import codecs
import io
import re
import tempfile
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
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
_TRANSPORT_RECORD_BYTES = 80


@dataclass(frozen=True)
class _Stored:
    """A file as pyreadstat reads it: the values, each column's display format, and the labels of its codes."""

    table: pd.DataFrame
    formats: list[str | None]
    labels: Mapping[str, ValueLabels]


def read_stata(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    """A Stata file's values as Stata computes with them: codes, not labels, and every missing code missing."""
    encoding = _stata_encoding(content, encoding)
    with read_as("a Stata file"):
        stored = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
        names = {name: _column_name(name, encoding) for name in stored}
        used = used_columns(names.values(), needed)
        used_numeric = [name for name in stored.select_dtypes("number") if names[name] in used]
        codes = stored[used_numeric]
        labels = _stata_labels(content, codes)
    table = _tidy(stored, encoding, needed)
    _warn_of_labels(table, labels, "Stata", encoding)
    for stored_name, converted in _with_stata_dates(content, codes).items():
        name = names[stored_name]
        table[name] = stata_dates(table[name], converted)
    return table


def _stata_encoding(content: bytes, encoding: str | None) -> str | None:
    """The encoding in which to decode the text again. It is None for the newer files, which pandas reads rightly."""
    if not encoding or not _STATA_IN_UTF8.match(content):
        return encoding
    if codecs.lookup(encoding).name != "utf-8":
        raise DataError(
            "files from Stata 14 or later are in UTF-8. Leave " + argument("encoding") + " out.", argument="encoding"
        )
    return None


def _with_stata_dates(content: bytes, codes: pd.DataFrame) -> pd.DataFrame:
    """These columns with their dates converted. No other is read, so an odd date in one does no harm."""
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
    """Each column's labels. pandas does not say which those are, so they are read off the labelled values."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        if codes.empty or not reader.value_labels():
            return {}
        # It refuses a column in which two codes share a label, so each label is prefixed with its code.
        for labels in reader.value_labels().values():
            labels.update({code: f"{code}\0{label}" for code, label in labels.items()})
        labelled = reader.read(len(codes), columns=list(codes), convert_dates=False)
    by_column: dict[str, ValueLabels] = {}
    for name in labelled.select_dtypes("category"):
        pairs = zip(codes[name], labelled[name], strict=True)
        by_column[name] = {code: label.rpartition("\0")[2] for code, label in pairs if isinstance(label, str)}
    return by_column


def read_spss(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    """An SPSS file's values as SPSS computes with them: codes, not labels, and declared missing values missing."""
    pyreadstat = optional_reader("pyreadstat", ".sav")
    with read_as("an SPSS file", _TRY_AN_ENCODING):
        stored = _read_with(pyreadstat.read_sav, content, BYTE_FOR_BYTE if encoding else None)
    table = _tidy(stored.table, encoding, needed)
    used = used_columns(table.columns, needed)
    labels = {name: known for name, known in stored.labels.items() if _column_name(name, encoding) in used}
    _warn_of_labels(table, labels, "SPSS", encoding)
    return with_dates(table, stored.formats, SPSS, used)


def read_transport(content: bytes, encoding: str | None, needed: Collection[str] | None) -> pd.DataFrame:
    """A SAS transport file's values. pandas is not used, because it reads a zero as 5.4e-79."""
    pyreadstat = optional_reader("pyreadstat", ".xpt")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("it holds several data sets. Export the one that you need to a file of its own.")
    with read_as("a SAS transport file"):
        if len(content) % _TRANSPORT_RECORD_BYTES:
            raise ValueError("its last record is cut short")
        stored = _read_with(pyreadstat.read_xport, content, BYTE_FOR_BYTE)
    table = _tidy(stored.table, encoding or _transport_encoding(stored.table), needed)
    return with_dates(table, stored.formats, SAS, used_columns(table.columns, needed))


def _transport_encoding(stored: pd.DataFrame) -> str:
    """UTF-8 if all the text is valid in it, and else cp1252. The format does not record its encoding."""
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


def _read_with(read: Callable[..., tuple[pd.DataFrame, Any]], content: bytes, encoding: str | None) -> _Stored:
    """Run one of pyreadstat's readers on a copy. It needs a file that it can seek in, and the user's may be a pipe."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        # Its own conversion wraps a duration at 24 hours, and stops at an odd date in any column.
        table, metadata = read(str(path), encoding=encoding, disable_datetime_conversion=True)
    formats = [metadata.original_variable_types[name] for name in table]
    return _Stored(table, formats, metadata.variable_value_labels)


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
    if named:
        table = table.reset_index(named)
    return _tidy(table)


def _column_name(stored: object, encoding: str | None) -> str:
    return clean(recoded(str(stored), encoding))


def _warn_of_labels(table: pd.DataFrame, stored: Mapping[str, ValueLabels], program: str, encoding: str | None) -> None:
    def decoded(code: Hashable) -> Hashable:
        return recoded(code, encoding) if isinstance(code, str) else code

    labels: dict[str, ValueLabels] = {}
    for stored_name, known in stored.items():
        name = _column_name(stored_name, encoding)
        labels[name] = {decoded(code): recoded(label, encoding) for code, label in known.items()}
    warn_of_labels(table, labels, program)


def _tidy(table: pd.DataFrame, encoding: str | None = None, needed: Collection[str] | None = None) -> pd.DataFrame:
    """Text is trimmed, and missing if empty, as in a text file. Numbers keep their type, which a cut-off may need.

    An ``encoding`` is that of text which was read byte for byte.
    """
    table = table.reset_index(drop=True).rename(columns=lambda name: _column_name(name, encoding))
    repeated = table.columns[table.columns.duplicated()]
    if len(repeated):
        raise DataError(f"more than one column is named {repeated[0]!r}. Rename one.")
    used = used_columns(table.columns, needed)
    for name, column in table.items():
        held = pd.api.types.infer_dtype(column)
        if held == "decimal":
            numbers = column.astype(np.float64)
            loses_digits = numbers.abs().max() >= 2**53
            table[name] = column.map(str, na_action="ignore") if loses_digits else numbers
        elif held == "string":
            texts = recoded_values(column, encoding, is_used=name in used)
            table[name] = texts.map(lambda text: clean(text) or None, na_action="ignore")
    return table

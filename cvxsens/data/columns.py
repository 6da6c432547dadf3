"""What a column of a user's table holds. This is settled once, when the column is first taken from the table."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

Kind = Literal["boolean", "integer", "real", "date", "date object", "date as text", "label"]

EXACT_IN_FLOAT = 2**53
"""Integers from this size on may be rounded when they are held as floats."""

CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}|(?:19|20)\d\d(?:[-/m]\d\d?|-?q[1-4])"
    rf"|\d\d?/(?:19|20)\d\d|\d{{4}}年\d\d?月\d\d?日|(?:[a-z]+, )?(?:\d\d?[-. ]*)?{_MONTH}[- ]*(?:\d\d?,? )?\d{{2,4}}"
)
DATE = re.compile(rf"(?:{_DAY})(?:[t, ]+{CLOCK} ?(?:z|utc|[-+]\d\d:?\d\d)?)?|{CLOCK}", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    """One column, under a plain index."""

    kind: Kind
    values: pd.Series
    """What expressions read: the column's own type, but with integers widened, text trimmed and numerals read."""
    clean: pd.Series
    """What the library reads: floats for numbers and booleans of any type, and labels otherwise."""
    text: pd.Series | None = None
    """How each number was written, if the numbers were held as text."""

    @classmethod
    def of(cls, raw: pd.Series) -> Column:
        cleaned = clean(raw)
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return cls("label", _trimmed_categories(raw), cleaned)
        if is_dated(raw):
            return cls("date", raw, cleaned)
        if isinstance(raw.dtype, pd.IntervalDtype):
            return cls("label", raw, cleaned)
        if cleaned.dtype != float:
            return cls(_kind_of_objects(cleaned), cleaned, cleaned)

        dense = raw.sparse.to_dense() if isinstance(raw.dtype, pd.SparseDtype) else raw
        held_as = types.infer_dtype(dense)
        if held_as == "boolean":
            return cls("boolean", cleaned.astype("boolean" if cleaned.hasnans else bool), cleaned)
        if held_as == "integer":
            return cls("integer", _wide_integers(raw, cleaned), cleaned)
        return cls("real", _in_own_precision(raw, cleaned), cleaned, _text_of_numbers(raw))


def _kind_of_objects(cleaned: pd.Series) -> Kind:
    if types.infer_dtype(cleaned) in ("date", "datetime"):
        return "date object"
    known = cleaned.dropna()
    if len(known) and DATE.fullmatch(str(known.iloc[0])):
        return "date as text"
    return "label"


def _wide_integers(raw: pd.Series, cleaned: pd.Series) -> pd.Series:
    """Integers in 64 bits. With a missing value they are floats, unless those would merge long identifiers."""
    if raw.dtype == np.int64:
        return raw
    if cleaned.abs().max() >= EXACT_IN_FLOAT:
        integers = raw.to_numpy(object, na_value=None).tolist()
        return pd.Series(pd.array(integers) if cleaned.hasnans else integers)
    return cleaned if cleaned.hasnans else cleaned.astype(np.int64)


def _in_own_precision(raw: pd.Series, cleaned: pd.Series) -> pd.Series:
    """5.7 in single precision is below 5.7 in double. Whole numbers are the same in both, and safer in double."""
    precision = getattr(raw.dtype, "numpy_dtype", raw.dtype)
    if precision in (np.float16, np.float32) and (cleaned % 1 > 0).any():
        return cleaned.astype(precision)
    return cleaned


def _text_of_numbers(raw: pd.Series) -> pd.Series | None:
    if types.is_numeric_dtype(raw):
        return None
    codes, labels = pd.factorize(raw)
    if not any(isinstance(label, str) and not _is_blank(label) for label in labels):
        return None
    texts = [None if _is_blank(label) else label_text(label) for label in labels]
    return _decoded(codes, texts)


def clean(column: pd.Series) -> pd.Series:
    """Floats for numbers of any type, also as text, so that nothing overflows or turns into dummies."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _trimmed_categories(column).cat.remove_unused_categories()
    if column.dtype == np.float64 or types.is_complex_dtype(column) or column.dtype.kind in "mM":
        return column
    if types.is_numeric_dtype(column):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        return column  # It holds lists or the like, which only the user's own code can read.
    labels = [None if _is_blank(label) else _trimmed(label) for label in distinct]
    try:
        numbers = [_as_number(label) for label in labels]
    except (TypeError, ValueError):
        return _decoded(codes, labels)
    return pd.Series(np.append(numbers, np.nan)[codes])


def _decoded(codes: np.ndarray, labels: Iterable[object]) -> pd.Series:
    """Each code's label. The code -1, which pandas gives a missing value, picks the None at the end."""
    choices = pd.Series([*labels, None], dtype=object).to_numpy()
    return pd.Series(choices[codes], dtype=object)


def _trimmed_categories(column: pd.Series) -> pd.Series:
    """Labels lose their padding, and blank ones are missing. Unused levels stay, so that the codes do."""
    old_labels = list(column.cat.categories)
    trimmed = [_trimmed(label) for label in old_labels]
    if trimmed == old_labels and not any(map(_is_blank, old_labels)):
        return column
    new_labels = list(dict.fromkeys(trimmed))
    code_of = {label: code for code, label in enumerate(new_labels) if not _is_blank(label)}
    new_codes = [code_of.get(label, -1) for label in trimmed]
    codes = np.append(new_codes, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, new_labels, ordered=column.cat.ordered))


def _trimmed(label: object) -> object:
    return label.strip() if isinstance(label, str) else label


def _is_blank(label: object) -> bool:
    """Empty text, or what ``astype(str)`` makes of a missing value."""
    return isinstance(label, str) and label.strip() in ("", "nan", "<NA>", "NaT")


def _as_number(label: Any) -> float:
    if label is None:
        return np.nan
    if not isinstance(label, str):
        return float(label)
    text = label.strip().lower()
    if "_" in text:
        raise ValueError("Python reads 1_2 as a number, and nobody else does.")
    return float({"true": "1", "false": "0"}.get(text, text))


def words_among(labels: Iterable[object]) -> list[object]:
    """The labels that are not numbers."""
    words = []
    for label in labels:
        try:
            _as_number(label)
        except (TypeError, ValueError):
            words.append(label)
    return words


def plain_label(label: Hashable) -> Hashable:
    """A level as a plain Python value, with 1.0 and True as 1."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, bool):
        return int(label)
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label


def label_text(label: Hashable) -> str:
    """One spelling for 2, 2.0 and ' 2'."""
    return str(plain_label(label)).strip()


def is_dated(column: pd.Series) -> bool:
    """Whether its type is one of pandas' own for dates, durations or periods."""
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def years_if_yearly(column: pd.Series) -> pd.Series:
    """pandas reads a Stata year as the first of January."""
    if not types.is_datetime64_dtype(column.dtype):
        return column
    starts_year = column.dt.is_year_start & (column.dt.hour == 0)
    return column.dt.year.astype(float) if starts_year.all() else column


def codes_that_merge(text: pd.Series | np.ndarray, numbers: pd.Series | np.ndarray) -> list[str]:
    """Two labels that are one number, as '0420' and '420' are. '1' and '1.0' are taken for one label."""
    pairs = pd.DataFrame({"text": pd.Series(text, dtype=object), "number": numbers})
    pairs = pairs.dropna().drop_duplicates("text")
    pairs = pairs[pairs["text"].str.fullmatch(r"[\d.]+")]
    without_zero_decimals = pairs["text"].str.replace(r"\.0*$", "", regex=True)
    pairs = pairs[~without_zero_decimals.duplicated()]
    shared = pairs[pairs["number"].duplicated(keep=False)]
    return shared.sort_values("number", kind="stable")["text"].tolist()[:2]

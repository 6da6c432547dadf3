"""Columns that would get one dummy for each value, although they look like numbers, dates or one label."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.data.columns import CLOCK, DATE, words_among
from cvxsens.data.table import spelt_twice
from cvxsens.errors import DataError, listing, warn

_MISSING_MARKER = re.compile(r"#?n/?a|null|none|missing|\.[a-z]?|\?|-+", re.IGNORECASE)
_GARBLED_NUMBER = r"[-+−<>$€£]?\s*\d[\d.,' \xa0]*%?"
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64, np.timedelta64)
# More ordered numbers than this are a measurement, as when pandas reads a Stata column whose labels no observation has.
_MOST_GRADES = 10


def check_labels(column: Any, term: str, columns: Sequence[Hashable]) -> None:
    """Warn of, or refuse, a term that is read as categories without the user's ``C(...)``."""
    try:
        labels = list(column.dropna().unique())
    except TypeError:
        return
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    dates = [each for each in labels if isinstance(each, _DATE_TYPES) or DATE.fullmatch(str(each))]
    if len(labels) > 2 and len(dates) > len(labels) / 2:
        warn(
            f"{term} holds dates or times, and gets a dummy for each of its {len(labels):,} values. "
            f"{date_as_number(term, dates[0])} To keep the dummies, write C({term})."
        )
    elif is_category:
        _warn_of_labelled_numbers(labels, term, column.cat.ordered)
    else:
        _refuse_stray_words(list(dict.fromkeys(map(str, labels))), term, columns)
    if pair := spelt_twice(labels, plain_spelling):
        warn(f"{term} has both {pair}. Spell them alike, or write C({term}) if they differ.")


def date_as_number(term: str, example: object) -> str:
    name = term if term.isidentifier() or "(" in term else f"Q({term!r})"
    if isinstance(example, datetime.timedelta | np.timedelta64):
        return f"For a number, write pd.to_timedelta({name}).dt.total_seconds()."
    if isinstance(example, datetime.time) or re.fullmatch(CLOCK, str(example), re.IGNORECASE):
        return f"For the hour, write pd.to_datetime({name}.astype(str), format='mixed').dt.hour."
    order = ", dayfirst=True or False" if re.match(r"\d\d?[-/.]\d\d?[-/.]", str(example)) else ""
    return f"For a number of days, write pd.to_datetime({name}.astype(str){order}).map(pd.Timestamp.toordinal)."


def _warn_of_labelled_numbers(labels: list[Any], term: str, ordered: bool) -> None:
    words = words_among(labels)
    numbers = len(labels) - len(words)
    if words and (numbers > max(len(words), 2) or (len(labels) > 2 and any(isinstance(each, Real) for each in labels))):
        found = f"numbers beside the labels {listing(map(repr, words), 4)}"
    elif not words and ordered and numbers > _MOST_GRADES:
        found = "numbers"
    else:
        return
    warn(
        f"{term} is a category of {found}, and gets a dummy for each of its {len(labels):,} values. For the number, "
        "convert the column, or read the file without its labels (convert_categoricals=False in pandas). "
        f"To keep the dummies, write C({term})."
    )


def plain_spelling(label: str) -> str:
    # Short codes, as in the genotypes AA and Aa, are often told apart by their case.
    return label if len(label) <= 2 else " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def _refuse_stray_words(labels: list[str], term: str, columns: Sequence[Hashable]) -> None:
    words = words_among(labels)
    # A few labels such as '10 mg' are levels. Dozens of them are a measurement with its unit.
    pattern = _GARBLED_NUMBER + (r"[^\W\d]*" if len(labels) > 20 else "")
    garbled = [word for word in words if re.fullmatch(pattern, str(word).strip())]
    only_markers = len(words) < len(labels) and all(_MISSING_MARKER.fullmatch(str(word).strip()) for word in words)
    if words and (only_markers or len(labels) - len(words) + len(garbled) > max(len(labels) / 2, 2)):
        raise DataError(
            f"{term} is mostly numbers, but {listing(map(repr, words), 4)} cannot be read as numbers. Correct "
            f"those values or mark them as missing. If each value is a category, write C({term}).",
            columns=columns,
        )

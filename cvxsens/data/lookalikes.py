"""Columns that would get one dummy for each value, although they look like numbers, dates or one label."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Real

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


def check_labels(column: pd.Series, term: str, columns: Sequence[Hashable]) -> None:
    """Warn of, or refuse, a term that is read as categories without the user's ``C(...)``."""
    try:
        labels = list(column.dropna().unique())
    except TypeError:
        return
    dates = list(filter(_is_date, labels))
    if len(labels) > 2 and len(dates) > len(labels) / 2:
        warn(
            f"{term} holds dates or times, and gets a dummy for each of its {len(labels):,} values. "
            f"{date_as_number(term, dates[0])} To keep the dummies, write C({term})."
        )
    elif isinstance(column.dtype, pd.CategoricalDtype):
        _warn_of_labelled_numbers(labels, term, column.cat.ordered)
    else:
        texts = list(dict.fromkeys(map(str, labels)))
        _refuse_stray_words(texts, term, columns)
    pair = spelt_twice(labels, plain_spelling)
    if pair:
        warn(f"{term} has both {pair}. Spell them alike, or write C({term}) if they differ.")


def date_as_number(term: str, example: object) -> str:
    """A sentence that gives the expression for a number, for a term whose values are like the ``example``."""
    is_code = term.isidentifier() or "(" in term
    name = term if is_code else f"Q({term!r})"
    if isinstance(example, datetime.timedelta | np.timedelta64):
        return f"For a number, write pd.to_timedelta({name}).dt.total_seconds()."
    if isinstance(example, datetime.time) or re.fullmatch(CLOCK, str(example), re.IGNORECASE):
        return f"For the hour, write pd.to_datetime({name}.astype(str), format='mixed').dt.hour."
    may_start_with_day = re.match(r"\d\d?[-/.]\d\d?[-/.]", str(example))
    options = ", dayfirst=True or False" if may_start_with_day else ""
    return f"For a number of days, write pd.to_datetime({name}.astype(str){options}).map(pd.Timestamp.toordinal)."


def plain_spelling(label: str) -> str:
    """A label without the differences of case, spacing and punctuation that are likely to be slips."""
    if len(label) <= 2:  # Short codes, as in the genotypes AA and Aa, are often told apart by their case.
        return label
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return " ".join(words).rstrip(".")


def _is_date(label: object) -> bool:
    return isinstance(label, _DATE_TYPES) or bool(DATE.fullmatch(str(label)))


def _warn_of_labelled_numbers(labels: list[object], term: str, is_ordered: bool) -> None:
    words = words_among(labels)
    n_numbers = len(labels) - len(words)
    is_mostly_numbers = n_numbers > max(len(words), 2)
    has_unlabelled_values = len(labels) > 2 and any(isinstance(label, Real) for label in labels)
    if words and (is_mostly_numbers or has_unlabelled_values):
        contents = f"numbers beside the labels {listing(map(repr, words), 4)}"
    elif not words and is_ordered and n_numbers > _MOST_GRADES:
        contents = "numbers"
    else:
        return
    warn(
        f"{term} is a category of {contents}, and gets a dummy for each of its {len(labels):,} values. For the number, "
        "convert the column, or read the file without its labels (convert_categoricals=False in pandas). "
        f"To keep the dummies, write C({term})."
    )


def _refuse_stray_words(labels: list[str], term: str, columns: Sequence[Hashable]) -> None:
    words = words_among(labels)
    if not words:
        return
    trimmed = [str(word).strip() for word in words]
    n_numbers = len(labels) - len(words)
    pattern = _GARBLED_NUMBER
    if len(labels) > 20:  # A few labels such as '10 mg' are levels. Dozens of them are a measurement with its unit.
        pattern += r"[^\W\d]*"
    garbled = [word for word in trimmed if re.fullmatch(pattern, word)]
    is_mostly_numbers = n_numbers + len(garbled) > max(len(labels) / 2, 2)
    words_mark_gaps = n_numbers > 0 and all(map(_MISSING_MARKER.fullmatch, trimmed))
    if is_mostly_numbers or words_mark_gaps:
        raise DataError(
            f"{term} is mostly numbers, but {listing(map(repr, words), 4)} cannot be read as numbers. Correct "
            f"those values or mark them as missing. If each value is a category, write C({term}).",
            columns=columns,
        )

"""Columns of numbers and dates that may also be compared with text, or asked for the text that they came as.

They are subclasses of Series because a user's function or set reads them in code that the library never sees.
"""

from __future__ import annotations

import datetime
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.data.columns import is_dated, words_among
from cvxsens.errors import DataError

Ordering = Callable[[Any, Any], Any]


class Numeral(float):
    """One number that came as text. It is a float to arithmetic, and its text to slicing and to string methods."""

    text = ""

    @classmethod
    def of(cls, number: float, text: str) -> Numeral:
        numeral = cls(number)
        numeral.text = text
        return numeral

    def __str__(self) -> str:
        return self.text

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, key: int | slice) -> str:
        return self.text[key]

    def __contains__(self, piece: str) -> bool:
        return piece in self.text

    def __getattr__(self, name: str) -> object:
        return getattr(self.text, name)

    def __eq__(self, other: object) -> bool:
        return self.text == other if isinstance(other, str) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = float.__hash__


class _ComparableWithText(pd.Series):
    """Equality with text goes through ``isin``, and every ordering through `ordered`."""

    def ordered(self, ordering: Ordering, other: object) -> pd.Series:
        raise NotImplementedError

    def __eq__(self, other: object) -> pd.Series:
        return self.isin([other]) if isinstance(other, str) else super().__eq__(other)

    def __ne__(self, other: object) -> pd.Series:
        return ~self.isin([other]) if isinstance(other, str) else super().__ne__(other)

    def __lt__(self, other: object) -> pd.Series:
        return self.ordered(operator.lt, other)

    def __le__(self, other: object) -> pd.Series:
        return self.ordered(operator.le, other)

    def __gt__(self, other: object) -> pd.Series:
        return self.ordered(operator.gt, other)

    def __ge__(self, other: object) -> pd.Series:
        return self.ordered(operator.ge, other)


class Numerals(_ComparableWithText):
    """A column of floats that came as text, for which ``== '03'``, ``.str`` and ``.astype(str)`` work on that text."""

    _internal_names_set = pd.Series._internal_names_set | {"written"}  # noqa: SLF001

    def __init__(self, numbers: pd.Series, written: Callable[[], pd.Series]) -> None:
        """``written`` gives the text. It is a function because most code never asks for it."""
        super().__init__(numbers)
        self.written = written

    def __reduce__(self) -> tuple[object, ...]:
        return Numerals, (pd.Series(self), self.written)

    def ordered(self, ordering: Ordering, other: object) -> pd.Series:
        own = self.written() if isinstance(other, str) else pd.Series(self)
        return ordering(own, other)

    def isin(self, values: Iterable[object]) -> pd.Series:
        values = list(values)
        texts = [value for value in values if isinstance(value, str)]
        if not texts:
            return super().isin(values)
        matches_text = self.written().isin(texts)
        if matches_text.any():
            return matches_text | super().isin([value for value in values if not isinstance(value, str)])
        return super().isin([_number_if_numeral(value) for value in values])

    def astype(self, dtype: object, *args: object, **kwargs: object) -> pd.Series:
        if dtype in (str, "str", "string"):
            return self.written().astype(dtype)
        return super().astype(dtype, *args, **kwargs)

    def fillna(self, value: object = None, **options: object) -> pd.Series:
        if isinstance(value, str):
            return self.written().fillna(value, **options)
        return super().fillna(value, **options)

    def __iter__(self) -> Iterator[float]:
        for number, text in zip(super().__iter__(), self.written(), strict=True):
            yield Numeral.of(number, text) if isinstance(text, str) else number

    def map(self, mapper: object, *args: object, **kwargs: object) -> pd.Series:
        if isinstance(mapper, Mapping | pd.Series):
            has_text_keys = any(isinstance(key, str) for key in mapper.keys())  # noqa: SIM118
            own = self.written() if has_text_keys else pd.Series(self)
            return own.map(mapper, *args, **kwargs)
        return pd.Series(list(self), self.index, object, self.name).map(mapper, *args, **kwargs)

    def apply(self, function: object, *args: object, **kwargs: object) -> pd.Series:
        # pandas hands a NumPy function the whole column, and any other function one value at a time.
        if isinstance(function, np.ufunc) or not callable(function):
            return pd.Series(self).apply(function, *args, **kwargs)
        return pd.Series(list(self), self.index, object, self.name).apply(function, *args, **kwargs)

    @property
    def str(self) -> Any:
        return self.written().str


def _number_if_numeral(value: object) -> object:
    if isinstance(value, str) and not value.isalpha() and not words_among([value]):
        return float(value)
    return value


class Dates(_ComparableWithText):
    """A column of dates, which pandas would find in no list of their text, and which as text may have no order."""

    def isin(self, values: Iterable[object]) -> pd.Series:
        if is_dated(self):
            return super().isin(pd.array([beside_dates(value, self) for value in values], dtype=self.dtype))
        return super().isin(values)

    def ordered(self, ordering: Ordering, other: object) -> pd.Series:
        if not is_dated(self) and not _is_alphabetical(pd.Series(self), other, ordering):
            raise DataError(
                f"The column {self.name!r} holds dates as text, which would be compared letter by letter. Write it, "
                "and what it is compared with, in the same form, such as 2011-06-30.",
                columns=[self.name],
            )
        if isinstance(other, pd.Series):
            other = pd.Series(other)
        return ordering(pd.Series(self), beside_dates(other, self))


def beside_dates(value: object, column: pd.Series) -> object:
    """Beside a column of dates, '2021-06-30', 2021 and a day with no time are times in the column's own zone."""
    if column.dtype.kind != "M" or not isinstance(value, str | Real | datetime.date):
        return value
    time = pd.Timestamp(str(value))
    has_times_of_day = str(column.dtype).startswith(("datetime", "timestamp"))  # Arrow also has a type for days.
    if not has_times_of_day:
        return time.date()
    return time if time.tz else time.tz_localize(column.dt.tz)


def _is_alphabetical(dates: pd.Series, other: object, ordering: Ordering) -> bool:
    """Whether all are written alike from the year or the hour down, and the digits that some lack do not matter."""
    sides = pd.DataFrame({"left": dates, "right": other}).dropna().astype(str)
    texts = pd.unique(sides.to_numpy().ravel())
    forms = {re.sub(r"\d", "0", text) for text in texts}
    longest = max(forms, key=len, default="")
    if not longest.startswith(("0000", "00:")):
        return False
    if not all(longest.startswith(form) for form in forms):
        return False
    n_shared = min(map(len, forms))
    by_whole_text = ordering(sides["left"], sides["right"])
    by_shared_part = ordering(sides["left"].str[:n_shared], sides["right"].str[:n_shared])
    return bool(by_whole_text.equals(by_shared_part))

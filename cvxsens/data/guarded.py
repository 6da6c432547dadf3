"""The table as a user's constraint set sees it, guarded against comparisons that would be false in silence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxsens.data.sample import missing_for_a_set
from cvxsens.data.table import words_among
from cvxsens.errors import DataError, suggestion


class GuardedFrame(pd.DataFrame):
    """Selecting a column that has missing values is an error."""

    @property
    def _constructor(self) -> type[GuardedFrame]:
        return GuardedFrame

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.columns:
            raise _NoColumnError(f"The table has no column {key!r}. {suggestion(key, self.columns)}")
        picked = super().__getitem__(key)
        if isinstance(key, str | list) and not any(isinstance(each, bool | np.bool_) for each in key):
            if picked.isna().to_numpy().any():
                gaps = pd.DataFrame(picked).isna().sum()
                raise missing_for_a_set(gaps[gaps > 0].to_dict())
            if isinstance(picked, pd.Series) and picked.dtype == float:
                return _Numbers(picked)
        return picked


class _Numbers(pd.Series):
    """Numbers that may have come as text, so that ``column == '3'`` still finds its rows."""

    def __eq__(self, other: object) -> Any:
        return super().__eq__(_number(other))

    def __ne__(self, other: object) -> Any:
        return super().__ne__(_number(other))

    def isin(self, values: Any) -> Any:
        return super().isin([_number(value) for value in values])


def _number(value: object) -> object:
    return float(value) if isinstance(value, str) and not value.isalpha() and not words_among([value]) else value


class _NoColumnError(DataError, KeyError):
    __str__ = DataError.__str__

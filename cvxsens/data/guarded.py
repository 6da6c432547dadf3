"""The table as a user's constraint set sees it, guarded against comparisons that would be false in silence."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.data.frame import Frame
from cvxsens.data.sample import missing_for_a_set
from cvxsens.errors import DataError, suggestion


class GuardedFrame(Frame):
    """Selecting a column that has missing values is an error."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.columns:
            raise _NoColumnError(f"The table has no column {key!r}. {suggestion(key, self.columns)}", columns=[key])
        picked = super().__getitem__(key)
        return _complete(picked) if _names_columns(key) else picked

    def get(self, key: Any, default: Any = None) -> Any:
        # pandas would answer the guard's error with the default too.
        try:
            return self[key]
        except KeyError:
            return default

    @property
    def loc(self) -> Any:
        return _Indexer(self, super().loc)

    @property
    def iloc(self) -> Any:
        return _Indexer(self, super().iloc)


def _names_columns(key: Any) -> bool:
    if isinstance(key, list | pd.Index | np.ndarray):
        return not any(isinstance(each, bool | np.bool_) for each in key[:1])
    return isinstance(key, str | int | np.integer)


def _complete(picked: Any) -> Any:
    if isinstance(picked, pd.Series):
        if (gaps := pd.isna(picked.values)).any():
            raise missing_for_a_set({picked.name: int(gaps.sum())})
    elif (counts := pd.DataFrame(picked).isna().sum()).any():
        raise missing_for_a_set(counts[counts > 0].to_dict())
    return picked


class _Indexer:
    """``loc`` or ``iloc``, with the same guard wherever the user's key picks columns."""

    def __init__(self, frame: GuardedFrame, indexer: Any) -> None:
        self._frame, self._indexer = frame, indexer

    def __getitem__(self, key: Any) -> Any:
        caller = inspect.currentframe().f_back.f_globals  # type: ignore[union-attr]
        # pandas itself picks columns so, to print a table for one.
        if not isinstance(key, tuple) or caller.get("__name__", "").startswith("pandas."):
            return self._indexer[key]
        # loc takes one column whole before it picks the rows, and only the rows picked need values.
        is_one_column = self._indexer.name == "loc" and isinstance(key[-1], str) and key[-1] in self._frame.columns
        picked = (pd.DataFrame(self._frame).loc if is_one_column else self._indexer)[key]
        if isinstance(picked, pd.DataFrame):
            return picked if picked.columns.equals(self._frame.columns) else _complete(picked)
        if isinstance(picked, pd.Series):
            return picked if picked.index.equals(self._frame.columns) else _complete(self._frame.with_numerals(picked))
        return _complete(pd.Series([picked], name=key[-1])).iloc[0]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._indexer[key] = value

    def __call__(self, axis: Any = None) -> _Indexer:
        return _Indexer(self._frame, self._indexer(axis))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)


class _NoColumnError(DataError, KeyError):
    __str__ = DataError.__str__

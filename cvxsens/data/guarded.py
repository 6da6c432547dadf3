"""The table as a user's constraint set sees it, guarded against comparisons that would be false in silence."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from cvxsens.data.frame import Frame
from cvxsens.data.sample import missing_for_a_set
from cvxsens.errors import DataError, suggestion


def _unguarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of the whole table that pandas carries out by selecting every column, which the user did not ask for."""

    @functools.wraps(method)
    def on_plain_table(frame: GuardedFrame, *args: object, **options: object) -> Any:
        result = method(pd.DataFrame(frame), *args, **options)
        if isinstance(result, pd.DataFrame):
            return GuardedFrame(result).__finalize__(frame)
        return result

    return on_plain_table


class GuardedFrame(Frame):
    """Selecting a column that has missing values is an error."""

    __repr__ = _unguarded(pd.DataFrame.__repr__)
    _repr_html_ = _unguarded(pd.DataFrame._repr_html_)
    to_string = _unguarded(pd.DataFrame.to_string)
    to_html = _unguarded(pd.DataFrame.to_html)
    to_dict = _unguarded(pd.DataFrame.to_dict)
    to_records = _unguarded(pd.DataFrame.to_records)
    itertuples = _unguarded(pd.DataFrame.itertuples)
    isin = _unguarded(pd.DataFrame.isin)
    melt = _unguarded(pd.DataFrame.melt)

    def __getitem__(self, key: object) -> Any:
        if isinstance(key, str) and key not in self.columns:
            raise _NoColumnError(f"The table has no column {key!r}. {suggestion(key, self.columns)}", columns=[key])
        picked = super().__getitem__(key)
        if _names_columns(key):
            _require_complete(picked)
        return picked

    def get(self, key: object, default: object = None) -> Any:
        # pandas would answer the guard's error with the default too.
        try:
            return self[key]
        except KeyError:
            return default

    def groupby(self, *keys: object, **options: object) -> DataFrameGroupBy:
        """pandas' own groups, except that ``nunique``, which selects every column in turn, reads the plain table."""

        def nunique(dropna: bool = True) -> pd.DataFrame:
            return pd.DataFrame(self).groupby(*keys, **options).nunique(dropna)

        groups = super().groupby(*keys, **options)
        groups.nunique = nunique
        return groups

    @property
    def loc(self) -> _Indexer:
        return _Indexer(self, "loc")

    @property
    def iloc(self) -> _Indexer:
        return _Indexer(self, "iloc")


def _names_columns(key: object) -> bool:
    """Whether a key in square brackets picks columns. A mask or a slice picks rows."""
    if isinstance(key, list | pd.Index | np.ndarray):
        return len(key) == 0 or not isinstance(key[0], bool | np.bool_)
    return isinstance(key, str | int | np.integer)


def _require_complete(picked: pd.Series | pd.DataFrame) -> None:
    if isinstance(picked, pd.Series):
        n_missing = int(pd.isna(picked.values).sum())
        if n_missing:
            raise missing_for_a_set({picked.name: n_missing})
        return
    counts = pd.DataFrame(picked).isna().sum()
    if counts.any():
        raise missing_for_a_set(counts[counts > 0].to_dict())


class _Indexer:
    """``loc`` or ``iloc``, with the same guard wherever the key picks columns."""

    def __init__(self, frame: GuardedFrame, kind: str, axis: object = None) -> None:
        self._frame = frame
        self._kind = kind
        self._indexer = getattr(super(GuardedFrame, frame), kind)
        if axis is not None:
            self._indexer = self._indexer(axis)

    def __getitem__(self, key: object) -> Any:
        if not isinstance(key, tuple):
            return self._indexer[key]
        # pandas takes a column whole before it picks the rows, and only the rows picked need values.
        plain_indexer = getattr(pd.DataFrame(self._frame), self._kind)
        picked = plain_indexer(self._indexer.axis)[key]
        if isinstance(picked, pd.DataFrame):
            if not picked.columns.equals(self._frame.columns):
                _require_complete(picked)
            return GuardedFrame(picked).__finalize__(self._frame)
        if not isinstance(picked, pd.Series):
            _require_complete(pd.Series([picked], name=key[-1]))
            return picked
        is_whole_row = picked.index.equals(self._frame.columns)
        if is_whole_row:
            return picked
        _require_complete(picked)
        return self._frame.comparable_with_text(picked)

    def __setitem__(self, key: object, value: object) -> None:
        self._indexer[key] = value

    def __call__(self, axis: object = None) -> _Indexer:
        return _Indexer(self._frame, self._kind, axis)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)


class _NoColumnError(DataError, KeyError):
    __str__ = DataError.__str__

"""The one place where a user's table enters: a private copy whose columns are typed when first read."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from cvxsens.arrays import Bools, Floats
from cvxsens.data.columns import EXACT_IN_FLOAT, Column, clean, plain_label, words_among
from cvxsens.errors import DataError, listing, python_only, suggestion

Gaps = dict[Hashable, Bools]
"""For each column that has missing values, which observations lack one."""

_ROWS_SHOWN = 5


class Table:
    """Rows of a user's table. Its columns have a plain index, and `index` keeps the user's own."""

    index: pd.Index
    header: pd.Index
    _frame: pd.DataFrame

    def __init__(self, data: object, n_observed: int | None = None) -> None:
        """Any rows after the first ``n_observed`` are new points, from which a formula takes no knots or centring."""
        self.n_observed = n_observed
        self._typed: dict[Hashable, Column] = {}
        if isinstance(data, Table):  # No table is ever changed in place, so two can share their columns.
            self.index = data.index
            self.header = data.header
            self._frame = data._frame  # noqa: SLF001
            return
        frame = _in_pandas(data)
        if frame.empty:
            raise DataError("The table is empty. Check the filter or the file that it came from.")
        if frame.columns.nlevels > 1:
            raise DataError("The table's header has several levels. Give each column one name.")
        self.index = frame.index.copy(deep=True)
        self.header = frame.columns.copy(deep=True)
        self._frame = pd.DataFrame(frame, copy=True).reset_index(drop=True)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, Hashable) and name in self._frame.columns

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_typed": {}}

    @property
    def names(self) -> list[Hashable]:
        return list(self._frame.columns)

    def where(self, keep: Bools) -> Self:
        """A table of some rows. Its columns are typed anew, so a stray word in a dropped row does no harm."""
        if keep.all():
            return self
        part = copy.copy(self)  # Like a pickle, a copy leaves the typed columns behind.
        part._frame = self._frame[keep].reset_index(drop=True)  # noqa: SLF001
        part.index = self.index[keep]
        return part

    def extended(self, index: pd.Index, columns: Mapping[Hashable, pd.Series]) -> Table:
        """The table with new points under this index. Those have values only in the ``columns``, given for all rows."""
        frame = self._frame.reindex(range(len(self) + len(index)))
        for name, column in columns.items():
            frame[name] = column
        labels = [*self.index.to_flat_index(), *index.to_flat_index()]
        return Table(frame.set_axis(pd.Index(labels, tupleize_cols=False)), n_observed=len(self))

    def observed(self) -> Table:
        """The table without any new points."""
        if self.n_observed is None:
            return self
        return self.where(np.arange(len(self)) < self.n_observed)

    def in_row_order(self, values: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
        """Undo any sorting or grouping of values that were computed from its columns. Their index says how."""
        rows = pd.RangeIndex(len(self))
        if values.index.equals(rows):
            return values
        places = values.index.get_level_values(-1)  # Grouping adds levels before it.
        if places.dtype.kind == "i" and np.array_equal(np.sort(places), rows):
            return values.iloc[np.argsort(places)].reset_index(drop=True)
        return values

    def no_column(self, name: Hashable) -> DataError:
        return DataError(f"The table has no column {name!r}. {self.hint_for(name)}", columns=[name])

    def hint_for(self, name: Hashable) -> str:
        """What may have been meant by a name that no column has."""
        hint = suggestion(name, self.names)
        if name in self.index.names:
            hint = "It is in the index: use reset_index() to make it a column."
        elif "(" in str(name):
            hint += " A name in a list, or of the treatment, is never evaluated: write a formula, or add the column."
        return hint

    def raw(self, name: Hashable) -> pd.Series:
        """The column exactly as it was passed."""
        if not isinstance(name, Hashable):
            raise DataError(
                f"A column's name was expected, not a {type(name).__name__}. Put it in the table and name it."
            )
        if name not in self:
            raise self.no_column(name)
        column = self._frame[name]
        if column.ndim > 1:
            raise DataError(
                f"The table has {column.shape[1]} columns named {name!r}. Rename or drop all but one.", columns=[name]
            )
        return column

    def lag_named_by(self, call: ast.Call, names: Mapping[str, Any]) -> Hashable | None:
        """The column that a call of ``lag`` stands for. Only a panel has any."""
        return None

    def typed(self, name: Hashable) -> Column:
        if not isinstance(name, Hashable) or name not in self._typed:
            self._typed[name] = Column.of(self.raw(name))
        return self._typed[name]

    def column(self, name: Hashable) -> pd.Series:
        """The column as floats if it holds numbers of any type, and as trimmed labels otherwise."""
        return self.typed(name).clean

    def all_columns(self) -> Iterator[Column]:
        """Every column by its position, since several may share a name."""
        for _, raw in self._frame.items():
            yield Column.of(raw)

    def numbers(self, name: Hashable, role: str) -> Floats:
        return as_numbers(self.column(name), f"The {role} {name!r}", self, [name])

    def missing(self, names: Iterable[Hashable]) -> Gaps:
        gaps = {}
        for name in names:
            is_missing = pd.isna(self.column(name).to_numpy())
            if is_missing.any():
                gaps[name] = is_missing
        return gaps

    def spelling_hint(self, names: Iterable[Hashable]) -> str:
        """A sentence to end an error with, if one of these columns has labels that differ only in letter case."""
        for name in names:
            pair = spelt_twice(self.column(name).unique(), str.casefold)
            if pair:
                return f" The likely cause is that {name!r} has both {pair}: spell them alike."
        return ""

    def refuse_rows(self, which: Bools, fault: str, remedy: str = ". Correct them.", **details: Any) -> None:
        """Raise if there are any such observations. They are named between the ``fault`` and the ``remedy``."""
        if which.any():
            raise DataError(f"{fault} " + self.describe_rows(which) + remedy, **details)

    def describe_rows(self, which: Bools) -> str:
        count = int(which.sum())
        noun = "row" if count == 1 else "rows"
        labels = listing(self.index[which][:_ROWS_SHOWN].tolist())
        if count > _ROWS_SHOWN:
            labels += f" and {count - _ROWS_SHOWN:,} more"
        where = python_only("index", "counting from the first row of data:")
        return f"{count:,} {noun} (" + where + f" {labels})"


def levels_of(column: pd.Series) -> list[Hashable]:
    """The distinct values as plain Python values, in order of appearance."""
    return [plain_label(level) for level in column.dropna().unique()]


def spelt_twice(labels: Iterable[object], plain: Callable[[str], str]) -> str:
    """The first two labels that have one ``plain`` spelling, for a message; empty if no two have."""
    first_seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            first = first_seen.setdefault(plain(label), label)
            if first != label:
                return f"{first!r} and {label!r}"
    return ""


def merged(several: Iterable[Gaps]) -> Gaps:
    union: Gaps = {}
    for gaps in several:
        for name, is_missing in gaps.items():
            union[name] = union.get(name, False) | is_missing
    return union


def in_any(gaps: Gaps, n: int) -> Bools:
    """Which of the ``n`` observations lack a value in at least one column."""
    is_incomplete = np.zeros(n, bool)
    for is_missing in gaps.values():
        is_incomplete |= is_missing
    return is_incomplete


def _in_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        advice = "Read a file with pandas.read_csv, or convert a table with pandas.DataFrame."
        if hasattr(data, "collect"):
            advice = "Call its collect method first."
        raise DataError(
            f"data must be a pandas DataFrame, or a polars or Arrow table, not {type(data).__name__}. {advice}",
            argument="data",
        )
    try:
        frame = data.to_pandas()
    except ImportError:
        raise DataError("This table needs pyarrow to be read. Run: pip install pyarrow", argument="data") from None
    # A null turns a column of integers into floats, in which long identifiers merge.
    for name, column in frame.select_dtypes(float).items():
        if column.hasnans and column.abs().max() >= EXACT_IN_FLOAT:
            source = data[name]
            exact = source.to_pylist() if hasattr(source, "to_pylist") else list(source)
            frame[name] = pd.array(exact)
    return frame


def as_printed(column: pd.Series) -> pd.Series:
    """Single precision as the decimals that it stands for: 5.7, not 5.699999809265137."""
    if getattr(column.dtype, "numpy_dtype", column.dtype) != np.float32:
        return column
    decimals = column.to_numpy(np.float32, na_value=np.nan).astype(str)
    return pd.Series(decimals.astype(float), column.index)


def as_numbers(column: pd.Series, what: str, table: Table, columns: Iterable[Hashable] = ()) -> Floats:
    """A column that must hold finite numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = clean(column)
    if column.dtype.kind in "mM" or types.infer_dtype(column) in ("timedelta", "date", "datetime"):
        raise DataError(
            f'{what} holds durations or dates, which have no unit. Give a number, as in "(end - start).dt.days" or '
            '"stay.dt.total_seconds() / 3600".',
            columns=columns,
        )
    if column.dtype != float:
        words = words_among(column.dropna().astype(str).unique())
        name = next(iter(columns), "answer")
        word = next(iter(words), "yes")
        raise DataError(
            f"{what} must be numbers, but holds {listing(map(repr, words), 4)}. Correct those values or mark them as "
            f'missing; for a yes/no column, compare it, as in "{name} == {word!r}".',
            columns=columns,
        )
    values: Floats = column.to_numpy(copy=True)
    require_finite(values, what, table, columns)
    if np.abs(values).max(initial=0) > 1e100:
        raise DataError(f"{what} is too large to compute with. Rescale it.", columns=columns)
    return values


def require_finite(values: Floats, what: str, table: Table, columns: Iterable[Hashable] = ()) -> None:
    is_finite = np.isfinite(values).reshape(len(values), -1)
    table.refuse_rows(
        np.asarray(~is_finite.all(axis=1)),
        f"{what} is infinite or undefined in",
        ". Correct or drop those rows, or change the expression (the logarithm of 0 is a common cause).",
        columns=columns,
    )


def numbers_of(value: Any, what: str, table: Table, columns: Iterable[Hashable]) -> Floats:
    """The value of an expression that must give one finite number for each observation."""
    if np.ndim(value) != 1:
        raise DataError(f"{what} must be one number for each observation.")
    return as_numbers(pd.Series(value).reset_index(drop=True), what, table, columns)

"""The one place where a user's table enters: a private copy whose columns are cleaned when first read."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cvxsens.arrays import Bools, Floats
from cvxsens.containers import grouped
from cvxsens.errors import DataError, listing, python_only, refuse_any, suggestion


class Table:
    """Rows of a user's table. Columns have a plain index: clean from `column`, in their own type from `passed`."""

    def __init__(self, data: object, n_observed: int | None = None) -> None:
        """Any rows after the first ``n_observed`` are new points, from which a formula takes no knots or centring."""
        frame, self.observed = _in_pandas(data), slice(n_observed)
        refuse_any(
            (frame.empty, "The table is empty. Check the filter or the file that it came from."),
            (frame.columns.nlevels > 1, "The table's header has several levels. Give each column one name."),
            error=DataError,
        )
        self.index, self.header = frame.index.copy(deep=True), frame.columns.copy(deep=True)
        self._frame = pd.DataFrame(frame, copy=True).reset_index(drop=True)
        self._clean: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, Hashable) and name in self._frame.columns

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_clean": {}}

    @property
    def names(self) -> list[Hashable]:
        return list(self._frame.columns)

    def where(self, keep: Bools) -> Table:
        return self if keep.all() else self._part(self._frame[keep].reset_index(drop=True), self.index[keep])

    def _part(self, frame: Any, index: Any) -> Table:
        part = copy.copy(self)
        part._frame, part.index = frame, index  # noqa: SLF001
        return part

    def no_column(self, name: Hashable) -> DataError:
        hint = suggestion(name, self.names)
        if name in self.index.names:
            hint = "It is in the index: use reset_index() to make it a column."
        elif "(" in str(name):
            hint += " A name in a list, or of the treatment, is never evaluated: write a formula, or add the column."
        return DataError(f"The table has no column {name!r}. {hint}", columns=[name])

    def raw(self, name: Hashable) -> Any:
        if not isinstance(name, Hashable):
            raise DataError(
                f"A column's name was expected, not a {type(name).__name__}. Put it in the table and name it."
            )
        if name not in self:
            raise self.no_column(name)
        if (column := self._frame[name]).ndim > 1:
            raise DataError(
                f"The table has {column.shape[1]} columns named {name!r}. Rename or drop all but one.", columns=[name]
            )
        return column

    def column(self, name: Hashable) -> Any:
        if not isinstance(name, Hashable) or name not in self._clean:
            self._clean[name] = clean(self.raw(name))
        return self._clean[name]

    def passed(self, name: Hashable) -> Any:
        """The column in its own type. Only integers are widened, text is trimmed, and numbers held as text are read."""
        raw, cleaned = self.raw(name), self.column(name)
        if isinstance(raw.dtype, pd.CategoricalDtype):
            return _trimmed_categories(raw)
        if raw.dtype == np.float64 or raw.dtype == np.int64:
            return raw
        if cleaned.dtype != float:
            return raw if isinstance(raw.dtype, pd.PeriodDtype | pd.IntervalDtype) else cleaned
        held = types.infer_dtype(raw.sparse.to_dense() if isinstance(raw.dtype, pd.SparseDtype) else raw)
        if held == "boolean":
            return cleaned.astype("boolean" if cleaned.hasnans else bool)
        if held == "integer" and cleaned.abs().max() >= 2**53:
            exact = pd.Series(pd.array(raw.to_numpy(object, na_value=None).tolist()))
            return exact if exact.hasnans else pd.Series(exact.tolist())
        if held == "integer" and not cleaned.hasnans:
            return cleaned.astype(np.int64)
        # 5.7 in single precision is below 5.7 in double. Whole numbers are the same in both, and safer when wide.
        kind = getattr(raw.dtype, "numpy_dtype", raw.dtype)
        return cleaned.astype(kind) if kind in (np.float16, np.float32) and (cleaned % 1 > 0).any() else cleaned

    def written(self, name: Hashable) -> Any:
        """The text of a column whose numbers are held as text. None for any other."""
        raw = self.raw(name)
        if types.is_numeric_dtype(raw) or types.is_bool_dtype(raw) or self.column(name).dtype != float:
            return None
        codes, labels = pd.factorize(raw)
        if not any(isinstance(label, str) and not _is_blank(label) for label in labels):
            return None
        texts = [None if _is_blank(label) else str(plain_label(label)).strip() for label in labels]
        return pd.Series(np.array([*texts, None], dtype=object)[codes], dtype=object)

    def each_column(self) -> Iterator[Table]:
        """A table for each column, since several may share a name."""
        return (self._part(self._frame.iloc[:, [place]], self.index) for place in range(self._frame.shape[1]))

    def numbers(self, name: Hashable, role: str) -> Floats:
        return as_numbers(self.column(name), f"The {role} {name!r}", self, [name])

    def missing(self, names: Iterable[Hashable]) -> dict[Hashable, Bools]:
        """Which observations lack a value, for those of the columns that lack any."""
        gaps = {name: pd.isna(self.column(name).to_numpy()) for name in names}
        return {name: gap for name, gap in gaps.items() if gap.any()}

    def spelling_hint(self, names: Iterable[Hashable]) -> str:
        """A sentence to end an error with, if one of these columns has labels that differ only in letter case."""
        for name in names:
            if pair := spelt_twice(self.column(name).unique(), str.casefold):
                return f" The likely cause is that {name!r} has both {pair}: spell them alike."
        return ""

    def refuse_rows(self, which: Bools, fault: str, remedy: str = ". Correct them.", **details: Any) -> None:
        """Raise if there are any such observations. They are named between the ``fault`` and the ``remedy``."""
        if which.any():
            raise DataError(f"{fault} " + self.describe_rows(which) + remedy, **details)

    def describe_rows(self, which: Bools) -> str:
        count = int(which.sum())
        labels = listing([*self.index[which][:5].tolist(), *[None] * (count - 5)], 5)
        where = python_only("index", "counting from the first row of data:")
        return f"{count:,} {'row' if count == 1 else 'rows'} (" + where + f" {labels})"


def spelt_twice(labels: Iterable[object], plain: Callable[[str], str]) -> str:
    """The first two labels that have one ``plain`` spelling, for a message; empty if no two have."""
    seen, words = dict[str, str](), (each for each in labels if isinstance(each, str))
    return next(
        (f"{other!r} and {each!r}" for each in words if (other := seen.setdefault(plain(each), each)) != each), ""
    )


def merged(gaps: Iterable[dict[Hashable, Bools]]) -> dict[Hashable, Bools]:
    by_name = grouped(each for some in gaps for each in some.items())
    return {name: np.any(own, axis=0) for name, own in by_name.items()}


def in_any(gaps: dict[Hashable, Bools], n: int) -> Bools:
    return np.logical_or.reduce([np.zeros(n, bool), *gaps.values()])


def _in_pandas(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data
    if not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        advice = "Read a file with pandas.read_csv, or convert a table with pandas.DataFrame."
        raise DataError(
            f"data must be a pandas DataFrame, or a polars or Arrow table, not {type(data).__name__}. "
            + ("Call its collect method first." if hasattr(data, "collect") else advice),
            argument="data",
        )
    try:
        frame = data.to_pandas()
    except ImportError:
        raise DataError("This table needs pyarrow to be read. Run: pip install pyarrow", argument="data") from None
    # A null turns a column of integers into floats, in which long identifiers merge.
    for name, column in frame.select_dtypes(float).items():
        if column.hasnans and column.abs().max() >= 2**53:
            own = data[name]
            frame[name] = pd.array(own.to_pylist() if hasattr(own, "to_pylist") else list(own))
    return frame


def clean(column: Any) -> Any:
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
    labels = [None if _is_blank(value) else value.strip() if isinstance(value, str) else value for value in distinct]
    try:
        return pd.Series(np.array([*map(_as_number, labels), np.nan])[codes])
    except (TypeError, ValueError):
        return pd.Series(pd.Series([*labels, None], dtype=object).to_numpy()[codes], dtype=object)


def _trimmed_categories(column: Any) -> Any:
    """Labels lose their padding, and blank ones are missing. Unused levels stay, so that the codes do."""
    old = list(column.cat.categories)
    trimmed = [label.strip() if isinstance(label, str) else label for label in old]
    if trimmed == old and not any(map(_is_blank, old)):
        return column
    new = list(dict.fromkeys(trimmed))
    places = {label: -1 if _is_blank(label) else place for place, label in enumerate(new)}
    codes = np.array([*map(places.get, trimmed), -1])[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, new, ordered=column.cat.ordered))


def years_if_yearly(column: Any) -> Any:
    """pandas reads a Stata year as the first of January."""
    if not types.is_datetime64_dtype(column.dtype) or not (column.dt.is_year_start & (column.dt.hour == 0)).all():
        return column
    return column.dt.year.astype(float)


def codes_that_merge(text: Any, numbers: Any) -> list[str]:
    """Two labels that are one number, as '0420' and '420' are. '1' and '1.0' are taken for one label."""
    pairs = pd.DataFrame({"text": pd.Series(text, dtype=object), "number": numbers}).dropna().drop_duplicates("text")
    pairs = pairs[pairs["text"].str.fullmatch(r"[\d.]+")]
    pairs = pairs[~pairs["text"].str.replace(r"\.0*$", "", regex=True).duplicated()]
    shared = pairs[pairs["number"].duplicated(keep=False)]
    return shared.sort_values("number", kind="stable")["text"].tolist()[:2]


def _is_blank(label: object) -> bool:
    """Empty text, or what ``astype(str)`` makes of a missing value."""
    return isinstance(label, str) and label.strip() in ("", "nan", "<NA>", "NaT")


def _as_number(value: Any) -> float:
    if isinstance(value, str):
        text = value.strip().lower()
        if "_" in text:
            raise ValueError("Python reads 1_2 as a number, and nobody else does.")
        return float({"true": "1", "false": "0"}.get(text, text))
    return np.nan if value is None else float(value)


def words_among(labels: Iterable[object]) -> list[object]:
    """The labels that are not numbers."""
    words = []
    for label in labels:
        try:
            _as_number(label)
        except (TypeError, ValueError):
            words.append(label)
    return words


def plain_label(value: Any) -> Any:
    """A level as a plain Python value, with 1.0 as 1."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    return int(value) if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()) else value


def as_printed(column: Any) -> Any:
    """Single precision as the decimals that it stands for: 5.7, not 5.699999809265137."""
    if getattr(column.dtype, "numpy_dtype", column.dtype) != np.float32:
        return column
    return pd.Series(column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float), column.index)


def as_numbers(column: Any, what: str, table: Table, columns: Iterable[Hashable] = ()) -> Floats:
    """A column that must hold finite numbers."""
    column = clean(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    if column.dtype.kind in "mM" or types.infer_dtype(column) in ("timedelta", "date", "datetime"):
        raise DataError(
            f'{what} holds durations or dates, which have no unit. Give a number, as in "(end - start).dt.days" or '
            '"stay.dt.total_seconds() / 3600".',
            columns=columns,
        )
    if column.dtype != float:
        words = words_among(column.dropna().astype(str).unique())
        raise DataError(
            f"{what} must be numbers, but holds {listing(map(repr, words), 4)}. Correct those values or mark them as "
            "missing; for a yes/no column, compare it, as in "
            + f'"{next(iter(columns), "answer")} == {next(iter(words), "yes")!r}".',
            columns=columns,
        )
    values: Floats = column.to_numpy(copy=True)
    require_finite(values, what, table, columns)
    if np.abs(values).max(initial=0) > 1e100:
        raise DataError(f"{what} is too large to compute with. Rescale it.", columns=columns)
    return values


def require_finite(values: Floats, what: str, table: Table, columns: Iterable[Hashable] = ()) -> None:
    table.refuse_rows(
        np.asarray(~np.isfinite(values).reshape(len(values), -1).all(axis=1)),
        f"{what} is infinite or undefined in",
        ". Correct or drop those rows, or change the expression (the logarithm of 0 is a common cause).",
        columns=columns,
    )

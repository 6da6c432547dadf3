"""A table with one row for each person and period, in which expressions can read earlier periods."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from cvxsens.arrays import Bools, Ints
from cvxsens.data.binding import unmarked
from cvxsens.data.columns import clean, plain_label
from cvxsens.data.factors import Factor
from cvxsens.data.limits import MOST_PERIODS
from cvxsens.data.operators import Value
from cvxsens.data.schemes import identifiers
from cvxsens.data.table import Table, in_any
from cvxsens.errors import DataError, listing, python_only

_BEFORE_THE_FIRST = "(none)"
LAG_OF_A_COLUMN = re.compile(r"lag\((?P<column>[^(),]+)(, ?(?P<n_periods>[1-9]\d*))?\)")
_DATE_FORM = re.compile(r"0000[-/]00([-/]00([ T]00:00(:00)?)?)?")
"""Text with one of these forms, where 0 is any digit, sorts as its dates do."""
IF_WIDE = (
    " A panel has one row for each person and period. If the table is wide, with a column for each period, reshape it"
    + python_only(" with pandas.wide_to_long")
    + "."
)


@dataclass(frozen=True, eq=False)
class Lag:
    """The ``values`` that an expression had some periods before each row, and the ``columns`` that it reads."""

    values: pd.Series
    columns: list[Hashable]


class LongTable(Table):
    """Its rows are in order of person and period. Everyone has a row in each period from the first until leaving."""

    person: Ints
    """For each row, its person's place in `people`."""
    period: Ints
    """For each row, its period's place in `periods`."""

    def __init__(self, data: object, person_column: Hashable, time_column: Hashable) -> None:
        super().__init__(data)
        self.lags: dict[Hashable, Lag] = {}
        """Those that have been asked for, by their names. Each has a value for every row of the whole table."""
        for name in (person_column, time_column):
            if name not in self:
                raise DataError(str(self.no_column(name)) + IF_WIDE, argument="panel", columns=[name])
        for name, is_missing in self.missing([person_column, time_column]).items():
            fault = f"The panel's column {name!r} is missing in"
            self.refuse_rows(is_missing, fault, ". Fill it in, or drop those people.", argument="panel", columns=[name])
        person, self.people = _people(self, person_column)
        period, self.periods = _periods(self, time_column)

        order = np.lexsort((period, person))
        self._frame = self._frame.take(order).reset_index(drop=True)
        self._typed = {}
        self.index = self.index[order]
        self.person = person[order]
        self.period = period[order]
        self._whole: LongTable | None = None
        self._rows_in_whole = np.arange(len(order))
        self._require_every_period(time_column)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or self.is_lag(name)

    def is_lag(self, name: object) -> bool:
        return (isinstance(name, Hashable) and name in self.lags) or self._as_lag_of_a_column(name) is not None

    def _as_lag_of_a_column(self, name: object) -> tuple[str, int] | None:
        """The column and the number of periods in a name such as "lag(x, 2)", which is read where no code is run."""
        match = LAG_OF_A_COLUMN.fullmatch(name) if isinstance(name, str) else None
        if match is None or super().__contains__(name) or not super().__contains__(match["column"]):
            return None
        return match["column"], int(match["n_periods"] or 1)

    def raw(self, name: Hashable) -> pd.Series:
        lag = self._as_lag_of_a_column(name)
        if lag is not None and name not in self.lags:
            column, n_periods = lag
            whole = self._whole or self
            values = _shifted(_column_to_shift(whole, column), whole.period, n_periods)
            self.lags[name] = Lag(values.rename(name), [column])
        if isinstance(name, Hashable) and name in self.lags:
            return self.lags[name].values.take(self._rows_in_whole).reset_index(drop=True)
        return super().raw(name)

    def where(self, keep: Bools) -> Self:
        part = super().where(keep)
        if part is not self:
            part.person = self.person[keep]
            part.period = self.period[keep]
            part._whole = self._whole or self  # noqa: SLF001
            part._rows_in_whole = self._rows_in_whole[keep]  # noqa: SLF001
        return part

    def lag_named_by(self, call: ast.Call, names: Mapping[str, Value]) -> Hashable:
        """The name of a column that holds what ``lag(x, k)`` asks for. It is made when it is first asked for."""
        code, n_periods = _arguments_of_lag(call)
        whole = self._whole or self
        factor = Factor.of_code(code, "value", whole, names)
        name = f"lag({code})" if n_periods == 1 else f"lag({code}, {n_periods})"
        if name in self.lags and code in whole:
            return name
        values = _shifted(_values_of(factor, whole), whole.period, n_periods).rename(name)
        while name in self.names or (name in self.lags and not self.lags[name].values.equals(values)):
            name += "'"  # The table has a column of that name, or the same code has read a variable's other value.
        self.lags[name] = Lag(values, factor.columns)
        return name

    def reads_earlier(self, columns: list[Hashable], source: Hashable) -> bool:
        """Whether any of these columns holds an earlier period's value of the ``source``."""
        lags = [self.lags[name] for name in columns if name in self.lags]
        return any(source in lag.columns or self.reads_earlier(lag.columns, source) for lag in lags)

    def time_words(self, period: int) -> str:
        return str(self.periods[period]).removesuffix(" 00:00:00")

    def describe_people(self, rows: Bools) -> str:
        """Those who have any of these rows."""
        people = self.people[np.unique(self.person[rows])]
        return f"{len(people):,} {'person' if len(people) == 1 else 'people'} ({listing(people.tolist(), 5)})"

    def _require_every_period(self, time_column: Hashable) -> None:
        is_first = np.diff(self.person, prepend=-1) != 0
        steps = np.diff(self.period, prepend=0)
        is_repeated = ~is_first & (steps == 0)
        is_late = is_first & (self.period > 0)
        follows_a_gap = ~is_first & (steps > 1)
        if is_repeated.any():
            fault = f"two rows with the same {time_column!r}. Drop the repeats, or merge each period's rows into one."
            faulty = is_repeated
        elif is_late.any():
            fault = (
                f"no row in the first period, {time_column} = {self.time_words(0)}. Count time from each person's own "
                "start, so that everyone begins in the same period, or drop those people."
            )
            faulty = is_late
        elif follows_a_gap.any():
            fault = (
                f"a gap: a period with no row, before a later one. The periods are all the values of {time_column!r}, "
                "so put everyone's visits on one grid. Then carry the last values forward into a gap, or drop the rows "
                "after it, which counts the person as lost."
            )
            faulty = follows_a_gap
        else:
            return
        raise DataError(
            f"For {self.describe_people(faulty)}, the panel has " + fault,
            argument="panel",
            columns=[time_column],
        )


def _people(table: Table, name: Hashable) -> tuple[Ints, pd.Index]:
    """Each row's person, and their identifiers. Those are sorted, so that no result depends on the rows' order."""
    codes, texts = identifiers(table, name, "person")
    _, first_rows = np.unique(codes, return_index=True)
    labels = pd.Index(table.raw(name).to_numpy()[first_rows], name=name)
    is_numeric = pd.api.types.is_numeric_dtype(labels)
    order = np.argsort(labels if is_numeric else np.array(texts), kind="stable")
    return np.argsort(order)[codes], labels[order]


def _periods(table: Table, name: Hashable) -> tuple[Ints, list[Hashable]]:
    """Each row's period, and the distinct times in order."""
    times = table.column(name)
    if isinstance(times.dtype, pd.CategoricalDtype) and not times.cat.ordered:
        times = clean(times.astype(times.cat.categories.dtype))  # Such categories may be listed in any order.
    if not _has_order(times):
        raise DataError(
            f"The panel's time {name!r} holds text, such as {times.iloc[0]!r}, which has no order. Number the "
            "periods, or write every date in the form 2020-01-31"
            + python_only(", or make the column an ordered category")
            + ".",
            argument="panel",
            columns=[name],
        )
    codes, values = pd.factorize(times, sort=True)
    if len(values) > MOST_PERIODS:
        raise DataError(
            f"The panel's time {name!r} has {len(values):,} distinct values, past the limit of {MOST_PERIODS} periods. "
            "Number each person's visits from 0, or merge them into longer periods.",
            argument="panel",
            columns=[name],
        )
    return np.asarray(codes), [plain_label(value) for value in values]


def _has_order(times: pd.Series) -> bool:
    if isinstance(times.dtype, pd.CategoricalDtype):
        return bool(times.cat.ordered)
    kind = pd.api.types.infer_dtype(times)
    if kind == "string":
        form, *other_forms = {re.sub(r"[0-9]", "0", text) for text in times.unique()}
        return not other_forms and _DATE_FORM.fullmatch(form) is not None
    return times.dtype.kind in "fmM" or kind in ("date", "datetime", "period")


def _arguments_of_lag(call: ast.Call) -> tuple[str, int]:
    match [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg == "k")]:
        case [lagged] if not call.keywords:
            return ast.unparse(lagged), 1
        case [lagged, ast.Constant(value=int(n_periods))] if n_periods >= 1 and len(call.args + call.keywords) == 2:
            return ast.unparse(lagged), n_periods
    raise DataError(
        f"{ast.unparse(call)} cannot be read. Write lag(x) for the period before, or lag(x, k) with a whole number k "
        "of at least 1."
    )


def _values_of(factor: Factor, table: Table) -> pd.Series:
    """Its value in every row, which is missing where a column that it needs is."""
    if factor.name in table:
        return _column_to_shift(table, factor.name)
    is_known = ~in_any(factor.gaps(table), len(table))
    values = unmarked(factor.value(table.where(is_known)))
    if np.ndim(values) != 1:
        raise DataError(f"lag takes one value for each row, and {factor.name} has several. Put lag inside it.")
    known = pd.Series(values).set_axis(np.flatnonzero(is_known))
    return (known.astype(float) if pd.api.types.is_bool_dtype(known) else known).reindex(range(len(table)))


def _column_to_shift(table: Table, name: Hashable) -> pd.Series:
    column = table.typed(name)
    return column.values if column.kind in ("integer", "real") else column.clean


def _shifted(values: pd.Series, period: Ints, n_periods: int) -> pd.Series:
    """Before the first period the value is 0, or among words a level of its own."""
    earlier = values.take(np.maximum(np.arange(len(values)) - n_periods, 0)).reset_index(drop=True)
    if pd.api.types.is_numeric_dtype(values):
        return earlier.mask(period < n_periods, 0)
    levels = pd.Categorical(values).categories
    at_first = 0 if pd.api.types.is_numeric_dtype(levels) else _BEFORE_THE_FIRST
    labels = earlier.astype(object).mask(period < n_periods, at_first)
    return labels.astype(pd.CategoricalDtype(list(dict.fromkeys([*levels, at_first]))))

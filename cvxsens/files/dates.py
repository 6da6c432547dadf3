"""SPSS, SAS and Stata store a date or a duration as a number, and only its display format says which it is."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

from cvxsens.errors import DataError, warn

_DAY = 86_400_000
_SECOND = 1_000
_FIRST_DATE = np.datetime64("0001-01-01", "ms")
_LAST_DATE = np.datetime64("9999-12-31T23:59:59.999", "ms")


@dataclass(frozen=True)
class Calendar:
    """A program's day zero, the milliseconds that 1 stands for in each format of dates, and its formats of seconds."""

    origin: np.datetime64
    date_units: Mapping[str, int]
    duration_formats: Collection[str]


SPSS = Calendar(
    origin=np.datetime64("1582-10-14", "ms"),
    date_units=dict.fromkeys(["DATE", "ADATE", "EDATE", "JDATE", "SDATE", "DATETIME", "YMDHMS"], _SECOND),
    duration_formats=["TIME", "DTIME", "MTIME"],
)
SAS = Calendar(
    origin=np.datetime64("1960-01-01", "ms"),
    date_units={
        **dict.fromkeys([*sas_date_formats, "IS8601DA"], _DAY),
        **dict.fromkeys([*sas_datetime_formats, "IS8601DT"], _SECOND),
    },
    duration_formats=["TIME", "HHMM", "HOUR", "MMSS", "TOD", "TIMEAMPM", "B8601TM", "E8601TM", "IS8601TM"],
)


def with_dates(
    table: pd.DataFrame, formats: Sequence[str | None], calendar: Calendar, used: Collection[str]
) -> pd.DataFrame:
    """The table with dates in the used columns that hold them. A duration stays a number, so it cannot wrap."""
    for name, display_format in zip(table.columns, formats, strict=True):
        if name not in used or table[name].dtype != float:
            continue
        without_width = re.sub(r"[\d.]+$", "", display_format or "").upper()
        if without_width in calendar.duration_formats:
            _warn_of_unit(name, "seconds")
        elif without_width in calendar.date_units:
            table[name] = _dates(table[name], calendar.origin, calendar.date_units[without_width])
    return table


def _dates(counts: pd.Series, origin: np.datetime64, unit: int) -> np.ndarray:
    milliseconds = (counts * unit).round()
    is_early = milliseconds < (_FIRST_DATE - origin).astype(float)
    is_late = milliseconds > (_LAST_DATE - origin).astype(float)
    odd = counts[is_early | is_late]
    if len(odd):
        raise DataError(
            f"column {counts.name!r} holds dates, but {odd.iloc[0]:.15g} in row {odd.index[0] + 1} of the data is no "
            "date in the years 1 to 9999. Correct it, or make it missing.",
            columns=[counts.name],
        )
    return origin + milliseconds.to_numpy().astype("timedelta64[ms]")


def stata_dates(counts: pd.Series, converted: pd.Series) -> pd.Series:
    """A column as pandas ``converted`` it, unless it holds durations.

    Stata has no format for a duration: it is a clock time, in milliseconds from the start of 1960. pandas does not
    give the formats, so as a heuristic, clock times that all lie within a year of that start are taken for durations.
    """
    known = counts.dropna()
    if converted.dtype.kind != "M" or not 0 < known.abs().max() < 366 * _DAY:
        return converted
    as_clock_times = np.datetime64("1960-01-01", "ms") + known.to_numpy().astype("timedelta64[ms]")
    if not np.array_equal(as_clock_times, converted.dropna().to_numpy("datetime64[ms]")):
        return converted
    _warn_of_unit(counts.name, "milliseconds")
    return counts


def _warn_of_unit(name: str, unit: str) -> None:
    warn(f"Column {name!r} holds durations or times of day, and is read as a number of {unit}.")

"""Times that are equal but for rounding are tied, or an event at the horizon could be lost."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np

from cvxsens.arrays import Bools, Floats
from cvxsens.data.table import Table

_SINGLE = 1.2e-7
"""The relative rounding error of one number in single precision."""
_DOUBLE = 1e-14
"""That of a short calculation in double precision."""
_EARLIER = 1e-11
"""That of a time which the user computed before passing it, from larger numbers that we do not see."""
_HARMLESS = 3e-4
"""Times may be tied within this share of their standard deviation, even on a doubtful estimate of their errors."""


def rounding_errors(times: Floats, table: Table, columns: Iterable[Hashable]) -> Floats:
    """How far rounding may have moved each time, given the columns that it was computed from."""
    numeric = [column for column in map(table.column, columns) if column.dtype == float]
    inputs = np.reshape(numeric, (-1, len(times))).T
    inputs = np.nan_to_num(inputs, posinf=0.0, neginf=0.0)
    precisions = np.where(_are_single_precision(inputs), _SINGLE, _DOUBLE)
    input_errors = np.abs(inputs) * precisions

    # The slopes take the columns' units to the time's. If it is not linear in them, they can be far too large.
    is_known = ~np.isnan(times)
    centred = inputs[is_known] - inputs[is_known].mean(axis=0)
    slopes = np.linalg.lstsq(centred, times[is_known], rcond=1e-6)[0]
    propagated = input_errors @ np.abs(slopes)
    most_credible = np.maximum(input_errors.sum(axis=1), _HARMLESS * np.nanstd(times))
    return _EARLIER * np.abs(times) + np.minimum(propagated, most_credible)


def _are_single_precision(columns: Floats) -> Bools:
    """Which columns were once stored in single precision. Halves and quarters do not tell: they are exact in any."""
    with np.errstate(over="ignore"):
        fits_single = np.all(columns.astype(np.float32) == columns, axis=0)
    has_fine_fractions = np.any(columns % 0.0625, axis=0)
    return np.asarray(fits_single & has_fine_fractions)


def tied(times: Floats, errors: Floats) -> Floats:
    """Times that lie within their errors of one another take the first one's value. Ties do not chain any further."""
    order = np.argsort(times, kind="stable")
    is_zero = np.abs(times) <= errors
    ordered = np.where(is_zero, 0.0, times)[order]
    errors = errors[order]

    is_near_previous = np.diff(ordered) <= errors[1:] + errors[:-1]
    starts_run = np.r_[True, ~is_near_previous]
    run = np.cumsum(starts_run) - 1
    first_of_run = ordered[starts_run][run]
    is_near_first = ordered - first_of_run <= 4 * errors
    rounded = np.where(is_near_first, first_of_run, ordered)
    return rounded[np.argsort(order)]


def tied_horizon(horizon: float, times: Floats, errors: Floats) -> float:
    """The observed time that the horizon equals but for rounding, if there is one; else the horizon."""
    distances = np.abs(times - horizon)
    nearest = np.nanargmin(distances)
    tolerance = 2 * errors[nearest]
    if horizon % 1:  # A whole number is exact, but a fraction may have passed through single precision.
        tolerance += _SINGLE * horizon
    if distances[nearest] <= tolerance:
        return float(times[nearest])
    return horizon

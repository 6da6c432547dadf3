"""The scan of one box under many choices of factors ``c``, where ``|c|`` multiplies a weight and ``sign(c)`` its value.

Whatever the factors, a value keeps its *magnitude*, or absolute value, so one sort by magnitude serves them all. In
descending order come the values that a factor leaves positive, from the largest magnitude down, and then the negative
ones, from the smallest up. The sorted weights are cut into *runs* of equal length, and matrix products sum each run
once for each sign. A scan of those sums finds the run that holds the optimal threshold, and only that run is searched.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxsens.arrays import Floats, cache_sized
from cvxsens.solve.methods.scan import TailSums, extreme_mean

_LEAST_SHARE = 1e-6
"""A run's sums for one sign come from a subtraction. So the scan has too few digits, and may pick the wrong run, if the
denominator at the lower limits is below this share of its terms at the upper limits."""


def signed_extremes(values: Floats, low: Floats, high: Floats, terms: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest ``sum(w * c * values) / sum(w * |c|)`` for ``low <= w <= high``, with denominators.

    The first three arrays have a row for each program of a batch. In program ``b``, each column of
    ``terms @ slopes[b]`` is one choice of the factors ``c``. Both answers are by program, side and choice. A ratio that
    cannot be trusted is NaN.
    """
    both_signs, parts = np.r_[terms, -terms], cache_sized(*values.shape)
    ratios, denominators, least_denominators = np.hstack(
        [_greatest(*_runs(values[b], low[b], high[b], both_signs), slopes[b]) for b in parts]
    )
    has_digits = least_denominators > _LEAST_SHARE * ((high @ np.abs(terms))[:, None] @ np.abs(slopes))
    # The least ratio is minus the greatest under the negated factors.
    return np.where(has_digits, ratios * [[-1], [1]], np.nan), denominators


def _runs(values: Floats, low: Floats, high: Floats, both_signs: Floats) -> tuple[Floats, Floats, Floats]:
    """The weights in order of their values' magnitudes, by program, run and place in the run.

    It gives those magnitudes; the terms times each value's sign; and each weight's lower limit and its room to rise.
    """
    # Weights that must be 0 come last, so that most are cut off. Repeats of the last, with no weight, fill the runs.
    n, magnitudes = values.shape[1], np.maximum(np.abs(values), (high == 0) * 1e300)
    n_kept = np.count_nonzero(high > 0, axis=1).max()
    length = int(np.sqrt(2 * n_kept)) + 1
    places = np.arange((n_kept // length + 1) * length).reshape(-1, length)
    order = np.argsort(magnitudes, axis=1).take(places, axis=1, mode="clip")
    cells = order + n * np.arange(len(values))[:, None, None]
    limits = np.array([low.take(cells), (high - low).take(cells)]) * (places < n)
    return magnitudes.take(cells), both_signs.take(order + n * (values < 0).take(cells), axis=0), limits


def _greatest(magnitudes: Floats, terms: Floats, limits: Floats, slopes: Floats) -> Floats:
    """The greatest ratios, their denominators, and those at the lower limits.

    Each is by program, sign of the factors (negated first) and choice.
    """
    (batch, n_runs, length), (at_lower_limits, gains) = magnitudes.shape, _run_sums(magnitudes, terms, limits, slopes)
    # With no run raised, then one, and so on. The real part is the denominator, and the imaginary part the numerator.
    totals = np.concatenate([at_lower_limits.sum(axis=2, keepdims=True), gains], axis=2).cumsum(axis=2)
    # The optimum is below a value exactly if the ratio is, once every weight with a greater value has been raised.
    between_runs = np.c_[magnitudes[:, ::-1, 0], -magnitudes[:, 1:, 0]]
    with np.errstate(over="ignore", invalid="ignore"):
        n_raised = np.sum(totals.imag[..., 1:-1] < totals.real[..., 1:-1] * between_runs[:, None], axis=2)
    # The runs before the threshold's own are at their upper limits. The ordinary scan then searches that one run.
    raised = np.take_along_axis(totals, n_raised[..., None], axis=2).reshape(-1, 1).view(float).T
    signs = np.where(n_raised < n_runs, 1.0, -1.0)[..., None]
    run = np.arange(batch)[:, None], np.r_[n_runs - 1 : -1 : -1, :n_runs][n_raised]
    room = limits[1][run] * np.maximum(terms[run] @ (signs * np.c_[-slopes, slopes].mT)[..., None], 0.0)[..., 0]
    values = signs * magnitudes[run] * (room > 0)
    found = extreme_mean(raised, TailSums(room.reshape(-1, length), values.reshape(-1, length)), 1.0, 1)
    return np.reshape([*found, totals.real[..., 0].ravel()], (3, batch, 2, -1))


def _run_sums(magnitudes: Floats, terms: Floats, limits: Floats, slopes: Floats) -> Any:
    """Each run's denominator and numerator at the lower limits, and their gains at the upper ones.

    They are by program, choice of factors (the negated ones first), and run in descending order of value. A complex
    number carries a denominator and a numerator together, so its conjugate is for the negated values.
    """
    # The positive part of c is (|c| + c) / 2, and the negative part is (|c| - c) / 2.
    halves, (batch, n_runs, length) = slopes[:, None] / 2, magnitudes.shape
    addends = np.moveaxis(np.array([limits[0], limits[0] * magnitudes, limits[1], limits[1] * magnitudes]), 0, -1)
    parts = cache_sized(n_runs, batch * length * slopes.shape[2])
    absolute = np.hstack([np.abs(c := terms[:, at] @ halves, out=c).mT @ addends[:, at] for at in parts]).view(complex)
    linear = (halves.mT @ (terms.mT @ addends)).view(complex)
    positive, negative = (np.concatenate([absolute - each, absolute + each], axis=2) for each in (linear, -linear))
    return np.hstack([positive[:, ::-1], negative.conj()]).transpose(3, 0, 2, 1)

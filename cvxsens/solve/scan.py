"""The route for limits on each weight alone: sort and scan (Zhao, Small and Bhattacharya, proposition 4.5).

The greatest weighted mean gives the upper limit to every row above some threshold and the lower limit to the rest.
"""

from __future__ import annotations

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.solve.program import Program, Solution, Status, row_dots, row_sums

NAME = "sort and scan"
_TIE = 1e-13


def solve_scan(program: Program, sign: int) -> Solution:
    """One end of each program: ``sign`` is 1 for the upper end and -1 for the lower."""
    values, centre, spread = program.scaled
    low, high = program.load_limits
    with np.errstate(invalid="ignore", divide="ignore"):
        if program.ratio:
            loads, mean = _extreme_ratio(values, low, high, sign)
            value = centre + spread * mean
        else:
            loads, mean = _loads(values, low, high, np.zeros(program.batch), sign), np.zeros(1)
            value = program.mean(loads)
    solved = np.isfinite(value)
    return Solution(
        np.where(solved, Status.OPTIMAL, Status.FAILED),
        value,
        NAME,
        loads,
        reduced_costs=sign * (values - mean[0]) if program.batch == 1 else None,
        message="" if solved.all() else "every weight is zero, so there is no mean",
    )


def _loads(values: Floats, low: Floats, high: Floats, threshold: Floats, sign: int) -> Floats:
    cut = (threshold - sign * _TIE)[:, None]
    return np.where(values > cut if sign > 0 else values < cut, high, low)


def _extreme_ratio(values: Floats, low: Floats, high: Floats, sign: int) -> tuple[Floats, Floats]:
    ordered = _sorted(values, low, high)
    batch, n = low.shape
    start, stop = _likely_window(*ordered, sign) if batch > 4 else (0, n)
    threshold = _scan(*ordered, sign, start, stop)
    loads = _loads(values, low, high, threshold, sign)
    mean = row_dots(loads, values) / row_sums(loads)
    # The optimum is the only threshold that equals the mean of its own weights (Dinkelbach), so this is a proof.
    missed = ~(np.abs(mean - threshold) <= 1e-10)
    if missed.any():
        if stop - start == n:
            return loads, np.where(missed, np.nan, mean)
        for b in np.flatnonzero(missed):
            one = slice(b, b + 1)
            loads[one], mean[one] = _extreme_ratio(
                values[one] if len(values) > 1 else values, low[one], high[one], sign
            )
    return loads, mean


def _sorted(values: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    if np.all(values[:, 1:] >= values[:, :-1]):
        return values, low, high
    order = np.argsort(values, axis=1)
    return np.take_along_axis(values, order, 1), np.take_along_axis(low, order, 1), np.take_along_axis(high, order, 1)


def _likely_window(values: Floats, low: Floats, high: Floats, sign: int) -> tuple[int, int]:
    """The sorted rows among which the thresholds of similar programs fall: they vary as the square root of n."""
    n = low.shape[1]
    few = slice(0, 8)
    typical = [array[few].mean(axis=0, keepdims=True) for array in (values, low, high)]
    middle = int(np.searchsorted(typical[0][0], _scan(typical[0], typical[1], typical[2], sign, 0, n)[0]))
    reach = int(2.2 * np.sqrt(n)) + 8
    return max(middle - reach, 0), min(middle + reach, n)


def _scan(values: Floats, low: Floats, high: Floats, sign: int, start: int, stop: int) -> Floats:
    """The best mean over the thresholds in a window of the sorted rows. It only adds, so huge limits do no harm."""
    raised, lowered = (slice(stop, None), slice(0, stop)) if sign > 0 else (slice(0, start), slice(start, None))
    total = row_sums(high[:, raised]) + row_sums(low[:, lowered])
    moment = row_dots(high[:, raised], values[:, raised]) + row_dots(low[:, lowered], values[:, lowered])
    steps = (high[:, start:stop] - low[:, start:stop])[:, ::-sign]
    means = np.cumsum(steps * values[:, start:stop][:, ::-sign], axis=1)
    means += moment[:, None]
    means /= np.cumsum(steps, axis=1) + total[:, None]
    best = np.fmax if sign > 0 else np.fmin
    return best(best.reduce(means, axis=1), moment / total)

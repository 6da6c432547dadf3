"""The method for box constraints alone: sort and scan (Zhao, Small and Bhattacharya, proposition 4.5).

The greatest weighted mean gives every weight above some threshold of the values its upper limit, and the others their
lower limit. That threshold is the greatest mean itself, so Dinkelbach's method finds it in a few passes. Where the
values are sorted, a pass looks only at those between the least and the greatest threshold of a batch.
"""

from __future__ import annotations

import numpy as np

from cvxsens.arrays import ROUNDING, Floats, row_dots, row_sums
from cvxsens.solve.certificate import GAP_TOLERANCE
from cvxsens.solve.constraints import Key
from cvxsens.solve.multipliers import by_key
from cvxsens.solve.program import NO_LIMIT, Multiplier, Program, Solution, Status

NAME = "sort and scan"
_MOST_PASSES = 200
"""Five is usual. Limits that span a hundred orders of magnitude can need a pass for each."""


def solve_scan(program: Program, sign: int) -> Solution:
    """For a weighted mean or a linear objective. A batch of means leaves out its weights, which saves half the time."""
    objective, (values, centre, spread, *_), (low, high) = program.objective, program.standardised, program.combined_box
    unlimited = program.box[1] >= NO_LIMIT if program.box[1].max() >= NO_LIMIT else None
    if unlimited is not None:
        high = np.where(unlimited, low, high)
    threshold: Floats = np.zeros(program.batch)
    combined = None
    with np.errstate(invalid="ignore", divide="ignore"):
        if objective.is_mean:
            if program.derived.get(solve_scan, [None])[0] is not objective:  # The sums serve both directions.
                program.derived[solve_scan] = objective, mean_sums(low, values), TailSums(high - low, values)
            _, least, room = program.derived[solve_scan]
            threshold, denominator = extreme_mean(least, room, 1.0, sign)
            value = objective.constant + centre + spread * threshold
        if program.batch == 1 or not objective.is_mean:
            combined = _combined(values, low, high, threshold, sign)
            value, denominator = program.value(combined) + 0 * threshold, objective.divisor_at(combined)
    status = np.where(np.isfinite(value), Status.OPTIMAL, Status.FAILED)
    if unlimited is not None:
        # Those weights either stay at their lower limits, or the one with the most extreme value takes over.
        best = np.where(unlimited & (program.sample_weights > 0), sign * values, -np.inf).max(axis=1)
        unbounded, supremum = best > 0, sign * np.inf
        if objective.is_mean:
            unbounded = np.isfinite(best) & (~high.any(axis=1) | (best >= sign * threshold - GAP_TOLERANCE))
            supremum = sign * np.fmax(sign * (objective.constant + centre) + spread * best, sign * value)
            denominator = np.where(unbounded, np.inf, denominator)
        status, value = np.where(unbounded, Status.UNBOUNDED, status), np.where(unbounded, supremum, value)

    def multipliers(b: int) -> dict[Key, Multiplier]:
        return by_key(program, sign, _combined(values, low, high, threshold, sign)[b], np.zeros(0), b)

    return Solution(status, value, NAME, combined, denominator, multipliers)


def _combined(values: Floats, low: Floats, high: Floats, threshold: Floats, sign: int) -> Floats:
    cut = (threshold - sign * ROUNDING)[:, None]
    return np.where(values > cut if sign > 0 else values < cut, high, low)


def mean_sums(weights: Floats, values: Floats) -> Floats:
    """The denominator and the numerator of each program's weighted mean."""
    return np.array([row_sums(weights), row_dots(weights, values)])


class TailSums:
    """The `mean_sums` of the values beyond a threshold. It only adds, so huge weights elsewhere cost no digits."""

    def __init__(self, weights: Floats, values: Floats) -> None:
        self.weights, self.values, self.whole = weights, values, mean_sums(weights, values)
        self.is_sorted = len(values) == 1 and bool(np.all(values[:, 1:] >= values[:, :-1]))
        self.tie = ROUNDING * np.abs(values[0]).mean()

    def beyond(self, threshold: Floats, sign: int) -> Floats:
        """Each program has its threshold."""
        weights, values, is_beyond = self.weights, self.values, np.greater_equal if sign > 0 else np.less
        start, stop = 0, values.shape[1]
        if self.is_sorted:
            start, stop = values[0].searchsorted([np.fmin.reduce(threshold), np.fmax.reduce(threshold)])
        far, near = np.s_[:, stop:] if sign > 0 else np.s_[:, :start], np.s_[:, start:stop]
        # NumPy converts bytes faster than truth values.
        chosen = is_beyond(values[near], threshold[:, None]).view(np.uint8).astype(float)
        chosen *= weights[near]
        return mean_sums(weights[far], values[far]) + mean_sums(chosen, values[near])


def extreme_mean(least: Floats, room: TailSums, scale: float, sign: int) -> tuple[Floats, Floats]:
    """Each program's optimum, or NaN if that is not proved, and its denominator.

    ``least`` are the `mean_sums` at the lower limits, and each weight may rise by ``scale`` times its ``room``. If the
    weights that a threshold picks have a mean that does not pass it, no weights have, and that is the proof.
    """
    best = least + scale * room.whole
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(_MOST_PASSES):
            # Ties stay at their lower limits: a huge weight would else hold the mean at its own value.
            mean = best[1] / best[0]
            sums = least + scale * room.beyond(mean + sign * room.tie, sign)
            if not (is_better := sign * (sums[1] / sums[0] - mean) > room.tie / 2).any():
                break
            np.copyto(best, sums, where=is_better)
        return np.where(is_better, np.nan, best[1] / best[0]), best[0]

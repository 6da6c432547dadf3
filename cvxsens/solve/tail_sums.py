"""The weighted mean at the corners of a box that a threshold picks.

A threshold picks the corner at which each weight whose value lies beyond it is at its upper limit, and every other
weight is at its lower limit. "Beyond" is above for a maximum (``sign=1``) and below for a minimum (``sign=-1``).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import ROUNDING, Floats, row_dots, row_sums
from cvxsens.solve.objective import Objective


@dataclass(frozen=True, eq=False)
class MeanSums:
    """The denominator and the numerator of a weighted mean, for each program of a batch."""

    denominator: Floats
    numerator: Floats

    @classmethod
    def of(cls, weights: Floats, values: Floats) -> MeanSums:
        return cls(row_sums(weights), row_dots(weights, values))

    @property
    def mean(self) -> Floats:
        return self.numerator / self.denominator

    def plus(self, other: MeanSums, times: float = 1.0) -> MeanSums:
        return MeanSums(self.denominator + times * other.denominator, self.numerator + times * other.numerator)


class TailSums:
    """The sums over the values that lie beyond a threshold. It only adds, so huge weights elsewhere cost no digits."""

    def __init__(self, weights: Floats, values: Floats) -> None:
        self.weights = weights
        self.values = values
        self.whole = MeanSums.of(weights, values)
        self.is_sorted = len(values) == 1 and bool(np.all(values[:, 1:] >= values[:, :-1]))
        self.tie = ROUNDING * (np.abs(values[0]).mean() or 1.0)
        """A value that is this near to a threshold is tied with it."""

    def beyond(self, thresholds: Floats, sign: int) -> MeanSums:
        """Each program has its own threshold. Of sorted values, only those among the thresholds are compared."""
        start = 0
        stop = self.values.shape[1]
        if self.is_sorted:
            start, stop = self.values[0].searchsorted([np.fmin.reduce(thresholds), np.fmax.reduce(thresholds)])
        near_values = self.values[:, start:stop]
        if sign > 0:
            far = slice(stop, None)
            is_beyond = near_values >= thresholds[:, None]
        else:
            far = slice(start)
            is_beyond = near_values < thresholds[:, None]
        near_weights = is_beyond.view(np.uint8).astype(float)  # NumPy converts bytes faster than truth values.
        near_weights *= self.weights[:, start:stop]
        far_sums = MeanSums.of(self.weights[:, far], self.values[:, far])
        return far_sums.plus(MeanSums.of(near_weights, near_values))


class CumulativeTailSums(TailSums):
    """The same sums, looked up in running totals if the values are sorted. That pays when there are many thresholds."""

    def __init__(self, weights: Floats, values: Floats) -> None:
        super().__init__(weights, values)
        if self.is_sorted:
            self._denominators = _running_totals(weights)
            self._numerators = _running_totals(weights * values)

    def beyond(self, thresholds: Floats, sign: int) -> MeanSums:
        if not self.is_sorted:
            return super().beyond(thresholds, sign)
        programs = np.arange(len(thresholds))
        n_below = self.values[0].searchsorted(thresholds)
        below = MeanSums(self._denominators[programs, n_below], self._numerators[programs, n_below])
        if sign < 0:
            return below
        return MeanSums(self._denominators[:, -1] - below.denominator, self._numerators[:, -1] - below.numerator)


def _running_totals(matrix: Floats) -> Floats:
    """Column ``j`` holds the sum of the first ``j`` entries of each row."""
    totals = np.zeros((len(matrix), matrix.shape[1] + 1))
    np.cumsum(matrix, axis=1, out=totals[:, 1:])
    return totals


@dataclass(frozen=True, eq=False)
class BoxSums:
    """The sums at a box's lower limits, from which each weight may rise by ``scale`` times its weight in ``ranges``."""

    at_lower_limits: MeanSums
    ranges: TailSums
    scale: float = 1.0

    @property
    def at_upper_limits(self) -> MeanSums:
        return self.at_lower_limits.plus(self.ranges.whole, self.scale)

    def at(self, thresholds: Floats, sign: int, *, raise_ties: bool = False) -> MeanSums:
        """The sums at the corner that each threshold picks. Tied values stay at their lower limits unless raised."""
        shift = sign * self.ranges.tie
        moved = thresholds - shift if raise_ties else thresholds + shift
        return self.at_lower_limits.plus(self.ranges.beyond(moved, sign), self.scale)


class OddsSums:
    """The sums for all boxes of the form ``offset + least * odds <= w <= offset + most * odds``, made once.

    ``sample_weights`` and ``odds`` have a row for each program of a batch, and neither is negative.
    """

    def __init__(self, mean: Objective, sample_weights: Floats, odds: Floats, offset: float) -> None:
        self.objective = mean
        self.odds = odds
        self.offset = offset
        values = mean.standardised_ratio.values
        self._of_odds = CumulativeTailSums(sample_weights * odds, values)
        self._of_offset = MeanSums.of(sample_weights, values)

    def between(self, least: float, most: float) -> BoxSums:
        at_offset = MeanSums(self.offset * self._of_offset.denominator, self.offset * self._of_offset.numerator)
        return BoxSums(at_offset.plus(self._of_odds.whole, least), self._of_odds, most - least)


@dataclass(frozen=True, eq=False)
class OddsBox:
    """One of the boxes that some `OddsSums` serve."""

    sums: OddsSums
    least: float
    most: float

    def limits(self) -> tuple[Floats, Floats]:
        lower = self.sums.offset + self.least * self.sums.odds
        upper = self.sums.offset + self.most * self.sums.odds
        return lower, upper

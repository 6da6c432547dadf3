"""The search for the least value at which a family's confidence interval reaches the null.

An endpoint of the interval is a quantile of the resamples' bounds, so it rests on the few resamples in one tail, and
those are much the same at nearby values. One full interval shows which they are. The search then solves only those,
and a second full interval confirms its root.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxsens.analyses.search import Hypothesis, first_crossing, first_step
from cvxsens.analyses.walk import Walk
from cvxsens.arrays import Floats, Ints
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.results.interval import DRIFT, Interval

_SIGNS = (-1, 1)
"""The outward direction of the lower and of the upper side."""
_SCAN_STEPS = 6
"""Fewer steps are scanned for the interval than for the bounds, since each one solves resamples."""
_MOST_SHORTLISTS = 3
_SPARE = 3
"""A shortlist holds this many times the resamples in a tail, since their order changes. The number is a heuristic."""
_CLEAR = 2
"""An interval is taken to reach less than this many times as far past its bounds as a larger set's. A heuristic."""
_AGREEMENT = 1e-7
"""Two gaps are the same if they differ by no more than this share of the interval's length."""


@dataclass(frozen=True, eq=False)
class Shortlist:
    """The ``numbers`` of the resamples that were in or near a tail of a ``full`` interval."""

    full: Interval
    numbers: Ints

    def completed(self, solved: Interval, bounds: tuple[float, float]) -> Interval:
        """From the interval of these resamples, that of all. The others lie in no tail, so the ``bounds`` stand in."""

        def filled(earlier: Floats, latest: Floats) -> Floats:
            replicates = np.where(np.isnan(earlier), np.nan, bounds)
            replicates[self.numbers] = latest
            return replicates

        status = self.full.status.copy()
        status[self.numbers] = solved.status
        replicates = filled(self.full.replicates, solved.replicates)
        corrected = filled(self.full.corrected, solved.corrected)
        return replace(solved, replicates=replicates, corrected=corrected, status=status)


class IntervalSearch:
    def __init__(self, walk: Walk, hypothesis: Hypothesis, bootstrap: Bootstrap) -> None:
        self._walk = walk
        self._hypothesis = hypothesis
        self._bootstrap = bootstrap
        self.intervals: dict[float, Interval] = {}
        """The full intervals so far, by value."""

    def first_crossing(self, point_value: float, depends_on_side: bool) -> float:
        """``point_value`` is where the bounds reach the null. The result is among the `intervals` if it is finite."""
        walk = self._walk
        is_nested = walk.is_nested()
        scan_steps = _SCAN_STEPS if depends_on_side or not is_nested else 0
        search = partial(first_crossing, path=walk.path, precision=1e-6, guess=point_value, scan_steps=scan_steps)
        # Where the bounds shrink the sets may change their shape, and one value's tail says nothing of another's.
        if is_nested:
            value = self._confirmed_crossing(search, self._first_anchor(point_value))
            if value is not None:
                return value
        return search(self._gap)

    def _first_anchor(self, point_value: float) -> float:
        """A value that the search will try in any case, so that its full interval serves twice."""
        path = self._walk.path
        if point_value == path.start:
            return path.start
        return path.value(first_step(path, point_value))

    def _confirmed_crossing(self, search: Callable[[Callable[[float], float]], float], anchor: float) -> float | None:
        """A crossing that was found on the shortlist of the value ``anchor``, or on that of an earlier crossing."""
        for _ in range(_MOST_SHORTLISTS):
            shortlist = self._shortlist(anchor)
            if shortlist is None:
                return None
            gaps: dict[float, float] = {}
            value = search(partial(self._gap_on, shortlist, gaps))
            anchor = value if math.isfinite(value) else self._walk.path.stop
            if self._is_confirmed(value, gaps[anchor], shortlist):
                return value
        return None

    def _is_confirmed(self, value: float, shortlisted_gap: float, shortlist: Shortlist) -> bool:
        """Whether the full interval bears out a crossing that was found on a shortlist."""
        walk = self._walk
        if math.isinf(value):
            return self._gap(walk.path.stop) > 0
        gap = self._gap(value)
        if value == walk.path.start or walk.is_near_empty(value, rel_tol=1e-5):
            return gap <= 0
        interval = self.intervals[value]
        lower, upper = interval.limits
        length = upper - lower if math.isfinite(upper - lower) else 0.0
        # If the limit moves in steps, a resample that was left out may have brought it to the null sooner.
        side = self._nearer_side(interval.limits)
        target = min(self._hypothesis.targets, key=lambda target: abs(interval.limits[side] - target))
        reaches = np.any(_outwards(interval, side) >= _SIGNS[side] * target, axis=0)
        is_left_out = np.delete(reaches, shortlist.numbers).any()
        return abs(gap - shortlisted_gap) <= _AGREEMENT * length and not is_left_out

    def _gap(self, value: float) -> float:
        """How far the full interval is from the null; NaN if the set is empty."""
        if self._walk.bounds_at(value) is None:
            return math.nan
        if value not in self.intervals:
            self.intervals[value] = self._interval(value)
        return self._hypothesis.gap(self.intervals[value].limits)

    def _gap_on(self, shortlist: Shortlist, gaps: dict[float, float], value: float) -> float:
        """The gap as far as the shortlist shows it, which is entered in ``gaps``."""
        bounds = self._walk.bounds_at(value)
        gap_of_bounds = self._hypothesis.gap(bounds)
        reach = self._reach_beyond(value, gaps)
        if bounds is None or value in self.intervals:
            gaps[value] = self._gap(value)
        elif gap_of_bounds > _CLEAR * reach:
            gaps[value] = gap_of_bounds - reach
        else:
            interval = shortlist.completed(self._interval(value, shortlist.numbers), bounds)
            gaps[value] = self._hypothesis.gap(interval.limits)
        return gaps[value]

    def _reach_beyond(self, value: float, gaps: dict[float, float]) -> float:
        """A distance from the bounds that the interval failed to cover at some later value; infinite if none is known.

        Only a scan below a crossing comes back to a value before such a one.
        """
        position = self._walk.path.position
        falling_short = [later for later, gap in gaps.items() if gap > 0 and position(later) > position(value)]
        distances = [self._hypothesis.gap(self._walk.bounds_at(later)) for later in falling_short]
        return min((distance for distance in distances if distance > 0), default=math.inf)

    def _interval(self, value: float, numbers: Ints | None = None) -> Interval:
        label = f"{self._walk.parameter.name} = {value:.4g}"
        (interval,) = self._bootstrap.intervals([self._walk.answer_at(value)], label, numbers)
        return interval

    def _shortlist(self, value: float) -> Shortlist | None:
        """None if it would save little, or if the interval rests on the mean of all resamples, as the drift does."""
        bounds = self._walk.bounds_at(value)
        if bounds is None or math.isnan(self._gap(value)):
            return None
        interval = self.intervals[value]
        n_boot = len(interval.status)
        n_in_tail = math.ceil(n_boot * (1 - interval.confidence) / 2) + 1
        is_listed = np.zeros(n_boot, bool)
        for side in {self._nearer_side(bounds), self._nearer_side(interval.limits)}:
            outermost_first = np.argsort(-_outwards(interval, side), axis=1, kind="stable")
            is_listed[outermost_first[:, : _SPARE * n_in_tail]] = True
        if DRIFT in interval.corrections or is_listed.mean() > 0.5:
            return None
        return Shortlist(interval, np.flatnonzero(is_listed))

    def _nearer_side(self, limits: tuple[float, float]) -> int:
        """0 if the lower limit is the nearer to a target, and 1 if the upper is."""
        distances = np.abs(np.subtract.outer(limits, self._hypothesis.targets))
        return int(distances.min(axis=1).argmin())


def _outwards(interval: Interval, side: int) -> Floats:
    """How far out each resample's bound lies on one side: a row for the plain bounds, and one for the corrected."""
    return _SIGNS[side] * np.array([interval.replicates[:, side], interval.corrected[:, side]])

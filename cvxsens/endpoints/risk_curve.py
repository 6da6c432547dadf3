"""A quantile of a censored time is the first event time at which the risk reaches its level."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.view import SIDE_COLUMNS, Side
from cvxsens.arrays import Floats
from cvxsens.data.draws import Group
from cvxsens.endpoints.endpoint import OTHER_SIDE
from cvxsens.solve.quantile import SOLVER_ERROR

_LOOK_BACK = 10
"""Censoring between two events can lower a bound on the risk a little, so this many earlier events are tried too."""


class RiskCurve:
    """An arm's lower and upper risk at time 0 and at each of its event times, computed when they are first needed.

    ``bound_risk`` takes the arms at one horizon to this arm's two bounds, which are NaN if it has none. The lower bound
    on a time comes from the upper bound on the risk.
    """

    def __init__(self, arms: Arms, group: Group, bound_risk: Callable[[Arms], Floats]) -> None:
        arm = arms.one(group)
        counts = arms.sample.events[arm.observations] != 0
        if arms.measure.needs_nominal:  # An event with no weight is no step of the Kaplan–Meier curve.
            counts &= arm.nominal > 0
        times = np.union1d(0.0, arm.outcome[counts])
        self.times = times
        self._risks_at = functools.cache(lambda step: bound_risk(arms.risks_at(float(times[step]))))

    @property
    def last_time(self) -> float:
        return float(self.times[-1])

    def time_reaching(self, risk: float, side: Side) -> float:
        """One bound on the time at which the risk is reached; infinite if it never is.

        The search stops at a time whose risk has no bounds.
        """

        def has_reached(step: int) -> bool:
            return not self._risks_at(step)[SIDE_COLUMNS[OTHER_SIDE[side]]] < risk - SOLVER_ERROR

        step = bisect.bisect_left(range(len(self.times)), True, key=has_reached)
        while earlier := list(filter(has_reached, range(max(step - _LOOK_BACK, 0), step))):
            step = earlier[0]
        return float(self.times[step]) if step < len(self.times) else np.inf

    def resampled_time(self, risk: float, side: Side) -> float:
        """Where the curve says no more, a lower bound stays at its last time, and an upper bound is infinite."""
        if np.isnan(risk):
            return np.nan
        time = self.time_reaching(risk, side)
        if time < np.inf and not np.isnan(self._risks_at(int(np.searchsorted(self.times, time)))).any():
            return time
        return min(time, self.last_time) if side == "lower" else np.inf

"""What a statistic comes to on one sample: a value for each observation, and how an arm's values are summarised."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cvxsens.arms.censoring import Censoring
from cvxsens.arms.statistics import Quantile, Risk
from cvxsens.arrays import Floats
from cvxsens.data.events import Cause, check_times, describe_cause, event_code
from cvxsens.data.sample import Sample
from cvxsens.solve.dispatch import solve
from cvxsens.solve.program import Objective, Program, Solution
from cvxsens.solve.quantile import extreme_quantile, scanned_quantile, share_of
from cvxsens.solve.solvers import SolverChoice

_UNITS = ("years", "months", "weeks", "days", "hours", "minutes")


@dataclass(frozen=True, eq=False)
class Measure:
    """An arm's value is the weighted mean of ``values``, which has one for each observation of the sample."""

    noun: ClassVar[str] = "mean"
    is_linear: ClassVar[bool] = True
    """Whether it is linear in the weights' shares, so that it splits into sums."""

    words: str
    values: Floats
    censoring: Censoring | None = None

    @cached_property
    def two_values(self) -> tuple[float, float] | None:
        """The values, if there are just two, or all are 0 or 1."""
        known = self.values[~np.isnan(self.values)]
        low, high = float(known.min()), float(known.max())
        if not np.all((known == low) | (known == high)):
            return None
        return (0.0, 1.0) if {low, high} <= {0, 1} and self.horizon != 0 else (low, high)  # At 0 no event can happen.

    @property
    def horizon(self) -> float:
        """Below 0 unless the outcome is a censored time."""
        return -np.inf if self.censoring is None else self.censoring.horizon

    @property
    def extent(self) -> tuple[float, float]:
        """The range that the values of observations outside the sample must also keep to."""
        return self.two_values or ((0.0, self.horizon) if self.horizon >= 0 else (-np.inf, np.inf))

    @property
    def is_mean(self) -> bool:
        """Whether it is the mean of the outcome itself."""
        return self.is_linear and self.horizon < 0

    @property
    def is_kaplan_meier(self) -> bool:
        """Whether censoring is made up for by the Kaplan–Meier estimate in the weighted arm, and not by a model."""
        return self.censoring is not None and self.censoring.model is None

    @property
    def is_quantile_of_time(self) -> bool:
        """It is then found from the risk at many horizons. Its own is 0, at which every observation is complete."""
        return not self.is_linear and self.horizon == 0

    def at(self, mean: Objective, combined: Floats) -> Floats:
        """An arm's value at some combined weights, given the objective that is its mean."""
        return mean.at(combined)

    def optimise(self, program: Program, sign: int, choice: SolverChoice) -> Solution:
        """An arm's greatest or least value, given the program whose objective is its mean."""
        return solve(program, sign, choice)

    def objective_at(self, mean: Objective, optimum: Floats, sign: int) -> Objective:
        """The objective whose optimal weights give the arm that value."""
        return mean


@dataclass(frozen=True, eq=False)
class QuantileMeasure(Measure):
    """An arm's value is the weighted ``q`` quantile of ``values``."""

    noun, is_linear = "quantile", False

    q: float = field(kw_only=True)

    def at(self, mean: Objective, combined: Floats) -> Floats:
        return scanned_quantile(mean.numerator[0], combined, combined, self.q, 1)

    def optimise(self, program: Program, sign: int, choice: SolverChoice) -> Solution:
        return extreme_quantile(program, self.q, sign, choice)

    def objective_at(self, mean: Objective, optimum: Floats, sign: int) -> Objective:
        """The weights that reach a quantile are those that move the most weight past it."""
        return share_of(mean.numerator >= optimum[:, None] if sign > 0 else mean.numerator > optimum[:, None])


def measure_of(statistic: Any, sample: Sample) -> Measure:
    roles, cause = sample.roles, getattr(statistic, "cause", None)
    outcome, censoring = roles.labels(roles.outcome), None
    if roles.event is not None:
        check_times(sample, cause)
    if isinstance(statistic, Risk):
        return risk_measure(sample, statistic.horizon, cause)
    if roles.event is not None or roles.censoring is not None:
        censoring = Censoring.of(sample, -np.inf if roles.event is None else getattr(statistic, "horizon", 0.0))
    if isinstance(statistic, Quantile):
        name = "median" if statistic.q == 0.5 else f"{statistic.q:g} quantile of"
        return QuantileMeasure(f"{name} {outcome}", sample.outcome, censoring, q=statistic.q)
    if censoring is None or statistic is None:
        return Measure(f"mean {outcome}", sample.outcome, censoring)
    horizon = censoring.horizon
    return Measure(f"restricted mean {outcome} up to {horizon:g}", np.minimum(sample.outcome, horizon), censoring)


def risk_measure(sample: Sample, horizon: float, cause: Cause) -> Measure:
    censoring, names = Censoring.of(sample, horizon, cause), [sample.roles.labels(time := sample.roles.outcome), time]
    by = next((f"{horizon:g} {name}" for name in names if str(name).lower() in _UNITS), f"time {horizon:g}")
    has_event = (sample.events == event_code(sample, cause)) & (sample.outcome <= censoring.horizon)
    return Measure(f"risk of {event_words(sample, cause)} by {by}", 1.0 * has_event, censoring)


def event_words(sample: Sample, cause: Cause) -> str:
    return sample.roles.labels(sample.roles.event) + ("" if cause is None else f" ({describe_cause(cause)})")

"""What a statistic comes to on one sample: a value for each observation, and how an arm's values are summarised."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cvxsens.arms.loss import Censoring, Dropout, Loss
from cvxsens.arms.statistics import Quantile, RestrictedMean, Risk, Statistic
from cvxsens.arrays import Floats
from cvxsens.data.events import Cause, check_times, describe_cause, event_code
from cvxsens.data.sample import Sample
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import Optimiser
from cvxsens.solve.program import Program
from cvxsens.solve.quantile import extreme_quantile, scanned_quantile
from cvxsens.solve.solution import Solution

_UNITS = ("years", "months", "weeks", "days", "hours", "minutes")


@dataclass(frozen=True, eq=False)
class Measure:
    """An arm's value is the weighted mean of ``values``, unless a subclass summarises them otherwise."""

    noun: ClassVar[str] = "mean"
    is_linear: ClassVar[bool] = True
    """Whether it is linear in the weights' shares, so that it splits into sums."""
    is_timed: ClassVar[bool] = False
    """Whether the outcome is a censored time."""

    words: str
    values: Floats
    """One for each observation of the sample. Only those of the complete observations count."""
    loss: Loss | None
    """How observations come to be incomplete, if any can."""

    @cached_property
    def two_values(self) -> tuple[float, float] | None:
        """The lesser and the greater value, if there are just two, or all are 0 or 1."""
        known = self.values[~np.isnan(self.values)]
        low = float(known.min())
        high = float(known.max())
        if not np.all((known == low) | (known == high)):
            return None
        return (0.0, 1.0) if {low, high} <= {0, 1} else (low, high)

    @property
    def extent(self) -> tuple[float, float]:
        """The range that the values of observations outside the sample must also keep to."""
        return self.two_values or (-np.inf, np.inf)

    @property
    def needs_nominal(self) -> bool:
        """Whether the nominal weights are needed to make up for loss, as they are by a Kaplan–Meier estimate."""
        return self.loss is not None and self.loss.model is None

    @property
    def method(self) -> str:
        """How an arm's value is computed, as a sentence for a methods section; empty for a plain mean."""
        return ""

    def at(self, mean: Objective, combined: Floats) -> Floats:
        """An arm's value at some combined weights, given the objective that is its mean."""
        return mean.at(combined)

    def optimise(self, optimiser: Optimiser, program: Program, sign: int) -> Solution:
        """An arm's greatest or least value, given the program whose objective is its mean."""
        return optimiser.solve(program, sign)

    def objective_at(self, mean: Objective, optimum: Floats, sign: int) -> Objective:
        """The objective whose optimal weights give the arm that value."""
        return mean


@dataclass(frozen=True, eq=False)
class OutcomeMean(Measure):
    """The mean of the outcome itself."""

    @classmethod
    def of(cls, sample: Sample, loss: Loss | None = None) -> OutcomeMean:
        return cls(f"mean {_outcome_words(sample)}", sample.outcome, loss)


@dataclass(frozen=True, eq=False)
class QuantileMeasure(Measure):
    """The weighted ``q`` quantile of the outcome."""

    noun = "quantile"
    is_linear = False

    q: float

    @property
    def method(self) -> str:
        return "An arm's quantile was the least outcome at which the weighted share of outcomes reached that level."

    def at(self, mean: Objective, combined: Floats) -> Floats:
        return scanned_quantile(mean.numerator[0], combined, combined, self.q, 1)

    def optimise(self, optimiser: Optimiser, program: Program, sign: int) -> Solution:
        return extreme_quantile(optimiser, program, self.q, sign)

    def objective_at(self, mean: Objective, optimum: Floats, sign: int) -> Objective:
        """The weights that reach a quantile are those that move the most weight past it."""
        if sign > 0:
            return mean.share_of(mean.averaged >= optimum[:, None])
        return mean.share_of(mean.averaged > optimum[:, None])


@dataclass(frozen=True, eq=False)
class HorizonMeasure(Measure):
    """A mean of what happens to a censored time up to a horizon."""

    is_timed = True

    loss: Censoring
    cause: Cause = None
    """With competing events, the one that counts."""

    @property
    def horizon(self) -> float:
        return self.loss.horizon


@dataclass(frozen=True, eq=False)
class RestrictedMeanMeasure(HorizonMeasure):
    """The mean of the time, cut off at the horizon."""

    @classmethod
    def of(cls, sample: Sample, horizon: float) -> RestrictedMeanMeasure:
        censoring = Censoring.of(sample, horizon)
        words = f"restricted mean {_outcome_words(sample)} up to {censoring.horizon:g}"
        return cls(words, np.minimum(sample.outcome, censoring.horizon), censoring)

    @property
    def extent(self) -> tuple[float, float]:
        return self.two_values or (0.0, self.horizon)

    @property
    def method(self) -> str:
        return "An arm's restricted mean was the area under its weighted survival curve up to that time."


@dataclass(frozen=True, eq=False)
class RiskMeasure(HorizonMeasure):
    """The share with the event by the horizon."""

    @classmethod
    def of(cls, sample: Sample, horizon: float, cause: Cause) -> RiskMeasure:
        censoring = Censoring.of(sample, horizon)
        has_event = (sample.events == event_code(sample, cause)) & (sample.outcome <= censoring.horizon)
        words = f"risk of {event_words(sample, cause)} by {_time_words(sample, horizon)}"
        return cls(words, has_event.astype(float), censoring, cause)

    @cached_property
    def two_values(self) -> tuple[float, float]:
        if self.horizon == 0:  # No time has passed in which an observation outside the sample could have the event.
            return float(self.values.min()), float(self.values.max())
        return 0.0, 1.0

    @property
    def method(self) -> str:
        if self.cause is None:
            return "An arm's risk was one minus its weighted survival curve."
        return "An arm's risk was its weighted cumulative incidence under competing events (Aalen and Johansen, 1978)."


@dataclass(frozen=True, eq=False)
class TimeQuantile(Measure):
    """The first time at which the risk reaches ``q``. It is found from the `RiskMeasure` at many horizons.

    Each of those has its own incomplete observations, so this measure has no loss itself.
    """

    noun = "quantile"
    is_linear = False
    is_timed = True

    q: float
    is_kaplan_meier: bool

    @property
    def needs_nominal(self) -> bool:
        return self.is_kaplan_meier

    @property
    def method(self) -> str:
        return (
            "An arm's quantile was the first time at which its weighted risk reached that level, and any interval for "
            "it inverted the one for that risk (Woodruff, 1952)."
        )


def measure_of(statistic: Statistic | None, sample: Sample) -> Measure:
    roles = sample.roles
    if roles.event is not None:
        check_times(sample, statistic.cause if isinstance(statistic, Risk) else None)
    if isinstance(statistic, Risk):
        return RiskMeasure.of(sample, statistic.horizon, statistic.cause)
    if isinstance(statistic, RestrictedMean):
        return RestrictedMeanMeasure.of(sample, statistic.horizon)
    if isinstance(statistic, Quantile) and roles.event is not None:
        words = _quantile_words(sample, statistic.q)
        return TimeQuantile(words, sample.outcome, None, statistic.q, is_kaplan_meier=roles.censoring is None)
    dropout = Dropout.of(sample) if sample.has_follow_up else None
    if isinstance(statistic, Quantile):
        return QuantileMeasure(_quantile_words(sample, statistic.q), sample.outcome, dropout, statistic.q)
    return OutcomeMean.of(sample, dropout)


def cause_of(measure: Measure) -> Cause:
    """The competing event that counts, if the measure names one."""
    return measure.cause if isinstance(measure, HorizonMeasure) else None


def event_words(sample: Sample, cause: Cause) -> str:
    event = sample.roles.labels(sample.roles.event)
    if cause is None:
        return event
    if sample.roles.labels.has_level(sample.roles.event, cause):
        return sample.roles.labels.value(sample.roles.event, cause)
    return f"{event} ({describe_cause(cause)})"


def _outcome_words(sample: Sample) -> str:
    return sample.roles.labels(sample.roles.outcome)


def _quantile_words(sample: Sample, q: float) -> str:
    if q == 0.5:
        return f"median {_outcome_words(sample)}"
    return f"{q:g} quantile of {_outcome_words(sample)}"


def _time_words(sample: Sample, time: float) -> str:
    """With its unit, if the outcome's label or name is one."""
    for name in (_outcome_words(sample), sample.roles.outcome):
        if str(name).lower() in _UNITS:
            return f"{time:g} {name}"
    return f"time {time:g}"
